"""What a matrix really does to a vector, judged in a way that no choice of units affects."""

import math

import numpy as np

from .arrays import Floats
from .collective import anywhere, dot, largest, totals
from .matrices import Matrix


class Residuals:
    """Measures residuals with the rows and columns scaled to a unit diagonal.

    Attributes:
        scale: The factor for each row and column.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._comm = matrix, matrix.mat.comm.tompi4py()
        self._random = np.random.default_rng(self._comm.rank)
        sizes = np.abs(matrix.diagonal())
        if anywhere(self._comm, empty := sizes == 0):  # a constraint's row: size up its other terms
            scale = np.where(empty, 0, 1 / np.sqrt(sizes + empty))
            schur = sum(np.square(matrix @ self._scattered(scale)) for _ in range(3))
            sizes = np.where(empty, schur, sizes)
            sizes = np.where(sizes > 0, sizes, largest(self._comm, sizes) or 1.0)
        self.scale = 1 / np.sqrt(sizes)

    def norm(self, b: Floats) -> float:
        """The size of a right-hand side or a residual."""
        return math.sqrt(dot(self._comm, self.scale * b, self.scale * b))

    def unmet(self, b: Floats, x: Floats, rtol: float, transpose: bool) -> Floats | None:
        """The residual of x, unless it is below ``rtol`` or explained by rounding."""
        times = self._matrix.transposed_times if transpose else self._matrix.__matmul__
        residual = b - times(x)
        squares = [np.einsum("i,i->", v, v) for v in (self.scale * residual, self.scale * b)]
        left, given = np.sqrt(totals(self._comm, np.array(squares)))
        if left <= rtol * given or left <= 1e-13 * self.norm(times(self._scattered(x))):
            return None
        return residual

    def symmetric(self) -> bool:
        """Whether the matrix equals its transpose up to rounding."""
        v = self._scattered(self.scale)
        product = self._matrix @ v
        return self.norm(product - self._matrix.transposed_times(v)) <= 1e-14 * self.norm(product)

    def _scattered(self, x: Floats) -> Floats:
        """x with random factors, so that nothing cancels in a product with it."""
        return x * self._random.standard_normal(len(x))


def has_negative_curvature(matrix: Matrix, rounding: Floats) -> bool:
    """Whether CG finds a p with pᵀ (matrix + diag(rounding)) p < 0.

    From a random right-hand side it cannot converge without meeting one, if there is any. PETSc's
    CG would not do: it only looks for a change of sign, and so accepts a maximum.
    """
    comm, diagonal = matrix.mat.comm.tompi4py(), matrix.diagonal() + rounding
    if anywhere(comm, diagonal < 0):
        return True
    diagonal = np.where(diagonal > 0, diagonal, largest(comm, diagonal) or 1.0)
    r = np.sqrt(diagonal) * np.random.default_rng(comm.rank).standard_normal(len(diagonal))
    p = r / diagonal
    size = dot(comm, r, p)
    for _ in range(2000):
        bend = dot(comm, p, product := matrix @ p + rounding * p)
        if not bend > 0:
            return bend < 0
        r = r - size / bend * product
        size, previous = dot(comm, r, z := r / diagonal), size
        if size < 1e-8:  # each eigenvector began with a share of about 1
            break
        p = z + size / previous * p
    return False
