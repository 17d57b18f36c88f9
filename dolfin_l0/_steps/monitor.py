"""The course of a run: its history, its best point, and the decision to stop."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

from .._backend.arrays import Floats, Mask
from .._backend.collective import largest
from .._backend.matrices import release
from .._constraint.regions import Regions
from .._objectives.evaluation import Evaluation
from .goal import Goal
from .rules import Rules

State = TypeVar("State")
STATES: dict[str, Any] = {}


def saved_as(name: str) -> Callable[[type[State]], type[State]]:
    """Let checkpoints hold a stage's dataclass. The format has this name, and its fields'."""

    def register(kind: type[State]) -> type[State]:
        if STATES.setdefault(name, kind).__qualname__ != kind.__qualname__:
            raise ValueError(f"{STATES[name].__qualname__} is saved as {name!r} already.")
        return kind

    return register


@dataclass(frozen=True)
class Record:
    """One iteration, the same on every rank.

    Attributes:
        iteration: Its number, from 1.
        stage: The part of the method that made it.
        objective: f(u), without any penalty.
        feasible: Whether u is exactly flat outside a set that fits the budget.
        seconds: The time since the call began.
        K: The budget in force, which varies for `DCA`, a target or a price.
        phi: The penalty φ(u) at that budget. `DCA` only.
        psi: The feasibility measure ψ(u) at the final budget. `DCA` only.
    """

    iteration: int
    stage: str
    objective: float
    feasible: bool
    seconds: float
    K: float
    phi: float | None = None
    psi: float | None = None


class Task(NamedTuple):
    """One stage of a method. A resumed run skips it if it is done, unless it runs ``anew``."""

    name: str
    action: Callable[[], object]
    anew: bool = False


@dataclass(frozen=True)
class Outcome:
    """What a method returns.

    Attributes:
        cut_short: Whether a stop or a failure has ended the method early.
        multipliers: One for each of the user's constraints.
        regions: Those whose values f is minimal in, if that is less than the support allows.
    """

    point: Evaluation
    support: Mask
    converged: bool
    message: str
    lower_bound: float | None = None
    cut_short: bool = False
    multipliers: tuple[float, ...] = ()
    regions: Regions | None = None


@dataclass
class Progress:
    """All that a run needs in order to continue.

    Attributes:
        history: The records so far.
        latest: The last iterate.
        best: The best feasible point.
        lower_bound: A bound that a stage has proven.
        finished: The stages that need not run again.
        states: What stages keep for themselves, each in a dataclass of its own.
        repeats: For each stage, its records since it last saved its state. A resumed run does that
            work again, and passes over as many records, so that every call gets further.
        stalled: Whether the last call was stopped before it made a record.
    """

    history: list[Record] = field(default_factory=list)
    latest: Evaluation | None = None
    best: Evaluation | None = None
    lower_bound: float | None = None
    finished: list[str] = field(default_factory=list)
    states: dict[type, Any] = field(default_factory=dict)
    repeats: dict[str, int] = field(default_factory=dict)
    stalled: bool = False

    def state(self, kind: type[State]) -> State:
        """The saved state of this kind, which starts with its defaults."""
        return self.states.setdefault(kind, kind())


class Stopped(Exception):
    """Raised on all ranks when an observer asks for the run to end. Its text says why."""


Observer = Callable[[Progress], str | None]
"""Called collectively after each iteration. A text, the same on all ranks, stops the run."""


class Monitor:
    """Takes each iteration of a method to the observers.

    Attributes:
        progress: The state of the run, which may come from a checkpoint.
        K: The budget in force.
        observers: Called after each iteration.
        alarms: Called then too, and within long iterations.
        saver: Stores the progress, if there is a checkpoint.
        mishaps: A sentence on each kind of output that has failed. The run goes on without it.
        timings: The seconds spent in each stage.
        stopped: Whether an observer or alarm has ended the run, and ``reason`` why.
    """

    def __init__(self, comm: MPI.Comm, K: float, mishaps: dict[str, str] | None = None) -> None:
        self.progress = Progress()
        self.observers: list[Observer] = []
        self.alarms: list[Observer] = []
        self.saver: Callable[[Progress], None] | None = None
        self.mishaps = {} if mishaps is None else mishaps
        self.timings: dict[str, float] = {}
        self.stopped, self.reason = False, ""
        self._comm, self.K = comm, K
        self._rank: Callable[[Floats, float], Any] = lambda _, f: f
        self._size: Callable[[Floats], float] | None = None
        self._start = time.perf_counter()
        self._stage, self._earlier = "", 0
        self._replay: dict[str, int] = {}

    def resume(self, progress: Progress) -> None:
        """Go on with an earlier call's run."""
        self.progress, self._replay = progress, dict(progress.repeats)

    def mark_saved(self, *, all_stages: bool = False) -> None:
        """Note that the stage's state covers its records so far, so that they will not recur."""
        for counts in (self.progress.repeats, self._replay):
            counts.clear() if all_stages else counts.pop(self._stage, None)

    def aim_at(self, goal: Goal, rules: Rules) -> None:
        """Judge points by a target or a price. The budget in force is then their own support."""
        self._rank = lambda x, f: goal.rank(rules.measure(x), f)
        self._size = rules.stated

    def charge(self, fees: Callable[[Floats], float]) -> None:
        """Judge points with these added to their f."""
        rank = self._rank
        self._rank = lambda x, f: rank(x, f + fees(x))

    def continued(self, K: float) -> "Monitor":
        """A new monitor, whose records go on with this one's numbers, clock and alarms."""
        other = Monitor(self._comm, K, self.mishaps)
        other.alarms = self.alarms
        other._start, other._earlier = self._start, self._earlier + len(self.progress.history)
        return other

    def beside(self, K: float) -> "Monitor":
        """A new monitor with this one's observers and alarms, whose records begin anew."""
        other = Monitor(self._comm, K)
        other.observers, other.alarms = self.observers, self.alarms
        return other

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the block under ``name``, here and in PETSc's ``-log_view``."""
        start, self._stage = time.perf_counter(), name
        try:
            with PETSc.Log.Stage(f"l0 {name}"):
                yield
        finally:
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start

    def run(self, tasks: Iterable[Task]) -> None:
        """Drive a method through its stages. Each is asked for once the one before has ended."""
        for name, action, anew in tasks:
            if anew or name not in self.progress.finished:
                with self.stage(name):
                    action()
                self.progress.finished += [name] * (not anew)

    def propose(self, point: Evaluation | None, *, saved: bool = False) -> None:
        """Record a feasible point, if one was found."""
        if point is not None and math.isfinite(point.objective):
            self.record(point, feasible=True, saved=saved)

    def offer(self, point: Evaluation) -> None:
        """Keep a feasible point if it is the best so far."""
        if math.isfinite(point.objective) and self.prefers(point):
            self.progress.best = point

    def prefers(self, point: Evaluation) -> bool:
        """Whether a feasible point is better than the best so far."""
        best = self.progress.best
        return not best or self._rank(point.x, point.objective) < self._rank(best.x, best.objective)

    def record(
        self, point: Evaluation, *, feasible: bool = False, saved: bool = False, **measures: float
    ) -> None:
        """Note an iteration, and raise `Stopped` if it is to be the last.

        It is ``saved`` if the stage's state includes it already.
        """
        progress, objective = self.progress, point.objective
        release(self._comm)
        if feasible:
            self.offer(point)
        if saved:
            self.mark_saved()
        elif self._replay.get(self._stage):
            self._replay[self._stage] -= 1
            return self.poll()
        else:
            progress.repeats[self._stage] = progress.repeats.get(self._stage, 0) + 1
        seconds = largest(self._comm, time.perf_counter() - self._start)
        measures.setdefault("K", self._size(point.x) if feasible and self._size else self.K)
        number = self._earlier + len(progress.history) + 1
        record = Record(number, self._stage, objective, feasible, seconds, **measures)
        progress.history.append(record)
        progress.latest, progress.stalled = point, False
        self._stop_if([observer(progress) for observer in self.observers + self.alarms])

    def poll(self) -> None:
        """Give the alarms a chance within a long iteration."""
        if self.progress.latest is not None and not self.stopped:
            self._stop_if([alarm(self.progress) for alarm in self.alarms])

    def save(self) -> None:
        """Bring the checkpoint up to date."""
        if self.saver is not None and self.progress.latest is not None:
            self.saver(self.progress)

    def close(self, earlier: int) -> str:
        """Save at the end of a call. Gives a remark if there are only the ``earlier`` records."""
        if stalled := self.stopped and 0 < earlier == len(self.progress.history):
            self.progress.stalled = True
        self.save()
        return " This call was too short to add an iteration to the checkpoint." * stalled

    def slowest(self) -> dict[str, float]:
        """The ``timings``, each on the rank that took longest."""
        everyone = self._comm.allgather(self.timings)
        return {name: max(times[name] for times in everyone) for name in self.timings}

    def _stop_if(self, reasons: list[str | None]) -> None:
        for reason in filter(None, reasons):
            self.stopped, self.reason = True, reason
            self.save()
            raise Stopped(reason)
