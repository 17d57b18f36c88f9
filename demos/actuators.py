"""Actuator placement: steer a state towards a target with a control that acts on an area K only."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=56, K=0.12).parse_args()
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u, y, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain)
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(x[0])
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5e-5 * u**2 * dx
objective = l0.PDEConstrained(J, F, state=y, bcs=bcs)

result = l0.minimize(objective, u, args.K, sparse="value", progress=True)
cli.report(result, args.out / "actuators")
result.plot(args.out / "actuators_state.png", field="state")
