"""What the user should know about a result that is stationary, but may still be poor."""

import copy
from dataclasses import dataclass

import numpy as np

from ...._backend.collective import anywhere, largest, total, totals
from ...._constraint.box import Box
from ...._steps.problem import Problem
from ...._steps.rounding import minimize_on
from .quadratic import Quadratic

MORE = 0.05  # of the budget
MUCH = 0.1  # of f


@dataclass(frozen=True)
class Spikes:
    """``count`` vertices have values far from the flat regions' range."""

    count: int
    top: float
    low: float
    high: float

    def __str__(self) -> str:
        return (
            f"But the result rests on spikes: {self.count} vertices with values of up to "
            f"{self.top:.3g}, while the flat regions' lie between {self.low:.3g} and "
            f"{self.high:.3g}. The data do not tell them from larger regions. Give bounds or "
            "levels, add a term alpha * u**2 to f, or try another K."
        )


@dataclass(frozen=True)
class TightBudget:
    """With the budget K, which is a little larger, f falls from ``now`` to ``then``."""

    K: float
    now: float
    then: float

    def __str__(self) -> str:
        return (
            f"But the budget is tight: with K = {self.K:.4g}, {MORE:.0%} more, f falls from "
            f"{self.now:.4g} to {self.then:.4g}. If u is to explain data, raise K until f levels "
            "off; l0.sweep gives that curve."
        )


class InexactGradient:
    """The last solve has ended since the gradient disagrees with the values of f."""

    def __str__(self) -> str:
        return (
            "The gradient or Jacobian is not exact, so the last solve has ended where it stopped "
            "leading downhill. l0.taylor_test shows by how much it is off."
        )


def spikes(problem: Problem, about: Quadratic, scale: float) -> Spikes | None:
    """Those of the model's point, if they make up most of u or f rises by much without them."""
    grid, comm, support = problem.grid, problem.comm, problem.constraint.support(about.x)
    values = about.x.reshape(grid.n, grid.m)
    in_region = grid.around((~support).astype(np.int32)) > 0
    if problem.constraint.on_values or total(comm, in_region) < 0.5 * grid.starts[-1]:
        return None  # no region has a value to compare with, or u is mostly meant to vary
    usual = values[in_region | problem.prescribed.any(axis=1)].T
    low, high = (np.array([s * largest(comm, s * column) for column in usual]) for s in (-1, 1))
    ends = 2 * low - high, 2 * high - low
    if not anywhere(comm, far := ((values < ends[0]) | (values > ends[1])).any(axis=1)):
        return None
    mean = totals(comm, grid.mass @ values) / grid.volume
    squares = grid.mass * np.square(values - mean).sum(axis=1)
    if total(comm, squares[far]) < total(comm, squares[~far]):
        tamer = copy.copy(problem.with_model(about))
        lower, upper = (np.clip(end, problem.box.lower, problem.box.upper) for end in ends)
        tamer.box = Box(lower, upper, bounded=True)
        cut = minimize_on(tamer, tamer.flat_off(support), about.x, 1e-2)
        if cut is None or problem.at(cut.x).objective - about.objective <= MUCH * scale:
            return None
    top = largest(comm, np.abs(values[far]))
    return Spikes(int(total(comm, far)), top, float(low.min()), float(high.max()))
