"""Controls in time: derivatives, and optima against enumeration."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import minimize
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.controls import Rod, best_fishing, fishing, in_time, keeps, table
from benchmarks.problems.functions import dirichlet, p1
from benchmarks.problems.meshes import unit_mesh
from helpers import assert_gradient


def waves(u):
    u.interpolate(
        lambda t: 0.5 + 0.3 * np.sin(np.outer(2 + np.arange(u.function_space.dofmap.bs), t[0]))
    )
    return u


@pytest.mark.three_ranks
def test_a_step_takes_its_own_cell():
    rod = Rod(5)
    expected = rod.outcomes(table(waves(rod.u))[None])[0][0]
    assert l0.evaluate(rod.objective, rod.u)[0] == pytest.approx(expected, rel=1e-11)
    assert_gradient(rod.objective, rod.u)
    assert l0.taylor_test(rod.objective, rod.u).hessian_order == math.inf


@pytest.mark.parallel
@pytest.mark.parametrize("snapshots", [2, 100])
def test_a_nonlinear_equation_with_the_control_in_its_matrix_and_on_its_boundary(snapshots):
    if snapshots < 5:
        pytest.importorskip("checkpoint_schedules")
    domain = unit_mesh(2, 3)
    y, old, q = p1(domain), p1(domain, lambda x: x[0]), fem.Constant(domain, np.array([7.0, 8.0]))
    v, u = ufl.TestFunction(y.function_space), waves(in_time(5, 1, (2,)))
    F = (5 * (y - old) + y**3) * v * dx + (1 + q[0] ** 2) * inner(grad(y), grad(v)) * dx
    F -= ufl.sin(q[1]) * v * ds
    J = {2: y**2 * dx, 5: (y - q[0]) ** 2 * dx}
    bcs = [dirichlet(y, where=lambda x: x[0] < 1e-9)]
    given = {"state": y, "previous": old, "bcs": bcs, "steps": 5, "snapshots": snapshots}
    assert_gradient([l0.PDEConstrained(J, F, control=q, **given), u[0] * u[1] * dx], u)
    assert q.value.tolist() == [7, 8]


@pytest.mark.parallel
def test_an_ode_has_its_adjoint():
    objective, u = fishing(12)
    assert_gradient(objective, waves(u))


@pytest.mark.parametrize(
    ("K", "dwell"),
    [pytest.param(2, 1, marks=pytest.mark.three_ranks), ([1, 2, 0], 1), (3, 3), ([3, 2, 3], 2)],
)
def test_heaters_match_enumeration(K, dwell):
    rod = Rod(8, seed=20 + dwell)
    result = l0.minimize(rod.objective, rod.u, K, levels=rod.levels, min_length=dwell / 8)
    assert keeps(table(rod.u)[None], K, dwell).all()
    assert result.objective == pytest.approx(rod.outcomes(rod.allowed(K, dwell))[0].min(), rel=1e-9)
    assert result.lower_bound <= result.objective


@pytest.mark.slow
@pytest.mark.parallel
def test_heaters_keep_a_temperature_and_a_fuel_limit():
    rod = Rod(7, seed=21)
    values, tops = rod.outcomes(controls := rod.allowed(3))
    fine = (tops <= 2) & (controls[:, :, 1].sum(axis=1) <= 2)
    assert values[fine].min() > 1.02 * values.min()
    limits = [l0.Constraint(rod.y, upper=2), l0.Constraint(rod.u[1] * dx, upper=2 / 7)]
    result = l0.minimize(rod.objective, rod.u, 3, levels=rod.levels, constraints=limits)
    assert result.constraints[0].value == pytest.approx(rod.outcomes(table(rod.u)[None])[1][0])
    assert result.objective == pytest.approx(values[fine].min(), rel=1e-9)


def test_the_relaxation_is_the_bound():
    rod = Rod(6)
    fit = minimize(
        lambda z: rod.outcomes(z.reshape(1, 6, 3))[0][0],
        np.zeros(18),
        bounds=[(0, 1)] * 18,
        tol=1e-14,
    )
    relaxed = l0.minimize(rod.objective, rod.u, math.inf, bounds=(0, 1))
    assert relaxed.objective == pytest.approx(fit.fun, rel=1e-7)
    bound = l0.minimize(rod.objective, rod.u, 1, levels=rod.levels).lower_bound
    assert bound == pytest.approx(relaxed.objective, rel=1e-7)


def test_free_values_with_a_dwell_time():
    rod = Rod(8)
    result = l0.minimize(rod.objective, rod.u, 1, min_length=3 / 8)
    assert keeps(table(rod.u)[None], 1, 3).all()

    def best(cut):
        def f(z):
            return rod.outcomes(np.repeat(z.reshape(1, 2, 3), [cut, 8 - cut], axis=1))[0][0]

        return minimize(f, np.zeros(6), tol=1e-12).fun

    assert result.objective == pytest.approx(min(map(best, [3, 4, 5])), rel=1e-7)


@pytest.mark.slow
def test_fishing_matches_enumeration():
    f = l0.minimize(*fishing(24), 4, levels=[0, 1]).objective
    assert f == pytest.approx(best_fishing(24, 4, 1.01 * f), rel=1e-3)


def test_misuse_is_refused():
    rod = Rod(4)
    with pytest.raises(ValueError, match="one cell for each of the 4 steps"):
        l0.evaluate(rod.objective, in_time(5, 1, (3,)))
    with pytest.raises(ValueError, match=r"control has the shape \(3,\)"):
        l0.evaluate(rod.objective, in_time(4, 1))
    with pytest.raises(ValueError, match="control needs steps"):
        l0.PDEConstrained(
            rod.objective.J, rod.objective.F, state=rod.y, control=rod.objective.control
        )
    with pytest.raises(ValueError, match=r"abs\(control\).*l1="):
        size = abs(rod.objective.control[1]) * dx(rod.y.function_space.mesh)
        l0.minimize(replace(rod.objective, J=rod.objective.J + size), rod.u, 1)
    with pytest.raises(ValueError, match="one for each of the 3 components"):
        l0.minimize(rod.objective, rod.u, [1, 1])
    with pytest.raises(ValueError, match="exceeds the whole mesh's length"):
        l0.minimize(rod.objective, rod.u, 1, min_length=1.5)
