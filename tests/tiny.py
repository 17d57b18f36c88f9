"""Seeded problems that are small enough to solve by trying every support."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import oracles
from helpers import from_arrays, nodal, owned_cells, p1


def tiny_problem(seed, sparse="gradient"):
    """The objective, unknown, conditions, K and the true minimum (infinite if infeasible)."""
    random = np.random.default_rng(seed)
    dim = (1, 2, 2, 2, 3)[seed % 5]
    if dim == 1:
        points = np.cumsum(0.3 + random.random((12, 1)), axis=0)
        cells = np.column_stack([np.arange(11), np.arange(1, 12)])
    else:
        points = random.random((10 if dim == 2 else 7, dim))
        cells = Delaunay(points).simplices
    n = len(points)
    diffusion, load = np.exp(random.normal(size=len(cells))), random.normal(size=n)
    reaction = random.choice([0.0, 1.0, 30.0])
    fixed = np.full(n, np.nan)
    held = random.choice(n, random.integers(0 if reaction else 1, 4), replace=False)
    fixed[held] = 0.02 * random.normal(size=len(held)) * (random.random() < 0.4)
    A, B, volumes = oracles.p1_matrices(points, cells, diffusion, reaction)
    K = random.uniform(0.15, 0.8) * volumes.sum()
    best = oracles.global_minimum(A, B @ load, cells, volumes, K, fixed, sparse == "value")

    domain = from_arrays(points, cells)
    u, a = p1(domain), fem.Function(fem.functionspace(domain, ("DG", 0)))
    count = owned_cells(domain)
    a.x.array[:count] = diffusion[domain.topology.original_cell_index[:count]]
    c = fem.Constant(domain, reaction)
    J = 0.5 * (a * ufl.inner(ufl.grad(u), ufl.grad(u)) + c * u**2) * ufl.dx
    J -= nodal(u, load) * u * ufl.dx
    dofs = np.flatnonzero(nodal(u, np.isfinite(fixed)).x.array).astype(np.int32)
    return J, u, [fem.dirichletbc(nodal(u, np.nan_to_num(fixed)), dofs)], K, best
