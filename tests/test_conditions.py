"""Constraints, L¹ costs, separate budgets, the cost of jumps, and the relaxation's bound."""

import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems import ruled
from benchmarks.problems.functions import dg0, dirichlet, integral, like, owned, p1
from benchmarks.problems.meshes import unit_mesh, with_empty_rank
from benchmarks.problems.model_problem import model_problem
from helpers import assert_feasible, dirichlet_energy, peak


def tracking(domain, alpha=1e-5):
    u, y, x = dg0(domain), p1(domain), ufl.SpatialCoordinate(domain)
    v, wanted = ufl.TestFunction(y.function_space), 0.03 * ufl.sin(6 * x[0]) * ufl.sin(3 * x[1])
    J, F = ((y - wanted) ** 2 + alpha * u**2) / 2 * dx, (inner(grad(y), grad(v)) - u * v) * dx
    return l0.PDEConstrained(J, F, state=y, bcs=[dirichlet(y)]), u, y


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(k, marks=[pytest.mark.slow] * (k > 3) + [pytest.mark.parallel] * (k < 8))
        for k in range(16)
    ],
)
@pytest.mark.medium
def test_enumeration_finds_no_fault(seed):
    assert not ruled.verify(seed) > 1.3


@pytest.mark.three_ranks
def test_an_integral_has_its_closed_form_multiplier():
    u = p1(with_empty_rank(2, 5))
    d = like(u, lambda x: x[0] + x[1] ** 2)
    mean = integral(d * dx)
    for sides, shift in [((0.1, 0.1), mean - 0.1), ((2, None), mean - 2), ((None, 5), 0)]:
        limits = [l0.Constraint(3 * u * dx, *(s and 3 * s for s in sides))]
        result = l0.minimize((u - d) ** 2 / 2 * dx, u, math.inf, constraints=limits)
        assert owned(u) == pytest.approx(owned(d) - shift, abs=1e-8)
        assert result.constraints[0].multiplier == pytest.approx(shift / 3, abs=1e-8)
        assert result.lower_bound == pytest.approx(shift**2 / 2, abs=1e-8)


@pytest.mark.parallel
def test_every_feasible_iterate_meets_a_linear_constraint():
    J, u, bcs = model_problem(unit_mesh(2, 10))
    limits, seen = [l0.Constraint(u * dx, 0.005, 0.005)], []

    def look(record):
        seen.extend([integral(u * dx)] * record.feasible)

    result = l0.minimize(J, u, 0.5, bcs=bcs, constraints=limits, callback=look)
    assert len(seen) > 1 and seen == pytest.approx([0.005] * len(seen), rel=1e-11)
    assert_feasible(result, 0.5, bcs)
    assert result.lower_bound <= result.objective < 0.6 * result.lower_bound
    assert l0.check_stationarity(J, u, 0.5, bcs, constraints=limits)
    assert not l0.check_stationarity(J, u, 0.5, bcs)
    report = l0.check_stationarity(J, u, 0.5, bcs, constraints=[l0.Constraint(u * dx, upper=0.004)])
    assert not report.feasible and "is 0.005" in report.message


@pytest.mark.slow
def test_a_constraint_holds_the_constant_that_f_ignores():
    u = p1(domain := unit_mesh(2, 8))
    J = dirichlet_energy(u) - (ufl.SpatialCoordinate(domain)[0] - 0.5) * u * dx
    f = l0.minimize(J, u, 0.4).objective
    result = l0.minimize(J, u, 0.4, constraints=[l0.Constraint(u * dx, 7, 7)])
    assert integral(u * dx) == pytest.approx(7, rel=1e-12) and result.objective < 0.97 * f


@pytest.mark.parallel
def test_a_state_is_bounded_at_every_dof():
    objective, u, y = tracking(unit_mesh(2, 5))
    results = []
    for most in (0.01, 0.0101):
        limits = [
            l0.Constraint(y, -0.02, like(y, lambda x, most=most: most + 0 * x[0]), tolerance=1e-8)
        ]
        results.append(l0.minimize(objective, u, math.inf, constraints=limits))
        assert owned(y).max(initial=0) <= most + 1e-8 and peak(y) <= 0.02 + 1e-8
    assert l0.check_stationarity(objective, u, math.inf, constraints=limits)
    first, second = results
    assert first.constraints[0].value in (
        pytest.approx(0.01, abs=1e-8),
        pytest.approx(-0.02, abs=1e-8),
    )
    assert (
        first.lower_bound == pytest.approx(first.objective, rel=1e-4)
        and second.objective < first.objective
    )


def test_a_multiplier_is_the_slope_of_f():
    objective, u, y = tracking(unit_mesh(2, 4))
    low, high = (
        l0.minimize(
            objective,
            u,
            math.inf,
            constraints=[l0.Constraint(y**2 * dx, upper=most, tolerance=1e-12)],
        )
        for most in (2e-5, 2.02e-5)
    )
    mean = (low.constraints[0].multiplier + high.constraints[0].multiplier) / 2
    assert (low.objective - high.objective) / 2e-7 == pytest.approx(mean, rel=1e-3)


@pytest.mark.parallel
def test_what_cannot_be_met_raises_with_the_numbers():
    objective, u, y = tracking(unit_mesh(2, 3))
    u.x.array[:] = 0.25
    cases = [
        ([l0.Constraint(u * dx, lower=3)], r"lower = 3.*between -1 and 2"),
        ([l0.Constraint(u * dx, 1, 0)], "lower lies above upper"),
        (
            [l0.Constraint(u * dx, lower=1), l0.Constraint(2 * u * dx, upper=1)],
            r"nearest one.* is \d",
        ),
        ([l0.Constraint(y * dx, lower=1)], r"constraints\[0\] \(lower = 1\) is 0\.0"),
    ]
    for limits, words in cases:
        with pytest.raises(l0.InfeasibleError, match=words):
            l0.minimize(objective, u, math.inf, bounds=(-1, 2), constraints=limits)
        assert (u.x.array == 0.25).all()


def test_bad_conditions_are_refused():
    J, u, bcs = model_problem(unit_mesh(2, 3))
    other = p1(u.function_space.mesh)
    cases = [
        ({"constraints": [u * dx]}, TypeError, "must be an l0.Constraint"),
        ({"constraints": [l0.Constraint(u, upper=1)]}, ValueError, "use bounds"),
        (
            {"constraints": [l0.Constraint(other * dx, upper=1)]},
            ValueError,
            "neither u nor a state",
        ),
        ({"constraints": [l0.Constraint(u * dx, upper=1)], "method": l0.DCA()}, ValueError, "DCA"),
        ({"l1": -1}, ValueError, "not negative"),
        ({"min_length": 0.1}, ValueError, "one interval"),
        ({"cost": "jump"}, ValueError, "needs levels"),
    ]
    for options, error, words in cases:
        with pytest.raises(error, match=words):
            l0.minimize(J, u, 0.5, bcs=bcs, **options)
    with pytest.raises(ValueError, match="lower, upper or both"):
        l0.Constraint(u * dx)


@pytest.mark.parallel
@pytest.mark.parametrize("in_the_form", [False, True])
def test_an_l1_cost_is_soft_thresholding(in_the_form):
    u = dg0(unit_mesh(2, 5))
    d = like(u, lambda x: np.sin(7 * x[0] + 3 * x[1]))
    J, options = (u - d) ** 2 / 2 * dx, {} if in_the_form else {"l1": 0.4}
    J = J + 0.4 * abs(u) * dx if in_the_form else J
    l0.minimize(J, u, math.inf, **options)
    expected = owned(d) - np.clip(owned(d), -0.4, 0.4)
    assert (
        owned(u) == pytest.approx(expected, abs=1e-10)
        and ((owned(u) == 0) == (expected == 0)).all()
    )
    assert l0.check_stationarity(J, u, math.inf, **options)


def test_abs_of_a_continuous_function_has_zeros_and_its_own_value():
    u = p1(unit_mesh(1, 15))
    J = ((u - like(u, lambda x: np.sin(14 * x[0]) * x[0] ** 2)) ** 2 + 0.1 * abs(u)) * dx
    result = l0.minimize(J, u, 1)
    assert (u.x.array == 0).sum() > 2 and result.objective == pytest.approx(integral(J), rel=1e-12)


@pytest.mark.slow
def test_an_l1_cost_under_a_budget_has_exact_zeros():
    objective, u, _ = tracking(unit_mesh(2, 6))
    result = l0.minimize(objective, u, 4, l1=1e-4)
    assert 0.2 < (u.x.array == 0).mean() < 0.95 and result.gap < 0.1
    assert l0.check_stationarity(objective, u, 4, l1=1e-4)


@pytest.mark.parallel
def test_each_component_has_its_own_support():
    u = p1(unit_mesh(2, 8), shape=(2,))
    d = like(u, lambda x: np.array([1.0 * (x[0] > 0.51), 2.0 * (x[1] > 0.31)]))
    J = inner(u - d, u - d) * dx
    assert l0.minimize(J, u, [1 / 8, 1 / 8]).objective < 1e-18
    assert l0.minimize(J, u, 1 / 8).objective > 0.05
    result = l0.minimize(J, u, [1 / 8, 0])
    assert result.objective == pytest.approx(integral((d[1] - integral(d[1] * dx)) ** 2 * dx))
    assert result.support_measure == pytest.approx(1 / 8) and l0.check_stationarity(
        J, u, [1 / 8, 0]
    )
    assert not l0.check_stationarity(J, u, [0, 1 / 8]).feasible


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_a_jump_costs_its_height(dim):
    u = dg0(unit_mesh(dim, 8, **{"cell_type": mesh.CellType.quadrilateral} if dim > 1 else {}))
    d = like(u, lambda x: 3.0 * (x[0] > 0.5))
    assert l0.Sparsity(u.function_space, cost="jump").support_measure(d) == pytest.approx(3)
    options = {"levels": [0, 1, 2, 3], "cost": "jump"}
    result = l0.minimize((u - d) ** 2 * dx, u, 2, **options)
    assert result.support_measure == pytest.approx(2) and result.objective == pytest.approx(0.5)
    result = l0.minimize((u - d) ** 2 * dx, u, price=1.0, **options)
    assert result.support_measure == pytest.approx(1) and result.objective == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [None, (-1, 1), (0, None)])
def test_the_bound_is_the_relaxation(bounds):
    objective, u, _ = tracking(unit_mesh(2, 6))
    relaxed = l0.minimize(objective, u, math.inf, bounds=bounds)
    assert l0.check_stationarity(objective, u, math.inf, bounds=bounds)
    result = l0.minimize(objective, u, 0.7, bounds=bounds)
    assert result.lower_bound == pytest.approx(relaxed.objective, rel=1e-7) and result.gap > 0.01


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_cost_on_a_part_of_the_mesh_has_its_bound():
    objective, u, y = tracking(unit_mesh(2, 4))
    near = ufl.conditional(ufl.SpatialCoordinate(u.function_space.mesh)[0] < 0.5, 1, 0)
    J = near * (y - 0.02) ** 2 * dx
    part = l0.PDEConstrained(J, objective.F, state=y, bcs=objective.bcs)
    bound = l0.minimize(part, u, 1, levels=[0, 1]).lower_bound
    assert bound == pytest.approx(l0.minimize(part, u, math.inf, bounds=(0, 1)).objective, rel=1e-6)


def test_a_cost_that_is_not_convex_has_no_bound():
    objective, u, y = tracking(unit_mesh(2, 3))
    concave = l0.PDEConstrained(-(y**2) * dx, objective.F, state=y, bcs=objective.bcs)
    assert l0.minimize(concave, u, 1, levels=[0, 1]).lower_bound is None


@pytest.mark.parallel
def test_a_checkpoint_knows_its_constraints(folder):
    J, u, bcs = model_problem(unit_mesh(2, 6))

    def run(most=-0.001, weight=1, **options):
        limits = [
            l0.Constraint(fem.Constant(u.function_space.mesh, 1.0 * weight) * u * dx, lower=-most)
        ] * bool(most)
        return l0.minimize(
            J, u, 0.6, bcs=bcs, constraints=limits, checkpoint=folder / "a", **options
        )

    with pytest.warns(l0.ConvergenceWarning):
        run(callback=lambda record: record.iteration == 12)
    for change in [{"most": -0.002}, {"weight": 2}, {"most": 0}, {"l1": 0.1}]:
        with pytest.raises(ValueError, match="belongs to another problem"):
            run(**change)
    assert run().constraints[0].value >= 0.001 * (1 - 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, [-1, 0, 1]])
def test_a_constrained_search_ends_in_short_slices(folder, levels):
    objective, u, _ = tracking(unit_mesh(2, 11))
    options = {"levels": levels, "constraints": [l0.Constraint(u * dx, lower=0.2)]}
    whole, saved = l0.minimize(objective, u, 3, **options), {"checkpoint": folder / "a"}
    with pytest.warns(l0.ConvergenceWarning):
        for _ in range(whole.iterations):
            count = itertools.count(1)
            result = l0.minimize(
                objective, u, 3, callback=lambda _, c=count: next(c) == 10, **saved, **options
            )
            if result.converged:
                break
    assert result.converged and result.objective < 1.1 * whole.objective


@pytest.mark.slow
def test_adapt_takes_constraints():
    def build(domain):
        J, u, bcs = model_problem(domain)
        return J, u, bcs, {"constraints": [l0.Constraint(u * dx, upper=-0.01)]}

    result = l0.adapt(build, unit_mesh(2, 5), 0.7, unknowns=70)
    assert len(result.meshes) > 1 and integral(result.u * dx) <= -0.01 * (1 - 1e-11)
