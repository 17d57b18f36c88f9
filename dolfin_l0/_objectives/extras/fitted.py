"""f as a function of the sharp part x alone, with the extras fitted to it.

To minimize the whole objective over the extras at every x would multiply the cost of a search. So a
new x gets the extras that a linear `Response` predicts from the last one. Its value is then one
that the whole objective attains, and the gradient is exact for that rule. `Evaluation.fitted` does
the true minimization, at the few points from which a search goes on.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import totals
from ..._backend.matrices import Action, Root
from ..._backend.solvers import SolverError
from ..errors.fit import Reading
from ..evaluation import PLAIN, Evaluation, Held, Variant
from ..limits import Limit, Multiplier
from ..model import Model
from .joint import Joint
from .response import Extras, Response
from .solver import ExtrasSolver


class _Anchor(NamedTuple):
    """What the next points' extras follow from."""

    x: Floats
    extras: Extras
    response: Response | None

    def extras_at(self, x: Floats) -> Extras:
        if self.response is None:
            return self.extras
        (factors, parameters), modes = self.response.following(x - self.x), self.response.modes
        return self.extras.plus(Extras(factors @ modes.fields, factors @ modes.duals, parameters))


class Fitted(Model):
    """``inner`` is F."""

    def __init__(self, inner: Model) -> None:
        super().__init__(setting := inner.setting, inner)
        self.quadratic &= not setting.parameters and setting.ends is None
        zero = np.zeros(setting.grid.n * setting.grid.m)
        self.anchor = _Anchor(zero, Extras(zero, zero, setting.parameters.get()), None)
        self.solver = ExtrasSolver(setting, setting.background, quadratic=self.quadratic)

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        extras = variant.extras or self.anchor.extras_at(x)
        point = _Eliminated(self, Joint(self.parts[0], x, variant, extras), self.anchor.response)
        if variant.extras:
            point.lead()
        return point.fitted(variant.accuracy)

    def is_convex(self) -> bool:
        """No bound would be proven, since the extras are fitted to a tolerance only."""
        return False

    def has_linear_readings(self) -> bool:
        return not self.setting.parameters and super().has_linear_readings()


class _Eliminated(Evaluation):
    model: Fitted
    parts: tuple[Joint]
    _accuracy, _tired = math.inf, False
    _better: "_Eliminated | None" = None

    def __init__(self, model: Fitted, joint: Joint, response: Response | None) -> None:
        super().__init__(model, joint.x, joint.variant, joint)
        self._response = response

    @property
    def response(self) -> Response | None:
        return self._response

    @property
    def tired(self) -> bool:
        return self._tired

    def lead(self) -> None:
        if not self.variant.aside:
            self.model.anchor = _Anchor(self.x, self.parts[0].extras, self.response)

    @cached_property
    def gradient(self) -> Floats:
        (joint,), response = self.parts, self.response
        by_sum, by_parameters = joint.gradient, joint.by_parameters
        self.lead()
        if response is None:
            return by_sum
        by_modes = totals(self.model.comm, response.modes.fields @ (by_sum + joint.extras.dual))
        return by_sum + response.pulled(by_modes, by_parameters * joint.loose)

    def hessian(self) -> Action:
        (joint,), response, comm = self.parts, self.response, self.model.comm
        own = joint.hessian()
        if response is None:
            return own
        fields = response.modes.fields
        mixed, block = np.hsplit(joint.rows, [len(self.x)])
        block = block + np.diag(response.damping)

        def products(rows: Floats) -> Floats:
            factors, changes = response.following(rows)
            bent = own.times_rows(sums := rows + factors @ fields) + changes @ mixed
            by_modes = totals(comm, bent @ fields.T) + factors
            return bent + response.pulled(by_modes, totals(comm, sums @ mixed.T) + changes @ block)

        def root() -> Root:
            here = response
            if response.rows is not joint.rows and not self.model.quadratic:  # it is of another
                bent = own.times_rows(fields) if len(fields) else fields
                here = Response(comm, here.modes, bent, joint.rows, here.free, here.damping)
            rows, less = own.root()  # type: ignore[misc]
            return Root(rows, np.vstack([less, here.less]))

        return Action.of_rows(products, own.root and root)

    def exact_hessian(self) -> Action | None:
        return self.hessian() if self.model.quadratic else None

    def readings(self) -> list[Reading]:
        readings = self.parts[0].readings()
        freedom = sum(reading.fit.freedom for reading in readings)
        share = 1 - (self.response.taken if self.response else 0) / max(freedom, 1)
        return [reading._replace(share=max(share, 0.0)) for reading in readings]

    def weighted(self, weights: Mapping[Limit, Multiplier]) -> "_Eliminated":
        if (joint := self.parts[0].weighted(weights)) is self.parts[0]:
            return self
        other = _Eliminated(self.model, joint, self.response)
        other._tired = self.tired
        return other

    def fitted(self, tolerance: float = math.inf, held: Held = None) -> Evaluation:
        if self._better is not None:
            return self._better.fitted(tolerance, held)
        if tolerance == math.inf or not math.isfinite(self.objective):
            return self
        if self._accuracy <= tolerance:
            self.lead()
            return self
        model, held = self.model, held or self.variant.held
        alone = held == "background"
        solver = ExtrasSolver(model.setting, None, quadratic=False) if alone else model.solver
        best = _Eliminated(model, self.parts[0], self.response)
        self.lead()
        with suppress(SolverError):  # the search finds that out for itself
            for joint in solver.steps(self.parts[0], tolerance, held=held == "parameters"):
                best = self._better = _Eliminated(model, joint, None if alone else solver.response)
        if not alone:
            best._accuracy, best._response, best._tired = tolerance, solver.response, solver.tired
        best.lead()
        self._better = best
        return best

    def afresh(self) -> Model:
        fresh = Fitted(self.parts[0].parts[0].afresh())
        fresh.anchor = _Anchor(self.x, self.parts[0].extras, self.response)
        return fresh
