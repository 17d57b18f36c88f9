"""Sums of squares, from a residual and a Jacobian that another code computes."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_matrix, issparse
from scipy.sparse.linalg import LinearOperator

from .._backend.arrays import Floats, unmasked
from .._backend.collective import anywhere, largest, together, totals
from .._backend.matrices import Action
from .._constraint.grid import Grid
from .errors.fit import Cost, Fit
from .errors.stated import Misfit
from .extras.parameters import Parameters
from .model import Model, Reading

_MOST_ENTRIES = 2**25  # of a sparse Jacobian that a covariance fills, on one rank


@dataclass(frozen=True, eq=False)
class LeastSquares(Misfit):
    """The objective f(u) = ½ |(residual(u) - values) / noise|², minimized by Gauss-Newton steps.

    All ranks call both functions together, with a `fem.Function` that has current ghost values
    and must not be changed. The values that u holds are the first guess.

    Args:
        residual: Returns the same m numbers on every rank; NaN or infinity where the model fails.
        jacobian: Returns the residual's derivative by this rank's owned dofs, of shape
            (m, owned dofs): an array, a sparse matrix, or a ``LinearOperator`` with ``matvec``
            and ``rmatvec``. The ranks' ``matvec`` results are added up. It is called right after
            ``residual`` at the same u, so the two can share a solve.
        values: The measurements, if ``residual`` returns the model's readings alone, as it must for
            a ``gain``. NaN is a missing one.

    The other arguments and the attributes are those of `PointData`.
    """

    residual: Callable[[fem.Function], Any]
    jacobian: Callable[[fem.Function], Any]
    _: KW_ONLY
    values: Any = field(default=0.0, repr=False)
    noise: Any = field(default=1.0, repr=False)
    covariance: Any = field(default=None, repr=False)
    loss: str = "gaussian"
    nuisance: Any = field(default=None, repr=False)
    nuisance_std: Any = field(default=None, repr=False)
    gain: Any = field(default=None, repr=False)
    gain_std: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("residual", "jacobian"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function of u; got {type(function).__name__}.")
        columns = (self.nuisance, self.nuisance_std), (self.gain, self.gain_std)
        self._state(self.values, self.noise, self.covariance, self.loss, *columns)
        if self._columns[1] and not self.values.any():
            raise ValueError(
                "gain multiplies the model's readings. So let residual return those alone, and "
                "pass the measurements as values."
            )


class SumOfSquares(Model):
    """Calls a `LeastSquares` at most once for each point, and checks what comes back.

    The derivatives by ``parameters`` are differences of its residual.
    """

    def __init__(
        self, objective: LeastSquares, u: fem.Function, grid: Grid, parameters: Parameters
    ) -> None:
        self._objective, self._u, self._grid, self._parameters = objective, u, grid, parameters
        self._x: Floats | None = None
        self._cost: Cost | None = None
        self._J: Any = None
        self._gradient: Floats | None = None
        self._products, self._bent = 0, False
        self._first: Floats | None = None  # the first Jacobian's product with one vector
        self.has_cost = not np.isnan(objective.values).all()

    @property
    def pde_solves(self) -> int:
        return self._products

    def afresh(self, x: Floats) -> Model:
        return SumOfSquares(self._objective, self._u, self._grid, self._parameters)

    def check(self, x: Floats) -> None:
        self._objective._check_ranks(comm := self._grid.comm)
        residual = np.where(self._fit(x).data.present, self.residual(x), 0.0)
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
        value = self._fit(x).value
        return largest(self._grid.comm, value if math.isfinite(value) else math.inf)

    def gradient(self, x: Floats) -> Floats:
        J = self._jacobian(x)
        if self._gradient is None:
            self._gradient = self._times(J.T, self._fit(x).gradient)
        return self._gradient

    def hessian(self, x: Floats) -> Action:
        J, fit, comm = self._jacobian(x), self._fit(x), self._grid.comm

        def products(rows: Floats) -> Floats:
            changes = totals(comm, self._times(J, rows.T))
            return self._times(J.T, fit.weighed(changes.T).T).T

        fills = fit.data.covariance and anywhere(
            comm, issparse(J) and math.prod(J.shape) > _MOST_ENTRIES
        )
        root = None if self._matrix_free or fills else lambda: fit.root(J)
        return Action(lambda v: products(v[None])[0], products, root)

    def readings(self, x: Floats) -> list[Reading]:
        return [Reading(self._fit(x), self._shape)]

    def has_linear_readings(self) -> bool:
        return not (self._matrix_free or anywhere(self._grid.comm, self._bent))

    def parameter_slopes(self, x: Floats) -> Floats:
        self._jacobian(x)
        return self._grid.comm.bcast(self._by_parameters @ self._fit(x).gradient)

    def parameter_rows(self, x: Floats) -> Floats:
        J = self._jacobian(x)
        weighed = self._fit(x).weighed(self._by_parameters)
        own = self._grid.comm.bcast(weighed @ self._by_parameters.T)
        return np.hstack([self._times(J.T, weighed.T).T, own])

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
        """What the user's function returns."""
        if x is not self._x:
            self._x = self._J = self._gradient = None
            self._values, self._x = self._called(x), x
        return self._values

    def _fit(self, x: Floats) -> Fit:
        readings = self.residual(x)
        assert self._cost is not None
        return self._cost.at(readings)

    def _called(self, x: Floats) -> Floats:
        u, objective = self._prepare(x), self._objective
        with together(self._grid.comm):
            values = _real(answer := objective.residual(u), "residual", np.nan)
            count = values.size if self._cost is None else self._cost.data.values.size
            if values.size != count or count == 0:
                raise ValueError(
                    "residual must return the same number of values each time, and at least "
                    f"one; it returned {count} and now {values.size}."
                )
            if self._cost is None:
                self._shape = values.shape
                self._cost = Cost(objective, objective._data(values.shape, None))
                if np.ma.getmaskarray(answer).ravel()[self._cost.data.present].any():
                    raise ValueError(
                        "residual returns a masked array. To leave readings out, let it return the "
                        "model's readings alone, and pass the masked measurements as values."
                    )
        return values.flatten()

    def _jacobian(self, x: Floats) -> Any:
        shape = (len(readings := self.residual(x)), len(x))
        if self._J is None:
            if self._parameters:
                slopes = self._parameters.differences(
                    self._grid.comm, lambda: self._called(x), readings
                )
                self._by_parameters = np.where(self._fit(x).data.present, slopes, 0.0)
                self._called(x)  # the two functions may share a solve
            u = self._prepare(x)
            with together(self._grid.comm):
                J = self._objective.jacobian(u)
                J = J if isinstance(J, LinearOperator) or issparse(J) else _real(J, "jacobian", 0)
                if J.shape != shape:
                    raise ValueError(
                        f"jacobian must have the shape {shape}: a row for each residual, and a "
                        f"column for each owned dof of u, without ghosts. It has {J.shape}."
                    )
            self._matrix_free = anywhere(self._grid.comm, isinstance(J, LinearOperator))
            sparse = anywhere(self._grid.comm, issparse(J))  # an empty rank may have an array
            self._J = csr_matrix(J) if sparse and isinstance(J, np.ndarray) else J
            if not (self._matrix_free or self._bent):
                product = np.nan_to_num(self._J @ np.cos(np.arange(len(x)) ** 2))
                first = self._first = product if self._first is None else self._first
                self._bent = np.abs(product - first).max() > 1e-9 * np.abs(first).max()
        return self._J

    def _prepare(self, x: Floats) -> fem.Function:
        if self.listener:
            self.listener(1)
        self.evaluations += 1
        return self._grid.write(x, self._u)


def _real(answer: Any, name: str, masked: float) -> Floats:
    array = unmasked(answer, masked)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must return real numbers; got {type(answer).__name__} of {array.dtype}. Stack "
            "the real and imaginary parts of complex ones."
        )
    return array.astype(np.float64, copy=False)
