"""Seeded problems that are small enough to solve by trying every support."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import oracles
from helpers import from_arrays, nodal, owned_cells, p1


def _drawn(seed):
    """The generator, the oracle's arrays, and the same objective in UFL."""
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

    domain = from_arrays(points, cells)
    u, a = p1(domain), fem.Function(fem.functionspace(domain, ("DG", 0)))
    count = owned_cells(domain)
    a.x.array[:count] = diffusion[domain.topology.original_cell_index[:count]]
    c = fem.Constant(domain, reaction)
    J = 0.5 * (a * ufl.inner(ufl.grad(u), ufl.grad(u)) + c * u**2) * ufl.dx
    J -= nodal(u, load) * u * ufl.dx
    return random, (A, B @ load, cells, volumes, K, fixed), J, u


def _conditions(u, fixed):
    dofs = np.flatnonzero(nodal(u, np.isfinite(fixed)).x.array).astype(np.int32)
    return [fem.dirichletbc(nodal(u, np.nan_to_num(fixed)), dofs)]


def tiny_problem(seed, sparse="gradient"):
    """The objective, unknown, conditions, K and the true minimum (infinite if infeasible)."""
    _, arrays, J, u = _drawn(seed)
    K, fixed = arrays[-2:]
    return J, u, _conditions(u, fixed), K, oracles.global_minimum(*arrays, sparse == "value")


def restricted_problem(seed, kind):
    """The same with "bounds", "levels" or a "cost"; the conditions are among the options."""
    random, (A, b, cells, volumes, K, fixed), J, u = _drawn(seed)
    n, held = len(b), np.isfinite(fixed)
    size = np.abs(np.linalg.solve(A[~held][:, ~held], b[~held])).max()
    if kind == "cost":
        weights = np.exp(random.normal(size=len(cells))) * (random.random(len(cells)) < 0.85)
        cost, count = (
            fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0))),
            owned_cells(u.function_space.mesh),
        )
        cost.x.array[:count] = weights[u.function_space.mesh.topology.original_cell_index[:count]]
        K *= weights @ volumes / volumes.sum()
        options, best = (
            {"cost": cost},
            oracles.global_minimum(A, b, cells, weights * volumes, K, fixed),
        )
    elif kind == "levels":
        levels = size * np.append(random.uniform(-1, 1, 2), 0)
        fixed = np.where(held, levels[2 - (fixed > 0)], np.nan)
        options, best = (
            {"levels": levels},
            oracles.discrete_minimum(A, b, cells, volumes, K, fixed, levels),
        )
    else:
        shape = n if seed % 2 else 1
        lower = size * random.uniform(-0.6, 0.1, shape) + np.zeros(n)
        upper = lower + size * random.uniform(0.05, 0.9, shape)
        fixed = np.clip(fixed, lower, upper)
        ends = (np.where(held, fixed, end) for end in (lower, upper))
        options = {"bounds": (nodal(u, lower), nodal(u, upper))}
        best = oracles.bounded_minimum(A, b, cells, volumes, K, *ends)
    return J, u, K, options | {"bcs": _conditions(u, fixed)}, best
