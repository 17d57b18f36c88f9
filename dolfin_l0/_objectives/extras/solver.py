"""Fitting the extras to one sharp part, by damped Gauss-Newton steps."""

import math
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, dot, totals
from ..._backend.matrices import Action
from ..._backend.smooth import Secants, line_search
from ..._backend.tuning import Eliminating
from ..errors.fit import RELUCTANCE
from ..evaluation import PLAIN
from ..model import Setting
from .joint import Joint
from .response import Extras, Modes, Response, informed
from .smooth import Matern


class ExtrasSolver:
    """If the objective is ``quadratic``, its first response serves for good.

    Attributes:
        response: The latest, if there has been a step.
        tired: Whether the last steps have ended at their limit.
    """

    def __init__(self, setting: Setting, field: Matern | None, *, quadratic: bool) -> None:
        self.field, self.quadratic, self.tired = field, quadratic, False
        self._comm, self.parameters = setting.grid.comm, setting.parameters
        self.response: Response | None = None
        self._witness: tuple[Floats, Floats] | None = None
        self._witnessed: Floats | None = None
        self._size, self._weights = setting.grid.n * setting.grid.m, PLAIN.weights
        # Without these, a large residual makes the steps zigzag.
        self._secants = Secants(partial(_product, self._comm, self._size), Eliminating.MEMORY)
        self._futile = [0.0, 0.0]  # of f, that a fine and a rough step have promised in vain

    def steps(self, visit: Joint, tolerance: float, *, held: bool) -> Iterator[Joint]:
        """Ever better points, until a step promises less than this share of f.

        The parameters may be ``held``. Fine fits come in series of similar points, and so keep
        what the last one has learnt.
        """
        first, last, rough, self.tired = (
            visit.objective,
            None,
            tolerance >= Eliminating.ROUGH,
            False,
        )
        if rough or (visit.model.limits and visit.variant.weights is not self._weights):
            self._secants.pairs.clear()
        self._weights = visit.variant.weights
        for _ in range(Eliminating.STEPS):
            value = visit.objective
            if not all_finite(self._comm, np.append(visit.gradient, visit.by_parameters)):
                return
            least = max(tolerance, self._futile[rough]) * abs(value)
            least = max(least, Eliminating.FORCING * tolerance * (first - value))
            if self.field is not None and rough and not visit.model.from_forms:
                least = max(least, Eliminating.WORTH)
            step, promise = self._step(visit, last, held, tolerance, least)
            if not promise > least or not (found := self._along(visit, step, promise, rough)):
                return
            last, visit = visit if promise < Eliminating.NEAR * abs(value) else None, found
            yield visit
        self.tired = True

    def _along(self, visit: Joint, step: Extras, promise: float, rough: bool) -> Joint | None:
        """A point of the step that lowers f enough."""
        failed: list[tuple[float, float]] = []
        inexact: list[Joint] = []

        def trial(length: float) -> tuple[float, float, Joint]:
            end = visit.moved(step, length)
            return end.objective - visit.objective, -2 * promise * length, end

        def is_inexact(length: float, change: float, end: Joint) -> bool:
            """The last two secants give f's own slope, where the step counts on -2 promise."""
            failed.append((length, slope := change / length))
            if len(failed) > 1 and not visit.model.from_forms:
                far, before = failed[-2]
                inexact.extend(
                    [end] if slope * far - before * length > -promise * (far - length) else []
                )
            return bool(inexact)

        if found := line_search(trial, Eliminating.SHORTEST, 0.1, is_inexact):
            return found[1]
        if inexact:
            self._futile[rough] = min(1.5 * promise / abs(visit.objective), Eliminating.FUTILE)
            return inexact[0] if inexact[0].objective < visit.objective else None
        blind = np.isinf(self.parameters.reach) & (step.parameters != 0)
        self.parameters.reach[blind] = np.abs(step.parameters[blind]) * Eliminating.SHORTEST / 5
        return None

    def _step(
        self, visit: Joint, last: Joint | None, held: bool, tolerance: float, negligible: float
    ) -> tuple[Extras, float]:
        """The Gauss-Newton step and its gain. This also renews the response.

        The step is damped, or a parameter that the present x says nothing of could go anywhere. The
        response is damped more, since a search tries long moves. Both fade with the tolerance.
        """
        own, by_parameters = visit.hessian(), visit.by_parameters
        parameters, at = self.parameters, visit.extras.parameters
        free = np.where(by_parameters > 0, at > parameters.lower, at < parameters.upper)
        free &= not held
        stepper = self.response
        if stepper is None or not self.quadratic:
            share = RELUCTANCE * min(tolerance / Eliminating.ROUGH, 1)
            damping = self._comm.bcast(share * abs(visit.objective) * parameters.stiffness(at))
            linear = self._comm, *self._linearized(visit, own), free
            self.response = stepper = Response(*linear, damping)
            stepper = Response(*linear, damping / Eliminating.BOLDER) if parameters else stepper

        def slopes(at: Joint) -> Floats:
            return np.concatenate([at.gradient + at.extras.dual, 0 * at.x, at.by_parameters * free])

        if not free.all():  # earlier steps may have moved what is held now
            self._secants.pairs.clear()
        if last is not None and (free | (last.extras.parameters == at)).all():
            moved = np.concatenate(visit.extras.plus(last.extras, -1))
            self._secants.learn(moved, slopes(visit) - slopes(last))
        inverse = partial(stepper.step, self.field, own, visit.rows, negligible)
        way = self._secants.direction(slope := slopes(visit), inverse)
        return Extras.split(way, self._size), -_product(self._comm, self._size, way, slope) / 2

    def _linearized(self, visit: Joint, own: Action) -> tuple[Modes, Floats, Floats]:
        """The modes and the Hessian's rows. Those that take solves wait until it has drifted."""
        old, none = self.response, np.empty((0, len(visit.x)))
        bends = visit.rows[:, len(visit.x) :].diagonal()
        self.parameters.doubts = np.where(bends > 0, bends, np.inf) ** -0.5
        if old is not None and old.rows is visit.rows:
            return old.modes, old.bent, old.rows
        if self.field is None:
            modes, bent = Modes(none, none), none
        elif (
            old is None or self._witness is None or (drift := self._drift(own)) > Eliminating.DRIFT
        ):
            modes, bent = informed(self._comm, self.field, own.times_rows)
            probe = self.field.times(self.field.noise(1))[0]
            self._witness, self._witnessed = (probe, own @ probe), bent
        elif own.root is None:
            return old.modes, old.bent, old.rows
        else:
            changed = (drift > 1e-9 or old.bent is not self._witnessed) and len(old.bent)
            modes, bent = old.modes, own.times_rows(old.modes.fields) if changed else old.bent
        return modes, bent, visit.rows

    def _drift(self, own: Action) -> float:
        assert self._witness is not None and self.field is not None
        probe, before = self._witness
        rows = np.array([before, own @ probe - before])
        size, change = totals(self._comm, (rows * self.field.times(rows)).sum(axis=1))
        return math.sqrt(abs(change) / size) if size > 0 else math.inf if change else 0.0


def _product(comm: MPI.Comm, size: int, step: Floats, slope: Floats) -> float:
    """Of concatenated `Extras`. Every rank has all parameters."""
    return dot(comm, step[:size], slope[:size]) + comm.bcast(step[2 * size :] @ slope[2 * size :])
