"""Where a new region would pay, or an old one should be split."""

import numpy as np

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import anywhere, dot, largest, total, totals
from ...._constraint.regions import Regions
from ...._steps.problem import Problem
from .knowledge import Evaluated
from .low_rank import LowRankHessian


def with_new_region(
    problem: Problem,
    hessian: LowRankHessian,
    point: Evaluated,
    budget: int | None,
    price: float,
    random: np.random.Generator,
) -> tuple[Floats, Mask] | None:
    """The vector with a new region at a peak of a regularized Newton step, and its vertices.

    ``random`` must give the same draws on all ranks.
    """
    grid, comm, box = problem.grid, problem.comm, problem.box
    step = _newton_step(problem, hessian, point, random).reshape(grid.n, grid.m)
    height = np.linalg.norm(step, axis=1)
    # Any peak may be drawn, with a preference for the high ones.
    phase = problem.positions @ random.normal(0, 5, 3) + random.uniform(0, 7)
    merit = height * (1.5 + random.uniform(0, 1) * np.cos(phase))
    if not largest(comm, merit) > 0:
        return None
    peak = grid.numbers[: grid.n] == largest(
        comm, grid.numbers[: grid.n][merit == largest(comm, merit)]
    )
    direction = totals(comm, step[peak].sum(axis=0))
    level = step @ direction / (direction @ direction)

    candidates: list[tuple[bool, float, int, Floats, Mask]] = []
    for threshold in 1 - random.uniform(0.03, 0.8) * np.array([1, 0.65, 0.35, 0.05]):
        above = grid.local((level > threshold).astype(np.int32))[grid.cells].all(axis=1)
        inside = Regions(grid, above).reduce(peak.astype(np.int32), np.maximum) > 0
        for x in _shifted(problem, hessian, point, inside, direction, random):
            move = x - point.x
            change = dot(comm, move, point.gradient + 0.5 * (hessian @ move))
            cost = grid.count(problem.constraint.support(x))
            if anywhere(comm, move != 0) and not anywhere(comm, box.clip(x) != x):
                over = budget is not None and cost > 1.6 * budget
                candidates.append((over, change + price * cost, len(candidates), x, inside))
        if candidates and box.levels is None and not candidates[-1][0]:
            break
    return min(candidates)[3:] if candidates else None


def _shifted(
    problem: Problem,
    hessian: LowRankHessian,
    point: Evaluated,
    inside: Mask,
    direction: Floats,
    random: np.random.Generator,
) -> list[Floats]:
    """The vectors that differ from the point by one new value on these vertices."""
    comm, box, values = problem.comm, problem.box, point.x.reshape(-1, problem.grid.m)
    inside = (inside & (box.lower < box.upper).any(axis=1))[:, None]
    if box.levels is not None:
        return [box.nearest_levels(np.where(inside, level, values)) for level in box.levels]
    move = (inside * direction).ravel()
    slope, bend = dot(comm, move, point.gradient), dot(comm, move, hessian @ move)
    if not bend > 0:
        return []
    if random.random() < 0.5:
        values = np.where(
            inside, totals(comm, (inside * values).sum(axis=0)) / total(comm, inside), values
        )
    return [box.clip(values.ravel() - slope / bend * move)]


def _newton_step(
    problem: Problem, hessian: LowRankHessian, point: Evaluated, random: np.random.Generator
) -> Floats:
    grid, gradient = problem.grid, problem.box.projected(point.x, point.gradient)
    eigenvalues = hessian.eigenvalues
    if len(eigenvalues):
        U = hessian.U[: len(eigenvalues)]
        shift = eigenvalues[int(len(eigenvalues) ** random.uniform(0.4, 0.95)) - 1]
        gradient = (
            gradient
            - (totals(grid.comm, U @ (gradient / hessian.mass)) / (eigenvalues + shift)) @ U
        )
    step = -(gradient / hessian.mass).reshape(grid.n, grid.m)
    around = np.maximum(grid.around(np.ones(len(grid.cells))), 1)
    for _ in range(int(random.integers(1, 8))):
        means = grid.local(step)[grid.cells].mean(axis=1)
        step = np.column_stack([grid.around(column) / around for column in means.T])
    return -problem.box.projected(point.x, -step.ravel())
