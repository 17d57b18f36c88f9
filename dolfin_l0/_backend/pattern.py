"""Assembly of PETSc matrices from lists of positions and values.

This is PETSc's COO assembly, which the petsc4py beside DOLFINx 0.9 does not expose.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .arrays import Floats, Ints
from .kernels import Kernels
from .links import Link, offsets
from .matrices import Matrix

_C = Kernels(__file__, basic=True)


class Pattern:
    """Builds matrices of local size ``shape`` with entries at given global positions.

    Repeated positions add up, also across ranks, and negative ones are left out.

    Args:
        comm: The ranks that share the matrices.
        shape: This rank's numbers of rows and of columns.
        parts: Pairs of rows and columns. `matrix` takes one array of values for each pair.
    """

    def __init__(
        self, comm: MPI.Comm, shape: tuple[int, int], parts: Sequence[tuple[Ints, Ints]]
    ) -> None:
        self._comm, self._shape = comm, shape
        starts = offsets(comm, shape[0])
        first, end = starts[comm.rank : comm.rank + 2]
        rows, columns = (
            np.concatenate(side, dtype=PETSc.IntType) for side in zip(*parts, strict=True)
        )
        count, self._cuts = len(rows), np.cumsum([len(part[0]) for part in parts])[:-1]

        away = np.flatnonzero(((rows < first) | (rows >= end)) & (rows >= 0) & (columns >= 0))
        away = away[np.argsort(rows[away], kind="stable")]
        positions = np.column_stack([rows[away], columns[away]])
        received = comm.alltoall(np.split(positions, np.searchsorted(rows[away], starts[1:-1])))
        if any(map(len, received)):
            rows = np.concatenate([rows, *(part[:, 0] for part in received)])
            columns = np.concatenate([columns, *(part[:, 1] for part in received)])
        pointers, columns, places = _compress(rows, columns, first, shape[0])
        stored, self._blocks = len(columns), [(pointers, columns)]
        if comm.size > 1:  # PETSc keeps the columns of other ranks in a block of their own
            low = offsets(comm, shape[1])[comm.rank]
            own = (columns >= low) & (columns < low + shape[1])
            before = np.cumsum(np.append(0, own), dtype=columns.dtype)
            inner = before[pointers], (columns[own] - low).astype(columns.dtype)
            self._blocks = [inner, (pointers - inner[0], columns[~own])]
            outer = before[-1] + np.arange(stored, dtype=columns.dtype) - before[:-1]
            places = np.append(np.where(own, before[:-1], outer), places.dtype.type(-1))[places]

        # The values' buffer ends with a slot for each entry of another rank's rows.
        places[away] = stored + np.arange(len(away))
        self._places, self._stored, self._slots = places[:count], stored, stored + len(away)
        layout = offsets(comm, stored)
        asked = np.split(places[count:], np.cumsum([len(part) for part in received])[:-1])
        answers = comm.alltoall([layout[comm.rank] + part.astype(np.int64) for part in asked])
        self._link = Link(comm, layout, np.concatenate(answers))

    def matrix(self, parts: Sequence[Floats]) -> Matrix:
        """A new matrix with these values."""
        data, stored = np.zeros(self._slots), self._stored
        for places, part in zip(np.split(self._places, self._cuts), parts, strict=True):
            add_at(data, places, part)
        self._link.combine(data[stored:], data[:stored])
        size = [(count, None) for count in self._shape]
        values = np.split(data[:stored], [len(self._blocks[0][1])])
        # PETSc works in these very arrays, which spares it an insertion row by row.
        blocks = [(i.copy(), j.copy(), a) for (i, j), a in zip(self._blocks, values, strict=False)]
        csr = tuple(blocks) if len(blocks) > 1 else blocks[0]
        return Matrix(PETSc.Mat().createAIJWithArrays(size, csr, comm=self._comm))


def renumbered(matrix: Matrix, numbers: Ints) -> tuple[Floats, Ints, Ints, Floats]:
    """The entries of a square matrix whose owned rows and columns get new global ``numbers``.

    Negative ones are left out. Returns, for each owned row, the sum of what falls on the diagonal;
    then the rows, columns and values of the other entries.
    """
    pointers, columns, values, link = matrix.rows()
    diagonal, known = np.zeros(len(numbers)), np.append(numbers, link.fetch(numbers))
    rows, others, kept = (np.empty_like(a) for a in (columns, columns, values))
    count = _C.renumber(
        pointers, columns, values, len(numbers), known, diagonal, rows, others, kept
    )
    return diagonal, rows[:count], others[:count], kept[:count]


def add_at(sums: Floats, places: Ints, values: Floats) -> None:
    """``sums[places] += values``, with repeats, and without the negative places."""
    assert len(places) == len(values)
    _C.add_at(sums, places, values, len(places))


def _compress(rows: Ints, columns: Ints, first: int, count: int) -> tuple[Ints, Ints, Ints]:
    """Compressed rows for the ``count`` rows from ``first``, and each entry's place or -1."""
    pointers = np.empty(count + 1, rows.dtype)
    order, places = np.empty_like(rows), np.empty_like(rows)
    _C.compress(rows, columns, len(rows), first, count, pointers, order, places)
    return pointers, order[: pointers[-1]].copy(), places
