"""The schedule that takes a partition to the budget.

The price ``gamma`` of a unit of support rises until the partition nearly fits, annealing then
shapes its boundaries, and a last phase meets the budget exactly. A merge cannot be undone, so
further attempts start in turn afresh, and from the best partition with its regions split up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.tuning import Fits
from .partition import Partition

_RANGE = 1e60  # of gamma; only pinned regions that must differ resist that much


@dataclass(frozen=True)
class PottsFit:
    """A piecewise constant fit within the budget, and the price at which it was found."""

    values: Floats
    misfit: float
    gamma: float


class Movable(Protocol):
    """What one attempt needs of a `Partition`. Its ``values`` are only handed back."""

    budget: int
    support: int

    @property
    def values(self) -> Floats: ...
    @property
    def misfit(self) -> float: ...
    def price(self, share: float) -> float: ...
    def merge(self, gamma: float, credit: float, slack: int | None = None) -> None: ...
    def sweep(
        self,
        gamma: float,
        temperature: float = 0.0,
        slack: int | None = None,
        sweeps: int = 1,
        everywhere: bool = False,
    ) -> None: ...
    def regroup(self) -> None: ...


def search(
    partition: Partition, attempts: int, report: Callable[[], None] = lambda: None
) -> PottsFit | None:
    """The best of several attempts, or None if pinned values keep the support above budget."""
    if partition.support <= partition.budget:
        return PottsFit(partition.values, partition.misfit, 0.0)
    start, finest, best = first_price(partition), partition.values, None
    for k in range(attempts):
        gamma = start
        if best is not None and k % 2:
            partition.restart(finest)
        elif best is not None:
            partition.restart(best.values)
            partition.split(Fits.SMOOTHING[(k // 2 - 1) % len(Fits.SMOOTHING)])
            gamma = best.gamma / 8
        fit = attempt(partition, gamma, start * _RANGE, report)
        if fit is None or fit.misfit == 0:
            return fit or best
        if best is None or fit.misfit < best.misfit:
            best = fit
    return best


def first_price(partition: Movable) -> float:
    """The cheapest share of the cells is given up at once, well short of what has to go."""
    return 0.3 * partition.price(0.55 * (1 - partition.budget / partition.support) ** 2)


def attempt(
    partition: Movable, gamma: float, limit: float, report: Callable[[], None] = lambda: None
) -> PottsFit | None:
    """Go from the price gamma to the budget; None if that takes a price above ``limit``."""
    budget = partition.budget
    gamma = _coarsen(partition, Fits.FINE * budget, gamma, limit, report, careful=False)
    gamma = _coarsen(partition, Fits.SURPLUS * budget, gamma, limit, report, careful=True)
    return _meet(partition, _anneal(partition, gamma, report), limit)


def priced(partition: Movable, gamma: float) -> Floats:
    """The values that minimize the misfit + gamma · support. The partition's budget must be 0."""
    start = min(0.3 * partition.price(0.5), gamma / 2)
    # Careful steps begin where a search for a budget would have about three times its support.
    start = _coarsen(partition, 0, start, gamma / 3.5, lambda: None, careful=False)
    for price in np.geomspace(min(start, gamma / 3), 0.9 * gamma, 9):
        partition.merge(price, 1.0)
        partition.sweep(price, 0.6, sweeps=12)
        partition.sweep(price, everywhere=True)
        partition.regroup()
    for t in np.linspace(0, 1, Fits.ROUNDS):
        partition.merge(0.9 * gamma, 0.5 * (1 - t))
        partition.sweep(gamma, 0.9 - 0.7 * t, sweeps=20)
        partition.sweep(gamma, everywhere=True)
        partition.regroup()
    for _ in range(4):
        partition.merge(gamma, 0.0)
        partition.sweep(gamma, sweeps=3, everywhere=True)
        partition.regroup()
    return partition.values


def _coarsen(
    partition: Movable,
    target: float,
    gamma: float,
    limit: float,
    report: Callable[[], None],
    *,
    careful: bool,
) -> float:
    base, growth = 1.1 if careful else 1.22, 1.0
    while partition.support > target and gamma < limit:
        gamma = min(gamma * growth, limit)
        before = partition.support
        for _ in range(1 if careful else 2):
            partition.merge(gamma, 1.0, slack=int(target) - before)
        partition.sweep(gamma, 0.6, sweeps=12 if careful else 5)
        if careful:
            partition.sweep(gamma, everywhere=True)
        partition.regroup()
        report()
        growth = base if partition.support < 0.99 * before else min(max(growth, base) ** 1.15, 1e3)
    return gamma


def _anneal(partition: Movable, gamma: float, report: Callable[[], None]) -> float:
    budget = partition.budget
    for t in np.linspace(0, 1, Fits.ROUNDS):
        if partition.support > budget:
            partition.merge(0.8 * gamma, 0.5 * (1 - t), slack=budget - partition.support)
        partition.sweep(gamma, 0.9 - 0.7 * t, sweeps=20)
        partition.sweep(gamma, everywhere=True)  # brings back outliers that the heat dissolved
        partition.regroup()
        report()
        target = budget * (1 + (Fits.SURPLUS - 1) * (1 - t))
        gamma *= min(max((partition.support + 1) / (target + 1), 0.7), 1.4) ** 2
    return gamma


def _meet(partition: Movable, gamma: float, limit: float) -> PottsFit | None:
    """Raise the price until the support fits, then lower it to spend what is left."""
    budget, growth = partition.budget, 1.03
    while partition.support > budget:
        if gamma > limit:
            return None
        partition.sweep(gamma, 0.1, slack=budget - partition.support, sweeps=4)
        partition.regroup()
        if partition.support > budget:
            partition.merge(gamma, float(growth > 1.5), slack=budget - partition.support)
            partition.regroup()
            gamma, growth = gamma * growth, min(growth**1.3, 1e3)
    best, price = PottsFit(partition.values, partition.misfit, gamma), gamma
    for k in range(9):
        slack = max(budget - partition.support, 0)
        partition.sweep(price, slack=slack, sweeps=3, everywhere=True)
        partition.regroup()
        if partition.support <= budget and (misfit := partition.misfit) < best.misfit:
            best = PottsFit(partition.values, misfit, gamma)
        if partition.support >= budget and k > 0:
            break
        price *= 0.95 ** (1.8**k)
    return best


def adjust(partition: Partition, gamma: float) -> PottsFit | None:
    """Adapt a partition that fits to slightly changed data, starting at the price gamma."""
    gamma = gamma or partition.price(0.1)
    for temperature in (0.3, 0.2, 0.1):
        partition.sweep(gamma, temperature, sweeps=8)
        partition.regroup()
        gamma *= min(max((partition.support + 1) / (partition.budget + 1), 0.7), 1.4) ** 2
    return _meet(partition, gamma, gamma * _RANGE)
