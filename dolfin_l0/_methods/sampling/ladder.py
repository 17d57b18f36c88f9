"""Parallel tempering: chains on ever softer versions of the posterior, which swap their states.

A *heat* of 0 is the posterior itself. As the heat rises, the data lose their say from the stiffest
modes down, and the price falls to just above that at which outlines melt. Objects then come and go.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import total
from ..._backend.tuning import Sampling
from ..default.state_equation.quadratic import Quadratic
from .moves import Chains
from .truth import ExactValues


class Rungs(NamedTuple):
    """For each heat: the factors on the modes, that on all of f, and the price."""

    weights: Floats
    scales: Floats
    prices: Floats


class Ladder:
    """Chains at rising ``heats``.

    Attributes:
        order: The chain on each rung.
        hottest: The heat at which the data have no say.
    """

    def __init__(self, chains: Chains, price: float, heats: Floats) -> None:
        self.chains, self._price, self.order = chains, price, list(range(len(heats)))
        self._comm, ground, grid = chains.about.H.comm, chains.ground, chains.ground.problem.grid
        caps, costs = chains.softened.move_costs
        H, height = chains.about.H, ground.materials.height
        self._top = max(H.eigenvalues.max(initial=0), total(grid.comm, H.rest) / grid.volume) or 1.0
        easy = np.interp(Sampling.EASY / height**2, costs, caps)
        self._easy = max(math.log1p(self._top / easy), 2.0)
        self.hottest = max(math.log1p(self._top * height**2 * grid.volume), self._easy)
        self.hottest, self._easy, self._top = self._comm.bcast(
            (self.hottest, self._easy, self._top)
        )
        self._least = min(price, Sampling.MELT * ground.materials.melting / ground.vertices.star)
        self.heat(heats)

    def heat(self, heats: Floats) -> None:
        """Move the rungs."""
        self.heats, self._steps = heats, list[tuple[Floats, Floats]]()
        caps = [self._top / math.expm1(heat) if heat else math.inf for heat in heats]
        scales, weights = zip(*map(self.chains.softened.softening, caps), strict=True)
        share = np.minimum(heats / self._easy, 1)
        prices = self._price ** (1 - share) * self._least**share
        self.rungs = Rungs(np.array(weights), np.array(scales), prices)

    def on(self, about: Quadratic) -> "Ladder":
        """A copy with this model."""
        old = self.chains
        labels = np.array([old.owned(k) for k in self.order])
        values = np.array([old.values(k) for k in self.order])
        return Ladder(type(old)(old.ground, about, labels, values), self._price, self.heats)

    @property
    def cold(self) -> int:
        """The chain that draws from the posterior."""
        return self.order[0]

    def walk(self, movers: Floats, sweeps: int, seeds: Floats) -> None:
        """Move each chain for which this rank is among the ``movers``."""
        for chain, weights, scale, price in zip(self.order, *self.rungs, strict=True):
            if movers[chain] == self._comm.rank:
                self.chains.walk(chain, weights, scale, price, sweeps, seeds[chain])

    def errors(self, rung: int, truth: ExactValues) -> list[float]:
        """At a rung's state: f less the model, and each further rung's energy less the first's."""
        chains, chain = self.chains, self.order[rung]
        first, *others = chains.energies(*self.rungs)[chain]
        error = truth.value(chains.vector(chain)) - chains.objective(chain)
        return [error, *(float(energy - first) for energy in others)]

    def swap(self, parity: int, random: np.random.Generator) -> None:
        """Offer every other pair of neighbouring rungs each other's chain.

        Taking the even and the odd pairs in turn lets a state travel on in one direction.
        """
        rises = np.diff(self.chains.energies(*self.rungs)[self.order], axis=1)
        up, down = rises.diagonal(), rises.diagonal(-1)
        self._steps.append((up, down))
        taken = (up - down < random.exponential(size=len(up))) & (np.arange(len(up)) % 2 == parity)
        for k in self._comm.bcast(np.flatnonzero(taken).tolist()):
            self.order[k : k + 2] = self.order[k + 1], self.order[k]

    def adapt(self) -> None:
        """Space the rungs so that all swap alike, as judged by the energies since the last time."""
        # The spread from one round to the next leaves out a drift.
        spreads = np.diff(self._steps, axis=0).std(axis=0).mean(axis=0) / math.sqrt(2)
        lengths = np.append(0, np.cumsum(spreads + 1e-3))
        beyond = np.append(lengths, lengths[-1] + spreads[-1] + 1e-3)
        heats = np.append(self.heats, 2 * self.heats[-1] - self.heats[-2])
        if heats[-1] > self.hottest:
            beyond[-1], heats[-1] = np.interp(self.hottest, heats, beyond), self.hottest
        top = min(beyond[-1], Sampling.SPACING * (len(lengths) - 1))
        self.heat(self._comm.bcast(np.interp(np.linspace(0, top, len(lengths)), beyond, heats)))


def advance(
    ladders: list[Ladder],
    rounds: int,
    sweeps: int,
    random: np.random.Generator,
    swapping: int | None = None,
) -> None:
    """In each round, every rank moves its vertices of every chain. An even number suits the swaps.

    If ``swapping`` is given, only so many of the ladders swap.
    """
    comm, count = ladders[0].chains.about.H.comm, len(ladders[0].order)
    places = np.arange(len(ladders) * count).reshape(len(ladders), count)
    for turn in range(rounds):
        for step in range(comm.size):
            movers, seeds = (places + step) % comm.size, random.integers(2**62, size=places.shape)
            for ladder, *terms in zip(ladders, movers, seeds, strict=True):
                ladder.walk(terms[0], sweeps, terms[1])
            for ladder, own in zip(ladders, movers, strict=True):
                ladder.chains.exchange(own)
        for ladder in ladders[:swapping]:
            ladder.swap(turn % 2, random)
