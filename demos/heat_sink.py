"""A heat sink: where should a good conductor lie, to cool a plate that is heated everywhere?

The heat leaves through a patch of the left edge. The conductor may fill 40 % of the plate, and its
outline may have the length K. Without that limit it would branch as finely as the mesh allows.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=96, K=10).parse_args()
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n, mesh.CellType.quadrilateral)
u = fem.Function(fem.functionspace(domain, ("DG", 0)))  # 1 on the conductor
V = fem.functionspace(domain, ("Lagrange", 1))
T, v = fem.Function(V), ufl.TestFunction(V)

patch = fem.locate_dofs_geometrical(V, lambda p: (p[0] < 1e-9) & (abs(p[1] - 0.5) < 0.07))
F = (0.01 + 0.99 * u**3) * inner(grad(T), grad(v)) * dx - v * dx
mean_temperature = l0.PDEConstrained(T * dx, F, state=T, bcs=[fem.dirichletbc(0.0, patch, V)])

volume = l0.Constraint(u * dx, upper=0.4)
result = l0.minimize(
    mean_temperature, u, args.K, levels=[0, 1], constraints=[volume], progress=True
)
cli.report(result, args.out / "heat_sink")
result.plot(args.out / "heat_sink_state.png", field="state")
