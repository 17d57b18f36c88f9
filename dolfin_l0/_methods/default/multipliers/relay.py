"""A search within a run, whose iterations, stops and states become the run's."""

from collections.abc import Callable

from mpi4py import MPI

from ...._backend.arrays import Floats
from ...._objectives.evaluation import Evaluation
from ...._steps.monitor import Monitor, Progress, Stopped
from ..budgets import Budgets
from ..ruled import MultiplierRounds


class Relay:
    """Has a ``monitor`` for the search. ``record`` takes each iterate.

    It is also told whether the search has that as feasible, and whether it is saved.
    """

    def __init__(
        self,
        outer: Monitor,
        K: float,
        comm: MPI.Comm,
        record: Callable[[Evaluation, bool, bool], None],
    ) -> None:
        self.monitor, self._outer = Monitor(comm, K), outer
        self._kept: list[MultiplierRounds] = []
        kept, seen = (
            self._kept,
            list[str](),
        )  # no cycle through self, which would keep solvers alive

        def relay(progress: Progress) -> None:
            assert progress.latest is not None
            if (stage := progress.history[-1].stage) == "start":  # a resumed search repeats it
                return outer.poll()
            unsaved = progress.repeats.get(stage, 0)
            for state in kept:
                state.inner = progress.best.x if progress.best else None
                if unsaved == 1 and seen:  # the search has saved all that came before
                    outer.mark_saved()
            seen.append(stage)
            record(progress.latest, progress.history[-1].feasible, bool(kept) and not unsaved)

        self.monitor.observers, self.monitor.alarms = [relay], [lambda _: outer.poll()]

    def keep_in(self, state: MultiplierRounds, at: Callable[[Floats], Evaluation]) -> None:
        """Let the run's checkpoint hold the search's progress, and take up what it has."""
        self._kept.append(state)
        self.monitor.progress.states = self._outer.progress.states
        self.monitor.progress.finished = state.finished
        if state.inner is not None:
            self.monitor.offer(at(state.inner))

    def end(self) -> None:
        """After the search, which has caught any stop."""
        outer = self._outer
        if outer.stopped:
            raise Stopped(outer.reason)
        for kind in set(outer.progress.states) - {MultiplierRounds, Budgets}:
            del outer.progress.states[kind]
        if self._kept:
            outer.mark_saved()
