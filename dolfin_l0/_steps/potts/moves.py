"""Compiled local search on ½ Σ weight |u - data|² + gamma · (volume of the cells that vary).

A region has a ``mass``, the sum of its vertices' weights, and a ``mean``. An infinite weight pins
a vertex and its region to the vertex's value. ``slack`` is the volume that may still be spent: no
move overdraws it, and a search that starts over budget ends as soon as it fits. ``surplus``
is the volume whose saving is still worth gamma. Without that cap, an object whose outline is a
little too long for the budget would vanish, where it only has to shrink.
"""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Floats, Ints, Mask, inline, kernel
from ..._constraint.regions import find

UNLIMITED = 2**62


class Graph(NamedTuple):
    """The cells, their integer volumes, the cells around each owned vertex, and the data.

    ``boxes`` says that the cells are quadrilaterals or hexahedra. Among those, a straight outline
    can move only by way of steps that flatten no cell.
    """

    cells: Ints
    units: Ints
    first: Ints
    star: Ints
    data: Floats
    weights: Floats
    boxes: bool


class State(NamedTuple):
    """The vertices' labels, and by label the mass, mean and number of vertices."""

    labels: Ints
    mass: Floats
    mean: Floats
    size: Ints


@kernel
def stars(cells: Ints, n: int) -> tuple[Ints, Ints]:
    """The cells around each of the first n vertices, in compressed rows."""
    first = np.zeros(n + 2, dtype=np.int64)
    for v in cells.ravel():
        if v < n:
            first[v + 2] += 1
    first = np.cumsum(first)
    star = np.empty(first[-1], dtype=np.int32)
    for i in range(len(cells)):
        for corner in range(cells.shape[1]):
            v = cells[i, corner]
            if v < n:
                star[first[v + 1]] = i
                first[v + 1] += 1
    return first[:-1], star


@kernel
def constant_cells(cells: Ints, values: Floats) -> Mask:
    """The cells whose vertices have equal rows of ``values``."""
    flat = np.ones(len(cells), dtype=np.bool_)
    for i in range(len(cells)):
        for corner in range(1, cells.shape[1]):
            for k in range(values.shape[1]):
                flat[i] &= values[cells[i, corner], k] == values[cells[i, 0], k]
    return flat


@kernel
def flat_cells(cells: Ints, labels: Ints, outline: Mask) -> Mask:
    """The cells with one label. The vertices of the others are marked in ``outline``."""
    flat = np.empty(len(cells), dtype=np.bool_)
    for i in range(len(cells)):
        label, same = labels[cells[i, 0]], True
        for corner in range(1, cells.shape[1]):
            same &= labels[cells[i, corner]] == label
        flat[i] = same
        if not same:
            for corner in range(cells.shape[1]):
                outline[cells[i, corner]] = True
    return flat


@kernel
def spread(cells: Ints, flat: Mask, values: Floats) -> Floats:
    """For each vertex, its own value plus the mean values of the flat cells around it."""
    result = values.copy()
    for i in range(len(cells)):
        if flat[i]:
            mean = 0.0
            for corner in range(cells.shape[1]):
                mean += values[np.uint32(cells[i, corner])]
            for corner in range(cells.shape[1]):
                result[np.uint32(cells[i, corner])] += mean / cells.shape[1]
    return result


@kernel
def moments(labels: Ints, data: Floats, weights: Floats, count: int) -> Floats:
    """By label: the number of vertices, their weight, and their weighted data.

    Pinned vertices add their infinite weight but no data.
    """
    sums = np.zeros((count, data.shape[1] + 2))
    for v in range(len(data)):
        sums[labels[v], 0] += 1
        sums[labels[v], 1] += weights[v]
        if weights[v] < np.inf:
            for k in range(data.shape[1]):
                sums[labels[v], k + 2] += weights[v] * data[v, k]
    return sums


@inline
def _distance(first: Floats, a: int, second: Floats, b: int) -> float:
    result = 0.0
    for k in range(first.shape[1]):
        result += (first[a, k] - second[b, k]) ** 2
    return result


@kernel
def misfit(graph: Graph, state: State) -> float:
    """½ Σ weight |mean - data|² over the owned vertices."""
    data, weights, labels, mean = graph.data, graph.weights, state.labels, state.mean
    result = 0.0
    for v in range(len(data)):
        if weights[v] < np.inf:
            result += 0.5 * weights[v] * _distance(data, v, mean, labels[v])
    return result


@inline
def _shift(mass: Floats, mean: Floats, a: int, weight: float, source: Floats, row: int) -> None:
    """Add a weighted value to a region, or take it out with a negative weight."""
    if mass[a] < np.inf:
        mass[a] = max(mass[a] + weight, 1e-12 * abs(weight))
        share = weight / mass[a]
        for k in range(mean.shape[1]):
            mean[a, k] += share * (source[row, k] - mean[a, k])


@kernel
def merge(
    graph: Graph,
    state: State,
    outline: Mask,
    ours: Mask,
    gamma: float,
    credit: float,
    slack: int,
    surplus: int,
) -> None:
    """Let each region in turn merge with the neighbour that gains most, if one gains.

    Single vertices free no cell by merging in pairs, so a cell with more than two labels counts
    too, for the share ``credit`` / (labels - 1). The lighter region must be ``ours`` to give away.
    """
    cells, units, first, star = graph.cells, graph.units, graph.first, graph.star
    labels, mass, mean, size = state
    regions, corners = len(mass), cells.shape[1]
    parent = np.arange(regions, dtype=np.int32)
    head, tail = np.full(regions, -1, dtype=np.int32), np.full(regions, -1, dtype=np.int32)
    following = np.full(len(graph.data), -1, dtype=np.int32)
    for v in range(len(following) - 1, -1, -1):
        if outline[v]:
            following[v], head[labels[v]] = head[labels[v]], v
            if following[v] < 0:
                tail[labels[v]] = v
    interface, neighbours = np.zeros(regions), np.empty(regions, dtype=np.int32)
    others, done = np.empty(corners, dtype=np.int32), np.zeros(regions, dtype=np.bool_)
    over_budget = slack < 0

    for a in range(regions):
        if done[a] or parent[a] != a:
            continue
        found, v = 0, head[a]
        while v >= 0:
            for entry in range(first[v], first[v + 1]):
                i, distinct, own = star[entry], 0, 0
                for corner in range(corners):
                    b = find(parent, labels[cells[i, corner]])
                    new = b != a
                    own += not new
                    for j in range(distinct):
                        new &= others[j] != b
                    others[distinct] = b
                    distinct += new
                if distinct == 1 or (distinct > 1 and credit > 0):
                    # The cell is met once from each of the region's vertices in it.
                    share = units[i] * (1.0 if distinct == 1 else credit / distinct) / own
                    for j in range(distinct):
                        if interface[others[j]] == 0:
                            neighbours[found] = others[j]
                            found += 1
                        interface[others[j]] += share
            v = following[v]

        best, lowest, freed = -1, gamma, 0.0
        for j in range(found):
            b = neighbours[j]
            distance = _distance(mean, a, mean, b)
            cost = 0.5 * distance / (1 / mass[a] + 1 / mass[b]) if distance > 0 else 0.0
            worth = min(interface[b], surplus)
            if cost < lowest * worth and ours[a if mass[a] <= mass[b] else b]:
                best, lowest, freed = b, cost / worth, interface[b]
            interface[b] = 0.0
        if best < 0:
            continue
        light, heavy = (a, best) if mass[a] <= mass[best] else (best, a)
        _shift(mass, mean, heavy, mass[light], mean, light)
        parent[light], done[heavy] = heavy, True
        size[heavy], size[light] = size[heavy] + size[light], 0
        if head[heavy] < 0:
            head[heavy], tail[heavy] = head[light], tail[light]
        elif head[light] >= 0:
            following[tail[heavy]], tail[heavy] = head[light], tail[light]
        if over_budget:
            slack += int(freed + 0.5)
            if slack >= 0:
                break
    for v in range(len(labels)):
        labels[v] = find(parent, labels[v])


@kernel
def sweep(
    graph: Graph,
    state: State,
    active: Mask,
    movable: Mask,
    gamma: float,
    heat: Floats,
    seed: int,
    slack: int,
    surplus: int,
    sweeps: int,
) -> None:
    """Move each active vertex to its best neighbouring region, or out on its own.

    Each choice is favoured by a random entry of ``heat`` times gamma times the mean volume of the
    vertex's cells; Gumbel noise makes this Gibbs sampling. Vertices deep in a region fall asleep.
    """
    cells, units, first, star, data, weights, boxes = graph
    labels, mass, mean, size = state
    corners, over_budget = cells.shape[1], slack < 0
    unused = np.flatnonzero(size == 0)
    spare = len(unused)
    bonus, choices = np.zeros(len(mass), dtype=np.int64), np.empty(len(mass), dtype=np.int32)
    draw, mask = seed, len(heat) - 1
    for turn in range(sweeps):
        cooling = min(1.0, 2.0 * (sweeps - 1 - turn) / sweeps)
        for v in range(len(data)):
            if not (active[v] and movable[v]):
                continue
            # A cell is flat if its other vertices agree on a label and v takes it.
            a, weight, found, volume = labels[v], weights[v], 0, 0
            labels[v] = -1
            for entry in range(first[v], first[v + 1]):
                i = np.uint32(star[entry])
                high, low = np.int32(-1), np.uint32(0xFFFFFFFF)
                for corner in range(corners):
                    label = labels[np.uint32(cells[i, corner])]
                    high, low = max(high, label), min(low, np.uint32(label))
                volume += units[i]
                if high == low:
                    choices[found] = high
                    found += bonus[low] == 0
                    bonus[low] += units[i]
            for entry in range(first[v], first[v + 1] * boxes):
                for corner in range(corners):
                    b = labels[cells[star[entry], corner]]
                    new = b >= 0 and b != a
                    for j in range(found):
                        new &= choices[j] != b
                    choices[found] = b
                    found += new
            held = bonus[a]
            active[v] = held < volume
            scale = cooling * gamma * volume / max(first[v + 1] - first[v], 1)
            draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF
            noise = draw >> 8

            best, gained = a, held
            lowest = -gamma * held - scale * heat[noise & mask]
            if size[a] > 1:
                leverage = max(1 / weight - 1 / mass[a], 1e-9 / weight)
                lowest += 0.5 * _distance(data, v, mean, a) / leverage
                alone = -scale * heat[(noise + 1) & mask]
                if alone < lowest and spare > 0 and held <= max(slack, 0):
                    best, lowest, gained = -1, alone, 0
            for j in range(found):
                b = choices[j]
                if b != a and held - bonus[b] <= max(slack, 0):
                    energy = 0.5 * _distance(data, v, mean, b) / (1 / weight + 1 / mass[b])
                    saved = min(bonus[b], held + max(surplus, 0))
                    energy -= gamma * saved + scale * heat[(noise + 2 + j) & mask]
                    if energy < lowest:
                        best, lowest, gained = b, energy, bonus[b]
                bonus[b] = 0

            if best < 0:
                spare -= 1
                best = unused[spare]
                mass[best] = 0.0
                for k in range(data.shape[1]):
                    mean[best, k] = data[v, k]
            labels[v] = best
            if best == a:
                continue
            _shift(mass, mean, best, weight, data, v)
            size[best] += 1
            size[a] -= 1
            if size[a] > 0:
                _shift(mass, mean, a, -weight, data, v)
            elif spare < len(unused):
                unused[spare] = a
                spare += 1
            for entry in range(first[v], first[v + 1]):
                for corner in range(corners):
                    active[cells[star[entry], corner]] = True
            surplus -= gained - held
            if slack < UNLIMITED:
                slack += gained - held
                if over_budget and slack >= 0:
                    return
