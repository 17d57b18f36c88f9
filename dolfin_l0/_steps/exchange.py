"""Local improvement of a support: release the vertices at which f is steepest, and cut back."""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, total
from .._backend.matrices import Matrix
from .._constraint.selection import largest_set
from .._objectives.evaluation import Evaluation
from .problem import Problem
from .rounding import minimize_on, round_off


def gradient_sizes(problem: Problem, point: Evaluation, support: Mask) -> tuple[Floats, Floats]:
    """For each owned vertex, the unblocked |∇f| there and the cost of setting it free."""
    grid = problem.grid
    gradient = point.gradient
    if problem.box.bounded:
        gradient = problem.box.projected(point.x, gradient)
    gradient = gradient.reshape(problem.fixed.shape)
    slope = np.abs(np.where(problem.prescribed, 0.0, gradient)).sum(axis=1)
    return slope, grid.around(grid.units * ~support)


def widened(problem: Problem, point: Evaluation, extra: int, passes: int = 1) -> Mask | None:
    """The support of a point and the cells around the most promising vertices, within ``extra``.

    A cell counts for each vertex that needs it, so some of ``extra`` is left for further passes.
    """
    grid = problem.grid
    support = given = problem.constraint.support(point.x)
    slope, cost = gradient_sizes(problem, point, support)
    curvature = grid.mass
    if point.model.assembled:
        hessian = point.hessian()
        assert isinstance(hessian, Matrix)
        diagonal = hessian.diagonal().reshape(problem.fixed.shape).sum(axis=1)
        floor = 1e-6 * total(grid.comm, diagonal) * grid.mass / grid.volume
        curvature = np.maximum(diagonal, floor)
    sloping = (slope > 1e-14 * total(grid.comm, slope)) & (curvature > 0)
    # Each cell counts for all its vertices. Dividing keeps the sums within the integers' range.
    parts = max(grid.corners, 4)
    for left in reversed(range(passes)):
        eligible = np.flatnonzero((cost > 0) & (cost <= extra) & sloping)
        merit = slope[eligible] ** 2 / (curvature[eligible] * cost[eligible])
        weights = -(-cost[eligible] // parts)
        chosen = largest_set(grid.comm, merit, weights, grid.numbers[eligible], -(-extra // parts))
        if not anywhere(grid.comm, chosen):
            break
        released = np.zeros(grid.n, dtype=bool)
        released[eligible[chosen]] = True
        added = grid.touching(released) & ~support
        support = support | added
        if left:
            extra, cost = extra - grid.count(added), cost - grid.around(grid.units * added)
    return None if support is given else support


def fill_budget(problem: Problem, point: Evaluation, budget: int, rounds: int = 100) -> Evaluation:
    """Use up the budget that is left, until no vertex at which f slopes can be afforded."""
    grid = problem.grid
    for _ in range(rounds):
        slack = budget - grid.count(problem.constraint.support(point.x))
        support = widened(problem, point, slack, problem.effort.fill_passes)
        if support is None or grid.count(support) > budget:
            break
        wider = minimize_on(problem, problem.flat_off(support), point.x)
        if wider is None or not wider.objective < point.objective:
            break
        point = wider
    return point


def exchanged(
    problem: Problem,
    best: Evaluation,
    budget: int,
    metric: Floats | None,
    rounds: int,
    poll: Callable[[], None] = lambda: None,
    negligible: float = -1.0,
    share: int = 8,
) -> Evaluation:
    """Overspend, minimize and round off again, while gains matter.

    The amount is the ``share``-th part of the budget at first, and ever less after that.
    """
    grid, first = problem.grid, best.objective
    smallest = grid.corners * grid.total_units // grid.cell_count
    extra = budget // share + 4 * smallest
    for _ in range(rounds):
        poll()
        slack = budget - grid.count(problem.constraint.support(best.x))
        support = widened(problem, best, min(slack + extra, grid.total_units))
        space = None if support is None else problem.flat_off(support)
        wide = minimize_on(problem, space, best.x, 1e-3)
        trial = None if wide is None else round_off(problem, wide.x, budget, metric)
        trial = best if trial is None else fill_budget(problem, trial, budget, 2)
        gain = max(best.objective - trial.objective, 0.0)
        if gain <= 1e-2 * (first - best.objective):
            extra //= 2
        best = trial if gain > 0 else best
        if extra < smallest // 2 or gain <= negligible:
            break
    return best
