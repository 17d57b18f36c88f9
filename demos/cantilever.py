"""The stiffest cantilever from 40 % of the material, with an outline of length K at most.

It is clamped on the left, and loaded at the middle of its right end. A lower K gives fewer members.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner, sym

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=40, K=11).parse_args()
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * args.n, args.n], mesh.CellType.quadrilateral
)
u = fem.Function(fem.functionspace(domain, ("DG", 0)))  # 1 where there is material
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

# Plane stress. The void keeps a trace of stiffness, and the cube makes grey material a poor buy.
E, nu = 1e-6 + u**3, 0.3
stress = E / (1 + nu) * (sym(grad(w)) + nu / (1 - nu) * div(w) * ufl.Identity(2))
load = ufl.as_vector([0, ufl.conditional(ufl.And(x[0] > 1.999, abs(x[1] - 0.5) < 0.1), -5, 0)])
wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda p: p[0] < 1e-9), V)
F = inner(stress, grad(v)) * dx - inner(load, v) * ds
compliance = l0.PDEConstrained(inner(load, w) * ds, F, state=w, bcs=[wall])

volume = l0.Constraint(u * dx, upper=0.4 * 2)
result = l0.minimize(compliance, u, args.K, levels=[0, 1], constraints=[volume], progress=True)
cli.report(result, args.out / "cantilever")
