"""Outliers, offsets and gains: against dense joint fits, and what the residuals say."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.linalg import fractional_matrix_power
from scipy.sparse import csr_matrix, issparse
from scipy.special import softmax
from ufl import dx

import dolfin_l0 as l0
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._backend.tuning import Inverse
from dolfin_l0._methods.default.state_equation.hessian_cache import HessianCache

from benchmarks.problems.functions import dg0, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from flawed import KINDS, RHO, Tiny, jointly
from helpers import assert_gradient

pytestmark = pytest.mark.parallel
M = 40
TIME = np.linspace(-1, 1, M)
G = np.column_stack([TIME, TIME**2, np.sin(7 * TIME)])
GAINS = 1.0 * (np.arange(M)[:, None] % 3 == [0, 1])
CORRELATED = 0.03**2 * 0.5 ** abs(np.subtract.outer(np.arange(M), np.arange(M)))
OPTIONS = {
    "nuisance": {"noise": 0.03, "nuisance": G},
    "limited": {"covariance": CORRELATED, "nuisance": G, "nuisance_std": [0.01, np.inf, 0.02]},
    "huber": {"covariance": CORRELATED, "loss": "huber", "nuisance": G, "nuisance_std": 0.1},
    "student": {"noise": 0.03 + 0.01 * TIME, "loss": "student", "nuisance": G, "gain": GAINS},
    "gain": {"noise": 0.03, "gain": GAINS, "gain_std": 0.02},
}


def measured(tiny):
    random = np.random.default_rng(1)
    truth = 1 + tiny.places[:, 0] - 2 * tiny.places[:, 1] ** 2
    values = tiny.A() @ truth * (1 + GAINS @ [0.1, -0.05]) + G @ [0.1, -0.2, 0.05]
    values += 0.03 * random.standard_normal(M)
    values[[3, 17]], values[25] = values[[3, 17]] + [0.6, -0.4], np.nan
    return truth, values


def whole_objective(A, values, options):
    """Of u, the nuisance's three numbers and the two gains."""
    kept, rho = ~np.isnan(values), RHO[options.get("loss", "gaussian")]
    C = options.get("covariance", np.diag(np.ones(M) * options.get("noise", 1) ** 2))
    W = fractional_matrix_power(C[np.ix_(kept, kept)], -0.5)
    on = np.repeat(["nuisance" in options, "gain" in options], [3, 2])
    stds = [
        np.ones(k) * options.get(f"{name}_std", np.inf)
        for name, k in (("nuisance", 3), ("gain", 2))
    ]

    def f(z):
        a = z[-5:] * on
        model = A @ z[:-5] * (1 + GAINS @ a[3:]) + G @ a[:3]
        return rho(W @ (model - values)[kept]).sum() + np.sum((a / np.hstack(stds)) ** 2) / 2

    return f, on


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name) if k == j else pytest.param(kind, name, marks=pytest.mark.slow)
        for k, kind in enumerate(KINDS)
        for j, name in enumerate(OPTIONS)
    ],
)
def test_fitted_errors_match_a_dense_joint_fit(kind, name):
    tiny = Tiny()
    truth, values = measured(tiny)
    misfit, objective = tiny.stated(kind, values, **OPTIONS[name])
    tiny.u.x.array[:] = tiny.cells.function(truth + 0.01, on="points").x.array
    assert_gradient(objective, tiny.u, rel=1e-4)
    result = l0.minimize(objective, tiny.u, np.inf)
    f, on = whole_objective(tiny.A(), values, OPTIONS[name])
    best = jointly(f, np.append(truth, [0.1, -0.2, 0.05, 0.1, -0.05]))
    assert result.objective == pytest.approx(f(best), rel=1e-8)
    assert tiny.cells.values(tiny.u) == pytest.approx(best[:-5], abs=1e-4)
    found = np.append(misfit.nuisance_values, misfit.gain_values)
    assert found == pytest.approx(best[-5:][on], abs=1e-4)
    assert np.isnan(misfit.residuals[25]) and misfit.weights[25] == 0
    if "loss" in OPTIONS[name]:
        assert {3, 17} <= set(misfit.outliers) and misfit.weights[[3, 17]].max() < 0.2
    if name == "student":  # the only one with all that the data have
        assert np.median(misfit.weights) > 0.85


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_model_of_the_hessian_is_the_hessian(kind, name, monkeypatch):
    monkeypatch.setattr(Inverse, "MODES", 32 if kind == "sparse" else 1024)
    tiny = Tiny()
    truth, values = measured(tiny)
    tiny.u.x.array[:] = tiny.cells.function(truth, on="points").x.array
    objective = tiny.stated(kind, values, **OPTIONS[name])[1]
    problem = Statement(objective, Unknown(tiny.u)).set_up()
    about, v = HessianCache(problem).expand(problem.start), np.cos(7 * problem.guess)
    assert issparse(about.H.U) == (kind == "sparse" and "noise" in OPTIONS[name])
    product = about.point.hessian() @ v
    assert about.H @ v == pytest.approx(product, rel=1e-7, abs=1e-7)
    rise = WORLD.allreduce(v @ (about.slope + product / 2))
    assert about.at(about.x + v).objective == pytest.approx(about.objective + rise, rel=1e-8)
    if name in ("nuisance", "limited"):  # then f is quadratic
        assert about.at(about.x + v).objective == pytest.approx(
            problem.at(about.x + v).objective, rel=1e-8
        )


@pytest.mark.parametrize("options", [{}, {"loss": "student", "gain": True, "gain_std": 0.1}])
def test_all_time_steps_share_the_nuisance(options):
    u = p1(unit_mesh(1, 4), lambda x: 1 + x[0])
    y, old, v = (
        p1(u.function_space.mesh),
        p1(u.function_space.mesh),
        ufl.TestFunction(u.function_space),
    )
    points, values = np.array([0.1, 0.5, 0.8]), np.random.default_rng(0).random((4, 3))
    sensors = l0.PointData(y, points, values, 0.5, nuisance=np.eye(3), **options)
    objective = l0.PDEConstrained(sensors, (y - old - u) * v * dx, state=y, previous=old, steps=4)
    assert_gradient(objective, u)
    f, exact = l0.evaluate(objective, u)[0], np.outer([1, 2, 3, 4], 1 + points)
    assert sensors.predicted == pytest.approx(exact)

    def whole(a):
        r = (exact * (1 + a[3] * bool(options)) + a[:3] - values) / 0.5
        return RHO[options.get("loss", "gaussian")](r).sum() + (a[3] / 0.1) ** 2 / 2

    best = jointly(whole, np.append(sensors.nuisance_values + 0.1, sensors.gain_values.sum()))
    assert f == pytest.approx(whole(best)) and sensors.nuisance_values == pytest.approx(
        best[:3], abs=1e-5
    )


def many_readings(n, count):
    """Each is the mean of a few cells along a short line, with a drift of ten times the noise."""
    random, u = (
        np.random.default_rng(0),
        dg0(unit_mesh(2, n, cell_type=mesh.CellType.quadrilateral)),
    )
    steps = random.uniform(-1, 1, (count, 1, 2)) * np.arange(6)[:, None]
    cells = (random.uniform(0, n, (count, 1, 2)) + steps).astype(int).clip(0, n - 1) @ [n, 1]
    A = csr_matrix((np.ones(cells.size) / 6, (np.arange(cells.size) // 6, cells.ravel())))
    numbers = (n * u.function_space.tabulate_dof_coordinates()).astype(int) @ [n, 1, 0]
    truth = 1.0 * (np.hypot(*np.mgrid[:n, :n] - 0.4 * n) < 0.25 * n).ravel()
    drift = np.vander(np.linspace(-1, 1, count), 3)[:, :2]
    values = A @ truth + drift @ [5.0, -3.0] + 0.5 * random.standard_normal(count)
    A = A[:, numbers[: len(owned(u))]]
    functions = lambda u: WORLD.allreduce(A @ owned(u)), lambda _: A
    return u, l0.LeastSquares(*functions, values=values, noise=0.5, nuisance=drift), truth[numbers]


@pytest.mark.slow
def test_a_nuisance_leaves_a_hundred_thousand_readings_sparse():
    u, misfit, truth = many_readings(48, 100_000)
    tracemalloc.start()
    result = l0.minimize(misfit, u, price="auto", levels=[0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8  # a dense Jacobian would take 2e9
    assert WORLD.allreduce(np.sum(owned(u) != truth[: len(owned(u))])) <= 2
    assert misfit.nuisance_values == pytest.approx([5, -3], abs=0.02)
    assert result.residuals[0].chi2 == pytest.approx(1, abs=0.02) and result.evaluations < 200


@pytest.mark.slow
def test_draws_with_a_sparse_jacobian_and_a_nuisance_match_enumeration(monkeypatch):
    monkeypatch.setattr(Inverse, "MODES", 32)
    tiny = Tiny()
    A, columns = tiny.A(), np.column_stack([np.ones(M), TIME])
    values = A @ (tiny.places[:, 0] > 0.6) + 2 + 0.5 * np.random.default_rng(0).standard_normal(M)
    misfit = tiny.stated("sparse", values, noise=0.5, nuisance=columns)[0]
    posterior = l0.sample(misfit, tiny.u, price=1.0, levels=[0, 1])
    states = np.array(list(product([0, 1], repeat=9)))
    left = (states @ A.T - values) @ (np.eye(M) - columns @ np.linalg.pinv(columns)) / 0.5
    supports = np.ptp(states[:, tiny.triangles], axis=2).sum(axis=1) / 8
    exact = softmax(-np.sum(left**2, axis=1) / 2 - supports) @ states
    assert tiny.cells.values(posterior.mean) == pytest.approx(exact, abs=0.04)
    assert "misses f" not in posterior.message


def residuals_of(errors, **options):
    u = dg0(unit_mesh(1, 2))
    zero = np.zeros((len(errors), len(owned(u))))
    misfit = l0.LeastSquares(lambda _: errors, lambda _: zero, **options)
    return l0.minimize([misfit, u**2 * dx], u, 0.0)


@pytest.mark.parametrize(
    ("flaw", "options", "words"),
    [
        (lambda e: e, {"noise": 1.01}, []),
        (lambda e: 3 * e, {}, ["not explained"]),
        (lambda e: e, {"noise": 5}, ["too good"]),
        (lambda e: e / 5, {}, []),
        (lambda e: e + 10 * (np.arange(300) == 7), {}, ["an outlier (7)"]),
        (lambda e: e + 7 * (np.arange(300) % 150 == 7), {}, ["outliers (7, 157)"]),
        (lambda e: e + 10 * (np.arange(300) % 50 == 7), {"loss": "student"}, []),
        (lambda e: 0.7 * e + np.sin(np.arange(300) / 9), {}, ["pattern"]),
        (lambda e: e + 3, {}, ["not explained", "pattern"]),
        (lambda e: e + 3, {"nuisance": True}, []),
    ],
)
def test_the_message_says_what_cannot_be_right(flaw, options, words):
    result = residuals_of(flaw(np.random.default_rng(3).standard_normal(300)), **options)
    assert len(result.residuals[0].remarks) == len(words)
    assert all(word in result.message for word in words)
    assert "χ² / N = " in result.summary() and "suspected outliers" in result.summary()


def test_clean_residuals_seldom_get_a_remark():
    u, random = dg0(unit_mesh(1, 2)), np.random.default_rng(0)
    errors = random.standard_normal((100, 150))
    zero = np.zeros((150, len(owned(u))))
    misfits = [l0.LeastSquares(lambda _, e=e: e, lambda _: zero, noise=1.001) for e in errors]
    found = l0.minimize([*misfits, u**2 * dx], u, 0.0).residuals
    assert len(found) == 100 and sum(bool(own.remarks) for own in found) <= 5


def test_the_data_as_their_own_pattern_do_not_pass_unremarked(folder):
    tiny = Tiny()
    values = np.nan_to_num(measured(tiny)[1])
    for errors in (
        {"noise": 0.03, "nuisance": values, "nuisance_std": 1},
        {"covariance": 1e-3 * np.eye(M) + np.outer(values, values)},
    ):
        result = l0.minimize(tiny.stated("dense", values, **errors)[1], tiny.u, price=100)
        assert "use gain=" in result.message
    result.plot_residuals(folder / "r.png")
    assert (folder / "r.png").stat().st_size > 10_000
    with pytest.raises(ValueError, match="no residuals"):
        l0.minimize(tiny.u**2 * dx, tiny.u, 0.0).plot_residuals(folder / "r.png")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": "cauchy"}, ValueError, "loss must be one of"),
        ({"nuisance": G[:7]}, ValueError, "nuisance must have a row for each of the 40"),
        ({"nuisance": G.T}, ValueError, "nuisance must have a row"),
        ({"nuisance": np.nan * G}, ValueError, "nuisance must be finite"),
        ({"nuisance": G + 0j}, TypeError, "nuisance must hold real"),
        ({"gain": 0.05}, ValueError, "goes to gain_std"),
        ({"nuisance_std": 1}, ValueError, "nuisance is not"),
        ({"nuisance": G, "nuisance_std": [1, 2]}, ValueError, "nuisance_std must be"),
        ({"nuisance": G, "nuisance_std": -1}, ValueError, "not negative"),
        ({"noise": 0}, ValueError, "noise must be positive"),
        ({"noise": np.ones(3)}, ValueError, "noise has the shape"),
        ({"noise": 2, "covariance": CORRELATED}, ValueError, "not both"),
        ({"covariance": -CORRELATED, "loss": "huber"}, ValueError, "positive definite"),
    ],
)
def test_bad_errors_are_refused(options, error, words):
    tiny = Tiny()
    for kind in ("dense", "points"):
        with pytest.raises(error, match=words):
            l0.minimize(tiny.stated(kind, np.ones(M), **options)[1], tiny.u, 0.5)
        assert not tiny.u.x.array.any()


def test_a_gain_needs_the_readings_apart_from_the_data():
    with pytest.raises(ValueError, match="pass the measurements as values"):
        l0.LeastSquares(len, len, gain=True)


def test_columns_that_repeat_or_vanish_do_no_harm():
    tiny = Tiny()
    values, found = measured(tiny)[1], []
    for columns in (G, np.column_stack([1e8 * G, 0 * TIME, G[:, 0]])):
        objective = tiny.stated("dense", values, nuisance=columns, loss="huber", noise=0.1)[1]
        found.append(l0.evaluate(objective, tiny.u)[0])
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@pytest.mark.slow
def test_outliers_that_single_vertices_could_explain_make_no_spikes():
    tiny, wrong, errors = Tiny(14, 300), np.arange(10, 300, 25), []
    tiny.c.value, truth = 0.004, 1.0 * (np.hypot(*(tiny.places - [0.4, 0.55]).T) < 0.27)
    for seed in range(3):
        values = tiny.A(0.004) @ truth + 0.01 * np.random.default_rng(seed).standard_normal(300)
        values[wrong - seed] += 0.5
        tiny.u.x.array[:] = 0
        l0.minimize(
            tiny.stated("points", values, noise=0.01, loss="student")[1], tiny.u, price="auto"
        )
        errors.append(np.abs(tiny.cells.values(tiny.u) - truth).max())
    assert np.median(errors) < 0.05
