"""The strategy for data fits, whose Hessian is about a mass matrix."""

from collections.abc import Iterator

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import anywhere, largest
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Task
from ...._steps.projection import Projection
from ..analysis import Analysis
from ..strategy import Strategy


class DataFit(Strategy):
    """f is nearly a weighted distance to its unconstrained minimizer, so project that."""

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        assert analysis.curvature is not None
        if not anywhere(self.problem.comm, analysis.curvature.stiffness > 1):
            self.problem.prefer_jacobi()
        self.projection = Projection(self.problem, self.budget, analysis.lumped_hessian)
        self.projection.patience = self.problem.effort.fit_patience

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        if initial is None:
            yield Task("fit", self._fit)
        else:
            yield Task("initial", lambda: self.round(initial))
        yield Task("improvement", self._improve)

    def _improve(self) -> None:
        effort = self.problem.effort
        self.ensure_feasible()
        self.descend(1.0, effort.fit_steps)
        if effort.exchange_after_fit:
            self.exchange(effort.exchange_rounds)

    def _fit(self) -> None:
        x, projection = self.analysis.unconstrained.point.x, self.projection
        attempts = projection.attempts
        if projection.patience == 1 or (smoothed := self._smoothed(x)) is None:
            return self.round(x)
        projection.attempts = attempts // 2
        self.round(x)
        projection.attempts = attempts - attempts // 2
        self.monitor.propose(projection.nearest(smoothed, self.monitor))

    def _smoothed(self, x: Floats) -> Floats | None:
        """Half-way from x to its means under the Hessian's rows, unless those are x itself.

        The fit lumps the Hessian. So it sees all of the noise at each vertex, of which f sees only
        those means. They blur true jumps too, and f has to judge which data serve better.
        """
        grid, hessian = self.problem.grid, self.analysis.unconstrained.point.hessian()
        means = x.copy()
        for k in range(grid.m):
            own = np.arange(len(x)) % grid.m == k
            weights = hessian @ (1.0 * own)
            np.divide(hessian @ (x * own), weights, out=means, where=own & (weights > 0))
        change = largest(grid.comm, np.abs(means - x))
        return (x + means) / 2 if change > 1e-12 * largest(grid.comm, np.abs(x)) else None
