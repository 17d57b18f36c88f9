"""State equations in time."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._objectives.states.linearization import Linearization
from dolfin_l0._objectives.states.sweeps import Trajectory

from benchmarks.problems.functions import dirichlet, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from helpers import assert_gradient

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).random((4, 2))


def heat(role, steps=7, nonlinear=False, **options):
    """With a load, boundary values and a cost that all change in time."""
    u = p1(domain := unit_mesh(2, 4), lambda x: 0.5 + x[0] * x[1])
    y, old, v = p1(domain), p1(domain, lambda x: x[1]), ufl.TestFunction(u.function_space)
    t, wall = fem.Constant(domain, 0.0), y.copy()

    def update(step):
        t.value = 0.1 * step
        wall.x.array[:] = np.sin(step)

    a, source = ufl.exp(u) if role == "coefficient" else 1, u if role == "source" else 1
    F = ((y - old) / 0.1 + nonlinear * y**3 - t * source) * v + 0.1 * a * inner(grad(y), grad(v))
    dofs = fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 1e-9)
    traces = l0.PointData(y, POINTS, np.random.default_rng(1).random((steps, 4)))
    options |= {"state": y, "bcs": [fem.dirichletbc(wall, dofs)], "steps": steps, "previous": old}
    options |= {"update": update, "initial": u if role == "initial" else None}
    return l0.PDEConstrained([traces, (y - t * old) ** 2 * dx], F * dx, **options), u


def test_against_matrices_by_hand():
    n, steps, dt = 8, 5, 0.01
    u = p1(domain := unit_mesh(1, n), lambda x: np.cos(3 * x[0]))
    y, old, v = p1(domain), p1(domain), ufl.TestFunction(u.function_space)
    F = (y - old - dt * u) * v * dx + dt * inner(grad(y), grad(v)) * dx
    sensors = l0.PointData(y, [0.25, 1.0], [[1, 2], [3, 4]], noise=0.5)
    J = {2: sensors, steps: [sensors, 0.5 * y**2 * dx]}
    objective = l0.PDEConstrained(J, F, state=y, steps=steps, previous=old, initial=2 * u)
    value, gradient = l0.evaluate(objective, u)

    ends, beside = np.diag([1, *[2] * (n - 1), 1]), np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)
    M, A, x = (2 * ends + beside) / (6 * n), (ends - beside) * n, np.cos(3 * np.arange(n + 1) / n)
    S = [2 * np.eye(n + 1)]
    for _ in range(steps):
        S.append(np.linalg.solve(M + dt * A, M @ (S[-1] + dt * np.eye(n + 1))))
    G, H = np.vstack([S[2][[2, n]], S[-1][[2, n]]]), S[-1].T @ M @ S[-1]
    misfit = G @ x - [1, 2, 3, 4]
    assert value == pytest.approx(2 * misfit @ misfit + 0.5 * x @ H @ x, rel=1e-11)
    order = np.rint(n * u.function_space.tabulate_dof_coordinates()[:, 0]).astype(int)
    assert gradient.x.array == pytest.approx((4 * G.T @ misfit + H @ x)[order], rel=1e-9)
    assert sensors.predicted.ravel() == pytest.approx(G @ x)
    assert y.x.array == pytest.approx((S[-1] @ x)[order]) and not old.x.array.any()


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("role", ["initial", "source", "coefficient"])
def test_gradients(role, nonlinear):
    assert_gradient(*heat(role, nonlinear=nonlinear))


@pytest.mark.slow
@pytest.mark.parametrize("role", ["initial", "coefficient"])
def test_few_snapshots_change_nothing(role):
    pytest.importorskip("checkpoint_schedules")
    value, gradient = l0.evaluate(*heat(role))
    for snapshots in (1, 3):
        again = l0.evaluate(*heat(role, snapshots=snapshots))
        assert again[0] == value
        assert again[1].x.array == pytest.approx(gradient.x.array, rel=1e-11)
    every, few = (l0.minimize(*heat(role, snapshots=s), 1.0, bounds=(-2, 2)) for s in (7, 2))
    assert few.objective == pytest.approx(every.objective, rel=1e-6)


@pytest.mark.parametrize(("steps", "snapshots"), [(2, 1), (9, 3), (101, 100), (2000, 100)])
def test_a_sweep_keeps_to_its_snapshots(steps, snapshots):
    pytest.importorskip("checkpoint_schedules")
    held = []
    sweep = Trajectory(
        steps, snapshots, 0, lambda k, state: held.append(len(sweep.kept)) or state + k
    )
    expected = [(k, k * (k - 1) // 2, k * (k + 1) // 2) for k in range(1, steps + 1)]
    assert list(sweep.forwards()) == expected and list(sweep.backwards()) == expected[::-1]
    assert max(held) <= snapshots and len(held) <= 3 * steps


def test_a_constant_operator_is_factored_once(monkeypatch):
    calls, factorize = [], Linearization._factorize
    monkeypatch.setattr(Linearization, "_factorize", lambda s: calls.append(1) or factorize(s))
    for role in ("source", "coefficient"):
        l0.evaluate(*heat(role))
    assert len(calls) == 2


def test_a_step_size_that_changes():
    u = p1(domain := unit_mesh(1, 3), lambda x: 1 + x[0])
    y, old, dt = p1(domain), p1(domain), fem.Constant(domain, 0.0)
    F = (y - old + dt * y) * ufl.TestFunction(u.function_space) * dx
    options = {"previous": old, "initial": u, "update": lambda k: setattr(dt, "value", k)}
    objective = l0.PDEConstrained({3: y * dx}, F, state=y, steps=3, **options)
    assert l0.evaluate(objective, u)[0] == pytest.approx(1.5 / 24)
    assert_gradient(objective, u)


def test_two_steps_back_and_two_states():
    """Both schemes are the same oscillator, y'' = -y, which starts at rest from u."""
    u = p1(domain := unit_mesh(1, 3), lambda x: 1 + x[0])
    y, old, older, w, w_old = (p1(domain) for _ in range(5))
    v, dt, steps = ufl.TestFunction(u.function_space), 0.3, 6
    now = before = 1.0
    for _ in range(steps):
        now, before = (2 * now - before) / (1 + dt**2), now
    J, F = {steps: y**2 * dx}, (y - 2 * old + older + dt**2 * y) * v * dx
    second = l0.PDEConstrained(J, F, state=y, steps=steps, previous=[old, older], initial=u)
    F = [(y - old - dt * w) * v * dx, (w - w_old + dt * y) * v * dx]
    first = l0.PDEConstrained(
        J, F, state=[y, w], steps=steps, previous=[old, w_old], initial=[u, 0]
    )
    for objective in (first, second):
        assert l0.evaluate(objective, u)[0] == pytest.approx(now**2 * 7 / 3)
        assert_gradient(objective, u)


def test_several_experiments_in_time_and_a_steady_one():
    u = p1(domain := unit_mesh(2, 4), lambda x: x[0] * x[1])
    v, parts = ufl.TestFunction(u.function_space), []
    for k in range(3):
        y, old = p1(domain), like(u, lambda x, k=k: np.cos(k + x[0]))
        F = (y - old) * v * dx + ufl.exp(u) * inner(grad(y), grad(v)) * dx
        time = {"steps": 3, "previous": old} if k else {}
        parts.append(l0.PDEConstrained(y**2 * dx, F, state=y, bcs=[dirichlet(y)], **time))
    gradient = sum(owned(l0.evaluate(part, u)[1]) for part in parts)
    assert owned(l0.evaluate(parts, u)[1]) == pytest.approx(gradient, rel=1e-9)
    assert_gradient(parts, u)


def test_update_reaches_neither_the_initial_state_nor_other_costs():
    u = p1(domain := unit_mesh(1, 3), lambda x: 1 + 0 * x[0])
    y, old, t = p1(domain), p1(domain), fem.Constant(domain, 0.0)
    sensor = l0.PointData(y, [0.5], [0.0])

    def update(step):
        t.value, sensor.values = step, [step]

    F = (y - old - u) * ufl.TestFunction(u.function_space) * dx
    options = {"previous": old, "initial": (1 + t) * u, "update": update}
    objective = [l0.PDEConstrained(sensor, F, state=y, steps=3, **options), t * u * dx]
    assert [l0.evaluate(objective, u)[0] for _ in range(2)] == pytest.approx([1.5, 1.5])
    assert t.value == 0
    assert_gradient(objective, u)


def test_a_steady_state_cannot_feed_the_steps():
    good, u = heat("source")
    y, v = good.previous, ufl.TestFunction(good.previous.function_space)
    with pytest.raises(ValueError, match="cannot be chained"):
        l0.evaluate([good, l0.PDEConstrained([], (y - u) * v * dx, state=y)], u)
    wall = good.state.copy()
    bcs = [fem.dirichletbc(wall, np.arange(0, dtype=np.int32))]
    fed = l0.PDEConstrained(good.J, good.F, state=good.state, bcs=bcs, steps=7, previous=y)
    with pytest.raises(ValueError, match="another state"):
        l0.evaluate([fed, l0.PDEConstrained([], (wall - u) * v * dx, state=wall)], u)


def test_every_step_can_be_written(folder):
    long, u = heat("source")
    short = l0.PDEConstrained([], long.F, state=long.state, steps=2, previous=long.previous)
    l0.evaluate([short, long], u, output=folder / "states.xdmf")
    WORLD.barrier()
    assert (folder / "states.xdmf").read_text().count("<Time ") == 8


def test_bad_time_steps(monkeypatch):
    good, u = heat("source")
    given = {"state": good.state, "steps": 7, "previous": good.previous}

    def failing(step):
        if step == 3 and WORLD.rank == 0:
            raise ValueError("no data for this step")

    for J, options, message in (
        (good.J, {"steps": None}, "previous needs steps"),
        (good.J, {"steps": 2.5}, "positive integer"),
        (good.J, {"steps": 6}, "values has the shape"),
        (good.J, {"previous": None}, "previous must be"),
        (good.J, {"previous": good.state}, "other functions"),
        (good.J, {"initial": grad(u)}, "shape"),
        (good.J, {"initial": good.previous}, "neither state nor previous"),
        (good.J, {"update": failing}, "no data for this step"),
        ({0: good.J[1]}, {}, "numbered from 1 to 7"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(l0.PDEConstrained(J, good.F, **given | options), u, 0.5)
    monkeypatch.setitem(sys.modules, "checkpoint_schedules", None)
    with pytest.raises(ImportError, match="raise snapshots"):
        l0.evaluate(*heat("source", snapshots=2))
