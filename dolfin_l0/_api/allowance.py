"""``max_evaluations``, and the stops that hold within an iteration."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._objectives.model import Ledger
from .._steps.monitor import Monitor, Progress
from .._steps.problem import Problem

_RETURN = 4  # values with gradients; a result is evaluated, checked and published


class Allowance:
    """An alarm for the PDE solves and the calls of the user's functions, over one or more runs.

    It rings before they would leave too few to return a result.

    Attributes:
        elsewhere: The work done so far that the watched model has not counted.
    """

    def __init__(self, most: int | None) -> None:
        self._most, self.elsewhere = most, 0
        self._ledger: Ledger | None = None
        self._coming = self._reserve = 0

    def __call__(self, _: Progress) -> str | None:
        work = self.elsewhere + self._coming + (self._ledger.work if self._ledger else 0)
        if self._most is None or work + self._reserve <= self._most:
            return None
        return f"Stopped at the limit of {self._most} evaluations."

    @contextmanager
    def watching(self, problem: Problem, monitor: Monitor) -> Iterator[None]:
        """Poll all of the monitor's alarms before each solve or call that the model makes."""

        def listen(count: int) -> None:
            self._coming = count
            try:
                monitor.poll()
            finally:
                self._coming = 0

        ledger = self._ledger = problem.model.ledger
        self._reserve = _RETURN * problem.gradient_work
        ledger.listener = listen
        try:
            yield
        finally:
            ledger.listener = None
            self._ledger, self._reserve = None, 2 * self._reserve  # another run has to begin too
