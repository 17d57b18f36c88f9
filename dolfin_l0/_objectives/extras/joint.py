"""The whole objective F(x + b, θ) + ½ b · C⁻¹ b, of a sharp part, a background and parameters."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import dot
from ..._backend.matrices import Action, Matrix, Root
from ..errors.data import scaled_rows
from ..evaluation import Evaluation, Variant
from ..model import Model
from .response import Extras


class Joint(Evaluation):
    """At x and these extras, within their bounds. ``model`` is F; derivatives are by the sum."""

    def __init__(self, model: Model, x: Floats, variant: Variant, extras: Extras) -> None:
        ends, own = model.setting.ends, model.setting.parameters
        values = model.comm.bcast(np.clip(extras.parameters, own.lower, own.upper))
        self._extras, total = extras._replace(parameters=values), x + extras.field
        self._scale: Floats
        u, self._scale = ends(total) if ends else (total, 1 + 0 * total)
        variant = replace(variant, extras=self._extras)
        super().__init__(model, x, variant, model.at(u, variant))

    @property
    def extras(self) -> Extras:
        return self._extras

    def moved(self, step: Extras, length: float) -> "Joint":
        """With so much of a step added to the extras."""
        return Joint(self.model, self.x, self.variant, self.extras.plus(step, length))

    @cached_property
    def objective(self) -> float:
        prior = dot(self.model.comm, self.extras.field, self.extras.dual) / 2
        return self.parts[0].objective + prior

    @cached_property
    def gradient(self) -> Floats:
        return self.parts[0].gradient * self._scale

    @cached_property
    def by_parameters(self) -> Floats:
        """`parameter_slopes`, if there are any."""
        return self.parts[0].parameter_slopes() if len(self.extras.parameters) else np.zeros(0)

    @cached_property
    def rows(self) -> Floats:
        """Likewise `parameter_rows`."""
        if not len(self.extras.parameters):
            return np.empty((0, len(self.x)))
        rows = self.parts[0].parameter_rows()
        rows[:, : len(self.x)] *= self._scale
        return rows

    @property
    def loose(self) -> Mask:
        """The parameters that are at no bound."""
        at, parameters = self.extras.parameters, self.model.setting.parameters
        return (parameters.lower < at) & (at < parameters.upper)

    def hessian(self) -> Action:
        own: Any = self.parts[0].hessian()
        scale = self._scale

        def root() -> Root:
            return Root(*(scaled_rows(scale, part.T).T for part in own.root()))

        return Action.of_rows(lambda rows: own.times_rows(rows * scale) * scale, own.root and root)

    def sparse_part(self) -> Matrix | None:
        matrix = self.parts[0].sparse_part()
        return matrix.scaled(self._scale) if matrix and self.model.setting.ends else matrix

    def shown(self) -> Floats:
        self.model.setting.parameters.put(self.extras.parameters)
        return self.parts[0].x
