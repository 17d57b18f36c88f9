"""The published algorithm."""

import itertools
import os

from petsc4py import PETSc

import numpy as np
import pytest
import ufl

import dolfin_l0 as l0

from benchmarks.problems import oracles
from benchmarks.problems.functions import dirichlet, integral, like, nodal, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays, gmsh_square, layouts, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import dirichlet_energy, peak

short = pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")


@pytest.mark.parallel
def test_matches_the_papers_table():
    try:
        domain = gmsh_square(WORLD, 64)
    except SystemExit as reason:
        pytest.skip(str(reason))
    J, u, bcs = model_problem(domain)
    result = l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA())
    assert result.converged
    assert result.objective == pytest.approx(-0.009686, rel=0.02)
    assert result.objective == pytest.approx(integral(J), rel=1e-10)
    assert result.history[-1].psi < 1e-15
    assert result.support_measure <= 0.1
    assert pytest.approx(0.95**2) == result.history[0].K
    assert l0.minimize(J, u, 0.1, bcs=bcs).objective < -0.00992


@pytest.mark.parallel
def test_the_expected_preconditioner_runs():
    available = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    J, u, bcs = model_problem(unit_mesh(2, 24))
    result = l0.minimize(J, u, 0.3, bcs=bcs, method=l0.DCA())
    assert result.solver == f"cg+{os.environ.get('DOLFIN_L0_EXPECT_PC', available)}"
    for options, name in (
        ({"pc_type": "gamg"}, "cg+gamg"),
        ({"ksp_type": "preonly", "pc_type": "lu"}, "preonly+lu"),
    ):
        other = l0.minimize(J, u, 0.3, bcs=bcs, method=l0.DCA(), petsc_options=options)
        assert other.solver == name
        assert other.objective == pytest.approx(result.objective, rel=0.03)


@short
@pytest.mark.parallel
def test_steps_equal_a_dense_implementation():
    points, cells = arrays(2, 5)
    random = np.random.default_rng(0)
    points += 0.03 * random.normal(size=points.shape)
    load, start, rho, K = *random.normal(size=(2, len(points))), 40.0, 0.3
    A, B, nu = oracles.p1_matrices(points, cells, reaction=1.0)
    pairs = np.array(
        [
            np.eye(len(points))[cells[:, a]] - np.eye(len(points))[cells[:, b]]
            for a, b in ((0, 1), (0, 2), (1, 2))
        ]
    )
    x = start
    for _ in range(4):
        order = np.argsort(-((pairs @ x) ** 2).sum(axis=0))
        I = np.isin(np.arange(len(cells)), order[np.cumsum(nu[order]) <= K])
        M, M_I = (np.einsum("i,eia,eib->ab", weights, pairs, pairs) for weights in (nu, nu * I))
        x = np.linalg.solve(A + 2 * rho * M, B @ load + 2 * rho * M_I @ x)

    u = p1(from_arrays(points, cells))
    J = dirichlet_energy(u) + (0.5 * u**2 - nodal(u, load) * u) * ufl.dx
    method = l0.DCA(rho, None, max_iterations=4)
    result = l0.minimize(
        J, u, K, method=method, initial=nodal(u, start), petsc_options={"ksp_rtol": 1e-13}
    )
    assert np.allclose(u.x.array, nodal(u, x).x.array, atol=1e-10)
    multiplier = nodal(u, np.linalg.solve(B, B @ load - A @ x))
    assert np.allclose(result.multiplier.x.array, multiplier.x.array, atol=1e-6)
    assert not result.converged
    assert "limit of 4" in result.message


@short
@pytest.mark.parametrize("nonlinear", [pytest.param(False, marks=pytest.mark.three_ranks), True])
def test_penalized_objective_never_rises(nonlinear):
    for domain in layouts(2, 7):
        domain.geometry.x[:] = abs(domain.geometry.x) ** 1.5
        J, u, bcs = model_problem(domain)
        J += ufl.cosh(20 * u) * ufl.dx if nonlinear else 0
        method = l0.DCA(rho=300.0, beta=None, max_iterations=8)
        values = [
            r.objective + 300 * r.phi
            for r in l0.minimize(J, u, 0.3, bcs=bcs, method=method).history
        ]
        assert all(new <= old + 1e-12 for old, new in itertools.pairwise(values))
        assert values[-1] < values[0]


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", [l0.DCA(), None], ids=["dca", "default"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_full_budget_gives_the_unconstrained_solution(method, dim):
    def exact(x):
        return 1 + 2 * x[0]

    for domain in layouts(dim, 3):
        u = p1(domain)
        ends = dirichlet(u, exact, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        result = l0.minimize(dirichlet_energy(u), u, 1.0, bcs=[ends], method=method)
        assert np.allclose(u.x.array, like(u, exact).x.array, atol=1e-8)
        assert result.objective == pytest.approx(2)
        assert peak(result.multiplier) < 1e-5


def test_small_rho_stagnates_and_says_that_it_is_infeasible():
    J, u, bcs = model_problem(unit_mesh(2, 16))
    with pytest.warns(l0.ConvergenceWarning, match="stagnated.*exceeds K"):
        assert not l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA(rho=1e3)).converged
    with pytest.warns(l0.ConvergenceWarning, match="limit of 90"):
        l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA(1e3, stop="tolerance", max_iterations=90))


@pytest.mark.parallel
def test_refuses_a_rho_that_rounding_defeats():
    u = p1(unit_mesh(2, 8))
    J = 0.5 * (u - like(u, lambda x: x[0] > 0.5)) ** 2 * ufl.dx
    with pytest.raises(ValueError, match=r"rho = 1e\+18.*singular"):
        l0.minimize(J, u, 0.2, method=l0.DCA())


def test_tiny_units_do_not_pass_as_converged():
    u = p1(unit_mesh(2, 8))
    with pytest.warns(l0.ConvergenceWarning, match="absolute threshold"):
        l0.minimize(
            dirichlet_energy(u) - 1e-9 * u * ufl.dx, u, 0.5, bcs=[dirichlet(u)], method=l0.DCA()
        )


@pytest.mark.parallel
@pytest.mark.parametrize("method", [l0.DCA(), None], ids=["dca", "default"])
def test_a_failed_solve_is_an_error(method):
    J, u, bcs = model_problem(unit_mesh(2, 16))
    with pytest.raises(l0.SolverError, match="DIVERGED"):
        l0.minimize(
            J, u, 0.1, bcs=bcs, method=method, petsc_options={"pc_type": "none", "ksp_max_it": 1}
        )
    assert peak(u) == 0
