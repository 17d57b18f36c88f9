"""A rank's share of a mesh, and the exchange of values at its ghost vertices."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.links import Link, deliver, offsets


class Patch:
    """Cells and the vertices that they touch: the ``n`` owned ones, then the ghosts.

    A *local array* has one row for each of these vertices and a last row for a dummy
    vertex outside the mesh, number ``n_local``, with value zero.

    Args:
        comm: The ranks that share the mesh.
        n: The number of owned vertices.
        ghosts: The global numbers of the others.
        cells: The local numbers of each cell's vertices.
        boxes: Whether the cells are quadrilaterals or hexahedra.
    """

    def __init__(
        self, comm: MPI.Comm, n: int, ghosts: Ints, cells: Ints, boxes: bool = False
    ) -> None:
        self.comm, self.n, self.cells, self.boxes = comm, n, cells, boxes
        self.ghosts, self.n_local = ghosts, n + len(ghosts)
        self.starts = offsets(comm, n)
        self._halo = Link(comm, self.starts, ghosts)

    def local(self, owned: Floats, fill: float = 0) -> Floats:
        """Extend an array with one row for each owned vertex to a local array."""
        result = np.empty((self.n_local + 1, *owned.shape[1:]), dtype=owned.dtype)
        result[: self.n] = owned
        result[self.n : self.n_local] = self._halo.fetch(result[: self.n])
        result[self.n_local] = fill
        return result

    def collect(self, local: Floats, op: np.ufunc = np.add) -> Floats:
        """Fold the ghost rows of a local array into their owners; returns the owned rows."""
        self._halo.combine(local[self.n : self.n_local], local[: self.n], op)
        return local[: self.n]

    @cached_property
    def numbers(self) -> Ints:
        """The global number of each vertex, as a local array with -1 for the dummy."""
        return self.local(self.starts[self.comm.rank] + np.arange(self.n), fill=-1)

    def owners(self, numbers: Ints) -> Ints:
        """The ranks that own the vertices with these global numbers."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def overlapped(self, cell_values: Ints) -> tuple["Patch", Ints]:
        """The patch of all cells around the owned vertices, and ``cell_values`` on those."""
        if self.comm.size == 1:
            return self, cell_values
        table = np.column_stack([self.numbers[self.cells], cell_values])
        owners = np.sort(self.owners(table[:, :-1]), axis=1)
        rows, corners = np.nonzero(np.diff(owners, axis=1, prepend=-1))
        table = deliver(self.comm, owners[rows, corners], table[rows])
        cells = table[:, :-1] - self.starts[self.comm.rank]
        foreign = (cells < 0) | (cells >= self.n)
        ghosts, places = np.unique(table[:, :-1][foreign], return_inverse=True)
        cells[foreign] = self.n + places
        patch = Patch(self.comm, self.n, ghosts, cells.astype(np.int32), self.boxes)
        return patch, table[:, -1].copy()
