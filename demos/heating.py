"""Optimal heating with a few zones of constant power.

A plate loses heat through its edge. Its middle should follow a sloping temperature profile, and
the heater's power may vary on an area K only.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=48, K=0.08).parse_args()
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
y = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
v = ufl.TestFunction(y.function_space)
x = ufl.SpatialCoordinate(domain)

middle = mesh.locate_entities(domain, 2, lambda p: (abs(p[:2] - 0.5) < 0.38).all(axis=0))
observed = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, middle, 1))(1)

F = inner(grad(y), grad(v)) * dx + 10 * y * v * ds - u * v * dx
J = 0.5 * (y - (1 + x[0])) ** 2 * observed + 0.5e-5 * u**2 * dx

result = l0.minimize(l0.PDEConstrained(J, F, state=y), u, args.K, progress=True)
cli.report(result, args.out / "heating")
result.plot(args.out / "heating_state.png", field="state")
