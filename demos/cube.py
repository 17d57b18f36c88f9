"""A 3-D problem: a unit cube that conducts ten times better along z, with a source and a sink."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=32, K=0.3).parse_args()
domain = mesh.create_unit_cube(MPI.COMM_WORLD, args.n, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V)
x = ufl.SpatialCoordinate(domain)
domain.topology.create_connectivity(2, 3)
boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

conductivity = ufl.diag(ufl.as_vector([1.0, 1.0, 10.0]))
g = 100 * (x[0] - 0.4) * x[1]
J = (0.5 * ufl.inner(conductivity * ufl.grad(u), ufl.grad(u)) - g * u) * ufl.dx

result = l0.minimize(J, u, args.K, bcs=bcs, progress=True)
cli.report(result, args.out / "cube")
