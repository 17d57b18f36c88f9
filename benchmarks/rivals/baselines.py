"""Algorithm 1 in serial SciPy: as published, and with one factorization reused.

Written from the paper's description, since its code is not public: sparse D1 and D2, a full sort
for each largest-K set, and scipy.sparse.linalg.spsolve in every step.
"""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve


def _operators(points: np.ndarray, cells: np.ndarray) -> tuple:
    """A, b, D1, D2 and the cell areas, without the boundary's columns."""
    pairs = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    keys, numbers, counts = np.unique(
        pairs @ [len(points), 1], return_inverse=True, return_counts=True
    )
    edges = np.column_stack(np.divmod(keys, len(points)))
    inner = np.setdiff1d(np.arange(len(points)), edges[counts == 1])
    rows = np.arange(len(edges)).repeat(2)
    D1 = sparse.csr_array((np.tile([1.0, -1.0], len(edges)), (rows, edges.ravel())))[:, inner]
    D2 = sparse.csr_array((np.ones(len(pairs)), (np.arange(len(cells)).repeat(3), numbers)))

    corners = points[cells]
    first, second = (np.roll(corners, k, axis=1) - corners for k in (1, 2))
    nu = 0.5 * np.abs(first[:, 0, 0] * second[:, 0, 1] - first[:, 0, 1] * second[:, 0, 0])
    cotangents = (first * second).sum(axis=2) / (4 * nu[:, None])
    A = D1.T @ sparse.diags_array(np.bincount(numbers, cotangents.ravel())) @ D1
    x, y = points[edges].mean(axis=1).T  # the edge midpoint rule
    b = abs(D1).T @ (10 * x * np.sin(5 * x) * np.sin(7 * y) * (D2.T @ nu) / 6)
    return A.tocsr(), b, D1, D2, nu


def algorithm_1(
    points: np.ndarray, cells: np.ndarray, *, factor_once: bool, steps: int = 10_000
) -> dict:
    """Solve the model problem with K = 0.1, rho = 1e18 and beta = 0.95, for at most ``steps``."""
    start, K, rho = time.perf_counter(), 0.1, 1e18
    A, b, D1, D2, nu = _operators(points, cells)
    matrix = (A + 2 * rho * D1.T @ sparse.diags_array(D2.T @ nu) @ D1).tocsc()
    if factor_once:  # the fastest setting of SuperLU for these matrices
        fast = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        u, solve = splu(A.tocsc(), **fast).solve(b), splu(matrix, **fast).solve
    else:
        u, solve = spsolve(A.tocsc(), b), lambda rhs: spsolve(matrix, rhs)

    def largest(values: np.ndarray, budget: float) -> np.ndarray:
        order = np.argsort(-values)
        chosen = np.zeros(len(values), dtype=bool)
        chosen[order[: np.searchsorted(np.cumsum(nu[order]), budget, side="right")]] = True
        return chosen

    f, differences, looping = np.inf, D1 @ u, time.perf_counter()
    for k in range(steps):
        I = largest(D2 @ differences**2, max(0.95 ** (k + 1), K))
        u = solve(b + 2 * rho * (D1.T @ ((D2.T @ (nu * I)) * differences)))
        differences = D1 @ u
        sizes = D2 @ np.abs(differences)
        psi = nu @ (sizes * ~largest(sizes, K))
        previous, f = f, 0.5 * u @ (A @ u) - b @ u
        if abs(f - previous) < 1e-15 and psi < 1e-15:
            break
    stages = {"setup": looping - start, "dc": time.perf_counter() - looping}
    return {"f": f, "iterations": k + 1, "seconds": sum(stages.values()), "stages": stages}
