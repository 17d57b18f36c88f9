"""Parameters and a smooth background, against dense joint fits and the Matérn covariance."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import gamma, kv
from ufl import ds, dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._objectives.extras.smooth import Matern

from benchmarks.problems.functions import dg0, dirichlet, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank
from flawed import KINDS, RHO, Tiny, jointly

pytestmark = pytest.mark.parallel
SMOOTH = l0.Smooth(0.6, 0.2)
FAINT = l0.Smooth(1.5, 0.03)  # the other one can stand in for a blur


def field_of(u, smooth):
    grid = spaces.grid_of(u)
    return Matern(smooth, grid, np.zeros((grid.n, grid.m), bool))


def covariance(tiny, smooth=SMOOTH):
    own = tiny.cells.columns(np.eye(len(tiny.places)), tiny.u)
    return WORLD.allreduce(field_of(tiny.u, smooth).times(own) @ own.T)


def step(tiny, trend=0.0, c=0.02, noise=0.01):
    """A sharp part, the whole u, and readings of that."""
    sharp = 1.0 * (tiny.places[:, 0] > 0.6)
    whole = sharp + trend * np.sin(2 * tiny.places[:, 1] - 1)
    errors = noise * np.random.default_rng(2).standard_normal(len(tiny.points))
    return sharp, whole, tiny.A(c) @ whole + errors


@pytest.mark.parametrize(
    ("dim", "n", "space", "length"),
    [
        (1, 60, p1, 0.2),
        (2, 24, dg0, [300, 100]),
        pytest.param(2, 40, p1, 0.1, marks=pytest.mark.slow),
        pytest.param(3, 15, p1, 0.3, marks=pytest.mark.slow),
    ],
)
def test_the_background_has_materns_covariance(dim, n, space, length):
    domain, size = unit_mesh(dim, n), 1000 if np.ndim(length) else 1
    domain.geometry.x[:] *= size
    u = space(domain)
    places = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), :dim]
    everywhere = np.vstack(WORLD.allgather(places))
    middle = everywhere[np.abs(everywhere - 0.49 * size).sum(axis=1).argmin()]
    found = field_of(u, l0.Smooth(length, 3)).times(1.0 * (places == middle).all(axis=1)[None])[0]
    nu = 4 - dim / 2
    r = np.sqrt(2 * nu) * np.linalg.norm((places - middle) / length, axis=1) + 1e-9
    assert found / 9 == pytest.approx(2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r), abs=0.06 * dim)


@pytest.mark.parametrize("length", [0.01, 0.5, 100])
def test_the_mean_variance_is_as_stated_whatever_the_length(length):
    tiny = Tiny(6)
    variances = covariance(tiny, l0.Smooth(length, 3)).diagonal()
    assert tiny.M.sum(axis=1) @ variances == pytest.approx(9, rel=0.06)


@pytest.mark.parametrize(
    "kind",
    [k if k in ("dense", "points") else pytest.param(k, marks=pytest.mark.slow) for k in KINDS],
)
@pytest.mark.parametrize("with_background", [False, True])
@pytest.mark.medium
def test_extras_match_a_dense_joint_fit(kind, with_background):
    tiny = Tiny(3, 60)
    sharp, _, values = step(tiny, 0.2 * with_background, c=0.05)
    values[5] += 0.3
    slope = tiny.points[:, :1] ** 3
    misfit, objective = tiny.stated(kind, values, noise=0.01, loss="student", nuisance=slope)
    extras = {
        "parameters": [(tiny.c, 1e-3, None)],
        "background": SMOOTH if with_background else None,
    }
    result = l0.minimize(objective, tiny.u, 1 / 3, **extras)
    values_of, root = tiny.cells.values, np.linalg.cholesky(covariance(tiny)) * with_background
    assert np.array_equal(values_of(result.sharp) > 0.5, sharp > 0.5)

    def f(z):
        u = z[0] + z[1] * sharp + root @ z[4:]
        r = (tiny.A(z[2]) @ u + slope[:, 0] * z[3] - values) / 0.01
        return RHO["student"](r).sum() + z[4:] @ z[4:] / 2

    best = jointly(f, np.append([0, 1, 0.05, 0], 0 * sharp))
    assert result.objective == pytest.approx(f(best), rel=1e-7)
    assert [tiny.c.value, *misfit.nuisance_values] == pytest.approx(best[2:4], abs=1e-4)
    assert result.parameters == (tiny.c.value,) and "parameters " in result.summary()
    assert values_of(tiny.u) == pytest.approx(best[0] + best[1] * sharp + root @ best[4:], abs=1e-3)
    if with_background:
        assert tiny.u.x.array == pytest.approx(result.sharp.x.array + result.background.x.array)
    else:
        assert result.background is None
    assert (report := l0.taylor_test(objective, tiny.u, **extras)), report


def in_forms(case):
    """An objective of u with parameters in F, J, a sensor or the initial state."""
    domain = with_empty_rank(2, 3)
    u, y, old = (p1(domain, lambda x: 1 + x[0] * x[1]) for _ in range(3))
    a, b = fem.Constant(domain, 0.7), fem.Constant(domain, np.array([0.3, 1.5]))
    v, x = ufl.TestFunction(y.function_space), ufl.SpatialCoordinate(domain)
    F = (a * ufl.exp(u / 4) * inner(grad(y), grad(v)) + (y - u) * v) * dx + b[0] * y * v * ds
    points = np.random.default_rng(0).random((30, 2))
    J = [(y - b[1] * x[0]) ** 2 * dx, l0.PointData(b[1] * y, points, 1 + points[:, 1], 0.3)]
    if case == "functional":
        return (a * u - b[0] * x[0] - 3 * x[1] ** 2) ** 2 * dx + (b[1] - u) ** 2 * ds, u, [a, b]
    if case == "steady":
        return l0.PDEConstrained(J, F, state=y), u, [a, b]
    timing = {"previous": old, "steps": 3, "initial": b[0] * u + a}
    return l0.PDEConstrained(J, F - old * v * dx, state=y, **timing), u, [a, b]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["functional", "steady", "in time"])
def test_the_derivatives_by_parameters_are_those_of_differences(case):
    objective, u, constants = in_forms(case)
    assert (report := l0.taylor_test(objective, u, parameters=constants)), report
    assert (report := l0.taylor_test(objective, u, parameters=constants, background=SMOOTH)), report
    assert constants[0].value == 0.7
    bounded = [(c, 0.01, 10) for c in constants]
    result = l0.minimize(objective, u, 0.5, parameters=bounded, bounds=(0.5, 3))
    assert l0.evaluate(objective, u)[0] == pytest.approx(result.objective, rel=1e-9)
    for constant, index in ((constants[0], ()), (constants[1], 0), (constants[1], 1)):
        best = float(constant.value[index])
        for change in (-1e-3, 1e-3):
            constant.value[index] = np.clip(best + change, 0.01, 10)
            assert l0.evaluate(objective, u)[0] >= result.objective * (1 - 1e-9)
        constant.value[index] = best


def test_bounds_hold_for_the_sum_and_the_parameters_at_every_evaluation():
    tiny, seen = Tiny(3, 60), []
    values = step(tiny, 0.03, c=0.05)[2]
    plain = tiny.stated("dense", values)[0]

    def residual(u):
        seen.append([tiny.c.value.item(), *np.sort(tiny.cells.values(u))[[0, -1]]])
        return plain.residual(u)

    misfit = l0.LeastSquares(residual, plain.jacobian, values=values, noise=0.01)
    extras = {"parameters": [(tiny.c, 0.01, 0.03)], "background": FAINT}
    result = l0.minimize(misfit, tiny.u, 1 / 3, bounds=(0.02, 1.05), **extras)
    c, low, high = np.transpose(seen)
    assert (
        c.min() >= 0.01 and c.max() == 0.03 == tiny.c.value and "lies at a bound" in result.message
    )
    assert low.min() == 0.02 and high.max() <= 1.05


@pytest.mark.slow
def test_levels_and_dirichlet_values_with_a_background(folder):
    u = p1(unit_mesh(2, 20))
    disk = p1(u.function_space.mesh, lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.27))
    trend = p1(
        u.function_space.mesh, lambda x: 0.9 * np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1])
    )
    J, bc, shown = 1e5 * (u - disk - trend) ** 2 * dx, dirichlet(u), []
    options = {"levels": [0, 1], "bounds": (-2, 2), "background": l0.Smooth(0.5, 0.7), "bcs": [bc]}
    result = l0.minimize(
        J, u, price=1500, callback=lambda _: shown.append(u.x.array.copy()), **options
    )
    assert np.array_equal(result.sharp.x.array, disk.x.array)
    assert result.background.x.array == pytest.approx(trend.x.array, abs=0.05)
    assert shown[-1] == pytest.approx(u.x.array) and not u.x.array[bc.dof_indices()[0]].any()
    result.write(folder / "u.xdmf")
    assert 'Name="background"' in (folder / "u.xdmf").read_text()


@pytest.mark.slow
def test_a_sweep_has_each_budgets_extras_and_leaves_the_constants():
    tiny = Tiny(3, 60)
    objective = tiny.stated("points", step(tiny, 0.03, c=0.05)[2], noise=0.01)[1]
    none, right = l0.sweep(
        objective, tiny.u, [0, 1 / 3], parameters=[(tiny.c, 1e-4, 1)], background=FAINT
    )
    assert tiny.c.value == 0.02 and right.parameters[0] == pytest.approx(0.05, abs=0.01)
    assert right.residuals[0].chi2 < 1.3 and none.objective > right.objective + 10


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [1, 9])
def test_a_run_with_extras_resumes(folder, iterations):
    tiny = Tiny(14, 200)
    objective = tiny.stated("points", step(tiny, 0.03, c=0.03)[2], noise=0.003, loss="student")[1]
    options = {"price": "auto", "parameters": [(tiny.c, 1e-3, 1)], "background": FAINT}
    options["checkpoint"] = folder / "run"
    with pytest.warns(l0.ConvergenceWarning, match="callback"):
        first = l0.minimize(
            objective, tiny.u, callback=lambda r: r.iteration == iterations, **options
        )
    assert "afresh" not in first.message
    tiny.c.value, tiny.u.x.array[:] = 0.02, 0
    result = l0.minimize(objective, tiny.u, **options)
    assert result.history[:iterations] == first.history and "misstated" in result.message
    assert tiny.c.value == pytest.approx(0.03, abs=0.004)
    with pytest.raises(ValueError, match="another background"):
        l0.minimize(objective, tiny.u, **options | {"background": l0.Smooth(1, 1)})


@pytest.mark.slow
def test_draws_with_a_background_have_the_gaussian_posterior():
    """With one level, there is nothing to draw but the extras."""
    tiny = Tiny(4, 12)
    values, A, C = step(tiny, 0.2)[2] - step(tiny, noise=0)[2], tiny.A(), covariance(tiny)
    offset = fem.Constant(tiny.cells.mesh, 0.0)
    sensors = l0.PointData(tiny.y + offset, tiny.points, values + 1, 0.03)
    objective = l0.PDEConstrained(sensors, tiny.F, state=tiny.y)
    posterior = l0.sample(
        objective,
        tiny.u,
        price="auto",
        levels=[0],
        background=SMOOTH,
        parameters=[offset],
        draws=2000,
    )
    J = np.column_stack([A, np.ones(len(A))]) / 0.03
    spread = np.linalg.inv(J.T @ J + np.pad(np.linalg.inv(C), (0, 1)))
    mean, std = spread @ J.T @ (values + 1) / 0.03, np.sqrt(spread.diagonal())
    assert "suits the stated noise" in posterior.message
    assert tiny.cells.values(tiny.u) == pytest.approx(mean[:-1], abs=1e-5)
    assert tiny.cells.values(posterior.mean) == pytest.approx(mean[:-1], abs=0.02)
    assert tiny.cells.values(posterior.std) == pytest.approx(std[:-1], rel=0.15)
    ends = posterior.interval(lambda _: offset.value)
    assert ends == pytest.approx(mean[-1] + 1.645 * std[-1] * np.array([-1, 1]), abs=0.2 * std[-1])
    assert offset.value == pytest.approx(mean[-1], abs=1e-5)


def test_bad_extras_are_refused_and_change_nothing():
    tiny = Tiny()
    domain, objective = tiny.cells.mesh, tiny.stated("points", np.ones(40))[1]
    other = fem.Constant(domain, 1.0)
    wall = fem.dirichletbc(other, np.empty(0, np.int32), tiny.y.function_space)
    walled = l0.PDEConstrained(objective.J, tiny.F, state=tiny.y, bcs=[wall])
    for given, options, error, words in [
        (objective, {"parameters": [0.02]}, TypeError, "must be a fem.Constant"),
        (objective, {"parameters": [other]}, ValueError, "in none of the objective's forms"),
        (objective, {"parameters": [tiny.c, tiny.c]}, ValueError, "listed twice"),
        (objective, {"parameters": [(tiny.c, 1, 2)]}, ValueError, "first guess"),
        (objective, {"parameters": [(tiny.c, [0, 0], 2)]}, ValueError, "each bound must be"),
        (walled, {"parameters": [other]}, ValueError, "Impose it weakly"),
        (objective, {"background": 0.5}, TypeError, "background must be"),
        (objective, {"background": l0.Smooth([1, 2, 3], 1)}, ValueError, "each of the 2 axes"),
        (objective, {"background": SMOOTH, "method": l0.DCA()}, ValueError, "with DCA"),
    ]:
        with pytest.raises(error, match=words):
            l0.minimize(given, tiny.u, 0.5, **options)
    for sizes, error in (((0, 1), ValueError), ((1, np.nan), ValueError), (("far", 1), TypeError)):
        with pytest.raises(error, match="Smooth"):
            l0.Smooth(*sizes)
    assert tiny.c.value == 0.02 and not tiny.u.x.array.any()


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "as_parameter"), [(1.3, False), (0.7, True)])
def test_a_gain_lets_known_materials_neither_fade_nor_swell(gain, as_parameter):
    tiny = Tiny(20, 200)
    truth, c = 1.0 * (np.hypot(*(tiny.places - 0.45).T) < 0.25), fem.Constant(tiny.cells.mesh, 1.0)
    values = gain * tiny.A() @ truth + 0.003 * np.random.default_rng(0).standard_normal(200)
    sensors = l0.PointData(c * tiny.y, tiny.points, values, 0.003, gain=not as_parameter)
    objective = l0.PDEConstrained(sensors, tiny.F, state=tiny.y)
    l0.minimize(objective, tiny.u, price="auto", levels=[0, 1], parameters=[c] * as_parameter)
    assert np.sum(tiny.cells.values(tiny.u) != truth) <= 3
    assert c.value * (1 + sensors.gain_values.sum()) == pytest.approx(gain, rel=0.03)


@pytest.mark.slow
def test_a_rate_is_fitted_along_with_the_switches_of_a_control():
    domain, u = unit_mesh(1, 2), dg0(unit_mesh(1, 12), lambda t: 1.0 * (abs(t[0] - 0.375) < 0.2))
    y, old, truth = p1(domain), p1(domain), u.x.array.copy()
    rate, q, v = (
        fem.Constant(domain, 0.3),
        fem.Constant(domain, 0.0),
        ufl.TestFunction(y.function_space),
    )

    def stated(sensor):
        F = (y - old + rate * y - q) * v * dx
        return l0.PDEConstrained(sensor, F, state=y, previous=old, steps=12, control=q)

    l0.evaluate(stated(exact := l0.PointData(y, [0.4], 0)), u)
    u.x.array[:], rate.value = 0, 0.2
    values = exact.predicted + 0.01 * np.random.default_rng(0).standard_normal((12, 1))
    l0.minimize(
        stated(l0.PointData(y, [0.4], values, 0.01)), u, 2, levels=[0, 1], parameters=[rate]
    )
    assert np.array_equal(u.x.array, truth) and rate.value == pytest.approx(0.3, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("space", "dim", "n"), [(dg0, 2, 10), (p1, 3, 4)])
def test_each_component_has_a_background_of_its_own_size(space, dim, n):
    domain = with_empty_rank(dim, n)
    sharp = space(domain, lambda x: np.outer([1, -20], x[0] > 0.5001), (2,))
    trend = space(domain, lambda x: [0.2 * (x[1] - 0.5), 4 * (0.5 - x[1])], (2,))
    u, error = space(domain, None, (2,)), sharp + trend
    J = 1e6 * ((u - error)[0] ** 2 + (u - error)[1] ** 2 / 400) * dx
    K = l0.Sparsity(u.function_space).support_measure(sharp)
    result = l0.minimize(J, u, K, background=l0.Smooth(1, [0.1, 2]))
    found, expected = (f.x.array.reshape(-1, 2) / [1, 20] for f in (u, sharp))
    assert found == pytest.approx(expected + trend.x.array.reshape(-1, 2) / [1, 20], abs=0.01)
    assert l0.Sparsity(u.function_space).support_measure(result.sharp) == pytest.approx(K)


@pytest.mark.parametrize("most", [40, 90])
def test_a_limit_on_the_work_holds_with_extras(most):
    tiny = Tiny(3, 60)
    misfit = tiny.stated("dense", step(tiny, 0.03, c=0.05)[2], noise=0.01, loss="student")[0]
    with pytest.warns(l0.ConvergenceWarning, match="limit of"):
        result = l0.minimize(
            misfit, tiny.u, 1 / 3, parameters=[tiny.c], background=FAINT, max_evaluations=most
        )
    assert result.evaluations <= most and "afresh" not in result.message
    prior = result.objective - l0.evaluate(misfit, tiny.u)[0]
    b = tiny.cells.values(result.background)
    assert prior == pytest.approx(b @ np.linalg.solve(covariance(tiny, FAINT), b) / 2, abs=1e-4)
