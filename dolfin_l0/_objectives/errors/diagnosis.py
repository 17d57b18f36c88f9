"""What the residuals of a fit say about its model and its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..._backend.arrays import Floats, Ints
from ..model import Reading
from .losses import GAUSSIAN

MEDIAN_SQUARE = 0.455  # of a standard normal number
_NORMAL = ndtri((np.arange(2000) + 0.5) / 2000)
_CHANCE = 0.02  # that clean data get a suspected outlier
_SIGNIFICANT = 4.0  # standard deviations of a statistic
_SLIGHT = 0.2  # of the variance, or of a correlation, that would do no harm


@dataclass(frozen=True)
class Diagnosis:
    """The residuals of one misfit, in units of its noise.

    Attributes:
        residuals: In the shape of the readings; NaN where one is missing.
        outliers: The flat indices of those that are too large for the spread of the others.
        chi2: Their mean square, χ² / N. With a robust loss it leaves the outliers out.
        correlation: That of neighbours, which are nearest sensors or next in an array.
        pattern: Whether it is too large for noise.
        remarks: Sentences on what cannot be right, by their kind.
    """

    residuals: Floats
    outliers: Ints
    chi2: float
    correlation: float
    pattern: bool
    remarks: dict[str, str]

    def __str__(self) -> str:
        count = int(np.isfinite(self.residuals).sum())
        pattern = (
            f"a pattern (correlation {self.correlation:.2f})" if self.pattern else "no pattern"
        )
        outliers = f"{len(self.outliers)} suspected outliers{_some(self.outliers)}"
        return f"χ² / N = {self.chi2:.3g} for N = {count}, {outliers}, {pattern}"


def diagnosed(reading: Reading) -> Diagnosis:
    """That of a misfit."""
    fit, shape, in_time, share = reading
    present, misfit, robust = fit.data.present, fit.misfit, fit.loss is not GAUSSIAN
    r, count = np.where(present, fit.residuals, np.nan), int(present.sum())
    if count == 0:
        return Diagnosis(r.reshape(shape), np.empty(0, int), math.nan, 0.0, False, {})
    spread = math.sqrt(_robust_variance(r[present] ** 2))
    far = np.abs(r) > -ndtri(_CHANCE / 2 / count) * max(spread, 1.0)
    chi2 = float(np.mean(r[present & ~(far & robust)] ** 2))
    tamed = np.clip(r, -3 * spread, 3 * spread).reshape(shape) / (spread or 1.0)
    correlation, pairs = _correlation(tamed, misfit._places_of_readings(), int(in_time))
    pattern = chi2 > 0.5 and correlation > max(_SLIGHT, _SIGNIFICANT / math.sqrt(pairs or 1))

    remarks, slack = {}, _SLIGHT + _SIGNIFICANT * math.sqrt(2 / count)
    stated = np.any(misfit.noise != 1) or misfit._covariance or any(misfit._columns)
    if chi2 > 1 + slack:
        remarks["poor"] = (
            f"The data are not explained: χ² / N is {chi2:.3g}, where the stated noise leaves "
            "about 1. The noise is larger, the model errs, or u needs more support."
        )
    elif stated and chi2 < share * fit.freedom / count / (1 + slack) ** 2:
        remarks["good"] = (
            f"The fit is too good: χ² / N is {chi2:.3g}, where the stated noise leaves about 1. "
            "The noise is smaller, or u fits it, or the errors that were allowed for explain the "
            "data themselves. Never take the data as a pattern of error: use gain= for that."
        )
    if far.any() and not robust:
        which = _some(np.flatnonzero(far))
        claim = (
            f"1 reading looks like an outlier{which}, and bends"
            if far.sum() == 1
            else f"{far.sum()} readings look like outliers{which}, and bend"
        )
        remarks["outliers"] = f'{claim} the result. Use loss="student".'
    if pattern:
        remarks["pattern"] = (
            f"The residuals have a pattern, since neighbours correlate by {correlation:.2f}. An "
            "offset or a drift needs nuisance=, and a trend in u needs background=."
        )
    found = r.reshape(shape), np.flatnonzero(far), chi2, correlation, pattern
    return Diagnosis(*found, remarks)


def _robust_variance(squares: Floats) -> float:
    """That of normal numbers about zero with these squares, of which a few may be far off."""
    variance = float(np.median(squares)) / MEDIAN_SQUARE
    for _ in range(3):
        variance = float(np.mean(squares[squares <= 9 * variance])) / 0.973
    return variance


def scatter_of(readings: Sequence[Reading]) -> Floats:
    """What `Model.scatter` is for the forms."""
    squares = 0.0
    for fit, *_ in readings:
        if len(r := fit.residuals[fit.data.present]):
            squares += len(r) * fit.loss.scatter(r) / fit.loss.scatter(_NORMAL)
    freedom = max(sum(reading.share * reading.fit.freedom for reading in readings), 1.0)
    return np.array([squares, freedom])


def _correlation(r: Floats, places: Floats | None, axis: int) -> tuple[float, int]:
    """The most significant among the array's axes and the sensors, with its number of pairs."""
    pairs = [(np.moveaxis(r, k, 0)[1:], np.moveaxis(r, k, 0)[:-1]) for k in range(r.ndim)]
    if places is not None and len(places) > 1:
        ends = np.unique(np.sort(KDTree(places).query(places, k=2)[1], axis=1), axis=0)
        pairs.append((np.take(r, ends[:, 0], axis), np.take(r, ends[:, 1], axis)))
    products = [own[np.isfinite(own)] for own in (a * b for a, b in pairs)]
    best = max(products, key=lambda own: own.sum() / math.sqrt(len(own) or 1), default=np.empty(0))
    return float(best.sum() / (len(best) or 1) / (np.nanmean(r**2) or 1.0)), len(best)


def _some(indices: Ints) -> str:
    more = ", …" * (len(indices) > 8)
    return f" ({', '.join(map(str, indices[:8]))}{more})" * bool(len(indices))
