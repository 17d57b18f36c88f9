"""The default method beside DCA with an exact finish, on varied problems.

    mpiexec -n 2 python -m benchmarks.energies.varied [--stages]

With --stages, the table shows instead what each stage of the default adds, and what DC steps
between the start and the finish would.
"""

import argparse
import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._steps.rounding import round_off

from benchmarks.common import head, row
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


def finished(J: ufl.Form, u: fem.Function, bcs: list[fem.DirichletBC], K: float) -> float:
    """f after the exact finish on the largest-K cells of w(u)."""
    grid = spaces.grid_of(u)
    x = grid.read(u)
    problem = Statement(J, Unknown(u, bcs)).set_up(x)
    problem.squared_widths = np.ones(len(grid.cells))
    point = round_off(problem, x, grid.budget(K))
    return np.inf if point is None else point.objective


def compare() -> None:
    """Print the comparison."""
    head("problem", "DCA, finished", "default", "lower bound", "accepted", "perturbed: rejected")
    for name, J, u, bcs, K, rho in cases():
        u.x.array[:] = 0
        l0.minimize(J, u, K, bcs=bcs, method=l0.DCA(rho=rho, max_iterations=600))
        theirs = finished(J, u, bcs, K)
        u.x.array[:] = 0
        result = l0.minimize(J, u, K, bcs=bcs)
        accepted = result.converged and l0.check_stationarity(J, u, K, bcs).stationary
        u.x.array[:] *= 1.001
        rejected = not l0.check_stationarity(J, u, K, bcs).stationary
        bound = "none" if result.lower_bound is None else f"{result.lower_bound:.5g}"
        row(name, theirs, result.objective, bound, accepted, rejected)


def stages() -> None:
    """Print f after rounding at each stage."""
    head("problem", "unconstrained", "continuation", "continuation and 30 DC steps", "default")
    for name, J, u, bcs, K, _ in cases():
        u.x.array[:] = 0
        sparsity = l0.Sparsity(u.function_space)
        l0.minimize(J, u, comm.allreduce(sparsity.volumes.sum()), bcs=bcs)
        plain = finished(J, u, bcs, K)
        start = fem.Function(u.function_space)

        def keep(record: l0.Record, u: fem.Function = u, start: fem.Function = start) -> None:
            if record.stage == "continuation" and not record.feasible:
                start.x.array[:] = u.x.array

        result = l0.minimize(J, u, K, bcs=bcs, callback=keep)
        rounded = min(
            r.objective for r in result.history if r.feasible and r.stage == "continuation"
        )
        # rho grows from where the penalty matches the energy, 1/h², to 1e4 times that.
        h2 = comm.allreduce(sparsity.volumes.max(initial=0), MPI.MAX) ** (
            2 / u.function_space.mesh.topology.dim
        )
        for rho in np.logspace(0, 4, 5) / h2:
            l0.minimize(J, u, K, bcs=bcs, initial=start, method=l0.DCA(rho, None, max_iterations=6))
            start.x.array[:] = u.x.array
        stepped = finished(J, u, bcs, K)
        row(name, plain, rounded, stepped, result.objective)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stages", action="store_true", help="measure the default's stages")
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    stages() if parser.parse_args().stages else compare()
