"""PETSc matrices that act on NumPy arrays of owned entries.

No object here is part of a reference cycle. So each is dropped as soon as it is out of use, and
`release` completes the destruction that petsc4py has to defer in parallel.
"""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc

from .arrays import Floats, Ints
from .links import Link, offsets


def release(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


class Matrix:
    """A distributed sparse matrix; ``A @ x`` takes and gives the owned entries."""

    def __init__(self, mat: PETSc.Mat):
        self.mat = mat

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.mat.createVecs()

    def __matmul__(self, x: Floats) -> Floats:
        right, left = self._vectors
        right.array_w[:] = x
        self.mat.mult(right, left)
        return left.array_r.copy()

    def transposed_times(self, y: Floats) -> Floats:
        """The product with the transpose."""
        right, left = self._vectors
        left.array_w[:] = y
        self.mat.multTranspose(left, right)
        return right.array_r.copy()

    def transposed(self) -> "Matrix":
        """A new matrix, the transpose."""
        return Matrix(self.mat.transpose(PETSc.Mat()))

    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose up to rounding."""
        difference = self.transposed().mat
        difference.axpy(-1.0, self.mat)
        return bool(difference.norm() <= 1e-14 * self.mat.norm())

    def diagonal(self) -> Floats:
        """The owned part of the diagonal."""
        left = self._vectors[1]
        self.mat.getDiagonal(left)
        return left.array_r.copy()

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The global rows and columns, and the values, of the owned rows' entries."""
        pointers, columns, values = self.mat.getValuesCSR()
        return (
            np.repeat(np.arange(*self.mat.getOwnershipRange()), np.diff(pointers)),
            columns,
            values,
        )

    def add_to_diagonal(self, values: Floats) -> None:
        """Add ``values`` to the diagonal, in place."""
        left = self._vectors[1]
        left.array_w[:] = values
        self.mat.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)


def assemble(form: fem.Form, bcs: list[fem.DirichletBC] | None = None) -> Matrix:
    """Assemble a bilinear form."""
    mat = fem_petsc.assemble_matrix(form, bcs=bcs or [])
    mat.assemble()
    return Matrix(mat)


class Pattern:
    """Builds matrices of local size ``shape`` with entries at the global ``(rows, columns)``.

    Repeated positions add up, also across ranks, and negative ones are left out. This is PETSc's
    COO assembly, which the petsc4py beside DOLFINx 0.9 does not expose.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, int], rows: Ints, columns: Ints):
        self._comm, self._shape = comm, shape
        starts, width = offsets(comm, shape[0]), max(comm.allreduce(shape[1]), 1)
        first, end = starts[comm.rank : comm.rank + 2]
        keys = rows.astype(np.int64) * width + columns
        valid = (rows >= 0) & (columns >= 0)
        mine = valid & (rows >= first) & (rows < end)
        away = np.flatnonzero(valid & ~mine)
        self._away = away[np.argsort(rows[away], kind="stable")]
        cuts = np.searchsorted(rows[self._away], starts[1:-1])
        received = comm.alltoall(np.split(keys[self._away], cuts))

        stored, places = np.unique(np.concatenate([keys[mine], *received]), return_inverse=True)
        self._pointers = np.searchsorted(stored, np.arange(first, end + 1) * width)
        self._pointers = self._pointers.astype(PETSc.IntType)
        self._columns = (stored % width).astype(PETSc.IntType)
        self._places = np.full(len(rows), len(stored))  # one past the end takes all the others
        own, *asked = np.split(places, np.cumsum([mine.sum(), *map(len, received)])[:-1])
        self._places[mine] = own
        layout = offsets(comm, len(stored))
        answers = comm.alltoall([layout[comm.rank] + place for place in asked])
        self._link = Link(comm, layout, np.concatenate(answers))

    def matrix(self, values: Floats) -> Matrix:
        """A new matrix with one value for each position given."""
        data = np.bincount(self._places, values, len(self._columns) + 1)[:-1].astype(np.float64)
        self._link.combine(values[self._away], data)
        size = [(count, None) for count in self._shape]
        csr = (self._pointers, self._columns, data)
        return Matrix(PETSc.Mat().createAIJ(size, csr=csr, comm=self._comm))


class Action:
    """A symmetric operator known only by its product, as the context of a PETSc shell matrix."""

    def __init__(self, product: Callable[[Floats], Floats]):
        self._product = product
        self.error: BaseException | None = None

    def __matmul__(self, x: Floats) -> Floats:
        return self._product(x)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's entry point. An exception is kept for the caller, and NaN ends the solve."""
        try:
            y.array_w[:] = np.nan if self.error else self._product(x.array_r)
        except BaseException as error:
            self.error = error
            y.array_w[:] = np.nan
