"""The columns of numbers that say when or where a sample was taken."""

import re

import numpy as np

from ..._backend.arrays import Floats

_UNIT = r"([\W_].*)?"
_CLOCK = re.compile(
    r"(time|timestamp|date|datetime|epoch|year|quarter|month|week|day|hour|minute|second|yr|doy"
    rf"|zeit|datum|jahr|monat|tag|stunde|année|annee|mois|jour|año|mes|día|fecha){_UNIT}",
    re.I,
)
_COUNTER = re.compile(
    rf"(t|x|i|n|no|nr|id|time\w*|index|sample|step|row|date\w*|pos\w*|unnamed)?{_UNIT}", re.I
)


def axes(columns: dict[int, Floats], names: list[str], dated: bool, worded: bool) -> dict[int, str]:
    """Those columns, each with the reason. A last one is left as the data, if it can be that.

    Args:
        columns: The columns of numbers, by their place in the table.
        names: Those of all columns; empty without a heading.
        dated: Whether another column has dates.
        worded: Whether another has text, which may be the data in a spelling that is not known.
    """
    found, varying = {}, [c for c, values in columns.items() if _steps(values).any()]
    first = varying[0] if len(varying) > 1 else min(columns, default=0)
    for c, values in columns.items():
        course = _course(values)
        if _CLOCK.fullmatch(names[c]):
            found[c] = f"the time axis{f', which {course}' if course else ' or a part of it'}"
        elif course and any(names) and _COUNTER.fullmatch(names[c]) and _is_axis(values, True):
            found[c] = f"the time axis, which {course}"
        elif course and c == first and not dated and _is_axis(values, c == 0 and len(values) > 9):
            found[c] = f"taken as the time axis, which {course}"
    leading = list(columns)[:-1]
    for count in range(2, min(len(leading), 6) + 1) if not (found or dated) else ():
        if _is_calendar([columns[c] for c in leading[:count]]):
            found = dict.fromkeys(leading[:count], "taken as a part of the time axis")
            break
    if len(found) == len(columns):
        last = max(columns, key=lambda c: (not _course(columns[c]), c))
        if not (worded and found[last].startswith("the time axis,")):
            del found[last]
    return found


def _steps(values: Floats) -> Floats:
    return np.diff(values[~np.isnan(values)])


def _course(values: Floats) -> str:
    """How a column runs, if it never turns."""
    steps = _steps(values)
    if not steps.any() or ((steps > 0).any() and (steps < 0).any()):
        return ""
    return ("rises" if steps.sum() > 0 else "falls") + " and repeats" * (not steps.all())


def _is_axis(values: Floats, likely: bool) -> bool:
    """Unless it is ``likely`` to be one, it has to move in equal steps. Steps are data, too."""
    steps = _steps(values)
    moves = steps[steps != 0]
    even = bool(np.allclose(moves, moves[0]))
    if steps.all():
        return likely or (even and len(steps) > 1)
    runs = np.diff(np.flatnonzero(steps))
    regular = even and len(moves) > 2 and bool(np.ptp(runs) <= 1)
    return regular or (likely and 2 * len(moves) > len(steps))


def _is_calendar(parts: list[Floats]) -> bool:
    """Whether whole numbers count up or down together, from the left or from the right."""
    table = np.column_stack(parts)
    if len(table) < 4 or not (table == np.round(table)).all():
        return False
    for steps in (np.diff(table, axis=0), np.diff(table[:, ::-1], axis=0)):
        leading = steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)]
        counts = np.unique(steps[:, -1], return_counts=True)
        steady = counts[1].max() > 0.6 * len(steps) and counts[0][counts[1].argmax()] != 0
        if steady and ((leading > 0).all() or (leading < 0).all()):
            return True
    return False
