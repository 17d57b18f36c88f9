"""The augmented Lagrangian of the constraints and of an L¹ cost: a smooth function below f."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import dot, total, totals
from .._backend.matrices import Action, Matrix, Root, diagonal_matrix, summed
from .absolute import Absolute
from .evaluation import PLAIN, Evaluation, Variant
from .limits import Limit, Multiplier
from .model import Model


@dataclass(frozen=True)
class Duals:
    """The terms of a Lagrangian.

    Attributes:
        weights: One for each limit. With ρ = 0 a linear limit only tilts f.
        signs: The multipliers of |u|, from -1 to 1. |u| is replaced by a function whose slope is
            ``signs + u / width``, cut off at ±1.
    """

    weights: tuple[Multiplier, ...]
    signs: Floats | float = 0.0
    width: float = math.inf

    def slopes(self, x: Floats) -> Floats:
        """Of that function."""
        return np.clip(self.signs + x / self.width, -1, 1)

    def without(self, numbers: Container[int]) -> "Duals":
        """With no part for the limits of these numbers, nor for |u|."""
        nothing = (Multiplier(np.zeros_like(weight.multipliers), 0.0) for weight in self.weights)
        pairs = enumerate(zip(self.weights, nothing, strict=True))
        return Duals(tuple(none if k in numbers else own for k, (own, none) in pairs))

    def nothing(self) -> "Duals":
        """Those at which the Lagrangian is f without |u|."""
        return self.without(range(len(self.weights)))

    def tilted(self) -> "Duals":
        """The multipliers alone."""
        return Duals(tuple(replace(weight, rho=0.0) for weight in self.weights), self.signs)


class Lagrangian(Model):
    """It is no more than f wherever the limits hold. If it only tilts f, it has the same traits.

    Any extras are fitted to it at each point, up to the ``accuracy``.
    """

    def __init__(self, f: Model, limits: Sequence[Limit], duals: Duals, accuracy: float) -> None:
        self.l1 = f.weights if isinstance(f, Absolute) else None
        super().__init__(f.setting, f if self.l1 is None else f.parts[0])
        self.duals, self._f, self._accuracy = duals, f, accuracy
        self.pairs = list(zip(limits, duals.weights, strict=True))
        self.linear = [(limit, w) for limit, w in self.pairs if limit.row is not None]
        self._on_states = {limit: w for limit, w in self.pairs if limit.row is None}
        self.bent = any(weight.rho for weight in duals.weights) or duals.width < math.inf
        self.has_cost, self.designed = True, False
        self.quadratic &= not self.bent
        self.assembled &= not self.bent

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        accuracy = min(variant.accuracy, self._accuracy)
        own = replace(variant, weights=self._on_states, accuracy=accuracy)
        return _Augmented(self, x, variant, self._f.at(x, own))

    def of(self, point: Evaluation) -> Evaluation:
        """At a point of f, with the states and the extras that it has."""
        return _Augmented(self, point.x, PLAIN, point.weighted(self._on_states))

    def merit(self, point: Evaluation) -> float:
        """f at one of its own points, with the limits' charges."""
        return point.objective + sum(c.charge(point.quantity(c), w) for c, w in self.pairs)

    def allowance(self) -> float:
        """By how much it can exceed f where the limits are missed within their tolerances."""
        return sum(
            limit.tolerance * limit.sum(np.abs(w.multipliers) + w.rho * limit.tolerance / 2)
            for limit, w in self.pairs
        )

    def has_linear_readings(self) -> bool:
        return self.quadratic


class _Augmented(Evaluation):
    """Its part has the terms of the limits on the states."""

    model: Lagrangian

    @cached_property
    def plain(self) -> Evaluation:
        return self.parts[0].weighted({})

    @cached_property
    def objective(self) -> float:
        f, x, duals = self.model, self.x, self.model.duals
        if not math.isfinite(value := self.parts[0].objective):
            return math.inf
        value += sum(limit.charge(limit.at(x), weight) for limit, weight in f.linear)
        if f.l1 is not None:
            lost = np.abs(x) - (slopes := duals.slopes(x)) * x
            lost += 0 if math.isinf(duals.width) else duals.width * (slopes - duals.signs) ** 2 / 2
            value -= dot(f.comm, f.l1, lost)
        return value

    @cached_property
    def gradient(self) -> Floats:
        f, x = self.model, self.x
        gradient = (self.parts[0] if f.l1 is None else self.parts[0].parts[0]).gradient
        for limit, weight in f.linear:
            gradient = gradient + limit.pull(limit.at(x), weight).item() * limit.row
        return gradient if f.l1 is None else gradient + f.l1 * f.duals.slopes(x)

    def hessian(self) -> Matrix | Action:
        f, x, own = self.model, self.x, self.parts[0].hessian()
        if not f.bent:
            return own
        active = [(c.row, w.rho) for c, w in f.linear if c.is_active(c.at(x), w).any()]
        rows = np.array([row for row, _ in active]).reshape(len(active), len(x))
        rows, diagonal = np.sqrt([rho for _, rho in active])[:, None] * rows, self._diagonal()

        def products(v: Floats) -> Floats:
            first = (own @ v[0])[None] if len(v) == 1 else own.times_rows(v)
            return first + diagonal * v + totals(f.comm, v @ rows.T) @ rows

        def root() -> Root:
            first = [] if isinstance(own, Matrix) else [own.root()]  # type: ignore[misc]
            return Root.added([*first, Root.of(rows)])

        rooted = isinstance(own, Matrix) or (own.root and not f.limits)
        return Action.of_rows(products, root if rooted else None)

    def sparse_part(self) -> Matrix | None:
        inner, comm, diagonal = self.parts[0], self.model.comm, self._diagonal()
        own: Any = inner.hessian() if inner.model.assembled else inner.sparse_part()
        if inner.model.assembled:  # it may ignore a constant that only a limit holds
            diagonal = diagonal + 1e-11 * np.abs(own.diagonal())
        return summed([own, diagonal_matrix(comm, diagonal) if total(comm, diagonal) else None])

    def check(self) -> None:
        """That of f has been made."""

    def _diagonal(self) -> Floats:
        l1, duals = self.model.l1, self.model.duals
        return 0 * self.x if l1 is None else l1 / duals.width * (np.abs(duals.slopes(self.x)) < 1)
