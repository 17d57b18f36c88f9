"""Inverse source problems with a known piecewise constant source."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import integral, zero_on_boundary

Shape = Callable[[np.ndarray], np.ndarray]
Operator = Callable[[fem.Function, ufl.Argument], ufl.Form]


def disk_and_box(x: np.ndarray) -> np.ndarray:
    """1 on a disk, -0.7 on a rectangle, and 0 elsewhere."""
    disk = (x[0] - 0.32) ** 2 + (x[1] - 0.6) ** 2 < 0.18**2
    box = (np.abs(x[0] - 0.7) < 0.15) & (np.abs(x[1] - 0.3) < 0.14)
    return disk - 0.7 * box


def laplacian(y: fem.Function, v: ufl.Argument) -> ufl.Form:
    """The weak form of -Δy."""
    return inner(grad(y), grad(v)) * dx


def state_of(F: ufl.Form, y: fem.Function, bcs: list[fem.DirichletBC]) -> None:
    """Solve F(y) = 0 in place, by DOLFINx's Newton method."""
    if dolfinx.__version__.startswith("0.9"):
        from dolfinx.nls.petsc import NewtonSolver

        solver = NewtonSolver(y.function_space.mesh.comm, NonlinearProblem(F, y, bcs))
        solver.convergence_criterion, solver.rtol, solver.atol = "incremental", 1e-10, 0
        solver.solve(y)
    else:
        options = {
            "pc_type": "lu",
            "snes_rtol": 1e-11,
            "snes_atol": 0,
            "snes_error_if_not_converged": True,
        }
        NonlinearProblem(F, y, bcs=bcs, petsc_options=options, petsc_options_prefix="data_").solve()
    y.x.scatter_forward()


def noisy(y: fem.Function, level: float, seed: int = 0) -> fem.Function:
    """A P1 function plus Gaussian nodal noise of ``level`` max|y|, whatever the partition."""
    domain, V = y.function_space.mesh, y.function_space
    noise = np.random.default_rng(seed).standard_normal(
        (V.dofmap.index_map.size_global, V.dofmap.index_map_bs)
    )
    # Rank the vertices by position, which no partition changes.
    extent = domain.comm.allreduce(np.abs(domain.geometry.x).max(initial=0), MPI.MAX)
    points = (V.tabulate_dof_coordinates() / extent).round(12) @ [1e6, 1e3 * np.sqrt(2), np.sqrt(3)]
    everywhere = np.sort(
        np.concatenate(domain.comm.allgather(points[: V.dofmap.index_map.size_local]))
    )
    height = domain.comm.allreduce(np.abs(y.x.array).max(initial=0), MPI.MAX)
    data = fem.Function(V, name="data")
    data.x.array[:] = (
        y.x.array
        + level
        * height
        * noise[np.searchsorted(everywhere, points).clip(max=len(noise) - 1)].ravel()
    )
    data.x.scatter_forward()
    return data


@dataclass
class Planted:
    """A problem, the source that made its data, and that source's support and objective."""

    objective: l0.PDEConstrained | l0.LeastSquares
    u: fem.Function
    truth: fem.Function
    K: float
    true_objective: float
    bounds: tuple[float, float] | None = None

    def error(self, u: fem.Function) -> float:
        """The relative L² distance to the true source."""
        return np.sqrt(integral((u - self.truth) ** 2 * dx) / integral(self.truth**2 * dx))


def planted(
    domain: mesh.Mesh,
    source: Shape = disk_and_box,
    operator: Operator = laplacian,
    noise: float = 0.01,
    alpha: float = 1e-7,
    seed: int = 0,
    degree: int = 1,
) -> Planted:
    """Fit ½‖y - data‖² + ½ alpha ‖u‖², where operator(y) = u and y = 0 on the boundary.

    With ``degree`` 0, u is in DG0.
    """
    V = fem.functionspace(domain, ("Lagrange", 1))
    U = V if degree else fem.functionspace(domain, ("DG", 0))
    u, y, truth = (
        fem.Function(U, name="u"),
        fem.Function(V, name="y"),
        fem.Function(U, name="truth"),
    )
    v, bcs = ufl.TestFunction(V), [zero_on_boundary(V)]
    F = operator(y, v) - u * v * dx
    truth.interpolate(source)
    u.x.array[:] = truth.x.array
    state_of(F, y, bcs)
    J = 0.5 * ((y - noisy(y, noise, seed)) ** 2 + fem.Constant(domain, alpha) * u**2) * dx
    true_objective = integral(J)
    u.x.array[:], y.x.array[:] = 0, 0
    K = l0.Sparsity(U).support_measure(truth)
    return Planted(l0.PDEConstrained(J, F, state=y, bcs=bcs), u, truth, K, true_objective)
