"""The one set-up of a run, for `minimize`, `sweep`, `adapt` and `sample`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import Any

from mpi4py import MPI

from .._backend.arrays import Floats
from .._backend.threads import one_blas_thread
from .._io.checkpoint import Checkpoint
from .._steps.goal import Budget, Goal
from .._steps.monitor import Monitor
from .._steps.problem import Problem
from . import observers
from .allowance import Allowance
from .controls import Controls, Files
from .signals import interruptions
from .statement import Statement


@dataclass(frozen=True)
class Run:
    """A problem that is ready to be solved.

    Attributes:
        start: The problem's guess if the caller has given one, and else None.
        earlier: The number of records that a checkpoint has brought.
    """

    problem: Problem
    monitor: Monitor
    start: Floats | None
    earlier: int


@dataclass(frozen=True)
class Call:
    """What lasts as long as a user's call. The ``monitor`` has its clock and its alarms."""

    controls: Controls
    files: Files
    monitor: Monitor
    allowance: Allowance

    @contextmanager
    def set_up(
        self,
        statement: Statement,
        goal: Goal,
        start: Floats | None,
        checkpoint: str | PathLike[str] | None,
        method: list[Any] | str | None,
    ) -> Iterator[Run]:
        """Attach the observers, assemble, and resume a ``checkpoint`` of this ``method``."""
        u, grid, controls = statement.unknown.u, statement.unknown.grid, self.controls
        monitor = self.monitor.continued(goal.K if isinstance(goal, Budget) else 0.0)
        with ExitStack() as stack:
            monitor.observers.append(observers.log(grid.comm))
            if controls.callback is not None:
                callback = observers.user_callback(controls.callback, grid, u)
                monitor.observers.append(callback)
            if controls.progress:
                monitor.observers.append(stack.enter_context(observers.progress_bar(grid.comm)))
            with monitor.stage("setup"):
                problem = statement.set_up(start, controls, goal)
                if checkpoint is not None:
                    file = Checkpoint(checkpoint, self.files.interval, problem, goal, method)
                    file.attach(monitor)
            if self.files.iterates is not None:
                series = observers.time_series(self.files.iterates, grid, monitor)
                monitor.observers.append(stack.enter_context(series))
            start = None if start is None else problem.guess
            yield Run(problem, monitor, start, len(monitor.progress.history))

    def counting(self, run: Run) -> AbstractContextManager[None]:
        """A block in which each solve counts, and may be the one before which the run stops."""
        return self.allowance.watching(run.problem, run.monitor)


@contextmanager
def calling(comm: MPI.Comm, controls: Controls, files: Files) -> Iterator[Call]:
    """Start the clock, catch signals, and hold BLAS to one thread."""
    monitor, allowance = Monitor(comm, 0.0, files.mishaps), Allowance(controls.max_evaluations)
    if controls.time_limit is not None:
        monitor.alarms.append(observers.deadline(comm, controls.time_limit))
    with one_blas_thread(comm), interruptions(comm) as signalled:
        monitor.alarms += [signalled, allowance]
        yield Call(controls, files, monitor, allowance)
