"""Sums of squares, from a residual and a Jacobian that another code computes."""

import math
import weakref
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_matrix, issparse
from scipy.sparse.linalg import LinearOperator

from .._backend.arrays import Floats, unmasked
from .._backend.collective import anywhere, largest, together, totals
from .._backend.matrices import Action
from .errors.fit import Cost, Fit, Reading
from .errors.stated import Misfit
from .evaluation import PLAIN, Evaluation, Variant
from .model import Model, Setting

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
    """Calls a `LeastSquares`, and checks what comes back.

    A Jacobian may be large, or rest on the user's own last solve. So only the newest point has one.
    """

    cost: Cost
    shape: tuple[int, ...] | None = None

    def __init__(self, objective: LeastSquares, setting: Setting) -> None:
        super().__init__(setting)
        self.own, self.has_cost = objective, not np.isnan(objective.values).all()
        self.matrix_free = self._bent = False
        self._newest: Callable[[], Evaluation | None] = lambda: None
        self._J: Any = None
        self._first: Floats | None = None  # the first Jacobian's product with one vector

    def at(self, x: Floats, variant: Variant = PLAIN) -> "Squares":
        return Squares(self, x, variant)

    def has_linear_readings(self) -> bool:
        return not (self.matrix_free or anywhere(self.comm, self._bent))

    def times(self, J: Any, v: Floats) -> Floats:
        """A Jacobian or its transpose times a vector, or times columns."""
        if self.matrix_free:
            self.ledger.add(solves=1 if v.ndim == 1 else v.shape[1])
        with together(self.comm):
            if isinstance(J, LinearOperator) and v.ndim == 2:  # or matvec would get columns
                return np.column_stack([J @ column for column in v.T])
            return np.asarray(J @ v, dtype=np.float64)

    def residual(self, x: Floats, point: Evaluation | None = None) -> Floats:
        """What the user's function returns: at a point, or with the parameters as they are."""
        self.ledger.add(calls=1)
        self._newest, self._J = lambda: None, None
        u = self.setting.enter(x, point.variant if point else PLAIN)
        with together(self.comm):
            values = _real(answer := self.own.residual(u), "residual", np.nan)
            count = values.size if self.shape is None else math.prod(self.shape)
            if values.size != count or count == 0:
                raise ValueError(
                    "residual must return the same number of values each time, and at least "
                    f"one; it returned {count} and now {values.size}."
                )
            if self.shape is None:
                self.cost = Cost(self.own, self.own._data(values.shape, None))
                self.shape = values.shape
                if np.ma.getmaskarray(answer).ravel()[self.cost.data.present].any():
                    raise ValueError(
                        "residual returns a masked array. To leave readings out, let it return the "
                        "model's readings alone, and pass the masked measurements as values."
                    )
        self._newest = weakref.ref(point) if point else self._newest
        return values.flatten()

    def jacobian(self, point: "Squares") -> Any:
        """The user's function, called right after the residual at that point."""
        x, shape = point.x, (len(point.residual), len(point.x))
        if self._newest() is not point:
            self.residual(x, point)
        if self._J is None:
            self.ledger.add(calls=1)
            u = self.setting.enter(x, point.variant)
            with together(self.comm):
                J = self.own.jacobian(u)
                J = J if isinstance(J, LinearOperator) or issparse(J) else _real(J, "jacobian", 0)
                if J.shape != shape:
                    raise ValueError(
                        f"jacobian must have the shape {shape}: a row for each residual, and a "
                        f"column for each owned dof of u, without ghosts. It has {J.shape}."
                    )
            self.matrix_free = anywhere(self.comm, isinstance(J, LinearOperator))
            sparse = anywhere(self.comm, issparse(J))  # an empty rank may have an array
            self._J = csr_matrix(J) if sparse and isinstance(J, np.ndarray) else J
            if not (self.matrix_free or self._bent):
                product = np.nan_to_num(self._J @ np.cos(np.arange(len(x)) ** 2))
                first = self._first = product if self._first is None else self._first
                self._bent = np.abs(product - first).max() > 1e-9 * np.abs(first).max()
        return self._J


class Squares(Evaluation):
    """The derivatives by parameters are differences of the residual."""

    model: SumOfSquares

    @cached_property
    def residual(self) -> Floats:
        """What the user's function returns."""
        return self.model.residual(self.x, self)

    @cached_property
    def objective(self) -> float:
        value = self._fit.value
        return largest(self.model.comm, value if math.isfinite(value) else math.inf)

    @cached_property
    def gradient(self) -> Floats:
        return self.model.times(self._jacobian().T, self._fit.gradient)

    def hessian(self) -> Action:
        model, fit, J = self.model, self._fit, self._jacobian()

        def products(rows: Floats) -> Floats:
            changes = totals(model.comm, model.times(self._jacobian(), rows.T))
            return model.times(self._jacobian().T, fit.weighed(changes.T).T).T

        large = issparse(J) and math.prod(J.shape) > _MOST_ENTRIES
        rooted = not (model.matrix_free or (fit.data.covariance and anywhere(model.comm, large)))
        return Action.of_rows(products, (lambda: fit.root(self._jacobian())) if rooted else None)

    def change(self, direction: Floats) -> Floats:
        """The residual's derivative in a direction."""
        return totals(self.model.comm, self.model.times(self._jacobian(), direction))

    def parameter_slopes(self) -> Floats:
        return self.model.comm.bcast(self._by_parameters @ self._fit.gradient)

    def parameter_rows(self) -> Floats:
        weighed = self._fit.weighed(self._by_parameters)
        own = self.model.comm.bcast(weighed @ self._by_parameters.T)
        return np.hstack([self.model.times(self._jacobian().T, weighed.T).T, own])

    def readings(self) -> list[Reading]:
        return [Reading(self._fit, self.model.shape or ())]

    def check(self) -> None:
        self.model.own._check_ranks(comm := self.model.comm)
        residual = np.where(self._fit.data.present, self.residual, 0.0)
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

    def afresh(self) -> Model:
        return SumOfSquares(self.model.own, self.model.setting)

    @cached_property
    def _fit(self) -> Fit:
        residual = self.residual  # the first one tells the cost its size
        return self.model.cost.at(residual, self.variant.guides)

    @cached_property
    def _by_parameters(self) -> Floats:
        model, here = self.model, self.residual
        model.setting.enter(self.x, self.variant)
        rows = model.setting.parameters.differences(
            model.comm, lambda: model.residual(self.x), here
        )
        return np.where(self._fit.data.present, rows, 0.0)

    def _jacobian(self) -> Any:
        if self.model.setting.parameters:
            _ = self._by_parameters  # first, since those calls would displace it
        return self.model.jacobian(self)


def _real(answer: Any, name: str, masked: float) -> Floats:
    array = unmasked(answer, masked)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must return real numbers; got {type(answer).__name__} of {array.dtype}. Stack "
            "the real and imaginary parts of complex ones."
        )
    return array.astype(np.float64, copy=False)
