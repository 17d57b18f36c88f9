"""Find the initial temperature u from the final one, after 20 implicit Euler steps.

The final temperature is photographed with 30² pixels.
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
    u, y, before, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    steps, dt = 20, 2e-4
    F = (y - before) * v * dx + dt * inner(grad(y), grad(v)) * dx
    pixels = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    picture = l0.PointData(y, pixels, values, noise)
    heat = l0.PDEConstrained({steps: picture}, F, state=y, steps=steps, previous=before, initial=u)
    return [heat, 0.5 * u**2 * dx], u, picture


def truth(x: np.ndarray) -> np.ndarray:
    """A hot disk and a warm box."""
    return (np.hypot(x[0] - 0.32, x[1] - 0.62) < 0.17) + 0.6 * (
        (abs(x[0] - 0.7) < 0.15) & (abs(x[1] - 0.3) < 0.14)
    )


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=32)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    objective, u, readings = problem(args.n, *cli.with_noise(readings.predicted, 0.01, args.seed))

    result = l0.minimize(objective, u, target=cli.noise_level(readings.values), progress=True)
    cli.report(result, args.out / "initial_value")
    cli.compare(result, objective, truth)
