"""Tempering: chains cool while the cap on the model's stiffness rises, and the goal steers a price.

The ranks pass the chains round. Each moves its own vertices of one chain while the others work on
other chains, so that no move rests on stale values and no rank needs the whole mesh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.tuning import Inverse
from ...._steps.goal import Goal
from .chain import Chain, SweepSettings


@dataclass(frozen=True)
class Plan:
    """How an annealing begins.

    Attributes:
        price: Of a unit of K.
        stiffness: What f charges for a typical move, over the temperature. The cap sees to that.
        jump: The height of such a move.
        palette: If given, the values stay fixed for the first half, and these are on offer too.
    """

    price: float
    temperature: float
    stiffness: float
    jump: float
    palette: Floats | None = None


class Annealing:
    """A chain's way from hot to cold.

    Attributes:
        best: The vector that has done best for the goal on the model, if any has fitted the budget.
        price: Of a unit of K, as the goal has steered it so far.
    """

    def __init__(self, chain: Chain, goal: Goal, plan: Plan) -> None:
        self.chain, self.plan, self._goal, self.price = chain, plan, goal, plan.price
        self.best: Floats | None = None
        self._rank: tuple[float, ...] = (math.inf,)
        self._vertices, grid = chain.softened.vertices, chain.softened.vertices.problem.grid
        self._budget, self._unit = grid.budget(goal.limit), grid.unit
        self._caps, costs = chain.softened.move_costs
        self._costs = costs * plan.jump**2

    def settings(self, progress: float) -> SweepSettings:
        """The terms at this share of the way. From 1 on, nothing is soft and nothing is warm."""
        plan, hard, levels = self.plan, self._costs[-1], self._vertices.problem.box.levels
        cap, temperature, spread = math.inf, 0.0, Inverse.SPREAD**6
        if progress < 1:
            last = Inverse.COOLING * min(plan.temperature, hard or math.inf)
            temperature, spread = _between(plan.temperature, last, progress), Inverse.SPREAD
            if 0 < (first := plan.stiffness * plan.temperature) < hard:
                cost = math.log(_between(first, hard, progress))
                cap = math.exp(np.interp(cost, np.log(self._costs), np.log(self._caps)))
        if self._excess() > (progress < 1):  # an outline can shrink only by way of rougher ones
            temperature = max(temperature, self.price * self._vertices.star / (2 * Inverse.ORDER))
        if plan.palette is not None and progress < 0.5:
            levels = plan.palette
        price, spread = self.price * self._unit, spread if self._goal.limit < math.inf else 1.0
        return SweepSettings(cap, temperature, self._budget, price * spread, price / spread, levels)

    def update(self, progress: float, settings: SweepSettings) -> None:
        """After a turn, keep the chain's state if it is the best, and steer the price."""
        size, excess = self.chain.support * self._unit, self._excess()
        counts = excess <= 0 and progress > 0.5
        if counts and (rank := self._goal.rank(size, self.chain.objective())) < self._rank:
            self.best, self._rank = self.chain.x, rank
        if progress >= 1:
            self.price *= 2 if excess > 0 else 1
        elif self._goal.limit < math.inf:
            self.price *= Inverse.STEERING ** min(max(excess, -1), 1)
        else:
            wanted = self._goal.steer(size, self.chain.objective(settings.cap), self.price)
            self.price *= min(
                max((wanted / self.price) ** 3, 1 / Inverse.STEERING), Inverse.STEERING
            )

    def _excess(self) -> float:
        """The support less the budget, in regions of one vertex."""
        return (self.chain.support - self._budget) * self._unit / self._vertices.star


def temper(
    annealings: list[Annealing],
    turns: int,
    sweeps: int,
    random: np.random.Generator,
    poll: Callable[[], None],
) -> None:
    """Take each chain to its end. ``random`` must give the same draws on all ranks."""
    comm = annealings[0].chain.softened.about.H.comm
    for turn in range(turns + Inverse.TURNS):
        if turn >= turns:  # those that have never fitted go on, at ever higher prices
            annealings = [annealing for annealing in annealings if annealing.best is None]
        poll()
        progress = turn / (turns - 2)
        schedule = {annealing: annealing.settings(progress) for annealing in annealings}
        for annealing, settings in schedule.items():
            if turn % (Inverse.TURNS // 4) == 0 or turn >= turns - 1:
                annealing.chain.merge(settings)
            annealing.chain.loosen(settings)
        for step in range(comm.size if annealings else 0):
            for k, (annealing, settings) in enumerate(schedule.items()):
                seed = int(random.integers(2**62))
                if (k + step) % comm.size == comm.rank:
                    annealing.chain.walk(settings, sweeps, seed)
            for annealing in annealings:
                annealing.chain.exchange()
        for annealing, settings in schedule.items():
            annealing.chain.fit(settings)
            annealing.update(progress, settings)


def _between(first: float, last: float, share: float) -> float:
    return float(first ** (1 - share) * last**share)
