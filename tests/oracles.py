"""Reference answers that share no code with the package."""

import itertools

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components


def p1_matrices(points, cells, diffusion=1.0, reaction=0.0):
    """Dense stiffness-plus-reaction and mass matrices, and the cell volumes."""
    n, d = len(points), cells.shape[1] - 1
    A, B, volumes = np.zeros((n, n)), np.zeros((n, n)), []
    for cell, a in zip(cells, np.broadcast_to(diffusion, len(cells)), strict=True):
        edges = points[cell[1:]] - points[cell[0]]
        gram = edges @ edges.T
        volume = np.sqrt(np.linalg.det(gram)) / np.prod(range(1, d + 1))
        slopes = np.hstack([-np.ones((d, 1)), np.eye(d)])
        A[np.ix_(cell, cell)] += a * volume * slopes.T @ np.linalg.solve(gram, slopes)
        B[np.ix_(cell, cell)] += volume * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
        volumes.append(volume)
    return A + reaction * B, B, np.array(volumes)


def minimum_on(A, b, cells, flat, fixed, grounded=False):
    """The minimum of ½ uᵀAu - b·u over u flat on ``flat``; ``fixed`` is NaN if free."""
    n, fixed = len(b), fixed.copy()
    if grounded:
        if np.nan_to_num(fixed[cells[flat]]).any():
            return np.inf
        fixed[cells[flat]], labels = 0, np.arange(n)
    else:
        rows, columns = np.repeat(cells[flat, 0], cells.shape[1]), cells[flat].ravel()
        labels = connected_components(coo_matrix((np.ones(len(rows)), (rows, columns)), (n, n)))[1]
    base, basis = np.zeros(n), []
    for label in np.unique(labels):
        members = labels == label
        values = np.unique(fixed[members & ~np.isnan(fixed)])
        if len(values) > 1:
            return np.inf
        if len(values):
            base[members] = values[0]
        else:
            basis.append(members)
    P = np.array(basis, dtype=float).reshape(-1, n).T
    u = base + P @ np.linalg.solve(P.T @ A @ P, P.T @ (b - A @ base))
    return 0.5 * u @ A @ u - b @ u


def global_minimum(A, b, cells, volumes, K, fixed, grounded=False):
    """The same over every support that fits K and has no room for a further cell."""
    sets = np.array(list(itertools.product([False, True], repeat=len(cells))))
    room = K - sets @ volumes
    full = (room >= 0) & (np.where(sets, np.inf, volumes).min(axis=1) > room)
    return min(minimum_on(A, b, cells, ~support, fixed, grounded) for support in sets[full])
