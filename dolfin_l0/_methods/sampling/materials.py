"""The values that a draw may take: the user's levels, or unknown ones with a prior."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Ints, Labels, Mask
from ..._backend.collective import anywhere, largest, totals
from ..._backend.tuning import Sampling
from ..._steps.problem import Problem
from ..default.state_equation.penalty import gaps

HELD = 255  # as in moves.c
MOST = 250


@dataclass(frozen=True)
class Prior:
    """What is assumed of u if there are no ``levels``: it consists of a few unknown materials.

    Their values are independent and normal, cut at the bounds. Dirichlet values are further
    materials, and so is zero for ``sparse="value"``. What is None is taken from the best u.

    Args:
        count: The most materials in a draw. By default, two more than the best u has.
        mean: A number, or one for each component. By default, the best u's.
        std: Likewise. By default, the best u's largest distance from the mean.
    """

    count: int | None = None
    mean: Any = None
    std: Any = None


@dataclass(frozen=True)
class Materials:
    """Each has a row of ``values`` to start from, and of the ends that it lies between.

    Attributes:
        height: Of a typical jump.
        near: For each component, the difference below which two values count as the same.
        prior: With all of its numbers; None for levels.
    """

    values: Floats
    low: Floats
    high: Floats
    height: float
    near: Floats
    prior: Prior | None

    @property
    def kinds(self) -> Ints:
        """For each, the one that it counts as for the support."""
        return np.arange(len(self.values))

    @property
    def melting(self) -> float:
        """About the price of a region of one vertex below which the prior has no large regions.

        It is exact for the Potts model on squares.
        """
        return 4 * math.log(1 + math.sqrt(self.kinds.max() + 1))

    def labels(self, problem: Problem, x: Floats) -> Labels:
        """For each owned vertex, the nearest material that it may take."""
        box, grid = problem.given_box, problem.grid
        labels, least = np.full(grid.n, HELD, np.uint8), np.full(grid.n, np.inf)
        for label, (value, low, high) in enumerate(
            zip(self.values, self.low, self.high, strict=True)
        ):
            distance = np.square(x.reshape(grid.n, grid.m) - value).sum(axis=1)
            fits = (box.lower <= value) & (value <= box.upper)
            fits &= (box.lower < box.upper) | (low == high)
            nearer = (distance < least) & fits.all(axis=1)
            labels[nearer], least[nearer] = label, distance[nearer]
        if anywhere(grid.comm, (labels == HELD) & (box.lower < box.upper).any(axis=1)):
            raise ValueError(
                f"bounds and bcs differ so much between the dofs that {len(self.values)} materials "
                "cannot meet them. Widen the bounds, or raise the count of prior=l0.Prior(...)."
            )
        return labels


def materials_of(problem: Problem, x: Floats, wanted: Prior, height: float) -> Materials:
    """Given the best u, and a ``height`` for jumps in case that has none."""
    grid, box, comm = problem.grid, problem.given_box, problem.comm
    if (levels := box.levels) is not None:
        height = float(np.median(gaps(levels))) if len(levels) > 1 else 1.0
        near = np.array([min(np.diff(np.unique(c)), default=1.0) for c in levels.T])
        return Materials(levels, levels, levels, height, Sampling.NEAR * near, None)
    values, held = x.reshape(grid.n, grid.m), box.lower == box.upper
    low = totals(comm, box.lower.min(axis=0, initial=np.inf), MPI.MIN)
    high = totals(comm, box.upper.max(axis=0, initial=-np.inf), MPI.MAX)
    # Infinity stands for a component that a Dirichlet value leaves open.
    known = _frequent(comm, np.where(held, values, np.inf), held.any(axis=1))[0][: Sampling.KNOWN]
    if problem.constraint.on_values:
        known = np.unique(np.vstack([known, np.zeros(grid.m)]), axis=0)
    rows, counts = _frequent(comm, values, ~held.any(axis=1))
    new = ~(rows[:, None] == known).all(axis=2).any(axis=1)
    rows, counts = rows[new], counts[new]

    mean = totals(comm, grid.mass @ values) / grid.volume
    centre = mean if wanted.mean is None else np.broadcast_to(wanted.mean, grid.m)
    reach = np.array([largest(comm, np.abs(column)) for column in (values - centre).T])
    varies = anywhere(comm, problem.constraint.support(x))
    if not varies:
        reach = np.maximum(reach, np.where(np.isfinite(high - low), (high - low) / 2, height))
    std = np.where(reach > 0, reach, reach.max() or 1.0) if wanted.std is None else wanted.std
    std = np.broadcast_to(std, grid.m).astype(float)
    least = Sampling.FEWEST * (1 + problem.constraint.on_values)
    most = max(Sampling.VALUES // grid.m, least)
    count = wanted.count or int(np.clip(len(rows) + Sampling.SPARE, least, most))

    start = np.tile(np.clip(centre, low, high), (count + len(known), 1))
    chosen = _spread_out(rows, counts, count)
    start[: len(chosen)] = chosen
    for k, row in enumerate(known, count):  # its open components are those of a vertex that has it
        has = (np.where(held, values, np.inf) == row).all(axis=1)
        start[k] = np.where(np.isinf(row), [largest(comm, c) for c in values[has].T], row)
    pattern = np.vstack([np.full((count, grid.m), np.inf), known])
    ends = (np.where(np.isinf(pattern), end, pattern) for end in (low, high))
    prior = Prior(count, *(a.tolist() if grid.m > 1 else a.item() for a in (centre * 1.0, std)))
    height = float(np.linalg.norm(std))
    return Materials(start, next(ends), next(ends), height, Sampling.NEAR * std, prior)


def _frequent(comm: MPI.Comm, values: Floats, chosen: Mask) -> tuple[Floats, Floats]:
    """The most frequent of the chosen rows on all ranks, and their counts, the largest first."""
    rows, counts = np.unique(values[chosen], axis=0, return_counts=True)
    table = np.column_stack([counts, rows])[np.argsort(-counts, kind="stable")[: 4 * MOST]]
    table = np.vstack(comm.allgather(table))
    rows, places = np.unique(table[:, 1:], axis=0, return_inverse=True)
    sums = np.bincount(places.ravel(), table[:, 0], len(rows))
    order = np.argsort(-sums, kind="stable")
    return rows[order], sums[order]


def _spread_out(rows: Floats, counts: Floats, most: int) -> Floats:
    """So many of the rows, each the one whose vertices are the worst served by those before."""
    chosen, distances = [], np.full(len(rows), np.inf)
    for _ in range(min(most, len(rows))):
        chosen.append(k := int(np.argmax(counts * distances)))
        distances = np.minimum(distances, np.square(rows - rows[k]).sum(axis=1))
    return rows[chosen]
