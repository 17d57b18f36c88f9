"""Three heaters that are on or off, and make a warm spot travel across a plate and back.

Each may switch K times, and must then stay as it is for a twentieth of the time. No point of the
plate may get warmer than 1.5.
"""

import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli

parser = cli.parser(__doc__, n=12, K=6)
parser.add_argument("--steps", type=int, default=40, help="in time (default %(default)s)")
args = parser.parse_args()
dt = 1 / args.steps

# The state lives on the plate, and the control on a mesh of the time steps.
plate = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
V, x = fem.functionspace(plate, ("Lagrange", 1)), ufl.SpatialCoordinate(plate)
y, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
time = mesh.create_unit_interval(MPI.COMM_WORLD, args.steps)
u = fem.Function(fem.functionspace(time, ("DG", 0, (3,))))
power, t = fem.Constant(plate, np.zeros(3)), fem.Constant(plate, 0.0)  # those of the present step


def spot(centre: object) -> ufl.core.expr.Expr:
    """A bell on the plate's middle line."""
    return ufl.exp(-20 * ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2))


def update(step: int) -> None:
    """Set the time."""
    t.value = step * dt


heat = 25 * sum(power[k] * spot(centre) for k, centre in enumerate([0.2, 0.5, 0.8]))
F = ((y - old) / dt + 8 * y - heat) * v * dx + 0.05 * inner(grad(y), grad(v)) * dx
J = dt * (y - 1.5 * spot(0.5 - 0.35 * ufl.cos(2 * np.pi * t))) ** 2 * dx
objective = l0.PDEConstrained(
    J, F, state=y, previous=old, steps=args.steps, control=power, update=update
)

result = l0.minimize(
    objective,
    u,
    [args.K] * 3,
    levels=list(itertools.product([0, 1], repeat=3)),
    min_length=0.05,
    constraints=[l0.Constraint(y, upper=1.5)],
    progress=True,
)
cli.report(result, args.out / "switching")
l0.evaluate(objective, u, output=args.out / "switching_steps.xdmf")
