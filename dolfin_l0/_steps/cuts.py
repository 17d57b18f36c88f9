"""A last resort for tight budgets: functions that take nothing but Dirichlet values."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import largest
from .problem import Problem

_MOST_LEVELS = 16


def level_cuts(problem: Problem, x: Floats) -> Iterator[Floats]:
    """Vectors with a small support: x cut along its shortest level sets, and constants."""
    fixed, values = problem.fixed, x.reshape(problem.fixed.shape)
    levels = [_levels(problem, column) for column in fixed.T]
    cut = [_cut(problem, column, steps) for column, steps in zip(values.T, levels, strict=True)]
    yield np.where(np.isnan(fixed), np.column_stack(cut), fixed).ravel()
    for k in range(max(map(len, levels))):
        constant = [steps[k % len(steps)] for steps in levels]
        yield np.where(np.isnan(fixed), constant, fixed).ravel()


def _levels(problem: Problem, fixed: Floats) -> list[float]:
    """The lowest few of the distinct Dirichlet values, in rising order."""
    levels = [-np.inf]
    while len(levels) <= _MOST_LEVELS:
        following = -largest(problem.comm, -fixed[fixed > levels[-1]])
        if following == np.inf:
            break
        levels.append(following)
    return levels[1:] or [0.0]


def _cut(problem: Problem, values: Floats, levels: list[float]) -> Floats:
    grid = problem.grid
    corners = grid.local(values)[grid.cells]
    low, high = corners.min(axis=1), corners.max(axis=1)
    result = np.full(grid.n, levels[0])
    for below, above in pairwise(levels):
        thresholds = np.linspace(below, above, 34)[1:-1]
        best = min(thresholds, key=lambda t: grid.count((low <= t) & (t < high)))
        result[values > best] = above
    return result
