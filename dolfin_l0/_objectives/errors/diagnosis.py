"""What the residuals of a fit say about its model and its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri, ndtr, ndtri

from ..._backend.arrays import Floats, Ints, Mask
from ..._backend.collective import totals
from ..._backend.matrices import Matrix
from .fit import Fit, Reading
from .losses import GAUSSIAN

MEDIAN_SQUARE = 0.455  # of a standard normal number
_NORMAL = ndtri((np.arange(2000) + 0.5) / 2000)
_CHANCE = 0.02  # that a clean survey gets a suspected outlier
_SIGNIFICANT = 4.0  # standard deviations of a statistic
_SLIGHT = 0.2  # of the variance, or of a correlation, that would do no harm
_IDLE = 0.1  # of the best reading's precision, for one whose noise exceeds all of the data


@dataclass(frozen=True)
class Diagnosis:
    """The residuals of one misfit, in units of its noise.

    Attributes:
        residuals: In the shape of the readings; NaN where one is missing.
        outliers: The flat indices of those that are too large for the spread of the others.
        chi2: Their mean square, χ² / N. With a robust loss it leaves the outliers out.
        correlation: That of neighbours, which are nearest sensors or next in an array.
        pattern: Whether it is too large for noise.
        remarks: Sentences on what cannot be right, by their kind. They judge all misfits together.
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


def diagnosed(readings: Sequence[Reading]) -> tuple[Diagnosis, ...]:
    """One for each misfit. Together they are one survey, however that is split."""
    masks = _telling(readings)
    squares = [
        reading.fit.residuals[mask] ** 2 for reading, mask in zip(readings, masks, strict=True)
    ]
    count = sum(map(len, squares))
    spread = math.sqrt(_robust_variance(np.concatenate(squares))) if count else 0.0
    limit = -ndtri(_CHANCE / 2 / max(count, 1)) * max(spread, 1.0)
    parts = [_Residuals.of(*pair, spread, limit) for pair in zip(readings, masks, strict=True)]
    whole = _Sums(*np.sum([part.sums for part in parts], axis=0)) if count else None
    common = whole.remarks(1) if whole else {}
    found = []
    for k, (r, far, sums, robust) in enumerate(parts):
        name, own = f"Misfit {k}: " * (len(parts) > 1), sums.remarks(len(parts))
        remarks = {kind: name + text for kind, text in own.items()} | common
        if len(far) and not robust:
            claim = (
                f"1 reading looks like an outlier{_some(far)}, and bends"
                if len(far) == 1
                else f"{len(far)} readings look like outliers{_some(far)}, and bend"
            )
            remarks["outliers"] = f'{name}{claim} the result. Use loss="student".'
        found.append(Diagnosis(r, far, sums.chi2, sums.correlation, "pattern" in remarks, remarks))
    return tuple(found)


class _Sums(NamedTuple):
    """Over one misfit or several.

    Attributes:
        squares: Of so many ``readings``. Noise as it is stated would give at least ``expected``.
        products: Of the ``pairs`` of neighbours, relative to their mean square.
    """

    squares: float
    readings: float
    expected: float
    products: float
    pairs: float

    @property
    def chi2(self) -> float:
        return float(self.squares / self.readings) if self.readings else math.nan

    @property
    def correlation(self) -> float:
        return float(self.products / (self.pairs or 1))

    def remarks(self, tests: int) -> dict[str, str]:
        """Those that chance would not raise in any of so many tests."""
        remarks, chi2, chance = dict[str, str](), self.chi2, ndtr(-_SIGNIFICANT) / tests
        if not self.readings:
            return remarks
        low, high = chdtri(self.readings, [1 - chance, chance]) / self.readings
        if chi2 > _SLIGHT + high:
            remarks["poor"] = (
                f"The data are not explained: χ² / N is {chi2:.3g}, where the stated noise leaves "
                "about 1. The noise is larger, the model errs, or u needs more support."
            )
        elif self.squares < self.expected * min(low, (_SLIGHT + high) ** -2):
            remarks["good"] = (
                f"The fit is too good: χ² / N is {chi2:.3g}, where the stated noise leaves about "
                "1. The noise is smaller, or u fits it, or the errors that were allowed for "
                "explain the data themselves. Never take the data as a pattern of error: use gain= "
                "for that."
            )
        if chi2 > 0.5 and self.correlation > max(
            _SLIGHT, -ndtri(chance) / math.sqrt(self.pairs or 1)
        ):
            remarks["pattern"] = (
                "The residuals have a pattern, since neighbours correlate by "
                f"{self.correlation:.2f}. An offset or a drift needs nuisance=, and a trend in u "
                "needs background=."
            )
        return remarks


class _Residuals(NamedTuple):
    """A misfit's residuals, the indices of those that are ``far`` off, and its sums."""

    residuals: Floats
    far: Ints
    sums: _Sums
    robust: bool

    @classmethod
    def of(cls, reading: Reading, telling: Mask, spread: float, limit: float) -> "_Residuals":
        fit, shape, in_time, share = reading
        misfit, robust = fit.misfit, fit.loss is not GAUSSIAN
        r = np.where(telling, fit.residuals, np.nan)
        far = np.abs(r) > limit
        counted = r[telling & ~(far & robust)]
        stated = np.any(misfit.noise != 1) or misfit._covariance or any(misfit._columns)
        expected = share * _freedom(fit, telling) * bool(stated)
        tamed = np.clip(r, -3 * spread, 3 * spread).reshape(shape) / (spread or 1.0)
        correlation, pairs = _correlation(tamed, misfit._places_of_readings(), int(in_time))
        sums = _Sums(counted @ counted, len(counted), expected, correlation * pairs, pairs)
        shown = np.where(fit.data.present, fit.residuals, np.nan).reshape(shape)
        return cls(shown, np.flatnonzero(far), sums, robust)


def _telling(readings: Sequence[Reading]) -> list[Mask]:
    """Each misfit's readings, but for the missing ones and those that a huge noise switches off."""
    ratios = [reading.fit.data.range_over_noise(reading.fit.readings) for reading in readings]
    least = min(_IDLE * max((own.max(initial=0) for own in ratios), default=0), 1)
    return [r.fit.data.present & (own >= least) for r, own in zip(readings, ratios, strict=True)]


def _freedom(fit: Fit, telling: Mask) -> float:
    return max(fit.freedom - float(np.sum(fit.data.present & ~telling)), 0.0)


def _robust_variance(squares: Floats) -> float:
    """That of normal numbers about zero with these squares, of which a few may be far off."""
    variance = float(np.median(squares)) / MEDIAN_SQUARE
    for _ in range(3):
        variance = float(np.mean(squares[squares <= 9 * variance])) / 0.973
    return variance


def scatter_of(readings: Sequence[Reading]) -> Floats:
    """What `Evaluation.scatter` is for the forms."""
    squares = freedom = 0.0
    for (fit, *_, share), telling in zip(readings, _telling(readings), strict=True):
        if len(r := fit.residuals[telling]):
            squares += len(r) * fit.loss.scatter(r) / fit.loss.scatter(_NORMAL)
        freedom += share * _freedom(fit, telling)
    return np.array([squares, max(freedom, 1.0)])


def scatter_at_dofs(slope: Floats, hessian: Matrix) -> Floats:
    """The same for a misfit of some dofs, if each has an error of its own.

    A slope's square over its curvature is then the variance for a change of that dof alone. A
    region feels the sum of a row.
    """
    diagonal, comm = hessian.diagonal(), hessian.mat.comm.tompi4py()
    seen, sums = diagonal > 0, hessian @ np.ones_like(diagonal)
    own = [np.sum(slope[seen] ** 2 / diagonal[seen]), seen.sum(), sums.sum(), diagonal.sum()]
    squares, count, rows, trace = totals(comm, np.array(own, dtype=np.float64))
    return np.array([squares * max(rows / trace, 1) if count else 0.0, count])


def _correlation(r: Floats, places: Floats | None, axis: int) -> tuple[float, int]:
    """The most significant among the array's axes and the sensors, with its number of pairs."""
    pairs = [(np.moveaxis(r, k, 0)[1:], np.moveaxis(r, k, 0)[:-1]) for k in range(r.ndim)]
    if places is not None and len(places) > 1:
        ends = np.unique(np.sort(KDTree(places).query(places, k=2)[1], axis=1), axis=0)
        pairs.append((np.take(r, ends[:, 0], axis), np.take(r, ends[:, 1], axis)))
    products = [own[np.isfinite(own)] for own in (a * b for a, b in pairs)]
    best = max(products, key=lambda own: own.sum() / math.sqrt(len(own) or 1), default=np.empty(0))
    return float(best.mean() / (np.nanmean(r**2) or 1.0)) if len(best) else 0.0, len(best)


def _some(indices: Ints) -> str:
    more = ", …" * (len(indices) > 8)
    return f" ({', '.join(map(str, indices[:8]))}{more})" * bool(len(indices))
