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


class Partition:
    """Regions fitted to ``data``, starting with those on which ``start`` is constant.

    Args:
        patch: All cells around the owned vertices.
        units: Their integer volumes.
        data: One row for each owned vertex.
        weights: Positive weights; infinite for vertices that must keep their data.
        start: Like ``data``.
        budget: The support to end with, in ``units``.

    Attributes:
        support: The volume of the cells that vary, as of the last `regroup`.
    """

    def __init__(
        self, patch: Patch, units: Ints, data: Floats, weights: Floats, start: Floats, budget: int
    ) -> None:
        self.comm: MPI.Comm = patch.comm
        self._patch, self.budget = patch, budget
        first, star = moves.stars(patch.cells, patch.n)
        self._graph = moves.Graph(patch.cells, units, first, star, data, weights, patch.boxes)
        self._pinned = np.flatnonzero(np.isinf(weights))
        self._any_pinned = anywhere(self.comm, len(self._pinned) > 0)
        self._round = 0
        self._random = np.random.default_rng(0)  # the same draws on all ranks
        self._gumbel = self._random.gumbel(size=4096)
        self._priority = np.arange(self.comm.size)
        self._seam = np.unique(np.nonzero(patch.cells >= patch.n)[0])
        self._seam_owners = patch.owners(patch.numbers[patch.cells[self._seam]])
        self._indivisible = 50 * self.comm.size * int(largest(self.comm, units))
        cells = budget * total(self.comm, len(units)) / total(self.comm, units.astype(float))
        self._speed_up = sweep_speed_up(cells)
        self.restart(start)

    def restart(self, values: Floats) -> None:
        """Take the regions on which ``values`` are constant."""
        self._adopt(moves.constant_cells(self._patch.cells, self._patch.local(values)))

    @property
    def values(self) -> Floats:
        """The mean of each owned vertex's region."""
        return self._state.mean[self.labels]

    @property
    def labels(self) -> Ints:
        """The region of each owned vertex, numbered on this rank."""
        return self._state.labels[: self._patch.n]

    @property
    def misfit(self) -> float:
        """The weighted half sum of squares."""
        return total(self.comm, moves.misfit(self._graph, self._state))

    def split(self, steps: int) -> None:
        """Cut the regions where their residual, smoothed within them, changes its sign."""
        patch, graph, flat = self._patch, self._graph, ~self._varying
        weights = np.where(np.isinf(graph.weights), 0.0, graph.weights)
        residual = weights * (graph.data - self.values).sum(axis=1)
        counts = moves.spread(patch.cells, flat, np.ones(patch.n_local))[: patch.n]
        for _ in range(steps):
            residual = moves.spread(patch.cells, flat, patch.local(residual))[: patch.n] / counts
        self.restart(np.column_stack([self.values, residual > 0]))

    def price(self, share: float) -> float:
        """The gamma at which about this share of the cells that vary would be flattened."""
        patch, graph = self._patch, self._graph
        sample = np.flatnonzero(self._varying)
        sample = sample[:: 1 + len(sample) // 50_000]
        cells = patch.cells[sample]
        values = self._state.mean[self._state.labels[cells]]
        weights = patch.local(graph.weights)[cells].min(axis=1)
        costs = weights * values.var(axis=1).sum(axis=1) / graph.units[sample]
        costs = costs[(costs > 0) & np.isfinite(costs)]
        level = np.log(np.quantile(costs, share)) if len(costs) else 0.0
        count = total(self.comm, len(costs))
        return float(np.exp(total(self.comm, level * len(costs)) / count)) if count else 1e-30

    def merge(self, gamma: float, credit: float, slack: int | None = None) -> None:
        """One pass of region merging."""
        limits = self._share(slack), self._surplus
        moves.merge(self._graph, self._state, self._outline, self._ours, gamma, credit, *limits)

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
        limits = self._share(slack), self._surplus, sweeps
        moves.sweep(self._graph, self._state, active, self._movable, gamma, heat, seed, *limits)

    def regroup(self) -> None:
        """End a round: make the regions connected and consistent across the ranks."""
        flat = moves.flat_cells(self._patch.cells, self._state.labels, self._outline)
        flat[self._left] = False
        self._adopt(flat)

    @property
    def _surplus(self) -> int:
        """This rank's part of the support that is worth saving: to a little below the budget."""
        return max(self.support - int(0.97 * self.budget), 0) // self.comm.size + 1

    def _share(self, slack: int | None) -> int:
        """This rank's part of the slack. Too little to divide goes to the ranks in turn."""
        if slack is None:
            return moves.UNLIMITED
        if slack < 0 or slack > self._indivisible:
            return slack // self.comm.size
        return slack if self._priority[self.comm.rank] == self.comm.size - 1 else 0

    def _adopt(self, flat: Mask) -> None:
        patch, graph, comm = self._patch, self._graph, self.comm
        regions = Regions(patch, flat)
        own = moves.moments(regions.labels, graph.data, graph.weights, regions.count)
        sums = regions.combine(own)
        room = regions.count + 64 + min(regions.count, patch.n // 8) + patch.n // 32
        mass, mean = np.zeros(room), np.zeros((room, graph.data.shape[1]))
        state = self._state = moves.State(regions.labels, mass, mean, np.zeros(room, np.int64))
        state.size[: regions.count], state.mass[: regions.count] = sums[:, 0], sums[:, 1]
        state.mean[: regions.count] = sums[:, 2:] / sums[:, 1:2]
        if self._any_pinned:
            pins = np.full((regions.count, graph.data.shape[1]), -np.inf)
            pins[regions.labels[self._pinned]] = graph.data[self._pinned]
            pins = regions.combine(pins, np.maximum)
            np.copyto(state.mean[: regions.count], pins, where=np.isfinite(pins))

        self._round += 1
        # Reversing every other draw gives each side of a seam its turn within two rounds.
        draw = self._random.permutation(comm.size)
        priority = self._priority = draw if self._round % 2 else comm.size - 1 - self._priority
        mine = priority[comm.rank]
        self._left = self._seam[priority[self._seam_owners].max(axis=1, initial=-1) > mine]
        locked = np.zeros(patch.n_local, dtype=bool)
        locked[patch.cells[self._left]] = True
        self._movable = ~locked[: patch.n] & np.isfinite(graph.weights)
        self._ours = np.ones(room, dtype=bool)
        first = regions.combine(np.full(regions.count, mine), np.maximum)
        self._ours[: regions.count] = first == mine

        self._outline = np.zeros(patch.n_local, dtype=bool)
        varying = self._varying = ~moves.flat_cells(patch.cells, state.labels, self._outline)
        varying[self._left] = False
        self.support = int(totals(comm, np.array([np.dot(graph.units, varying)]))[0])
