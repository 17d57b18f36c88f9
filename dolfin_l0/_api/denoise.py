"""Piecewise constant fits to signals, images and volumes."""

import math
from numbers import Integral, Real
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Floats, unmasked
from .._backend.threads import available_cores
from .._methods.arrays.channels import fit_channels, region_means
from .._methods.arrays.lattice import cell_count
from .._methods.arrays.noise import cell_price, channel_noise
from .checks import one_of, real_number
from .signals import pass_on

_MOST_SAMPLES = 2**24
_MOST_VALUES = 2**26


def denoise(
    image: ArrayLike,
    K: float | None = None,
    channel_axis: int | None = None,
    weights: ArrayLike | None = None,
    *,
    price: float | None = None,
    noise: ArrayLike | Literal["auto"] | None = None,
    min_length: int | None = None,
    return_labels: bool = False,
    threads: int | None = None,
) -> Any:
    """Minimize ½ Σ weights |u - image|² over the u that vary on at most the share K of the cells.

    Each sample is a vertex. In 1-D the cells are the gaps between samples, so K = k / (n - 1)
    allows k jumps, and the result is the global optimum. In 2-D each square of four pixels is
    cut along the diagonal from [i, j] to [i + 1, j + 1]; in 3-D each box is cut into six
    tetrahedra around its main diagonal. Axes of length 1 are ignored. No MPI is involved.

    Args:
        image: An array with one, two or three axes besides the channels, of at most 2²⁴ samples
            and 2²⁶ values. It is not changed. Masked values are missing.
        K: The share, from 0 to 1.
        channel_axis: The axis of the colours or channels, which share one set of regions.
        weights: A weight for each sample or, in the image's shape, for each of its channels; 1 by
            default. Zero marks a missing value, which may be NaN and is filled in.
        price: In place of K, minimize f + price · share. A price of p for each jump in n samples is
            ``price=p * (n - 1)``. In 1-D this too is the global optimum.
        noise: In place of K, the standard deviation of the noise in a sample of weight 1, one for
            each channel, or ``"auto"`` to estimate it. It sets a price that keeps the noise out of
            the fit, and channels count in units of their own noise.
        min_length: In 1-D, the fewest samples of a segment. The result is still the optimum.
        return_labels: Also return the regions.
        threads: How many to use for a large picture or volume; by default one for each core that
            the process may run on. The result does not depend on it.

    Returns:
        A float64 array of the image's shape, in its units. With ``return_labels``, a pair of that
        and an integer array without the channel axis, which numbers the regions from 0.
    """
    pass_on(MPI.COMM_SELF)
    name, value = one_of(K=K, price=price, noise=noise)
    if name == "K" and (isinstance(K, bool) or not isinstance(K, Real)):
        raise TypeError(f"K must be a real number; got {K!r}.")
    if name == "K" and not 0 <= float(value) <= 1:
        raise ValueError(f"K = {K} must lie between 0 and 1. It is the share of cells that vary.")
    if isinstance(noise, str) and noise != "auto":
        raise ValueError(f'noise must be a standard deviation or "auto"; got {noise!r}.')
    if name == "price" or (name == "noise" and not isinstance(noise, str) and not np.ndim(value)):
        value = real_number(value, name, least=0)
    if threads is None:
        threads = available_cores()
    elif isinstance(threads, bool) or not (isinstance(threads, Integral) and threads > 0):
        raise ValueError(f"threads must be None or a whole number, 1 or more; got {threads!r}.")
    array = _channels_last(np.asanyarray(image), channel_axis)
    shape = array.shape[:-1]
    mass = _checked_weights(weights, array.shape, channel_axis)
    if np.ma.is_masked(array):
        mass = mass * ~np.ma.getmaskarray(array)
    if (mass == mass[..., :1]).all():
        mass = mass[..., :1]
    if not (present := mass.reshape(-1, mass.shape[-1]).any(axis=0)).all():
        where = f" in channel {present.argmin()}" * (len(present) > 1)
        raise ValueError(
            f"weights are all zero{where}, or all samples masked: there is nothing to fit."
        )
    data = np.array(np.ma.getdata(array), dtype=np.float64, order="C")
    if (bad := (~np.isfinite(data) & (mass > 0)).any(axis=-1)).any():
        raise ValueError(
            f"image is NaN or infinite at {bad.sum()} weighted samples, the first at "
            f"{np.argwhere(bad)[0].tolist()}. Give them the weight 0 to have them filled in."
        )
    _fill_gaps(data, mass)

    axes, each, scales = tuple(n for n in shape if n > 1), None, np.ones(data.shape[-1])
    if name == "price":
        each = value / cell_count(axes)
    elif name == "noise":
        sigmas = estimated_noise(data, mass) if isinstance(value, str) else value
        sigmas = _checked_noise(sigmas, len(scales))
        samples = int(np.count_nonzero(mass.any(axis=-1)))
        each = cell_price(sigmas.max(), len(axes), samples, len(scales))
        scales = sigmas.max() / sigmas if sigmas.any() else scales
    data, mass = (a.reshape(-1, a.shape[-1]) for a in (data, mass))
    share = float(value) if each is None else 0.0
    labels = fit_channels(
        data, mass, scales, axes, share, each, threads, _checked_length(min_length, axes)
    )
    fit = region_means(data, mass, labels).reshape(array.shape)
    fit = fit[..., 0] if channel_axis is None else np.moveaxis(fit, -1, channel_axis)
    return (fit, labels.reshape(shape)) if return_labels else fit


def estimated_noise(data: Floats, weights: Floats) -> Floats:
    """For each channel of an array that has them last, and any values where the weight is zero."""
    if np.isnan(sigmas := channel_noise(data, weights)).any():
        raise ValueError(
            "Too many samples are missing to estimate the noise. Give its standard deviation, or K."
        )
    return sigmas


def _checked_length(length: Any, axes: tuple[int, ...]) -> int:
    if length is None:
        return 1
    if isinstance(length, bool) or not isinstance(length, Real):
        raise TypeError(f"min_length must be a number of samples; got {length!r}.")
    if len(axes) > 1:
        raise ValueError(f"min_length is for 1-D signals, and image has the shape {axes}.")
    if not 0 <= float(length) <= math.prod(axes):
        raise ValueError(
            f"min_length = {length} must lie between 0 and the {math.prod(axes)} samples."
        )
    return max(math.ceil(float(length)), 1)


def _checked_noise(noise: Any, channels: int) -> Floats:
    sigmas = np.array([real_number(sigma, "noise", least=0) for sigma in np.ravel(noise)])
    if len(sigmas) not in (1, channels) or (sigmas.any() and not sigmas.all()):
        raise ValueError(
            f"noise must be one number, or a positive one for each of the {channels} channels; got "
            f"{sigmas.tolist()}."
        )
    return np.broadcast_to(sigmas, channels)


def _fill_gaps(data: Floats, weights: Floats) -> None:
    """With the nearest values, in place."""
    for k in range(weights.shape[-1]):
        if not weights[..., k].all():
            from scipy.ndimage import distance_transform_edt

            part = data if weights.shape[-1] == 1 else data[..., k]
            gaps = weights[..., k] == 0
            nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
            part[...] = part[tuple(nearest)]


def _channels_last(array: Floats, channel_axis: int | None) -> Floats:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers; its dtype is {array.dtype}.")
    if channel_axis is None:
        moved = array[..., None]
    elif isinstance(channel_axis, Integral) and -array.ndim <= channel_axis < array.ndim:
        moved = np.moveaxis(array, channel_axis, -1)
    else:
        raise ValueError(f"channel_axis = {channel_axis!r} is not an axis of shape {array.shape}.")
    if not 2 <= moved.ndim <= 4 or array.size == 0:
        raise ValueError(
            "image must have one, two or three non-empty axes besides channel_axis; its shape is "
            f"{array.shape} and channel_axis is {channel_axis}."
        )
    if array.size > _MOST_VALUES or array.size // moved.shape[-1] > _MOST_SAMPLES:
        raise ValueError(
            f"image of shape {array.shape} exceeds the limit of {_MOST_SAMPLES:,} samples "
            f"(4096² or 256³) and {_MOST_VALUES:,} values. Crop it, or use minimize under MPI."
        )
    return moved


def _checked_weights(weights: ArrayLike | None, whole: tuple[int, ...], axis: int | None) -> Floats:
    """For an image of this shape with its channels last: one column, or one for each channel."""
    mass, shape = unmasked(1.0 if weights is None else weights, 0), whole[:-1]
    if mass.dtype.kind not in "biuf":
        raise TypeError(f"weights must hold real numbers; their dtype is {mass.dtype}.")
    if not (np.isfinite(mass) & (mass >= 0)).all():
        raise ValueError("weights must be finite and not negative.")
    given, by_channel = mass.shape, axis is not None and mass.ndim == len(whole)
    mass = np.moveaxis(mass, axis or 0, -1) if by_channel else mass[..., None]
    fits = all(a in (1, b) for a, b in zip(mass.shape, whole, strict=False))
    if given and not (mass.ndim == len(whole) and fits):
        raise ValueError(
            f"weights must have the shape {shape} of the samples, or that of image; got {given}."
        )
    return np.broadcast_to(mass, (*shape, mass.shape[-1])).astype(np.float64)
