"""f as a function of the sharp part x alone, with the extras fitted to it.

To minimize the whole objective over the extras at every x would multiply the cost of a search. So a
new x gets the extras that a linear `Response` predicts from the last one, and keeps them. Its value
is then one that the whole objective attains, and the gradient is exact for that rule. `fit_extras`
does the true minimization at the few points from which a search goes on.
"""

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, totals
from ..._backend.matrices import Action, Matrix, Root
from ..._backend.solvers import SolverError
from ..._constraint.box import Box
from ..._constraint.grid import Grid
from ..model import Model, Reading
from ..wrapper import Wrapper
from .ends import Ends
from .joint import Joint, Visit
from .parameters import Parameters
from .response import Extras, Response
from .smooth import Covariance
from .solver import ExtrasSolver


class Fitted(Wrapper):
    """``inner`` is F. ``ends`` bounds the sum, if there is a ``field``."""

    def __init__(
        self, inner: Model, grid: Grid, parameters: Parameters, field: Covariance | None, ends: Box
    ) -> None:
        super().__init__(inner)
        self._comm, self.parameters, self.field = grid.comm, parameters, field
        self.ends = Ends(ends, field.std) if field is not None and ends.bounded else None
        self.quadratic &= not parameters and self.ends is None
        self.designed = False
        zero = np.zeros(grid.n * grid.m)
        self._anchor = Visit(zero, Extras(zero, zero, parameters.get()), zero, zero)
        self._visits: dict[int, Visit] = {}
        self._joint = Joint(grid.comm, inner, parameters, self.ends)
        self._solver = ExtrasSolver(self._joint, field, quadratic=self.quadratic)
        self._eager: float | None = None

    @property
    def response(self) -> Response | None:
        """The latest, if the extras have been fitted."""
        return self._solver.response

    def extras(self, x: Floats) -> Extras:
        """Those that x has."""
        return self._visit(x).extras

    def parameters_at(self, x: Floats) -> tuple[Floats, ...]:
        """The value of each constant."""
        return self.parameters.split(self.extras(x).parameters)

    def is_fitted(self, x: Floats) -> bool:
        """Whether the steps for its extras have come to their end."""
        return not self._visit(x).tired

    def known_value(self, x: Floats) -> float:
        """Its value, without a further evaluation if it has had one."""
        return self._joint.value(visit) if (visit := self._visit(x)).value is None else visit.value

    def restore(self, x: Floats, dual: Floats, parameters: Floats) -> None:
        """Give x the extras that it had in an earlier run."""
        field = dual if self.field is None else self.field.times(dual[None])[0]
        self._anchor = self._remember(x, self._joint.new(x, Extras(field, dual, parameters)))

    def shown(self, x: Floats) -> Floats:
        return self._joint.entered(self._visit(x))

    def value(self, x: Floats) -> float:
        if self._eager is not None:
            self.fit_extras(x, self._eager)
        return self._joint.value(self._visit(x))

    def gradient(self, x: Floats) -> Floats:
        if self._eager is not None:
            self.fit_extras(x, self._eager)
        visit = self._visit(x)
        by_sum, by_parameters = self._joint.slopes(visit)
        if not all_finite(self._comm, np.append(by_sum, by_parameters)):
            return np.full_like(x, np.nan)
        self._anchor = visit
        if self.response is None:
            return by_sum
        by_modes = totals(self._comm, self.response.modes.fields @ (by_sum + visit.extras.dual))
        return by_sum + self.response.pulled(by_modes, by_parameters * self._joint.loose(visit))

    def hessian(self, x: Floats) -> Action:
        own, response = self._joint.hessian(visit := self._visit(x)), self.response
        if response is None:
            return own
        fields = response.modes.fields
        mixed, block = np.hsplit(self._joint.rows(visit), [len(x)])
        block = block + np.diag(response.damping)

        def products(rows: Floats) -> Floats:
            factors, changes = response.following(rows)
            bent = own.times_rows(sums := rows + factors @ fields) + changes @ mixed
            by_modes = totals(self._comm, bent @ fields.T) + factors
            return bent + response.pulled(
                by_modes, totals(self._comm, sums @ mixed.T) + changes @ block
            )

        def root() -> Root:
            here = response
            if response.rows is not visit.rows and not self.quadratic:
                bent = own.times_rows(fields) if len(fields) else fields
                here = Response(
                    self._comm,
                    response.modes,
                    bent,
                    self._joint.rows(visit),
                    response.free,
                    response.damping,
                )
            rows, less = own.root()  # type: ignore[misc]
            return Root(rows, np.vstack([less, here.less]))

        return Action(lambda v: products(v[None])[0], products, own.root and root)

    def exact_hessian(self, x: Floats) -> Action | None:
        return self.hessian(x) if self.quadratic else None

    def sparse_part(self, x: Floats) -> Matrix | None:
        matrix = self.inner.sparse_part(self._joint.entered(visit := self._visit(x)))
        return matrix if matrix is None or self.ends is None else matrix.scaled(visit.scale)

    def readings(self, x: Floats) -> list[Reading]:
        readings = self.inner.readings(self._joint.entered(self._visit(x)))
        freedom = sum(reading.fit.freedom for reading in readings)
        share = 1 - (self.response.taken if self.response else 0) / max(freedom, 1)
        return [reading._replace(share=max(share, 0.0)) for reading in readings]

    def has_linear_readings(self) -> bool:
        return not self.parameters and self.inner.has_linear_readings()

    def scatter(self, x: Floats) -> Floats:
        return self.inner.scatter(self._joint.entered(self._visit(x)))

    def check(self, x: Floats) -> None:
        self.inner.check(self._joint.entered(self._visit(x)))

    def keep_to(self, box: Box | None) -> None:
        self.inner.keep_to(self.ends.box if self.ends else None if self.field else box)

    def is_convex(self) -> bool:
        """No bound would be proven, since the extras are fitted to a tolerance only."""
        return False

    def publish(self, x: Floats) -> list[Any]:
        return self.inner.publish(self._joint.entered(self._visit(x)))

    def afresh(self, x: Floats) -> Model:
        visit, fresh = self._visit(x), copy.copy(self)
        fresh.inner, fresh._visits = self.inner.afresh(self._joint.entered(visit)), {}
        fresh._joint = Joint(self._comm, fresh.inner, self.parameters, self.ends)
        fresh._anchor = fresh._remember(x, self._joint.new(x, visit.extras))
        return fresh

    @contextmanager
    def excursion(self) -> Iterator[None]:
        anchor = self._anchor
        with self.inner.excursion():
            yield
        self._anchor = anchor

    @contextmanager
    def fitting_each(self, tolerance: float) -> Iterator[None]:
        """Fit the extras at each point in this block. A last solve then follows no bent valley."""
        self._eager = tolerance
        self._solver.hope()
        try:
            yield
        finally:
            self._eager = None

    def begin(self, x: Floats, tolerance: float) -> None:
        """Fit the parameters to a first x, and then the background.

        Together, they would bend the parameters to let the background stand in for the objects.
        """
        solver = self._solver
        try:
            if self.field is not None and self.parameters:
                solver.field = None
                self.fit_extras(x, tolerance)
                solver.field, self.parameters.held = self.field, True
                self._visit(x).accuracy, solver.response = math.inf, None
            self.fit_extras(x, tolerance)
        finally:
            solver.field, self.parameters.held = self.field, False

    def fit_extras(self, x: Floats, tolerance: float) -> None:
        """Fit the extras, up to this share of f."""
        visit = self._visit(x)
        if visit.accuracy <= tolerance:  # the next points are to follow from this one
            self._anchor, self._solver.response = visit, visit.response or self.response
            return
        if not math.isfinite(self.known_value(x)):
            return
        self._anchor, steps = visit, self._solver.steps(visit, tolerance, alike=bool(self._eager))
        with suppress(SolverError):  # the search finds that out for itself
            for better in steps:
                visit = self._anchor = self._remember(x, better)
        visit.accuracy, visit.response = tolerance, self.response

    def _visit(self, x: Floats) -> Visit:
        if (known := self._visits.get(id(x))) is not None:
            return known
        extras, response = self._anchor.extras, self.response
        if response is not None:
            factors, parameters = response.following(x - self._anchor.x)
            modes = response.modes
            extras = extras.plus(Extras(factors @ modes.fields, factors @ modes.duals, parameters))
        return self._remember(x, self._joint.new(x, extras))

    def _remember(self, x: Floats, visit: Visit) -> Visit:
        """For as long as the array lives."""
        if id(x) not in self._visits:
            weakref.finalize(x, _forget, weakref.ref(self), id(x))
        self._visits[id(x)] = visit
        return visit


def _forget(model: Callable[[], Fitted | None], key: int) -> None:
    if (alive := model()) is not None:
        alive._visits.pop(key, None)


def fitted_in(model: Model) -> Fitted | None:
    """The one among a model's layers, if there is one."""
    while isinstance(model, Wrapper) and not isinstance(model, Fitted):
        model = model.inner
    return model if isinstance(model, Fitted) else None
