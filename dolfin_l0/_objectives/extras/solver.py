"""Fitting the extras to one sharp part, by damped Gauss-Newton steps."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, totals
from ..._backend.matrices import Action
from ..errors.fit import RELUCTANCE
from .joint import Joint, Visit
from .response import Extras, Modes, Response, informed
from .secants import Secants, Slopes
from .smooth import Covariance

_DRIFT = 0.2  # of the Hessian, after which the modes are found anew
_STEPS = 60  # of Newton's method at most
_ROUGH = 1e-3  # the tolerance of a search, at which the damping is full
_WORTH = 2.0  # the least gain for which a search calls another code; a background sets f's unit
_NEAR = 0.1  # of f, that a step gains if it is short enough to learn the curvature from
_BOLDER = 30  # the response's damping over the step's
_FUTILE = 0.3  # of f, the most that steps may promise in vain because a Jacobian is inexact
_FORCING = 10  # times the tolerance: the share of its gain so far at which a fit ends


class ExtrasSolver:
    """If the objective is ``quadratic``, its first response serves for good.

    Attributes:
        response: The latest, if there has been a step.
    """

    def __init__(self, joint: Joint, field: Covariance | None, *, quadratic: bool) -> None:
        self._joint, self.field, self.quadratic = joint, field, quadratic
        self._comm, self.parameters = joint.comm, joint.parameters
        self.response: Response | None = None
        self._witness: tuple[Floats, Floats] | None = None
        self._witnessed: Floats | None = None
        self._secants = Secants(joint.comm)
        self._futile = 0.0  # the share of f that a step has promised in vain

    def hope(self) -> None:
        """Try again the steps that have been in vain."""
        self._futile = 0.0

    def steps(self, visit: Visit, tolerance: float, *, alike: bool) -> Iterator[Visit]:
        """Ever better ones, until a step promises less than this share of f.

        What the last call has learnt is kept if its point was ``alike``.
        """
        assert visit.value is not None
        first, value, last = visit.value, visit.value, None
        if not alike:
            self._secants.forget()
        for _ in range(_STEPS):
            if not all_finite(self._comm, np.append(*self._joint.slopes(visit))):
                return
            least = max(tolerance, self._futile) * abs(value)
            least = max(least, _FORCING * tolerance * (first - value))
            if self.field is not None and tolerance >= _ROUGH and not self._joint.inner.from_forms:
                least = max(least, _WORTH)
            step, promise = self._step(visit, last, value, tolerance, least)
            if not promise > least or not (found := self._along(visit, value, step, promise)):
                return
            last, (visit, value) = visit if promise < _NEAR * abs(value) else None, found
            yield visit
        visit.tired = True

    def _along(
        self, visit: Visit, value: float, step: Extras, promise: float
    ) -> tuple[Visit, float] | None:
        """A point of the step that lowers f enough, and its f."""
        before = math.inf
        for length in 0.3 ** np.arange(12):
            new = self._joint.value(
                trial := self._joint.new(visit.x, visit.extras.plus(step, length))
            )
            slope = (new - value) / length
            # The last two secants give f's own slope, where the step counts on -2 promise.
            wrong = not self._joint.inner.from_forms and slope - 0.3 * before > -0.7 * promise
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
        self, visit: Visit, last: Visit | None, value: float, tolerance: float, negligible: float
    ) -> tuple[Extras, float]:
        """The Gauss-Newton step and its gain. This also renews the response.

        The step is damped, or a parameter that the present x says nothing of could go anywhere. The
        response is damped more, since a search tries long moves. Both fade with the tolerance.
        """
        own, by_parameters = self._joint.hessian(visit), self._joint.slopes(visit)[1]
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

        def slopes(at: Visit) -> Slopes:
            return self._joint.slopes(at)[0] + at.extras.dual, self._joint.slopes(at)[1] * free

        if not free.all():  # earlier steps may have moved what is held now
            self._secants.forget()
        if last is not None and (free | (last.extras.parameters == at)).all():
            self._secants.learn(visit.extras.plus(last.extras, -1), slopes(last), slopes(visit))
        step = partial(stepper.step, self.field, own, self._joint.rows(visit), negligible)
        return self._secants.step(slopes(visit), step)

    def _linearized(self, visit: Visit, own: Action) -> tuple[Modes, Floats, Floats]:
        """The modes and the Hessian's rows. Those that take solves wait until it has drifted."""
        old, none = self.response, np.empty((0, len(visit.x)))
        bends = self._joint.rows(visit)[:, len(visit.x) :].diagonal()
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
        return modes, bent, self._joint.rows(visit)

    def _drift(self, own: Action) -> float:
        assert self._witness is not None and self.field is not None
        probe, before = self._witness
        rows = np.array([before, own @ probe - before])
        size, change = totals(self._comm, (rows * self.field.times(rows)).sum(axis=1))
        return math.sqrt(abs(change) / size) if size > 0 else math.inf if change else 0.0
