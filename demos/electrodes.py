"""Impedance tomography: find the log-conductivity u from 16 patterns of current.

Each pattern drives a current between two of 16 electrodes on the boundary, and the mean voltages of
the others are read. All patterns share one factorization. The potential has no condition, and so
gets mean zero. The readings are differences between neighbours.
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
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2)
    x, z = mesh.compute_midpoints(domain, 1, facets).T[:2]
    place = np.where(x > z, x + z, 4 - x - z)  # along the boundary
    tags = mesh.meshtags(domain, 1, facets, (4 * place).astype(np.int32))
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    u, v, experiments, voltages = fem.Function(V), ufl.TestFunction(V), [], []
    for k in range(16):
        y = fem.Function(V)
        F = ufl.exp(u) * inner(grad(y), grad(v)) * dx - v * ds(k) + v * ds((k + 7) % 16)
        experiments.append(l0.PDEConstrained([], F, state=y))
        voltages.append([4 * y * ds(j) for j in range(16)])
    readings = l0.Readings(voltages, values, noise, transform=lambda U: U - np.roll(U, 1, axis=1))
    return [*experiments, readings, 0.5 * u**2 * dx], u, readings


def truth(x: np.ndarray) -> np.ndarray:
    """A conducting disk and an insulating one."""
    return 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.65) < 0.17) - (
        np.hypot(x[0] - 0.7, x[1] - 0.3) < 0.15
    )


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=32)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    place = (np.arange(16) - np.arange(16)[:, None]) % 16
    voltages = np.where(np.isin(place, [0, 1, 7, 8]), np.nan, readings.predicted)  # none if driven
    objective, u, readings = problem(args.n, *cli.with_noise(voltages, 0.005, args.seed))

    result = l0.minimize(
        objective, u, target=cli.noise_level(readings.values), bounds=(-1.2, 1.2), progress=True
    )
    cli.report(result, args.out / "electrodes")
    cli.compare(result, objective, truth)
