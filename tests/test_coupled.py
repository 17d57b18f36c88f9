"""Blocked forms, and states of which F leaves a constant open."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, p1
from benchmarks.problems.meshes import arrays, from_arrays, layouts, unit_mesh, with_empty_rank
from helpers import assert_gradient

pytestmark = pytest.mark.parallel


def channel(domain, style, inertia=0):
    """With u = 0 the flow is Poiseuille's, which Taylor-Hood elements hold exactly."""
    u = p1(domain)
    elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), u.ufl_element()]
    W, Q = (fem.functionspace(domain, element) for element in elements)
    inflow = fem.Function(W)
    inflow.interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]))
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.499)
    if style == "mixed element":
        state = fem.Function(Z := fem.functionspace(domain, basix.ufl.mixed_element(elements)))
        (w, p), (v, q) = ufl.split(state), ufl.TestFunctions(Z)
        bc = fem.dirichletbc(inflow, fem.locate_dofs_topological((Z.sub(0), W), 1, walls), Z.sub(0))
    else:
        w, p = state = [fem.Function(W), fem.Function(Q)]
        v, q = ufl.TestFunction(W), ufl.TestFunction(Q)
        if style == "MixedFunctionSpace":
            v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(W, Q))
        bc = fem.dirichletbc(inflow, fem.locate_dofs_topological(W, 1, walls))
    force = 9 * u * w + inertia * grad(w) * w
    F = [(inner(grad(w), grad(v)) + inner(force, v) - p * div(v)) * dx, -div(w) * q * dx]
    x = ufl.SpatialCoordinate(domain)
    J = (inner(w - inflow, w - inflow) + (p - 1 + 2 * x[0]) ** 2) * dx
    return l0.PDEConstrained(J, F if style == "list" else F[0] + F[1], state=state, bcs=[bc]), u


@pytest.mark.three_ranks
@pytest.mark.parametrize("domain", [unit_mesh, with_empty_rank])
@pytest.mark.medium
def test_three_ways_to_write_stokes(domain):
    domain, values = domain(2, 4), []
    for style in ("list", "MixedFunctionSpace", "mixed element"):
        objective, u = channel(domain, style)
        assert l0.evaluate(objective, u)[0] < 1e-20
        u.interpolate(lambda x: x[0] * x[1])
        values.append(l0.evaluate(objective, u)[0])
        assert_gradient(objective, u)
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)


def test_navier_stokes():
    objective, u = channel(unit_mesh(2, 4), "list", inertia=30)
    assert l0.evaluate(objective, u)[0] < 1e-20
    u.interpolate(lambda x: x[0] * x[1])
    assert_gradient(objective, u)


def neumann(domain, drift=0, **options):
    u = p1(domain, lambda x: 2 + np.cos(np.pi * x[0]))
    y = fem.Function(Y := fem.functionspace(domain, ("Lagrange", 2)))
    v, x = ufl.TestFunction(Y), ufl.SpatialCoordinate(domain)
    F = (inner(grad(y), grad(v)) + (drift * y.dx(0) - u) * v) * dx
    return l0.PDEConstrained((y - x[0]) ** 2 * dx, F, state=y, **options), u


@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "gamg"}])
def test_pure_neumann(options):
    for domain in layouts(1, 40):
        objective, u = neumann(domain, balance=True, petsc_options=options)
        l0.evaluate(objective, u)
        exact = ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0]) / np.pi**2
        assert integral((objective.state - exact) ** 2 * dx) < 1e-8
        assert abs(integral(objective.state * dx)) < 1e-14
    assert_gradient(*neumann(unit_mesh(2, 4), 2, balance=True, petsc_options=options))


def test_a_nonlinear_state_gets_mean_zero():
    u = p1(domain := unit_mesh(1, 6), lambda x: 1 + x[0])
    y, x = p1(domain, lambda x: 5 + 0 * x[0]), ufl.SpatialCoordinate(domain)
    v = ufl.TestFunction(y.function_space)
    F = ((u + grad(y) ** 2) * inner(grad(y), grad(v)) - (x[0] - 0.5) * v) * dx
    assert abs(l0.evaluate(l0.PDEConstrained(y * dx, F, state=y), u)[0]) < 1e-13


@pytest.mark.parametrize("kind", ["quadrature", "symmetric"])
def test_internal_variables_can_be_written(kind, folder):
    u = p1(domain := unit_mesh(2, 3))
    element = {
        "quadrature": basix.ufl.quadrature_element("triangle", (2, 2), degree=2),
        "symmetric": basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    }[kind]
    y = fem.Function(Y := fem.functionspace(domain, element))
    stress, by_rule = ufl.as_matrix([[1, 2], [2, 3]]), dx(degree=2)
    F = inner(y - u * stress, ufl.TestFunction(Y)) * by_rule
    objective = l0.PDEConstrained(inner(y - stress, y - stress) * by_rule, F, state=y)
    state = l0.minimize(objective, u, 0, output=folder / "u.xdmf")._fields["state"]
    assert integral(inner(state - stress, state - stress) * dx) < 1e-16


def test_a_load_that_does_not_balance_is_refused():
    with pytest.raises(ValueError, match="balance=True"):
        l0.minimize(*neumann(unit_mesh(2, 4)), 0.5)


def test_other_null_spaces_are_refused():
    points, cells = arrays(2, 2)
    apart = from_arrays(np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)]))
    with pytest.raises(ValueError, match="singular"):
        l0.evaluate(*neumann(apart, balance=True))
    u = p1(domain := unit_mesh(2, 3))
    v = ufl.TestFunction((y := p1(domain, shape=(2,))).function_space)
    F = (inner(ufl.sym(grad(y)), grad(v)) - u * div(v)) * dx
    with pytest.raises(ValueError, match="singular"):
        l0.evaluate(l0.PDEConstrained(y**2 * dx, F, state=y), u)


def test_bad_blocks():
    good, u = channel(unit_mesh(2, 3), "list")
    (w, p), twin = good.state, fem.Function(u.function_space)
    q, r = (ufl.TestFunction(y.function_space) for y in (p, twin))
    for F, options, message in (
        (good.F[0], {"state": [w, p]}, "1 test functions, but state has 2"),
        (good.F, {"state": [p, w]}, "must be tested with"),
        ([(twin - u) * q * dx, (p - u) * r * dx], {"state": [twin, p]}, "in the order"),
        ([(p - u) * q * dx, p * r * dx], {"state": [p, twin]}, "does not depend on state"),
        (good.F, {"state": [w, p], "bcs": [dirichlet(u)]}, "on the space of state"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.PDEConstrained(good.J, F, **options)
