"""Seeded problems that are small enough to solve by trying every support."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

from benchmarks.problems import oracles
from benchmarks.problems.functions import dg0, nodal, p1
from benchmarks.problems.meshes import from_arrays


def _boxes(random, *counts):
    """A distorted lattice of quadrilaterals or hexahedra, with these numbers of vertices."""
    places = np.indices(counts).reshape(len(counts), -1).T
    corners = (np.arange(2 ** len(counts))[:, None] >> np.arange(len(counts))) & 1
    origins = places[(places + 1 < counts).all(axis=1)]
    cells = np.ravel_multi_index((origins[:, None] + corners).T, counts).T
    return (places + random.uniform(-0.2, 0.2, places.shape)) / 3, np.ascontiguousarray(cells)


def tiny_mesh(random, seed, space):
    """The points and cells of a mesh with about a dozen dofs."""
    dim = (1, 2, 2, 2, 3)[seed % 5]
    if space == "Q1" or (space == "DG0" and seed % 5 == 2):
        return _boxes(random, *((3, 2, 2) if dim == 3 else (4, 3)))
    if dim == 1:
        points = np.cumsum(0.3 + random.random((12, 1)), axis=0)
        return points, np.column_stack([np.arange(11), np.arange(1, 12)])
    points = random.random(({2: 10, 3: 7} if space == "P1" else {2: 8, 3: 6})[dim] * dim)
    return points.reshape(-1, dim), Delaunay(points.reshape(-1, dim)).simplices


def _drawn(seed, space, sparse="gradient"):
    """The generator, the oracle's arrays, and the same objective in UFL."""
    random = np.random.default_rng(seed)
    points, cells = tiny_mesh(random, seed, space)
    n = len(cells if space == "DG0" else points)
    diffusion, load = np.exp(random.normal(size=len(cells))), random.normal(size=n)
    reaction = random.choice([0.0, 1.0, 30.0])
    fixed = np.full(n, np.nan)
    held = random.choice(n, random.integers(0 if reaction else 1, min(4, n)), replace=False)
    fixed[held] = 0.02 * random.normal(size=len(held)) * (random.random() < 0.4)
    simplices = cells.shape[1] == points.shape[1] + 1
    matrices = oracles.p1_matrices if simplices else oracles.q1_matrices
    A, B, volumes = matrices(points, cells, diffusion, reaction)

    domain, dx = from_arrays(points, cells), ufl.dx if simplices else ufl.dx(degree=3)
    a, c = nodal(dg0(domain), diffusion), fem.Constant(domain, reaction)
    if space == "DG0":
        u, A, B = dg0(domain), np.diag(diffusion * volumes), np.diag(volumes)
        J, alone = 0.5 * a * u**2 * dx, (np.arange(n)[:, None], volumes)
        cells, volumes = alone if sparse == "value" else oracles.interior_facets(points, cells)
    else:
        u = p1(domain)
        J = 0.5 * (a * ufl.inner(ufl.grad(u), ufl.grad(u)) + c * u**2) * dx
    J -= nodal(u, load) * u * dx
    K = random.uniform(0.15, 0.8) * volumes.sum()
    return random, (A, B @ load, cells, volumes, K, fixed), J, u


def conditions(u, fixed):
    """Dirichlet conditions from an array that is NaN elsewhere."""
    dofs = np.flatnonzero(nodal(u, np.isfinite(fixed)).x.array).astype(np.int32)
    return [fem.dirichletbc(nodal(u, np.nan_to_num(fixed)), dofs)]


def tiny_problem(seed, sparse="gradient", space="P1"):
    """The objective, unknown, conditions, K and the true minimum (infinite if infeasible)."""
    _, arrays, J, u = _drawn(seed, space, sparse)
    K, fixed = arrays[-2:]
    return J, u, conditions(u, fixed), K, oracles.global_minimum(*arrays, sparse == "value")


def restricted_problem(seed, kind, space="P1", sparse="gradient"):
    """The same with "bounds", "levels" or a "cost"; the conditions are among the options."""
    random, (A, b, cells, volumes, K, fixed), J, u = _drawn(seed, space, sparse)
    n, held = len(b), np.isfinite(fixed)
    size = np.abs(np.linalg.solve(A[~held][:, ~held], b[~held])).max()
    if kind == "cost":
        count = n if space == "DG0" else len(cells)
        weights = np.exp(random.normal(size=count)) * (random.random(count) < 0.85)
        cost = nodal(dg0(u.function_space.mesh), weights)
        weights = weights[cells].mean(axis=1) if space == "DG0" else weights
        K *= weights @ volumes / volumes.sum()
        options, best = (
            {"cost": cost},
            oracles.global_minimum(A, b, cells, weights * volumes, K, fixed),
        )
    elif kind == "levels":
        levels = size * np.append(random.uniform(-1, 1, 2), 0)
        fixed = np.where(held, levels[2 - (fixed > 0)], np.nan)
        options, best = (
            {"levels": levels, "sparse": sparse},
            oracles.discrete_minimum(A, b, cells, volumes, K, fixed, levels, sparse == "value"),
        )
    else:
        shape = n if seed % 2 else 1
        lower = size * random.uniform(-0.6, 0.1, shape) + np.zeros(n)
        upper = lower + size * random.uniform(0.05, 0.9, shape)
        fixed = np.clip(fixed, lower, upper)
        ends = (np.where(held, fixed, end) for end in (lower, upper))
        options = {"bounds": (nodal(u, lower), nodal(u, upper))}
        best = oracles.bounded_minimum(A, b, cells, volumes, K, *ends)
    return J, u, K, options | {"bcs": conditions(u, fixed)}, best
