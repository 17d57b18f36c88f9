"""Each guard fires on a planted fault, and keeps quiet where f is only awkward."""

import logging
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import guards
from dolfin_l0._methods.default.analysis import Unconstrained
from dolfin_l0._methods.default.strategy import Strategy
from dolfin_l0._objectives import functional
from dolfin_l0._objectives.states.equation import Equation
from dolfin_l0._objectives.states.linearization import Linearization, _Pair

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import dirichlet_energy

pytestmark = pytest.mark.parallel


def distrusted(cause, *arguments, **options):
    with pytest.warns(l0.ConvergenceWarning, match=cause):
        result = l0.minimize(*arguments, **options)
    assert not result.converged and result.lower_bound is None and "minimal" not in result.message
    return result


def heating(power=1):
    u, y = p1(domain := unit_mesh(1, 16)), p1(domain)
    v, x = ufl.TestFunction(y.function_space), ufl.SpatialCoordinate(domain)
    source = fem.Constant(domain, 0.0)
    F = (0.01 * inner(grad(y), grad(v)) + (y**power + y.dx(0) / 5 - u - source) * v) * dx
    J = ((y - x[0]) ** 2 + 1e-3 * u**2) * dx
    return l0.PDEConstrained(J, F, state=y, bcs=[dirichlet(y)]), u, source


class Distance:
    """½ |u - x|² by the nodes, with a factor on the gradient and noise on the value."""

    def __init__(self, u, factor=1.0, noise=0.0):
        self.n = u.function_space.dofmap.index_map.size_local
        self.data, self.factor, self.noise = (
            like(u, lambda x: x[0]).x.array[: self.n],
            factor,
            noise,
        )

    def value(self, u):
        value = WORLD.allreduce(0.5 * np.sum((u.x.array[: self.n] - self.data) ** 2))
        self.last = u.x.array.copy()
        return value * (1 + self.noise * np.sin(1e9 * value))

    def gradient(self, u):
        self.last = u.x.array.copy()
        return self.factor * (u.x.array[: self.n] - self.data)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, l0.DCA()])
def test_a_term_that_the_derivative_misses(monkeypatch, caplog, method):
    monkeypatch.setattr(functional, "without_aliases", lambda form, *_: form)
    u = p1(unit_mesh(2, 8), shape=(2,))
    J = dirichlet_energy(u) - (u[0] + 3 * u.split()[1]) * dx
    with caplog.at_level(logging.WARNING, "dolfin_l0"):
        distrusted("gradient does not belong", J, u, 0.4, bcs=[dirichlet(u)], method=method)
    assert ("at the start" in caplog.text) == (WORLD.rank == 0)


def test_one_assembly_screens_a_large_quadratic_form(monkeypatch):
    monkeypatch.setattr(guards, "_LARGE", 0)
    u = p1(unit_mesh(2, 8), shape=(2,))
    J, bcs = dirichlet_energy(u) - (u[0] + 3 * u.split()[1]) * dx, [dirichlet(u)]
    assert l0.minimize(J, u, 0.4, bcs=bcs).converged
    # The run leaves the second component at zero, where f itself shows nothing.
    monkeypatch.setattr(functional, "without_aliases", lambda form, *_: form)
    distrusted("at the result, a small step", J, u, 0.4, bcs=bcs)


def test_a_term_that_shows_only_at_the_result(monkeypatch):
    monkeypatch.setattr(functional, "without_aliases", lambda form, *_: form)
    J, u, bcs = model_problem(unit_mesh(2, 8))
    J += u**4 * dx + 1e3 * fem.Function(u.function_space, u.x) ** 4 * dx
    distrusted("at the result, a small step", J, u, 1.0, bcs=bcs)


def test_a_wrong_adjoint(monkeypatch):
    objective, u, _ = heating()
    solve = _Pair.solve
    monkeypatch.setattr(_Pair, "solve", lambda pair, rows, _: solve(pair, rows, False))
    with pytest.raises(ValueError, match="its solver fails"):
        l0.minimize(objective, u, 0.3)
    monkeypatch.undo()
    rows = Linearization.solve
    monkeypatch.setattr(Linearization, "solve", lambda s, b, **_: rows(s, b))
    distrusted("gradient does not belong", objective, u, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_wrong_gradient_or_jacobian_of_the_user(bounds):
    u = p1(unit_mesh(1, 12))
    distrusted("gradient does not belong", Distance(u, 1.5), u, 0.3, bounds=bounds)
    n, weights = Distance(u).n, np.random.default_rng(WORLD.rank).random((3, Distance(u).n))
    objective = l0.LeastSquares(
        lambda w: WORLD.allreduce(weights @ w.x.array[:n]) - 1, lambda _: 2 * weights
    )
    u.x.array[:] = 0
    distrusted("gradient does not belong", objective, u, 0.3, bounds=bounds)


def test_data_that_change_during_the_run():
    J, u, bcs = model_problem(domain := unit_mesh(2, 8))
    J += (c := fem.Constant(domain, 0.0)) * u * dx
    change = {"callback": lambda _: setattr(c, "value", 1.0)}
    assert distrusted("afresh", J, u, 0.3, bcs=bcs, **change).objective == pytest.approx(
        integral(J)
    )
    with pytest.warns(l0.ConvergenceWarning, match="afresh"):
        c.value = 0
        assert not l0.sweep(J, u, [0.3], bcs=bcs, **change)[0].converged


def test_a_state_that_does_not_solve_the_equation(monkeypatch):
    objective, u, _ = heating(3)
    start = Equation.__init__

    def taken_for_linear(self, *arguments):
        start(self, *arguments)
        self.linear = True

    monkeypatch.setattr(Equation, "__init__", taken_for_linear)
    distrusted("afresh", objective, u, 0.0)


@pytest.mark.slow
def test_a_finish_that_is_not_stationary(monkeypatch):
    complete = Strategy.complete
    monkeypatch.setattr(
        Strategy, "complete", lambda run: (run.problem.at(1.01 * complete(run)[0].x), True)
    )
    J, u, bcs = model_problem(unit_mesh(2, 8))
    distrusted("not stationary", J, u, 0.3, bcs=bcs)
    distrusted("not stationary", J, u, 0.3, bcs=bcs, sparse="value")
    distrusted("violates bcs or bounds", J, u, 0.3, bcs=bcs, bounds=(-0.01, 0.01))
    monkeypatch.setattr(Strategy, "complete", lambda run: (run.analysis.unconstrained.point, True))
    distrusted("exceeds K", J, u, 0.3, bcs=bcs)


def test_a_false_promise_of_a_constant_hessian():
    class Quartic(Distance):
        quadratic = True

        def value(self, u):
            return super().value(u) + WORLD.allreduce(np.sum(u.x.array[: self.n] ** 4))

        def gradient(self, u):
            return super().gradient(u) + 4 * u.x.array[: self.n] ** 3

    u = p1(unit_mesh(1, 500))  # so many unknowns that the last solve relies on the promise
    distrusted("not stationary", Quartic(u), u, 1.0)


def test_a_form_that_ffcx_gets_wrong():
    u = p1(unit_mesh(2, 4))
    terms = [dirichlet_energy(u), 50 * u**2 * dx(degree=2), -u * dx(degree=1)]
    result = l0.minimize(sum(terms), u, 1.0, bcs=[dirichlet(u)])
    assert result.converged
    assert result.objective == pytest.approx(sum(map(integral, terms)), rel=1e-10)
    element = basix.ufl.quadrature_element("triangle", degree=1)  # its one point has to stay alone
    q = fem.Function(fem.functionspace(u.function_space.mesh, element))
    q.x.array[:], terms[2] = 1, -q * u * dx(degree=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", l0.ConvergenceWarning)
        result = l0.minimize(sum(terms), u, 1.0, bcs=[dirichlet(u)])
    right = result.objective == pytest.approx(sum(map(integral, terms)), rel=1e-10)
    assert result.converged if right else "sum of its terms" in result.message


def test_a_bound_above_the_result(monkeypatch):
    monkeypatch.setattr(Unconstrained, "bound", lambda self: 0.999 * self.point.objective)
    J, u, bcs = model_problem(unit_mesh(2, 8))
    distrusted("lies above the result", J, u, 1.0, bcs=bcs)


@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
@pytest.mark.parametrize("change", ["coefficient", "load"])
def test_a_checkpoint_keeps_its_bound_to_its_own_objective(folder, change):
    """Both changes leave f at the stored iterate as it was."""
    u, a = p1(domain := unit_mesh(2, 12)), fem.Function(fem.functionspace(domain, ("DG", 0)))
    a.x.array[:], g = 1, like(u, lambda x: 1 + 0 * x[0])
    J = (0.5 * a * inner(grad(u), grad(u)) - g * u) * dx
    options = {"bcs": [dirichlet(u)], "checkpoint": folder / "run.l0"}
    first = l0.minimize(J, u, 0.4, **options)
    assert l0.minimize(J, u, 0.4, **options).lower_bound == first.lower_bound
    if change == "coefficient":
        a.x.array[first.support.x.array == 0] = 0.99
    else:
        wave = like(u, lambda x: np.sin(9 * x[0]))
        g.x.array[:] += wave.x.array - integral(wave * u * dx) / integral(u * dx)
    with pytest.raises(ValueError, match="data have changed"):
        l0.minimize(J, u, 0.4, **options)


@pytest.mark.parametrize("kind", ["exact fit", "offset", "kink", "jump", "noise", "exact state"])
def test_awkward_objectives_raise_no_alarm(kind):
    u = p1(domain := unit_mesh(1, 12))
    x, data = ufl.SpatialCoordinate(domain), like(u, lambda x: 1.0 * (x[0] > 0.5))
    if kind == "exact state":
        y = p1(domain)
        F = (y - 3 * u) * ufl.TestFunction(y.function_space) * dx
        objective, u.x.array[:] = (
            l0.PDEConstrained((y - data) ** 2 * dx, F, state=y),
            data.x.array / 3,
        )
        assert l0.minimize(objective, u, 0.3, initial=u).objective < 1e-25
        return
    objective = {
        "exact fit": (0.5 * u**2 - u * data + 0.5 * data**2) * dx,
        "offset": dirichlet_energy(u) + (u - 1e7 - x[0]) ** 2 * dx,
        "kink": ((u - 1 - data) ** 2 + 0.1 * abs(u)) * dx,
        "jump": ((u - 1 - data) ** 2 + ufl.conditional(u > 0, 0, 0.1)) * dx,
        "noise": Distance(u, noise=1e-13),
    }[kind]
    assert l0.minimize(objective, u, 0.3).converged
    assert kind != "noise" or np.array_equal(objective.last, u.x.array)
