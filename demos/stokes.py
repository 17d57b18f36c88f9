"""Find a porous obstacle in a driven cavity from 200 velocity readings.

Stokes flow in blocked form, with Taylor-Hood elements and a drag of 100 u. Nothing pins the
pressure, so it gets mean zero.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfin_l0 as l0

import cli


def problem(n: int, values: np.ndarray | float = 0, noise: float = 1) -> tuple:
    """The objective, its unknown and its readings, on a mesh of n² squares."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    W = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, w, p, lid = fem.Function(V), fem.Function(W), fem.Function(V), fem.Function(W)
    v, q = ufl.TestFunction(W), ufl.TestFunction(V)
    lid.interpolate(lambda x: np.array([np.isclose(x[1], 1) * np.sin(np.pi * x[0]), 0 * x[0]]))
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2)
    bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological(W, 1, walls))]
    F = [(inner(grad(w), grad(v)) + 100 * u * inner(w, v) - p * div(v)) * dx, -div(w) * q * dx]
    tracers = l0.PointData(w, np.random.default_rng(1).random((200, 2)), values, noise)
    return l0.PDEConstrained([tracers, 0.5 * u**2 * dx], F, state=[w, p], bcs=bcs), u, tracers


def truth(x: np.ndarray) -> np.ndarray:
    """A porous disk."""
    return 2.0 * (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.2)


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=20)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    objective, u, readings = problem(args.n, *cli.with_noise(readings.predicted, 0.003, args.seed))

    result = l0.minimize(
        objective, u, target=cli.noise_level(readings.values), bounds=(0, 5), progress=True
    )
    cli.report(result, args.out / "stokes")
    cli.compare(result, objective, truth)
