"""Lists of objectives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._objectives.build import build_model
from dolfin_l0._objectives.model import Setting
from dolfin_l0._objectives.states.linearization import Linearization

from benchmarks.problems.functions import dirichlet, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from helpers import assert_gradient

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).random((5, 2))


def experiments(u, count=4, one_state=False, reaction=lambda k: 1.0):
    """The same operator with different loads and boundary values."""
    domain, V = u.function_space.mesh, u.function_space
    x, v, y, parts = ufl.SpatialCoordinate(domain), ufl.TestFunction(V), fem.Function(V), []
    for k in range(count):
        y = y if one_state else fem.Function(V)
        c, wave = fem.Constant(domain, reaction(k)), fem.Constant(domain, 1.0 + k)
        F = ufl.exp(u) * inner(grad(y), grad(v)) + (c * y + y.dx(0) - 9 * ufl.sin(wave * x[1])) * v
        bc = dirichlet(y, lambda x, k=k: k * x[0])
        parts.append(l0.PDEConstrained(l0.PointData(y, POINTS, 0.1), F * dx, state=y, bcs=[bc]))
    return parts


@pytest.fixture
def factorizations(monkeypatch):
    calls, factorize = [], Linearization._factorize
    monkeypatch.setattr(Linearization, "_factorize", lambda s: calls.append(1) or factorize(s))
    return calls


@pytest.mark.parametrize(
    ("options", "matrices"),
    [({}, 1), ({"one_state": True}, 1), ({"reaction": lambda k: 1.0 + k % 2}, 2)],
)
def test_a_list_is_the_sum_and_shares_its_matrices(options, matrices, factorizations):
    u = p1(unit_mesh(2, 5), lambda x: x[0] * x[1])
    parts = [*experiments(u, **options), u**4 * dx]
    value, gradient = l0.evaluate(parts, u)
    assert len(factorizations) == matrices
    values, gradients = zip(*(l0.evaluate(part, u) for part in parts), strict=True)
    assert value == pytest.approx(sum(values), rel=1e-12)
    assert gradient.x.array == pytest.approx(sum(g.x.array for g in gradients), rel=1e-9)
    assert_gradient(parts, u)


def test_reciprocity_gives_the_same_hessian_in_fewer_solves():
    u = p1(unit_mesh(2, 5), lambda x: x[0] * x[1])
    parts, grid = experiments(u), spaces.grid_of(u)
    directions = [like(u, lambda x, k=k: np.cos(k * x[0] + x[1])) for k in range(10)]
    x, rows = owned(u).copy(), np.array([owned(d) for d in directions])
    (model := build_model(parts, Setting(u, grid))).at(x).check()
    hessian, before = model.at(x).hessian(), model.ledger.solves
    products = hessian.times_rows(rows)
    assert model.ledger.solves - before == len(POINTS)

    def readings(point):
        return np.concatenate([reading.fit.readings for reading in model.at(point).readings()])

    slopes = np.array([readings(x + 1e-5 * d) - readings(x - 1e-5 * d) for d in rows]) / 2e-5
    assert WORLD.allreduce(rows @ products.T) == pytest.approx(slopes @ slopes.T, abs=1e-8)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_jacobian_is_a_root_of_the_hessian(correlated):
    u, random = p1(unit_mesh(2, 5), lambda x: x[0] * x[1]), np.random.default_rng(2)
    parts = experiments(u)
    spread = (
        {"covariance": np.cov(random.random((4, 9)))} if correlated else {"noise": [1, 2, 3, 4]}
    )
    means = [part.state * dx + u * dx for part in parts]
    parts.append(l0.Readings(means, [1, np.nan, 2, 3], transform=np.exp, **spread))
    x = owned(u).copy()
    (point := build_model(parts, Setting(u, spaces.grid_of(u))).at(x)).check()
    hessian, direction = point.hessian(), owned(like(u, lambda x: np.cos(3 * x[0] + x[1])))
    root = hessian.root().rows
    assert WORLD.allreduce(root @ direction) @ root == pytest.approx(hessian @ direction, rel=1e-8)


def test_costs_may_compare_the_states_of_several_experiments():
    u = p1(unit_mesh(2, 5), lambda x: x[0] * x[1])
    first, second = experiments(u, 2)
    y, z = first.state, second.state
    ratio = l0.Readings([y * dx, z * dx], [1.0], transform=lambda r: r[:1] / r[1:])
    assert_gradient([first, second, (y - z) ** 2 * dx], u)
    assert_gradient([first, second, ratio], u)


def test_a_list_of_forms_keeps_its_bound():
    u = p1(unit_mesh(2, 8))
    energy, load, bcs = 0.5 * inner(grad(u), grad(u)) * dx, -u * dx, [dirichlet(u)]
    whole = l0.minimize(energy + load, u, 0.5, bcs=bcs)
    parts = l0.minimize([energy, load], u, 0.5, bcs=bcs)
    assert (parts.objective, parts.lower_bound) == (whole.objective, whole.lower_bound)


def test_bad_lists():
    u = p1(unit_mesh(2, 3))
    first, second = experiments(u, 2)
    v = ufl.TestFunction(u.function_space)
    tied = l0.PDEConstrained([], (second.state - first.state) * v * dx, state=second.state)
    for objective, message in (
        ([], "empty list"),
        ([first, 3], "got int"),
        ([first, first, first.state * dx], "several experiments use"),
        ([first, tied], "state of another objective"),
        (l0.PDEConstrained([], first.F, state=first.state, bcs=first.bcs), "depends on neither"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(objective, u, 0.5)
