"""A partition of the vertices into regions, improved by all ranks at once.

Each rank works on the cells around its own vertices. In every round the ranks get new priorities.
A cell belongs to the first rank among its vertices' owners, and only that rank may move them. A
region belongs to the first rank that sees it, and only that rank may give it away. So no two
ranks decide the same thing, and the flat cells that they end with define the new regions.
"""

import math

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Ints, Mask
from ..._backend.collective import anywhere, largest, total, totals
from ..._constraint.patch import Patch
from ..._constraint.regions import Regions
from ..effort import sweep_speed_up
from . import moves
from .moves import KERNELS


class Partition:
    """Regions fitted to ``data``, starting with those on which ``start`` is constant.

    Args:
        patch: All cells around the owned vertices.
        units: Their integer volumes.
        data: One row for each owned vertex.
        weights: Positive weights; infinite for vertices that must keep their data.
        start: Like ``data``.
        budget: The support to end with, in ``units``.
        seed: For the random choices.
        patience: A factor on the number of sweeps.

    Attributes:
        support: The volume of the cells that vary, as of the last `regroup`.
    """

    def __init__(
        self,
        patch: Patch,
        units: Ints,
        data: Floats,
        weights: Floats,
        start: Floats,
        budget: int,
        seed: int = 0,
        patience: int = 1,
    ) -> None:
        self.comm: MPI.Comm = patch.comm
        self._patch, self.budget = patch, budget
        KERNELS.load(self.comm)
        self._units, self._data, self._weights = units, data, weights
        first, star = moves.stars(patch.cells, patch.n)
        self._graph = KERNELS.Graph(
            count=len(patch.cells),
            corners=patch.cells.shape[1],
            n=patch.n,
            m=data.shape[1],
            cells=patch.cells,
            star=star,
            units=units,
            first=first,
            data=data,
            weights=weights,
            boxes=patch.boxes,
        )
        self._pinned = np.flatnonzero(np.isinf(weights))
        self._any_pinned = anywhere(self.comm, len(self._pinned) > 0)
        self._round = 0
        self._random = np.random.default_rng(seed)  # the same draws on all ranks
        self._gumbel = self._random.gumbel(size=moves.DRAWS)
        self._priority = np.arange(self.comm.size)
        self._seam = np.unique(np.nonzero(patch.cells >= patch.n)[0])
        self._seam_owners = patch.owners(patch.numbers[patch.cells[self._seam]])
        self._indivisible = 50 * self.comm.size * int(largest(self.comm, units))
        cells = budget * total(self.comm, len(units)) / total(self.comm, units.astype(float))
        self._speed_up = sweep_speed_up(cells) / patience
        self.restart(start)

    def restart(self, values: Floats) -> None:
        """Take the regions on which ``values`` are constant."""
        self._adopt(moves.constant_cells(self._patch.cells, self._patch.local(values)))

    @property
    def values(self) -> Floats:
        """The mean of each owned vertex's region."""
        return self._mean[self.labels]

    @property
    def labels(self) -> Ints:
        """The region of each owned vertex, numbered on this rank."""
        return self._labels[: self._patch.n]

    @property
    def misfit(self) -> float:
        """The weighted half sum of squares."""
        return total(self.comm, KERNELS.misfit(self._graph, self._state))

    def split(self, steps: int) -> None:
        """Cut the regions where their residual, smoothed within them, changes its sign."""
        patch, flat = self._patch, ~self._varying

        def spread(values: Floats) -> Floats:
            KERNELS.spread(self._graph, flat, values, sums := values.copy())
            return sums[: patch.n]

        weights = np.where(np.isinf(self._weights), 0.0, self._weights)
        residual = weights * (self._data - self.values).sum(axis=1)
        counts = spread(np.ones(patch.n_local))
        for _ in range(steps):
            residual = spread(patch.local(residual)) / counts
        self.restart(np.column_stack([self.values, residual > 0]))

    def price(self, share: float) -> float:
        """The gamma at which about this share of the cells that vary would be flattened."""
        sample = np.flatnonzero(self._varying)
        sample = sample[:: 1 + len(sample) // 50_000]
        cells = self._patch.cells[sample]
        weights = self._patch.local(self._weights)[cells] / self._units[sample, None]
        return moves.price(self.comm, self._mean[self._labels[cells]], weights, share)

    def merge(self, gamma: float, credit: float, slack: int | None = None) -> None:
        """One pass of region merging."""
        settings = moves.settings(KERNELS, gamma, self._share(slack), self._surplus, credit=credit)
        outline = self._outline
        KERNELS.merge(self._graph, self._state, settings, outline, len(outline), self._ours)

    def sweep(
        self,
        gamma: float,
        temperature: float = 0.0,
        slack: int | None = None,
        sweeps: int = 1,
        everywhere: bool = False,
    ) -> None:
        """Move vertices on the regions' outlines, or ``everywhere``."""
        active = np.ones_like(self._outline) if everywhere else self._outline.copy()
        seed = int(self._random.integers(2**30))
        heat, sweeps = temperature * self._gumbel, math.ceil(sweeps / self._speed_up)
        limits = self._share(slack), self._surplus
        settings = moves.settings(KERNELS, gamma, *limits, heat=heat, seed=seed, sweeps=sweeps)
        KERNELS.sweep(self._graph, self._state, settings, active, self._movable)

    def regroup(self) -> None:
        """End a round: make the regions connected and consistent across the ranks."""
        flat = self._flat_cells()
        flat[self._left] = False
        self._adopt(flat)

    @property
    def _surplus(self) -> int:
        """This rank's part of the support that is worth saving."""
        return moves.surplus(self.support, self.budget) // self.comm.size + 1

    def _share(self, slack: int | None) -> int:
        """This rank's part of the slack. Too little to divide goes to the ranks in turn."""
        if slack is None:
            return moves.UNLIMITED
        if slack < 0 or slack > self._indivisible:
            return slack // self.comm.size
        return slack if self._priority[self.comm.rank] == self.comm.size - 1 else 0

    def _flat_cells(self) -> Mask:
        """The cells with one label. The vertices of the others join the outline."""
        flat = np.empty(len(self._units), dtype=bool)
        KERNELS.flat_cells(self._graph, self._labels, flat, self._outline)
        return flat

    def _adopt(self, flat: Mask) -> None:
        patch, comm, m = self._patch, self.comm, self._data.shape[1]
        regions = Regions(patch, flat)
        count, labels = regions.count, regions.labels
        KERNELS.moments(self._graph, labels, own := np.zeros((count, m + 2)))
        sums = regions.combine(own)
        room = count + 64 + min(count, patch.n // 8) + patch.n // 32
        mass, mean, size = np.zeros(room), np.zeros((room, m)), np.zeros(room, np.int64)
        size[:count], mass[:count], mean[:count] = (
            sums[:, 0],
            sums[:, 1],
            sums[:, 2:] / sums[:, 1:2],
        )
        if self._any_pinned:
            pins = np.full((count, m), -np.inf)
            pins[labels[self._pinned]] = self._data[self._pinned]
            pins = regions.combine(pins, np.maximum)
            np.copyto(mean[:count], pins, where=np.isfinite(pins))
        self._labels, self._mean = labels, mean
        self._state = KERNELS.State(room=room, size=size, labels=labels, mass=mass, mean=mean)

        self._round += 1
        # Reversing every other draw gives each side of a seam its turn within two rounds.
        draw = self._random.permutation(comm.size)
        priority = self._priority = draw if self._round % 2 else comm.size - 1 - self._priority
        mine = priority[comm.rank]
        self._left = self._seam[priority[self._seam_owners].max(axis=1, initial=-1) > mine]
        locked = np.zeros(patch.n_local, dtype=bool)
        locked[patch.cells[self._left]] = True
        self._movable = ~locked[: patch.n] & np.isfinite(self._weights)
        self._ours = np.ones(room, dtype=bool)
        first = regions.combine(np.full(regions.count, mine), np.maximum)
        self._ours[: regions.count] = first == mine

        self._outline = np.zeros(patch.n_local, dtype=bool)
        varying = self._varying = ~self._flat_cells()
        varying[self._left] = False
        self.support = int(totals(comm, np.array([np.dot(self._units, varying)]))[0])
