"""Objectives that fail now and then.

An answer that is not finite has one of three causes. Asking again cures a passing one. If that does
not help, the last point that worked is tried: either the model cannot take the new point, which a
search can avoid, or it has broken down.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._backend.arrays import Floats
from .._backend.collective import all_finite
from .._backend.matrices import Action, Root
from .._backend.solvers import SolverError
from .errors.fit import Reading
from .evaluation import PLAIN, Evaluation, ModelError, NoDerivativeError, Variant
from .model import Model, StartError
from .states.solved import UNSOLVED

Question = Callable[[Any], Any]


class Retrying(Model):
    """A model with a Hessian action, whose derivatives are finite or raise a `ModelError`.

    Attributes:
        good: For each kind of answer, the last point that has given one.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model.setting, model)
        self.good: dict[str, tuple[Floats, Variant]] = {}

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Retried(self, x, variant, self.parts[0].at(x, variant))


class _Retried(Evaluation):
    model: Retrying
    _said = ""

    @cached_property
    def objective(self) -> float:
        value = self._asked("value", attrgetter("objective"), tries=2)
        return math.inf if value is None else value

    @cached_property
    def gradient(self) -> Floats:
        return self._derivative("gradient or Jacobian", attrgetter("gradient"))

    def parameter_slopes(self) -> Floats:
        return self._derivative("derivative by the parameters", methodcaller("parameter_slopes"))

    def hessian(self) -> Action:
        comm, actions = self.model.comm, [self._derivative("Hessian", methodcaller("hessian"))]

        def applied(use: Question, *given: Floats) -> Any:
            answer = self._tried(use, actions[0])
            if answer is None and not all(all_finite(comm, v) for v in given):
                raise SolverError("A step of the method is not finite.")
            for _ in range(2 if answer is None else 0):
                self._again()
                actions[0] = self._derivative("Hessian", methodcaller("hessian"))
                if (answer := self._tried(use, actions[0])) is not None:
                    self.model.ledger.lapses += 1
                    break
            if answer is None:
                raise ModelError(self._failure("Hessian or Jacobian", "in three tries"))
            return answer

        return Action(
            lambda v: applied(lambda action: action @ v, v),
            lambda rows: applied(lambda action: action.times_rows(rows), rows),
            actions[0].root and (lambda: applied(lambda action: action.root())),
        )

    def readings(self) -> list[Reading]:
        for _ in range(2):
            with suppress(SolverError):
                found = self.parts[0].readings()
                if all_finite(self.model.comm, np.array([own.fit.value for own in found])):
                    return found
            self._again()
        raise ModelError("The objective has failed: its readings could not be computed.")

    def afresh(self) -> Model:
        return Retrying(self.parts[0].afresh())

    def check(self) -> None:
        try:
            self.parts[0].check()
        except StartError as error:
            if str(error) != UNSOLVED:
                raise
            self._again().check()
            self.model.ledger.lapses += 1

    def publish(self) -> list[Any]:
        try:
            return self.parts[0].publish()
        except SolverError:
            return self._again().publish()

    def _again(self) -> Evaluation:
        self.parts = (self.model.parts[0].at(self.x, self.variant),)
        return self.parts[0]

    def _derivative(self, name: str, question: Question) -> Any:
        if (answer := self._asked(name, question, tries=3)) is None:
            raise NoDerivativeError(self._failure(name, "at one point, in three tries"))
        return answer

    def _asked(self, name: str, question: Question, tries: int) -> Any:
        """The answer, or None if there is none at this point."""
        good = self.model.good
        for attempt in range(tries):
            answer = self._tried(question, self._again() if attempt else self.parts[0])
            if answer is not None:
                good[name] = self.x, self.variant
                self.model.ledger.lapses += attempt > 0
                return answer
        if name in good and self._tried(question, self.model.parts[0].at(*good[name])) is None:
            raise ModelError(self._failure(name, "even where it has worked before"))
        return None

    def _tried(self, question: Question, argument: Any) -> Any:
        try:
            answer, self._said = question(argument), ""
        except SolverError as error:
            self._said = f" {error}"
            return None
        if isinstance(answer, Action):
            return answer
        numbers = answer.rows if isinstance(answer, Root) else answer
        numbers = numbers.tocsr().data if issparse(numbers) else numbers
        return answer if all_finite(self.model.comm, numbers) else None

    def _failure(self, name: str, where: str) -> str:
        how = "could not be computed" if self._said else "is NaN or infinite"
        return f"The objective has failed: its {name} {how} {where}.{self._said}"
