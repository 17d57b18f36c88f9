"""Find a piecewise constant source u in -Δy = u from noisy values of y.

The data come from a disk and a rectangle, and K is the area of the cells on their outlines.
"""

from mpi4py import MPI

from dolfinx import mesh

import dolfin_l0 as l0

import cli
from planted import planted

args = cli.parser(__doc__, n=48).parse_args()
problem = planted(mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n))

result = l0.minimize(problem.objective, problem.u, problem.K, progress=True)
cli.report(result, args.out / "inverse_source")
cli.say(f"f is {result.objective / problem.true_objective:.4f} times the true source's")
cli.say(f"the relative L² error is {problem.error(result.u):.1%}")
