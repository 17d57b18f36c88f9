"""Rounding: choose a support that fits, and minimize f over what is flat outside it."""

import math

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, largest
from .._constraint.subspace import Subspace
from .monitor import Point
from .problem import Problem
from .subproblem import Subproblem

ROUGH = 1e-5
"""The tolerance for points that are only compared. The error in f is its square."""


class InfeasibleError(ValueError):
    """No function was found that meets both the Dirichlet data and the budget."""


def forced_cells(problem: Problem) -> Mask:
    """The cells on which the Dirichlet data alone rule out being flat."""
    constraint = problem.constraint
    differences = np.nan_to_num(constraint.D1(problem.fixed.ravel()))
    return constraint.D2((differences != 0).any(axis=1).astype(float)) > 0


def check_forced_cells(problem: Problem, K: float) -> None:
    """Raise if those cells do not fit K."""
    grid, forced = problem.grid, forced_cells(problem)
    if grid.count(forced) > grid.budget(K):
        raise InfeasibleError(
            f"The Dirichlet data force a support of at least {grid.measure(forced):.6g}, more "
            f"than K = {K:.6g}. Raise K, refine the mesh at the boundary, or change bcs."
            + rounding_hint(problem)
        )


def none_found(problem: Problem, K: float) -> InfeasibleError:
    """The error for a search that ends without a feasible point."""
    grid = problem.grid
    return InfeasibleError(
        f"No function was found that meets the Dirichlet data with a support within K = {K:.6g}. "
        "Different boundary values must be separated by a closed layer of cells, of mean size "
        f"{grid.volume / grid.cell_count:.3g}. Raise K or refine the mesh."
    )


def rounding_hint(problem: Problem) -> str:
    """A sentence for Dirichlet data whose rounding errors cost budget, or nothing."""
    sizes = np.abs(np.nan_to_num(problem.constraint.D1(problem.fixed.ravel())))
    height = largest(problem.comm, np.abs(np.nan_to_num(problem.fixed)))
    if not anywhere(problem.comm, (sizes > 0) & (sizes < 1e-14 * height)):
        return ""
    return " Some Dirichlet values differ by rounding only, which costs budget: round them."


def select(problem: Problem, x: Floats, scores: Floats, budget: int) -> Subspace | None:
    """The space of the largest-K cells by ``scores``, amended to suit the Dirichlet data.

    Where a flat region would join different Dirichlet values, it keeps the one nearest to its
    mean of x, and the cells at the others enter the support. None if they do not fit.
    """
    grid, fixed = problem.grid, problem.fixed
    forced = forced_cells(problem)
    while grid.count(forced) <= budget:
        support = problem.constraint.largest(np.where(forced, np.inf, scores), budget)
        space = problem.flat_off(support)
        if space.consistent:
            return space
        regions, mass = space.regions, grid.mass[:, None]
        assert regions is not None  # for sparse="value", the forced cells settle every conflict
        mean = regions.reduce(mass * x.reshape(fixed.shape)) / regions.reduce(mass)
        distance = np.where(np.isnan(fixed), np.inf, np.abs(fixed - mean))
        nearest = distance == regions.reduce(distance, np.minimum)
        kept = regions.reduce(np.where(nearest & ~np.isnan(fixed), fixed, np.inf), np.minimum)
        forced |= grid.touching((~np.isnan(fixed) & (fixed != kept)).any(axis=1))
    return None


def minimize_on(
    problem: Problem, space: Subspace | None, x: Floats, rtol: float = ROUGH
) -> Point | None:
    """Minimize f over a space, starting near x. None if there is no start with a finite f."""
    if space is None or not space.consistent:
        return None
    x = space.project(x)
    if not math.isfinite(problem.model.value(x)):
        return None
    x = Subproblem(problem, space).solve(x, rtol, steps=30)
    return Point(x, problem.model.value(x))


def round_off(
    problem: Problem, x: Floats, budget: int, metric: Floats | None = None
) -> Point | None:
    """The best function on the cells where x has the largest energy density."""
    return minimize_on(problem, select(problem, x, density(problem, x, metric), budget), x)


def density(problem: Problem, x: Floats, metric: Floats | None) -> Floats:
    """Each cell's energy per volume; without a metric, w scaled to be about |∇u|² or |u|²."""
    constraint, grid = problem.constraint, problem.grid
    w = constraint.w(constraint.D1(x), metric)
    if metric is not None:
        return w / grid.volumes
    return w if constraint.on_values else w / problem.squared_widths
