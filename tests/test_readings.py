"""Sensors at points, and readings that are functionals."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import integral, like, owned, p1
from benchmarks.problems.meshes import (
    WORLD,
    arrays,
    curved_triangles,
    from_arrays,
    layouts,
    tags,
    unit_mesh,
)
from helpers import assert_gradient

pytestmark = pytest.mark.parallel


def places(dim, n):
    """Random points, and all vertices: some of those lie between ranks."""
    return np.vstack([np.random.default_rng(0).random((20, dim)), arrays(dim, n)[0]])


def read(y, points, u):
    sensors = l0.PointData(y, points, 0)
    l0.evaluate(sensors, u)
    return sensors.predicted


@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_each_point_counts_once(dim):
    points = places(dim, 3)
    exact = 1 + points @ [1, 2, 3][:dim]
    for domain in layouts(dim, 3):
        u = p1(domain, lambda x: 1 + x[0] + 2 * x[1] + 3 * x[2])
        value, gradient = l0.evaluate(l0.PointData(u, points, exact - 1, noise=0.5), u)
        assert value == pytest.approx(2 * len(points))
        size = u.function_space.dofmap.index_map.size_local
        assert WORLD.allreduce(gradient.x.array[:size].sum()) == pytest.approx(4 * len(points))


@pytest.mark.parametrize("family", ["Lagrange", "DG", "RT", "mixed"])
def test_any_state_space(family):
    u, points = p1(domain := unit_mesh(2, 3), lambda x: 1 + x[0]), places(2, 3)
    shape = {"shape": (2,)} if family != "RT" else {}
    element = basix.ufl.element(family.replace("mixed", "Lagrange"), "triangle", 2, **shape)
    field, exact = ufl.as_vector([u, 3 - u]), np.c_[1 + points[:, 0], 2 - points[:, 0]]
    if family == "mixed":
        element = basix.ufl.mixed_element([u.ufl_element(), element])
        field = ufl.as_vector([7 * u, u, 3 - u])
    y = fem.Function(Y := fem.functionspace(domain, element))
    parts = [y.sub(1), ufl.split(y)[1]] if family == "mixed" else [y]
    sensors = [l0.PointData(part, points, 0.3) for part in (*parts, parts[-1][1])]
    objective = l0.PDEConstrained(sensors, inner(y - field, ufl.TestFunction(Y)) * dx, state=y)
    l0.evaluate(objective, u)
    for whole in sensors[:-1]:
        assert whole.predicted == pytest.approx(exact)
    assert sensors[-1].predicted == pytest.approx(exact[:, 1])
    assert_gradient(objective, u)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_units_and_points_outside(size):
    points, cells = arrays(2, 4)
    u, inside = p1(from_arrays(size * points, cells), lambda x: x[0] / size), places(2, 4)
    assert read(u, size * inside, u) == pytest.approx(inside[:, 0])
    inside[[3, 5]] = 0.5, 1.001
    with pytest.raises(ValueError, match=r"points\[3\] = .* outside the mesh, and so do 1 more"):
        l0.PointData(u, size * inside, 0)


def test_curved_cells_and_surfaces():
    u = p1(domain := curved_triangles(2))
    y = fem.Function(Y := fem.functionspace(domain, ("Lagrange", 2)))
    points = 0.1 + 0.8 * places(2, 3)
    sensors = l0.PointData(y, points, 0)
    F = (y - u - ufl.SpatialCoordinate(domain)[1]) * ufl.TestFunction(Y) * dx
    l0.evaluate(l0.PDEConstrained(sensors, F, state=y), u)
    assert sensors.predicted == pytest.approx(points[:, 1], abs=1e-6)

    flat, cells = arrays(2, 3)
    tilt = np.array([[1, 0, 0.5], [0, 1, 2]])
    u = p1(from_arrays(flat @ tilt, cells), lambda x: x[2])
    assert read(u, points @ tilt, u) == pytest.approx(points @ tilt[:, 2])
    with pytest.raises(ValueError, match=r"points\[0\]"):
        l0.PointData(u, points @ tilt + [0, 0, 0.01], 0)


def test_noise_covariance_and_missing_readings():
    u, random = p1(unit_mesh(2, 4), lambda x: x[0]), np.random.default_rng(1)
    points, values, noise = random.random((6, 2)), random.random(6), 0.1 + random.random(6)
    values[2], kept = np.nan, np.arange(6) != 2
    misfit, C = (points[:, 0] - values)[kept], np.cov(random.random((6, 30)))
    for given in (values, np.ma.masked_invalid(values)):
        value, _ = l0.evaluate(l0.PointData(u, points, given, noise), u)
        assert value == pytest.approx(0.5 * np.sum((misfit / noise[kept]) ** 2))
    correlated = l0.PointData(u, points, values, covariance=C)
    expected = 0.5 * misfit @ np.linalg.solve(C[kept][:, kept], misfit)
    assert l0.evaluate(correlated, u)[0] == pytest.approx(expected)
    assert_gradient(correlated, u)


def test_sensors_on_u_itself():
    u, points = p1(unit_mesh(1, 20)), np.linspace(0, 1, 21)
    values = np.where(points < 0.42, 1.0, 3.0) + 0.1 * (-1) ** np.arange(21)
    result = l0.minimize(l0.PointData(u, points, values), u, 0.051)
    assert result.pde_solves == 0
    assert read(u, [0.1, 0.9], u) == pytest.approx([values[:9].mean(), values[9:].mean()])


def test_readings_with_a_transform_and_a_covariance():
    u = p1(domain := unit_mesh(2, 4), lambda x: 1 + x[0])
    y, v = p1(domain), ufl.TestFunction(u.function_space)
    side = ds(subdomain_data=tags(domain, 1, lambda x: 1 * (x[0] < 1e-9) + 2 * (x[0] > 0.999)))
    C, values = np.array([[2, 1], [1, 3.0]]), np.array([0.1, 0.2])
    readings = l0.Readings(
        [y * side(1), y * side(2), grad(y)[0] * dx + u * dx],
        values,
        covariance=C,
        transform=lambda r: np.log(r[1:] / r[0]),
    )
    objective = l0.PDEConstrained(readings, (y - u) * v * dx, state=y)
    misfit = np.log([2, 2.5]) - values
    assert l0.evaluate(objective, u)[0] == pytest.approx(0.5 * misfit @ np.linalg.solve(C, misfit))
    assert readings.predicted == pytest.approx(np.log([2, 2.5]))
    assert_gradient(objective, u)


@pytest.mark.parametrize("offset", [0, 300, 1e5])
def test_a_transform_of_small_differences(offset):
    u = p1(domain := unit_mesh(1, 4), lambda x: offset + x[0])
    pair = [u * dx, 2 * ufl.SpatialCoordinate(domain)[0] * u * dx]
    readings = l0.Readings(pair, 0, transform=lambda r: np.log(r[1] - r[0]))
    slope = owned(l0.evaluate(readings, u)[1]) @ (owned(u) - offset)
    assert WORLD.allreduce(slope) == pytest.approx(np.log(1 / 6), rel=1e-5)


def test_noise_broadcasts_over_square_readings():
    u = p1(unit_mesh(1, 4), lambda x: 1 + 0 * x[0])
    readings = l0.Readings([[u * dx] * 2] * 2, [[0, 1]] * 2, noise=[1, 0.1])
    assert l0.evaluate(readings, u)[0] == pytest.approx(1)


def test_one_functional_on_many_states():
    u = p1(domain := unit_mesh(2, 3), lambda x: 1 + x[0])
    v, states = ufl.TestFunction(u.function_space), [u.copy() for _ in range(3)]
    parts = [l0.PDEConstrained([], (y - k * u) * v * dx, state=y) for k, y in enumerate(states, 1)]
    c = [fem.Constant(domain, float(k)) for k in range(3)]
    kinds = [
        [y * dx, (y + 1) * dx, (y + u) * dx, y**2 * dx, c[k] * y * dx, abs(y) * ds]
        for k, y in enumerate(states)
    ]
    l0.evaluate(objective := [*parts, readings := l0.Readings(kinds, 0)], u)
    assert readings.predicted == pytest.approx(np.vectorize(integral)(np.array(kinds, object)))
    assert_gradient(objective, u)


def test_evaluate_takes_any_objective_and_keeps_u():
    u = p1(mesh.create_unit_interval(WORLD, 4), lambda x: x[0])
    before, size = u.x.array.copy(), u.function_space.dofmap.index_map.size_local
    total = l0.LeastSquares(
        lambda w: [WORLD.allreduce(w.x.array[:size].sum())], lambda _: np.ones((1, size))
    )
    value, gradient = l0.evaluate([u * dx, total], u)
    assert value == pytest.approx(0.5 + 0.5 * 2.5**2)
    expected = like(u, lambda x: 2.75 - 0.125 * (abs(x[0] - 0.5) > 0.49))
    assert gradient.x.array == pytest.approx(expected.x.array)
    assert np.array_equal(u.x.array, before)


def test_bad_readings():
    u, points = p1(domain := unit_mesh(2, 3)), places(2, 1)
    m = len(points)
    for arguments, options, message in (
        ((u, points.T, 0), {}, r"shape \(m, 2\)"),
        ((u, points * np.nan, 0), {}, "not finite"),
        ((u, points, np.zeros(m - 1)), {}, "values has the shape"),
        ((u, points, np.full(m, np.inf)), {}, "NaN"),
        ((u, points, np.zeros(m, complex)), {}, "real numbers"),
        ((u, points, 0, 0), {}, "positive"),
        ((u, points, 0, np.ones(3)), {}, "noise has the shape"),
        ((u, points, 0), {"covariance": -np.eye(m)}, "positive definite"),
        ((u, points, 0, 2), {"covariance": np.eye(m)}, "not both"),
        ((u.x.array, points, 0), {}, "fem.Function"),
        ((u * ufl.FacetNormal(domain), points, 0), {}, "Readings"),
        ((p1(domain), points, 0), {}, "neither a state nor u"),
        *[((u, points, np.full(m, WORLD.rank)), {}, "differs between")] * (WORLD.size > 1),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(l0.PointData(*arguments, **options), u, 0.5)
    for functionals, message in (([], "not empty"), ([u], "functional"), ([u * dx] * 2, "shape")):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(l0.Readings(functionals, np.zeros(3)), u, 0.5)
