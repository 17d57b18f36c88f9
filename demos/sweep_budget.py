"""What each budget buys on the model problem: the curve of f against K."""

from mpi4py import MPI

from dolfinx import mesh

import dolfin_l0 as l0

import cli
from model_problem import model_problem

parser = cli.parser(__doc__, n=96)
parser.add_argument("--K", type=float, nargs="+", default=[0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1])
args = parser.parse_args()
J, u, bcs = model_problem(mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n))

curve = l0.sweep(J, u, args.K, bcs=bcs, progress=True)
cli.say(curve)
curve.plot(args.out / "sweep.png")
for result in curve:
    result.write(args.out / f"sweep_K{result.K:g}.xdmf")
cli.say(f"wrote {args.out / 'sweep.png'} and a ParaView file for each K")
