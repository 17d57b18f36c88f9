"""Random offers of another level, mostly to the vertices along the outlines."""

import math
from statistics import NormalDist

import numpy as np
from scipy.spatial import KDTree

from .._backend.arrays import Floats
from .._backend.collective import anywhere, total
from .problem import Problem

_MOST = 4000  # vertices in an offer, since rank 0 gets a row for each group of them


def offered(
    problem: Problem, levels: Floats, x: Floats, share: float, random: np.random.Generator
) -> Floats:
    """x, with about this share of the vertices along its outlines at a neighbour's level.

    It is the higher one where a random wave is high, and the lower one where that is low. So long
    waves move whole stretches of an outline. Now and then, any vertex may take any level.
    """
    grid, box, count = problem.grid, problem.box, len(levels)
    labels = KDTree(levels).query(x.reshape(-1, grid.m))[1]
    ends, local = problem.constraint.ends, grid.local(labels)
    higher, lower = local.copy(), local.copy()
    for a, b in (ends.T, ends.T[::-1]):
        np.maximum.at(higher, a, local[b])
        np.minimum.at(lower, a, local[b])
    higher, lower = grid.collect(higher, np.maximum), grid.collect(lower, np.minimum)
    no_outline = problem.constraint.on_values or not anywhere(grid.comm, higher != lower)
    if no_outline or random.random() < (0.3 if problem.effort.tiny else 0.05):
        leap = int(random.integers(1, max(count, 2)))
        higher, lower = np.minimum(labels + leap, count - 1), np.maximum(labels - leap, 0)
    elif random.random() < 0.5 and grid.tallest:
        higher, lower = np.minimum(higher, labels + 1), np.maximum(lower, labels - 1)
    able = total(grid.comm, higher != lower) or 1
    edge = NormalDist().inv_cdf(1 - min(max(min(share, _MOST / able), 8 / able), 0.9) / 2)
    wave = _wave(problem, random)
    new = np.where(wave > edge, higher, np.where(wave < -edge, lower, labels))
    values = np.clip(levels[new], box.lower, box.upper)
    barred = (values != levels[new]).any(axis=1) & (box.levels is not None)
    return np.where(np.repeat(barred | (new == labels), grid.m), x, values.ravel())


def _wave(problem: Problem, random: np.random.Generator) -> Floats:
    """Of variance 1, and of a length from 1.5 to 36 cells."""
    cells = float(problem.grid.starts[-1]) ** (1 / problem.grid.tdim)
    length = 1.5 * min(24, 2 * cells) ** random.random()
    numbers = random.normal(size=(3, 6)) * 2 * np.pi * cells / length / math.sqrt(problem.grid.tdim)
    return np.cos(problem.positions @ numbers + random.uniform(0, 7, 6)).sum(axis=1) / math.sqrt(3)
