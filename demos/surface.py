"""Segment noisy data on a sphere, which no pixel grid covers."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import dx

import dolfin_l0 as l0

import cli
from model_problem import sphere
from planted import integral, noisy

parser = cli.parser(__doc__)
parser.add_argument("--refinements", type=int, default=5, help="of an icosahedron (default 5)")
args = parser.parse_args()
V = fem.functionspace(sphere(MPI.COMM_WORLD, args.refinements), ("Lagrange", 1))
u, truth = fem.Function(V), fem.Function(V)
truth.interpolate(lambda x: 1.0 * (x[2] > 0.35 + 0.25 * np.sin(5 * x[0])) - 0.6 * (x[1] < -0.8))
data = noisy(truth, 0.3)

K = l0.Sparsity(V).support_measure(truth)
result = l0.minimize(0.5 * (u - data) ** 2 * dx, u, K, progress=True)
cli.report(result, args.out / "surface")
for name, field in (("data", data), ("result", u)):
    cli.say(f"L² error of the {name}: {np.sqrt(integral((field - truth) ** 2 * dx)):.3f}")
