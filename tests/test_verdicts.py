"""A useless answer is not converged, and a right one is not blamed."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, like, owned
from benchmarks.problems.meshes import WORLD, unit_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.medium]


def blurred(count=150):
    """u, the matrix of so many readings, a disc, its readings, and noise of size 1."""
    u, random = dg0(unit_mesh(2, 8)), np.random.default_rng(0)
    places = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), :2]
    A = np.exp(-np.square(random.random((count, 1, 2)) - places).sum(axis=2) / 0.02) / 8
    truth = owned(like(u, lambda x: np.hypot(x[0] - 0.42, x[1] - 0.55) < 0.25))
    return u, A, truth, WORLD.allreduce(A @ truth), random.standard_normal(count)


def linear(A, values, **errors):
    return l0.LeastSquares(
        lambda u: WORLD.allreduce(A @ owned(u)), lambda _: A, values=values, **errors
    )


@pytest.mark.parametrize(
    ("power", "known"),
    [(2, {"levels": [0, 1]}), (3, {"levels": [1e-3, 1]}), (2, {"bounds": (0, 1)})],
)
def test_a_start_without_slope_finds_the_body(power, known):
    u, A, truth, clean, noise = blurred()
    misfit = l0.LeastSquares(
        lambda u: WORLD.allreduce(A @ owned(u) ** power),
        lambda u: power * A * owned(u) ** (power - 1),
        values=clean + 0.005 * noise,
        noise=0.005,
    )
    assert l0.minimize(misfit, u, price="auto", **known).converged
    assert WORLD.allreduce(np.sum((owned(u) > 0.5) != truth)) <= 2


@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
@pytest.mark.parametrize(("unit", "noise"), [(50, 0.02), (1e5, 0.02), (1e8, 1e-8)])
def test_a_background_does_not_swallow_the_levels_unnoticed(unit, noise):
    u, A, truth, clean, errors = blurred()
    misfit = linear(unit * A, unit * (clean + noise * errors))
    result = l0.minimize(misfit, u, price="auto", levels=[0, 1], background=l0.Smooth(2, 0.1))
    wrong = WORLD.allreduce(np.abs(owned(result.sharp) - truth).sum())
    assert wrong <= 4 if result.converged else unit > 50 and "background" in result.message


def test_a_background_that_an_overstated_noise_has_silenced():
    u, A, _, clean, noise = blurred()
    misfit = linear(1e-5 * A, 1e-5 * (clean + 0.02 * noise))
    with pytest.warns(l0.ConvergenceWarning, match="State the true noise"):
        l0.minimize(misfit, u, price="auto", background=l0.Smooth(2, 0.1))


def test_rounding_in_f_is_not_blamed_on_the_gradient():
    class Rough:
        """At two of the trial steps its errors are in proportion, as chance may have it."""

        def value(self, u):
            top = WORLD.allreduce(owned(u).max(initial=0), MPI.MAX)
            return WORLD.allreduce(np.sum((owned(u) - 1) ** 2)) + 100 * top * (top < 2e-4)

        def gradient(self, u):
            return 2 * (owned(u) - 1)

    assert l0.minimize(Rough(), dg0(unit_mesh(1, 8)), 0).converged


def test_a_survey_is_judged_alike_however_it_is_split():
    u, A, truth, clean, noise = blurred(2400)
    owned(u)[:] = truth

    def judged(values, shots):
        misfits = [
            linear(a, own, noise=0.01)
            for a, own in zip(np.split(A, shots), np.split(values, shots), strict=True)
        ]
        result = l0.minimize(misfits, u, price="auto", levels=[0, 1], initial=u.copy())
        outliers = np.concatenate([k * 2400 // shots + m.outliers for k, m in enumerate(misfits)])
        return outliers.tolist(), {kind for own in result.residuals for kind in own.remarks}

    wild = np.where(np.arange(2400) == 77, 0.1, 0.01 * noise)
    for shots in (1, 60):
        assert judged(clean + 0.01 * noise, shots) == ([], set())
        assert judged(clean + 0.0125 * noise, shots)[1] == {"poor"}
        outliers, kinds = judged(clean + wild, shots)
        assert outliers == [77] and "outliers" in kinds


def test_exact_data_do_not_make_the_jacobian_inexact():
    u, A, _, clean, _ = blurred()
    result = l0.minimize(linear(A, clean, covariance=0.01 * np.eye(150)), u, price="auto")
    assert "not exact" not in result.message


@pytest.mark.parametrize("error", [0, 0.01])
def test_a_model_in_single_precision_has_its_jacobian_judged_rightly(error):
    u, A, _, clean, _ = blurred()
    A = A.astype(np.float32)
    for start in (0, 0.7):
        u.x.array[:] = start
        misfit = l0.LeastSquares(
            lambda u: WORLD.allreduce(A @ owned(u).astype(np.float32)),
            lambda _: A * (1 + error),
            values=clean,
        )
        assert l0.taylor_test(misfit, u).passed == (error == 0)
