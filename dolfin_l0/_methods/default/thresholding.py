"""The strategy for forms with sparse values, or with terms on interior facets."""

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.matrices import Matrix
from ..._steps.monitor import Point
from ..._steps.rounding import density, minimize_on, select
from ..._steps.subproblem import Subproblem
from .strategy import Strategy


class Thresholding(Strategy):
    """Keep the largest cells of a rough minimizer without a budget, and exchange some."""

    def search(self, initial: Floats | None) -> None:
        monitor = self.monitor
        if initial is None:
            monitor.once("fit", self._threshold)
        else:
            monitor.once("initial", lambda: self.round(initial))
        with monitor.stage("improvement"):
            self.ensure_feasible()
            if not self.problem.constraint.on_values:
                self.descend(self.projection.step_length(self.best.x), 40)
            self.exchange(self.problem.effort.exchange_rounds)

    def _threshold(self) -> None:
        problem, f, grid = self.problem, self.problem.model, self.problem.grid
        steps = 1 if f.quadratic else 3  # f need not have a minimum
        x = Subproblem(problem, problem.space).solve(problem.guess, 0.1, steps=steps)
        self.monitor.record(Point(x, f.value(x)))
        self.round(x)
        if problem.constraint.on_values:  # to set a value alone to zero costs half of H x²
            H = f.hessian(x)
            assert isinstance(H, Matrix)
            weighted = x * np.sqrt(np.abs(H.diagonal()) / np.repeat(grid.mass, grid.m))
            scores = grid.per_cost(density(problem, weighted, None))
            self.monitor.propose(minimize_on(problem, select(problem, x, scores, self.budget), x))
