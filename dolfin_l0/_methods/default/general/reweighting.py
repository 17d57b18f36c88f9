"""The start for all other objectives: from total variation to the support's measure.

For a weight μ, iteratively reweighted least squares minimizes f + μ Σ cost w^(p/2), first for the
convex p = 1 and then for p falling to 0. The support that comes out shrinks as μ grows, and μ is
searched until it matches the budget. Each trial is rounded, and judged by f itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._steps.monitor import Monitor, Point
from ...._steps.problem import Problem
from ...._steps.subproblem import Subproblem

_RTOL = 0.1
_DECADES = 10  # how far μ may move from its first estimate
_BISECTIONS = 4
# Pairs of p and of the smoothing ε, which is relative to a typical difference on the support.
_CONVEX = np.column_stack([np.ones(10), np.geomspace(0.1, 3e-3, 10)])
_CONCAVE = np.column_stack([np.linspace(0.96, 0, 24), np.geomspace(1e-2, 1e-3, 24)])


@dataclass
class WeightSearch:
    """What a resumed run needs: the next trial's start and weight (0 at the end), the bracket."""

    start: Floats | None = field(default=None, metadata={"on": "vertices"})
    next: float = 0.0
    low: float = 0.0
    high: float = 0.0
    trials: int = 0
    bisections: int = 0


def reweight(
    problem: Problem, K: float, round_off: Callable[[Floats], None], monitor: Monitor
) -> None:
    """Search the weight, and pass each trial's result to ``round_off``."""
    path, search = _Path(problem, K, monitor), monitor.progress.state(WeightSearch)
    if search.start is None:
        search.start, search.next = path.first_estimate()
        monitor.settle()
    while (weight := search.next) > 0:
        convex = path.follow(search.start, weight, _CONVEX)
        sparse = path.follow(convex, weight, _CONCAVE)
        size = path.support(sparse)
        round_off(sparse)
        if size > 0:  # a flat function would stay flat under any weight
            search.start = convex
        search.low, search.high = (weight, search.high) if size > K else (search.low, weight)
        search.trials += 1
        monitor.settle()
        if search.low and search.high:
            search.bisections += 1
            done = search.bisections > _BISECTIONS
            search.next = 0.0 if done else math.sqrt(search.low * search.high)
        else:
            search.next = 0.0 if search.trials >= _DECADES else weight * (10 if size > K else 0.1)


class _Path:
    """Reweighted least squares on the space of all admissible functions."""

    def __init__(self, problem: Problem, K: float, monitor: Monitor) -> None:
        self._problem, self._monitor, grid = problem, monitor, problem.grid
        self._K = K or grid.capacity / grid.cell_count  # none still buys the cells that are free
        self._subproblem = Subproblem(problem, problem.space)
        self._scale = 0.0

    def first_estimate(self) -> tuple[Floats, float]:
        """A rough minimizer, and a weight at which its variation costs a tenth of what it gains."""
        problem, f = self._problem, self._problem.model
        x = self._subproblem.solve(problem.guess, _RTOL, steps=1 if f.quadratic else 3)
        point = Point(x, f.value(x))
        self._monitor.record(point)
        variation = self._typical(self._w(x)) * self._K
        gain = f.value(problem.guess) - point.objective
        return x, 0.1 * gain / variation if variation > 0 and gain > 0 else 0.0

    def follow(self, x: Floats, weight: float, steps: Floats) -> Floats:
        """Take one reweighted step for each pair of p and ε."""
        problem = self._problem
        floor = 1e-3 * self._typical(self._w(x))
        for p, eps in steps:
            w = self._w(x)
            if p == 1:  # the floor is for a weight that flattens x altogether
                self._scale = max(self._typical(w), floor)
            stiffness = weight / self._scale * (w / self._scale**2 + eps**2) ** (p / 2 - 1)
            weights = problem.constraint.D2_transposed(problem.grid.costs * stiffness)
            self._subproblem.penalize(weights)
            x = self._subproblem.solve(x, _RTOL, steps=1)
            self._monitor.record(Point(x, problem.model.value(x)))
        return x

    def support(self, x: Floats) -> float:
        """The volume of the cells that the last steps have not flattened."""
        return self._problem.grid.measure(self._w(x) > (0.02 * self._scale) ** 2)

    def _w(self, x: Floats) -> Floats:
        constraint = self._problem.constraint
        return constraint.w(constraint.D1(x))

    def _typical(self, w: Floats) -> float:
        """The size of the differences if the whole variation were spread over the budget."""
        return dot(self._problem.comm, self._problem.grid.costs, np.sqrt(w)) / self._K
