"""A mesh of one interval, such as a span of time, with its dofs in order from the left."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere, totals
from .._backend.compat import owned_cells
from .grid import Grid


@dataclass(frozen=True)
class Line:
    """Every rank has the whole line, since steps in time and along it can only come in turn.

    Attributes:
        places: For each owned dof, its number from the left.
        left: Where each dof's stretch of the line begins, and ``right`` where it ends. That of a
            continuous function's dof is a point.
    """

    grid: Grid
    places: Ints
    left: Floats
    right: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Line | None":
        """None unless the cells follow each other along the first axis."""
        mesh, comm = grid.V.mesh, grid.comm
        if grid.tdim != 1 or mesh.geometry.dim != 1:
            return None
        ends = np.sort(mesh.geometry.x[owned_cells(mesh), 0], axis=1)
        cells = np.vstack(comm.allgather(ends))
        left, right = cells[np.argsort(cells[:, 0])].T.copy()
        if not grid.cellwise:
            left = right = np.append(left, right[-1])
        elif not np.array_equal(left[1:], right[:-1]):
            return None
        if anywhere(comm, len(left) != grid.starts[-1]):
            return None
        points = grid.V.tabulate_dof_coordinates()[: grid.n, 0]
        return cls(grid, np.searchsorted((right[:-1] + left[1:]) / 2, points), left, right)

    @property
    def size(self) -> int:
        """The number of dofs."""
        return len(self.left)

    def gathered(self, x: Floats) -> Floats:
        """A vector, or each of several rows, as a table with a row for each place."""
        whole = np.zeros((*x.shape[:-1], self.size, self.grid.m))
        whole[..., self.places, :] = x.reshape(*x.shape[:-1], self.grid.n, self.grid.m)
        return totals(self.grid.comm, whole)

    def owned(self, whole: Floats) -> Floats:
        """Undo `gathered`."""
        return whole[..., self.places, :].reshape(*whole.shape[:-2], self.grid.n * self.grid.m)

    def between(self, cell_values: Floats) -> Floats:
        """Values for the grid's cells, each of which joins two dofs, in their order."""
        whole = np.full(self.size - 1, -np.inf)
        whole[self.grid.local(self.places)[self.grid.cells].min(axis=1)] = cell_values
        return totals(self.grid.comm, whole, MPI.MAX)

    def slack(self, length: float) -> float:
        """By how much rounding may shorten a piece of this length."""
        return float(1e-9 * length + 1e-14 * np.abs(self.right).max())

    def latest(self, length: float) -> Ints:
        """For each place, the last one from which a piece up to it has this length, or -1."""
        starts = np.searchsorted(self.left, self.right - length + self.slack(length), "right") - 1
        return np.minimum(starts, np.arange(self.size))
