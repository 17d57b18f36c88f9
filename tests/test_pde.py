"""State equations, and objectives of the user's own."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._steps.rounding import round_off

from benchmarks.problems import oracles
from benchmarks.problems.functions import dirichlet, integral, like, nodal, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays, unit_mesh
from benchmarks.problems.planted import state_of
from benchmarks.problems.tiny import tiny_problem
from helpers import assert_feasible

pytestmark = pytest.mark.parallel


def state_problem(name, domain, **options):
    """A tracking problem with non-zero Dirichlet data on the state."""
    u = p1(domain, lambda x: 1 + x[0] * x[1])
    shape = (2,) if name == "elasticity" else ()
    y = fem.Function(fem.functionspace(domain, ("Lagrange", 2 if name == "poisson" else 1, shape)))
    v, x = ufl.TestFunction(y.function_space), ufl.SpatialCoordinate(domain)
    if shape:
        F = (2 * inner(ufl.sym(grad(y)), grad(v)) + ufl.div(y) * ufl.div(v) - u * v[0]) * dx
        bc, target = dirichlet(y, lambda x: 0.1 * x[:2]), x
    else:
        a = ufl.exp(u) if name == "coefficient" else 1
        extra = {"convection": 5 * y.dx(0), "semilinear": 5 * y**3}.get(name, 0)
        F = (a * inner(grad(y), grad(v)) + (extra - u) * v) * dx
        bc, target = dirichlet(y, lambda x: 1 + x[0]), 1 + x[1]
    J = 0.5 * inner(y - target, y - target) * dx + 0.5e-3 * u**2 * dx
    return l0.PDEConstrained(J, F, state=y, bcs=[bc], **options), u


@pytest.mark.parametrize(
    "name", ["poisson", "convection", "elasticity", "semilinear", "coefficient"]
)
def test_taylor_orders(name):
    objective, u = state_problem(name, unit_mesh(2, 6))
    before = u.x.array.copy()
    report = l0.taylor_test(objective, u, like(u, lambda x: 3 + 5 * x[0]))
    assert report.gradient_order == pytest.approx(2, abs=0.05)
    if name in ("semilinear", "coefficient"):
        assert report.hessian_order == pytest.approx(3, abs=0.15)
    else:  # f is quadratic, so nothing remains
        assert max(report.hessian_remainders) < 1e-13
    assert report
    assert np.array_equal(u.x.array, before)
    assert not objective.state.x.array.any()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("convection", None),
        ("convection", {"ksp_type": "gmres", "pc_type": "jacobi"}),
        ("semilinear", None),
    ],
)
def test_full_budget_solves_the_optimality_system(name, options):
    domain = unit_mesh(2, 6)
    objective, u = state_problem(name, domain, petsc_options=options)
    l0.minimize(objective, u, 1.0)

    element = basix.ufl.mixed_element([u.function_space.ufl_element()] * 3)
    z = fem.Function(fem.functionspace(domain, element))
    parts = dict(zip((objective.state, u, objective.F.arguments()[0]), ufl.split(z), strict=True))
    bcs = []
    for k, values in ((0, lambda x: 1 + x[0]), (2, lambda x: 0 * x[0])):
        W = z.function_space.sub(k)
        data = fem.Function(W.collapse()[0])
        data.interpolate(values)
        facets = mesh.exterior_facet_indices(domain.topology)
        bcs.append(
            fem.dirichletbc(
                data, fem.locate_dofs_topological((W, data.function_space), 1, facets), W
            )
        )
    L = ufl.replace(objective.J, parts) + ufl.replace(objective.F, parts)
    state_of(ufl.derivative(L, z), z, bcs)
    assert integral((u - z[1]) ** 2 * dx) < 1e-14 * integral(u**2 * dx)
    assert integral((objective.state - z[0]) ** 2 * dx) < 1e-14


@pytest.mark.slow
def test_multigrid_preconditions_the_reduced_hessian():
    objective, u = state_problem("convection", unit_mesh(2, 24))
    start = like(u, lambda x: x[0])
    direct = l0.minimize(objective, u, 0.9, initial=start).objective
    result = l0.minimize(objective, u, 0.9, initial=start, petsc_options={"pc_type": "gamg"})
    assert result.objective == pytest.approx(direct, rel=1e-2)


def test_mixed_state_observed_on_the_boundary():
    domain = unit_mesh(2, 5)
    cell = domain.basix_cell()
    element = basix.ufl.mixed_element(
        [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
    )
    u, z = p1(domain), fem.Function(fem.functionspace(domain, element))
    (flux, y), (tau, v) = ufl.split(z), ufl.TestFunctions(z.function_space)
    F = (inner(flux, tau) + y * ufl.div(tau) + (ufl.div(flux) + u) * v) * dx
    x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    J = (inner(flux, normal) + x[0]) ** 2 * ufl.ds + 1e-4 * u**2 * dx
    objective = l0.PDEConstrained(J, F, state=z)
    constant = l0.minimize(objective, u, 0).objective
    result = l0.minimize(objective, u, 0.25)
    assert_feasible(result, 0.25)
    assert result.objective < 0.3 * constant
    assert result.lower_bound is None


def test_steps_on_which_the_state_fails_are_shortened():
    u = p1(unit_mesh(1, 12), lambda x: 1 + 0 * x[0])
    y, v = p1(u.function_space.mesh), ufl.TestFunction(u.function_space)
    # The state is 1 / sqrt(u), and the first Newton step towards u = 0.01 is to a negative u.
    objective = l0.PDEConstrained((y - 10) ** 2 * dx, (ufl.sqrt(u) * y - 1) * v * dx, state=y)
    l0.minimize(objective, u, 0)
    assert np.allclose(u.x.array, 0.01)
    assert np.allclose(y.x.array, 10)


def test_bad_state_equations():
    u, y = p1(domain := unit_mesh(2, 6)), p1(domain, lambda x: x[0])
    v, before = ufl.TestFunction(y.function_space), y.x.array.copy()
    J, a = (y - 1) ** 2 * dx, inner(grad(y), grad(v)) * dx
    for F, bcs, message in (
        (a - u * v * dx, [], "singular"),
        (u * inner(grad(y), grad(v)) * dx - v * dx, [dirichlet(y)], "singular"),
        (a - v * dx, [dirichlet(y)], "does not involve the control"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.minimize(l0.PDEConstrained(J, F, state=y, bcs=bcs), u, 0.5)
        assert np.array_equal(y.x.array, before)
    with pytest.raises(ValueError, match="one test function"):
        l0.PDEConstrained(J, J, state=y)


@pytest.mark.slow
def test_value_sparsity_beats_cutting():
    u, y = p1(domain := unit_mesh(2, 20)), p1(domain)
    v, x = ufl.TestFunction(y.function_space), ufl.SpatialCoordinate(domain)
    J = (
        0.5 * (y - ufl.sin(6 * x[0]) * ufl.sin(6 * x[1]) * ufl.exp(x[0])) ** 2 * dx
        + 1e-6 * u**2 * dx
    )
    objective = l0.PDEConstrained(
        J, (inner(grad(y), grad(v)) - u * v) * dx, state=y, bcs=[dirichlet(y)]
    )
    l0.minimize(objective, u, 1.0, sparse="value")
    grid = spaces.grid_of(u)
    unconstrained = grid.read(u)
    cut = round_off(
        Statement(objective, Unknown(u, sparse="value")).set_up(), unconstrained, grid.budget(0.15)
    )
    result = l0.minimize(objective, u, 0.15, sparse="value")
    assert_feasible(result, 0.15, sparse="value")
    assert result.objective < 0.7 * cut.objective


@pytest.mark.slow
def test_value_sparsity_against_enumeration():
    hits = feasible = 0
    for seed in range(15 if WORLD.size == 1 else 4):
        J, u, bcs, K, best = tiny_problem(seed, "value")
        if np.isfinite(best):
            result = l0.minimize(J, u, K, bcs=bcs, sparse="value")
            assert_feasible(result, K, bcs, "value")
            assert result.objective >= best - 1e-12
            hits, feasible = hits + (result.objective <= best + 1e-10), feasible + 1
    assert hits >= 0.6 * feasible


class Dense:
    """½ uᵀAu - b·u from dense matrices, without a Hessian."""

    def __init__(self, u, A, b, error=1.0):
        self.A, self.b, self.error = A, b, error
        owned = u.function_space.dofmap.index_map.size_local
        self.rows = nodal(u, np.arange(len(b))).x.array[:owned].astype(int)

    def whole(self, u):
        x = np.zeros(len(self.b))
        x[self.rows] = u.x.array[: len(self.rows)]
        return WORLD.allreduce(x)

    def value(self, u):
        x = self.whole(u)
        return 0.5 * x @ self.A @ x - self.b @ x

    def gradient(self, u):
        return self.error * (self.A @ self.whole(u) - self.b)[self.rows]


def test_an_objective_of_ones_own():
    points, cells = arrays(1, 10)
    A, B, volumes = oracles.p1_matrices(points, cells, diffusion=1e-3, reaction=1.0)
    b = B @ np.where(points[:, 0] > 0.65, 2.0, points[:, 0])
    u = p1(from_arrays(points, cells), lambda x: x[0])
    report = l0.taylor_test(Dense(u, A, b), u)
    assert report and report.hessian_order is None
    assert l0.taylor_test(Dense(u, A, b, error=1.1), u).gradient_order < 1.5
    result = l0.minimize(Dense(u, A, b), u, 0.21)
    best = oracles.global_minimum(A, b, cells, volumes, 0.21, np.full(len(b), np.nan))
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert_feasible(result, 0.21)

    class Failing(Dense):
        def hessian(self, u, direction):
            product = (self.A @ self.whole(direction))[self.rows]
            return product if WORLD.rank else {}["no Hessian here"]

    with pytest.raises(KeyError, match="no Hessian here"):
        l0.minimize(Failing(u, A, b), u, 0.21)
