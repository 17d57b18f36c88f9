"""Chains whose dofs may mix along the outlines.

Given the nearest levels, which keep their prior, each dof of an outline is pure with probability ½.
Otherwise it leans to one of its neighbours' other levels, by any share at which its own stays the
nearest. The shares come in steps, so that each mixture is one more material with a label.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._backend.arrays import Floats, Ints, Labels
from ..._backend.kernels import Kernels
from ..._backend.tuning import Sampling
from ..._constraint.mixtures import Band, reach
from ..._steps.problem import Problem
from .materials import MOST, Materials
from .moves import Chains

KERNELS = Kernels(__file__)


@dataclass(frozen=True)
class Mixtures(Materials):
    """The levels, and then for each ordered pair of them so many ``steps`` from one to the other.

    Attributes:
        table: For each material, its nearest level's number, the other's, and its step.
    """

    table: Ints
    steps: int

    @classmethod
    def of(cls, pure: Materials) -> "Mixtures":
        """For these levels."""
        count, levels = len(pure.values), pure.values
        pairs = list(itertools.permutations(range(count), 2))
        steps = min((MOST - count) // len(pairs), Sampling.SHARES)
        mixed = [(*pair, step + 1) for pair in pairs for step in range(steps)]
        table = np.array([(k, k, 0) for k in range(count)] + mixed)
        base, ways = levels[table[:, 0]], levels[table[:, 1]] - levels[table[:, 0]]
        values = base + ways * (reach(levels, base, ways) * table[:, 2] / (steps + 0.5))[:, None]
        return cls(values, values, values, pure.height, pure.near, None, table, steps)

    @property
    def kinds(self) -> Ints:
        return self.table[:, 0]

    def labels(self, problem: Problem, x: Floats) -> Labels:
        box, count = problem.given_box, int(self.kinds.max()) + 1
        band, labels = Band(problem.constraint, box, box.nearest_levels(x), x), box.nearest_kinds(x)
        assert box.levels is not None
        own, most = labels[band.dofs], reach(box.levels, box.levels[labels[band.dofs]], band.ways)
        step = (band.shares(x) / most * (self.steps + 0.5)).astype(int)  # down, to suit the bounds
        pair = own * (count - 1) + band.others - (band.others > own)
        labels[band.dofs] = np.where(step > 0, count + pair * self.steps + step - 1, own)
        return labels.astype(np.uint8)

    @cached_property
    def struct(self) -> Any:
        """For the kernels."""
        columns = dict(zip(("kind", "other", "step"), self.table.T, strict=True))
        return KERNELS.Mixtures(count=self.kinds.max() + 1, steps=self.steps, **columns)


class MixedChains(Chains):
    """Each also counts every vertex's neighbours by their nearest levels, those of ghosts too."""

    def walk(
        self, chain: int, weights: Floats, scale: float, price: float, sweeps: int, seed: int
    ) -> None:
        state = self.labels[chain], self.books[chain], self._near[chain], self.labels.shape[1]
        KERNELS.walk(*self._structs, self._struct, weights, scale, price, *state, sweeps, seed)

    def _fetch_ghosts(self) -> None:
        super()._fetch_ghosts()
        materials, patch = self.ground.materials, self.ground.vertices.patch
        assert isinstance(materials, Mixtures)
        self._struct = materials.struct
        self._near = np.zeros((*self.labels.shape, materials.kinds.max() + 1), np.int32)
        for labels, near in zip(self.labels, self._near, strict=True):
            KERNELS.census(self.ground.struct, self._struct, labels, near)
            near[self._n :] = patch.local(near[: self._n])[self._n : -1]
