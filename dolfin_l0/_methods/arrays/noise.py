"""The noise in an array, and the price of a cell that suits it."""

import math

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.tuning import Fits

_MEDIAN = 0.6744897501960817  # of |x|, for a standard normal x


def channel_noise(data: Floats, weights: Floats) -> Floats:
    """A level for each channel, from data and weights with those last. NaN if there are too few.

    Channels whose levels are alike share one. One that shows no noise keeps even its least step,
    unless it is a picture's with many values: that is mostly saturated, and noisy elsewhere.
    """
    pairs = list(
        zip(*(np.moveaxis(a, -1, 0) for a in np.broadcast_arrays(data, weights)), strict=True)
    )
    levels = np.array([noise_level(np.where(w > 0, d, 0.0)[..., None], w) for d, w in pairs])
    if np.isnan(levels).all():
        return levels
    shared, line = math.sqrt(np.nanmean(levels**2)), pairs[0][0].size == max(pairs[0][0].shape)
    for k in np.flatnonzero(~(levels > 0)):
        steps = np.diff(np.unique(pairs[k][0][pairs[k][1] > 0]))
        clean = len(steps) and (line or len(steps) < Fits.FEW)
        levels[k] = min(steps.min() / Fits.STEP, shared) if clean else shared
    alike = shared == 0 or levels.max() <= Fits.ALIKE * levels.min()
    return np.full_like(levels, shared) if alike else levels


def noise_level(data: Floats, weights: Floats) -> float:
    """The standard deviation of a sample of weight 1, from an array with its channels last.

    Differences along every axis leave little but the noise, and their median ignores the edges.
    """
    if weights.size == max(weights.shape):  # on a line, the gaps can be closed
        data, weights = data[weights > 0], weights[weights > 0]
    with np.errstate(divide="ignore"):
        variance = 1 / weights
    axes = [axis for axis, n in enumerate(weights.shape) if n > 1]
    for axis in axes:
        # On a line, each jump spoils one first difference but two second ones.
        stencil = [1, -2, 1] if len(axes) > 1 and weights.shape[axis] > 2 else [1, -1]
        data = _filtered(data, stencil, axis)
        variance = _filtered(variance, [c * c for c in stencil], axis)
    whole = np.isfinite(variance)
    if not axes or not whole.any():
        return math.nan if axes else 0.0
    sizes = np.abs(data[whole]) / np.sqrt(variance[whole])[:, None]
    return math.sqrt(np.mean([_spread(column) ** 2 for column in sizes.T]))


def _spread(sizes: Floats) -> float:
    """Of normal numbers, from their sizes. The mean below a cut is steadier than the median."""
    rough = np.median(sizes) / _MEDIAN
    return math.sqrt(np.mean(sizes[sizes <= 3 * rough] ** 2) / 0.9733)


def _filtered(array: Floats, stencil: list[int], axis: int) -> Floats:
    count, array = array.shape[axis] - len(stencil) + 1, np.moveaxis(array, axis, 0)
    total = np.asarray(sum(c * array[k : k + count] for k, c in enumerate(stencil)))
    return np.moveaxis(total, 0, axis)


def cell_price(sigma: float, dimension: int, samples: int, channels: int) -> float:
    """What a varying cell has to gain, at this noise.

    On a line that is Schwarz's criterion, a little raised. Otherwise the factors are those that
    restored test pictures and volumes best.
    """
    if dimension <= 1:
        return sigma**2 * 1.3 * math.log(samples) * channels**0.4
    return sigma**2 * {2: 1.05, 3: 0.45}[dimension] * channels**0.65
