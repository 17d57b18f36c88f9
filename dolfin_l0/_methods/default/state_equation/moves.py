"""Compiled local search on the labels of a band's nodes, under a dense quadratic model of f.

A move gives one node the label of a neighbour, or a value of its own. Its effect on f is taken
with the model's true curvature, and with the values of the largest regions at their new optimum:
otherwise no region could shrink, since that has to go with a rise of its value.

The budget enters by a price gamma on the support, which rises while the support exceeds it and
falls otherwise. Savings far below the budget earn little, so that regions shrink and do not vanish.
"""

from typing import NamedTuple

import numpy as np

from ...._backend.arrays import Floats, Ints, Mask, inline, kernel

_SMALLEST = 3  # vertices; in a smaller region, one move changes the value's curvature too much
_CHOICES = 6  # neighbouring labels that a node considers
_BELOW = 0.3  # the share of the price that counts below the budget


class Graph(NamedTuple):
    """The cells, their costs, the cells around each movable node, and the nodes' bounds.

    ``levels`` says that the labels' values are given, and ``free_vertices`` that a node may take a
    new one. If ``zero`` is not negative, only cells with that label are free of charge.
    """

    cells: Ints
    units: Ints
    first: Ints
    star: Ints
    lower: Floats
    upper: Floats
    levels: bool
    free_vertices: bool
    zero: int


class Labelling(NamedTuple):
    """The nodes' labels, and by label the value, its bounds and the number of vertices."""

    labels: Ints
    values: Floats
    low: Floats
    high: Floats
    sizes: Ints


class Quadratic(NamedTuple):
    """The Hessian H and gradient G, and the regions whose values follow the moves.

    With their indicator vectors as the rows of P, W = P H, A = W Pᵀ and r = P G. ``slots`` has
    each label's first row, or -1.
    """

    H: Floats
    G: Floats
    slots: Ints
    owners: Ints
    W: Floats
    A: Floats
    r: Floats


@inline
def _invert(A: Floats, free: Mask, inverse: Floats) -> None:
    """The inverse of the free rows and columns, less those that depend on the others."""
    p = len(A)
    for i in range(p):
        for j in range(p):
            inverse[i, j] = A[i, j] if free[i] and free[j] else 0.0
    for k in range(p):
        pivot = inverse[k, k]
        scale = 1 / pivot if pivot > 1e-9 * abs(A[k, k]) else 0.0
        for i in range(p):
            if i != k:
                factor = inverse[i, k] * scale
                for j in range(p):
                    inverse[i, j] -= factor * inverse[k, j]
                inverse[i, k] = -factor
        for j in range(p):
            inverse[k, j] *= scale
        inverse[k, k] = scale


@kernel
def walk(
    graph: Graph,
    state: Labelling,
    model: Quadratic,
    excess: int,
    gamma: float,
    priced: bool,
    temperature: float,
    roughness: float,
    steps: int,
    gumbel: Floats,
    seed: int,
) -> float:
    """Change ``state`` by ``steps`` sweeps of annealing or, at temperature 0, moves of tabu search.

    Tabu search always takes the best move of a node that has not just moved, even uphill, and ends
    on the best labelling that fitted the budget. ``excess`` is the support less the budget. If
    ``priced``, there is no budget, and gamma stays as it is.

    An outline can only shrink by way of rougher ones, against the pull of the data. So the
    temperature never falls below ``roughness`` times the price of a cell. ``gumbel`` has 1024
    draws of the noise that makes the choice of the best move a Gibbs sampler.

    Returns:
        The price, averaged over the last steps.
    """
    cells, units, first, star, lower, upper, levels, free_vertices, zero = graph
    labels, values, low, high, sizes = state
    H, G, slots, owners, W, A, r = model
    count, corners, m, p = len(first) - 1, cells.shape[1], values.shape[1], len(r)
    tabu, unit = temperature == 0, units.sum() / len(units)
    draw, heat, usual, highest = seed, 0.0, gamma, 1e8 * gamma

    # G belongs to the values less their shifts, which spares its update when they move.
    shift, w, change, inverse = np.zeros(p), np.zeros(p), np.zeros(p), np.zeros((p, p))
    g, delta, pushed, own = np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m)
    free = np.ones(p, dtype=np.bool_)
    for j in range(p):
        free[j] = low[owners[j], j % m] < values[owners[j], j % m] < high[owners[j], j % m]
    _invert(A, free, inverse)
    unused = np.flatnonzero((sizes == 0) & (slots < 0))
    spare = len(unused)
    bonus, seen = np.zeros(len(sizes), dtype=np.int64), np.full(len(sizes), -1)
    # Each node's neighbouring labels, and the support that taking each or none of them would add.
    choices, costs = (
        np.empty((count, _CHOICES), np.int32),
        np.empty((count, _CHOICES + 1), np.int64),
    )
    listed, visit = np.full(count, -1), 0
    awake, barred = np.ones(count, dtype=np.bool_), np.zeros(count, dtype=np.int64)
    energy, least = 0.0, 0.0 if excess <= 0 else np.inf
    kept_labels, kept_values = labels.copy(), values.copy()

    for step in range(steps if tabu else steps * count):
        begin = 0 if tabu else step % count
        if begin == 0:
            pressure = min(max(excess / (4 * unit), 1.0), 3.0) if excess > 0 else -1.0
            pressure = 0.0 if priced else pressure
            gamma = min(gamma * np.exp((0.08 if tabu else 0.05) * pressure), highest)
            heat = max(temperature, roughness * gamma * unit)
            usual *= (gamma / usual) ** 0.03
        if not (tabu or awake[begin]):
            continue
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF
        chosen, target, lowest, added = (
            -1,
            -1,
            np.inf if tabu else -heat * gumbel[(draw >> 8) & 1023],
            0,
        )
        for v in range(begin, count if tabu else begin + 1):
            if not awake[v] or barred[v] > step:
                continue
            a = labels[v]
            if listed[v] < 0:  # a cell is flat if its other nodes agree on a label, and v takes it
                found, visit = 0, visit + 1
                seen[a], labels[v] = visit, -1
                for entry in range(first[v], first[v + 1]):
                    cell = np.uint32(star[entry])
                    top, bottom = np.int32(-1), np.uint32(0xFFFFFFFF)
                    for corner in range(corners):
                        label = labels[np.uint32(cells[cell, corner])]
                        top, bottom = max(top, label), min(bottom, np.uint32(label))
                    if corners == 1 and zero >= len(values):
                        continue
                    if corners == 1:  # the cell is flat if v alone takes the label of zero
                        top, bottom = np.int32(zero), np.uint32(zero)
                    for side in range(2):
                        label = np.int32(bottom) if side else top
                        if seen[label] != visit and found < _CHOICES:
                            seen[label], choices[v, found] = visit, label
                            found += 1
                    if top == bottom and seen[top] == visit and (zero < 0 or top == zero):
                        bonus[bottom] += units[cell]
                for option in range(found):
                    costs[v, option] = bonus[a] - bonus[choices[v, option]]
                    bonus[choices[v, option]] = 0
                labels[v], listed[v], costs[v, _CHOICES], bonus[a] = a, found, bonus[a], 0
            found, held = listed[v], costs[v, _CHOICES]
            dear = count > 200 or not tabu if priced else held > max(-excess, 0)
            if found == 0 and dear:  # deep in a region, and not worth freeing
                awake[v] = False
                continue
            for k in range(m):
                g[k] = G[v * m + k]
                for j in range(p):
                    g[k] += W[j, v * m + k] * shift[j]
            alone = free_vertices and spare > 0
            further = len(values) if levels else int(alone and not (tabu and sizes[a] == 1))
            for option in range(found + further):
                b, allowed, cost = option - found if levels else -1, True, held
                if option < found:
                    b, cost = choices[v, option], costs[v, option]
                elif levels:
                    allowed = b != a and found < _CHOICES
                    for j in range(found):
                        allowed &= choices[v, j] != b
                for k in range(m):
                    if b >= 0:
                        value = values[b, k]
                        allowed &= lower[v, k] <= value <= upper[v, k]
                    else:
                        curvature = H[v * m + k, v * m + k]
                        value = values[a, k] - (g[k] / curvature if curvature > 0 else 0.0)
                        value = min(max(value, lower[v, k]), upper[v, k])
                    delta[k] = value - values[a, k]
                if not allowed:
                    continue
                gain = 0.0
                for j in range(p):
                    w[j] = 0.0
                for k in range(m):
                    pushed[k] = g[k]
                    for c in range(m):
                        pushed[k] += H[v * m + k, v * m + c] * delta[c]
                    gain += 0.5 * delta[k] * (g[k] + pushed[k])
                    for j in range(p):
                        w[j] += W[j, v * m + k] * delta[k]
                    if slots[a] >= 0:
                        w[slots[a] + k] -= pushed[k]
                    if b >= 0 and slots[b] >= 0:
                        w[slots[b] + k] += pushed[k]
                for j in range(p):
                    row = 0.5 * inverse[j, j] * w[j]
                    for c in range(j):
                        row += inverse[j, c] * w[c]
                    gain -= row * w[j]
                over = cost if priced else max(excess + cost, 0) - max(excess, 0)
                score = gain + gamma * (_BELOW * cost + (1 - _BELOW) * over)
                score -= heat * gumbel[((draw >> 8) + 1 + option) & 1023]
                if score < lowest:
                    chosen, target, lowest, added = v, b, score, cost
                    for k in range(m):
                        own[k] = min(max(values[a, k] + delta[k], lower[v, k]), upper[v, k])
        if chosen < 0:
            continue

        v, a, b = chosen, labels[chosen], target
        if b < 0:
            spare -= 1
            b = unused[spare]
            for k in range(m):
                values[b, k], low[b, k], high[b, k] = own[k], -np.inf, np.inf
        for k in range(m):
            delta[k], g[k] = values[b, k] - values[a, k], G[v * m + k]
            low[b, k], high[b, k] = max(low[b, k], lower[v, k]), min(high[b, k], upper[v, k])
            for j in range(p):
                g[k] += W[j, v * m + k] * shift[j]
                r[j] += W[j, v * m + k] * delta[k]
        for k in range(m):
            dof, push, amount = v * m + k, g[k], delta[k]
            for c in range(m):
                push += H[dof, v * m + c] * delta[c]
            energy += 0.5 * delta[k] * (g[k] + push)
            for side in range(2):
                slot, sign = (slots[a], -1.0) if side == 0 else (slots[b], 1.0)
                if slot >= 0:
                    slot += k
                    r[slot] += sign * push
                    amount -= sign * shift[slot]
                    for j in range(p):
                        A[j, slot] += sign * W[j, dof]
                    for c in range(len(G)):
                        W[slot, c] += sign * H[dof, c]
                    for j in range(p):
                        A[slot, j] += sign * W[j, dof]
            for c in range(len(G)):
                G[c] += amount * H[dof, c]
        labels[v], excess = b, excess + added
        sizes[a], sizes[b] = sizes[a] - 1, sizes[b] + 1
        if sizes[a] == 0 and slots[a] < 0 and not levels and spare < len(unused):
            unused[spare] = a
            spare += 1
        for entry in range(first[v], first[v + 1]):
            for corner in range(corners):
                node = cells[star[entry], corner]
                if node < count:
                    awake[node], listed[node] = True, -1

        # The large regions' values go to their optimum, or as far as their bounds allow.
        for j in range(p):
            c, k = owners[j], j % m
            room = values[c, k] - low[c, k] if r[j] > 0 else high[c, k] - values[c, k]
            free[j] = sizes[c] >= _SMALLEST and room > 0
        _invert(A, free, inverse)
        length = 1.0
        for j in range(p):
            c, k, change[j] = owners[j], j % m, 0.0
            for i in range(p):
                change[j] -= inverse[j, i] * r[i]
            room = values[c, k] - low[c, k] if change[j] < 0 else high[c, k] - values[c, k]
            if abs(change[j]) * length > room:
                length = room / abs(change[j])
        for j in range(p):
            c, k = owners[j], j % m
            energy += length * (1 - length / 2) * r[j] * change[j]
            moved = values[c, k] + length * change[j] * (1 + 1e-12)
            values[c, k] = min(max(moved, low[c, k]), high[c, k])
            shift[j] += length * change[j]
        for j in range(p):
            for i in range(p):
                r[j] += length * A[j, i] * change[i]

        if tabu:
            barred[v] = step + 2 + (draw >> 8) % min(3 + count // 8, 14)
            if (priced or excess <= 0) and energy + priced * gamma * excess < least:
                least = energy + priced * gamma * excess
                for i in range(count):
                    kept_labels[i] = labels[i]
                for i in range(len(values)):
                    for k in range(m):
                        kept_values[i, k] = values[i, k]
    if tabu and least < np.inf:
        for i in range(count):
            labels[i] = kept_labels[i]
        for i in range(len(values)):
            for k in range(m):
                values[i, k] = kept_values[i, k]
    return usual
