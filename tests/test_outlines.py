"""Regions and outlines against closed forms, for functions that a tight misfit prescribes."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.image import imread
from ufl import dx, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, integral, like, p1
from benchmarks.problems.meshes import WORLD, from_arrays, layouts, unit_mesh
from benchmarks.problems.model_problem import model_problem

pytestmark = pytest.mark.parallel
pyvista = pytest.importorskip("pyvista")
BOXES = {2: mesh.CellType.quadrilateral, 3: mesh.CellType.hexahedron}


def holding(u, values, **options):
    """The result whose u has these values, since the bounds allow no others."""
    given = like(u, values)
    matrix = np.zeros((1, u.function_space.dofmap.index_map.size_local * (u.ufl_shape or (1,))[0]))
    objective = l0.LeastSquares(lambda _: [0.0], lambda _: matrix)
    return l0.minimize(objective, u, np.inf, bounds=(given, given), **options)


def fitted(u, values, levels=(0, 1)):
    """The result with mixtures that is nearest to these values."""
    error = u - like(u, values)
    J = inner(error, error) * dx
    return l0.minimize(J, u, price=1e-6, levels=levels, mixtures=True, cost="interface")


def ramp(distance, n):
    return np.clip(0.5 - n * distance, 0, 1)


def size_of(outlines):
    sizes = outlines.compute_cell_sizes()
    return sizes["Length"].sum() + sizes["Area"].sum()


@pytest.mark.parametrize("space", [p1, dg0])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.medium
def test_mixtures_place_a_plane_exactly(dim, space):
    for domain in layouts(dim, 5, **({"cell_type": BOXES[dim]} if dim > 1 else {})):
        result = fitted(space(domain), lambda x: ramp(0.43 - x[0], 5))
        outlines, (large, small) = result.outlines(), result.regions()
        assert outlines.points[:, 0] == pytest.approx(0.43, abs=1e-4)
        assert size_of(outlines) == pytest.approx(float(dim > 1), abs=1e-6)
        assert (large.value, small.value) == (1, 0)
        assert (large.volume, small.volume) == pytest.approx((0.57, 0.43), abs=1e-4)
        assert small.centre == pytest.approx([0.215, 0.5, 0.5][:dim], abs=0.02)
        assert set(outlines["inside"]) == {1} and set(outlines["outside"]) == {0}


@pytest.mark.parametrize("space", [p1, dg0])
@pytest.mark.parametrize("boxes", [False, True])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_ball_is_closed_and_round(dim, boxes, space, tmp_path):
    n, centre, radius = 14, np.array([0.47, 0.52, 0.5])[:dim], 0.33
    domain = unit_mesh(dim, n, **({"cell_type": BOXES[dim]} if boxes else {}))
    result = fitted(
        space(domain), lambda x: ramp(np.linalg.norm(x[:dim].T - centre, axis=1) - radius, n)
    )
    path = WORLD.bcast(tmp_path) / ("ball.stl" if dim == 3 else "ball.vtp")
    outlines, (_, ball) = result.outlines(path), result.regions()
    errors = np.linalg.norm(outlines.points[:, :dim] - centre, axis=1) - radius
    assert abs(errors).mean() < 0.08 / n
    assert ball.volume == pytest.approx(integral(result.u * dx), rel=1e-12)
    assert ball.volume == pytest.approx(np.pi * radius**dim * (1 + dim) / 3, rel=0.02)
    assert ball.centre == pytest.approx(centre, abs=0.002)
    stored = pyvista.read(path)
    assert stored.n_cells == outlines.n_cells
    if dim == 2:
        assert set(np.bincount(stored.lines.reshape(-1, 3)[:, 1:].ravel())) == {2}
    else:  # the signed volume shows that all triangles face outwards
        corners = stored.points[stored.regular_faces].astype(float)
        assert np.linalg.det(corners).sum() / 6 == pytest.approx(ball.volume, rel=0.05)
        assert np.linalg.det(corners + 9).sum() == pytest.approx(np.linalg.det(corners).sum())


@pytest.mark.parametrize("dim", [2, 3])
def test_without_mixtures_the_outlines_of_dg0_are_its_jumps(dim):
    for domain in layouts(dim, 4):
        result = holding(dg0(domain), lambda x: (x[0] + x[1] / 2 > 0.6) * (1.0 + (x[1] > 0.5)))
        assert size_of(result.outlines()) == pytest.approx(result.support_measure)
        regions = result.regions()
        assert sorted(r.value for r in regions) == [0, 1, 2]
        assert sum(r.value * r.volume for r in regions) == pytest.approx(integral(result.u * dx))


def test_three_vector_levels_meet_in_a_point_and_one_level_has_two_regions():
    levels = np.array([[0.0, 0], [1, 0], [0, 1]])

    def values(x):
        return levels[np.where(abs(x[0] - 0.45) > 0.2, 0, 1 + (x[1] > 0.35))].T

    result = holding(p1(unit_mesh(2, 10), shape=(2,)), values, levels=levels)
    regions, outlines = result.regions(), result.outlines()
    assert [r.value.tolist() for r in regions] == [[0, 0], [0, 1], [0, 0], [1, 0]]
    assert [r.volume for r in regions] == pytest.approx([0.35, 0.26, 0.25, 0.14])
    assert np.bincount(np.bincount(outlines.lines.reshape(-1, 3)[:, 1:].ravel()))[
        [1, 3]
    ].tolist() == [4, 2]
    lines = str(regions).splitlines()
    assert lines[0].split() == ["region", "value", "volume", "centre"]
    assert lines[4].split()[:5] == ["3", "(1,", "0)", "0.14", "(0.45,"]


def test_free_values_have_mixtures_spikes_and_areas_in_which_they_vary():
    def values(x):
        step = 3 * ramp(x[0] - 0.32 + 0.01 * x[1], 10)
        spike = 7.0 * (np.hypot(x[0] - 0.1, x[1] - 0.5) < 1e-9)
        return step + spike + np.maximum(x[0] - 0.7001, 0) * (1 + x[1] * np.pi)

    regions = holding(p1(unit_mesh(2, 10)), values).regions()
    assert [(r.value, r.flat) for r in regions[:2]] == [(0, True), (3, True)]
    assert [r.volume for r in regions] == pytest.approx([0.435, 0.305, 0.25, 0.01], abs=1e-3)
    assert [r.flat for r in regions[2:]] == [False, True] and regions[3].value == 10
    assert "mean" in str(regions).splitlines()[3]


def test_the_model_problems_regions_do_not_depend_on_the_partition():
    J, u, bcs = model_problem(unit_mesh(2, 16, MPI.COMM_SELF))
    alone = l0.minimize(J, u, 0.3, bcs=bcs)
    x = u.function_space.tabulate_dof_coordinates()
    table = np.zeros((17, 17))
    table[tuple(np.rint(16 * x[:, :2]).astype(int).T)] = u.x.array
    table = WORLD.bcast(table)
    shared = holding(p1(unit_mesh(2, 16)), lambda x: table[tuple(np.rint(16 * x[:2]).astype(int))])
    volumes = [r.volume for r in shared.regions()]
    assert volumes == pytest.approx([r.volume for r in alone.regions()]) and len(volumes) > 2
    assert sum(volumes) == pytest.approx(1)
    assert size_of(shared.outlines()) == pytest.approx(size_of(alone.outlines()))


@pytest.mark.parametrize("space", [p1, dg0])
def test_a_constant_has_one_region_and_no_outlines(space, tmp_path):
    folder = WORLD.bcast(tmp_path)
    result = fitted(space(unit_mesh(3, 2)), lambda x: 1 + 0 * x[0])
    assert [(r.value, round(r.volume, 12)) for r in result.regions()] == [(1, 1)]
    for name in ("none.stl", "none.vtp"):
        assert result.outlines(folder / name).n_cells == 0 and (folder / name).exists()


def test_paths_that_cannot_hold_the_outlines(tmp_path):
    result = holding(p1(unit_mesh(2, 3)), lambda x: 1.0 * (x[0] > 0.5))
    for name, words in (("a.stl", "only a 3-D mesh"), ("a.xdmf", "must end in")):
        with pytest.raises(ValueError, match=words):
            result.outlines(tmp_path / name)


def test_a_later_solve_leaves_a_results_regions_alone():
    u = p1(unit_mesh(2, 5))
    result = fitted(u, lambda x: ramp(0.43 - x[0], 5))
    u.interpolate(fem.Function(u.function_space))
    assert len(result.regions()) == 2


@pytest.mark.parametrize("space", [p1, dg0])
def test_pictures_show_the_outlines_unless_told_not_to(space, folder):
    result = fitted(space(unit_mesh(2, 5)), lambda x: ramp(0.43 - x[0], 5))
    dark = []
    for outlines in (True, False):
        result.plot(folder / "u.png", outlines=outlines)
        picture = imread(folder / "u.png")[:, :1000, :3]
        rows, columns = np.nonzero(np.ptp(picture, axis=2) > 0.3)  # the field, without its axes
        field = picture[rows.min() : rows.max(), columns.min() : columns.max()]
        dark.append((field.max(axis=2) < 0.15).sum())
        WORLD.barrier()
    assert dark[0] > 300 > 10 * dark[1]


def test_a_network_of_dg0_cells_can_be_drawn_although_it_has_no_outlines(folder):
    points = np.array([[0.0, 0], [1, 0], [0, 1], [-1, -1]])
    # On one rank, since DOLFINx would cut a branch that lies between two.
    star = from_arrays(points, np.array([[0, 1], [0, 2], [0, 3]]), ranks=np.zeros(3))
    result = holding(dg0(star), lambda x: x[0], sparse="value")
    result.plot(folder / "star.png")
    with pytest.raises(ValueError, match="more than two cells"):
        result.regions()
