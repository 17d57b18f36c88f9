"""Bounds, levels and costs, for every kind of objective."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._constraint.box import Box

from benchmarks.problems.flaky import Flaky
from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import (
    WORLD,
    arrays,
    from_arrays,
    gmsh_square,
    unit_mesh,
    with_empty_rank,
)
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.tiny import restricted_problem
from helpers import assert_feasible, dirichlet_energy


def extremes(u):
    values = u.x.array
    return (
        WORLD.allreduce(values.min(initial=np.inf), min),
        WORLD.allreduce(values.max(initial=-np.inf), max),
    )


def distinct(u):
    rows = u.x.array.reshape(-1, u.function_space.dofmap.index_map_bs)
    return set(WORLD.allreduce([tuple(row) for row in rows]))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["bounds", "levels", "cost"])
@pytest.mark.slow
def test_against_enumeration(kind):
    hits = feasible = 0
    for seed in range(10 if WORLD.size == 1 else 2):
        J, u, K, options, best = restricted_problem(seed, kind)
        if np.isinf(best):
            with pytest.raises(l0.InfeasibleError):
                l0.minimize(J, u, K, **options)
            continue
        result, rounding = l0.minimize(J, u, K, **options), 1e-9 * abs(best) + 1e-14
        assert result.objective == pytest.approx(integral(J), abs=rounding)
        assert best <= result.objective + rounding
        assert result.lower_bound is None or result.lower_bound <= best + rounding
        assert l0.check_stationarity(J, u, K, **options)
        hits, feasible = hits + (result.objective <= best + rounding), feasible + 1
    assert WORLD.size > 1 or hits >= 0.5 * feasible


@pytest.mark.parallel
def test_obstacle_has_its_closed_form():
    # u meets the obstacle at a = sqrt(2 · 0.02) with no slope, so f = -a³ / 3 - 0.02 (1 - 2a).
    u, exact = p1(unit_mesh(1, 400)), -(0.2**3) / 3 - 0.02 * 0.6
    J, bcs, seen = dirichlet_energy(u) - u * dx, [dirichlet(u)], []
    for K in (1.0, 0.45):
        result = l0.minimize(
            J, u, K, bcs=bcs, bounds=(None, 0.02), callback=lambda _: seen.append(extremes(u)[1])
        )
        assert_feasible(result, K, bcs)
        assert result.objective == pytest.approx(exact, rel=1e-4)
        assert 1.02 * exact < result.lower_bound <= result.objective
    assert max(seen) == 0.02
    assert l0.check_stationarity(J, u, 0.45, bcs, bounds=(None, 0.02))
    assert not l0.check_stationarity(J, u, 0.45, bcs)
    assert "outside bounds" in l0.check_stationarity(J, u, 0.45, bcs, bounds=(0, 0.01)).message


@pytest.mark.parallel
@pytest.mark.slow
def test_bounds_tighten_the_lower_bound_of_an_energy():
    J, u, bcs = model_problem(unit_mesh(2, 80))
    result = l0.minimize(J, u, 0.15, bcs=bcs, bounds=(-0.01, 0.01))
    assert_feasible(result, 0.15, bcs)
    assert extremes(u) == (-0.01, 0.01)
    assert result.gap < 0.15
    assert l0.check_stationarity(J, u, 0.15, bcs, bounds=(-0.01, 0.01))


def test_bounds_hold_up_a_load_that_nothing_else_does():
    u = p1(unit_mesh(2, 6))
    J = dirichlet_energy(u) - u * dx
    assert l0.minimize(J, u, 0.3, bounds=(None, 2)).objective == pytest.approx(-2)
    with pytest.raises(ValueError, match="unbounded below"):
        l0.minimize(J, u, 0.3, bounds=(0, None))


@pytest.mark.parallel
def test_functions_and_components_as_bounds():
    u = p1(unit_mesh(2, 12), shape=(2,))
    data = like(u, lambda x: [3.0 * (x[0] > 0.5), -2.0 * (x[0] > 0.5)])
    J = inner(u - data, u - data) * dx
    l0.minimize(J, u, 0.09, bounds=([None, -1], [2, np.inf]))
    assert sorted(distinct(u))[-1] == (2, -1)
    floor = like(u, lambda x: [np.where(x[1] > 0.7, 5, -np.inf), np.full_like(x[0], -np.inf)])
    result = l0.minimize(J, u, 0.2, bounds=(floor, None))
    assert_feasible(result, 0.2)
    assert (u.x.array >= floor.x.array).all()
    assert l0.check_stationarity(J, u, 0.2, bounds=(floor, None))
    with pytest.raises(l0.InfeasibleError, match="bounds force a support"):
        l0.minimize(J, u, 0.5, bounds=(ramp := like(u, lambda x: x[:2]), ramp))


class Entropy:
    """Σ u log u - u log d, which has no value below 0, and notes what it is asked for."""

    def __init__(self, d):
        self.owned = d.function_space.dofmap.index_map.size_local
        self.d, self.seen = d.x.array[: self.owned], []

    def value(self, u):
        return WORLD.allreduce(np.sum(u.x.array[: self.owned] * (self.gradient(u) - 1)))

    def gradient(self, u):
        self.seen.extend(extremes(u))
        return np.log(u.x.array[: self.owned] / self.d)


@pytest.mark.parallel
def test_f_is_never_evaluated_outside_the_bounds():
    u = p1(unit_mesh(2, 8))
    objective = Entropy(like(u, lambda x: np.where(x[0] > 0.4, 9, 0.01)))
    result = l0.minimize(objective, u, 0.13, bounds=(0.1, 5))
    assert (min(objective.seen), max(objective.seen)) == (0.1, 5)
    assert distinct(u) == {(0.1,), (5,)}
    assert result.evaluations >= len(objective.seen) // 2


@pytest.mark.three_ranks
@pytest.mark.parametrize("sparse", ["gradient", "value"])
def test_levels_recover_a_picture(sparse):
    u = p1(with_empty_rank(2, 20))
    truth = like(u, lambda x: 0.7 * (np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.2) - 0.1 * (x[0] > 0.72))
    data = like(u, lambda x: 0.03 * np.sin(1e3 * x[0] + 3e3 * x[1] ** 2))
    K, J = (
        l0.Sparsity(u.function_space, sparse).support_measure(truth),
        (u - truth - data) ** 2 * dx,
    )
    result = l0.minimize(J, u, K, levels=[0.7, 0, -0.1], sparse=sparse)
    assert_feasible(result, K, sparse=sparse)
    assert distinct(u) == {(0.7,), (0,), (-0.1,)}
    assert result.objective <= integral(data**2 * dx) * (1 + 1e-9)
    assert l0.check_stationarity(J, u, K, levels=[0.7, 0, -0.1], sparse=sparse)
    assert not l0.check_stationarity(J, u, K, levels=[0.7, 0], sparse=sparse).feasible


@pytest.mark.slow
@pytest.mark.parallel
def test_vector_levels_extreme_budgets_and_stops():
    u = p1(unit_mesh(2, 12), shape=(2,))
    levels, x = [(1, 0), (0, 1), (0, 0)], ufl.SpatialCoordinate(u.function_space.mesh)
    J = inner(u - ufl.as_vector([1.4 * x[0], x[1]]), u - ufl.as_vector([1.4 * x[0], x[1]])) * dx
    curve = l0.sweep(J, u, [0, 0.1, 1], levels=levels)
    assert distinct(curve[0].u) == {(1, 0)}
    assert distinct(curve[2].u) == set(levels)
    assert curve[0].objective > curve[1].objective > curve[2].objective
    with pytest.warns(l0.ConvergenceWarning):
        result = l0.minimize(J, u, 0.1, levels=levels, time_limit=0)
    assert_feasible(result, 0.1)
    assert distinct(u) <= set(levels)


@pytest.mark.three_ranks
def test_bad_bounds_levels_and_costs():
    J, u, bcs = model_problem(unit_mesh(2, 4))
    u.x.array[:] = 7
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    for options, message in (
        ({"bounds": (1, 0)}, "bounds cross"),
        ({"bounds": (like(u, lambda x: x[0] * x[1] - 0.9), 0)}, "bounds cross at 1 dofs"),
        ({"bounds": (0.5, None)}, "contradict bcs"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": ("low", 1)}, "real numbers"),
        ({"bounds": ([0, 0], 1)}, "got 2 numbers"),
        ({"bounds": (p1(unit_mesh(2, 3)), 1)}, "space of u"),
        ({"levels": []}, "list of finite numbers"),
        ({"levels": 3}, "real numbers"),
        ({"levels": [1, 2]}, "contradict bcs"),
        ({"levels": [-1, 1], "bounds": (-0.5, 0.5)}, "contradict bounds"),
        ({"cost": "length"}, '"interface"'),
        ({"cost": x[0] - 0.5}, "not negative"),
        ({"cost": x}, "scalar"),
        ({"cost": 1 + u}, "depends on u"),
        ({"cost": 0.1}, "cost of all cells"),
        ({"bounds": (0, 1), "method": l0.DCA()}, "bounds cannot be used with DCA"),
        ({"levels": [0, 1], "method": l0.DCA()}, "levels cannot be used with DCA"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.minimize(J, u, 0.5, bcs=bcs, **options)
        assert (u.x.array == 7).all()


def disk_outline(domain):
    u = p1(domain, lambda x: np.hypot(x[0] - 0.513, x[1] - 0.478) < 0.3)
    return l0.Sparsity(u.function_space, cost="interface").support_measure(u) / (0.6 * np.pi)


@pytest.mark.parallel
@pytest.mark.parametrize("style", ["right", "Gmsh", "graded"])
def test_interface_cost_is_a_length(style):
    lengths = []
    for n in (32, 64):
        domain = gmsh_square(WORLD, n) if style == "Gmsh" else unit_mesh(2, n)
        domain.geometry.x[:] = abs(domain.geometry.x) ** (1 + (style == "graded"))
        lengths.append(disk_outline(domain))
    assert lengths == pytest.approx([1, 1], abs=0.05)
    assert lengths[0] == pytest.approx(lengths[1], rel=0.05)


def test_interface_cost_in_other_dimensions():
    ball = p1(unit_mesh(3, 20), lambda x: ((x - 0.49) ** 2).sum(axis=0) < 0.09)
    area = l0.Sparsity(ball.function_space, cost="interface").support_measure(ball)
    assert area == pytest.approx(4 * np.pi * 0.09, rel=0.05)
    points, cells = arrays(1, 30)
    u = p1(from_arrays(points**2, cells))
    data = like(u, lambda x: np.floor(3.9 * x[0]))
    result = l0.minimize((u - data) ** 2 * dx, u, 3, cost="interface")
    assert result.support_measure == pytest.approx(3) and result.objective < 1e-20


@pytest.mark.parallel
def test_cost_steers_the_support():
    u = p1(domain := unit_mesh(1, 1000))
    left = fem.Function(fem.functionspace(domain, ("DG", 0)))
    left.interpolate(lambda x: x[0] < 0.5)
    J, bcs = 0.5 * inner(grad(u), grad(u)) * dx - u * dx, [dirichlet(u)]
    doubled = l0.minimize(J, u, 0.6, bcs=bcs, cost=2 * fem.Constant(domain, 1.0))
    assert doubled.objective == pytest.approx(-(1 - 0.7**3) / 24, rel=2e-3)
    assert 1.01 * doubled.objective < doubled.lower_bound <= doubled.objective
    # The right half is free, and K buys the left end.
    result = l0.minimize(J, u, 0.2, bcs=bcs, cost=left)
    assert integral(result.support * left * dx) == pytest.approx(result.support_measure)
    assert result.support_measure == pytest.approx(0.2) and integral(result.support * dx) > 0.69
    assert l0.minimize(J, u, 0, bcs=bcs, cost=left).objective == pytest.approx(-1 / 192, rel=1e-4)


@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
def test_a_checkpoint_knows_its_bounds_levels_and_cost(folder):
    J, u, bcs = model_problem(mesh.create_unit_square(WORLD, 8, 8))
    options = {"bcs": bcs, "checkpoint": folder / "run.l0", "bounds": (-0.02, 0.03), "cost": 2}
    l0.minimize(J, u, 0.6, time_limit=0, **options)
    for name, value in (("bounds", None), ("levels", [0, 0.03]), ("cost", 3), ("cost", None)):
        with pytest.raises(ValueError, match="another problem, with another"):
            l0.minimize(J, u, 0.6, **options | {name: value})
    assert l0.minimize(J, u, 0.6, **options).converged


def test_many_levels_are_not_each_rounded_against_all(monkeypatch):
    calls, nearest = [], Box.nearest_levels
    monkeypatch.setattr(Box, "nearest_levels", lambda *both: calls.append(1) or nearest(*both))
    objective, u, _ = Flaky("least squares").build(unit_mesh(1, 8))
    l0.minimize(objective, u, 0.3, levels=np.linspace(0, 2, 200))
    assert len(calls) < 20
