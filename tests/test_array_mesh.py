"""Meshes from arrays, with values in the user's own order."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_matrix

import dolfin_l0 as l0

from benchmarks.problems.functions import integral, owned, p1
from benchmarks.problems.meshes import WORLD, arrays, unit_mesh

pytestmark = pytest.mark.three_ranks
BOXES = {2: mesh.CellType.quadrilateral, 3: mesh.CellType.hexahedron}


@pytest.mark.parametrize(
    ("dim", "corners"),
    [
        (1, None),
        (2, None),
        (3, None),
        (2, [0, 1, 2, 3]),
        (2, [0, 1, 3, 2]),
        (3, [0, 1, 3, 2, 4, 5, 7, 6]),
        (3, list(range(8))),
    ],
)
def test_values_go_in_and_out_in_the_users_order(dim, corners):
    points, cells = arrays(dim, 3, **({"cell_type": BOXES[dim]} if corners else {}))
    random = np.random.default_rng(dim)
    shuffle = random.permutation(len(points) + 1)  # with a point that no cell has
    points = np.vstack([points, np.full(dim, 9.0)])[shuffle]
    cells = random.permutation(np.argsort(shuffle)[cells])[:, corners or slice(None)]
    own = l0.ArrayMesh(*((points, cells) if WORLD.rank == 0 else (None, None)))
    unused = points[:, 0] == 9
    for values, expected in (
        (points, np.where(unused[:, None], np.nan, points)),
        (centres := points[cells].mean(axis=1), centres),
    ):
        u = own.function(values)
        places = u.function_space.tabulate_dof_coordinates()[:, :dim]
        assert u.x.array.reshape(-1, dim) == pytest.approx(places, abs=1e-14)
        assert np.array_equal(own.values(u), expected, equal_nan=True)
        A = random.random((2, values.size)) * np.isfinite(expected).ravel()
        for matrix in (A, csr_matrix(A)):
            assert WORLD.allreduce(own.columns(matrix, u) @ owned(u)) == pytest.approx(
                A @ values.ravel()
            )
    assert integral(own.function(2.0, on="cells") * ufl.dx) == pytest.approx(2)


def test_cells_that_share_no_facet():
    points = [[k + x, y] for k in range(0, 10, 2) for x, y in ((0, 0), (1, 0), (0, 1))]
    own = l0.ArrayMesh(points, np.arange(15).reshape(5, 3))
    assert own.values(own.function(np.arange(5), "cells")).tolist() == [0, 1, 2, 3, 4]
    assert own.mesh.topology.index_map(2).size_local >= 5 // own.mesh.comm.size


def test_a_single_cell_leaves_ranks_empty():
    own = l0.ArrayMesh([[0, 0], [2, 0], [0, 1]], [[2, 0, 1]])
    assert own.values(own.function([7])).tolist() == [7]
    assert own.values(own.function([4, 5, 6])).tolist() == [4, 5, 6]


def test_bad_arrays_are_refused():
    points, cells = arrays(2, 2)
    for given, words in [
        ((points, cells + 1), "numbers 1 to 9"),
        ((points, 1.0 * cells), "rows of point numbers"),
        ((points.T, cells), "1 to 3 coordinates"),
        ((points, np.vstack([cells, cells[:1]])), "listed twice"),
        ((np.nan * points, cells), "not finite"),
        ((points, np.hstack([cells, cells])), "6 corners"),
        ((points * [1, 0], cells), "no valid mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            l0.ArrayMesh(*given)
    own = l0.ArrayMesh(points, cells)
    for values in (np.zeros(5), 1.0):
        with pytest.raises(ValueError, match="8 cells or 9 points"):
            own.function(values)
    for function in (p1(unit_mesh(2, 2)), fem.Function(fem.functionspace(own.mesh, ("P", 2))), 3):
        with pytest.raises(ValueError, match="on this ArrayMesh's mesh"):
            own.values(function)
    with pytest.raises(ValueError, match="must have 9 columns"):
        own.columns(np.ones((2, 8)), own.function(points[:, 0]))
