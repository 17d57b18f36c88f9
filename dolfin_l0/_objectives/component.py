"""f as a function of one component of u."""

from petsc4py import PETSc

import numpy as np

from .._backend.arrays import Floats
from .._backend.matrices import Action, Matrix, Root
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .model import Curvature, Model, Reading
from .wrapper import Wrapper


class Component(Wrapper):
    """Component k of the vectors of ``constraint`` varies, and the others are those of x."""

    def __init__(self, inner: Model, constraint: SupportConstraint, x: Floats, k: int) -> None:
        super().__init__(inner)
        self._constraint, self._part = constraint, np.s_[..., k :: constraint.grid.m]
        self.k, self.start = k, x[self._part].copy()
        self._last = self.start, x

    def whole(self, x: Floats) -> Floats:
        """The vector with all components."""
        if x is not self._last[0]:
            self._last = x, self._last[1].copy()
            self._last[1][self._part] = x
        return self._last[1]

    def value(self, x: Floats) -> float:
        return self.inner.value(self.whole(x))

    def gradient(self, x: Floats) -> Floats:
        return self.inner.gradient(self.whole(x))[self._part].copy()

    def hessian(self, x: Floats) -> Matrix | Action:
        if isinstance(own := self.inner.hessian(self.whole(x)), Matrix):
            return self._block(own)

        def products(rows: Floats) -> Floats:
            wide = np.zeros((len(rows), len(self._last[1])))
            wide[self._part] = rows
            return own.times_rows(wide)[self._part].copy()

        def root() -> Root:
            rows, less = own.root()  # type: ignore[misc]
            rows = rows if isinstance(rows, np.ndarray) else rows.tocsc()
            return Root(rows[:, self._part[1]], less[self._part])

        return Action(lambda v: products(v[None])[0], products, own.root and root)

    def exact_hessian(self, x: Floats) -> None:
        """It is not needed."""

    def sparse_part(self, x: Floats) -> Matrix | None:
        own = self.inner.sparse_part(self.whole(x))
        return None if own is None else self._block(own)

    def curvature(self, x: Floats, constraint: SupportConstraint) -> Curvature | None:
        return self.inner.curvature(self.whole(x), self._constraint)

    def readings(self, x: Floats) -> list[Reading]:
        return self.inner.readings(self.whole(x))

    def scatter(self, x: Floats) -> Floats:
        return self.inner.scatter(self.whole(x))

    def check(self, x: Floats) -> None:
        """That of f has been made."""

    def keep_to(self, box: Box | None) -> None:
        """f keeps its own."""

    def _block(self, matrix: Matrix) -> Matrix:
        rows = np.arange(*matrix.mat.getOwnershipRange(), dtype=PETSc.IntType)[self._part].copy()
        kept = PETSc.IS().createGeneral(rows, comm=matrix.mat.comm)
        return Matrix(matrix.mat.createSubMatrix(kept, kept))
