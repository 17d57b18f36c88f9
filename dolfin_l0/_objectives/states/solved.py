"""What steady states and those in time have in common: a point's solution, and its costs."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.solvers import SolverError
from ..errors.data import Data
from ..errors.fit import Fit
from ..evaluation import Evaluation
from ..limits import Limit

UNSOLVED = (
    "F: the state equation could not be solved at the starting point. Check its data for NaN, or "
    "store a better first guess in u and the state."
)


@dataclass(eq=False)
class Solution:
    """The terms note here what they read of the states.

    Attributes:
        states: Each equation's, or in time the initial ones. None if the solve has failed.
        limits: The values of each, with a row for each time step.
        seen: For each misfit and step, its data and the model's readings.
        fits: For each misfit, that of all steps.
    """

    states: tuple[Floats, ...] | None = None
    cost: float = math.inf
    limits: dict[Limit, Floats] = field(default_factory=dict)
    seen: dict[Any, dict[int, tuple[Data, Floats]]] = field(default_factory=dict)
    fits: dict[Any, Fit] = field(default_factory=dict)


class Solved(Evaluation):
    """Evaluations that differ in their multipliers share one solution."""

    _solution: Solution | None = None

    def solve(self) -> Solution:
        """Find the states, and add up the costs."""
        raise NotImplementedError

    @property
    def solution(self) -> Solution:
        """That of the first use."""
        if self._solution is None:
            self._solution = self.solve()
        return self._solution

    @property
    def states(self) -> tuple[Floats, ...]:
        """Raises if there are none."""
        if self.solution.states is None:
            raise SolverError("The state equation could not be solved.")
        return self.solution.states

    @cached_property
    def objective(self) -> float:
        weights = self.variant.weights
        own = (limit for limit in self.model.limits if limit in weights)
        return self.solution.cost + sum(c.charge(self.quantity(c), weights[c]) for c in own)

    def quantity(self, limit: Limit) -> Floats:
        """Where f is infinite, values within the bounds leave the multipliers finite."""
        if limit.row is not None:
            return limit.at(self.x)
        if math.isfinite(self.solution.cost):
            return self.solution.limits[limit]
        return np.clip(np.zeros((limit.steps, 1)), limit.lower, limit.upper)
