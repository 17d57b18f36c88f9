"""Input means what NumPy, UFL and the formats say that it means, or is refused by name."""

import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import aslinearoperator
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, integral, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh

pytestmark = pytest.mark.parallel
GAPPY = np.ma.masked_values([2.0, 2.0, 2.0, -9999.0], -9999.0)


def test_what_a_mask_hides_never_enters():
    line = l0.ArrayMesh(np.arange(5.0), np.column_stack([np.arange(4), np.arange(1, 5)]))
    u, eye = line.function(0.0, on="cells"), lambda u: line.columns(np.eye(4), u)
    assert np.array_equal(line.values(line.function(GAPPY)), [2, 2, 2, np.nan], equal_nan=True)
    with pytest.raises(ValueError, match="masked array"):
        l0.minimize(l0.LeastSquares(lambda u: line.values(u) - GAPPY, eye), u, 0)
    with pytest.raises(ValueError, match=r"points\[3\]"):
        l0.PointData(u, GAPPY, np.ones(4))
    with pytest.raises(ValueError, match="covariance"):
        l0.evaluate(
            l0.LeastSquares(line.values, eye, covariance=np.ma.masked_equal(np.eye(4), 0)), u
        )
    with pytest.raises(ValueError, match="levels"):
        l0.minimize(u**2 * dx, u, 0, levels=GAPPY)
    with pytest.raises(ValueError, match="not finite"):
        l0.ArrayMesh(GAPPY + np.arange(4), [[0, 1], [1, 2], [2, 3]])
    l0.minimize(l0.LeastSquares(line.values, eye, values=GAPPY), u, 0)
    assert np.allclose(u.x.array, 2)
    assert np.allclose(l0.denoise([1, 1, 1, 99.0], K=0, weights=abs(GAPPY)), 1)


@pytest.mark.medium
def test_abs_in_a_condition_is_no_cost():
    u = p1(unit_mesh(1, 4))
    smooth = ufl.conditional(abs(u) < 1, u**2, (u**4 + 1) / 2)
    for pull, best in ((17, 2), (0.5, 0)):
        result = l0.minimize(J := (smooth - pull * u + abs(u)) * dx, u, 0)
        assert result.objective == pytest.approx(integral(J))
        assert np.allclose(u.x.array, best, atol=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_hanging_nodes_are_refused(dim):
    """A box beside another, which is split along each axis."""
    cube = np.array(list(itertools.product([0, 1], repeat=dim)))[:, ::-1]
    corners = np.vstack([2 * cube - np.eye(dim)[0] * 2, *(cube + corner for corner in cube)])
    points, numbers = np.unique(corners, axis=0, return_inverse=True)
    with pytest.raises(ValueError, match="hanging nodes"):
        l0.ArrayMesh(points, numbers.reshape(-1, len(cube)))


def test_convex_quadrilaterals_in_either_order_have_their_area_and_centroid():
    random = np.random.default_rng(0)
    angles = np.sort(random.uniform(0, 2 * np.pi, (40, 4)))
    z = np.cos(angles) * random.uniform(1, 9, (40, 1)) + 1j * np.sin(angles)
    z = z * np.exp(7j * random.random((40, 1))) + 20 * np.arange(40)[:, None]
    wedges = (z.conj() * np.roll(z, -1, axis=1)).imag
    areas = wedges.sum(axis=1) / 2
    centres = ((z + np.roll(z, -1, axis=1)) * wedges).sum(axis=1) / 6 / areas
    for order, on in (([0, 1, 2, 3], "cells"), ([0, 1, 3, 2], "points")):
        cells = l0.ArrayMesh(z.view(float).reshape(-1, 2), np.arange(160).reshape(40, 4)[:, order])
        u = cells.function(0.0, on=on)
        if on == "cells":  # no two of them meet, so there is nothing to jump across
            assert integral(1 * dx(cells.mesh)) == pytest.approx(areas.sum())
            continue
        regions = sorted(l0.minimize(u**2 * dx, u, 0).regions(), key=lambda r: r.centre[0])
        assert [r.volume for r in regions] == pytest.approx(areas)
        assert [r.centre @ [1, 1j] for r in regions] == pytest.approx(centres)


@pytest.mark.medium
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_rule_of_one_point_beside_another_in_every_kind_of_form(dim):
    u = p1(unit_mesh(dim, 3, ghost_mode=mesh.GhostMode.shared_facet))
    data, x = like(u, lambda x: x[0] > 0.5), ufl.SpatialCoordinate(u.function_space.mesh)[0]
    terms = [u**2 * dx(degree=1), (u - data) ** 2 * dx(degree=2)]
    terms += [u * ds(degree=1), (u - data) ** 2 * ds(degree=2)]
    weights = [x * u * dx(degree=1), x**2 * u * dx(degree=4)]
    limit = l0.Constraint(sum(weights), upper=0.1)
    result = l0.minimize(sum(terms), u, 1.0, constraints=[limit])
    assert result.converged, result.message
    assert result.objective == pytest.approx(sum(map(integral, terms)))
    assert sum(map(integral, weights)) == pytest.approx(0.1)


@pytest.mark.medium
def test_an_interval_of_a_form_with_several_rules():
    u = p1(unit_mesh(1, 4))
    places = np.linspace(0, 1, 5)
    posterior = l0.sample(
        l0.PointData(u, places, places > 0.4, noise=0.01), u, price=20, levels=[0, 1], draws=40
    )
    terms = u**2 * dx(degree=1), u**2 * dx(degree=4)
    assert posterior.interval(sum(terms))[0] == pytest.approx(sum(map(integral, terms)))
    element = basix.ufl.quadrature_element("interval", degree=1)
    q = fem.Function(fem.functionspace(u.function_space.mesh, element))
    q.x.array[:], terms = 1, (q * terms[0].integrals()[0].integrand() * dx(degree=1), terms[1])
    try:
        assert posterior.interval(sum(terms))[0] == pytest.approx(sum(map(integral, terms)))
    except ValueError as error:
        assert "sum of its terms" in str(error)


@pytest.mark.medium
def test_a_control_on_a_submesh_has_costs_and_limits_with_the_parents_measure():
    y = p1(square := unit_mesh(2, 3))
    facets = mesh.locate_entities_boundary(square, 1, lambda p: np.isclose(p[1], 1))
    top, cells, *_ = mesh.create_submesh(square, 1, facets)
    marks = mesh.meshtags(square, 1, np.sort(facets), np.ones(len(facets), np.int32))
    on_top, q, v = (
        ufl.Measure("ds", square, 1, subdomain_data=marks),
        p1(top),
        ufl.TestFunction(y.function_space),
    )
    F = (inner(grad(y), grad(v)) + y * v) * dx - q * v * on_top
    for weight, wanted in ((0.1, 0.3), (5.0, 0.0)):
        J = (y - 1) ** 2 * dx + fem.Constant(square, weight) * abs(q) * on_top
        objective = l0.PDEConstrained(J, F, state=y, entity_maps=[cells])
        assert l0.minimize(
            objective, q, 0, constraints=[l0.Constraint(q * on_top, upper=0.3)]
        ).converged
        assert np.allclose(q.x.array, wanted, atol=0)


@pytest.mark.medium
def test_a_cost_may_name_one_side_of_a_facet():
    u = dg0(unit_mesh(2, 4), lambda x: x[1] < 0.5)
    n = ufl.FacetNormal(u.function_space.mesh)
    for cost in (n("+")[0] ** 2 + 0.1 * n("+")[1] ** 2, (n[0] ** 2 + 0.1 * n[1] ** 2)("-")):
        assert l0.Sparsity(u.function_space, cost=cost).support_measure(u) == pytest.approx(0.1)
    with pytest.raises(ValueError, match="one side"):
        l0.Sparsity(u.function_space, cost=ufl.jump(u) ** 2)


def test_the_columns_of_an_operator():
    line = l0.ArrayMesh(np.arange(7.0), np.column_stack([np.arange(6), np.arange(1, 7)])[::-1])
    A, values = np.arange(18.0).reshape(3, 6) ** 2, np.arange(6.0)
    columns = line.columns(aslinearoperator(A), u := line.function(values))
    assert WORLD.allreduce(columns @ owned(u)) == pytest.approx(A @ values)
    assert columns.T @ np.ones(3) == pytest.approx(owned(line.function(A.sum(axis=0))))


def test_regions_are_not_split_by_rounding():
    u = p1(unit_mesh(2, 10))
    data = like(u, lambda x: 0.1 + 0.7 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.27))
    assert len(l0.minimize((u - data) ** 2 * dx, u, 0.5).regions()) == 2


def test_absurd_numbers_are_refused():
    u, y, old = (p1(line) for line in [unit_mesh(1, 4)] * 3)
    for levels in (range(10**12), itertools.count(), np.arange(10**5)):
        with pytest.raises(ValueError, match="levels has more than 4096"):
            l0.minimize(u**2 * dx, u, 0, levels=levels)
    with pytest.raises(ValueError, match="draws must be"):
        l0.sample(u**2 * dx, u, price=1, draws=10**12)
    F = (y - old - u) * ufl.TestFunction(y.function_space) * dx
    with pytest.raises(ValueError, match=r"steps = .* exceeds"):
        l0.PDEConstrained(y**2 * dx, F, state=y, previous=old, steps=10**12)
