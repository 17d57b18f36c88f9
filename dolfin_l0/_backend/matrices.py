"""PETSc matrices that act on NumPy arrays of owned entries.

No object here is part of a reference cycle. So each is dropped as soon as it is out of use, and
`release` completes the destruction that petsc4py has to defer in parallel.
"""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy.sparse import csr_matrix, issparse, vstack

from .arrays import Floats, Ints, Mask
from .collective import anywhere
from .links import Link, offsets


def release(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


class Rows(NamedTuple):
    """Compressed rows. Columns count the owned entries first, and then the link's copies."""

    pointers: Ints
    columns: Ints
    values: Floats
    link: Link


class Matrix:
    """A distributed sparse matrix; ``A @ x`` takes and gives the owned entries."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._rows: tuple[int, Rows] | None = None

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

    def times_rows(self, rows: Floats, *, transpose: bool = False) -> Floats:
        """The products with several vectors."""
        return np.array([self.transposed_times(row) if transpose else self @ row for row in rows])

    def transposed(self) -> "Matrix":
        """A new matrix, the transpose."""
        return Matrix(self.mat.transpose(PETSc.Mat()))

    def diagonal(self) -> Floats:
        """The owned part of the diagonal."""
        left = self._vectors[1]
        self.mat.getDiagonal(left)
        return left.array_r.copy()

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The global rows and columns, and the values, of the owned rows' entries."""
        pointers, columns, values = self.mat.getValuesCSR()
        rows = np.arange(*self.mat.getOwnershipRange(), dtype=columns.dtype)
        return np.repeat(rows, np.diff(pointers)), columns, values

    def rows(self) -> Rows:
        """The owned rows of a square matrix. They are kept until it changes. Collective."""
        comm, state = self.mat.comm.tompi4py(), self.mat.stateGet()
        if anywhere(comm, self._rows is None or self._rows[0] != state):
            pointers, columns, values = self.mat.getValuesCSR()
            first, end = self.mat.getOwnershipRange()
            away = np.flatnonzero((columns < first) | (columns >= end))
            ghosts, places = np.unique(columns[away], return_inverse=True)
            columns -= first
            columns[away] = end - first + places
            link = Link(comm, offsets(comm, end - first), ghosts)
            self._rows = state, Rows(pointers, columns, values, link)
        assert self._rows is not None
        return self._rows[1]

    def longest_row(self) -> int:
        """The most entries that an owned row has."""
        return int(np.diff(self.mat.getValuesCSR()[0]).max(initial=0))

    def without_zeros(self) -> "Matrix":
        """The same matrix without its stored zeros off the diagonal, and without a block size."""
        rows, columns, values = self.entries()
        kept, (first, end) = (values != 0) | (rows == columns), self.mat.getOwnershipRange()
        pointers = np.searchsorted(rows[kept], np.arange(first, end + 1)).astype(columns.dtype)
        csr = (pointers, columns[kept], values[kept])
        return Matrix(PETSc.Mat().createAIJ(self.mat.getSizes(), csr=csr, comm=self.mat.comm))

    def masked(self, kept: Mask) -> "Matrix":
        """A new matrix in which the other rows and columns have nothing but their diagonal."""
        result = self.scaled(kept)
        result.add_to_diagonal(self.diagonal() * ~kept)
        return result

    def scaled(self, factors: Floats) -> "Matrix":
        """A new matrix with its rows and its columns times these."""
        result, left = Matrix(self.mat.copy()), self._vectors[1]
        left.array_w[:] = factors
        result.mat.diagonalScale(left, left)
        return result

    def hold(self, held: Mask) -> None:
        """Replace these rows and columns by those of the identity, in place."""
        left = self._vectors[1]
        left.array_w[:] = ~held
        self.mat.diagonalScale(left, left)
        self.add_to_diagonal(held)

    def add_to_diagonal(self, values: Floats) -> None:
        """Add ``values`` to the diagonal, in place."""
        left = self._vectors[1]
        left.array_w[:] = values
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.mat.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)


def assemble(form: fem.Form, like: Matrix | None = None) -> Matrix:
    """Assemble a bilinear form. An earlier matrix of it spares finding the pattern again."""
    if like is None:
        mat = fem_petsc.assemble_matrix(form)
    else:
        fem_petsc.assemble_matrix(mat := like.mat.duplicate(), form)
    mat.assemble()
    return Matrix(mat)


def diagonal_matrix(comm: MPI.Comm, values: Floats) -> Matrix:
    """The matrix with this diagonal, of which each rank gives its part."""
    pointers = np.arange(len(values) + 1, dtype=PETSc.IntType)
    columns = pointers[:-1] + PETSc.IntType(offsets(comm, len(values))[comm.rank])
    sizes = ((len(values), PETSc.DETERMINE),) * 2
    return Matrix(PETSc.Mat().createAIJ(sizes, csr=(pointers, columns, values), comm=comm))


def summed(matrices: list[Matrix | None]) -> Matrix | None:
    """The sum of those that there are, which may be one of them."""
    present = [matrix for matrix in matrices if matrix is not None]
    if len(present) < 2:
        return next(iter(present), None)
    result = present[0].mat.copy()
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for other in present[1:]:
        result.axpy(1.0, other.mat)
    return Matrix(result)


def from_blocks(comm: MPI.Comm, blocks: list[list[Matrix | None]], sizes: list[int]) -> Matrix:
    """One square matrix, with each rank's ``sizes`` rows of the blocks one after the other."""
    if len(blocks) == 1 and blocks[0][0] is not None:
        return blocks[0][0]
    counts = np.array(comm.allgather(sizes))
    firsts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
    ends, size = np.cumsum(counts, axis=0), sum(sizes)

    def renumbered(numbers: Ints, block: int) -> Ints:
        return (
            numbers
            + (firsts - ends + counts)[np.searchsorted(ends[:, block], numbers, "right"), block]
        )

    first = firsts[comm.rank, 0]
    parts = [(first + np.arange(size), first + np.arange(size), np.zeros(size))]  # a whole diagonal
    for i, row in enumerate(blocks):
        for j, (rows, columns, values) in ((j, A.entries()) for j, A in enumerate(row) if A):
            parts.append((renumbered(rows, i), renumbered(columns, j), values))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    local = csr_matrix((values, (rows - first, columns)), shape=(size, counts.sum()))
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return Matrix(PETSc.Mat().createAIJ(((size, counts.sum()),) * 2, csr=csr, comm=comm))


class Root(NamedTuple):
    """The operator rowsᵀ rows - lessᵀ less. Only the first may be a SciPy matrix."""

    rows: Any
    less: Floats

    @classmethod
    def of(cls, rows: Any) -> "Root":
        """With nothing taken off."""
        return cls(rows, np.empty((0, rows.shape[1])))

    @classmethod
    def added(cls, roots: "list[Root]") -> "Root":
        """That of the operators' sum."""
        parts = [root.rows for root in roots if root.rows.shape[0]] or [roots[0].rows]
        if len(parts) > 1 and any(map(issparse, parts)):
            parts = [vstack(list(map(csr_matrix, parts)))]
        rows = np.vstack(parts) if len(parts) > 1 else parts[0]
        return cls(rows, np.vstack([root.less for root in roots]))


class Action:
    """A symmetric operator known only by its product.

    Args:
        product: With one vector.
        products: With each row of an array, where that is faster than one at a time.
        root: Gives what the operator has beside its sparse part, if that is cheap.

    Attributes:
        error: What the product raised while PETSc was calling it.
    """

    def __init__(
        self,
        product: Callable[[Floats], Floats],
        products: Callable[[Floats], Floats] | None = None,
        root: Callable[[], Root] | None = None,
    ) -> None:
        self._product, self._products, self.root = product, products, root
        self.error: BaseException | None = None

    @classmethod
    def of_rows(
        cls, products: Callable[[Floats], Floats], root: Callable[[], Root] | None = None
    ) -> "Action":
        """From its products with rows alone."""
        return cls(lambda v: products(v[None])[0], products, root)

    @classmethod
    def added(cls, parts: list[Any]) -> Any:
        """The sum of some, or the only one, which may be a matrix."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            lambda v: np.sum([part @ v for part in parts], axis=0),
            lambda rows: np.sum([part.times_rows(rows) for part in parts], axis=0),
            (lambda: Root.added([p.root() for p in parts])) if all(p.root for p in parts) else None,
        )

    def __matmul__(self, x: Floats) -> Floats:
        return self._product(x)

    def times_rows(self, rows: Floats) -> Floats:
        """The products with several vectors."""
        if self._products is None:
            return np.array([self._product(row) for row in rows])
        return self._products(rows)

    def shell(self, sizes: Any, comm: MPI.Comm) -> PETSc.Mat:
        """A PETSc matrix that works for as long as this object lives."""
        mat = PETSc.Mat().createPython(sizes, _Shell(self), comm=comm)
        mat.setUp()
        return mat


class _Shell:
    """The reference is weak, since PETSc loses what is dropped during its own garbage cleanup."""

    def __init__(self, action: Action) -> None:
        self._action = weakref.proxy(action)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """An exception is kept for the caller, and NaN ends the solve."""
        try:
            y.array_w[:] = np.nan if self._action.error else self._action @ x.array_r
        except BaseException as error:
            self._action.error = error
            y.array_w[:] = np.nan
