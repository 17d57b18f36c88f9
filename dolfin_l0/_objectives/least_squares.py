"""Sums of squares, from a residual and a Jacobian that another code computes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from .._backend.arrays import Floats
from .._backend.collective import anywhere, largest, together, totals
from .._backend.matrices import Action
from .._constraint.grid import Grid
from .model import Model


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The objective f(u) = ½ |residual(u)|², minimized by Gauss-Newton steps.

    All ranks call both functions together, with a `fem.Function` that has current ghost values
    and must not be changed. The values that u holds are the first guess.

    Args:
        residual: Returns the same m numbers on every rank; NaN or infinity where the model fails.
        jacobian: Returns the residual's derivative by this rank's owned dofs, of shape
            (m, owned dofs): an array, a sparse matrix, or a ``LinearOperator`` with ``matvec``
            and ``rmatvec``. The ranks' ``matvec`` results are added up. It is called right after
            ``residual`` at the same u, so the two can share a solve.
    """

    residual: Callable[[fem.Function], Any]
    jacobian: Callable[[fem.Function], Any]

    def __post_init__(self) -> None:
        for name in ("residual", "jacobian"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function of u; got {type(function).__name__}.")


class SumOfSquares(Model):
    """Calls a `LeastSquares` at most once for each point, and checks what comes back."""

    def __init__(self, objective: LeastSquares, u: fem.Function, grid: Grid) -> None:
        self._objective, self._u, self._grid = objective, u, grid
        self._x: Floats | None = None
        self._count: int | None = None
        self._J: Any = None
        self._gradient: Floats | None = None
        self._products = 0

    @property
    def pde_solves(self) -> int:
        return self._products

    def afresh(self, x: Floats) -> Model:
        return SumOfSquares(self._objective, self._u, self._grid)

    def check(self, x: Floats) -> None:
        comm, residual = self._grid.comm, self.residual(x)
        if anywhere(comm, ~np.isfinite(residual)):
            return  # the caller reports that
        difference = np.inf
        if len(set(comm.allgather(len(residual)))) == 1:
            difference = largest(comm, np.abs(residual - comm.bcast(residual)))
        if difference > 1e-8 * largest(comm, np.abs(residual)):
            raise ValueError(
                "residual differs between the ranks. It must return all m numbers on every rank; "
                "add up the ranks' parts with comm.allreduce."
            )

    def value(self, x: Floats) -> float:
        with np.errstate(over="ignore"):
            value = 0.5 * float(np.sum(np.square(self.residual(x))))
        return largest(self._grid.comm, value if math.isfinite(value) else math.inf)

    def gradient(self, x: Floats) -> Floats:
        J = self._jacobian(x)
        if self._gradient is None:
            self._gradient = self._times(J.T, self.residual(x))
        return self._gradient

    def hessian(self, x: Floats) -> Action:
        J = self._jacobian(x)

        def product(v: Floats) -> Floats:
            return self._times(J.T, totals(self._grid.comm, self._times(J, v)))

        root = None if self._matrix_free else lambda: J
        return Action(product, lambda rows: product(rows.T).T, root)

    def exact_hessian(self, x: Floats) -> None:
        return None

    def linearization(self, x: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """The residual at x, and its derivative in a direction."""
        change = totals(self._grid.comm, self._times(self._jacobian(x), direction))
        return self.residual(x), change

    def _times(self, J: Any, v: Floats) -> Floats:
        if self._matrix_free:
            count = 1 if v.ndim == 1 else v.shape[1]
            if self.listener:
                self.listener(count)
            self._products += count
        with together(self._grid.comm):
            if isinstance(J, LinearOperator) and v.ndim == 2:  # or matvec would get columns
                return np.column_stack([J @ column for column in v.T])
            return np.asarray(J @ v, dtype=np.float64)

    def residual(self, x: Floats) -> Floats:
        """The user's residual."""
        if x is not self._x:
            self._x = self._J = None
            self._gradient = None
            u = self._prepare(x)
            with together(self._grid.comm):
                self._values = _real(self._objective.residual(u), "residual").flatten()
                self._count = self._count or len(self._values)
                if len(self._values) != self._count or self._count == 0:
                    raise ValueError(
                        "residual must return the same number of values each time, and at least "
                        f"one; it returned {self._count} and now {len(self._values)}."
                    )
            self._x = x
        return self._values

    def _jacobian(self, x: Floats) -> Any:
        shape = (len(self.residual(x)), len(x))
        if self._J is None:
            u = self._prepare(x)
            with together(self._grid.comm):
                J = self._objective.jacobian(u)
                J = J if isinstance(J, LinearOperator) or issparse(J) else _real(J, "jacobian")
                if J.shape != shape:
                    raise ValueError(
                        f"jacobian must have the shape {shape}: a row for each residual, and a "
                        f"column for each owned dof of u, without ghosts. It has {J.shape}."
                    )
            self._J = J
            self._matrix_free = anywhere(self._grid.comm, isinstance(J, LinearOperator))
        return self._J

    def _prepare(self, x: Floats) -> fem.Function:
        if self.listener:
            self.listener(1)
        self.evaluations += 1
        return self._grid.write(x, self._u)


def _real(answer: Any, name: str) -> Floats:
    array = np.asarray(answer)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must return real numbers; got {type(answer).__name__} of {array.dtype}. Stack "
            "the real and imaginary parts of complex ones."
        )
    return array.astype(np.float64, copy=False)
