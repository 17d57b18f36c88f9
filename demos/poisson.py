"""The paper's model problem: minimize ½ ∫ |∇u|² - ∫ g u subject to |supp ∇u| ≤ K.

mpiexec -n 2 python demos/poisson.py --n 128 --K 0.1
mpiexec -n 2 python demos/poisson.py --mesh part.msh --dirichlet inlet 3 --K 0.5
"""

import logging
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli
from paper_mesh import gmsh_square

parser = cli.parser(__doc__, n=128, K=0.1)
add = parser.add_argument
add("--method", choices=["default", "dca"], default="default", help="dca is the paper's algorithm")
add("--mesher", choices=["builtin", "gmsh"], default="builtin", help="who meshes the unit square")
add("--mesh", type=Path, metavar="FILE", help="a mesh file, in place of the square")
add("--tags", type=Path, nargs="+", default=(), metavar="FILE", help="its separate files of tags")
add("--merge", action="store_true", default=None, help="join its nodes that coincide")
add("--dim", type=int, choices=[1, 2, 3], help="confirm the dimension of its cells")
add("--refine", type=int, default=0, metavar="TIMES", help="halve the edges this often")
add("--dirichlet", nargs="+", metavar="TAG", help="tags or names where u = 0 (default: everywhere)")
add("--load", type=float, help="a constant g, in place of 10 x sin(5x) sin(7y)")
add("--format", choices=["xdmf", "pvd", "bp"], default="xdmf", help="of the ParaView files")
add("--iterates", action="store_true", help="also write every iterate, as a time series")
add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume if it exists")
add("--checkpoint-interval", type=float, default=60.0, metavar="SECONDS", help="between saves")
add("--time-limit", type=float, metavar="SECONDS", help="stop with the best point so far")
add("--verbose", action="store_true", help="print every iteration")
args = parser.parse_args()
if (args.dirichlet or args.tags) and not args.mesh:
    parser.error("--dirichlet and --tags need --mesh")
if args.refine < 0:
    parser.error("--refine must not be negative")
args.n *= 2**args.refine
if args.verbose:
    logging.basicConfig(format="%(message)s", stream=sys.stdout)
    logging.getLogger("dolfin_l0").setLevel(logging.INFO)


with cli.plain_errors():
    if args.mesh:
        file = l0.read_mesh(
            args.mesh, tags=args.tags, merge=args.merge, dim=args.dim, refine=args.refine
        )
        domain = file.mesh
    elif args.mesher == "gmsh":
        domain = gmsh_square(args.n)
    else:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)

    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V, name="u")
    x = ufl.SpatialCoordinate(domain)
    g = 10 * x[0] * ufl.sin(5 * x[0]) * (ufl.sin(7 * x[1]) if len(x) > 1 else 1)
    if args.load is not None:
        g = fem.Constant(domain, args.load)
    J = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx

    tdim = domain.topology.dim
    if args.mesh:
        tags = args.dirichlet and [int(w) if w.isdigit() else w for w in args.dirichlet]
        facets = file.facets(tags)
        if domain.comm.allreduce(len(facets)) == 0:
            raise ValueError(
                "The mesh has no boundary there, or is closed, so nothing holds u. "
                "demos/surface.py shows a problem on a closed surface."
            )
    else:
        domain.topology.create_connectivity(tdim - 1, tdim)
        facets = mesh.exterior_facet_indices(domain.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, tdim - 1, facets), V)
    cli.say(f"{V.dofmap.index_map.size_global} vertices on {domain.comm.size} rank(s)")

    path = args.out / f"poisson.{args.format}"
    result = l0.minimize(
        J,
        u,
        args.K,
        bcs=[bc],
        method=l0.DCA() if args.method == "dca" else None,
        progress=not args.verbose,
        time_limit=args.time_limit,
        checkpoint=args.checkpoint,
        checkpoint_interval=args.checkpoint_interval,
        output=path,
        iterates=path.with_stem("iterates") if args.iterates else None,
    )
    cli.say(result.summary())
    if "too coarse" in result.message:
        cli.say(f"Try --refine {args.refine + 1}.")
    result.plot(args.out / "poisson.png")
    result.plot_convergence(args.out / "convergence.png")
    cli.say(f"wrote {path}, poisson.png and convergence.png")
sys.exit(0 if result.converged else 3)
