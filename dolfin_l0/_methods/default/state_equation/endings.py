"""What the user should know about a result that is stationary, but may still be poor."""

import copy

import numpy as np

from ...._backend.collective import anywhere, largest, total
from ...._constraint.box import Box
from ...._steps.monitor import Monitor
from ...._steps.rounding import minimize_on
from .knowledge import Evaluated, Knowledge
from .trials import Trials

_MORE = 0.05  # of the budget
_MUCH = 0.1  # of f


def spike_remark(knowledge: Knowledge, point: Evaluated, scale: float) -> str:
    """A sentence if f rests on a few vertices whose values lie far outside the flat regions'."""
    problem, grid = knowledge.problem, knowledge.problem.grid
    if problem.box.levels is not None:
        return ""
    comm, values = problem.comm, point.x.reshape(grid.n, grid.m)
    in_region = grid.around((~problem.constraint.support(point.x)).astype(np.int32)) > 0
    if total(comm, in_region) < 0.5 * grid.starts[-1]:  # u is mostly meant to vary
        return ""
    usual = values[in_region | problem.prescribed.any(axis=1)].T
    low, high = (np.array([s * largest(comm, s * column) for column in usual]) for s in (-1, 1))
    spikes = ((values < 2 * low - high) | (values > 2 * high - low)).any(axis=1)
    if not anywhere(comm, spikes):
        return ""
    tamer = copy.copy(knowledge.local_problem(point))
    lower, upper = (
        np.clip(end, problem.box.lower, problem.box.upper)
        for end in (2 * low - high, 2 * high - low)
    )
    tamer.box = Box(lower, upper, bounded=True)
    cut = minimize_on(tamer, tamer.flat_off(problem.constraint.support(point.x)), point.x, 1e-2)
    if cut is None or problem.model.value(cut.x) - point.objective <= _MUCH * scale:
        return ""
    return (
        f" But f rests on spikes: {total(comm, spikes):.0f} vertices with values of up to "
        f"{largest(comm, np.abs(values[spikes])):.3g}, while the flat regions' lie between "
        f"{low.min():.3g} and {high.max():.3g}. The data do not tell them from larger regions. "
        "Give bounds or levels, add a term alpha * u**2 to f, or try another K."
    )


def tight_budget_remark(
    knowledge: Knowledge, point: Evaluated, scale: float, K: float, monitor: Monitor, rounds: int
) -> str:
    """A sentence if a few per cent more budget are seen to lower f by much."""
    grid = knowledge.problem.grid
    more = min(K * (1 + _MORE), grid.capacity)
    trials = Trials(knowledge, grid.budget(more), monitor, silent=True)
    least = point
    for _ in range(rounds):
        least = trials.try_once(least)
        if point.objective - least.objective > _MUCH * scale:
            break
    else:
        return ""
    return (
        f" But the budget is tight: with K = {more:.4g}, {_MORE:.0%} more, f falls from "
        f"{point.objective:.4g} to {least.objective:.4g}. If u is to explain data, raise K until "
        "f levels off; l0.sweep gives that curve."
    )
