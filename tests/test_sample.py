"""`sample` against enumeration, plain Metropolis chains and closed forms."""

import numpy as np
import pytest
import ufl
from scipy.sparse import csr_matrix
from scipy.stats import truncnorm
from ufl import dx

import dolfin_l0 as l0
from dolfin_l0._backend.tuning import Sampling
from dolfin_l0._methods.sampling.truth import corrected

from benchmarks.problems.functions import dg0, integral, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank
from posteriors import error_of, tiny_posterior

parallel, slow = pytest.mark.parallel, pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "space", "options"),
    [
        pytest.param(1, "P1", {"extras": ("cost", "bounds")}, marks=parallel),
        pytest.param(4, "Q1", {"extras": ("bcs",)}, marks=slow),
        pytest.param(1, "DG0", {"extras": ("jump", "bounds")}, marks=[slow, parallel]),
        pytest.param(3, "P1", {"extras": ("value", "cost")}, marks=slow),
        pytest.param(6, "P1", {"m": 2}, marks=slow),
    ],
)
def test_levels_against_enumeration(seed, space, options):
    assert error_of(tiny_posterior(seed, space, **options))[0] < 0.03


@pytest.mark.parametrize(
    ("seed", "space", "options"),
    [
        pytest.param(2, "DG0", {}, marks=[slow, parallel]),
        pytest.param(5, "P1", {"extras": ("cost",)}),
        pytest.param(6, "P1", {"m": 2}, marks=slow),
    ],
)
@pytest.mark.medium
def test_mixtures_against_weighted_draws_of_the_prior(seed, space, options):
    assert error_of(tiny_posterior(seed, space, **options), mixtures=True)[0] < 0.04


@slow
def test_a_long_sparse_jacobian(monkeypatch):
    """With so many rows it stays sparse. Repeating the rows leaves the posterior as it is."""
    case = tiny_posterior(2, "DG0")
    rows = csr_matrix(np.tile(case.A[:, case.numbers()], (225, 1)) / 15)
    data = np.tile(case.data, 225) / 15
    objective = l0.LeastSquares(lambda u: WORLD.allreduce(rows @ owned(u)) - data, lambda u: rows)
    monkeypatch.setattr(case, "objective", lambda: objective)
    assert error_of(case, draws=2400)[0] < 0.04


@pytest.mark.parametrize("mean", [1.0, 9.0])
def test_weights_move_the_rungs_draws_to_f_or_say_that_they_cannot(mean):
    """The rungs are normal about 0 with rising widths, and f is standard normal about ``mean``."""
    widths = np.array([1.0, 1.3, 1.7, 2.2])
    x = widths * np.random.default_rng(0).normal(size=(2000, 4, 4))
    table = x[..., None] ** 2 / 2 * (widths**-2 - 1)
    table[..., 0] = ((x - mean) ** 2 - x**2) / 2
    numbers, finding = corrected(table, damped=False)
    assert finding.fatal == (mean > 1)
    if not finding.fatal:
        assert (x.ravel()[numbers].mean(), x.ravel()[numbers].std()) == pytest.approx(
            (1, 1), abs=0.03
        )


@slow
def test_values_of_f_correct_the_model():
    error, posterior = error_of(tiny_posterior(6, curvature=0.5))
    assert error < 0.03
    assert "corrected in full" in posterior.message


@slow
@parallel
@pytest.mark.parametrize(("space", "extras"), [("DG0", ("bounds",)), ("P1", ("bcs", "cost"))])
def test_free_values_against_plain_metropolis(space, extras):
    case = tiny_posterior(2, space, free=True, extras=extras)
    assert error_of(case, draws=4000, prior=l0.Prior(3, 0.2, 0.8))[0] < 0.03


@parallel
def test_one_material_has_a_normal_posterior_cut_at_the_bounds():
    u = p1(with_empty_rank(2, 3))
    prior = l0.Prior(count=1, mean=0, std=0.5)
    posterior = l0.sample(
        6 * (u - 1) ** 2 * dx, u, price=1, bounds=(0, 0.9), prior=prior, draws=1600
    )
    exact = truncnorm(-3, 0.6, 0.75, 0.25)  # the precisions 12 and 4 add up
    assert owned(posterior.mean) == pytest.approx(exact.mean(), abs=0.02)
    assert owned(posterior.std) == pytest.approx(exact.std(), abs=0.02)
    assert owned(u) == pytest.approx(exact.median(), abs=0.02)
    assert posterior.interval(u * dx, 0.8) == pytest.approx(exact.interval(0.8), abs=0.03)
    assert posterior.prior == prior


def on_a_line(n, rows_at, data, **options):
    """The posterior of 0 or 1 on n cells, for a matrix that is a function of the cells' numbers."""
    u = dg0(unit_mesh(1, n))
    cells = (n * u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0]).astype(int)
    rows = rows_at(cells)
    objective = l0.LeastSquares(lambda u: WORLD.allreduce(rows @ owned(u)) - data, lambda u: rows)
    return l0.sample(objective, u, levels=[0, 1], **options), cells


@slow
def test_an_object_moves_as_a_whole():
    """Either of two places explains the data, and half an object in each costs 40 more."""

    def rows_at(cells):
        places = np.isin(cells // 10, [1, 4])
        return np.array([3.0 * places, 3.0 * ~places])

    posterior, cells = on_a_line(60, rows_at, [30, 0], price=20, draws=2000)
    sizes = [WORLD.allreduce(owned(draw)[cells // 10 == 1].sum()) for draw in posterior.draws]
    assert set(sizes) <= {0, 8, 9, 10}
    assert 0.35 < np.mean(np.array(sizes) > 0) < 0.65


def five_objects(stiffness, **options):
    """Each gains 5.5 and costs 6, and ``stiffness`` makes any part of one dear."""

    def rows_at(cells):
        objects = (cells // 8 == np.arange(1, 11, 2)[:, None]) / 8
        own = np.arange(200)[:, None]
        ties = (cells == own) - (own // 8 == np.arange(1, 11, 2)) @ objects
        return np.vstack([objects, stiffness * ties])

    posterior, cells = on_a_line(200, rows_at, [6.0] * 5 + [0] * 200, price=3, **options)
    return posterior, WORLD.allreduce(
        owned(posterior.mean) @ np.isin(cells // 8, range(1, 11, 2))
    ) / 40


@slow
def test_objects_come_and_go_as_wholes():
    assert five_objects(4, draws=1200)[1] == pytest.approx(1 / (1 + np.exp(0.5)), abs=0.1)


@parallel
def test_chains_that_cannot_meet_say_where(monkeypatch):
    monkeypatch.setattr(Sampling, "RUNGS", 2)
    monkeypatch.setattr(Sampling, "SPACING", 0.01)
    with pytest.warns(l0.ConvergenceWarning, match="disagree"):
        posterior = five_objects(6, draws=40)[0]
    assert not posterior.converged
    assert float(posterior.message.split("most near (")[1].split(")")[0]) < 0.42


@slow
def test_a_price_too_low_for_regions_is_named():
    u, x = p1(domain := unit_mesh(2, 12)), ufl.SpatialCoordinate(domain)
    J = 20 * (u - ufl.conditional(x[0] > 0.5, 1, 0)) ** 2 * dx
    with pytest.warns(l0.ConvergenceWarning, match="price of 20 is too low") as caught:
        assert not l0.sample(J, u, price=20, levels=[0, 1], draws=40).converged
    enough = float(str(caught[0].message).split("Raise it to ")[1].split()[0])
    assert l0.sample(10 * J, u, price=enough, levels=[0, 1], draws=200).converged
    assert integral(abs(u - ufl.conditional(x[0] > 0.5, 1, 0)) * dx) < 0.06
