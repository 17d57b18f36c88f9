"""The augmented Lagrangian of the constraints and of an L¹ cost: a smooth function below f."""

import math
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import dot, total, totals
from .._backend.matrices import Action, Matrix, Root, diagonal_matrix, summed
from .._constraint.box import Box
from .._constraint.grid import Grid
from .absolute import Absolute
from .limits import Limit, Multiplier
from .model import Model
from .wrapper import Wrapper


@dataclass(frozen=True)
class Trial:
    """A vector, its f, and each limit's values there."""

    x: Floats
    objective: float
    values: tuple[Floats, ...]


def trial_of(model: Model, limits: Sequence[Limit], x: Floats, own: Floats | None = None) -> Trial:
    """Evaluate the model at x, or at its ``own`` copy of it."""
    objective = model.value(x if own is None else own)
    return Trial(x, objective, tuple(limit.at(x) for limit in limits))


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


class Lagrangian(Wrapper):
    """It is no more than f wherever the limits hold. If it only tilts f, it has the same traits."""

    def __init__(self, model: Model, grid: Grid, limits: Sequence[Limit], duals: Duals) -> None:
        self._l1 = model.weights if isinstance(model, Absolute) else None
        super().__init__(model.inner if isinstance(model, Absolute) else model)
        self._f, self._grid, self._comm, self.duals = model, grid, grid.comm, duals
        self._pairs = list(zip(limits, duals.weights, strict=True))
        self._on_states = [pair for pair in self._pairs if pair[0].row is None]
        self._bent = any(weight.rho for weight in duals.weights) or duals.width < math.inf
        self.has_cost = True
        self.quadratic &= not self._bent
        self.assembled &= not self._bent
        self.designed = False
        self._last: tuple[Floats, Floats] | None = None
        self._trial: Trial | None = None

    def trial(self, x: Floats) -> Trial:
        """f itself and the limits' values."""
        if self._trial is None or self._trial.x is not x:
            self._trial = trial_of(self._f, [limit for limit, _ in self._pairs], x, self._own(x))
        return self._trial

    def merit(self, trial: Trial) -> float:
        """f with the limits' charges."""
        pairs = zip(self._pairs, trial.values, strict=True)
        return trial.objective + sum(limit.charge(values, w) for (limit, w), values in pairs)

    def allowance(self) -> float:
        """By how much it can exceed f where the limits are missed within their tolerances."""
        return sum(
            limit.tolerance * limit.sum(np.abs(w.multipliers) + w.rho * limit.tolerance / 2)
            for limit, w in self._pairs
        )

    def value(self, x: Floats) -> float:
        if not math.isfinite((trial := self.trial(x)).objective):
            return math.inf
        value = self.merit(trial)
        if self._l1 is not None:
            duals, slopes = self.duals, self.duals.slopes(x)
            lost = np.abs(x) - slopes * x
            lost += 0 if math.isinf(duals.width) else duals.width * (slopes - duals.signs) ** 2 / 2
            value -= dot(self._comm, self._l1, lost)
        return value

    def gradient(self, x: Floats) -> Floats:
        with self._weighted():
            gradient = self.inner.gradient(self._own(x))
        for limit, weight in self._pairs:
            if limit.row is not None:
                gradient = gradient + limit.pull(limit.at(x), weight).item() * limit.row
        return gradient if self._l1 is None else gradient + self._l1 * self.duals.slopes(x)

    def hessian(self, x: Floats) -> Matrix | Action:
        with self._weighted():
            own = self.inner.hessian(self._own(x))
        if not self._bent:
            return own
        stiff = [
            math.sqrt(w.rho) * limit.row
            for limit, w in self._pairs
            if limit.row is not None and limit.is_active(limit.at(x), w).any()
        ]
        rows, diagonal = np.reshape(stiff, (len(stiff), len(x))), self._diagonal(x)

        def products(v: Floats) -> Floats:
            with self._weighted():
                first = (own @ v[0])[None] if len(v) == 1 else own.times_rows(v)
            return first + diagonal * v + totals(self._comm, v @ rows.T) @ rows

        def root() -> Root:
            first = [] if isinstance(own, Matrix) else [own.root()]  # type: ignore[misc]
            return Root.added([*first, Root.of(rows)])

        rooted = isinstance(own, Matrix) or (own.root and not self._on_states)
        return Action(lambda v: products(v[None])[0], products, root if rooted else None)

    def exact_hessian(self, x: Floats) -> None:
        """It is not needed."""

    def sparse_part(self, x: Floats) -> Matrix | None:
        own: Any = self.inner.hessian(x) if self.inner.assembled else None
        diagonal = self._diagonal(x)
        if own is None:
            own = self.inner.sparse_part(self._own(x))
        else:  # it may ignore a constant that only a limit holds
            diagonal = diagonal + 1e-11 * np.abs(own.diagonal())
        extra = diagonal_matrix(self._comm, diagonal) if total(self._comm, diagonal) else None
        return summed([own, extra])

    def check(self, x: Floats) -> None:
        """That of f has been made."""

    def keep_to(self, box: Box | None) -> None:
        """f keeps its own."""

    def _diagonal(self, x: Floats) -> Floats:
        if self._l1 is None:
            return np.zeros_like(x)
        return self._l1 / self.duals.width * (np.abs(self.duals.slopes(x)) < 1)

    def _own(self, x: Floats) -> Floats:
        """Models keep their derivatives for the last array, and these depend on the duals."""
        if not self._on_states:
            return x
        if self._last is None or self._last[0] is not x:
            self._last = x, x.copy()
        return self._last[1]

    @contextmanager
    def _weighted(self) -> Iterator[None]:
        for limit, weight in self._on_states:
            limit.weight = weight
        try:
            yield
        finally:
            for limit, _ in self._on_states:
                limit.weight = None
