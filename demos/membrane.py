"""A non-quadratic energy: a soap film under pressure, which may slope on an area K only."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=80, K=0.3).parse_args()
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V)
x = ufl.SpatialCoordinate(domain)

area = ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u)))
pressure = 5 * x[0]
J = (area - pressure * u) * ufl.dx

domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

result = l0.minimize(J, u, args.K, bcs=bcs, progress=True)
cli.report(result, args.out / "membrane")
cli.say(l0.check_stationarity(J, u, args.K, bcs))
