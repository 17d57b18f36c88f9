"""The nearest feasible function in a weighted L² norm, and descent steps built on it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.collective import largest, total
from .._constraint.patch import Patch
from .._objectives.evaluation import Evaluation
from .exchange import gradient_sizes
from .monitor import Monitor
from .potts.partition import Partition
from .potts.search import PottsFit, adjust, search
from .problem import Problem
from .rounding import minimize_on


class Projection:
    """Fits piecewise constant functions within ``budget``. Nothing is set up until it is used.

    A vertex counts for its mass. If f is itself a distance, it counts for its entry of
    ``weights()``, and the fit is worth several attempts.

    Attributes:
        attempts: Of each fit, and ``patience`` a factor on the number of its sweeps.
    """

    def __init__(
        self, problem: Problem, budget: int, weights: Callable[[], Floats] | None = None
    ) -> None:
        self._problem, self._budget, self._gamma = problem, budget, 0.0
        self._given = weights or (lambda: problem.grid.mass)
        self.attempts, self.patience = problem.effort.fit_attempts if weights else 1, 1

    def nearest(self, x: Floats, monitor: Monitor) -> Evaluation | None:
        """Project x, then minimize f over the regions' values."""
        return self._minimized(search(self._partition(x, x), self.attempts, monitor.poll))

    def fit(self, x: Floats, monitor: Monitor) -> Floats | None:
        """The projection alone, of a smooth x. Starting from its level sets spares most merges."""
        problem, start = self._problem, x
        values = x.reshape(problem.fixed.shape)
        ranges = [largest(problem.comm, c) + largest(problem.comm, -c) or 1.0 for c in values.T]
        for count in (12, 24, 48, 96):
            rounded = np.rint(values / ranges * count).ravel()
            if problem.grid.count(problem.constraint.support(rounded)) > 5 * self._budget:
                start = np.where(
                    problem.prescribed.ravel(), x, rounded * np.tile(ranges, len(values)) / count
                )
                break
        fit = search(self._partition(x, start), self.attempts, monitor.poll)
        return None if fit is None else fit.values.ravel()

    def step(self, point: Evaluation, length: float) -> Evaluation | None:
        """The same for a gradient step from a feasible point, starting from its regions."""
        (weights, scale), problem, x = self._weights, self._problem, point.x
        target = x - length * point.gradient / np.repeat(weights * scale, problem.grid.m)
        return self._minimized(adjust(self._partition(target, x), self._gamma))

    def step_length(self, point: Evaluation) -> float:
        """The length at which the steepest vertex moves by a third of a typical jump."""
        (weights, scale), problem = self._weights, self._problem
        slope, _ = gradient_sizes(problem, point, problem.constraint.support(point.x))
        sizes = np.abs(problem.constraint.D1(point.x)).sum(axis=1)
        jump = total(problem.comm, sizes) / max(total(problem.comm, sizes > 0), 1)
        return jump / 3 / (largest(problem.comm, slope / (weights * scale)) or 1.0)

    @cached_property
    def _weights(self) -> tuple[Floats, float]:
        """The weights relative to the largest, and that."""
        comm, mass, weights = self._problem.comm, self._problem.grid.mass, self._given()
        scale = largest(comm, weights) or 1.0
        return np.maximum(weights / scale, 1e-9 * mass / largest(comm, mass)), scale

    @cached_property
    def _patch(self) -> tuple[Patch, Ints]:
        return self._problem.grid.overlapped(self._problem.grid.units)

    def _partition(self, target: Floats, start: Floats) -> Partition:
        fixed, prescribed = self._problem.fixed, self._problem.prescribed
        if self._problem.box.bounded:
            target = self._problem.box.clip(target)
        data = np.where(prescribed, fixed, target.reshape(fixed.shape))
        weights = np.where(prescribed.any(axis=1), np.inf, self._weights[0])
        start, seed = start.reshape(fixed.shape), self._problem.seed
        return Partition(*self._patch, data, weights, start, self._budget, seed, self.patience)

    def _minimized(self, fit: PottsFit | None) -> Evaluation | None:
        if fit is None:
            return None
        problem, x = self._problem, fit.values.ravel()
        self._gamma = fit.gamma
        support = problem.constraint.support(x)
        if problem.grid.count(support) > self._budget:
            return None
        return minimize_on(problem, problem.flat_off(support), problem.uncentred(x))
