"""The nearest feasible function in a weighted L² norm, and descent steps built on it."""

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import largest, total
from .exchange import pulls
from .finish import settle
from .monitor import Monitor, Point
from .potts.partition import Partition
from .potts.search import Fit, adjust, affordable_attempts, search
from .problem import Problem


class Projection:
    """Fits piecewise constant functions within ``budget``, where a vertex counts ``weights``."""

    def __init__(self, problem: Problem, budget: int, weights: Floats) -> None:
        self._problem, self._budget = problem, budget
        self._patch, self._units = problem.grid.overlapped(problem.grid.units)
        self._scale, mass = largest(problem.comm, weights) or 1.0, problem.grid.mass
        self._weights = np.maximum(weights / self._scale, 1e-9 * mass / largest(problem.comm, mass))
        self._gamma = 0.0

    def nearest(self, x: Floats, monitor: Monitor, thorough: bool) -> Point | None:
        """Project x, then minimize f over the regions' values."""
        attempts = affordable_attempts(self._problem.grid.cell_count) if thorough else 1
        return self._settled(search(self._partition(x, x), attempts, monitor.poll))

    def step(self, x: Floats, length: float) -> Point | None:
        """The same for a gradient step from the feasible x, starting from the regions of x."""
        gradient = self._problem.model.gradient(x)
        target = x - length * gradient / np.repeat(
            self._weights * self._scale, self._problem.grid.m
        )
        return self._settled(adjust(self._partition(target, x), self._gamma))

    def reach(self, x: Floats) -> float:
        """The step length at which the hardest pull moves a vertex by a third of a typical jump."""
        problem = self._problem
        pull, _ = pulls(problem, x, problem.constraint.support(x))
        sizes = np.abs(problem.constraint.D1(x)).sum(axis=1)
        jump = total(problem.comm, sizes) / max(total(problem.comm, sizes > 0), 1)
        return jump / 3 / (largest(problem.comm, pull / (self._weights * self._scale)) or 1.0)

    def _partition(self, target: Floats, start: Floats) -> Partition:
        fixed, prescribed = self._problem.fixed, self._problem.prescribed
        data = np.where(prescribed, fixed, target.reshape(fixed.shape))
        weights = np.where(prescribed.any(axis=1), np.inf, self._weights)
        return Partition(
            self._patch, self._units, data, weights, start.reshape(fixed.shape), self._budget
        )

    def _settled(self, fit: Fit | None) -> Point | None:
        if fit is None:
            return None
        problem, x = self._problem, fit.values.ravel()
        self._gamma = fit.gamma
        support = problem.constraint.support(x)
        if problem.grid.count(support) > self._budget:
            return None
        return settle(problem, problem.flat_off(support), problem.anchored(x))


def descend(projection: Projection, length: float, steps: int, monitor: Monitor) -> None:
    """Projected gradient steps from the best point, longer after a success, shorter if not."""
    progress, failures = monitor.progress, 0
    for _ in range(steps):
        best = progress.best
        assert best is not None
        trial = projection.step(best.x, length)
        if trial is not None:
            monitor.record(trial, feasible=True)
        if progress.best is not best:
            length, failures = 1.2 * length, 0
        elif (failures := failures + 1) == 4:
            break
        else:
            length *= 0.7
