"""Inverse problems for smooth objects, with data from a mesh four times as fine.

A seed draws the objects, the sensors and the noise. u is 1 in the objects and 0 elsewhere.
"""

import itertools
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from scipy import sparse
from scipy.special import gamma
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

comm = MPI.COMM_WORLD
FINER = 4


class Ellipsoids:
    """One in the middle of the unit square or cube, or two in opposite corners."""

    def __init__(self, dim: int, count: int, seed: int) -> None:
        random = np.random.default_rng([seed, 0])
        places, sizes = np.array([[0.5, 0.34]] if count == 1 else [[0.31, 0.23], [0.7, 0.19]]).T
        self.centres = places[:, None] + random.uniform(-0.02, 0.02, (count, dim))
        radii = sizes[:, None] * random.uniform(0.65 + 0.1 * (dim == 3), 1, (count, dim))
        self._axes = np.linalg.qr(random.normal(size=(count, dim, dim)))[0] / radii[:, None]
        self.volumes = np.pi ** (dim / 2) / gamma(dim / 2 + 1) * radii.prod(axis=1)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """From the outlines, to first order. It is negative inside."""
        own = (points[:, : len(self._axes[0])] - self.centres[:, None] + 1e-12) @ self._axes
        sizes, slopes = (np.linalg.norm(a, axis=2) for a in (own, own @ self._axes.swapaxes(1, 2)))
        return ((sizes - 1) * sizes / slopes).min(axis=0)

    def errors(self, result: Any) -> tuple[float, float]:
        """The outlines' mean distance from the truth, and the larger relative error of a volume."""
        outlines, found = result.outlines(), result.regions()[1:]
        if not found:
            return np.inf, 1.0
        sizes = outlines.compute_cell_sizes()
        distances = abs(self.distance(outlines.cell_centers().points))
        nearest = [np.argmin(np.linalg.norm(self.centres - r.centre, axis=1)) for r in found]
        volumes = np.bincount(nearest, [r.volume * r.value for r in found], len(self.volumes))
        mean = np.average(distances, weights=sizes["Length"] + sizes["Area"])
        return mean, abs(volumes / self.volumes - 1).max()


def unknown(dim: int, n: int, space: str) -> fem.Function:
    """In P1 or DG0 on simplices, or in Q1 or DQ0 on boxes."""
    kinds = [("triangle", "tetrahedron"), ("quadrilateral", "hexahedron")]["Q" in space]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(comm, *[n] * dim, mesh.CellType[kinds[dim - 2]])
    return fem.Function(fem.functionspace(domain, ("DG", 0) if "0" in space else ("Lagrange", 1)))


def source(u: fem.Function, values: Any, noise: float, seed: int) -> tuple[Any, list[Any]]:
    """Diffusion with decay over a tenth of the side, read at scattered points."""
    V = fem.functionspace(u.function_space.mesh, ("Lagrange", 1))
    y, v, dim = fem.Function(V), ufl.TestFunction(V), V.mesh.topology.dim
    points = np.random.default_rng([seed, 1]).random((600 * (dim - 1) ** 2, dim))
    data = l0.PointData(y, points, values[0], noise)
    F = (0.01 * inner(grad(y), grad(v)) + (y - u) * v) * dx
    return l0.PDEConstrained(data, F, state=y), [data]


def conductivity(u: fem.Function, values: Any, noise: float, seed: int) -> tuple[Any, list[Any]]:
    """Objects that conduct twice as well. A current along each axis is read at scattered points."""
    V = fem.functionspace(u.function_space.mesh, ("Lagrange", 1))
    v, dim = ufl.TestFunction(V), V.mesh.topology.dim
    points = np.random.default_rng([seed, 1]).random((600 * (dim - 1) ** 2, dim))
    experiments, readings = [], []
    for axis, own in zip(np.eye(dim), values, strict=False):
        y, way = fem.Function(V), fem.Constant(V.mesh, axis)
        flux = ufl.dot(way, ufl.FacetNormal(V.mesh))
        # y is the change from the potential way · x that a uniform body would have.
        F = ufl.exp(np.log(2) * u) * inner(grad(y) + way, grad(v)) * dx(degree=2)
        readings.append(l0.PointData(y, points, own, noise))
        experiments.append(l0.PDEConstrained(readings[-1], F + (y - flux) * v * ds, state=y))
    return experiments, readings


def rays(u: fem.Function, values: Any, noise: float, seed: int, n: int) -> tuple[Any, list[Any]]:
    """Ten parallel projections, onto pixels of the width 1/n."""
    V, dim = u.function_space, u.function_space.mesh.topology.dim
    owned, size = V.dofmap.index_map.size_local, 2 * n + 4
    masses = fem.assemble_vector(fem.form(ufl.TestFunction(V) * dx))
    masses.scatter_reverse(la.InsertMode.add)
    x, random, views = (
        V.tabulate_dof_coordinates()[:owned, :dim],
        np.random.default_rng([seed, 1]),
        [],
    )
    for angle in (np.arange(10) + random.random()) * np.pi / 10:
        turned = np.linalg.qr(random.normal(size=(3, 3)))[0][:, :2]
        places = n * (x - 0.5) @ (turned if dim == 3 else [[np.cos(angle)], [np.sin(angle)]])
        places += size / 2
        pixels = places.astype(int)[:, None] + list(itertools.product(range(-1, 3), repeat=dim - 1))
        weights = np.exp(-((pixels - places[:, None]) ** 2).sum(axis=2) / (2 * 0.7**2))
        weights *= (masses.array[:owned] / weights.sum(axis=1))[:, None]
        rows, starts = pixels @ size ** np.arange(dim - 1), np.arange(owned + 1) * pixels.shape[1]
        views.append(
            sparse.csc_matrix((weights.ravel(), rows.ravel(), starts), (size ** (dim - 1), owned))
        )
    A = sparse.vstack(views, format="csr") * n ** (dim - 1)
    data = l0.LeastSquares(
        lambda u: comm.allreduce(A @ u.x.array[:owned]), lambda u: A, values=values[0], noise=noise
    )
    return data, [data]


class Scene:
    """The data of one operator and one truth, for meshes of n cells a side.

    The noise is 0.5 % of the largest reading. The fine mesh has the objects' share of each dof.
    """

    def __init__(self, operator: str, dim: int, n: int, count: int, seed: int) -> None:
        self._dim, self._n, self._seed, self.truth = dim, n, seed, Ellipsoids(dim, count, seed)
        self._build = {"source": source, "conductivity": conductivity, "rays": partial(rays, n=n)}[
            operator
        ]
        u = unknown(dim, FINER * n, "P1")
        u.interpolate(lambda x: np.clip(0.5 - FINER * n * self.truth.distance(x.T), 0, 1))
        objective, readings = self._build(u, [0.0] * dim, 1.0, seed)
        l0.evaluate(objective, u)
        exact = np.array([own.predicted for own in readings])
        self._noise = 0.005 * np.abs(exact).max()
        self._values = np.random.default_rng([seed, 2]).normal(exact, self._noise)

    def solved(self, space: str, mixtures: bool) -> tuple[l0.Result, float, float]:
        """A run with the automatic price, its outline's distance in cells, its volume's error."""
        u = unknown(self._dim, self._n, space)
        objective = self._build(u, self._values, self._noise, self._seed)[0]
        options = {"levels": [0, 1], "cost": "interface", "mixtures": mixtures}
        result = l0.minimize(objective, u, price="auto", **options)
        distance, volume = self.truth.errors(result)
        return result, self._n * distance, volume
