"""Forms whose derivatives UFL and FFCx would get wrong, if they were taken as they come."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import boundary_dofs, dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, curved_triangles, tags, unit_mesh
from helpers import dirichlet_energy, peak

pytestmark = pytest.mark.parallel


@pytest.mark.slow
@pytest.mark.parametrize("alias", [lambda u: u.split()[1], lambda u: twin(u)[1]])
def test_a_function_that_shares_the_values_of_u_is_u(alias):
    u = p1(unit_mesh(2, 8), shape=(2,))
    own, aliased = (dirichlet_energy(u) - (u[0] + 3 * part) * dx for part in (u[1], alias(u)))
    expected, result = (l0.minimize(J, u, 0.4, bcs=[dirichlet(u)]) for J in (own, aliased))
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
    assert result.lower_bound <= result.objective == pytest.approx(integral(aliased))
    assert result.objective < -0.09


def twin(u):
    return fem.Function(u.function_space, u.x)


def test_the_parts_of_a_mixed_state_are_the_state():
    domain = unit_mesh(2, 4)
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=s) for s in (None, (2,)))
    Y = fem.functionspace(domain, basix.ufl.mixed_element([scalar, vector]))
    u, y, v, x = p1(domain), fem.Function(Y), ufl.TestFunction(Y), ufl.SpatialCoordinate(domain)
    found = []
    for a, b, c in (y, (y.sub(0), y.sub(1)[0], y.sub(1).sub(1))):
        F = ((a - u) * v[0] + (b - 2 * a) * v[1] + (c - a - b) * v[2]) * dx
        found.append(l0.minimize(l0.PDEConstrained((c - x[0]) ** 2 * dx, F, state=y), u, 1.0))
        assert peak(like(u, lambda p: p[0] / 3)) == pytest.approx(peak(u))
    assert found[1].objective == pytest.approx(0, abs=1e-18)


def test_what_cannot_be_differentiated_is_refused():
    domain = unit_mesh(2, 4)
    u = p1(domain, lambda x: x[0])
    y = fem.Function(u.function_space)
    v, dofs = ufl.TestFunction(y.function_space), boundary_dofs(y.function_space)
    J, F = (y - 1) ** 2 * dx, (inner(grad(y), grad(v)) + (y - u) * v) * dx
    for value in (u, twin(u)):
        objective = l0.PDEConstrained(J, F, state=y, bcs=[fem.dirichletbc(value, dofs)])
        with pytest.raises(ValueError, match=r"value is u.*weakly"):
            l0.minimize(objective, u, 0.3)
    with pytest.raises(ValueError, match="another function than u"):
        l0.minimize(l0.PDEConstrained(J, F, state=y), twin(y), 0.3)
    with pytest.raises(ValueError, match="cost depends on u"):
        l0.minimize(dirichlet_energy(u), u, 0.3, cost=1 + twin(u) ** 2)
    with pytest.raises(ValueError, match=r"shares its values with u.*ufl.split"):
        l0.minimize(
            dirichlet_energy(u) + fem.Function(p1(domain).function_space, u.x) ** 2 * dx, u, 0.3
        )
    with pytest.raises(ValueError, match="part of another function"):
        l0.PDEConstrained(J, F, state=p1(domain, shape=(2,)).sub(0))
    assert peak(u) == pytest.approx(1)


@pytest.mark.parametrize("rule", ["element", "overlapping tags", "curved cells"])
def test_derivatives_are_integrated_as_the_form_is(rule):
    domain = curved_triangles(2) if rule == "curved cells" else unit_mesh(2, 4)
    u, x = p1(domain), ufl.SpatialCoordinate(domain)
    J = dirichlet_energy(u) + (150 * u**2 - ufl.sin(9 * x[0]) * u) * dx
    if rule == "element":
        q = fem.Function(
            fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=1))
        )
        q.x.array[:] = 100
        J -= q * u * dx
    elif rule == "overlapping tags":  # on tag 1 alone, the power raises the rule of the sine
        part = dx(subdomain_data=tags(domain, 2, lambda p: 1 + (p[0] > 0.5)))
        J += ufl.sin(20 * x[1]) * u * part((1, 2)) + x[0] ** 9 * u * part(1)
        J = ufl.Form([i.reconstruct(subdomain_data=part.subdomain_data()) for i in J.integrals()])
    result = l0.minimize(J, u, integral(1 * dx(domain)))
    assert result.objective == pytest.approx(integral(J), rel=1e-11)
    solution = u.x.array.copy()
    changed = []
    for factor in (1.01, 0.99):
        u.x.array[:] = factor * solution
        changed.append(integral(J))
    assert changed[0] == pytest.approx(changed[1], rel=1e-11)


def test_cost_and_state_equation_may_have_tags_of_their_own():
    domain = unit_mesh(2, 4)
    u, y = p1(domain, lambda x: 1 + x[0]), p1(domain)
    v = ufl.TestFunction(y.function_space)
    left, low = (dx(subdomain_data=tags(domain, 2, lambda p, k=k: p[k] < 0.5))(1) for k in (0, 1))
    F = (inner(grad(y), grad(v)) + (y - 1) * v) * dx + u * y * v * low
    report = l0.taylor_test(l0.PDEConstrained(y**2 * left, F, state=y), u)
    assert report.passed and report.hessian_order < 3.3
    with pytest.raises(ValueError, match="one MeshTags"):
        l0.minimize(u**2 * left + u**2 * low, u, 0.5)


@pytest.mark.skipif(WORLD.size == 1, reason="needs a distributed mesh")
def test_facet_integrals_without_ghost_cells_fail_on_all_ranks():
    line, square = (p1(unit_mesh(d, 8, ghost_mode=mesh.GhostMode.none)) for d in (1, 2))
    with pytest.raises(ValueError, match="shared_facet"):
        l0.minimize(dirichlet_energy(line) + (line - 1) ** 2 * ds, line, 0.5)
    with pytest.raises(RuntimeError, match="ghost mode"):
        l0.minimize(dirichlet_energy(square) + (square("+") - 1) ** 2 * ufl.dS, square, 0.5)


@pytest.mark.parametrize(("side", "edge"), [(1, 0.0), (-1, 0.0), (1, 0.3), (-1, -5e3)])
def test_a_one_sided_penalty_holds_the_constant(side, edge):
    """Shifted far enough, u escapes the penalty: the minimum is that of -u'' = 10 (x - ½)."""
    u = p1(domain := unit_mesh(1, 200))
    x, limit, sign = (
        ufl.SpatialCoordinate(domain),
        *(fem.Constant(domain, 1.0 * c) for c in (edge, side)),
    )
    J = dirichlet_energy(u) + (1e3 * ufl.max_value(sign * (limit - u), 0) ** 3) * dx
    result = l0.minimize(J - 10 * (x[0] - 0.5) * u * dx, u, 1.0)
    assert result.objective == pytest.approx(-5 / 12, rel=1e-3)


def test_a_constant_is_free_only_if_no_term_sees_it():
    u = p1(domain := unit_mesh(2, 6))
    x, c = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    J = dirichlet_energy(u) + (c * u**4 - (x[0] - 0.5) * u) * dx
    assert l0.minimize(J, u, 1.0).converged and abs(integral(u * dx)) < 1e-12
    with pytest.raises(ValueError, match="unbounded below"):
        l0.minimize(J - u * dx, u, 1.0)
    # This reaction sums to zero, so the constants alone do not show that f has no minimum.
    with pytest.warns(l0.ConvergenceWarning, match="saddle"):
        J = dirichlet_energy(u) + (x[0] - 0.5) * (u**2 - u) * dx
        l0.minimize(
            J,
            u,
            1.0,
            petsc_options={"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 60},
        )
