"""The global optimum on a line: the best fit with at most a given number of segments.

Dynamic programming solves the problem with a price gamma on each segment in about linear time.
A secant search finds the price at which the wanted count is optimal, or at which the optimal count
jumps across it. In the second case the price still bounds how much any cut can cost, which leaves
few places for a second dynamic program, over places and counts, to try.
"""

import numpy as np

from ..._backend.arrays import Floats, Ints
from ..._backend.kernels import Kernels

_TABLE = 200_000_000  # entries of the second program
_C = Kernels(__file__)


def best_cuts(data: Floats, weights: Floats, segments: int, length: int = 1) -> Ints:
    """The starts of the optimal segments of at least this length, for arrays of shape (n, m)."""
    finest = np.arange(len(data)) if length == 1 else priced_cuts(data, weights, 0.0, length)
    if segments >= len(finest):
        return finest
    gamma, cuts = _price(data, weights, segments, length, finest)
    if len(cuts) == segments:
        return cuts
    forward = _priced(data, weights, gamma, length)[0]
    backward = _priced(data[::-1].copy(), weights[::-1].copy(), gamma, length)[0][::-1]
    # How much dearer than the priced optimum any solution is that has a cut at each place.
    loss = forward + backward - forward[-1]
    slack = 0.01 * gamma
    while slack < 8 * gamma * (segments - len(cuts)):
        allowed = slack + 1e-12 * forward[-1]
        places = np.union1d(np.flatnonzero(loss <= allowed), [0, len(data)])
        mean, *blocks = _blocks(data, weights, places[:-1])
        chosen, costs = np.full(segments, -1, dtype=np.int64), (forward[places], loss[places])
        sizes = places, length, segments, _TABLE
        _C.counted(mean, *mean.shape, *blocks, *costs, gamma, allowed, *sizes, chosen)
        if chosen[0] == -2:
            raise ValueError(
                "data has so many equally good fits that the exact search exceeds its limit of "
                "200 million states. Split the signal, or add a trace of noise."
            )
        if chosen[0] == 0:
            return places[chosen[chosen >= 0]]
        slack *= 3
    return cuts  # further segments gain nothing beyond rounding


def priced_cuts(data: Floats, weights: Floats, gamma: float, length: int = 1) -> Ints:
    """The same with a price on each cut, in place of their number."""
    return _priced(data, weights, gamma, length)[1]


def _blocks(data: Floats, weights: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    """The mean, weight and misfit of each block."""
    mass = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights * data, starts) / np.where(mass > 0, mass, 1)
    spread = data - np.repeat(mean, np.diff(starts, append=len(data)), axis=0)
    return mean, mass, 0.5 * np.add.reduceat((weights * spread**2).sum(axis=1), starts)


def _price(
    data: Floats, weights: Floats, segments: int, length: int, finest: Ints
) -> tuple[float, Ints]:
    """The critical price, and an optimal solution at it with no more than ``segments``."""
    n = len(data)
    few = np.zeros(1, dtype=np.int64)
    few_cost = _blocks(data, weights, few)[2][0]
    many, many_cost = len(finest), 0.0 if length == 1 else _blocks(data, weights, finest)[2].sum()
    if segments == 1 or few_cost == 0:
        return few_cost, few
    # High prices are slow on smooth data, so the first one comes from a shorter signal.
    gamma, stride, guessing = few_cost / n, n // max(1000, 20 * segments), True
    if stride > 3:
        mean, mass, _ = _blocks(data, weights, np.arange(0, n, stride))
        gamma = _price(mean, mass, segments, 1, np.arange(len(mean)))[0] or gamma
    factor = 1.5
    while True:
        cuts = _priced(data, weights, gamma, length)[1]
        if not guessing and not len(few) < len(cuts) < many:
            return gamma, few
        cost = _blocks(data, weights, cuts)[2].sum()
        if len(cuts) == segments:
            return gamma, cuts
        if len(cuts) < segments:
            few, few_cost = cuts, cost
        else:
            many, many_cost = len(cuts), cost
        secant = (few_cost - many_cost) / (many - len(few))
        if not secant > 0:
            return 0.0, few
        guess = gamma * factor if len(cuts) > segments else gamma / factor
        guessing = guessing and (guess < secant if len(cuts) > segments else guess > secant)
        gamma, factor = guess if guessing else secant, 1.5 * factor


def _priced(data: Floats, weights: Floats, gamma: float, length: int) -> tuple[Floats, Ints]:
    """The optimal cost of every prefix, and the starts of the optimal segments."""
    best, cuts = np.zeros(len(data) + 1), np.zeros(len(data), dtype=bool)
    _C.priced(data, *data.shape, weights, gamma, length, best, cuts)
    return best, np.flatnonzero(cuts)
