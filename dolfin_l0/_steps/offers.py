"""Random offers of another level, mostly to the vertices along the outlines."""

import math
from statistics import NormalDist

import numpy as np
from scipy.spatial import KDTree

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere, largest, total
from .._backend.tuning import Constraints
from .problem import Problem


def offered(
    problem: Problem, levels: Floats, x: Floats, share: float, random: np.random.Generator
) -> Floats:
    """x, with about this share of the vertices along its outlines at a neighbour's level.

    It is the higher one where a random wave is high, and the lower one where that is low. So long
    waves move whole stretches of an outline. Now and then, any vertex may take any level.

    Other offers shift all of x by one cell. Along the mesh's lines, an outline gets shorter only
    if a whole row of cells goes, and a wave seldom fits one.
    """
    grid, box, count = problem.grid, problem.box, len(levels)
    labels = KDTree(levels).query(x.reshape(-1, grid.m))[1]
    higher, lower = _neighbours(problem, labels, None)
    no_outline = problem.constraint.on_values or not anywhere(grid.comm, higher != lower)
    if no_outline or random.random() < (0.3 if problem.effort.tiny else 0.05):
        leap = int(random.integers(1, max(count, 2)))
        higher, lower = np.minimum(labels + leap, count - 1), np.maximum(labels - leap, 0)
    elif random.random() < 0.5 and grid.tallest:
        higher, lower = np.minimum(higher, labels + 1), np.maximum(lower, labels - 1)
    able = total(grid.comm, higher != lower) or 1
    edge = NormalDist().inv_cdf(
        1 - min(max(min(share, Constraints.OFFERED / able), 8 / able), 0.9) / 2
    )
    wave = _wave(problem, random)
    new = np.where(wave > edge, higher, np.where(wave < -edge, lower, labels))
    if (
        able <= Constraints.OFFERED
        and grid.tdim > 1
        and not no_outline
        and random.random() < Constraints.SHIFTS
    ):
        higher, lower = _neighbours(problem, labels, random.normal(size=3))
        new = np.where(higher > labels, higher, lower)
    values = np.clip(levels[new], box.lower, box.upper)
    barred = (values != levels[new]).any(axis=1) & (box.levels is not None)
    return np.where(np.repeat(barred | (new == labels), grid.m), x, values.ravel())


def _neighbours(problem: Problem, labels: Ints, direction: Floats | None) -> tuple[Ints, Ints]:
    """The highest and the least label of each vertex and its neighbours, all or those ahead."""
    grid, ends, local = problem.grid, problem.constraint.ends, problem.grid.local(labels)
    higher, lower, links = local.copy(), local.copy(), np.vstack([ends, ends[:, ::-1]])
    if direction is not None:
        steps = np.diff(grid.local(problem.positions)[links], axis=1)[:, 0]
        ahead = steps @ direction / np.linalg.norm(steps, axis=1)
        links = links[ahead > 0.9 * largest(grid.comm, ahead)]
    np.maximum.at(higher, links[:, 0], local[links[:, 1]])
    np.minimum.at(lower, links[:, 0], local[links[:, 1]])
    return grid.collect(higher, np.maximum), grid.collect(lower, np.minimum)


def _wave(problem: Problem, random: np.random.Generator) -> Floats:
    """Of variance 1, and of a length from 1.5 to 36 cells."""
    cells = float(problem.grid.starts[-1]) ** (1 / problem.grid.tdim)
    length = 1.5 * min(24, 2 * cells) ** random.random()
    numbers = random.normal(size=(3, 6)) * 2 * np.pi * cells / length / math.sqrt(problem.grid.tdim)
    return np.cos(problem.positions @ numbers + random.uniform(0, 7, 6)).sum(axis=1) / math.sqrt(3)
