"""The global optimum on a line: the best fit with at most a given number of segments.

Dynamic programming solves the problem with a price gamma on each segment in about linear time.
A secant search finds the price at which the wanted count is optimal, or at which the optimal count
jumps across it. In the second case the price still bounds how much any cut can cost, which leaves
few places for a second dynamic program, over places and counts, to try.
"""

import numpy as np

from ..._backend.arrays import Floats, Ints, inline, kernel

_TABLE = 200_000_000  # entries of the second program


def best_cuts(data: Floats, weights: Floats, segments: int) -> Ints:
    """The starts of the optimal segments, for data of shape (n, m) with positive weights."""
    if segments >= len(data):
        return np.arange(len(data))
    gamma, cuts = _price(data, weights, segments)
    if len(cuts) == segments:
        return cuts
    forward = _priced(data, weights, gamma)[0]
    backward = _priced(data[::-1].copy(), weights[::-1].copy(), gamma)[0][::-1]
    # How much dearer than the priced optimum any solution is that has a cut at each place.
    loss = forward + backward - forward[-1]
    slack = 0.01 * gamma
    while slack < 8 * gamma * (segments - len(cuts)):
        allowed = slack + 1e-12 * forward[-1]
        places = np.union1d(np.flatnonzero(loss <= allowed), [0, len(data)])
        blocks = _blocks(data, weights, places[:-1])
        chosen = _counted(*blocks, forward[places], loss[places], gamma, allowed, segments, _TABLE)
        if len(chosen):
            return places[chosen]
        slack *= 3
    return cuts  # further segments gain nothing beyond rounding


def priced_cuts(data: Floats, weights: Floats, gamma: float) -> Ints:
    """The same with a price on each cut, in place of their number."""
    return _priced(data, weights, gamma)[1]


def _blocks(data: Floats, weights: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    """The mean, weight and misfit of each block."""
    mass = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights[:, None] * data, starts) / mass[:, None]
    spread = data - np.repeat(mean, np.diff(starts, append=len(data)), axis=0)
    return mean, mass, 0.5 * np.add.reduceat(weights * (spread**2).sum(axis=1), starts)


def _price(data: Floats, weights: Floats, segments: int) -> tuple[float, Ints]:
    """The critical price, and an optimal solution at it with no more than ``segments``."""
    n = len(data)
    few = np.zeros(1, dtype=np.int64)
    few_cost = _blocks(data, weights, few)[2][0]
    many, many_cost = n, 0.0
    if segments == 1 or few_cost == 0:
        return few_cost, few
    # High prices are slow on smooth data, so the first one comes from a shorter signal.
    gamma, stride, guessing = few_cost / n, n // max(1000, 20 * segments), True
    if stride > 3:
        gamma = _price(*_blocks(data, weights, np.arange(0, n, stride))[:2], segments)[0] or gamma
    factor = 1.5
    while True:
        cuts = _priced(data, weights, gamma)[1]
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


@inline
def _extend(
    mass: Floats, mean: Floats, value: Floats, count: int, weight: float, data: Floats, t: int
) -> None:
    """Append sample t to each open segment, by Welford's update."""
    for k in range(data.shape[1]):
        sample = data[t, k]
        for j in range(count):
            share, step = weight / (mass[j] + weight), sample - mean[k, j]
            value[j] += 0.5 * share * mass[j] * step * step
            mean[k, j] += share * step
    for j in range(count):
        mass[j] += weight


@inline
def _open(
    start: Ints, mass: Floats, mean: Floats, value: Floats, j: int, t: int, base: float
) -> None:
    start[j], mass[j], value[j] = t, 0.0, base
    for k in range(len(mean)):
        mean[k, j] = 0.0


@inline
def _keep(start: Ints, mass: Floats, mean: Floats, value: Floats, j: int, kept: int) -> None:
    start[kept], mass[kept], value[kept] = start[j], mass[j], value[j]
    for k in range(len(mean)):
        mean[k, kept] = mean[k, j]


@kernel
def _priced(data: Floats, weights: Floats, gamma: float) -> tuple[Floats, Ints]:
    """The optimal cost of every prefix, and the starts of the optimal segments."""
    n, m = data.shape
    best, back = np.zeros(n + 1), np.zeros(n + 1, dtype=np.int64)
    start, mass, value, mean = np.empty(n, np.int64), np.empty(n), np.empty(n), np.empty((m, n))
    count = 0
    for t in range(n):
        _open(start, mass, mean, value, count, t, best[t])
        count += 1
        _extend(mass, mean, value, count, weights[t], data, t)
        winner = np.argmin(value[:count])
        best[t + 1], back[t + 1] = value[winner] + gamma, start[winner]
        if t % (8 + count // 16):
            continue
        # The levels at which a segment beats a new one form a ball. It is dropped if that ball
        # is empty, or lies within the ball in which an older segment beats it.
        kept = 0
        for j in range(count):
            useful = value[j] < best[t + 1]
            for r in (kept - 1, (t * 31 + j * 17) % max(kept, 1)):
                if useful and kept > 0 and mass[r] > 1.000001 * mass[j]:
                    between, distance = mass[r] - mass[j], 0.0
                    for k in range(m):
                        distance += (mean[k, r] - mean[k, j]) ** 2
                    lead = value[j] - value[r] + 0.5 * distance * mass[r] * mass[j] / between
                    reach = np.sqrt(distance) * mass[r] / between
                    reach += np.sqrt(2 * (best[t + 1] - value[j]) / mass[j])
                    useful = 1.000001 * reach**2 >= 2 * lead / between
            if useful:
                _keep(start, mass, mean, value, j, kept)
                kept += 1
        count = kept
    cuts = [back[n]]
    while cuts[-1] > 0:
        cuts.append(back[cuts[-1]])
    return best, np.array(cuts[::-1])


@kernel
def _counted(
    data: Floats,
    weights: Floats,
    misfits: Floats,
    best: Floats,
    loss: Floats,
    gamma: float,
    slack: float,
    segments: int,
    limit: int,
) -> Ints:
    """The best solution with exactly ``segments``, among those within ``slack`` of the optimum.

    For each place, the table holds a run of counts, and for each of them the least excess over
    the priced optimum ``best`` of the prefix.
    """
    n, m = data.shape
    start, mass, value, mean = np.empty(n, np.int64), np.empty(n), np.empty(n), np.empty((m, n))
    lowest, first = np.zeros(n + 1, dtype=np.int64), np.zeros(n + 2, dtype=np.int64)
    excess, origin = [0.0], [np.int32(0)]
    first[1] = 1
    row, sources = np.full(segments + 2, np.inf), np.zeros(segments + 2, dtype=np.int32)
    count = 0
    for t in range(1, n + 1):
        if first[t] > first[t - 1]:
            _open(start, mass, mean, value, count, t - 1, best[t - 1])
            count += 1
        _extend(mass, mean, value, count, weights[t - 1], data, t - 1)
        low, high, kept, room = segments + 1, -1, 0, slack - loss[t]
        for j in range(count):
            value[j] += misfits[t - 1]
            s, step = start[j], value[j] + gamma - best[t]
            if step <= room:
                for entry in range(first[s], first[s + 1]):
                    used, reached = lowest[s] + entry - first[s] + 1, excess[entry] + step
                    if used <= segments and reached <= room and reached < row[used]:
                        row[used], sources[used] = reached, s
                        low, high = min(low, used), max(high, used)
            if value[j] <= best[t] + slack:
                _keep(start, mass, mean, value, j, kept)
                kept += 1
        count, lowest[t] = kept, low
        for used in range(low, high + 1):
            excess.append(row[used])
            origin.append(sources[used])
            row[used] = np.inf
        first[t + 1] = len(excess)
        if len(excess) > limit:
            raise ValueError(
                "data has so many equally good fits that the exact search exceeds its limit of "
                "200 million states. Split the signal, or add a trace of noise."
            )
    if not lowest[n] <= segments < lowest[n] + first[n + 1] - first[n]:
        return np.empty(0, dtype=np.int64)
    cuts, t = np.empty(segments, dtype=np.int64), n
    for used in range(segments, 0, -1):
        t = cuts[used - 1] = origin[first[t] + used - lowest[t]]
    return cuts
