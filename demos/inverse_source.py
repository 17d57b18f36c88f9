"""Find a piecewise constant source u in -Δy = u from noisy values of y.

The data come from a disk and a rectangle. In place of a budget there is a price: each cell on an
outline has to lower f by a few times what fitting the noise at one vertex would.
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

args = cli.parser(__doc__, n=48).parse_args()
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, args.n, args.n)
V = fem.functionspace(domain, ("Lagrange", 1))
u, y, truth, data = (fem.Function(V) for _ in range(4))
v = ufl.TestFunction(V)
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]
F = inner(grad(y), grad(v)) * dx - u * v * dx

# The measurements: the state of the true source, with noise of 1 %.
truth.interpolate(
    lambda x: (
        (np.hypot(x[0] - 0.32, x[1] - 0.6) < 0.18)
        - 0.7 * ((abs(x[0] - 0.7) < 0.15) & (abs(x[1] - 0.3) < 0.14))
    )
)
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "data_"}
a, L = ufl.system(ufl.replace(F, {y: ufl.TrialFunction(V), u: truth}))
LinearProblem(a, L, bcs=bcs, u=data, petsc_options={"pc_type": "lu"}, **prefix).solve()
exact = data.copy()
sigma = 0.01 * comm.allreduce(np.abs(data.x.array).max(initial=0), MPI.MAX)
data.x.array[:] += sigma * np.random.default_rng(comm.rank).standard_normal(len(data.x.array))
data.x.scatter_forward()

J = 0.5 * (y - data) ** 2 * dx + 0.5e-7 * u**2 * dx
result = l0.minimize(
    l0.PDEConstrained(J, F, state=y, bcs=bcs), u, price=2 * sigma**2, progress=True
)
cli.report(result, args.out / "inverse_source")


def integral(form: ufl.Form) -> float:
    """A functional's value, summed over the ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


true_f = integral(ufl.replace(J, {y: exact, u: truth}))
cli.say(f"f is {result.objective / true_f:.4f} times the true source's")
error = np.sqrt(integral((u - truth) ** 2 * dx) / integral(truth**2 * dx))
cli.say(f"the relative L² error is {error:.1%}")
