"""A target or a price in place of the budget."""

import numpy as np
import permeability
import pytest
import ufl
from ufl import dx

import dolfin_l0 as l0

import cli
from benchmarks.problems.flaky import Flaky
from benchmarks.problems.functions import dirichlet, like, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.planted import planted
from helpers import assert_feasible, dirichlet_energy

pytestmark = pytest.mark.parallel


def rod():
    """Its minimum is f = -(1 - (1 - K)³) / 24."""
    u = p1(unit_mesh(1, 600))
    return dirichlet_energy(u) - u * dx, u, [dirichlet(u)]


@pytest.mark.slow
@pytest.mark.parametrize("K", [0.05, 0.6])
def test_closed_form(K):
    J, u, bcs = rod()
    target = -(1 - (1 - K) ** 3) / 24
    result = l0.minimize(J, u, target=target, bcs=bcs)
    assert result.lower_bound <= result.objective <= target
    assert result.support_measure == result.K == pytest.approx(K, abs=0.012 * K + 2 / 600)
    assert_feasible(result, result.K, bcs)
    price = (1 - K) ** 2 / 8
    result = l0.minimize(J, u, price=price, bcs=bcs)
    assert result.objective + price * result.K == pytest.approx(target + price * K, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"levels": [0, 1, 3]}])
def test_steps_are_counted(options):
    u = p1(with_empty_rank(1, 40))
    J = (u - like(u, lambda x: 3.0 * (x[0] > 0.31) - 2 * (x[0] > 0.71))) ** 2 * dx
    for goal, jumps in (({"target": 1e-9}, 2), ({"price": 1e-3}, 2), ({"price": 10}, 0)):
        result = l0.minimize(J, u, cost="interface", **goal, **options)
        assert result.support_measure == pytest.approx(jumps)


def test_a_target_that_needs_no_support_or_is_out_of_reach():
    J, u, bcs = rod()
    assert l0.minimize(J, u, target=1, bcs=bcs).K == 0
    with pytest.warns(l0.ConvergenceWarning, match="No budget was found to reach"):
        result = l0.minimize(J, u, target=-1, bcs=bcs)
    assert not result.converged and result.objective == pytest.approx(-1 / 24, rel=1e-4)
    assert l0.minimize(J, u, price=0, bcs=bcs).objective == pytest.approx(result.objective)


def test_small_budgets_may_be_infeasible():
    """From 0 to 1 over a length K, f = 1 / (2K)."""
    u = p1(unit_mesh(1, 200))
    J, bcs = dirichlet_energy(u), [dirichlet(u, lambda x: x[0])]
    assert l0.minimize(J, u, target=2.001, bcs=bcs).support_measure == pytest.approx(
        0.25, abs=0.006
    )
    result = l0.minimize(J, u, price=50, bcs=bcs)
    assert result.objective + 50 * result.K == pytest.approx(10, rel=0.01)


@pytest.mark.slow
def test_sparse_values():
    """The best support is the right end, and f = (1 - K)³ / 3."""
    u = p1(domain := unit_mesh(1, 100))
    J = (u - ufl.SpatialCoordinate(domain)[0]) ** 2 * dx
    result = l0.minimize(J, u, target=0.6**3 / 3, sparse="value")
    assert result.support_measure == pytest.approx(0.4, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, [-0.7, 0, 1]])
def test_the_noise_level_finds_a_source(levels):
    case = planted(unit_mesh(2, 28), alpha=1e-9)
    given = l0.minimize(case.objective, case.u, case.K, levels=levels)
    result = l0.minimize(case.objective, case.u, target=1.01 * case.true_objective, levels=levels)
    assert result.objective <= 1.01 * case.true_objective and 0.7 < result.K / case.K < 1.1
    assert case.error(case.u) < 0.45 and result.pde_solves <= 2 * given.pde_solves
    price = 0.3 * case.true_objective / case.K
    result = l0.minimize(case.objective, case.u, price=price, levels=levels)
    assert result.objective + price * result.K <= 1.03 * 1.3 * case.true_objective
    assert_feasible(result, result.K)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 63])
def test_a_target_near_the_models_error_gives_clean_outlines(seed):
    """Ragged ones, of four times the lens's support of 0.04, reach such a target first."""
    objective, u, readings = permeability.problem(80)
    u.interpolate(permeability.truth)
    l0.evaluate(objective, u)
    objective, u, _ = permeability.problem(40, *cli.with_noise(readings.predicted, 0.003, seed))
    result = l0.minimize(objective, u, target=185, bounds=(-3, 3))
    assert result.objective <= 185 and result.K < 0.055


@pytest.mark.slow
def test_a_target_at_the_least_f_of_a_budget_needs_little_more():
    case = planted(unit_mesh(2, 14))
    target = l0.minimize(case.objective, case.u, case.K).objective
    result = l0.minimize(case.objective, case.u, target=target)
    assert result.objective <= target and result.K < 1.1 * case.K
    assert max(record.K for record in result.history) < 1  # no run without a budget


@pytest.mark.slow
def test_a_state_equation_with_a_target_out_of_reach():
    case = planted(unit_mesh(2, 10))
    least = l0.minimize(case.objective, case.u, 1.0).objective
    with pytest.warns(l0.ConvergenceWarning, match="No budget"):
        result = l0.minimize(case.objective, case.u, target=0.0)
    assert result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["target", "price"])
@pytest.mark.parametrize("kind", ["energy", "state"])
def test_stopped_runs_resume(kind, name, folder):
    if kind == "energy":
        J, u, bcs = rod()
        goal = {"target": -0.02, "price": 0.05}[name]
    else:
        case = planted(unit_mesh(2, 14))
        J, u, bcs = case.objective, case.u, []
        goal = case.true_objective * {"target": 1.02, "price": 0.3 / case.K}[name]
    whole = l0.minimize(J, u, bcs=bcs, **{name: goal})
    options = {"bcs": bcs, "checkpoint": folder / "run.l0", name: goal}
    for stop in (3, whole.iterations // 2, 3 * whole.iterations // 4):
        with pytest.warns(l0.ConvergenceWarning, match="callback"):
            part = l0.minimize(J, u, callback=lambda r, stop=stop: r.iteration >= stop, **options)
        assert_feasible(part, part.K, bcs)
    result = l0.minimize(J, u, **options)
    assert result.history[: part.iterations] == part.history
    assert result.support_measure == pytest.approx(whole.K, rel=0.15)
    assert name == "price" or result.objective <= goal
    for other in ({name: 2 * goal}, {name: None, "K": 0.0}):
        with pytest.raises(ValueError, match=f"another problem, with {name}"):
            l0.minimize(J, u, **options | other)


def test_the_knee_is_at_the_true_number_of_jumps(folder):
    u = p1(unit_mesh(1, 60))
    data = like(u, lambda x: np.floor(3.9 * x[0]) + 0.05 * np.sin(999 * x[0]))
    curve = l0.sweep((u - data) ** 2 * dx, u, [8, 0, 1, 2, 3, 4, 6], cost="interface")
    assert curve.knee.K == 3 and str(curve).count("knee") == 1
    curve.plot(folder / "sweep.png")
    assert l0.Sweep(curve.results[:2]).knee is None


def test_bad_goals():
    J, u, bcs = model_problem(unit_mesh(2, 3))
    for options, message in (
        ({}, "exactly one of K, target and price; got none"),
        ({"K": 0.1, "price": 1}, "got K and price"),
        ({"target": np.nan}, "finite"),
        ({"price": -1}, "not negative"),
        ({"price": "1"}, "real number"),
        ({"target": 0, "method": l0.DCA()}, "target cannot be used with DCA"),
        *[({"price": 1 + WORLD.rank}, "differs between")] * (WORLD.size > 1),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(J, u, bcs=bcs, **options)


@pytest.mark.parametrize("sparse", ["gradient", "value"])
def test_a_price_on_cells_that_cost_nothing(sparse):
    objective, u, _ = Flaky("least squares").build(unit_mesh(1, 8))
    assert l0.minimize(objective, u, price=1.0, cost=0, sparse=sparse).objective < 1e-20


def test_a_price_where_some_cells_cost_nothing():
    u = p1(domain := unit_mesh(1, 10))
    cost = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 0, 1)
    result = l0.minimize((u - 1) ** 2 * ufl.dx, u, price=10.0, cost=cost, sparse="value")
    assert result.K == 0 and 0.5 < result.objective < 0.6


@pytest.mark.parametrize("goal", [{"price": 1.0}, {"target": 1e3}])
def test_a_goal_finds_the_support_that_levels_without_zero_force(goal):
    objective, u, _ = Flaky("least squares").build(unit_mesh(1, 8))
    result = l0.minimize(objective, u, levels=[0.1, 1], sparse="value", **goal)
    assert result.support_measure == pytest.approx(1)
