"""Find a lens in the log-permeability u of an aquifer from the heads in 300 boreholes.

Water flows from left to right, and rain falls on all of it. The boreholes lie off the vertices.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli


def problem(n: int, values: np.ndarray | float = 0, noise: float = 1) -> tuple:
    """The objective, its unknown and its readings, on a mesh of n² squares."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, y, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    sides = (fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1))
    bcs = [fem.dirichletbc(head, dofs, V) for head, dofs in zip((1.0, 0.0), sides, strict=True)]
    F = ufl.exp(u) * inner(grad(y), grad(v)) * dx - v * dx
    boreholes = l0.PointData(y, np.random.default_rng(1).random((300, 2)), values, noise)
    return l0.PDEConstrained([boreholes, 0.5 * u**2 * dx], F, state=y, bcs=bcs), u, boreholes


def truth(x: np.ndarray) -> np.ndarray:
    """A lens of clay."""
    return -1.5 * (np.hypot((x[0] - 0.45) / 0.15, (x[1] - 0.55) / 0.27) < 1)


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=40)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    objective, u, _ = problem(args.n, *cli.with_noise(readings.predicted, 0.003, args.seed))

    # A triangle of the outline has to lower f by 1, twice what a reading's noise adds.
    result = l0.minimize(objective, u, price=2 * args.n**2, bounds=(-3, 3), progress=True)
    cli.report(result, args.out / "permeability")
    cli.compare(result, objective, truth)
