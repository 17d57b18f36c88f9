"""The paper's nodal conditions for B-stationarity."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import anywhere, largest, total
from .._backend.matrices import Matrix
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation
from .._objectives.limits import Constraint
from .._steps.balance import MOST, balanced
from .._steps.problem import Problem
from .conditions import Conditions
from .goals import checked_budget, separate_budgets
from .spaces import vector_of
from .statement import Statement, Unknown


@dataclass(frozen=True)
class Stationarity:
    """The report of `check_stationarity`; true if ``stationary`` is.

    Residuals are sums of absolute values, relative to the terms that make up ∇f.

    Attributes:
        stationary: Whether u is feasible and meets every condition that was checked.
        conclusive: Whether that settles the question. With slack left, the conditions checked
            are necessary only.
        feasible: Whether u meets the Dirichlet data and all other conditions, and fits K.
        exactly_feasible: Whether, in addition, no further cell would fit.
        support_measure: The volume of the exact support.
        slack: K less that volume.
        vertex_residual: ∇f at the vertices that touch no flat cell.
        region_residual: The sums of ∇f over the flat regions that no Dirichlet value holds.
        slack_residual: ∇f at the vertices that the slack could set free.
        criticality: The part of ∇f that no multiplier of the form (M - M_I) v balances, for the
            largest-K set I. It has a meaning for infeasible u too, such as the results of `DCA`.
        message: The conclusion in words.
    """

    stationary: bool
    conclusive: bool
    feasible: bool
    exactly_feasible: bool
    support_measure: float
    slack: float
    vertex_residual: float
    region_residual: float
    slack_residual: float
    criticality: float
    message: str

    def __bool__(self) -> bool:
        return self.stationary

    def __str__(self) -> str:
        return self.message


def check_stationarity(
    objective: Any,
    u: fem.Function,
    K: float | Sequence[float],
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    sparse: Literal["gradient", "value"] = "gradient",
    bounds: tuple[Any, Any] | None = None,
    levels: Iterable[Any] | None = None,
    cost: Any = None,
    constraints: Iterable[Constraint] = (),
    l1: Any = None,
    min_length: float | None = None,
    tol: float = 1e-7,
) -> Stationarity:
    """Test whether no feasible direction lowers f at u to first order. Collective.

    That holds if and only if ∇f sums to zero over every connected set of vertices that can be
    shifted within the budget. Without slack these sets are the single free vertices and the flat
    regions. At a bound, only shifts away from it count. Under ``levels`` nothing can be shifted,
    so every feasible u is stationary. ``constraints`` that u meets with no room add their
    gradients, with the multipliers that suit best. Nothing is changed. ``tol`` bounds the
    residuals; the rest is as in `minimize`.
    """
    unknown = Unknown(u, bcs, sparse, bounds, levels, cost)
    budgets, x = separate_budgets(K, unknown.grid), vector_of(u, unknown.grid, "u")
    whole = sum(budgets) if budgets else checked_budget(K, unknown.grid)
    statement = Statement(objective, unknown, Conditions(constraints, l1, min_length, budgets))
    with statement.restoring(keep=False):
        return _report(statement.set_up(x), x, whole, tol)


def _report(problem: Problem, x: Floats, K: float, tol: float) -> Stationarity:
    grid, constraint, comm = problem.grid, problem.constraint, problem.comm
    rules, support = problem.rules, problem.rules.support(x)
    measure, slack = rules.stated(x, K), rules.room(x, K)
    box, violation = problem.box, np.abs(x - problem.guess)[problem.prescribed.ravel()]
    meets_data = largest(comm, violation) <= 1e-13 * largest(comm, np.abs(x))
    allowed = problem.guess if box.levels is None else box.nearest_levels(x)
    in_range = not anywhere(comm, (x != allowed) & ~problem.prescribed.ravel())
    fits, x = rules.fits(x, K), problem.guess if box.bounded or rules.limits else x
    trial = problem.at(x)  # f is never evaluated outside the bounds
    missed = rules.missed(trial)
    feasible = meets_data and in_range and fits and not missed
    flats = (~support).T if support.ndim > 1 else [~support]
    saturated = not any(
        anywhere(comm, grid.units[f] <= s) for f, s in zip(flats, slack, strict=True)
    )

    scale, space = _scale(problem, trial), problem.flat_off(support)
    gradient = balanced(problem, space, trial) if box.levels is None else trial.gradient
    unchecked, gradient = gradient is None, 0 * x if gradient is None else gradient
    slope = np.abs(box.projected(x, _with_l1(problem, x, gradient))).reshape(grid.n, grid.m)
    slope = np.where(problem.prescribed, 0.0, slope)
    cost = np.column_stack([grid.around(grid.units * flat) for flat in flats])
    vertices = total(comm, slope * (cost == 0)) / scale
    regions = max(_unbalanced(problem, x, gradient, space) / scale - vertices, 0.0)
    affordable = (
        total(comm, slope * ((cost > 0) & (cost <= slack) & (not rules.min_length))) / scale
    )
    largest_K = constraint.largest(grid.per_cost(constraint.w(constraint.D1(x))), grid.budget(K))
    criticality = _unbalanced(problem, x, gradient, problem.flat_off(largest_K)) / scale
    if box.levels is not None:
        vertices = regions = affordable = 0.0
    worst = max(vertices, regions, affordable)
    stationary = feasible and worst <= tol
    conclusive = (
        not stationary or saturated or box.levels is not None or total(comm, slope) <= tol * scale
    ) and not (feasible and unchecked)

    if not meets_data:
        message = "Not feasible: u does not meet the Dirichlet data."
    elif not in_range:
        message = (
            f"Not feasible: u has values outside {'bounds' if box.levels is None else 'levels'}."
        )
    elif missed:
        message = f"Not feasible: {' and '.join(missed)}."
    elif rules.has_short_piece(x):
        message = "Not feasible: u has a piece that is shorter than min_length."
    elif not feasible and rules.budgets:
        message = f"Not feasible: a component's exact support exceeds its K in {rules.budgets}."
    elif not feasible:
        message = f"Not feasible: the exact support, {measure:.6g}, exceeds K = {K:.6g}."
    elif box.levels is not None:
        message = (
            "Feasible, and so B-stationary: levels leave no direction in which u could move. That "
            "holds for any feasible u, and says nothing of how good this one is."
        )
    elif unchecked:
        message = f"Feasible. With over {MOST} active constraints, ∇f was not checked."
    elif not stationary:
        place = {
            affordable: "at vertices that the slack could set free",
            regions: "in sum over a flat region",
            vertices: "at the free vertices",
        }[worst]
        message = f"Not B-stationary: ∇f does not vanish {place} (residual {worst:.2g})."
    elif conclusive:
        reason = "no further cell fits K" if saturated else "∇f vanishes"
        message = f"B-stationary: the nodal conditions hold and {reason}."
    else:
        message = (
            "The necessary conditions for B-stationarity hold, and no single vertex gains from "
            f"the slack of {K - measure:.3g}. Shifting a larger part of a region was not tried."
        )
    return Stationarity(
        stationary, conclusive, feasible, feasible and saturated, measure, K - measure,
        vertices, regions, affordable, criticality, message,
    )  # fmt: skip


def _scale(problem: Problem, point: Evaluation) -> float:
    """The size of the terms that cancel in ∇f, with a floor for their rounding."""
    x, hessian = point.x, point.hessian()
    terms = np.abs(point.gradient) + np.abs(hessian @ x)
    if isinstance(hessian, Matrix):
        terms += 1e-7 * np.abs(hessian.diagonal() * x)
    return total(problem.comm, terms) or 1.0


def _with_l1(problem: Problem, x: Floats, gradient: Floats) -> Floats:
    """With the slope of any L¹ cost; at a kink, with the one that leaves the least."""
    if (l1 := problem.rules.l1) is None or problem.box.levels is not None:
        return gradient
    return gradient + l1 * problem.rules.signs(x, gradient)


def _unbalanced(problem: Problem, x: Floats, gradient: Floats, space: Subspace) -> float:
    if space.size == 0:
        return 0.0
    l1 = 0 * x if problem.rules.l1 is None else problem.rules.l1
    slope, kinks = (
        space.P.transposed_times(v) for v in (gradient + l1 * np.sign(x), l1 * (x == 0))
    )
    slope -= np.clip(slope, -kinks, kinks)
    return total(problem.comm, np.abs(slope[space.room(x, slope) > 0]))
