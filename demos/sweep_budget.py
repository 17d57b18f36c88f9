"""What each budget buys on the model problem: the curve of f against K."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli

parser = cli.parser(__doc__, n=96)
parser.add_argument("--K", type=float, nargs="+", default=[0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1])
args = parser.parse_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V, name="u")
x = ufl.SpatialCoordinate(domain)
g = 10 * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
J = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx

domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

curve = l0.sweep(J, u, args.K, bcs=bcs, progress=True)
cli.say(curve)
curve.plot(args.out / "sweep.png")
for result in curve:
    result.write(args.out / f"sweep_K{result.K:g}.xdmf")
cli.say(f"wrote {args.out / 'sweep.png'} and a ParaView file for each K")
