"""What f and the constraints give at a point of no special kind, to tell problems apart.

A run's own iterate does not: two models agree at u = 0, and two constraints where both are idle.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.hashing import noise
from .._objectives.evaluation import Variant
from .._objectives.extras.response import Extras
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
        start, box, extras = problem.guess, problem.given_box, problem.start.extras
        parameters = extras.parameters.tolist() if extras else []
        shares = 0.6 + 0.4 * noise(np.add.outer(keys, np.arange(problem.grid.m)).ravel(), 5)
        before, length = _values(problem, start, parameters), reach(problem, problem.start)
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
        _ = problem.at(problem.box.clip(x + share * (problem.guess - x))).objective
        values.append(problem.at(x).objective)
    return float(np.ptp(values)) if np.isfinite(values).all() else 0.0


def _values(problem: Problem, x: Floats, parameters: list[float]) -> Floats:
    """f without a background; and for each limit on the states, its values' sum and its room."""
    extras = Extras(0 * x, 0 * x, np.array(parameters))
    point = problem.model.at(x, Variant(problem.start.extras and extras, aside=True))
    values = [point.objective]
    for limit in problem.rules.limits if math.isfinite(values[0]) else ():
        if limit.row is None:
            values += [limit.sum(np.abs(own := point.quantity(limit))), limit.excess(own)]
    return np.array(values)
