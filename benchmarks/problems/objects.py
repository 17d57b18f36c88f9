"""Inverse problems with many objects of value 1 on a ground of 0, on any number of ranks.

Each is posed with a price of about 1 for each cell face of outline. A seed draws the objects, the
sensors and the noise. Even seeds have balls, and odd ones turned ellipsoids and boxes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

comm = MPI.COMM_WORLD
Equations = list[tuple[ufl.Form, fem.Function]]


@dataclass
class Scene:
    """An objective, and its unknown with the values that made the data."""

    objective: Any
    u: fem.Function
    price: float

    def solve(self, levels: bool, **options: Any) -> tuple[l0.Result, float, float]:
        """The result, its cost over the truth's, and their intersection over their union."""
        u, truth = self.u, self.u.copy()
        outline = l0.Sparsity(u.function_space, cost="interface").support_measure(u)
        true_cost = l0.evaluate(self.objective, u)[0] + self.price * outline
        u.x.array[:] = 0
        options |= {"levels": [0, 1]} if levels else {"bounds": (-1, 3)}
        result = l0.minimize(self.objective, u, price=self.price, cost="interface", **options)
        owned = u.function_space.dofmap.index_map.size_local
        found, wanted = (f.x.array[:owned] > 0.5 for f in (u, truth))
        both, either = comm.allreduce(np.array([np.sum(found & wanted), np.sum(found | wanted)]))
        u.x.array[:] = truth.x.array
        return result, (result.objective + self.price * result.K) / true_cost, both / either


def scattered(
    count: int, dim: int, smallest: float, largest: float, seed: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The indicator of objects with radii in that range, clear of each other and of the walls."""
    random, objects = np.random.default_rng([seed, 0]), []
    while len(objects) < count:
        size = random.uniform(smallest, largest)
        middle = random.uniform(0.05 + size, 0.95 - size, dim)
        if any(np.linalg.norm(middle - m) < size + s + 0.6 * smallest for m, s, *_ in objects):
            continue
        axes, power = np.eye(dim) / size, 2
        if seed % 2:
            power = random.choice([2, np.inf])
            halves = size * random.uniform(0.6, 1, dim) / (1 if power == 2 else dim**0.25)
            axes = np.linalg.qr(random.normal(size=(dim, dim)))[0] / halves
        objects.append((middle, size, axes, power))

    def inside(x: np.ndarray) -> np.ndarray:
        distances = [np.linalg.norm((x[:dim].T - m) @ A, p, axis=1) for m, _, A, p in objects]
        return np.min(distances, axis=0) < 1

    return inside


def rays(n: int, seed: int) -> Scene:
    """Thirty objects on n² squares, seen by parallel rays from twelve directions."""
    domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    u = fem.Function(V := fem.functionspace(domain, ("DG", 0)))
    u.interpolate(scattered(30, 2, 0.025, 0.07, seed))
    owned, width = V.dofmap.index_map.size_local, 3 * n // 2 + 1
    z = (V.tabulate_dof_coordinates()[:owned] - 0.5) @ [1, 1j, 0]
    # A cell's middle falls between two detectors, which share it.
    places = n * (np.exp(-1j * np.pi * (np.arange(12) + 0.3) / 12)[:, None] * z).real
    places += width * np.arange(12)[:, None] + (width - 1) / 2
    left, cells = np.floor(places).astype(int).ravel(), np.tile(np.arange(owned), 12)
    shares, shape = places.ravel() - left, (12 * width, owned)
    A = sum(
        sparse.csr_array((w, (left + k, cells)), shape) for k, w in enumerate((1 - shares, shares))
    )
    A *= 200 / n

    def readings(u: fem.Function) -> np.ndarray:
        return comm.allreduce(A @ u.x.array[:owned])

    data = readings(u) + np.random.default_rng([seed, 1]).normal(size=shape[0])
    return Scene(l0.LeastSquares(lambda u: readings(u) - data, lambda u: A), u, n)


def grains(n: int, seed: int) -> Scene:
    """Forty sources on n² squares of triangles, with 4,000 sensors."""
    u = _unknown(mesh.create_unit_square(comm, n, n), scattered(40, 2, 0.025, 0.055, seed))
    points = np.random.default_rng([seed, 2]).random((4000, 2))
    return Scene(_measured(_diffusion(u, 1e-3), u, points, 0.03, seed), u, n)


def bodies(n: int, seed: int) -> Scene:
    """Six sources in n³ cubes of tetrahedra, with 3,000 sensors."""
    u = _unknown(mesh.create_unit_cube(comm, n, n, n), scattered(6, 3, 0.11, 0.18, seed))
    points = np.random.default_rng([seed, 2]).random((3000, 3))
    return Scene(_measured(_diffusion(u, 3e-3), u, points, 0.03, seed), u, n**2)


def conductors(n: int, seed: int) -> Scene:
    """Three good conductors in such a cube, with twelve currents and 300 sensors on its faces."""
    u = _unknown(mesh.create_unit_cube(comm, n, n, n), scattered(3, 3, 0.15, 0.22, seed))
    V, random, equations = u.function_space, np.random.default_rng([seed, 2]), []
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    for _ in range(12):
        y, wave, phase = (
            fem.Function(V),
            *(fem.Constant(V.mesh, random.normal(0, 2, s)) for s in (3, ())),
        )
        current = ufl.cos(inner(wave, x) + phase)
        equations.append((inner(ufl.exp(u) * grad(y), grad(v)) * dx + (y - current) * v * ds, y))
    points = random.random((6, 50, 3))
    for face in range(6):
        points[face, :, face // 2] = face % 2
    return Scene(_measured(equations, u, points.reshape(-1, 3), 5e-4, seed), u, n**2)


SCENES = {make.__name__: make for make in (rays, grains, bodies, conductors)}


def _unknown(domain: mesh.Mesh, truth: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(truth)
    return u


def _diffusion(u: fem.Function, coefficient: float) -> Equations:
    y, v = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
    return [(coefficient * inner(grad(y), grad(v)) * dx + y * v * dx - u * v * dx, y)]


def _measured(
    equations: Equations, u: fem.Function, points: np.ndarray, share: float, seed: int
) -> Any:
    """The misfit to the states of the present u, with this share of their spread as noise."""

    def objective(readings: list[l0.PointData]) -> list[l0.PDEConstrained]:
        return [
            l0.PDEConstrained(J, F, state=y) for J, (F, y) in zip(readings, equations, strict=True)
        ]

    l0.evaluate(objective(blank := [l0.PointData(y, points, 0) for _, y in equations]), u)
    sigma, random = share * np.std([J.predicted for J in blank]), np.random.default_rng([seed, 1])
    pairs = zip(equations, blank, strict=True)
    return objective(
        [l0.PointData(y, points, random.normal(J.predicted, sigma), sigma) for (_, y), J in pairs]
    )
