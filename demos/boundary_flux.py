"""Find a piecewise constant heat flux u through the top of a plate, from 40 thermocouples.

u lives on a submesh of the boundary, so K is the length of the edges on which it jumps.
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
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    top, cells, *_ = mesh.create_submesh(domain, 1, facets)
    ds = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    u = fem.Function(fem.functionspace(top, ("Lagrange", 1)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    bottom = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9), V)
    F = inner(grad(y), grad(v)) * dx - u * v * ds
    probes = l0.PointData(y, np.c_[np.linspace(0.01, 0.99, 40), np.full(40, 0.95)], values, noise)
    plate = l0.PDEConstrained(probes, F, state=y, bcs=[bottom], entity_maps=[cells])
    return [plate, 0.5 * u**2 * dx], u, probes


def truth(x: np.ndarray) -> np.ndarray:
    """A heater and a cooler."""
    return 1.0 * (abs(x[0] - 0.3) < 0.13) - 0.6 * (x[0] > 0.72)


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=64)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    objective, u, readings = problem(args.n, *cli.with_noise(readings.predicted, 0.01, args.seed))

    result = l0.minimize(objective, u, target=cli.noise_level(readings.values), progress=True)
    cli.report(result, args.out / "boundary_flux")
    cli.compare(result, objective, truth)
