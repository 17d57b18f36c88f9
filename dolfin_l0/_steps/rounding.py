"""Rounding: choose a support that fits, and minimize f over what is flat outside it."""

import math

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import all_finite, anywhere, largest
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation
from .problem import Problem
from .subproblem import Subproblem

ROUGH = 1e-5
"""The tolerance for points that are only compared. The error in f is its square."""


class InfeasibleError(ValueError):
    """No function was found that meets both the Dirichlet data and the budget."""


def forced_cells(problem: Problem) -> Mask:
    """The cells on which the Dirichlet data and the bounds alone rule out being flat."""
    grid, box = problem.grid, problem.box
    lower, upper = grid.local(box.lower), grid.local(box.upper)
    low = np.maximum.reduce([lower[corner] for corner in grid.cells.T])
    high = np.minimum.reduce([upper[corner] for corner in grid.cells.T])
    return ((low > 0) | (high < 0) if problem.constraint.on_values else low > high).any(axis=1)


def _conditions(problem: Problem) -> str:
    return "Dirichlet data and the bounds" if problem.box.bounded else "Dirichlet data"


def check_forced_cells(problem: Problem, K: float) -> None:
    """Raise if those cells do not fit K."""
    grid, forced = problem.grid, forced_cells(problem)
    if grid.count(forced) > grid.budget(K):
        raise InfeasibleError(
            f"The {_conditions(problem)} force a support of at least {grid.measure(forced):.6g}, "
            f"more than K = {K:.6g}. Raise K, refine the mesh there, or change them."
            + rounding_hint(problem)
        )


def none_found(problem: Problem, K: float) -> InfeasibleError:
    """The error for a search that ends without a feasible point."""
    grid = problem.grid
    return InfeasibleError(
        f"No function was found that meets the {_conditions(problem)} with a support within K = "
        f"{K:.6g}. Different values must be separated by a closed layer of cells, of mean size "
        f"{grid.capacity / grid.cell_count:.3g}. Raise K or refine the mesh."
    )


def rounding_hint(problem: Problem) -> str:
    """A sentence for Dirichlet data whose rounding errors cost budget, or nothing."""
    sizes = np.abs(np.nan_to_num(problem.constraint.D1(problem.fixed.ravel())))
    height = largest(problem.comm, np.abs(np.nan_to_num(problem.fixed)))
    if not anywhere(problem.comm, (sizes > 0) & (sizes < 1e-14 * height)):
        return ""
    return " Some Dirichlet values differ by rounding only, which costs budget: round them."


def select(problem: Problem, x: Floats, scores: Floats, budget: int) -> Subspace | None:
    """The space of the largest-K cells by ``scores``, amended to suit the box.

    Where a flat region would join vertices with no value in common, it keeps the end of an interval
    that is nearest to its mean of x, and the cells at the vertices that exclude this value enter
    the support. None if they do not fit.
    """
    grid, box = problem.grid, problem.box
    forced = forced_cells(problem)
    while grid.count(forced) <= budget:
        support = problem.constraint.largest(np.where(forced, np.inf, scores), budget)
        space = problem.flat_off(support)
        if space.consistent:
            return space
        regions, mass = space.regions, grid.mass[:, None]
        assert regions is not None  # for sparse="value", the forced cells settle every conflict
        mean = regions.reduce(mass * x.reshape(box.lower.shape)) / regions.reduce(mass)
        # Only ends within the overlap of the conflicting intervals are worth keeping.
        ends = np.where(box.lower > space.box.upper, box.lower, np.nan)
        ends = np.where(box.upper < space.box.lower, box.upper, ends)
        distance = np.where(np.isnan(ends), np.inf, np.abs(ends - mean))
        nearest = (distance == regions.reduce(distance, np.minimum)) & ~np.isnan(ends)
        kept = regions.reduce(np.where(nearest, ends, np.inf), np.minimum)
        excluded = np.isfinite(kept) & ((kept < box.lower) | (kept > box.upper))
        forced |= grid.touching(excluded.any(axis=1))
    return None


def minimize_on(
    problem: Problem, space: Subspace | None, x: Floats, rtol: float = ROUGH
) -> Evaluation | None:
    """Minimize f over a space, starting near x, or take the nearest levels.

    None if there is no start with a finite f.
    """
    if space is None or not space.consistent:
        return None
    x = space.project(x)
    if space.box.levels is not None:
        x = space.box.nearest_levels(x)
    if not (all_finite(problem.comm, x) and math.isfinite((point := problem.at(x)).objective)):
        return None
    free = space.box.levels is None
    return Subproblem(problem, space).solve(point, rtol, steps=30) if free else point


def round_off(
    problem: Problem, x: Floats, budget: int, metric: Floats | None = None
) -> Evaluation | None:
    """The best function on the cells where x has the most energy for its cost."""
    scores = problem.grid.per_cost(density(problem, x, metric))
    return minimize_on(problem, select(problem, x, scores, budget), x)


def density(problem: Problem, x: Floats, metric: Floats | None) -> Floats:
    """Each cell's energy per volume; without a metric, w scaled to be about |∇u|² or |u|²."""
    constraint, grid = problem.constraint, problem.grid
    w = constraint.w(constraint.D1(x), metric)
    if metric is not None:
        return w / grid.volumes
    return w if constraint.on_values else w / problem.squared_widths
