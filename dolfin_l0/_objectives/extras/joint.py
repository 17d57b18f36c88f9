"""The whole objective F(x + b, θ) + ½ b · C⁻¹ b, of a sharp part, a background and parameters."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import all_finite, dot
from ..._backend.matrices import Action, Root
from ..errors.data import scaled_rows
from ..model import Model
from .ends import Ends
from .parameters import Parameters
from .response import Extras, Response


@dataclass(eq=False)
class Visit:
    """A point's extras, the vector u that they give, and its slope by the sum.

    Attributes:
        slopes: F's by the sum and by the parameters, once they are known. So are the parameters'
            ``rows`` of the Hessian, and the ``value``.
        accuracy: The tolerance to which the extras are optimal, unless the steps got ``tired``.
        response: The one that they have ended with.
    """

    x: Floats
    extras: Extras
    u: Floats
    scale: Floats
    slopes: tuple[Floats, Floats] | None = None
    rows: Floats | None = None
    value: float | None = None
    accuracy: float = math.inf
    tired: bool = False
    response: Response | None = None


class Joint:
    """``inner`` is F, and ``ends`` bounds the sum. Every method is collective."""

    def __init__(
        self, comm: MPI.Comm, inner: Model, parameters: Parameters, ends: Ends | None
    ) -> None:
        self.comm, self.inner, self.parameters, self.ends = comm, inner, parameters, ends

    def new(self, x: Floats, extras: Extras) -> Visit:
        """The point x with these, within their bounds."""
        parameters = np.clip(extras.parameters, self.parameters.lower, self.parameters.upper)
        extras = extras._replace(parameters=self.comm.bcast(parameters))
        total = x + extras.field
        return Visit(x.copy(), extras, *(self.ends(total) if self.ends else (total, 1 + 0 * total)))

    def entered(self, visit: Visit) -> Floats:
        """Set the parameters, and return u."""
        self.parameters.put(visit.extras.parameters)
        return visit.u

    def value(self, visit: Visit) -> float:
        """The whole objective."""
        prior = dot(self.comm, visit.extras.field, visit.extras.dual) / 2
        visit.value = self.inner.value(self.entered(visit)) + prior
        return visit.value

    def slopes(self, visit: Visit) -> tuple[Floats, Floats]:
        """F's by the sum and by the parameters."""
        if visit.slopes is None:
            by_sum = self.inner.gradient(u := self.entered(visit)) * visit.scale
            known = self.parameters and all_finite(self.comm, by_sum)
            none = np.zeros(len(self.parameters))
            visit.slopes = by_sum, self.inner.parameter_slopes(u) if known else none
        return visit.slopes

    def loose(self, visit: Visit) -> Mask:
        """The parameters that are at no bound."""
        at = visit.extras.parameters
        return (self.parameters.lower < at) & (at < self.parameters.upper)

    def rows(self, visit: Visit) -> Floats:
        """The parameters' rows of the Hessian. Their identity tells where a response was taken."""
        if visit.rows is None and not self.parameters:
            visit.rows = np.empty((0, len(visit.x)))
        if visit.rows is None:
            visit.rows = self.inner.parameter_rows(self.entered(visit))
            visit.rows[:, : len(visit.x)] *= visit.scale
        return visit.rows

    def hessian(self, visit: Visit) -> Action:
        """F's by the sum."""
        own: Any = self.inner.hessian(self.entered(visit))
        scale, entered = visit.scale, self.entered

        def products(rows: Floats) -> Floats:
            entered(visit)
            return own.times_rows(rows * scale) * scale

        def root() -> Root:
            entered(visit)
            return Root(*(scaled_rows(scale, part.T).T for part in own.root()))

        return Action(lambda v: products(v[None])[0], products, own.root and root)
