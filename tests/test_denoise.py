"""Data fits: arrays, and the same on meshes."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import layouts, unit_mesh
from helpers import assert_feasible


def share(image):
    """The share of the triangles on which an array with channels varies."""

    def differ(a, b):
        return (a != b).any(axis=-1)

    corner, diagonal = image[:-1, :-1], differ(image[:-1, :-1], image[1:, 1:])
    return np.mean(
        [diagonal | differ(corner, image[1:, :-1]), diagonal | differ(corner, image[:-1, 1:])]
    )


def misfit(fit, data, weights=1.0):
    return 0.5 * np.sum(weights * (fit - data) ** 2)


def shapes(n):
    i, j = np.mgrid[:n, :n] / n
    return 0.7 * ((i - 0.4) ** 2 + (j - 0.4) ** 2 < 0.07) + 0.4 * (j > 0.8)


def test_line_equals_brute_force():
    for seed in range(150):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 10))
        data = random.normal(size=(n, 1 + seed % 3)).round(seed % 2 * 5)  # rounding makes ties
        weights = np.append(1, random.choice([0, 1, 2.5], n - 1))
        jumps = int(random.integers(0, n))

        def cost(cuts, data=data, weights=weights, n=n):
            parts = [p for p in np.split(np.arange(n), cuts) if weights[p].any()]
            return sum(
                misfit(np.average(data[p], 0, weights[p]), data[p], weights[p, None]) for p in parts
            )

        fit = l0.denoise(data, jumps / (n - 1), -1, weights)
        assert np.diff(fit, axis=0).any(axis=1).sum() <= jumps
        best = min(map(cost, itertools.combinations(range(1, n), jumps)))
        assert misfit(fit, data, weights[:, None]) == pytest.approx(best, abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_line_equals_ruptures(seed):
    ruptures = pytest.importorskip("ruptures")
    random = np.random.default_rng(seed)
    data, jumps = random.normal(size=10).repeat(12) + random.normal(size=120), 3 + 3 * seed
    ends = ruptures.Dynp(min_size=1, jump=1).fit(data).predict(jumps)
    best = sum(misfit(part.mean(), part) for part in np.split(data, ends[:-1]))
    assert misfit(l0.denoise(data, jumps / 119), data) == pytest.approx(best, rel=1e-10)


def test_long_line():
    random = np.random.default_rng(0)
    truth = (np.arange(51) % 2).repeat(1961)
    data = truth + 0.3 * random.normal(size=len(truth))
    fit, labels = l0.denoise(data, 50 / (len(data) - 1), return_labels=True)
    assert labels.max() == 50
    assert misfit(fit, data) <= misfit(truth, data)


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_below_pottslab(name):
    pottslab, pictures = pytest.importorskip("pottslab"), pytest.importorskip("skimage.data")
    picture = np.atleast_3d(getattr(pictures, name)()[::4, ::4] / 255)
    data = picture + 0.1 * np.random.default_rng(0).normal(size=picture.shape)
    theirs = np.atleast_3d(pottslab.min_l2_potts_2d(data, 0.1))
    ours = l0.denoise(data, share(theirs), channel_axis=2)
    assert share(ours) <= share(theirs)
    assert misfit(ours, data) < 0.99 * misfit(theirs, data)


def test_clean_input_and_extreme_budgets():
    random = np.random.default_rng(0)
    clean, data, weights = shapes(20) + 0.1, random.normal(size=(9, 7)), random.random((9, 7))
    assert np.array_equal(l0.denoise(clean, share(clean[..., None])), clean)
    assert np.array_equal(l0.denoise(data, 1), data)
    assert np.allclose(l0.denoise(data, 0, weights=weights), np.average(data, weights=weights))


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (1, 9), (9, 1), (2, 9), (1, 1, 1), (2, 2, 2), (5, 1, 4), (6, 5, 4)]
)
def test_thin_integer_views(shape):
    base = np.random.default_rng(0).integers(0, 255, [2 * n for n in shape], dtype=np.uint8)
    view = base[(slice(None, None, -2),) * len(shape)]
    view.flags.writeable = False
    fit, labels = l0.denoise(view, 0.5, return_labels=True)
    assert fit.shape == labels.shape == shape and fit.dtype == np.float64
    for label in range(labels.max() + 1):
        assert np.allclose(fit[labels == label], view[labels == label].mean())
    assert np.array_equal(
        np.squeeze(fit),
        l0.denoise(
            np.squeeze(view).reshape(-1 if view.size == 1 else np.squeeze(view).shape), 0.5
        ).squeeze(),
    )


def test_random_budgets_hold_in_any_units():
    for seed in range(20):
        random = np.random.default_rng(seed)
        data, K = random.normal(size=(*random.integers(2, 14, 2), 1 + seed % 3)), random.random()
        scale = 10.0 ** random.choice([-150, 0, 150])
        fit = l0.denoise(np.moveaxis(data, 2, 0) * scale, K, channel_axis=0)
        assert share(np.moveaxis(fit, 0, 2)) <= K
        assert misfit(np.moveaxis(fit, 0, 2) / scale, data) <= misfit(
            data.mean(axis=(0, 1)), data
        ) * (1 + 1e-12)


def test_missing_samples_are_filled_in():
    truth, random = shapes(48), np.random.default_rng(0)
    seen = random.random(truth.shape) < 0.5
    data = np.where(seen, truth + 0.05 * random.normal(size=truth.shape), np.nan)
    fit = l0.denoise(data, share(truth[..., None]), weights=seen)
    assert np.mean(abs(fit - truth) < 0.05) > 0.97
    assert np.array_equal(l0.denoise(np.ma.masked_invalid(data), share(truth[..., None])), fit)


def test_volume():
    truth = 1.0 * (np.linalg.norm(np.indices((20, 20, 20)) - 9.2, axis=0) < 6)
    data = truth + 0.25 * np.random.default_rng(0).normal(size=truth.shape)
    assert misfit(l0.denoise(data, 0.0763), truth) < 0.05 * misfit(data, truth)
    # With too little budget for its surface, the ball shrinks and does not vanish.
    assert (l0.denoise(data, 0.068) > 0.5).sum() > 0.7 * truth.sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], 0.5), "NaN"),
        (([1, 2], 1.5), "K = 1.5"),
        (([1j, 2], 0.5), "real"),
        (([], 0.5), "non-empty"),
        ((np.zeros((2, 2, 2, 2)), 0.5), "three"),
        (([1, 2], 0.5, 3), "channel_axis"),
        (([1, 2], 0.5, None, [1, -1]), "negative"),
        (([1, 2], 0.5, None, [0, 0]), "all zero"),
        (([1, 2], 0.5, None, [1, 1, 1]), "shape"),
        ((np.broadcast_to(0, (10**5, 10**5)), 0.5), "limit of 16,777,216"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l0.denoise(*arguments)


def pixels(u, image):
    n = len(image) - 1
    return like(u, lambda x: image[tuple(np.rint(x[:2] * n).astype(int))].T)


@pytest.mark.parallel
@pytest.mark.parametrize("channels", [1, 3])
def test_minimize_fits_as_well_as_denoise(channels):
    truth = shapes(65)[..., None] * [1, 0.5, -1][:channels] + np.linspace(0, 0.6, 65)[:, None, None]
    data = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    u = p1(unit_mesh(2, 64), shape=(channels,) if channels > 1 else ())
    d = pixels(u, data)
    J = 0.5 * ufl.inner(u - d, u - d) * ufl.dx
    u.x.array[:] = pixels(u, l0.denoise(data, 0.1, -1)).x.array
    reference = integral(J)
    result = l0.minimize(J, u, 0.1)
    assert_feasible(result, 0.1)
    assert result.objective < 1.005 * reference
    assert l0.check_stationarity(J, u, 0.1)


@pytest.mark.three_ranks
def test_fit_across_ranks_with_conditions_and_a_hole():
    data = shapes(41) + 0.05 * np.random.default_rng(0).normal(size=(41, 41))
    for domain in layouts(2, 40)[1:]:
        u = p1(domain)
        seen = fem.Function(fem.functionspace(domain, ("DG", 0)))
        seen.interpolate(lambda x: (abs(x[0] - 0.4) > 0.08) | (abs(x[1] - 0.4) > 0.08))
        J = seen * (u - pixels(u, data)) ** 2 * ufl.dx
        bcs, K = [dirichlet(u, where=lambda x: x[1] < 0.01)], share(shapes(41)[..., None])
        assert_feasible(l0.minimize(J, u, K, bcs=bcs), K, bcs)
        assert integral((u - pixels(u, shapes(41))) ** 2 * ufl.dx) < 3e-4
