"""Seeds, and limits that hold within long solves."""

import time

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.planted import planted
from helpers import assert_feasible

pytestmark = pytest.mark.parallel


class Counted:
    """A blurred exp(u) as a sum of squares, whose Jacobian's columns may be off."""

    def __init__(self, u, error=0.0, pause=0.0):
        V, self.calls, self.pause = u.function_space, 0, pause
        self.n = V.dofmap.index_map.size_local
        points = V.tabulate_dof_coordinates()[: self.n, :2]
        self.A = np.exp(-30 * ((points - np.random.default_rng(0).random((50, 1, 2))) ** 2).sum(2))
        self.factors = 1 + error * np.sin(points @ [1e3, 3e3])
        truth = 1.0 * (np.hypot(*(points - 0.45).T) < 0.3)
        self.data = WORLD.allreduce(self.A @ np.exp(truth)) + np.random.default_rng(1).normal(
            0, 0.1, 50
        )
        self.objective = l0.LeastSquares(self.residual, self.jacobian)

    def residual(self, u):
        self.calls += 1
        time.sleep(self.pause)
        return WORLD.allreduce(self.A @ np.exp(u.x.array[: self.n])) - self.data

    def jacobian(self, u):
        self.calls += 1
        return self.A * np.exp(u.x.array[: self.n]) * self.factors


def heating(steps, snapshots=100):
    u = p1(domain := unit_mesh(2, 8))
    y, old, v, x = (
        p1(domain),
        p1(domain),
        ufl.TestFunction(u.function_space),
        ufl.SpatialCoordinate(domain),
    )
    F = ((y - old - 0.1 * u) * v + 0.01 * inner(grad(y), grad(v))) * dx
    J = ((y - x[0] * x[1]) ** 2 + 1e-4 * u**2) * dx
    return l0.PDEConstrained(J, F, state=y, previous=old, steps=steps, snapshots=snapshots), u


@pytest.mark.slow
def test_a_seed_repeats_a_run_and_another_changes_it():
    histories = []
    for seed in (3, 3, 4):
        u = p1(unit_mesh(2, 8))
        result = l0.minimize(Counted(u).objective, u, 0.3, levels=[0, 0.5, 1.2], seed=seed)
        histories.append([record.objective for record in result.history])
    assert histories[0] == histories[1] != histories[2]


@pytest.mark.parametrize("most", [15, 30, 45])
def test_the_users_calls_are_limited(most):
    u = p1(unit_mesh(2, 10))
    model = Counted(u)
    with pytest.warns(l0.ConvergenceWarning, match=f"limit of {most} evaluations"):
        result = l0.minimize(model.objective, u, 0.3, max_evaluations=most)
    assert most - 15 < result.evaluations == model.calls <= most
    assert_feasible(result, 0.3)
    assert result.objective == pytest.approx(np.sum(model.residual(u) ** 2) / 2)
    assert result.objective <= min(r.objective for r in result.history if r.feasible)


@pytest.mark.parametrize("most", [200, 350, 500])
def test_solves_are_limited_even_within_a_sweep_in_time(most):
    pytest.importorskip("checkpoint_schedules")
    objective, u = heating(5, snapshots=2)
    with pytest.warns(l0.ConvergenceWarning, match="evaluations"):
        result = l0.minimize(objective, u, 0.3, max_evaluations=most)
    assert result.pde_solves <= most
    assert result.objective == pytest.approx(l0.evaluate(objective, u)[0])


@pytest.mark.slow
def test_one_limit_serves_a_whole_sweep_and_all_meshes():
    case = planted(unit_mesh(2, 6))
    with pytest.warns(l0.ConvergenceWarning, match="evaluations"):
        curve = l0.sweep(case.objective, case.u, [0.2, 0.3, 0.4, 0.5], max_evaluations=330, seed=1)
    assert 1 < len(curve) < 4 and curve[-1].pde_solves <= 330

    def build(domain):
        case = planted(domain)
        return case.objective, case.u, []

    with pytest.warns(l0.ConvergenceWarning, match="evaluations"):
        result = l0.adapt(build, unit_mesh(2, 6), 0.3, unknowns=2000, max_evaluations=400, seed=1)
    assert len(result.meshes) > 1 and result.pde_solves <= 400


def test_the_callback_and_the_clock_reach_into_the_finish():
    u = p1(unit_mesh(2, 10))
    with pytest.warns(l0.ConvergenceWarning, match="callback"):
        result = l0.minimize(Counted(u).objective, u, 1.0, callback=lambda r: r.stage == "finish")
    assert [record.stage for record in result.history].count("finish") == 1
    u.x.array[:], model = 0, Counted(u, pause=0.05)
    with pytest.warns(l0.ConvergenceWarning, match="time limit"):
        l0.minimize(model.objective, u, 1.0, time_limit=0.5)
    assert model.calls < 40


def test_the_callback_reaches_into_a_newton_solve():
    u = p1(unit_mesh(2, 8))
    J, bcs = ((1 + inner(grad(u), grad(u))) ** 3 - 500 * u) * dx, [dirichlet(u)]
    with pytest.warns(l0.ConvergenceWarning, match="callback"):
        result = l0.minimize(J, u, 0.6, bcs=bcs, callback=lambda _: True)
    assert [record.stage for record in result.history] == ["start"]
    assert_feasible(result, 0.6, bcs)
    assert result.objective == pytest.approx(integral(J))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
@pytest.mark.parametrize("bounds", [None, (-1, 3)])
def test_a_jacobian_that_is_a_little_off_does_not_stall_the_finish(bounds):
    results = []
    for error in (0.0, 0.07):
        u = p1(unit_mesh(2, 10))
        results.append(l0.minimize(Counted(u, error).objective, u, 0.25, bounds=bounds))
    exact, off = results
    assert off.evaluations < 300 and off.objective < 1.3 * exact.objective
    assert "not exact" not in exact.message and exact.converged
    # From the best constant, every step that such a Jacobian proposes goes uphill.
    u.x.array[:] = 0  # without bounds, the last run may have left a spike at which exp(u) is 0
    best = l0.minimize(Counted(u).objective, u, 0.0, bounds=bounds)
    again = l0.minimize(Counted(u, 0.07).objective, u, 0.0, bounds=bounds)
    assert "not exact" in again.message and again.evaluations < 50
    assert again.objective == pytest.approx(best.objective)


def test_sparse_values_with_a_state_equation_take_few_solves():
    objective, u = heating(3)
    result = l0.minimize(objective, u, 0.3, sparse="value")
    assert result.pde_solves < 1500 and result.objective < 0.0501  # by reweighting on f itself
    assert l0.check_stationarity(objective, u, 0.3, sparse="value")


def test_bad_seeds_and_limits():
    J, u, bcs = model_problem(unit_mesh(2, 3))
    before = like(u, lambda x: x[0]).x.array
    u.x.array[:] = before
    for options, message in (
        ({"seed": -1}, "seed must be 0 or more"),
        ({"seed": None}, "seed must be a whole number"),
        ({"max_evaluations": 1.5}, "max_evaluations must be a whole number"),
        *[({"seed": WORLD.rank}, "differs between")] * (WORLD.size > 1),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(J, u, 0.5, bcs=bcs, **options)
        assert np.array_equal(u.x.array, before)
