"""Find an inclusion in the coefficient of -div(exp(u) grad y) = 1 from noisy values of y.

The control enters as a coefficient, so f is not convex and the result is a local one. Writing the
coefficient as exp(u) keeps it positive.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli
from model_problem import zero_on_boundary
from planted import integral, noisy, state_of

args = cli.parser(__doc__, n=40).parse_args()
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u, y, truth = fem.Function(V), fem.Function(V), fem.Function(V)
v, bcs = ufl.TestFunction(V), [zero_on_boundary(V)]
F = ufl.exp(u) * inner(grad(y), grad(v)) * dx - v * dx

truth.interpolate(lambda x: np.log(4) * ((x[0] - 0.35) ** 2 + (x[1] - 0.62) ** 2 < 0.19**2))
state_of(ufl.replace(F, {u: truth}), y, bcs)
J = 0.5 * (y - noisy(y, 0.005)) ** 2 * dx + 0.5e-8 * u**2 * dx
K = l0.Sparsity(V).support_measure(truth)

result = l0.minimize(l0.PDEConstrained(J, F, state=y, bcs=bcs), u, K, progress=True)
cli.report(result, args.out / "inclusion")
error = np.sqrt(integral((u - truth) ** 2 * dx) / integral(truth**2 * dx))
cli.say(f"the relative L² error is {error:.1%}")
