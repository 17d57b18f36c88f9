"""f as a function of one component of u."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._backend.arrays import Floats
from .._backend.matrices import Action, Matrix, Root
from .._constraint.differences import SupportConstraint
from .curvature import Curvature
from .evaluation import PLAIN, Evaluation, Variant
from .model import Model


class Component(Model):
    """Component k of the vectors of ``constraint`` varies, and the others are those of x."""

    def __init__(self, inner: Model, constraint: SupportConstraint, x: Floats, k: int) -> None:
        super().__init__(inner.setting, inner)
        self.constraint, self.part = constraint, np.s_[..., k :: constraint.grid.m]
        self.k, self.start, self._whole = k, x[self.part].copy(), x

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        (whole := self._whole.copy())[self.part] = x
        return _Sliced(self, x, variant, self.parts[0].at(whole, variant))


class _Sliced(Evaluation):
    model: Component

    @property
    def plain(self) -> Evaluation:
        return self.parts[0].plain

    @cached_property
    def gradient(self) -> Floats:
        return self.parts[0].gradient[self.model.part].copy()

    def hessian(self) -> Matrix | Action:
        if isinstance(own := self.parts[0].hessian(), Matrix):
            return self._block(own)
        part, size = self.model.part, len(self.parts[0].x)

        def products(rows: Floats) -> Floats:
            (wide := np.zeros((len(rows), size)))[part] = rows
            return own.times_rows(wide)[part].copy()

        def root() -> Root:
            rows, less = own.root()  # type: ignore[misc]
            rows = rows if isinstance(rows, np.ndarray) else rows.tocsc()
            return Root(rows[:, part[1]], less[part])

        return Action.of_rows(products, own.root and root)

    def sparse_part(self) -> Matrix | None:
        own = self.parts[0].sparse_part()
        return None if own is None else self._block(own)

    def curvature(self, constraint: SupportConstraint) -> Curvature | None:
        return self.parts[0].curvature(self.model.constraint)

    def _block(self, matrix: Matrix) -> Matrix:
        rows = np.arange(*matrix.mat.getOwnershipRange(), dtype=PETSc.IntType)
        kept = PETSc.IS().createGeneral(rows[self.model.part].copy(), comm=matrix.mat.comm)
        return Matrix(matrix.mat.createSubMatrix(kept, kept))
