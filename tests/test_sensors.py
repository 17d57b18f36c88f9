"""Where sensors lie, and the quantities that they read."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays, layouts, unit_mesh
from helpers import assert_gradient

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).random((9, 2))


def read(y, points, u):
    l0.evaluate(sensors := l0.PointData(y, points, 0), u)
    return sensors.predicted


def tilted():
    """The unit square in the plane z = x / 3."""
    points, cells = arrays(2, 3)
    return from_arrays(np.column_stack([points, points[:, 0] / 3]), cells)


@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_mapped_vectors_on_a_surface_have_three_components(family):
    domain = from_arrays(np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0.0]]), np.array([[0, 1, 2]]))
    u, y = p1(domain, lambda x: 1 + 0 * x[0]), fem.Function(fem.functionspace(domain, (family, 1)))
    F = inner(y - u * ufl.as_vector([3, -2, 3]), ufl.TestFunction(y.function_space)) * dx
    l0.evaluate(l0.PDEConstrained(sensor := l0.PointData(y, [[0.3, 0.1, 0.3]], 0), F, state=y), u)
    assert sensor.predicted[0] == pytest.approx([3, -2, 3])


def test_derived_quantities_and_their_gradients():
    a, b = POINTS.T
    for domain in layouts(2, 3)[1:]:
        w = p1(domain, lambda x: np.array([1 + x[0] + 3 * x[1], 2 * x[1]]), (2,))
        c, known = fem.Constant(domain, 2.0), p1(domain, lambda x: x[0])
        x = ufl.SpatialCoordinate(domain)
        y = ufl.as_vector([ufl.div(w), ufl.sqrt(inner(w, w)), c * known * w[1], x[1] * ufl.curl(w)])
        expected = [3 + 0 * a, np.hypot(1 + a + 3 * b, 2 * b), 4 * a * b, -3 * b]
        assert read(y, POINTS, w) == pytest.approx(np.transpose(expected))
    assert_gradient(l0.PointData(y, POINTS, 1), w)


def test_a_flux_of_a_state_on_distorted_quadrilaterals():
    points, cells = arrays(2, 3, cell_type=mesh.CellType.quadrilateral)
    points += 0.06 * np.sin(np.pi * points) * np.cos(7 * points[:, ::-1])
    u, y = (p1(domain, lambda x: x[0]) for domain in [from_arrays(points, cells)] * 2)
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    F = (y - 2 * u - x[1]) * ufl.TestFunction(y.function_space) * dx
    flux = l0.PointData(ufl.exp(u) * grad(y), POINTS, 0)
    l0.evaluate(objective := l0.PDEConstrained(flux, F, state=y), u)
    assert flux.predicted == pytest.approx(np.exp(POINTS[:, :1]) * [2, 1])
    assert_gradient(objective, u)


@pytest.mark.parametrize("kind", ["plain", "submesh", "refined"])
def test_a_point_between_cells_is_read_in_the_lowest(kind):
    readings, points = [], [[x, y] for x in (0.25, 0.5) for y in (0.25, 0.375, 0.75)]
    for comm in (MPI.COMM_SELF, WORLD):
        domain = parent = unit_mesh(2, 4, comm)
        parent.topology.create_entities(1)
        if kind == "submesh":
            left = mesh.locate_entities(parent, 2, lambda x: x[0] < 0.8)
            domain = mesh.create_submesh(parent, 2, left)[0]
        elif kind == "refined":
            domain = mesh.refine(parent, partitioner=None)[0]
        u = dg0(domain, lambda x: x[:2], (2,))
        readings.append(read(u, points, u))
    assert readings[1] == pytest.approx(readings[0])
    assert (readings[0][:, 1] < np.array(points)[:, 1]).all()


@pytest.mark.parametrize("shift", [0, 1000])
def test_rounded_coordinates_are_moved_onto_the_mesh(shift, caplog):
    (domain := tilted()).geometry.x[:] += shift
    u, exact = p1(domain, lambda x: x[0] - shift), np.column_stack([POINTS, POINTS[:, 0] / 3])
    exact[0] = 1, 1, 1 / 3
    saved = (exact + shift).round(3 if shift else 5)
    l0.evaluate(sensors := l0.PointData(u, saved, 0), u)
    heights = np.abs((saved - shift) @ [-1, 0, 3]) / 10**0.5
    assert sensors.offsets == pytest.approx(heights, rel=0.1, abs=1e-7)
    assert sensors.predicted == pytest.approx(exact[:, 0], abs=1e-3 if shift else 1e-5)
    assert WORLD.rank or "moved onto the mesh, by up to" in caplog.text


def test_a_point_further_out_is_told_how_far():
    u = p1(unit_mesh(2, 4))
    for point, message in (
        ([1.003, 1.004], r"0\.005 away"),
        ([0.5, 0, 0.25], r"0\.25\].*0\.25 aw"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.PointData(u, [point], 0)


def test_a_curved_line_holds_its_nodes():
    angles = np.pi * np.arange(12) / 6
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    cells = np.array([[k, (k + 2) % 12, k + 1] for k in range(0, 12, 2)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 2, shape=(2,)))
    u = p1(mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=element), lambda x: x[0])
    means = (np.roll(points[:, 0], 1) + np.roll(points[:, 0], -1)) / 2
    assert read(u, points, u) == pytest.approx(np.where(np.arange(12) % 2, means, points[:, 0]))


def test_traces_with_time_last_are_told_the_right_shape():
    with pytest.raises(ValueError, match=r"\(9, 4\).*\(steps, 9\)"):
        l0.PointData(p1(unit_mesh(2, 2)), POINTS, np.zeros((9, 4)))
