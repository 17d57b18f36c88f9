"""Runs in many calls, and which checkpoints belong to a problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad

import dolfin_l0 as l0

from benchmarks.problems.flaky import Flaky
from benchmarks.problems.functions import dirichlet, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning"),
]
slow = pytest.mark.slow


def problem(kind):
    if kind in ("levels", "bounds", "price"):
        objective, u, _ = Flaky("least squares").build(unit_mesh(1, 20))
        options = {"levels": {"levels": [0, 1]}, "bounds": {"bounds": (0, 2)}}.get(kind)
        return objective, u, {"K": 0.2, **options} if options else {"price": 8.0}
    J, u, bcs = model_problem(unit_mesh(1, 40))
    if kind == "fit":
        return (u - like(u, lambda x: np.sin(9 * x[0]))) ** 2 * dx, u, {"K": 0.1}
    return J, u, {"K": 0.3, "bcs": bcs, "sparse": "value" if kind == "value" else "gradient"}


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        ("levels", "callback"),
        ("fit", "callback"),
        *(pytest.param(k, "callback", marks=slow) for k in ("bounds", "energy", "value")),
        pytest.param("price", "time_limit", marks=slow),
    ],
)
def test_a_run_in_the_shortest_slices_ends_as_well_as_a_whole_one(folder, kind, limit):
    excesses = []
    for seed in range(3 if kind == "price" else 1):  # whose search has another minimum nearby
        objective, u, options = problem(kind)
        whole = l0.minimize(objective, u, seed=seed, **options)
        options |= {"checkpoint": folder / f"{seed}.l0", "seed": seed}
        options[limit] = 0 if limit == "time_limit" else lambda _: True
        for _ in range(3 * whole.iterations + 3):
            u.x.array[:] = 0
            if (result := l0.minimize(objective, u, **options)).converged:
                break
        own, other = (r.objective + options.get("price", 0) * r.K for r in (result, whole))
        assert result.converged
        excesses.append((own - other) / abs(other))
    assert np.median(excesses) <= 0.02


def test_a_call_that_adds_nothing_says_so(folder):
    objective, u, options = problem("bounds")
    options |= {"checkpoint": folder / "a.l0", "max_evaluations": 1}
    messages = [l0.minimize(objective, u, **options).message for _ in range(2)]
    assert ["too short" in message for message in messages] == [False, True]


def test_a_model_with_a_rough_solver_is_resumed_but_other_data_are_not(folder):
    exact, u, options = problem("bounds")

    def run(factor, **more):
        state, u.x.array[:] = np.zeros(7), 0

        def residual(u):  # from its last answer, to a tolerance
            wanted = factor * exact.residual(u)
            while np.abs(wanted - state).max() > 0.01:
                state[:] += (wanted - state) / 2
            return state

        rough = l0.LeastSquares(residual, exact.jacobian)
        return l0.minimize(rough, u, checkpoint=folder / "a.l0", **options, **more)

    run(1.0, callback=lambda record: record.iteration == 4)
    with pytest.raises(ValueError, match="another problem"):
        run(1.3)
    assert run(1.0, time_limit=0).iterations >= 4


@pytest.mark.parametrize("base", [0.0, 1e5])
def test_bounds_are_compared_in_all_their_digits(folder, base):
    u = p1(domain := unit_mesh(1, 16))
    x, level = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, base)
    J = (grad(u) ** 2 / 2 - 10 * ufl.sin(5 * x) * (u - level)) * dx
    options = {"bcs": [dirichlet(u, lambda x: base + 0 * x[0])], "checkpoint": folder / "a.l0"}
    for _ in range(2):
        assert l0.minimize(J, u, 0.3, bounds=(base - 1e-3, base + 1e-3), **options).converged
    with pytest.raises(ValueError, match="bounds"):
        l0.minimize(J, u, 0.3, bounds=(base - 1e-3, base + 1.001e-3), **options)
    assert WORLD.allreduce(np.sum(owned(u) > base + 1e-3)) == 0
