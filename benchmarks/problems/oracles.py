"""Reference answers that share no code with the package."""

import itertools

import numpy as np
from scipy.optimize import lsq_linear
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


def q1_matrices(points, cells, diffusion=1.0, reaction=0.0):
    """The same for quadrilaterals or hexahedra, by Gauss's rule with 2ᵈ points."""
    n, d = points.shape
    A, B, volumes = np.zeros((n, n)), np.zeros((n, n)), np.zeros(len(cells))
    corners = (np.arange(2**d)[:, None] >> np.arange(d)) & 1
    for i, a in enumerate(np.broadcast_to(diffusion, len(cells))):
        for point in 0.5 + (corners - 0.5) / 3**0.5:
            factors = np.where(corners, point, 1 - point)
            values = factors.prod(axis=1)
            slopes = values[:, None] / factors * (2 * corners - 1)
            jacobian = points[cells[i]].T @ slopes
            weight, slopes = abs(np.linalg.det(jacobian)) / 2**d, slopes @ np.linalg.inv(jacobian)
            A[np.ix_(cells[i], cells[i])] += weight * a * slopes @ slopes.T
            B[np.ix_(cells[i], cells[i])] += weight * np.outer(values, values)
            volumes[i] += weight
    return A + reaction * B, B, volumes


def interior_facets(points, cells):
    """The pairs of cells that share a point, segment or triangle as their facet, and its size."""
    pairs, sizes = [], []
    for i, j in itertools.combinations(range(len(cells)), 2):
        common = points[np.intersect1d(cells[i], cells[j])]
        if len(common) == points.shape[1]:
            edges = common[1:] - common[0]
            pairs.append((i, j))
            sizes.append(np.sqrt(np.linalg.det(edges @ edges.T)) / max(len(edges), 1))
    return np.array(pairs), np.array(sizes)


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


def bounded_minimum(A, b, cells, costs, K, lower, upper):
    """The minimum within bounds, over every support that has no room for a further cell."""
    best, root = np.inf, np.linalg.cholesky(A + 1e-13 * np.diag(A.diagonal())).T
    for support in full_supports(costs, K):
        flat = cells[~support]
        links = (np.ones(flat.size), (np.repeat(flat[:, 0], cells.shape[1]), flat.ravel()))
        labels = connected_components(coo_matrix(links, A.shape))[1]
        P = labels[:, None] == np.arange(labels.max() + 1)
        low = np.where(P, lower[:, None], -np.inf).max(axis=0)
        high = np.where(P, upper[:, None], np.inf).min(axis=0)
        if (low <= high).all():
            z, free = np.where(low == high, low, 0), low < high
            if free.any():
                target = np.linalg.solve(root.T, b) - root @ P @ z
                z[free] = lsq_linear(
                    root @ P[:, free], target, (low[free], high[free]), "bvls", 1e-14
                ).x
            best = min(best, 0.5 * (P @ z) @ A @ (P @ z) - b @ (P @ z))
    return best


def discrete_minimum(A, b, cells, costs, K, fixed, levels, grounded=False):
    """The minimum over every choice of a level at each vertex."""
    u = np.array(list(itertools.product(*(levels if np.isnan(f) else [f] for f in fixed))))
    u = u[(u[:, cells] != (0 if grounded else u[:, cells[:, :1]])).any(axis=2) @ costs <= K]
    return np.min(0.5 * np.einsum("ki,ij,kj->k", u, A, u) - u @ b, initial=np.inf)


def full_supports(costs, K):
    sets = np.array(list(itertools.product([False, True], repeat=len(costs))))
    room = K - sets @ costs
    return sets[(room >= 0) & (np.where(sets, np.inf, costs).min(axis=1) > room)]


def global_minimum(A, b, cells, volumes, K, fixed, grounded=False):
    """The same over every support that fits K and has no room for a further cell."""
    return min(minimum_on(A, b, cells, ~s, fixed, grounded) for s in full_supports(volumes, K))
