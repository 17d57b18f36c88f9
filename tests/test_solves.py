"""Linear solvers that report success wrongly, and adjoints that are not the transpose."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._backend.matrices import Matrix
from dolfin_l0._backend.solvers import Solver, multigrid

from benchmarks.problems.functions import dirichlet, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import dirichlet_energy

pytestmark = pytest.mark.parallel
LU = {"ksp_type": "preonly", "pc_type": "redundant"}
SUPERLU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
has_superlu = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="this PETSc has no SuperLU_DIST"
)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_rtol": 0.3},
        {"ksp_atol": 1e-3},
        {"ksp_convergence_test": "skip", "ksp_max_it": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize("K", [0.3, 1.0])
@pytest.mark.medium
def test_a_sloppy_solver_is_made_to_solve(options, K):
    J, u, bcs = model_problem(unit_mesh(2, 24))
    right, result = (l0.minimize(J, u, K, bcs=bcs, petsc_options=o) for o in (None, options))
    assert result.objective == pytest.approx(right.objective, rel=1e-9 if K == 1 else 2e-2)
    assert result.lower_bound <= right.objective + 1e-12


def test_a_solver_that_cannot_solve_is_an_error():
    J, u, bcs = model_problem(unit_mesh(2, 24))
    options = {
        "ksp_type": "richardson",
        "pc_type": "jacobi",
        "ksp_max_it": 2,
        "ksp_norm_type": "none",
    }
    with pytest.raises(l0.SolverError, match="reports success, but leaves"):
        l0.minimize(J, u, 1.0, bcs=bcs, petsc_options=options)


@pytest.mark.parametrize(("tdim", "n"), [(2, 48), (3, 12)])
def test_multigrid_suits_cg_where_coarsening_stops_early(tdim, n):
    """A strong reaction leaves no strong couplings, on a coarse level or on the mesh itself."""
    u = p1(domain := unit_mesh(tdim, n))
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    reaction = fem.Constant(domain, 1.0)
    form = fem.form((inner(grad(w), grad(v)) + reaction * w * v) * dx)
    for reaction.value in (1e1, 1e2, 1e3, 1e4, 1e8):
        A = assemble_matrix(form)
        A.assemble()
        solver = Solver(multigrid(tdim), Matrix(A))
        truth = np.random.default_rng(WORLD.rank).standard_normal(A.getLocalSize()[0])
        found = solver.solve(Matrix(A) @ truth, 1e-10)
        assert WORLD.allreduce(np.sum((found - truth) ** 2)) < 1e-12
        assert solver.iterations < 40


@pytest.mark.parametrize(("options", "load"), [(LU, 1.0), (None, 0.0)])
def test_a_saddle_point_is_no_minimum(options, load):
    """The first eigenvalue is 2π², below the reaction's 60."""
    u = p1(domain := unit_mesh(2, 8))
    J = dirichlet_energy(u) - (30 * u**2 + fem.Constant(domain, load) * u) * dx
    with pytest.warns(l0.ConvergenceWarning, match="saddle"):
        result = l0.minimize(J, u, 1.0, bcs=[dirichlet(u)], petsc_options=options)
    assert result.lower_bound is None


def test_a_run_that_starts_on_a_maximum_says_so():
    u, y = p1(domain := unit_mesh(1, 8)), p1(domain)
    F = (y - u**2) * ufl.TestFunction(y.function_space) * dx
    objective = l0.PDEConstrained((y - 1) ** 2 * dx, F, state=y)
    with pytest.warns(l0.ConvergenceWarning, match="maximum"):
        l0.minimize(objective, u, 0.0)
    u.x.array[:] = 0.1
    assert l0.minimize(objective, u, 0.0).objective < 1e-15


def convection(L):
    """A cube of side L, on which the matrix entries are far below the ones of the bcs."""
    domain = mesh.create_box(WORLD, [[0, 0, 0], [L, L, L]], [4, 4, 4])
    u, y, x = p1(domain), p1(domain), ufl.SpatialCoordinate(domain)
    v, size = ufl.TestFunction(y.function_space), fem.Constant(domain, L)
    J = 0.5 * ((y - x[0] / size) ** 2 + 1e-2 * u**2) / size**3 * dx
    F = (1e-2 * size**2 * inner(grad(y), grad(v)) + 0.1 * size * y.dx(0) * v - u * v) * dx
    return J, F, u, y


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        pytest.param(SUPERLU, marks=has_superlu),
    ],
    ids=str,
)
@pytest.mark.parametrize("L", [1e-6, 1e4])
def test_the_adjoint_is_the_transpose_in_any_units(options, L):
    found = []
    for side, choice in ((1.0, None), (L, options)):
        J, F, u, y = convection(side)
        objective = l0.PDEConstrained(J, F, state=y, bcs=[dirichlet(y)], petsc_options=choice)
        found.append(l0.minimize(objective, u, side**3).objective)
    assert found[1] == pytest.approx(found[0], rel=1e-7)


def test_a_solver_that_ignores_the_transpose_is_found_out(monkeypatch):
    J, F, u, y = convection(1.0)
    objective = l0.PDEConstrained(J, F, state=y, bcs=[dirichlet(y)])
    right, run = l0.minimize(objective, u, 1.0), Solver._run
    monkeypatch.setattr(Solver, "_run", lambda s, b, rtol, _, most: run(s, b, rtol, False, most))
    assert l0.minimize(objective, u, 1.0).objective == pytest.approx(right.objective, rel=1e-8)
    assert l0.taylor_test(objective, u).passed
