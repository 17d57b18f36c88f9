"""M, M_I and every other matrix of the form D1ᵀ diag(weights) D1, on a subspace."""

import numpy as np

from .._backend.arrays import Floats
from .._backend.links import offsets
from .._backend.matrices import Matrix
from .._backend.pattern import Pattern, add_at
from .subspace import Subspace


class EdgeMatrix:
    """Builds Pᵀ D1ᵀ diag(weights) D1 P + diag(shift) + base, with the pattern set up once."""

    def __init__(self, space: Subspace, base: Matrix | None = None) -> None:
        grid, ends = space.constraint.grid, space.constraint.ends
        unknowns = grid.local(space.columns, fill=-1)
        first, second = unknowns[ends[:, 0]], unknowns[ends[:, 1]]
        edges, components = (a.astype(ends.dtype) for a in np.nonzero(first != second))
        first, second = first[edges, components], second[edges, components]
        self._edges = edges
        # Adding up the diagonal here halves the pattern.
        self._diagonal = [ends[edges, k] * grid.m + components for k in (0, 1)]
        self._rows = unknowns.size
        self._touched = np.flatnonzero(self._add_up(np.ones(len(edges))))
        diagonal = unknowns.ravel()[self._touched]
        self._size = space.local_size
        own = offsets(grid.comm, self._size)[grid.comm.rank] + np.arange(self._size)
        parts = [(first, second), (second, first), (diagonal, diagonal), (own, own)]
        self._base = []
        if base is not None:
            rows, columns, values = base.entries()
            parts.append((rows, columns))
            self._base = [values]
        self._pattern = Pattern(grid.comm, (self._size, self._size), parts)

    def rebase(self, base: Matrix) -> None:
        """Take over the values of a base with the same pattern."""
        self._base = [base.entries()[2]]

    def matrix(self, weights: Floats, shift: Floats | None = None) -> Matrix:
        """A new matrix for these weights."""
        couplings = -weights[self._edges]
        diagonal = -self._add_up(couplings)[self._touched]
        shift = np.zeros(self._size) if shift is None else shift
        return self._pattern.matrix([couplings, couplings, diagonal, shift, *self._base])

    def _add_up(self, weights: Floats) -> Floats:
        sums = np.zeros(self._rows)
        for rows in self._diagonal:
            add_at(sums, rows, weights)
        return sums
