"""The strategy for what no other suits: sparse values, and forms with interior facet terms."""

from ...._backend.arrays import Floats
from ..strategy import Strategy
from .reweighting import reweight


class General(Strategy):
    """Go from total variation to the support's measure, and improve the best rounding."""

    def search(self, initial: Floats | None) -> None:
        monitor = self.monitor
        if initial is None:
            monitor.once("reweighting", lambda: reweight(self.problem, self.K, self.round, monitor))
        else:
            monitor.once("initial", lambda: self.round(initial))
        with monitor.stage("improvement"):
            self.ensure_feasible()
            if not self.problem.constraint.on_values:
                self.descend(self.projection.step_length(self.best.x), 40)
            self.exchange(self.problem.effort.exchange_rounds)
