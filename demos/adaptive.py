"""The model problem on a mesh that is refined at the edge of the support."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli

parser = cli.parser(__doc__, n=32, K=0.1)
parser.add_argument("--unknowns", type=int, default=30_000, help="the most on the last mesh")
args = parser.parse_args()


def build(domain: mesh.Mesh) -> tuple[ufl.Form, fem.Function, list[fem.DirichletBC]]:
    """The problem on one mesh."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, x = fem.Function(V), ufl.SpatialCoordinate(domain)
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    g = 10 * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
    J = (0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) - g * u) * ufl.dx
    return J, u, [fem.dirichletbc(0.0, boundary, V)]


first = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
with cli.plain_errors():
    result = l0.adapt(build, first, args.K, unknowns=args.unknowns)
for unknowns, objective in result.meshes:
    cli.say(f"{unknowns:8} unknowns: f = {objective:.6f}")
cli.report(result, args.out / "adaptive")
