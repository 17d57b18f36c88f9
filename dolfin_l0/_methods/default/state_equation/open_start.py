"""The start without a budget: each minimizer's own variation says how long its outlines are."""

import math
from typing import NamedTuple

from ...._backend.arrays import Floats
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Point
from .knowledge import Knowledge
from .start import WIDTHS, Path, follow, height, variation, with_best_values
from .trials import Trials

_GENEROUS = 1.6  # a variation over the largest jump undercounts the outlines of faint objects
_OTHERS = (0.6, 1.8)  # further multiples of that estimate


class _Found(NamedTuple):
    value: float
    number: int
    x: Floats
    smooth: Floats
    budget: int


def open_segmentations(
    path: Path, knowledge: Knowledge, goal: Goal, monitor: Monitor
) -> list[Floats]:
    """The best few piecewise constant functions along the path of falling weights."""
    problem, grid = knowledge.problem, knowledge.problem.grid
    found: list[_Found] = []
    last, idle, stalled, at_price, early = math.inf, 0, 0, None, None
    for point in follow(path, knowledge, None):
        jump = height(problem, point.x)
        monitor.K = min(_GENEROUS * variation(problem, point.x) / (jump or 1.0), grid.capacity)
        monitor.record(Point(point.x, point.objective))
        before, last, budget = last, point.objective, grid.budget(monitor.K)
        paid = path.weight * jump  # what total variation charges for a unit of support
        if at_price is None or paid > 0.3 * (goal.price or 0.0):
            at_price = point, budget
        if goal.target is not None and 0 < 1.3 * goal.target < before:
            early = point, budget
        reached = goal.target is not None and goal.is_met(last)
        if 0 < last < 0.33 * before and path.steps < 8 and not reached:
            continue
        trials = Trials(knowledge, budget, monitor)
        for x in trials.segmentation(point.x, WIDTHS[0]):
            x = with_best_values(trials, point, x)
            value = problem.model.value(x)
            value += (goal.price or 0.0) * grid.measure(problem.constraint.support(x))
            idle = 0 if not found or value < min(found).value - 0.01 * abs(value) else idle + 1
            found.append(_Found(value, len(found), x, point.x, budget))
            reached |= goal.target is not None and goal.is_met(value)
        stalled = stalled + 1 if before - last < 0.02 * abs(last) else 0
        cheap = 10 * paid < (goal.price or 0.0)  # the outlines that come now are far from paying
        if reached or (idle and cheap) or (idle >= problem.effort.path_patience and stalled):
            break
    best = sorted(found)[:2]
    if best and at_price and problem.box.levels is not None and not problem.constraint.on_values:
        sharp = (
            Trials(knowledge, size, monitor, price=goal.price or paid).concentrated(about)
            for about, size in (at_price, (point, min(3 * budget // 2, grid.total_units)))
        )
        return [best[0].x, *(x for some in sharp for x in some), best[-1].x]
    others = [
        x
        for entry, width in zip(2 * best, _OTHERS, strict=False)
        for x in Trials(knowledge, entry.budget, monitor).segmentation(entry.smooth, width)
    ]
    if plain := early if goal.price is None else at_price:  # no region that only fits noise
        trials = Trials(knowledge, plain[1], monitor)
        few = trials.segmentation(plain[0].x, _OTHERS[0])
        others = [*(with_best_values(trials, plain[0], x) for x in few), *others[:1]]
    return [*(entry.x for entry in best[:1]), *others, *(entry.x for entry in best[1:])]
