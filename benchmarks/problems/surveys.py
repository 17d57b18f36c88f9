"""Three kinds of measurement on the unit square, whose errors the caller states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_matrix
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import zero_on_boundary

comm = MPI.COMM_WORLD


@dataclass
class Survey:
    """``stated(values, **errors)`` gives a misfit and the objective that holds it."""

    u: fem.Function
    stated: Callable[..., tuple[Any, Any]]
    noise: float


def rays(n: int = 24) -> Survey:
    """Travel times between two boreholes, and from the surface to both."""
    domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    u, stations = fem.Function(fem.functionspace(domain, ("DG", 0))), (np.arange(12) + 0.51) / 12
    starts = [1j * a for a in stations for _ in stations] + [1j + a for a in stations[1::4]] * 12
    ends = [1 + 1j * b for _ in stations for b in stations]
    ends += [side + 1j * b for side in (0, 1) for b in stations[:6] for _ in range(3)]
    starts, ends, shares = np.array(starts), np.array(ends), (np.arange(500) + 0.5) / 500
    points = n * (starts[:, None] + np.outer(ends - starts, shares))
    cells = (n * points.real.astype(int) + points.imag.astype(int)).ravel()
    ray = np.repeat(np.arange(len(starts)), len(shares))
    lengths = csr_matrix((abs(ends - starts)[ray] / len(shares), (ray, cells)), (len(ends), n * n))
    owned = u.function_space.dofmap.index_map.size_local
    A = lengths[
        :, (n * u.function_space.tabulate_dof_coordinates()[:owned]).astype(int) @ [n, 1, 0]
    ]

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        def times(u: fem.Function) -> np.ndarray:
            return comm.allreduce(A @ u.x.array[:owned])

        return (l0.LeastSquares(times, lambda _: A, values=values, **errors),) * 2

    return Survey(u, stated, 0.03)


def source(n: int = 28) -> Survey:
    """A screened potential at 250 scattered sensors."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, y, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (0.005 * inner(grad(y), grad(v)) + (y - u) * v) * dx
    points = np.random.default_rng(0).random((250, 2))

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        misfit = l0.PointData(y, points, values, **errors)
        return misfit, l0.PDEConstrained(misfit, F, state=y, bcs=[zero_on_boundary(V)])

    return Survey(u, stated, 0.01)


def conductivity(n: int = 24) -> Survey:
    """The logarithm of a conductivity, from the heads of three pumping patterns at 100 wells."""
    domain = mesh.create_unit_square(comm, n, n)
    V, Y = (fem.functionspace(domain, ("Lagrange", 1, shape)) for shape in ((), (3,)))
    u, y, v, x = (
        fem.Function(V),
        fem.Function(Y),
        ufl.TestFunction(Y),
        ufl.SpatialCoordinate(domain),
    )
    pumping = ufl.as_vector([15, 40 * ufl.cos(np.pi * x[0]) * 2, 40 * ufl.cos(np.pi * x[1]) * 2])
    F = (ufl.exp(u) * inner(grad(y), grad(v)) - inner(pumping, v)) * dx(degree=2)
    points = 0.03 + 0.94 * np.random.default_rng(0).random((100, 2))

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        misfit = l0.PointData(y, points, values, **errors)
        return misfit, l0.PDEConstrained(misfit, F, state=y, bcs=[zero_on_boundary(Y)])

    return Survey(u, stated, 0.005)


SURVEYS = {"rays": rays, "source": source, "conductivity": conductivity}
