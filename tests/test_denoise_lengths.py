"""Signals whose segments have a least length."""

import numpy as np
import pytest

import dolfin_l0 as l0


def least_costs(data, weights, length):
    """For each number of segments, by the plain dynamic program."""
    n = len(data)
    cost = np.full((n + 1, n + 1), np.inf)
    for a in range(n):
        for b in range(a + length, n + 1):
            w, part = weights[a:b], data[a:b]
            cost[a, b] = np.sum(w * (part - (w * part).sum(0) / (w.sum(0) + 1e-300)) ** 2) / 2
    rows = [cost[0]]
    for _ in range(n // length - 1):
        rows.append((rows[-1][:, None] + cost).min(axis=0))
    return np.array(rows)[:, n]


@pytest.mark.parametrize("seed", range(12))
def test_budgets_and_prices_give_the_optimum(seed):
    random = np.random.default_rng(seed)
    n, m, length = random.integers(20, 70), 1 + seed % 2, int(random.integers(2, 7))
    data = np.cumsum(random.random((n, m)) < 0.2, axis=0) % 3 + seed % 3 * random.normal(
        size=(n, m)
    )
    weights = (
        random.random((n, m)) * (random.random((n, m)) < 0.9) if seed % 4 > 1 else 1 + 0 * data
    )
    costs = least_costs(data, weights, length)
    for goal in [*({"K": k / (n - 1)} for k in range(n // length + 1)), {"price": 0}, {"price": n}]:
        fit, labels = l0.denoise(
            data, channel_axis=1, weights=weights, min_length=length, return_labels=True, **goal
        )
        f, jumps = np.sum(weights * (fit - data) ** 2) / 2, np.arange(len(costs))
        each, most = goal.get("price", 0) / (n - 1), round(goal.get("K", 1) * (n - 1))
        assert np.bincount(labels).min() >= length and labels.max() <= most
        assert f + each * labels.max() == pytest.approx(
            (costs + each * jumps)[: most + 1].min(), abs=1e-9
        )


def test_a_long_signal_matches_pelt():
    ruptures, random = pytest.importorskip("ruptures"), np.random.default_rng(0)
    data = np.cumsum(random.random(400) < 0.05) % 2 + 0.5 * random.normal(size=400)
    ends = ruptures.Pelt("l2", min_size=12, jump=1).fit(data).predict(pen=2.0)
    labels = l0.denoise(data, price=399.0, min_length=12, return_labels=True)[1]
    assert [*np.flatnonzero(np.diff(labels)) + 1, 400] == ends


def test_a_length_needs_a_signal_that_holds_it():
    with pytest.raises(ValueError, match="1-D signals"):
        l0.denoise(np.eye(4), 0.5, min_length=2)
    with pytest.raises(ValueError, match="the 4 samples"):
        l0.denoise(np.arange(4), 0.5, min_length=5)
