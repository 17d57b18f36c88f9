"""Flat regions: the sets of vertices that flat cells tie together, across ranks."""

from functools import cached_property

import numpy as np

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import anywhere
from .._backend.kernels import Kernels
from .._backend.links import Link
from .patch import Patch

_C = Kernels(__file__, basic=True)


class Regions:
    """The connected components that the cells ``flat`` form; other vertices are on their own.

    A region is known by its *root*, its vertex with the lowest global number. Labels cross one
    rank boundary in each round of communication.

    Attributes:
        labels: For each owned and ghost vertex, its region, numbered from 0 on this rank.
        count: The number of regions that this rank sees.
    """

    def __init__(self, patch: Patch, flat: Mask) -> None:
        self._patch = patch
        self.labels, self.count = components(patch.cells, flat, patch.n_local)
        if patch.comm.size == 1:
            return
        roots = self._by_label(patch.numbers[:-1], np.minimum)
        while True:
            seen = patch.local(patch.collect(roots[self.labels], np.minimum))[:-1]
            previous, roots = roots, self._by_label(seen, np.minimum)
            if not anywhere(patch.comm, roots != previous):
                break
        self._roots, joined = np.unique(roots, return_inverse=True)
        self.labels, self.count = joined.astype(np.int32)[self.labels], len(self._roots)
        self._link = Link(patch.comm, patch.starts, self._roots)

    @cached_property
    def is_root(self) -> Mask:
        """For each owned vertex, whether it is its region's root."""
        numbers = self._patch.numbers[: self._patch.n]
        return self.reduce(numbers, np.minimum) == numbers

    def combine(self, values: Floats, op: np.ufunc = np.add) -> Floats:
        """From each rank's values by label, the sum, minimum or maximum over the ranks."""
        if self._patch.comm.size == 1:
            return values
        at_roots = np.full((self._patch.n, *values.shape[1:]), _neutral(op, values.dtype))
        self._link.combine(values, at_roots, op)
        return self._link.fetch(at_roots)

    def reduce(self, values: Floats, op: np.ufunc = np.add) -> Floats:
        """For each owned vertex, the sum, minimum or maximum of ``values`` over its region."""
        if values.ndim == 2:
            return np.column_stack([self.reduce(column, op) for column in values.T])
        return self.combine(self._by_label(values, op), op)[self.labels[: self._patch.n]]

    def spread(self, values: Floats) -> Floats:
        """For each owned vertex, the row of ``values`` at its root."""
        return self.reduce(np.where(self.is_root[:, None], values, 0))

    def _by_label(self, values: Floats, op: np.ufunc) -> Floats:
        result = np.full(self.count, _neutral(op, values.dtype))
        op.at(result, self.labels[: len(values)], values)
        return result


class RegionsByComponent:
    """The same for a column of ``flat`` for each component, on arrays that have those columns."""

    def __init__(self, patch: Patch, flat: Mask) -> None:
        self._each = [Regions(patch, column.copy()) for column in flat.T]
        self.is_root = np.column_stack([regions.is_root for regions in self._each])

    def reduce(self, values: Floats, op: np.ufunc = np.add) -> Floats:
        """As for `Regions`."""
        return np.column_stack([r.reduce(v, op) for r, v in zip(self._each, values.T, strict=True)])

    def spread(self, values: Floats) -> Floats:
        """Likewise."""
        return self.reduce(np.where(self.is_root, values, 0))


def _neutral(op: np.ufunc, dtype: np.dtype) -> np.generic:
    top = np.inf if dtype.kind == "f" else np.iinfo(dtype).max
    return dtype.type({"add": 0, "minimum": top, "maximum": -top}[op.__name__])


def components(cells: Ints, flat: Mask, count: int) -> tuple[Ints, int]:
    """Label ``count`` vertices by the component of flat cells; returns labels and their number."""
    labels = np.empty(count, dtype=np.int32)
    return labels, _C.components(cells, *cells.shape, flat, labels, count)
