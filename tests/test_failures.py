"""Models that fail. benchmarks/robustness/failures.py runs the same checks for every call."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.problems.flaky import DATA, ENTRIES, KINDS, SENSORS, Flaky, check_failure, sound_run
from benchmarks.problems.functions import integral, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_in_the_last_calls_keeps_the_result(kind):
    domain, sound, calls = sound_run(kind, "levels")
    for n in range(calls - 3, calls + 1):
        assert check_failure(kind, "levels", domain, sound, n, for_good=n % 2)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_at_any_call_keeps_the_best_point(kind, entry):
    domain, sound, calls = sound_run(kind, entry)
    random = np.random.default_rng([KINDS.index(kind), ENTRIES.index(entry)])
    assert check_failure(kind, entry, domain, sound, random.integers(calls // 2, calls), False)
    for n in [*random.integers(1, calls, 3), calls - random.integers(10)]:
        check_failure(kind, entry, domain, sound, n, for_good=True)


def test_a_passing_failure_is_mentioned():
    (result,) = Flaky("least squares", 20, 20).run("K", domain := unit_mesh(1, 8))
    assert result.converged and "1 of the objective's evaluations failed" in result.message
    assert result.u.function_space.mesh is domain


def test_a_solver_error_of_the_users_is_a_failure_and_is_quoted():
    objective, u, _ = Flaky("least squares").build(unit_mesh(1, 8))
    records = []

    def residual(u):
        if len(records) > 3:
            raise l0.SolverError("The licence has expired.")
        return objective.residual(u)

    with pytest.warns(l0.ConvergenceWarning, match="licence"):
        failing = l0.LeastSquares(residual, objective.jacobian)
        result = l0.minimize(failing, u, 0.3, callback=records.append)
    value, gradient = l0.evaluate(objective, u)
    assert result.objective == pytest.approx(value)
    # The best point has kept its gradient, whose sum is the multiplier's integral.
    assert -integral(result.multiplier * ufl.dx) == pytest.approx(
        WORLD.allreduce(owned(gradient).sum()), abs=1e-8
    )


@pytest.mark.parametrize("steps", [None, 2])
def test_states_that_cannot_be_solved_for_are_not_passed_off(steps):
    u, y, old = (p1(domain) for domain in [unit_mesh(1, 8)] * 3)
    load, v = fem.Constant(u.function_space.mesh, 6.0), ufl.TestFunction(y.function_space)
    F = (y + 0.05 * y**3 - old - load * u) * v * ufl.dx
    time = {"steps": steps, "previous": old} if steps else {}
    objective = l0.PDEConstrained(l0.PointData(y, SENSORS, DATA), F, state=y, **time)

    def spoil(record):
        load.value = np.nan if record.iteration > 3 else 6.0

    words = "states .* do not belong to u" if steps else "could not be checked"
    with pytest.warns(l0.ConvergenceWarning, match=words):
        result = l0.minimize(objective, u, 0.3, callback=spoil)
    load.value, returned = 6.0, owned(y).copy()
    assert result.objective == pytest.approx(l0.evaluate(objective, u)[0])
    assert steps or returned == pytest.approx(owned(y))  # a point keeps its steady states


def test_readings_that_are_all_missing():
    u = p1(unit_mesh(1, 4))
    with pytest.raises(ValueError, match="all of its readings are missing"):
        l0.minimize(l0.PointData(u, SENSORS, np.full(7, np.nan)), u, 0.3)
