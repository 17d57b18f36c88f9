"""Going through time steps forwards and then backwards, with a bounded number of them in memory."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

State = TypeVar("State")


def schedules() -> Any:
    """The package that plans which steps to keep."""
    try:
        import checkpoint_schedules
    except ImportError:
        raise ImportError(
            "More steps than snapshots need the package checkpoint_schedules. Install it with pip, "
            "or raise snapshots to keep every step in memory."
        ) from None
    return checkpoint_schedules


class Trajectory(Generic[State]):
    """The states s₀ = ``start`` and sₖ = advance(k, sₖ₋₁).

    Attributes:
        complete: Whether all are kept. If not, it goes backwards only once, by a binomial schedule.
    """

    def __init__(
        self, steps: int, snapshots: int, start: State, advance: Callable[[int, State], State]
    ) -> None:
        self._steps, self._advance, self.complete = steps, advance, steps <= snapshots
        self.kept: dict[int, State] = {0: start}
        if not self.complete:
            self._plan = iter(schedules().MultistageCheckpointSchedule(steps, snapshots, 0))

    def forwards(self) -> Iterator[tuple[int, State, State]]:
        """Take each step, and give its number and the states before and after it."""
        if self.complete:
            for k in range(1, self._steps + 1):
                self.kept[k] = self._advance(k, self.kept[k - 1])
                yield k, self.kept[k - 1], self.kept[k]
            return
        self._after = self.kept.pop(0)
        while not isinstance(action := next(self._plan), schedules().EndForward):
            yield from self._taken(action)

    def backwards(self) -> Iterator[tuple[int, State, State]]:
        """Give the same from the last step to the first."""
        if self.complete:
            yield from ((k, self.kept[k - 1], self.kept[k]) for k in range(self._steps, 0, -1))
            return
        kinds = schedules()
        while not isinstance(action := next(self._plan), kinds.EndReverse):
            if isinstance(action, kinds.Forward):
                for _ in self._taken(action):
                    pass
            elif isinstance(action, kinds.Reverse):
                yield action.n1, self._before, self._after
            else:
                self._after = (
                    self.kept.pop if isinstance(action, kinds.Move) else self.kept.__getitem__
                )(action.n)

    def _taken(self, action: Any) -> Iterator[tuple[int, State, State]]:
        if action.write_ics:
            self.kept[action.n0] = self._after
        for k in range(action.n0 + 1, action.n1 + 1):
            self._before, self._after = self._after, self._advance(k, self._after)
            yield k, self._before, self._after
