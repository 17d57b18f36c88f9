"""Proven lower bounds on the global minimum of a convex quadratic objective.

Write f(u) = Σᵢ ½ uᵀEᵢu + r(u), with the cell energies Eᵢ of `Curvature` and r convex. For any
cell vectors pᵢ, a flat cell has uᵀEᵢu = pᵢᵀEᵢu = 0, and any other has
½ uᵀEᵢu ≥ pᵢᵀEᵢu - ½ pᵢᵀEᵢpᵢ. So every feasible u satisfies

    f(u) ≥ min_v [r(v) + Σᵢ pᵢᵀEᵢv] - ½ (largest-K sum of pᵢᵀEᵢpᵢ).

The flux p = x/θ of a relaxation step nearly makes x the minimizer v. One solve corrects both, and
the effect of that solve's own residual is subtracted.

Under bounds, the same is done for f(u) + λᵀ(u - x), where λ is a multiplier of the bounds that are
active at x. That term is never positive for a feasible u.
"""

import math

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, largest, total
from ...._backend.solvers import SolverError
from ...._objectives.evaluation import Evaluation
from ...._steps.problem import Problem
from ...._steps.rounding import forced_cells
from ..analysis import Unconstrained


def flux_bound(
    problem: Problem,
    unconstrained: Unconstrained,
    metric: Floats,
    K: float,
    point: Evaluation,
    theta: Floats,
) -> float | None:
    """The bound from a point x that roughly minimizes f with the energies divided by θ."""
    x, constraint, grid = point.x, problem.constraint, problem.grid
    dx = constraint.D1(x)
    stiffening = constraint.D1_transposed(constraint.D2_transposed(1 / theta - 1, metric), dx)
    residual, multiplier = point.gradient + stiffening, np.zeros_like(x)
    if problem.box.bounded:
        multiplier = problem.box.projected(x, residual) - residual
    try:
        z = unconstrained.subproblem.correction(point, residual + multiplier, 1e-5)
        v = problem.at(x + z)
        error = unconstrained.energy(v.gradient + stiffening + multiplier)
        at_v = v.objective + dot(grid.comm, multiplier, z)
        if problem.box.bounded:
            floor = at_v - unconstrained.energy(v.gradient + multiplier)
        else:
            floor = unconstrained.bound()
    except SolverError:  # the bound is an extra, which a run can do without
        return None
    dz = constraint.D1(z)
    xx, zz = constraint.w(dx, metric), constraint.w(dz, metric)
    xz = constraint.D2(np.einsum("jk,jk->j", dx, dz), metric)
    # With p = x/θ + z, this is r(v) + Σ pᵀE v, since r = f - ½ Σ vᵀE v.
    minimum = at_v + dot(grid.comm, xx + xz, 1 / theta) + 0.5 * total(grid.comm, zz - xx)

    flux = np.maximum(xx / theta**2 + 2 * xz / theta + zz, 0) / grid.volumes
    budget, worth = grid.budget(K), grid.per_cost(flux)
    top = constraint.largest(np.where(forced_cells(problem), np.inf, worth), budget)
    # The next cell counts for the fraction that fits.
    rest = (budget - grid.count(top)) * grid.capacity / grid.total_units
    fraction = rest * max(largest(grid.comm, worth[~top]), 0.0)
    bound = minimum - 0.5 * (dot(grid.comm, grid.volumes * top, flux) + fraction)

    # A residual ϱ shifts the bound by ϱ·(u - v). If f(u) were below the bound, both u and v would
    # lie within a known energy distance of the unconstrained minimizer.
    distance = sum(math.sqrt(2 * max(f - floor, 0.0)) for f in (bound, at_v))
    return bound - math.sqrt(error) * distance - 1e-11 * abs(bound - floor)
