"""Find an inclusion in the coefficient of -div(exp(u) grad y) = 1 from noisy values of y.

The control enters as a coefficient, so f is not convex and the result is a local one. Writing the
coefficient as exp(u) keeps it positive, and loose bounds keep it where the state still responds.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=40).parse_args()
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u, y, truth, data = (fem.Function(V) for _ in range(4))
v = ufl.TestFunction(V)
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]
F = ufl.exp(u) * inner(grad(y), grad(v)) * dx - v * dx

# The measurements: the state of the true coefficient, with noise of 0.5 %.
truth.interpolate(lambda x: np.log(4) * (np.hypot(x[0] - 0.35, x[1] - 0.62) < 0.19))
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "data_"}
a, L = ufl.system(ufl.replace(F, {y: ufl.TrialFunction(V), u: truth}))
LinearProblem(a, L, bcs=bcs, u=data, petsc_options={"pc_type": "lu"}, **prefix).solve()
sigma = 0.005 * comm.allreduce(np.abs(data.x.array).max(initial=0), MPI.MAX)
data.x.array[:] += sigma * np.random.default_rng(comm.rank).standard_normal(len(data.x.array))
data.x.scatter_forward()

J = 0.5 * (y - data) ** 2 * dx + 0.5e-8 * u**2 * dx
objective = l0.PDEConstrained(J, F, state=y, bcs=bcs)
result = l0.minimize(objective, u, price=2 * sigma**2, bounds=(-3, 3), progress=True)
cli.report(result, args.out / "inclusion")


def integral(form: ufl.Form) -> float:
    """A functional's value, summed over the ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


error = np.sqrt(integral((u - truth) ** 2 * dx) / integral(truth**2 * dx))
cli.say(f"the relative L² error is {error:.1%}")
