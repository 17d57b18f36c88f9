"""Channels with gaps, weights and units of their own."""

import sys

import numpy as np
import pytest

import dolfin_l0 as l0
from dolfin_l0._api.command import main


def least_misfit(data, weights, jumps):
    """By the textbook's dynamic program."""
    n = len(data)
    sums = [np.cumsum(np.vstack([0 * data[:1], weights * data**k]), axis=0) for k in range(3)]
    mass, first, second = (s - s[:, None] for s in sums)
    cost = (second - first**2 / np.where(mass > 1e-12, mass, np.inf)).sum(axis=2) / 2
    best = (cost := np.where(np.tri(n + 1, k=-1), np.inf, cost))[0]
    for _ in range(jumps):
        best = (best[:, None] + cost).min(axis=0)
    return best[-1]


@pytest.mark.parametrize("seed", range(20))
def test_signals_with_weights_by_channel_are_exact(seed):
    random = np.random.default_rng(seed)
    n, m, jumps = random.integers([20, 2, 1], [300, 4, 9])
    data = np.cumsum(random.normal(size=(n, m)) * (random.random((n, 1)) < 0.03), axis=0)
    data = (data + 0.4 * random.normal(size=(n, m))).round(seed % 3)
    weights = random.random((n, m)) ** (seed % 2) * (random.random((n, m)) < 0.7)
    weights[n // 4 : n // 2, 0] = 0
    fit = l0.denoise(np.where(weights > 0, data, np.nan), jumps / (n - 1), 1, weights)
    assert np.diff(fit, axis=0).any(axis=1).sum() <= jumps
    assert np.sum(weights * (fit - data) ** 2) / 2 == pytest.approx(
        least_misfit(data, weights, jumps)
    )


@pytest.mark.parametrize("goal", [{"K": 0.06}, {"noise": 0.05}])
def test_a_picture_with_one_colour_at_each_pixel(goal):
    random, (i, j) = np.random.default_rng(0), np.mgrid[:40, :40]
    truth = np.where((np.hypot(i - 20, j - 18) < 11)[..., None], [0.9, 0.1, 0.5], [0.2, 0.7, 0.1])
    hidden = ((i + j) % 3)[..., None] != np.arange(3)
    picture = np.ma.array(truth + 0.05 * random.normal(size=truth.shape) + 9 * hidden, mask=hidden)
    fit = l0.denoise(picture, channel_axis=-1, **goal)
    assert np.mean(np.abs(fit - truth).max(axis=-1) > 0.1) < 0.01


def two_units():
    noise = np.random.default_rng(1).standard_normal((200, 2))
    return np.repeat([[1, 5e4], [2, 5e4], [2, 6e4]], [60, 90, 50], axis=0) + noise * [0.02, 1e3]


def jumps_of(fit):
    return (np.flatnonzero(np.diff(fit, axis=0).any(axis=1)) + 1).tolist()


@pytest.mark.parametrize("noise", ["auto", [0.02, 1e3]])
def test_each_channel_counts_in_units_of_its_noise(noise):
    assert jumps_of(l0.denoise(two_units(), channel_axis=1, noise=noise)) == [60, 150]


def test_a_channel_without_noise_keeps_its_step():
    data = two_units()
    data[:, 0] = data[:, 0].round()
    data[20, 0] = 2
    assert jumps_of(l0.denoise(data, channel_axis=1, noise="auto")) == [20, 21, 60, 150]
    picture = np.stack([data[:, 1].reshape(10, 20), np.tri(10, 20)], axis=-1)
    assert np.array_equal(l0.denoise(picture, channel_axis=2, noise="auto")[..., 1], np.tri(10, 20))


def test_bad_channels():
    with pytest.raises(ValueError, match="each of the 2 channels"):
        l0.denoise(two_units(), channel_axis=1, noise=[1, 2, 3])
    with pytest.raises(ValueError, match="all zero in channel 1"):
        l0.denoise(two_units(), 0.1, 1, [[1, 0]])


@pytest.mark.parametrize(
    "options", [[], ["--noise", "0.02,1000"], ["--jumps", "2", "--scale"], ["--jumps", "2"]]
)
def test_a_table_with_a_gap_and_two_units(tmp_path, monkeypatch, capsys, options):
    rows = [f"{a:.4f}," + f"{b:.0f}" * (k > 70) for k, (a, b) in enumerate(two_units())]
    (path := tmp_path / "run 12:30.5.csv").write_text("\n".join(["level,volume", *rows]))
    monkeypatch.setattr(sys, "argv", ["", "denoise", *options, str(path), "--out", str(tmp_path)])
    main()
    if options == ["--jumps", "2"]:
        assert "give --scale" in capsys.readouterr().out
    else:
        assert jumps_of(np.load(tmp_path / "run 12:30.5_denoised.npy")) == [60, 150]
