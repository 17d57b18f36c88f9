"""Objectives that fail now and then.

An answer that is not finite has one of three causes. Asking again cures a passing one. If that does
not help, the last point that worked is tried: either the model cannot take the new point, which a
search can avoid, or it has broken down.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import issparse

from .._backend.arrays import Floats
from .._backend.collective import all_finite
from .._backend.matrices import Action, Root
from .._backend.solvers import SolverError
from .model import Model, Reading, StartError
from .states.steady import UNSOLVED
from .wrapper import Wrapper


class ModelError(SolverError):
    """The objective has failed, and not a solver of the method."""


class NoDerivativeError(ModelError):
    """It has none at one point, and still works elsewhere."""


class Retrying(Wrapper):
    """A model with a Hessian action, whose derivatives are finite or raise a `ModelError`.

    Models keep their answers for the last array, so each new try gets a copy of it.
    """

    def __init__(self, model: Model, comm: MPI.Comm) -> None:
        super().__init__(model)
        self._comm = comm
        self._good: dict[str, Floats] = {}
        self._said = ""

    def value(self, x: Floats) -> float:
        value = self._asked("value", self.inner.value, x, tries=2)
        return math.inf if value is None else value

    def gradient(self, x: Floats) -> Floats:
        return self._derivative("gradient or Jacobian", self.inner.gradient, x)

    def hessian(self, x: Floats) -> Action:
        hessian = self.inner.hessian
        actions = [self._derivative("Hessian", hessian, x)]

        def applied(use: Callable[[Any], Any], *given: Floats) -> Any:
            answer = self._tried(use, actions[0])
            if answer is None and not all(all_finite(self._comm, v) for v in given):
                raise SolverError("A step of the method is not finite.")
            for _ in range(2 if answer is None else 0):
                actions[0] = self._derivative("Hessian", hessian, x.copy())
                if (answer := self._tried(use, actions[0])) is not None:
                    self.lapses += 1
                    break
            if answer is None:
                raise ModelError(self._failure("Hessian or Jacobian", "in three tries"))
            return answer

        return Action(
            lambda v: applied(lambda action: action @ v, v),
            lambda rows: applied(lambda action: action.times_rows(rows), rows),
            actions[0].root and (lambda: applied(lambda action: action.root())),
        )

    def has_linear_readings(self) -> bool:
        return self.inner.has_linear_readings()

    def fit_extras(self, x: Floats, tolerance: float) -> None:
        self.inner.fit_extras(x, tolerance)

    def shown(self, x: Floats) -> Floats:
        return self.inner.shown(x)

    def readings(self, x: Floats) -> list[Reading]:
        for attempt in (x, x.copy()):
            with suppress(SolverError):
                found = self.inner.readings(attempt)
                if all_finite(self._comm, np.array([own.fit.value for own in found])):
                    return found
        raise ModelError("The objective has failed: its readings could not be computed.")

    def afresh(self, x: Floats) -> Model:
        return Retrying(self.inner.afresh(x), self._comm)

    def check(self, x: Floats) -> None:
        try:
            self.inner.check(x)
        except StartError as error:
            if str(error) != UNSOLVED:
                raise
            self.inner.check(x.copy())
            self.lapses += 1

    def publish(self, x: Floats) -> list[Any]:
        try:
            return self.inner.publish(x)
        except SolverError:
            return self.inner.publish(x.copy())

    def _derivative(self, name: str, function: Callable[[Floats], Any], x: Floats) -> Any:
        if (answer := self._asked(name, function, x, tries=3)) is None:
            raise NoDerivativeError(self._failure(name, "at one point, in three tries"))
        return answer

    def _asked(self, name: str, function: Callable[[Floats], Any], x: Floats, tries: int) -> Any:
        """The answer, or None if there is none at this point."""
        for attempt in range(tries):
            if (answer := self._tried(function, x.copy() if attempt else x)) is not None:
                self._good[name], self.lapses = x, self.lapses + (attempt > 0)
                return answer
        if name in self._good and self._tried(function, self._good[name].copy()) is None:
            raise ModelError(self._failure(name, "even where it has worked before"))
        return None

    def _tried(self, function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            answer, self._said = function(argument), ""
        except SolverError as error:
            self._said = f" {error}"
            return None
        if isinstance(answer, Action):
            return answer
        numbers = answer.rows if isinstance(answer, Root) else answer
        numbers = numbers.tocsr().data if issparse(numbers) else numbers
        return answer if all_finite(self._comm, numbers) else None

    def _failure(self, name: str, where: str) -> str:
        how = "could not be computed" if self._said else "is NaN or infinite"
        return f"The objective has failed: its {name} {how} {where}.{self._said}"
