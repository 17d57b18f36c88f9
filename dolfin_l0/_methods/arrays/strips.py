"""The partition of a large picture or volume, improved by all cores at once.

The array is cut into strips of rows; neighbours have one row in common, their seam. Each strip has
labels of its own, and its own copy of the mean of each region that reaches a seam. Within a round
the seams stay as they are, so no strip depends on another's progress, and the result is the same
on any number of cores. The seams move from round to round.

No cell is stored: every axis but the first gets one sample of padding, and then each vertex has
its neighbours at the same steps.
"""

import math
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Ints
from ..._backend.kernels import Kernels
from ..._backend.tuning import Fits
from ..._steps.effort import sweep_speed_up
from ..._steps.potts import moves

_ROWS = {2: 32, 3: 16}  # of a strip; with fewer, the seams cost quality


@cache
def kernels_for(axes: int, channels: int) -> Kernels:
    """The usual numbers of channels get code of their own."""
    return Kernels(__file__, DIM=axes, CHANNELS=channels if channels in (1, 3) else 0)


class Strips:
    """Regions fitted to ``data``, starting with those on which ``start`` is constant.

    It has the methods of `Partition` that one attempt needs, with a volume of 1 for each cell.

    Args:
        data: An array with two or three axes, and a last one for the channels.
        weights: One for each sample, positive and finite.
        start: Like ``data``.
        budget: The number of cells that may vary.
        threads: How many to use.
    """

    def __init__(
        self, data: Floats, weights: Floats, start: Floats, budget: int, threads: int
    ) -> None:
        self.budget, self._data, self._weights = budget, data, weights
        self._order = np.argsort(np.negative(weights.shape), kind="stable").tolist()
        self._shape = rows, *across = weights.transpose(self._order).shape
        axes, m, row = weights.ndim, data.shape[-1], math.prod(n + 1 for n in across)
        self._C = kernels_for(axes, m)
        self._cells = math.factorial(axes) * math.prod(n - 1 for n in self._shape)
        count = max(rows // max(_ROWS[axes], Fits.VERTICES // row), 1)
        self._seams = np.linspace(0, rows - 1, count + 1).astype(np.int64)
        self._play = (rows - 1) // count // 4
        self._starts, self._flats = self._seams.copy(), np.zeros(count, dtype=np.int64)
        self._random = np.random.default_rng(0)
        self._gumbel = self._random.gumbel(size=moves.DRAWS)
        self._speed_up = sweep_speed_up(budget, strips=True)

        strides = np.cumprod([1, *(n + 1 for n in reversed(across))])
        steps = (np.arange(1, 2**axes)[:, None] >> np.arange(axes) & 1) @ strides
        margin, parts = int(steps[-1]), 2 * count * row
        length = (int(np.diff(self._seams).max()) + self._play + 1) * row + 2 * margin + 64
        tables: dict[str, type] = dict.fromkeys(["labels", "parent", "shared"], np.int32)
        tables |= {"outline": bool, "size": np.int64, "mass": float, "interfaces": float}
        self._strips = self._C.Strips(
            m=m,
            row=row,
            strips=count,
            threads=threads,
            steps=np.append(steps, -steps),
            data=self._padded(data),
            weights=self._padded(weights[..., None]),
            flat=np.zeros(rows * row, dtype=np.uint8),
            starts=self._starts,
            count=np.zeros(count, dtype=np.int64),
            flats=self._flats,
            listed=np.zeros(count, dtype=np.int64),
            length=length,
            margin=margin,
            **{name: np.zeros(count * length, dtype=kind) for name, kind in tables.items()},
            mean=np.zeros((count * length, m)),
            contacts=np.zeros(2 * count * length, dtype=np.int32),
            parts=0,
            place=np.zeros(parts, dtype=np.int64),
            whole_size=np.zeros(parts, dtype=np.int64),
            root=np.zeros(parts, dtype=np.int32),
            whole_mass=np.zeros(parts),
            whole_mean=np.zeros((parts, m)),
        )
        self._C.mark_flat(self._strips, self._padded(start), True)
        self._adopt()

    @property
    def values(self) -> Ints:
        """In place of the means, a number for each sample that its whole region has."""
        numbers = np.empty((self._shape[0], *(n + 1 for n in self._shape[1:])), dtype=np.int32)
        self._C.numbers(self._strips, numbers)
        return numbers[tuple(map(slice, self._shape))].transpose(*np.argsort(self._order))

    @property
    def misfit(self) -> float:
        """The weighted half sum of squares."""
        self._C.misfits(self._strips, parts := np.zeros(len(self._flats)))
        return float(parts.sum())

    def price(self, share: float) -> float:
        """The gamma that would flatten about this share of the cells on which the data vary."""
        shape, axes = np.array(self._weights.shape), self._weights.ndim
        origins = self._random.integers(shape - 1, size=(20_000, 1, axes))
        cells = tuple(np.moveaxis(origins + np.tri(axes + 1, axes, -1, dtype=int), -1, 0))
        return moves.price(MPI.COMM_SELF, self._data[cells], self._weights[cells], share)

    def merge(self, gamma: float, credit: float, slack: int | None = None) -> None:
        """One pass of region merging."""
        self._C.merge(self._strips, self._settings(gamma, slack, credit=credit))

    def sweep(
        self,
        gamma: float,
        temperature: float = 0.0,
        slack: int | None = None,
        sweeps: int = 1,
        everywhere: bool = False,
    ) -> None:
        """Move vertices on the regions' outlines, or ``everywhere``."""
        heat, sweeps = temperature * self._gumbel, math.ceil(sweeps / self._speed_up)
        settings = self._settings(gamma, slack, heat=heat, sweeps=sweeps)
        self._C.sweep(self._strips, settings, everywhere)

    def regroup(self) -> None:
        """End a round: move the seams, and make the regions connected."""
        self._C.mark_flat(self._strips, np.empty(0), False)
        self._starts[1:-1] = self._seams[1:-1] + self._random.integers(-self._play, self._play + 1)
        self._adopt()

    def _adopt(self) -> None:
        self._C.regroup(self._strips)
        self.support = self._cells - int(self._flats.sum())

    def _settings(self, gamma: float, slack: int | None, **others: Any) -> Any:
        slack = moves.UNLIMITED if slack is None else slack
        surplus, seed = moves.surplus(self.support, self.budget), self._random.integers(2**30)
        return moves.settings(self._C, gamma, slack, surplus + 1, seed=seed, **others)

    def _padded(self, array: Floats) -> Floats:
        """With a further row, which a cell at the very end would reach into."""
        padded = np.zeros((*(n + 1 for n in self._shape), array.shape[-1]))
        padded[tuple(map(slice, self._shape))] = array.transpose(*self._order, -1)
        return padded
