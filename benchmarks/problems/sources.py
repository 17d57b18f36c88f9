"""The planted sources of the inverse benchmarks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.planted import Planted, laplacian, planted

comm = MPI.COMM_WORLD


def _ellipse(x: np.ndarray, centre: tuple[float, float], a: float, b: float) -> np.ndarray:
    return ((x[0] - centre[0]) / a) ** 2 + ((x[1] - centre[1]) / b) ** 2 < 1


def _convection(y: fem.Function, v: ufl.Argument) -> ufl.Form:
    return laplacian(y, v) + inner(ufl.as_vector([8.0, 3.0]), grad(y)) * v * dx


def _layered(y: fem.Function, v: ufl.Argument) -> ufl.Form:
    x = ufl.SpatialCoordinate(y.function_space.mesh)
    return ((1 + x[0]) * inner(grad(y), grad(v)) + 5 * y * v) * dx


def _semilinear(y: fem.Function, v: ufl.Argument) -> ufl.Form:
    return laplacian(y, v) + 10 * y**3 * v * dx


def _corner(x: np.ndarray) -> np.ndarray:
    square = (np.abs(x[0] - 0.5) < 0.27) & (np.abs(x[1] - 0.5) < 0.27)
    return 250.0 * (square & ~((x[0] > 0.51) & (x[1] > 0.51)))


SOURCES: dict[str, Callable[[int], Planted]] = {
    "disk and box, Poisson": lambda seed: planted(mesh.create_unit_square(comm, 48, 48), seed=seed),
    "L shape of height 250, Gmsh": lambda seed: planted(gmsh_square(comm, 40), _corner, seed=seed),
    "two ellipses, convection": lambda seed: planted(
        mesh.create_unit_square(comm, 56, 56, diagonal=mesh.DiagonalType.left),
        lambda x: (
            0.02 * _ellipse(x, (0.3, 0.35), 0.16, 0.22) + 0.03 * _ellipse(x, (0.68, 0.7), 0.2, 0.14)
        ),
        _convection,
        seed=seed,
    ),
    "three disks, variable coefficient": lambda seed: planted(
        mesh.create_rectangle(comm, [[0, 0], [2, 1]], [72, 36]),
        lambda x: (
            2.0 * _ellipse(x, (0.45, 0.5), 0.25, 0.25)
            - 3.0 * _ellipse(x, (1.1, 0.6), 0.2, 0.2)
            + 3.0 * _ellipse(x, (1.6, 0.4), 0.2, 0.2)
        ),
        _layered,
        seed=seed,
    ),
    "nested, semilinear, Gmsh": lambda seed: planted(
        gmsh_square(comm, 44),
        lambda x: (
            20.0 * _ellipse(x, (0.5, 0.5), 0.36, 0.3) + 30.0 * _ellipse(x, (0.45, 0.5), 0.15, 0.15)
        ),
        _semilinear,
        seed=seed,
    ),
    "ball, 3-D": lambda seed: planted(
        mesh.create_unit_cube(comm, 14, 14, 14),
        lambda x: 1.0 * (((x - 0.47) ** 2).sum(axis=0) < 0.28**2),
        seed=seed,
    ),
}
