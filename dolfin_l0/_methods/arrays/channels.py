"""Arrays whose channels have weights and units of their own."""

import itertools

import numpy as np

from ..._backend.arrays import Floats, Ints
from ..._backend.tuning import Fits
from .lattice import fit_lattice, varying_cells


def fit_channels(
    data: Floats,
    weights: Floats,
    scales: Floats,
    shape: tuple[int, ...],
    K: float,
    price: float | None,
    threads: int,
    length: int = 1,
) -> Ints:
    """`fit_lattice` for any weights, in one column or one for each channel, and data times scales.

    Pictures and volumes take one weight for each sample. If the channels' own are not multiples of
    that, a first fit takes their mean. Further ones give all the largest, and draw the lighter
    channels' data towards the region nearby that has suited the sample best.
    """
    tops = weights.max(axis=0)
    weights, scales = weights / tops, scales * np.sqrt(tops / tops.max())
    data = data if (scales == 1).all() else data * scales
    rest = shape, K, None if price is None else price / tops.max(), threads, length
    heaviest = weights.max(axis=1, keepdims=True)
    if weights.shape[1] == 1 or np.allclose(weights, heaviest, rtol=1e-14, atol=0):
        return fit_lattice(data, heaviest, *rest)
    if len(shape) <= 1:
        return fit_lattice(data, weights, *rest)
    drawn, shares = data, weights / np.where(heaviest, heaviest, 1)
    best, least = np.zeros(len(data), dtype=np.int32), np.inf
    for weight in [weights.mean(axis=1, keepdims=True)] + [heaviest] * (Fits.REWEIGHTINGS - 1):
        fit = region_means(data, weights, labels := fit_lattice(drawn, weight, *rest))
        cost = np.sum(weights * (fit - data) ** 2) * tops.max() / 2
        if (cost := cost + (price * varying_cells(labels.reshape(shape)) if price else 0)) < least:
            best, least = labels, cost
        fit = _best_nearby(fit, labels, data, weights, shape)
        drawn = fit + shares * (data - fit)
    return best


def _best_nearby(
    fit: Floats, labels: Ints, data: Floats, weights: Floats, shape: tuple[int, ...]
) -> Floats:
    """A small region suits its own samples whatever the other channels hold, so it pays a fee."""
    misfits = (weights * (fit - data) ** 2).sum(axis=1)
    fees = (Fits.FEE * misfits.mean() / np.bincount(labels)[labels]).reshape(shape)
    best, least = fit.copy(), misfits + fees.ravel()
    for axis, step in itertools.product(range(len(shape)), (-2, -1, 1, 2)):
        places = np.clip(np.arange(shape[axis]) + step, 0, shape[axis] - 1)
        other = fit.reshape(*shape, -1).take(places, axis).reshape(fit.shape)
        cost = (weights * (other - data) ** 2).sum(axis=1) + fees.take(places, axis).ravel()
        best[cost < least], least = other[cost < least], np.minimum(cost, least)
    return best


def region_means(data: Floats, weights: Floats, labels: Ints) -> Floats:
    """Each sample's weighted region mean, taken about one member so that constants stay exact."""
    member, means = np.empty(labels.max() + 1, dtype=np.int64), []
    for k, column in enumerate(data.T):
        if k < weights.shape[1]:
            weight = weights[:, k] / weights[:, k].max()
            member[labels] = np.arange(len(labels))
            member[labels[weight > 0]] = np.flatnonzero(weight)
            mass = np.bincount(labels, weight)
        mean = column[member]
        shift = np.bincount(labels, weight * (column - mean[labels]))
        means.append(mean + shift / np.where(mass > 0, mass, 1))
    return np.column_stack(means)[labels]
