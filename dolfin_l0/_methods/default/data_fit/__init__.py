"""The strategy for data fits, whose Hessian is about a mass matrix."""

from ...._backend.arrays import Floats
from ...._backend.collective import anywhere
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor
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

    def search(self, initial: Floats | None) -> None:
        monitor, effort = self.monitor, self.problem.effort
        if initial is None:
            monitor.once("fit", lambda: self.round(self.analysis.unconstrained.point.x))
        else:
            monitor.once("initial", lambda: self.round(initial))
        with monitor.stage("improvement"):
            self.ensure_feasible()
            self.descend(1.0, effort.fit_steps)
            if effort.exchange_after_fit:
                self.exchange(effort.exchange_rounds)
