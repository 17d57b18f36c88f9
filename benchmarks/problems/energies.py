"""Energies other than the paper's."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from benchmarks.problems.functions import zero_on_boundary
from benchmarks.problems.meshes import gmsh_square, sphere
from benchmarks.problems.model_problem import energy

comm = MPI.COMM_WORLD
Case = tuple[str, ufl.Form, fem.Function, list[fem.DirichletBC], float, float]


def unknown(
    domain: mesh.Mesh, shape: tuple[int, ...] = ()
) -> tuple[fem.Function, ufl.SpatialCoordinate]:
    """A P1 function and the coordinates."""
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    return fem.Function(V), ufl.SpatialCoordinate(domain)


def cases() -> Iterator[Case]:
    """Name, objective, unknown, conditions, K, and a rho that DCA can work with."""
    u, x = unknown(gmsh_square(comm, 48))
    V = u.function_space
    zero = [zero_on_boundary(V)]
    g = 10 * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
    slope = inner(grad(u), grad(u))
    yield "model problem", energy(u), u, zero, 0.1, 1e18
    yield "model problem, K = 0.5", energy(u), u, zero, 0.5, 1e18
    a = ufl.as_matrix([[5.5, 4.5], [4.5, 5.5]])
    yield "anisotropic", (0.5 * inner(a * grad(u), grad(u)) - g * u) * dx, u, zero, 0.15, 1e18
    a = ufl.conditional(ufl.lt((x[0] - 0.6) ** 2 + (x[1] - 0.5) ** 2, 0.08), 100.0, 1.0)
    yield "inclusion, contrast 100", (0.5 * a * slope - g * u) * dx, u, zero, 0.15, 1e18
    yield "reaction, no condition", energy(u) + 25 * u**2 * dx, u, [], 0.15, 1e12
    yield "Robin", energy(u) + (5 * u**2 - x[0] * u) * ufl.ds, u, [], 0.15, 1e12
    load = ufl.cos(ufl.pi * x[0]) * (1 + 3 * x[1])
    yield "pure Neumann", (0.5 * slope - load * u) * dx, u, [], 0.15, 1e18
    yield "4-Laplacian", (slope**2 / 4 - g * u) * dx, u, zero, 0.15, 1e18
    yield "minimal surface", (ufl.sqrt(1 + slope) - 0.5 * g * u) * dx, u, zero, 0.2, 1e18
    yield "cosh reaction", energy(u) + ufl.cosh(20 * u) * dx, u, zero, 0.15, 1e18
    ramp = fem.Function(V)
    ramp.interpolate(lambda p: 0.1 * p[0])
    ends = fem.locate_dofs_geometrical(V, lambda p: np.isclose(np.abs(p[0] - 0.5), 0.5))
    yield "two Dirichlet values", energy(u), u, [fem.dirichletbc(ramp, ends)], 0.2, 1e18
    dofs = zero[0].dof_indices()[0].copy()
    yield "varying Dirichlet data", energy(u), u, [fem.dirichletbc(ramp, dofs)], 0.25, 1e18

    graded = mesh.create_unit_square(comm, 56, 56)
    graded.geometry.x[:] **= 2
    u, _ = unknown(graded)
    yield "graded mesh", energy(u), u, [zero_on_boundary(u.function_space)], 0.15, 1e18
    u, _ = unknown(mesh.create_unit_cube(comm, 18, 18, 18))
    yield "cube", energy(u), u, [zero_on_boundary(u.function_space)], 0.3, 1e18
    u, x = unknown(sphere(comm, 4))
    J = (0.5 * inner(grad(u), grad(u)) + 0.5 * u**2 - (x[0] * x[1] + x[2]) * u) * dx
    yield "sphere", J, u, [], 2.0, 1e10
    u, x = unknown(mesh.create_unit_square(comm, 40, 40), (2,))
    J = inner(ufl.sym(grad(u)), ufl.sym(grad(u))) + 0.5 * ufl.div(u) ** 2
    J = (J - inner(ufl.as_vector([ufl.sin(6 * x[1]), x[0]]), u)) * dx
    yield "elastic energy", J, u, [zero_on_boundary(u.function_space)], 0.2, 1e18


def random_energy(seed: int) -> tuple[Callable, float]:
    """Three bumps as the load, a varying coefficient, perhaps reaction; and a budget."""
    random = np.random.default_rng(seed)
    bumps = random.uniform([0.1, 0.1, 10, -1], [0.9, 0.9, 100, 1], (3, 4))
    others = [*random.uniform(-1.5, 1.5, 2), random.choice([0, 20])]

    def build(domain: mesh.Mesh) -> tuple:
        u, x = (
            fem.Function(fem.functionspace(domain, ("Lagrange", 1))),
            ufl.SpatialCoordinate(domain),
        )
        b, c = fem.Constant(domain, bumps), fem.Constant(domain, np.array(others))
        squares = [(x[0] - b[k, 0]) ** 2 + (x[1] - b[k, 1]) ** 2 for k in range(3)]
        g = sum(b[k, 3] * ufl.exp(-b[k, 2] * square) for k, square in enumerate(squares))
        energy = ufl.exp(c[0] * x[0] + c[1] * x[1]) * ufl.grad(u) ** 2 + c[2] * u**2
        dx = ufl.dx(metadata={"quadrature_degree": 4})
        return (energy / 2 - g * u) * dx, u, [zero_on_boundary(u.function_space)]

    return build, float(0.02 * 20 ** random.random())
