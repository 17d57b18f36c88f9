"""Objective values against the paper, closed forms, and changes of units.

mpiexec -n 2 python -m benchmarks.energies.accuracy [--paper-only]
"""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.functions import zero_on_boundary
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.model_problem import energy, model_problem

comm = MPI.COMM_WORLD
warnings.simplefilter("ignore", l0.ConvergenceWarning)

head("Gmsh, 1/h", "paper", "DCA", "ψ", "support", "default", "lower bound")
for n, paper in ((32, -0.008850), (64, -0.009686), (128, -0.010066), (256, -0.010289)):
    J, u, bcs = model_problem(gmsh_square(comm, n))
    dca, best = (l0.minimize(J, u, 0.1, bcs=bcs, method=method) for method in (l0.DCA(), None))
    row(
        n,
        paper,
        dca.objective,
        f"{dca.history[-1].psi:.2e}",
        dca.support_measure,
        best.objective,
        best.lower_bound,
    )

head("ρ", "f", "paper", "ψ", "paper")
for rho, f, psi in (
    (1e4, -0.033229, 9.52e-4),
    (1e5, -0.019332, 2.63e-4),
    (1e6, -0.011517, 3.22e-5),
):
    dca = l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA(rho))
    row(f"{rho:.0e}", dca.objective, f, dca.history[-1].psi, psi)
if "--paper-only" in sys.argv:
    sys.exit()

head("problem", "K", "f", "exact", "ratio", "lower bound")


def against(name: str, J: ufl.Form, u: fem.Function, bcs: list, K: float, exact: float) -> None:
    """Print the default's f beside the continuous problem's minimum."""
    result = l0.minimize(J, u, K, bcs=bcs)
    row(name, K, result.objective, exact, result.objective / exact, result.lower_bound)


against(
    "128² right triangles", *model_problem(mesh.create_unit_square(comm, 128, 128)), 0.1, np.nan
)
u = model_problem(mesh.create_unit_interval(comm, 1000))[1]
V = u.function_space
ends = fem.dirichletbc(
    0.0, fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9), V
)
against("interval, 1000 cells", energy(u, 1.0), u, [ends], 0.1, -(1 - 0.9**3) / 24)

disk = gmsh_square(comm, 130)
x = disk.geometry.x
x[:, :2] = (2 * x[:, :2] - 1) * np.sqrt(1 - (2 * x[:, 1::-1] - 1) ** 2 / 2)
u = model_problem(disk)[1]
for K in (0.3, 1.0):
    exact = -np.pi * (1 - (1 - K / np.pi) ** 2) / 16
    against(
        f"disk, {u.function_space.dofmap.index_map.size_global} vertices",
        energy(u, 1.0),
        u,
        [zero_on_boundary(u.function_space)],
        K,
        exact,
    )

for name, domain in (
    ("right triangles", mesh.create_unit_square(comm, 128, 128)),
    ("Gmsh", gmsh_square(comm, 128)),
):
    u = model_problem(domain)[1]
    V = u.function_space
    sides = [
        fem.dirichletbc(c, fem.locate_dofs_geometrical(V, lambda x, c=c: abs(x[0] - c) < 1e-9), V)
        for c in (0.0, 1.0)
    ]
    against(f"u = 0 and 1, {name} 128", energy(u, 0.0), u, sides, 0.1, 5.0)


def rescaled(weight: float = 1.0, load: float = 1.0, length: float = 1.0) -> float:
    """The model problem's f in other units, converted back."""
    domain = gmsh_square(comm, 64)
    domain.geometry.x[:] *= length
    _, u, bcs = model_problem(domain)
    a, b, c = (fem.Constant(domain, value) for value in (weight, load, length))
    x = ufl.SpatialCoordinate(domain) / c
    g = 10 * b * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
    J = a * (0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) - g * u) * ufl.dx
    return l0.minimize(J, u, 0.1 * length**2, bcs=bcs).objective / (weight * load**2 * length**4)


head("scaled", "by 1e-6", "by 1e6")
reference = rescaled()
for change in ("weight", "load", "length"):
    row(change, *(f"{rescaled(**{change: s}) / reference - 1:+.1e}" for s in (1e-6, 1e6)))
