"""The default method and the paper's algorithm, side by side on the model problem."""

from mpi4py import MPI

from dolfinx import mesh

import dolfin_l0 as l0

import cli
from model_problem import model_problem

args = cli.parser(__doc__, n=96, K=0.1).parse_args()
J, u, bcs = model_problem(mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n))

for name, method in (("default", None), ("dca", l0.DCA())):
    cli.say(f"\n{name}")
    result = l0.minimize(J, u, args.K, bcs=bcs, method=method, progress=True)
    cli.report(result, args.out / f"compare_{name}")
    result.plot_convergence(args.out / f"compare_{name}_convergence.png")
    cli.say(l0.check_stationarity(J, u, args.K, bcs))
