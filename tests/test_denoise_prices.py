"""Arrays with a price, or with their noise."""

import numpy as np
import pytest

import dolfin_l0 as l0
from dolfin_l0._methods.arrays.lattice import lattice_cells
from dolfin_l0._methods.arrays.noise import noise_level


def share(fit):
    corners = fit.ravel()[lattice_cells(fit.shape)]
    return (corners != corners[:, :1]).any(axis=1).mean()


@pytest.mark.parametrize("seed", range(6))
def test_a_price_on_a_line_is_pelts_optimum(seed):
    ruptures, random = pytest.importorskip("ruptures"), np.random.default_rng(seed)
    shape, unit = (120, 1 + seed % 2), 10.0 ** random.uniform(-6, 6)
    data = unit * (np.cumsum(random.random(shape) < 0.05, axis=0) + 0.4 * random.normal(size=shape))
    each = unit**2 * 10 ** random.uniform(-1.5, 0.7)
    ends = ruptures.Pelt("l2", min_size=1, jump=1).fit(data).predict(pen=2 * each)
    labels = l0.denoise(data, channel_axis=1, price=119 * each, return_labels=True)[1]
    assert [*np.flatnonzero(np.diff(labels)) + 1, 120] == ends


def test_a_price_is_the_best_of_all_budgets():
    random = np.random.default_rng(0)
    data, weights = random.normal(size=12), 5 * random.random(12)
    fits = [l0.denoise(data, k / 11, weights=weights) for k in range(12)]
    for price in (0, 0.3, 3, 30, 1e300):
        costs = [
            0.5 * weights @ (fit - data) ** 2 + price * share(fit)
            for fit in (l0.denoise(data, weights=weights, price=price), *fits)
        ]
        assert costs[0] == pytest.approx(min(costs[1:]), abs=1e-12)


@pytest.mark.parametrize("shape", [(400,), (48, 40), (14, 16, 12)])
def test_the_noise_is_found_and_removed_in_any_units(shape):
    places = np.indices(shape).T / shape
    clean = 1.0 * (np.linalg.norm(places - 0.45, axis=-1) < 0.3).T
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(shape)
    fit = l0.denoise(noisy, noise="auto")
    assert np.sqrt(np.mean((fit - clean) ** 2)) < 0.03
    assert l0.denoise(1e-9 * noisy, noise="auto") == pytest.approx(1e-9 * fit, abs=3e-11)
    assert np.sqrt(np.mean((l0.denoise(noisy, noise=0.1) - clean) ** 2)) < 0.03
    assert np.array_equal(l0.denoise(clean, noise="auto"), clean)


def test_a_price_in_a_picture_does_as_well_as_its_budget():
    y, x = np.indices((50, 50))
    noisy = np.sin(x / 9) * (y > 20) + 0.1 * np.random.default_rng(1).standard_normal(x.shape)
    fit = l0.denoise(noisy, price=60)
    costs = [0.5 * np.sum((u - noisy) ** 2) + 60 * share(u) for u in (fit, l0.denoise(noisy, 0.2))]
    assert costs[0] <= 1.005 * costs[1]
    again = l0.denoise(noisy, share(fit))
    assert np.sum((fit - noisy) ** 2) <= 1.04 * np.sum((again - noisy) ** 2)


@pytest.mark.parametrize("shape", [(20_000,), (150, 150)])
def test_the_estimate_knows_weights_and_gaps(shape):
    random = np.random.default_rng(0)
    weights = random.choice([0, 0.25, 4], shape, p=[0.1, 0.45, 0.45])
    data = 0.3 * random.standard_normal(shape) / np.sqrt(weights + 1e-12)
    assert noise_level(data[..., None], weights) == pytest.approx(0.3, rel=0.04)


def test_bad_prices_and_noise():
    for options, message in (
        ({}, "exactly one of K, price and noise"),
        ({"K": 0.1, "noise": "auto"}, "got K and noise"),
        ({"noise": "guess"}, '"auto"'),
        ({"noise": -1}, "not negative"),
        ({"price": np.inf}, "finite"),
        ({"noise": "auto", "weights": np.eye(5)}, "Too many samples are missing"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            l0.denoise(np.ones((5, 5)), **options)
    assert l0.denoise([3.0], noise="auto").tolist() == [3]
