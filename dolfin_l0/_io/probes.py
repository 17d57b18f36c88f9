"""What f and the constraints give at a point of no special kind, to tell problems apart.

A run's own iterate does not: two models agree at u = 0, and two constraints where both are idle.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.hashing import noise
from .._objectives.extras.fitted import fitted_in
from .._steps.polishing import reach
from .._steps.problem import Problem


@dataclass(frozen=True)
class Probe:
    """The point x with its ``parameters``. ``numbers`` has each value there, and its doubt."""

    x: Floats
    parameters: list[float]
    numbers: list[list[float]]

    @classmethod
    def of(cls, problem: Problem, keys: Ints) -> "Probe | None":
        """A rough step from the first guess, as long as the model can take it."""
        start, box, fitted = problem.guess, problem.given_box, fitted_in(problem.model)
        parameters = fitted.extras(start).parameters.tolist() if fitted else []
        shares = 0.6 + 0.4 * noise(np.add.outer(keys, np.arange(problem.grid.m)).ravel(), 5)
        before, length = _values(problem, start.copy(), parameters), reach(problem, start)
        for step in np.outer([0.3, 0.03, 0.003], length * shares):
            x = box.clip(np.where(start + step <= box.upper.ravel(), start + step, start - step))
            if np.isfinite(values := _values(problem, x, parameters)).all():
                # The solvers may differ with the ranks.
                share = 1e-9 if problem.model.assembled else 1e-4
                doubts = share * np.abs(values - before) + 1e-7 * np.abs(values)
                return cls(x, parameters, np.column_stack([values, doubts]).tolist())
        return None

    def check(self, problem: Problem) -> None:
        """Raise unless the problem gives the same."""
        (then, doubts), x = np.transpose(self.numbers), problem.given_box.clip(self.x)
        now = _values(problem, x, self.parameters)
        if now.shape != then.shape:
            raise ValueError("it belongs to another problem, with other constraints")
        excess = np.abs(now - then) - doubts
        if (excess <= 0).all() or 0 < excess[0] <= 10 * scatter(problem, x):
            return
        what = "other constraints" if excess[0] <= 0 else "another objective or other data"
        raise ValueError(f"it belongs to another problem, with {what}")


def scatter(problem: Problem, x: Floats) -> float:
    """How much f at x varies with the point before, as it does if a solver starts from that."""
    values = []
    for share in 0.1 ** np.arange(8):
        problem.model.value(problem.box.clip(x + share * (problem.guess - x)))
        values.append(problem.model.value(x.copy()))
    return float(np.ptp(values)) if np.isfinite(values).all() else 0.0


def _values(problem: Problem, x: Floats, parameters: list[float]) -> Floats:
    """f without a background; and for each limit on the states, its values' sum and its room."""
    model = problem.model
    with model.excursion():
        if fitted := fitted_in(model):
            fitted.restore(x, np.zeros_like(x), np.array(parameters))
        values = [model.value(x)]
        for limit in problem.rules.limits if math.isfinite(values[0]) else ():
            if limit.row is None:
                values += [limit.sum(np.abs(own := limit.at(x))), limit.excess(own)]
    return np.array(values)
