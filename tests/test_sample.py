"""`sample` against enumeration, plain Metropolis chains and closed forms."""

import numpy as np
import pytest
import ufl
from posteriors import error_of, tiny_posterior
from scipy.stats import truncnorm
from ufl import dx

import dolfin_l0 as l0

from helpers import WORLD, dg0, integral, owned, p1, unit_mesh, with_empty_rank

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "space", "options"),
    [
        (1, "P1", {"extras": ("cost", "bounds")}),
        pytest.param(4, "Q1", {"extras": ("bcs",)}, marks=slow),
        pytest.param(1, "DG0", {"extras": ("jump", "bounds")}, marks=slow),
        pytest.param(3, "P1", {"extras": ("value", "cost")}, marks=slow),
        pytest.param(6, "P1", {"m": 2}, marks=slow),
    ],
)
def test_levels_against_enumeration(seed, space, options):
    assert error_of(tiny_posterior(seed, space, **options), draws=4000)[0] < 0.03


@slow
def test_values_of_f_correct_the_model():
    error, posterior = error_of(tiny_posterior(1, curvature=0.5), draws=4000)
    assert error < 0.03
    assert "correct in full" in posterior.message


@slow
@pytest.mark.parametrize(("space", "extras"), [("DG0", ("bounds",)), ("P1", ("bcs", "cost"))])
def test_free_values_against_plain_metropolis(space, extras):
    case = tiny_posterior(2, space, free=True, extras=extras)
    assert error_of(case, draws=4000, prior=l0.Prior(3, 0.2, 0.8))[0] < 0.03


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


def test_an_object_comes_and_goes_as_a_whole():
    """Its 9 cells are tied by one stiff term, and its gain just about pays for its outline."""
    domain, n = unit_mesh(1, 100), 9
    u = dg0(domain)
    x = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0]
    inside = abs(x - 0.505) < 0.045
    total = lambda values: WORLD.allreduce(values.sum())  # noqa: E731
    rows = np.array([3.0 * (abs(x - 0.005 - k / 100) < 0.004) for k in range(100)])
    members = np.arange(46, 46 + n)
    rows[members] -= 3.0 * inside / n  # their mean is free, but for the last row
    rows = np.vstack([rows, inside / n])
    data = np.append(np.zeros(100), 14.5)  # its f falls by 14, which two jumps cost
    objective = l0.LeastSquares(lambda u: WORLD.allreduce(rows @ owned(u)) - data, lambda u: rows)
    posterior = l0.sample(objective, u, price=7, levels=[0, 1], draws=1200)
    share = total(owned(posterior.mean)[inside]) / n
    assert 0.35 < share < 0.75
    sizes = [total(owned(draw)[inside]) for draw in posterior.draws[::10]]
    assert np.isin(sizes, [0, n]).mean() > 0.7


def test_chains_that_cannot_meet_say_where():
    """Either of two places explains the data, and all that lies between them is far too dear."""
    u = dg0(unit_mesh(1, 200))
    x = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0]
    places = (abs(x - 0.3) < 0.05) | (abs(x - 0.7) < 0.05)
    rows = np.array([5.0 * places, 5.0 * ~places])
    objective = l0.LeastSquares(
        lambda u: WORLD.allreduce(rows @ owned(u)) - [100, 0], lambda u: rows
    )
    with pytest.warns(l0.ConvergenceWarning, match="disagree"):
        posterior = l0.sample(objective, u, price=40, levels=[0, 1], draws=40)
    assert not posterior.converged
    near = float(posterior.message.split("most near (")[1].split(")")[0])
    assert min(abs(near - 0.3), abs(near - 0.7)) < 0.06


def test_a_price_too_low_for_regions_is_named():
    u, x = p1(domain := unit_mesh(2, 12)), ufl.SpatialCoordinate(domain)
    J = 20 * (u - ufl.conditional(x[0] > 0.5, 1, 0)) ** 2 * dx
    with pytest.warns(l0.ConvergenceWarning, match="price of 20 is too low") as caught:
        assert not l0.sample(J, u, price=20, levels=[0, 1], draws=40).converged
    enough = float(str(caught[0].message).split("Raise it to ")[1].split()[0])
    assert l0.sample(10 * J, u, price=enough, levels=[0, 1], draws=200).converged
    assert integral(abs(u - ufl.conditional(x[0] > 0.5, 1, 0)) * dx) < 0.06
