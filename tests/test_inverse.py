"""Inverse problems: what comes back, at what cost, and what the result says of itself."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays, unit_mesh, with_empty_rank
from benchmarks.problems.planted import planted
from benchmarks.problems.random_problems import random_problem
from helpers import assert_feasible


@pytest.mark.parametrize(
    "n",
    [
        pytest.param(28, marks=pytest.mark.parallel),
        *(pytest.param(n, marks=pytest.mark.slow) for n in (32, 36, 40, 47)),
    ],
)
@pytest.mark.medium
def test_a_tight_budget_is_no_cliff(n):
    problem = planted(unit_mesh(2, n))
    result = l0.minimize(problem.objective, problem.u, problem.K)
    assert_feasible(result, problem.K)
    assert result.objective == pytest.approx(integral(problem.objective.J))
    assert result.objective < 1.02 * problem.true_objective
    assert problem.error(result.u) < 0.2
    assert result.pde_solves < 1300
    assert "spikes" not in result.message
    assert l0.check_stationarity(problem.objective, problem.u, problem.K)


@pytest.mark.slow
def test_too_small_a_budget_keeps_both_regions_and_is_named():
    problem = planted(unit_mesh(2, 32))
    result = l0.minimize(problem.objective, problem.u, 0.8 * problem.K)
    assert result.objective < 4 * problem.true_objective  # with one region, it is 70 times
    assert "budget is tight" in result.message or "spikes" in result.message
    result = l0.minimize(problem.objective, problem.u, 0.9 * problem.K)  # here f is steep in K
    assert "budget is tight" in result.message and "raise K" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1011, 1012, 1015, 1016])
def test_other_operators(seed):
    problem = random_problem(seed)[1]
    arguments = problem.objective, problem.u, problem.K
    result = l0.minimize(*arguments, bounds=problem.bounds)
    assert result.objective < 1.03 * problem.true_objective
    assert result.pde_solves < 4000
    assert l0.check_stationarity(*arguments, bounds=problem.bounds)


class Blur:
    """Readings of a blurred exp(u) at 60 places."""

    def __init__(self, truth, kind=np.asarray, error=1.0):
        V, self.kind, self.error, self.calls = truth.function_space, kind, error, 0
        self.owned = V.dofmap.index_map.size_local
        offsets = V.tabulate_dof_coordinates()[: self.owned, :2] - np.random.default_rng(0).random(
            (60, 1, 2)
        )
        self.A = np.exp(-50 * (offsets**2).sum(axis=2))
        self.data = 0
        self.data = self.residual(truth) + 0.01 * np.random.default_rng(1).normal(size=60)
        self.true_objective, self.calls = 0.5 * np.sum(self.residual(truth) ** 2), 0

    def residual(self, u):
        self.calls += 1
        return WORLD.allreduce(self.A @ np.exp(u.x.array[: self.owned])) - self.data

    def jacobian(self, u):
        self.calls += 1
        return self.kind(self.error * self.A * np.exp(u.x.array[: self.owned]))


def operator(J):
    return LinearOperator(J.shape, matvec=lambda v: J @ v, rmatvec=lambda r: J.T @ r, dtype=float)


def disk(u):
    return like(u, lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.25))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param(np.asarray, {"levels": [0, 1]}, marks=pytest.mark.three_ranks),
        pytest.param(operator, {"bounds": (-2, 2)}, marks=pytest.mark.parallel),
        (sparse.csr_array, {"cost": "interface"}),
    ],
)
def test_least_squares(kind, options):
    u = p1(with_empty_rank(2, 12))
    model = Blur(truth := disk(u), kind)
    K = l0.Sparsity(u.function_space, cost=options.get("cost")).support_measure(truth)
    result = l0.minimize(l0.LeastSquares(model.residual, model.jacobian), u, K, **options)
    assert result.evaluations == model.calls
    assert (result.pde_solves > 0) == (kind is operator)
    assert result.objective == pytest.approx(0.5 * np.sum(model.residual(u) ** 2))
    assert result.objective <= model.true_objective * (1 + 1e-9)
    assert integral((u - truth) ** 2 * dx) < 0.05 * integral(truth**2 * dx)


@pytest.mark.parallel
def test_taylor_test_takes_gauss_newton_for_what_it_is():
    u = p1(unit_mesh(2, 6), lambda x: x[0])
    good, bad = Blur(disk(u)), Blur(disk(u), error=1.01)
    report = l0.taylor_test(l0.LeastSquares(good.residual, good.jacobian), u)
    assert report and "Gauss-Newton" in str(report)
    assert report.jacobian_order == pytest.approx(2, abs=0.05)
    # Where the residual vanishes, so does the gradient, and only the Jacobian's own test is left.
    bad.data = bad.data + bad.residual(u)
    assert not l0.taylor_test(l0.LeastSquares(bad.residual, bad.jacobian), u)


@pytest.mark.three_ranks
def test_bad_least_squares():
    u = p1(unit_mesh(2, 4), lambda x: x[0])
    model, before = Blur(disk(u)), u.x.array.copy()

    def failing(u):
        return model.jacobian(u) if WORLD.rank else {}["no Jacobian here"]

    cases = [
        (model.residual, lambda u: model.jacobian(u).T, ValueError, "must have the shape"),
        (lambda u: 1j * model.residual(u), model.jacobian, TypeError, "real numbers"),
        (lambda u: np.nan * model.residual(u), model.jacobian, ValueError, "NaN or infinite"),
        (model.residual, failing, KeyError, "no Jacobian here"),
    ]
    if WORLD.size > 1:
        cases.append(
            (lambda u: model.residual(u) + WORLD.rank, model.jacobian, ValueError, "differs")
        )
    for residual, jacobian, error, message in cases:
        with pytest.raises(error, match=message):
            l0.minimize(l0.LeastSquares(residual, jacobian), u, 0.5)
        assert np.array_equal(u.x.array, before)
    with pytest.raises(TypeError, match="function of u"):
        l0.LeastSquares(model.residual, model.A)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("seen", [1.0, 1e-5])  # how well; f need not depend much on them
def test_spikes_are_named(seen):
    u = p1(unit_mesh(2, 12))
    data = like(u, lambda x: 50.0 * (np.hypot(x[0] - 0.25, x[1] - 0.5) < 0.01) + (x[0] > 0.7))
    owned = u.function_space.dofmap.index_map.size_local
    weights = np.where(data.x.array > 9, seen, 1.0)[:owned]

    class Misfit:
        quadratic = True

        def value(self, u):
            return 1 + WORLD.allreduce(0.5 * np.sum(self.gradient(u) ** 2 / weights))

        def gradient(self, u):
            return weights * (u.x.array - data.x.array)[:owned]

    result = l0.minimize(Misfit(), u, l0.Sparsity(u.function_space).support_measure(data))
    assert result.objective < 1 + 1e-12
    assert "rests on spikes: 1 vertices" in result.message and "bounds" in result.message


def check_random_problem(seed):
    """Any mix of mesh, objective, conditions, bounds, levels, cost, budget and start."""
    random = np.random.default_rng(seed)
    dim, shape = seed % 3 + 1, (2,) if random.random() < 0.25 else ()
    points, cells = arrays(dim, int(random.integers(2, (150, 13, 5)[dim - 1])))
    cells = cells[random.random(len(cells)) < 0.9 + 0.1 * (seed % 2)]  # holes, or several parts
    used, cells = np.unique(cells, return_inverse=True)
    points = abs(points[used]) ** random.uniform(0.7, 2)
    u = p1(from_arrays(points, cells.reshape(-1, dim + 1)), shape=shape)
    domain, k, m = u.function_space.mesh, random.normal(size=(4, 3)) * 4, shape[0] if shape else 1
    data = like(u, lambda x: np.round(np.sin(k[:m] @ x) + 0.3 * np.cos(k[2] @ x), 1))
    y, v = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
    a, alpha = (fem.Constant(domain, random.choice(c)) for c in ([1e-3, 0.1], [1e-6, 1e-2]))
    kind = random.choice(["form", "source", "coefficient"])
    objective = (a * inner(grad(u), grad(u)) + inner(u - data, u - data)) * dx
    if kind != "form":
        factor = ufl.exp(u[0] if shape else u) if kind == "coefficient" else 1
        F = (a * inner(grad(y), grad(v)) + inner(factor * y - u - data / 2, v)) * dx
        J = (inner(y - data, y - data) + alpha * inner(u, u)) * dx
        objective = l0.PDEConstrained(J, F, state=y)
    levels = [np.full(shape, c) for c in (-1.0, 0.0, 0.5)]
    floor = like(u, lambda x: np.tile(np.where(np.sin(k[3] @ x) > 0.9, 0.5, -1), (m, 1)))
    choices = [{}, {"bounds": (-0.3, 0.5)}, {"levels": levels}, {"bounds": (floor, 2)}]
    options = choices[random.integers(4)] | {
        "cost": [None, "interface", abs(data[0] if shape else data)][random.integers(3)],
        "sparse": "value" if random.random() < 0.2 else "gradient",
        "bcs": [dirichlet(u, lambda x: np.full((m, x.shape[1]), 0.5), lambda x: x[0] < 0.1)]
        * (random.random() < 0.3),
    }
    everywhere = like(u, lambda x: np.tile(1 + np.exp(k[0] @ x / 9), (m, 1)))
    sparsity = l0.Sparsity(u.function_space, options["sparse"], cost=options["cost"])
    K = random.choice([0, 1, *random.random(8) ** 1.5]) * sparsity.support_measure(everywhere)
    try:
        result = l0.minimize(
            objective, u, K, initial=data if random.random() < 0.2 else None, **options
        )
    except l0.InfeasibleError:
        assert options["bcs"] or isinstance(options.get("bounds", [0])[0], fem.Function)
    except l0.ConvergenceWarning as warning:  # Gauss-Newton is slow where a large residual is left
        assert kind == "coefficient" and "not stationary" in str(warning)
    else:
        assert result.objective == pytest.approx(integral(getattr(objective, "J", objective)))
        assert result.lower_bound is None or result.gap >= 0
        report = l0.check_stationarity(objective, u, K, **options)
        assert report, report.message


@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=pytest.mark.parallel if s < 3 else pytest.mark.slow) for s in range(24)],
)
def test_random_problems_end_stationary_or_in_a_clear_error(seed):
    check_random_problem(seed)
