"""Pictures and volumes that are fitted in strips."""

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import dolfin_l0 as l0
from dolfin_l0._methods.arrays.lattice import lattice_cells

SHAPES = [
    (190, 210, 1),
    (130, 400, 3),
    (2, 20_000, 1),
    (300, 110, 2),
    (50, 24, 30, 1),
    (9, 80, 25, 3),
]


def planted(shape, seed):
    """Each sample has the value of the nearest of nine places."""
    random = np.random.default_rng(seed)
    places = np.moveaxis(np.indices(shape[:-1]), 0, -1)
    centres = random.random((9, len(shape) - 1)) * shape[:-1]
    nearest = np.square(places[..., None, :] - centres).sum(axis=-1).argmin(axis=-1)
    clean = (random.permutation(9)[:, None] / 8 + 0.3 * random.random((9, shape[-1])))[nearest]
    return clean, clean + 0.05 * random.standard_normal(shape), random


def varying(fit):
    corners = fit.reshape(-1, fit.shape[-1])[cells := lattice_cells(fit.shape[:-1])]
    return cells, (corners != corners[:, :1]).any(axis=(1, 2))


@pytest.mark.parametrize(
    "shape", [pytest.param(s, marks=[pytest.mark.slow] * (k > 1)) for k, s in enumerate(SHAPES)]
)
def test_a_fit_keeps_its_budget_and_matches_the_truth(shape):
    clean, noisy, random = planted(shape, len(shape) + shape[0])
    K, weights = varying(clean)[1].mean(), random.choice([0, 0.5, 1, 1], shape[:-1])
    fit, labels = l0.denoise(noisy, K, -1, weights, return_labels=True, threads=1)
    cells, varies = varying(fit)
    assert varies.mean() <= K
    f, true_f = (np.sum(weights[..., None] * (u - noisy) ** 2) for u in (fit, clean))
    assert f < 1.03 * true_f
    flat = cells[~varies]
    links = np.ones(flat.size), (flat[:, :1].repeat(flat.shape[1]), flat.ravel())
    regions = connected_components(coo_matrix(links, (labels.size,) * 2))[1]
    assert len(set(zip(regions, labels.ravel(), strict=True))) == regions.max() + 1
    assert np.array_equal(l0.denoise(noisy, K, -1, weights, threads=3), fit)


@pytest.mark.parametrize("shape", SHAPES[::2])
def test_a_price_does_as_well_as_the_truth(shape):
    clean, noisy, _ = planted(shape, 1)
    price = 0.004 * len(varying(clean)[1])
    fit = l0.denoise(noisy, channel_axis=-1, price=price)
    f, true_f = (np.sum((u - noisy) ** 2) / 2 + price * varying(u)[1].mean() for u in (fit, clean))
    assert f < 1.01 * true_f


def test_the_ends_of_the_range():
    clean, noisy, _ = planted(SHAPES[0], 2)
    assert np.array_equal(l0.denoise(clean, varying(clean)[1].mean(), -1), clean)
    assert np.array_equal(l0.denoise(noisy, 1, -1), noisy)
    assert varying(l0.denoise(clean, 1e-4, -1))[1].mean() <= 1e-4
    assert 0.89 < varying(l0.denoise(noisy, 0.9, -1))[1].mean() <= 0.9
    with pytest.raises(ValueError, match="threads"):
        l0.denoise(noisy, 0.1, threads=0)
