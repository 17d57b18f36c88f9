"""f at one point, as a value. It owns its states, and finds each derivative at its first use."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import all_finite
from .._backend.matrices import Action, Matrix, summed
from .._backend.solvers import SolverError
from .._constraint.differences import SupportConstraint
from .curvature import Curvature
from .errors.fit import Guiding, Reading
from .extras.response import Extras, Response
from .limits import Limit, Multiplier

if TYPE_CHECKING:
    from .model import Model

Same = TypeVar("Same", bound="Evaluation")
Held = Literal["parameters", "background"] | None


class ModelError(SolverError):
    """The objective has failed, and not a solver of the method."""


class NoDerivativeError(ModelError):
    """It has none at one point, and still works elsewhere."""


@dataclass(frozen=True)
class Variant:
    """All that a value of f depends on, beside x.

    Attributes:
        extras: The background and the parameters. By default they follow from the last point's.
        accuracy: The share of f to which they are then fitted, but for those that are ``held``.
        weights: f includes the augmented Lagrangian of these limits on the states.
        guides: These misfits are tamed.
        aside: Whether later points are to take no first guess from this one.
    """

    extras: Extras | None = None
    accuracy: float = math.inf
    held: Held = None
    weights: Mapping[Limit, Multiplier] = field(default_factory=dict)
    guides: Mapping[Any, Guiding] = field(default_factory=dict)
    aside: bool = False


PLAIN, ASIDE = Variant(), Variant(aside=True)


class Evaluation:
    """The sum of its ``parts``, unless an heir says otherwise. Every member is collective.

    Attributes:
        x: The owned values of u, or of its sharp part. They are never changed.
    """

    def __init__(self, model: "Model", x: Floats, variant: Variant, *parts: "Evaluation") -> None:
        self.model, self.x, self.variant, self.parts = model, x, variant, parts

    @cached_property
    def objective(self) -> float:
        """f, which is not finite where it cannot be evaluated."""
        return sum(part.objective for part in self.parts)

    @cached_property
    def gradient(self) -> Floats:
        """The partial derivatives ∇f."""
        return sum((part.gradient for part in self.parts[1:]), self.parts[0].gradient)

    def both(self) -> tuple[float, Floats]:
        """Those two. f counts as infinite where either is not finite."""
        with suppress(NoDerivativeError):
            if math.isfinite(self.objective) and all_finite(self.model.comm, self.gradient):
                return self.objective, self.gradient
        return math.inf, np.zeros_like(self.x)

    def hessian(self) -> Matrix | Action:
        """The Hessian, or a positive semidefinite stand-in."""
        return Action.added([part.hessian() for part in self.parts])

    def exact_hessian(self) -> Matrix | Action | None:
        """The Hessian itself, if it is known."""
        hessians = [part.exact_hessian() for part in self.parts]
        return Action.added(hessians) if hessians and all(hessians) else None

    def sparse_part(self) -> Matrix | None:
        """The part of a Hessian action that has a sparse matrix, for preconditioning."""
        return summed([part.sparse_part() for part in self.parts])

    def curvature(self, constraint: SupportConstraint) -> Curvature | None:
        """The Hessian cell by cell, if it is a sum over cells."""
        return self.parts[0].curvature(constraint) if len(self.parts) == 1 else None

    def parameter_slopes(self) -> Floats:
        """The derivatives by the k values of the user's parameters, the same on all ranks."""
        return np.sum([part.parameter_slopes() for part in self.parts], axis=0)

    def parameter_rows(self) -> Floats:
        """Their k rows of the Hessian: the columns of the owned dofs, and then their own k."""
        return np.sum([part.parameter_rows() for part in self.parts], axis=0)

    def quantity(self, limit: Limit) -> Floats:
        """A limit's values, with a row for each time step."""
        if limit.row is not None:
            return limit.at(self.x)
        return next(part for part in self.parts if limit in part.model.limits).quantity(limit)

    def readings(self) -> list[Reading]:
        """One for each of the misfits in f."""
        return [reading for part in self.parts for reading in part.readings()]

    def scatter(self) -> Floats:
        """For the misfits in the forms: the residuals' squares in units of f, and their number."""
        return sum((part.scatter() for part in self.parts), np.zeros(2))

    def weighted(self: Same, weights: Mapping[Limit, Multiplier]) -> Same:
        """The same states and extras under other multipliers. That takes no further solve."""
        if not self.model.limits or not (weights or self.variant.weights):
            return self
        _ = self.objective  # both are to share the solve
        parts = [part.weighted(weights) for part in self.parts]
        return self._with(parts, replace(self.variant, weights=weights))

    @property
    def sequel(self) -> Variant:
        """That of other points of the same function."""
        return replace(self.variant, extras=None)

    @property
    def plain(self) -> "Evaluation":
        """The user's own f there, if this is a Lagrangian's."""
        return self

    @property
    def extras(self) -> Extras | None:
        """The background and the parameters, if there are any."""
        return self.parts[0].extras if self.parts else self.variant.extras

    @property
    def response(self) -> Response | None:
        """How they follow a change of x, once any have been fitted."""
        return self.parts[0].response if self.parts else None

    @property
    def tired(self) -> bool:
        """Whether their fit has run out of steps."""
        return any(part.tired for part in self.parts)

    def fitted(self, tolerance: float = math.inf, held: Held = None) -> "Evaluation":
        """The same x with extras that are optimal up to this share of f, or the best known."""
        parts = [part.fitted(tolerance, held) for part in self.parts]
        return self if tuple(parts) == self.parts else self._with(parts, self.variant)

    def lead(self) -> None:
        """Let the next points' extras follow from this one's."""
        for part in self.parts:
            part.lead()

    def shown(self) -> Floats:
        """The user's u, which may have a background added to x. Their parameters are set too."""
        return self.parts[0].shown() if self.parts else self.x

    def check(self) -> None:
        """Raise if the objective cannot be used, judging at this starting point."""
        for part in self.parts:
            part.check()

    def publish(self) -> list[Any]:
        """Bring the user's states up to date, and return each equation's states."""
        return [states for part in self.parts for states in part.publish()]

    def afresh(self) -> "Model":
        """The user's objective again, to check this point. It keeps nothing but first guesses."""
        fresh = copy.copy(self.model)
        fresh.parts = tuple(part.afresh() for part in self.parts)
        return fresh

    def _with(self: Same, parts: "list[Evaluation]", variant: Variant) -> Same:
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        other.parts, other.variant = tuple(parts), variant
        return other
