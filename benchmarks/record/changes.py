"""Whether one record is worse than another, judged on the runs that both have."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .runs import Record

WORK = ("solves", "s")
MORE_WORK = 0.1  # that counts as worse
_RELATIVE = ("f", "K")  # the others are ratios or counts already


class Change(NamedTuple):
    """Of one figure in one study.

    Attributes:
        change: The mean over the runs. For work, it is the relative change of the sum.
        spread: Twice that mean's standard error. For work, it is `MORE_WORK`.
    """

    study: str
    figure: str
    runs: int
    change: float
    spread: float

    @property
    def worse(self) -> bool:
        """Beyond the spread, and beyond rounding."""
        return bool(self.change > self.spread + 1e-9)


def changes(before: Record, after: Record) -> Iterator[Change]:
    """Runs are compared in pairs, which takes out how much the problems differ."""
    pairs: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for key, old in before.runs.items():
        new = after.runs.get(key, {})
        for figure in filter(new.__contains__, old):
            pairs.setdefault((key[0], figure), []).append((old[figure], new[figure]))
    for (study, figure), values in pairs.items():
        old, new = np.array(values, dtype=float).T
        if figure in WORK:
            change, spread = (new.sum() - old.sum()) / (old.sum() or 1), MORE_WORK
        else:
            steps = (new - old) / (np.abs(old) if figure in _RELATIVE else 1)
            change, spread = steps.mean(), 2 * steps.std() / math.sqrt(max(len(steps) - 1, 1))
        yield Change(study, figure, len(old), change, spread)
