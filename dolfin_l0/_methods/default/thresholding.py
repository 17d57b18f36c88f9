"""The strategy for forms with sparse values, or with terms on interior facets."""

from collections.abc import Iterator

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.matrices import Matrix
from ..._steps.monitor import Task
from ..._steps.rounding import density, minimize_on, select
from ..._steps.subproblem import Subproblem
from .strategy import Strategy


class Thresholding(Strategy):
    """Keep the largest cells of a rough minimizer without a budget, and exchange some."""

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        if initial is None:
            yield Task("fit", self._threshold)
        else:
            yield Task("initial", lambda: self.round(initial))
        yield Task("improvement", self._improve)

    def _improve(self) -> None:
        self.ensure_feasible()
        if not self.problem.constraint.on_values:
            self.descend(self.projection.step_length(self.best), 40)
        self.exchange(self.problem.effort.exchange_rounds)

    def _threshold(self) -> None:
        problem, f, grid = self.problem, self.problem.model, self.problem.grid
        steps = 1 if f.quadratic else 3  # f need not have a minimum
        point = Subproblem(problem, problem.space).solve(problem.start, 0.1, steps=steps)
        self.monitor.record(point)
        self.round(x := point.x)
        if problem.constraint.on_values:  # to set a value alone to zero costs half of H x²
            H = point.hessian()
            assert isinstance(H, Matrix)
            weighted = x * np.sqrt(np.abs(H.diagonal()) / np.repeat(grid.mass, grid.m))
            scores = grid.per_cost(density(problem, weighted, None))
            self.monitor.propose(minimize_on(problem, select(problem, x, scores, self.budget), x))
