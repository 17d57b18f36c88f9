"""State equations that are easy to get wrong without a sign: each is solved rightly, or refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._objectives.errors import data

from benchmarks.problems.functions import dirichlet, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from helpers import assert_gradient

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).random((6, 2))


def ones(domain):
    return p1(domain, lambda x: 1 + 0 * x[0])


@pytest.mark.parametrize("as_vector", [False, True])
def test_newton_converges_in_components_of_any_size(as_vector):
    u, w = ones(domain := unit_mesh(2, 3)), p1(domain, shape=(3,))
    states = w if as_vector else [p1(domain) for _ in range(3)]
    tests = (
        ufl.TestFunction(w.function_space)
        if as_vector
        else [ufl.TestFunction(u.function_space)] * 3
    )
    units = fem.Constant(domain, [1.0, 1.0, 1.0])
    a, b, c = (states[k] / units[k] for k in range(3))
    F = [e * tests[k] * dx for k, e in enumerate([a - 1, b + b**3 - 10 * u * a, c - b + 2])]
    objective = l0.PDEConstrained((b + c) * dx, sum(F) if as_vector else F, state=states)
    for units.value in ([1e7, 1e-3, 1], [1e5, 1e-12, 1e-4], [1e-9, 1, 1e9]):
        for state in [w] if as_vector else states:
            state.x.array[:] = 0
        assert l0.evaluate(objective, u)[0] == pytest.approx(2, rel=1e-10)  # c is rounding alone


def test_newton_converges_in_a_component_that_is_at_rest_at_first():
    u, a, b = ones(domain := unit_mesh(1, 4)), p1(domain), p1(domain)
    v = ufl.TestFunction(u.function_space)
    F = [(a + a**3 - 10 * u) * v * dx, (b + b**3 - 6757.5 * a**2) * v * dx]
    assert l0.evaluate(l0.PDEConstrained(b * dx, F, state=[a, b]), u)[0] == pytest.approx(30)


def test_a_condition_that_copies_a_coupled_state_is_refused():
    u, y, p = (ones(domain) for domain in [unit_mesh(2, 3)] * 3)
    v, q = ufl.TestFunction(y.function_space), ufl.TestFunction(p.function_space)
    side = fem.locate_dofs_geometrical((p.function_space, y.function_space), lambda x: x[0] < 1e-9)
    F = [(y - u) * v * dx, inner(grad(p), grad(q)) * dx]
    bcs = [fem.dirichletbc(y, side, p.function_space)]
    with pytest.raises(ValueError, match="weakly"):
        l0.evaluate(l0.PDEConstrained(p * dx, F, state=[y, p], bcs=bcs), u)


def test_a_preconditioner_alone_gets_a_method_for_any_matrix():
    u, y = ones(domain := unit_mesh(2, 5)), p1(domain)
    v = ufl.TestFunction(y.function_space)
    F = (0.05 * inner(grad(y), grad(v)) + y.dx(0) * v - u * v) * dx
    values = [
        l0.evaluate(l0.PDEConstrained(y * dx, F, state=y, bcs=[dirichlet(y)], **options), u)[0]
        for options in ({}, *({"petsc_options": {"pc_type": k}} for k in ("bjacobi", "jacobi")))
    ]
    assert values == pytest.approx([values[0]] * 3)


class Plate:
    """With u = 1 it heats evenly, by 1 in each step."""

    def __init__(self):
        self.domain = unit_mesh(2, 3)
        self.u, self.c = ones(self.domain), fem.Constant(self.domain, 1.0)

    def objective(self, update, cost=None, **options):
        self.y, self.old = y, old = p1(self.domain), p1(self.domain)
        v, x = ufl.TestFunction(y.function_space), ufl.SpatialCoordinate(self.domain)
        F = ((y - old - self.u) * v + self.c * inner(grad(y), grad(v))) * dx
        J = cost(y) if cost else (y - x[0]) ** 2 * dx
        return l0.PDEConstrained(J, F, state=y, steps=4, previous=old, update=update, **options)


def test_an_update_may_move_the_mesh():
    plate = Plate()
    nodes = plate.domain.geometry.x.copy()

    def stretch(step):
        plate.domain.geometry.x[:] = step * nodes

    l0.evaluate(objective := plate.objective(stretch), plate.u)
    assert owned(plate.y) == pytest.approx(4)
    assert np.array_equal(plate.domain.geometry.x, nodes)
    assert_gradient(objective, plate.u)
    with pytest.raises(ValueError, match="moves the mesh"):
        l0.evaluate(plate.objective(stretch, lambda y: l0.PointData(y, POINTS, 0)), plate.u)


@pytest.mark.parametrize("fault", ["once", "at first", "counting", "lagged", "shifting"])
def test_an_update_that_is_no_function_of_its_step_is_refused(fault):
    plate = Plate()

    def update(step):
        if step == {"once": 3, "at first": 1}.get(fault):
            plate.c.value = 0.01
        elif fault == "counting":
            plate.c.value += 1
        elif fault == "lagged":
            plate.c.value = 1 + WORLD.allreduce(owned(plate.old).sum())
        elif fault == "shifting":
            plate.old.x.array[:] = plate.y.x.array

    with pytest.raises(ValueError, match=r"^update"):
        l0.evaluate(plate.objective(update), plate.u)
    assert plate.c.value == 1 and (plate.u.x.array == 1).all()


def test_an_update_need_only_set_what_its_step_reads():
    plate = Plate()
    wanted, gain = p1(plate.domain), fem.Constant(plate.domain, 1.0)

    def update(step):
        assert WORLD.allgather(step) == [step] * WORLD.size
        if step % 2 == 0:
            owned(wanted)[:], gain.value = step + 1, step
            wanted.x.scatter_forward()

    def costs(y):
        sensor = l0.PointData(gain * y, POINTS[:1], 0)
        return dict.fromkeys((2, 4), ((y - wanted) ** 2 * dx, sensor))

    assert l0.evaluate(plate.objective(update, costs), plate.u)[0] == pytest.approx(2 + 8 + 128)
    assert gain.value == 1
    with pytest.raises(ValueError, match="step 3"):
        l0.evaluate(plate.objective(update, lambda y: {3: costs(y)[2][1]}), plate.u)


def test_writing_experiments_in_time_leaves_their_shared_data(folder):
    plate = Plate()

    def update(step):
        plate.c.value = 2.0 + step

    both = [plate.objective(update, initial=plate.c + k) for k in (0, 1)]
    before = l0.evaluate(both, plate.u, output=folder / "y.xdmf")[0]
    assert plate.c.value == 1 and l0.evaluate(both, plate.u)[0] == before


def test_a_covariance_is_factored_once_for_each_set_of_readings(monkeypatch):
    sizes, factor, plate = [], data.cho_factor, Plate()
    monkeypatch.setattr(data, "cho_factor", lambda A: sizes.append(len(A)) or factor(A))
    values = np.where(np.tri(4, 6, -1), np.nan, 1.5)
    objective = plate.objective(
        None, lambda y: l0.PointData(y, POINTS, values, covariance=1 + np.eye(6))
    )
    assert l0.taylor_test(objective, plate.u)
    assert sizes == [6, 5, 4, 3]


def test_states_on_two_submeshes_with_u_on_one():
    parent = unit_mesh(2, 4)
    cells = [mesh.locate_entities(parent, 2, lambda x, end=end: x[0] < end) for end in (0.51, 0.76)]
    (a, a_map, *_), (b, b_map, *_) = (mesh.create_submesh(parent, 2, own) for own in cells)
    tags = mesh.meshtags(parent, 2, cells[1], np.isin(cells[1], cells[0]).astype(np.int32) + 1)
    part = ufl.Measure("dx", parent, subdomain_data=tags)
    u, ya, yb = ones(a), p1(a), p1(b)
    va, vb = (ufl.TestFunction(y.function_space) for y in (ya, yb))
    F = [(ya - 3 * u) * va * part(2), yb * vb * part((1, 2)) - ya * vb * part(2)]
    objective = l0.PDEConstrained(yb * dx, F, state=[ya, yb], entity_maps=[a_map, b_map])
    if isinstance(a_map, np.ndarray):
        with pytest.raises(ValueError, match=r"With DOLFINx 0\.9"):
            l0.evaluate(objective, u)
    else:
        assert l0.evaluate(objective, u)[0] == pytest.approx(1.5)
        assert_gradient(objective, u)
