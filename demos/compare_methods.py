"""The default method and the paper's algorithm, side by side on the model problem."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=96, K=0.1).parse_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V, name="u")
x = ufl.SpatialCoordinate(domain)
g = 10 * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
J = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx

domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

for name, method in (("default", None), ("dca", l0.DCA())):
    cli.say(f"\n{name}")
    result = l0.minimize(J, u, args.K, bcs=bcs, method=method, progress=True)
    cli.report(result, args.out / f"compare_{name}")
    result.plot_convergence(args.out / f"compare_{name}_convergence.png")
    cli.say(l0.check_stationarity(J, u, args.K, bcs))
cli.say("That check counts any slope, however small. DCA makes u flat only to within a tolerance.")
