"""f at a point is a value: what was evaluated in between changes nothing of it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api.extras import ExtraUnknowns
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._backend.smooth import line_search

from benchmarks.problems.functions import p1
from benchmarks.problems.meshes import WORLD, unit_mesh


def stateful_squares(u, c):
    """Its Jacobian rests on the last residual, as that of another code does."""
    last, n = {}, u.function_space.dofmap.index_map.size_local

    def residual(u):
        last["slope"] = np.exp(float(c.value) * u.x.array[:n])
        return np.array([WORLD.allreduce(last["slope"].sum()), 1.0])

    def jacobian(_):
        def row():
            return float(c.value) * last["slope"]

        return LinearOperator((2, n), lambda v: [row() @ v, 0], lambda w: w[0] * row(), dtype=float)

    return l0.LeastSquares(residual, jacobian)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["steady", "in time", "snapshots", "squares"])
def test_a_point_outlives_later_ones(kind):
    if kind == "snapshots":
        pytest.importorskip("checkpoint_schedules")
    u, y, old = (p1(domain) for domain in [unit_mesh(1, 8)] * 3)
    v, c = ufl.TestFunction(y.function_space), fem.Constant(u.function_space.mesh, 0.7)
    F = (c * ufl.exp(u) * inner(grad(y), grad(v)) + (y - old - ufl.exp(-u)) * v) * dx
    time = {"steps": 4, "previous": old, "snapshots": 2 if kind == "snapshots" else 9}
    data = l0.PointData(y, [[0.1], [0.5], [0.8]], [1.0, 2.0, 1.5])
    objective = l0.PDEConstrained(data, F, state=y, **time if kind != "steady" else {})
    objective = stateful_squares(u, c) if kind == "squares" else objective
    unknown = Unknown(u)
    extras = ExtraUnknowns.of([c], None, objective, unknown.grid)
    problem = Statement(objective, unknown, extras=extras).set_up()
    x, way = np.random.default_rng(WORLD.rank).random((2, unknown.grid.n))

    alone, point = problem.at(x), problem.at(x)
    expected = alone.objective, alone.gradient, alone.hessian() @ way
    assert point.objective == expected[0]
    hessian = alone.hessian()
    other = problem.at(1 - x).fitted(1e-9)
    assert other.extras.parameters != 0.7
    assert point.gradient == pytest.approx(expected[1], rel=1e-9)
    other.hessian() @ way
    assert hessian @ way == pytest.approx(expected[2], rel=1e-9)
    work = problem.model.ledger.work
    assert point.both()[0] == expected[0] and problem.model.ledger.work == work
    point.shown()
    assert c.value == 0.7


def test_a_line_search_ends_where_nothing_is_a_number():
    assert line_search(lambda _: (np.nan, np.nan, None), np.nan) is None
