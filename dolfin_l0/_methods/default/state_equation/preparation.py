"""Before the search on a band: its first labels, and a model that suits a nonlinear f."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import csr_matrix, identity, kron
from scipy.special import exprel

from ...._backend.arrays import Floats, Ints
from ...._constraint.regions import components
from .band import Nodes


def _edges(nodes: Nodes) -> Ints:
    """The pairs of different nodes that share a cell."""
    count = len(nodes.values)
    keys = [
        np.minimum(a, b).astype(np.int64) * count + np.maximum(a, b)
        for a, b in combinations(nodes.cells.T, 2)
    ]
    edges = np.column_stack(np.divmod(np.unique(np.array(keys, dtype=np.int64)), count)).astype(
        np.int32
    )
    return edges[edges[:, 0] != edges[:, 1]]


def joined(nodes: Nodes, simplify: bool) -> tuple[Ints, Floats]:
    """Labels under which thin objects move as a whole, and the nodes' values for them.

    Where an object has no flat cell, each of its vertices is a region. Those with equal values are
    joined. If ``simplify``, so are the most similar ones, until no two such regions are neighbours.
    """
    edges, x = _edges(nodes), nodes.values
    equal = (x[edges[:, 0]] == x[edges[:, 1]]).all(axis=1)
    labels = components(nodes.regions[edges], equal, nodes.regions.max() + 1)[0][nodes.regions]
    pinned = (nodes.lower == nodes.upper).any(axis=1)
    while simplify:
        count, corners = labels.max() + 1, labels[nodes.cells]
        thin = np.bincount(labels, pinned | (np.arange(len(x)) >= nodes.movable)) == 0
        thin[corners[(corners == corners[:, :1]).all(axis=1), 0]] = False
        crossing = edges[labels[edges[:, 0]] != labels[edges[:, 1]]]
        pairs, mass = labels[crossing], np.bincount(labels, nodes.masses)
        crowded = np.isin(np.arange(count), pairs[thin[pairs].all(axis=1)])
        if not crowded.any():
            break
        loss = np.square(x[crossing[:, 0]] - x[crossing[:, 1]]).sum(axis=1) / (1 / mass[pairs]).sum(
            axis=1
        )
        order = np.argsort(np.where(crowded[pairs].any(axis=1), loss, np.inf))
        chosen, taken = np.zeros(len(pairs), dtype=bool), np.zeros(count, dtype=bool)
        for k in order[: 1 + crowded[pairs].any(axis=1).sum() // 4]:
            chosen[k] = not taken[pairs[k]].any()
            taken[pairs[k]] |= chosen[k] & thin[pairs[k]]
        merged = components(pairs, chosen, count)[0][labels]
        low, high = np.full((count, x.shape[1]), -np.inf), np.full((count, x.shape[1]), np.inf)
        np.maximum.at(low, merged, nodes.lower)
        np.minimum.at(high, merged, nodes.upper)
        if (low > high).any():
            break
        sums = np.column_stack([np.bincount(merged, nodes.masses * column) for column in x.T])
        labels, means = merged, sums / np.bincount(merged, nodes.masses)[:, None]
        x = np.clip(means[labels], low[labels], high[labels])
    return labels, x


def secants(nodes: Nodes) -> Nodes:
    """The model with each vertex's sensitivity averaged along its way across the outline.

    A vertex that changes sides goes a long way, on which a tangent is poor: in exp(u), say, it
    counts for much more outside an insulator than inside. But at the end of that way it is as
    sensitive as its neighbours on the other side are now. The regions' values keep their tangents.
    """
    (count, m), x = nodes.values.shape, nodes.values
    sensitivity = (
        np.sqrt(np.square(nodes.U).sum(axis=0).reshape(count, m).sum(axis=1)) / nodes.masses
    )
    edges = _edges(nodes)
    edges = edges[(edges < nodes.movable).all(axis=1) & (sensitivity[edges] > 0).all(axis=1)]
    own, other = np.vstack([edges, edges[:, ::-1]]).T
    across = (x[own] != x[other]).any(axis=1)
    if not across.any():
        return nodes
    counts = np.bincount(own, across, count)
    ratios = np.bincount(own, across * np.log(sensitivity[other] / sensitivity[own]), count)
    ratios /= np.maximum(counts, 1)
    outline = (counts > 0)[other]
    inherited = np.bincount(own, ratios[other], count) / np.maximum(
        np.bincount(own, outline, count), 1
    )
    factors = exprel(
        np.clip(np.where(counts > 0, ratios, inherited), -4, 4)
    )  # the logarithmic mean

    labels, every = joined(nodes, False)[0], np.arange(count)
    shares = nodes.masses / np.bincount(labels, nodes.masses)[labels]
    # A step s counts as factors · (s - its region's mean) + that mean.
    spread, means = (
        kron(csr_matrix((w, (every, labels))), identity(m)).tocsr() for w in (1 - factors, shares)
    )
    rows = np.vstack([nodes.gradient, nodes.U])
    rows = rows * np.repeat(factors, m) + (rows @ spread) @ means.T
    return replace(nodes, gradient=rows[0], U=np.ascontiguousarray(rows[1:]))
