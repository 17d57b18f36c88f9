"""f as a function of the sharp part x alone, with the extras fitted to it.

The whole objective is F(x + b, θ) + ½ b · C⁻¹ b, for the background b and the parameters θ. To
minimize over those at every x would multiply the cost of a search. So a new x gets the extras that
a linear `Response` predicts from the last one, and keeps them. Its value is then one that the whole
objective attains, and the gradient is exact for that rule. `settle` does the true minimization at
the few points from which a search goes on.
"""

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import all_finite, dot, totals
from ..._backend.matrices import Action, Matrix, Root
from ..._backend.solvers import SolverError
from ..._constraint.box import Box
from ..._constraint.grid import Grid
from ..errors.data import scaled_rows
from ..errors.fit import RELUCTANCE
from ..model import Model, Reading
from ..wrapper import Wrapper
from .ends import Ends
from .parameters import Parameters
from .response import Extras, Modes, Response, informed
from .secants import Secants, Slopes
from .smooth import Field

_DRIFT = 0.2  # of the Hessian, after which the modes are found anew
_STEPS = 60  # of Newton's method at most
_ROUGH = 1e-3  # the tolerance of a search, at which the damping is full
_WORTH = 2.0  # the least gain for which a search calls another code; a background sets f's unit
_NEAR = 0.1  # of f, that a step gains if it is short enough to learn the curvature from
_BOLDER = 30  # the response's damping over the step's
_FUTILE = 0.3  # of f, the most that steps may promise in vain because a Jacobian is inexact
_FORCING = 10  # times the tolerance: the share of its gain so far at which a fit ends


@dataclass(eq=False)
class _Visit:
    """A point's extras, the vector u that they give, and its slope by the sum.

    Attributes:
        slopes: F's by the sum and by the parameters, once they are known. So are the parameters'
            ``rows`` of the Hessian, and the ``value``.
        settled: The tolerance to which the extras are optimal, unless the steps got ``tired``.
        response: The one that they have ended with.
    """

    x: Floats
    extras: Extras
    u: Floats
    scale: Floats
    slopes: tuple[Floats, Floats] | None = None
    rows: Floats | None = None
    value: float | None = None
    settled: float = math.inf
    tired: bool = False
    response: Response | None = None


class Fitted(Wrapper):
    """``inner`` is F. ``ends`` bounds the sum, if there is a ``field``.

    Attributes:
        response: The latest, if there has been a `settle`.
    """

    def __init__(
        self, inner: Model, grid: Grid, parameters: Parameters, field: Field | None, ends: Box
    ) -> None:
        super().__init__(inner)
        self._comm, self.parameters, self.field = grid.comm, parameters, field
        self.ends = Ends(ends, field.std) if field is not None and ends.bounded else None
        self.quadratic &= not parameters and self.ends is None
        self.designed = False
        zero = np.zeros(grid.n * grid.m)
        self._anchor = _Visit(zero, Extras(zero, zero, parameters.get()), zero, zero)
        self._visits: dict[int, _Visit] = {}
        self.response: Response | None = None
        self._witness: tuple[Floats, Floats] | None = None
        self._witnessed: Floats | None = None
        self._secants = Secants(grid.comm)
        self._eager: float | None = None
        self._futile = 0.0  # the share of f that a step has promised in vain

    def extras(self, x: Floats) -> Extras:
        """Those that x has."""
        return self._visit(x).extras

    def parameters_at(self, x: Floats) -> tuple[Floats, ...]:
        """The value of each constant."""
        return self.parameters.split(self.extras(x).parameters)

    def is_settled(self, x: Floats) -> bool:
        """Whether the steps for its extras have come to their end."""
        return not self._visit(x).tired

    def known_value(self, x: Floats) -> float:
        """Its value, without a further evaluation if it has had one."""
        return self._value(visit) if (visit := self._visit(x)).value is None else visit.value

    def restore(self, x: Floats, dual: Floats, parameters: Floats) -> None:
        """Give x the extras that it had in an earlier run."""
        field = dual if self.field is None else self.field.times(dual[None])[0]
        self._anchor = self._remember(x, self._new(x, Extras(field, dual, parameters)))

    def shown(self, x: Floats) -> Floats:
        return self._entered(self._visit(x))

    def value(self, x: Floats) -> float:
        if self._eager is not None:
            self.settle(x, self._eager)
        return self._value(self._visit(x))

    def gradient(self, x: Floats) -> Floats:
        if self._eager is not None:
            self.settle(x, self._eager)
        visit = self._visit(x)
        by_sum, by_parameters = self._slopes(visit)
        if not all_finite(self._comm, np.append(by_sum, by_parameters)):
            return np.full_like(x, np.nan)
        self._anchor = visit
        if self.response is None:
            return by_sum
        by_modes = totals(self._comm, self.response.modes.fields @ (by_sum + visit.extras.dual))
        return by_sum + self.response.pulled(by_modes, by_parameters * self._loose(visit))

    def hessian(self, x: Floats) -> Action:
        own, response = self._hessian(visit := self._visit(x)), self.response
        if response is None:
            return own
        fields = response.modes.fields
        mixed, block = np.hsplit(self._rows(visit), [len(x)])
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
                    self._rows(visit),
                    response.free,
                    response.damping,
                )
            rows, less = own.root()  # type: ignore[misc]
            return Root(rows, np.vstack([less, here.less]))

        return Action(lambda v: products(v[None])[0], products, own.root and root)

    def exact_hessian(self, x: Floats) -> Action | None:
        return self.hessian(x) if self.quadratic else None

    def sparse_part(self, x: Floats) -> Matrix | None:
        matrix = self.inner.sparse_part(self._entered(visit := self._visit(x)))
        return matrix if matrix is None or self.ends is None else matrix.scaled(visit.scale)

    def readings(self, x: Floats) -> list[Reading]:
        readings = self.inner.readings(self._entered(self._visit(x)))
        freedom = sum(reading.fit.freedom for reading in readings)
        share = 1 - (self.response.taken if self.response else 0) / max(freedom, 1)
        return [reading._replace(share=max(share, 0.0)) for reading in readings]

    def has_linear_readings(self) -> bool:
        return not self.parameters and self.inner.has_linear_readings()

    def scatter(self, x: Floats) -> Floats:
        return self.inner.scatter(self._entered(self._visit(x)))

    def check(self, x: Floats) -> None:
        self.inner.check(self._entered(self._visit(x)))

    def keep_to(self, box: Box | None) -> None:
        self.inner.keep_to(self.ends.box if self.ends else None if self.field else box)

    def is_convex(self) -> bool:
        """No bound would be proven, since the extras are fitted to a tolerance only."""
        return False

    def publish(self, x: Floats) -> list[Any]:
        return self.inner.publish(self._entered(self._visit(x)))

    def afresh(self, x: Floats) -> Model:
        visit, fresh = self._visit(x), copy.copy(self)
        fresh._secants = Secants(self._comm)
        fresh.inner, fresh._visits = self.inner.afresh(self._entered(visit)), {}
        fresh._anchor = fresh._remember(x, self._new(x, visit.extras))
        return fresh

    @contextmanager
    def excursion(self) -> Iterator[None]:
        anchor = self._anchor
        with self.inner.excursion():
            yield
        self._anchor = anchor

    @contextmanager
    def settling(self, tolerance: float) -> Iterator[None]:
        """In this block each point settles. A last solve then need not follow a bent valley."""
        self._eager, self._futile = tolerance, 0.0
        try:
            yield
        finally:
            self._eager = None

    def begin(self, x: Floats, tolerance: float) -> None:
        """Fit the parameters to a first x, and then the background.

        Together, they would bend the parameters to let the background stand in for the objects.
        """
        field = self.field
        try:
            if field is not None and self.parameters:
                self.field = None
                self.settle(x, tolerance)
                self.field, self.parameters.held = field, True
                self._visit(x).settled, self.response = math.inf, None
            self.settle(x, tolerance)
        finally:
            self.field, self.parameters.held = field, False

    def settle(self, x: Floats, tolerance: float) -> None:
        """Gauss-Newton steps in the extras, until one promises less than this share of f."""
        visit = self._visit(x)
        if visit.settled <= tolerance:  # the next points are to follow from this one
            self._anchor, self.response = visit, visit.response or self.response
            return
        if not math.isfinite(first := self.known_value(x)):
            return
        value, last = first, None
        if self._eager is None:  # those of a last solve's points are alike
            self._secants.forget()
        with suppress(SolverError):  # the search finds that out for itself
            for _ in range(_STEPS):
                if not all_finite(self._comm, np.append(*self._slopes(visit))):
                    break
                self._anchor, least = visit, max(tolerance, self._futile) * abs(value)
                least = max(least, _FORCING * tolerance * (first - value))
                if self.field is not None and tolerance >= _ROUGH and not self.from_forms:
                    least = max(least, _WORTH)
                step, promise = self._step(visit, last, value, tolerance, least)
                if not promise > least or not (found := self._along(visit, value, step, promise)):
                    break
                last = visit if promise < _NEAR * abs(value) else None
                visit, value = self._remember(x, found[0]), found[1]
            else:
                visit.tired = True
        visit.settled, visit.response = tolerance, self.response

    def _along(
        self, visit: _Visit, value: float, step: Extras, promise: float
    ) -> tuple[_Visit, float] | None:
        """A point of the step that lowers f enough, and its f."""
        before = math.inf
        for length in 0.3 ** np.arange(12):
            new = self._value(trial := self._new(visit.x, visit.extras.plus(step, length)))
            slope = (new - value) / length
            # The last two secants give f's own slope, where the step counts on -2 promise.
            wrong = not self.from_forms and slope - 0.3 * before > -0.7 * promise
            if slope < -0.2 * promise:
                return trial, new
            if wrong:
                self._futile = min(1.5 * promise / abs(value), _FUTILE)
                return (trial, new) if slope < 0 else None
            before = slope
        blind = np.isinf(self.parameters.reach) & (step.parameters != 0)
        self.parameters.reach[blind] = np.abs(step.parameters[blind]) * length
        return None

    def _step(
        self, visit: _Visit, last: _Visit | None, value: float, tolerance: float, negligible: float
    ) -> tuple[Extras, float]:
        """The Gauss-Newton step and its gain. This also renews the response.

        The step is damped, or a parameter that the present x says nothing of could go anywhere. The
        response is damped more, since a search tries long moves. Both fade with the tolerance.
        """
        own, by_parameters = self._hessian(visit), self._slopes(visit)[1]
        parameters, at = self.parameters, visit.extras.parameters
        free = np.where(by_parameters > 0, at > parameters.lower, at < parameters.upper)
        free &= not parameters.held
        stepper = self.response
        if stepper is None or not self.quadratic:
            share = RELUCTANCE * min(tolerance / _ROUGH, 1)
            damping = self._comm.bcast(share * abs(value) * parameters.stiffness(at))
            linear = self._comm, *self._linearized(visit, own), free
            self.response = stepper = Response(*linear, damping)
            stepper = Response(*linear, damping / _BOLDER) if parameters else stepper

        def slopes(at: _Visit) -> Slopes:
            return self._slopes(at)[0] + at.extras.dual, self._slopes(at)[1] * free

        if not free.all():  # earlier steps may have moved what is held now
            self._secants.forget()
        if last is not None and (free | (last.extras.parameters == at)).all():
            self._secants.learn(visit.extras.plus(last.extras, -1), slopes(last), slopes(visit))
        step = partial(stepper.step, self.field, own, self._rows(visit), negligible)
        return self._secants.step(slopes(visit), step)

    def _linearized(self, visit: _Visit, own: Action) -> tuple[Modes, Floats, Floats]:
        """The modes and the Hessian's rows. Those that take solves wait until it has drifted."""
        old, none = self.response, np.empty((0, len(visit.x)))
        bends = self._rows(visit)[:, len(visit.x) :].diagonal()
        self.parameters.doubts = np.where(bends > 0, bends, np.inf) ** -0.5
        if old is not None and old.rows is visit.rows:
            return old.modes, old.bent, old.rows
        if self.field is None:
            modes, bent = Modes(none, none), none
        elif old is None or self._witness is None or (drift := self._drift(own)) > _DRIFT:
            modes, bent = informed(self._comm, self.field, own.times_rows)
            probe = self.field.times(self.field.noise(1))[0]
            self._witness, self._witnessed = (probe, own @ probe), bent
        elif own.root is None:
            return old.modes, old.bent, old.rows
        else:
            changed = (drift > 1e-9 or old.bent is not self._witnessed) and len(old.bent)
            modes, bent = old.modes, own.times_rows(old.modes.fields) if changed else old.bent
        return modes, bent, self._rows(visit)

    def _drift(self, own: Action) -> float:
        assert self._witness is not None and self.field is not None
        probe, before = self._witness
        rows = np.array([before, own @ probe - before])
        size, change = totals(self._comm, (rows * self.field.times(rows)).sum(axis=1))
        return math.sqrt(abs(change) / size) if size > 0 else math.inf if change else 0.0

    def _visit(self, x: Floats) -> _Visit:
        if (known := self._visits.get(id(x))) is not None:
            return known
        extras, response = self._anchor.extras, self.response
        if response is not None:
            factors, parameters = response.following(x - self._anchor.x)
            modes = response.modes
            extras = extras.plus(Extras(factors @ modes.fields, factors @ modes.duals, parameters))
        return self._remember(x, self._new(x, extras))

    def _new(self, x: Floats, extras: Extras) -> _Visit:
        parameters = np.clip(extras.parameters, self.parameters.lower, self.parameters.upper)
        extras = extras._replace(parameters=self._comm.bcast(parameters))
        total = x + extras.field
        return _Visit(
            x.copy(), extras, *(self.ends(total) if self.ends else (total, 1 + 0 * total))
        )

    def _remember(self, x: Floats, visit: _Visit) -> _Visit:
        """For as long as the array lives."""
        if id(x) not in self._visits:
            weakref.finalize(x, _forget, weakref.ref(self), id(x))
        self._visits[id(x)] = visit
        return visit

    def _entered(self, visit: _Visit) -> Floats:
        self.parameters.put(visit.extras.parameters)
        return visit.u

    def _value(self, visit: _Visit) -> float:
        prior = dot(self._comm, visit.extras.field, visit.extras.dual) / 2
        visit.value = self.inner.value(self._entered(visit)) + prior
        return visit.value

    def _slopes(self, visit: _Visit) -> tuple[Floats, Floats]:
        if visit.slopes is None:
            by_sum = self.inner.gradient(u := self._entered(visit)) * visit.scale
            known = self.parameters and all_finite(self._comm, by_sum)
            none = np.zeros(len(self.parameters))
            visit.slopes = by_sum, self.inner.parameter_slopes(u) if known else none
        return visit.slopes

    def _loose(self, visit: _Visit) -> Mask:
        at = visit.extras.parameters
        return (self.parameters.lower < at) & (at < self.parameters.upper)

    def _rows(self, visit: _Visit) -> Floats:
        """Each visit has an array of its own, which tells where a response was taken."""
        if visit.rows is None and not self.parameters:
            visit.rows = np.empty((0, len(visit.x)))
        if visit.rows is None:
            visit.rows = self.inner.parameter_rows(self._entered(visit))
            visit.rows[:, : len(visit.x)] *= visit.scale
        return visit.rows

    def _hessian(self, visit: _Visit) -> Action:
        """F's, by the sum."""
        own: Any = self.inner.hessian(self._entered(visit))
        scale, entered = visit.scale, self._entered

        def products(rows: Floats) -> Floats:
            entered(visit)
            return own.times_rows(rows * scale) * scale

        def root() -> Root:
            entered(visit)
            return Root(*(scaled_rows(scale, part.T).T for part in own.root()))

        return Action(lambda v: products(v[None])[0], products, own.root and root)


def _forget(model: Callable[[], Fitted | None], key: int) -> None:
    if (alive := model()) is not None:
        alive._visits.pop(key, None)


def fitted_in(model: Model) -> Fitted | None:
    """The one among a model's layers, if there is one."""
    while isinstance(model, Wrapper) and not isinstance(model, Fitted):
        model = model.inner
    return model if isinstance(model, Fitted) else None
