"""The cost of a model's readings p, once the nuisance and the gains have been fitted.

With the columns A = [G, p ∘ Γ] and the residuals r = W (p + A a - values), it is the least
Σ ρ(r) + ½ |a / std|² over a. Since a is optimal, the gradient needs no derivative of it.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..._backend.arrays import Floats
from ..._backend.matrices import Root
from .data import Data, scaled_rows
from .losses import GAUSSIAN, LEADER, STUDENT, Loss
from .stated import Misfit

_ROUNDING = 1e-13
RELUCTANCE = 3.0  # times f, that a model charges for doubling a gain or a parameter


class Guiding(NamedTuple):
    """For a while, the gains multiply these ``readings``, and a loss may have to be ``convex``."""

    readings: Floats
    convex: bool


class Reading(NamedTuple):
    """A misfit's fit, and the shape of its readings, whose first axis may count time steps.

    A background and parameters have left this ``share`` of its degrees of freedom.
    """

    fit: "Fit"
    shape: tuple[int, ...]
    in_time: bool = False
    share: float = 1.0


class _Basis(NamedTuple):
    """With a = T y, the residuals change by Q y, and the prior is ½ Σ prior y². QᵀQ = 1 - prior."""

    T: Floats
    Q: Floats
    prior: Floats

    @classmethod
    def of(cls, columns: Floats, std: Floats) -> "_Basis":
        """For whitened columns. It leaves out what changes no residual."""
        with np.errstate(divide="ignore", over="ignore"):
            precision = np.where(std > 0, std**-2.0, 0.0)
        sizes = np.sqrt(np.square(columns).sum(axis=0) + precision) * (std > 0)
        T = np.diag(1 / np.where(sizes > 0, sizes, np.inf))
        if (limited := (std > 0) & (std < np.inf)).sum() > len(columns):  # most would be idle
            vectors = np.linalg.svd(columns[:, limited] * std[limited], full_matrices=False)[2]
            mixed = np.zeros((len(std), len(vectors)))
            mixed[limited] = std[limited, None] * vectors.T
            sizes = np.sqrt(np.square(columns @ mixed).sum(axis=0) + 1)
            T = np.hstack([T[:, ~limited], mixed / sizes])
        # A Gram matrix resolves half of the digits, and columns such as 1 and a timestamp differ in
        # the other half. So what is faint in one pass is magnified for the next.
        Q = columns @ T
        for k in range(3):
            values, vectors = np.linalg.eigh(Q.T @ Q + (T.T * precision) @ T)
            kept = values > (_ROUNDING if k else -1)
            lengths: Floats = np.sqrt(values[kept].clip(_ROUNDING))
            mix: Floats = vectors[:, kept] / lengths
            T, Q = T @ mix, Q @ mix
            if values.min(initial=1) > 1e-3:
                break
        prior, vectors = np.linalg.eigh((T.T * precision) @ T)
        mix = vectors[:, kept := prior < 1 - _ROUNDING]
        return cls(T @ mix, Q @ mix, prior[kept].clip(0))


class Cost:
    """A misfit's data, as a function of the model's flat readings. It keeps the last `Fit`."""

    def __init__(self, misfit: Misfit, data: Data) -> None:
        self.misfit, self.data = misfit, data
        given = list(filter(None, misfit._columns))
        self._std = np.concatenate([[], *(columns.std for columns in given)])
        none = np.zeros((data.values.size, 0))
        offsets, self.gains = (c.rows_for(data) if c else none for c in misfit._columns)
        self._offsets = data.whitened(offsets) if offsets.size else offsets
        self._last: Fit | None = None

    def at(self, readings: Floats, guides: Mapping[Any, Guiding]) -> "Fit":
        """The fit for these, with the misfit's guide if it has one."""
        last, guide = self._last, guides.get(self.misfit)
        if not (last and last.guide is guide and np.array_equal(last.readings, readings)):
            with np.errstate(over="ignore", invalid="ignore"):
                last = self._last = Fit(self, readings.copy(), guide)
        return last

    def basis(self, readings: Floats) -> _Basis:
        """That of the columns."""
        if not self.gains.size:
            return self._fixed
        gains = self.data.whitened(scaled_rows(readings, self.gains))
        return _Basis.of(np.hstack([self._offsets, gains]), self._std)

    @cached_property
    def _fixed(self) -> _Basis:
        return _Basis.of(self._offsets, self._std)


class Fit:
    """The cost at some readings, and its derivatives by them. Nothing here is collective.

    Attributes:
        value: The cost, which is not finite unless the readings are.
        residuals: r, with zeros for missing readings.
        nuisance: The numbers a of the offsets, and ``gains`` those of the gains.
        guide: How the cost is tamed, while a search first places the regions.
    """

    def __init__(self, cost: Cost, readings: Floats, guide: Guiding | None) -> None:
        data, self.readings, self.guide = cost.data, readings, guide
        self.loss = cost.misfit._loss
        if self.guide and self.guide.convex and self.loss is STUDENT:
            self.loss = LEADER
        self.misfit, self.data = cost.misfit, data
        readings = np.where(data.present, readings, 0.0)
        r = data.whitened(readings - np.nan_to_num(data.values).ravel())
        if not np.isfinite(r @ r):
            readings = np.zeros_like(readings)
        base = readings if self.guide is None else self.guide.readings
        self._basis = T, Q, prior = cost.basis(base)
        y = -r @ Q
        if len(y) and self.loss is not GAUSSIAN and np.isfinite(r @ r):
            y = -np.clip(r, -(far := LEADER.FAR * (1 + np.median(np.abs(r)))), far) @ Q
            for loss in [LEADER, STUDENT] if self.loss is STUDENT else [self.loss]:
                y = _minimized(loss, r, self._basis, y)
        self.residuals = r + Q @ y
        self.value = float(self.loss.value(self.residuals).sum() + prior @ y**2 / 2)
        self.nuisance, self.gains = np.split(T @ y, [len(T) - cost.gains.shape[1]])
        self._factors = 1 + cost.gains @ self.gains * (self.guide is None)

    @cached_property
    def gradient(self) -> Floats:
        """By the readings."""
        slopes = self.loss.stiffness(self.residuals) * self.residuals
        return self._factors * self.data.whitened(slopes, transpose=True)

    def weighed(self, rows: Floats) -> Floats:
        """The Gauss-Newton Hessian times each row."""
        columns, B = self._forwards(rows.T), self._absorbed
        return self._backwards(columns - B @ (B.T @ columns) if B.size else columns).T

    def root(self, jacobian: Any) -> Root:
        """That of the same Hessian in other unknowns. A sparse Jacobian stays sparse."""
        rows, B = self._forwards(jacobian), self._absorbed
        if not self.data.present.all():
            rows, B = (
                (rows.tocsr() if issparse(rows) else rows)[self.data.present],
                B[self.data.present],
            )
        if not B.size:
            return Root.of(rows)
        if issparse(rows):
            return Root(rows, (rows.T @ B).T)
        shares, vectors = np.linalg.eigh(B.T @ B)
        half = (vectors / (1 + np.sqrt(np.clip(1 - shares, 0, 1)))) @ vectors.T
        return Root.of(rows - B @ (half @ (B.T @ rows)))

    @property
    def freedom(self) -> float:
        """The number of readings, less what the nuisance and the gains have taken of it."""
        return float(self.data.present.sum() - np.sum(self._absorbed**2))

    @cached_property
    def _scales(self) -> Floats:
        return np.sqrt(self.loss.stiffness(self.residuals))

    @cached_property
    def _absorbed(self) -> Floats:
        """Columns B, such that fitting a takes B Bᵀ off the Hessian in the scaled residuals.

        The gains follow with some reluctance. Or by this model, all of u could fade at no cost.
        """
        (T, Q, prior), count = self._basis, len(self.gains) * (self.guide is None)
        if (self.loss is GAUSSIAN and not count) or not Q.size:
            return Q
        Q = self._scales[:, None] * Q
        shares = T[len(T) - count :] / np.maximum(np.abs(1 + self.gains[:count, None]), 1)
        damping = 2 * RELUCTANCE * self.value / max(count, 1) * shares.T @ shares
        values, vectors = np.linalg.eigh(Q.T @ Q + np.diag(prior) + damping)
        return Q @ (vectors / np.sqrt(np.maximum(values, _ROUNDING * values[-1])))

    def _forwards(self, columns: Any) -> Any:
        return scaled_rows(self._scales, self.data.whitened(scaled_rows(self._factors, columns)))

    def _backwards(self, columns: Floats) -> Floats:
        columns = self.data.whitened(scaled_rows(self._scales, columns), transpose=True)
        return scaled_rows(self._factors, columns)


def _minimized(loss: Loss, r: Floats, basis: _Basis, y: Floats) -> Floats:
    """Newton's method. Where that fails, the Hessian leans towards reweighted least squares."""
    _, Q, prior = basis

    def value(y: Floats) -> float:
        return float(loss.value(r + Q @ y).sum() + prior @ y**2 / 2)

    least, lean = value(y), 0.1
    for _ in range(200):
        stiffness = loss.stiffness(now := r + Q @ y)
        slope, bends = (stiffness * now) @ Q + prior * y, loss.bend(now)
        bends += lean * (stiffness - bends)
        step = -np.linalg.lstsq((Q.T * bends) @ Q + np.diag(prior), slope, rcond=None)[0]
        gain = -slope @ step
        if 0 <= gain <= _ROUNDING * least:
            return y + step
        if gain > 0 and (new := value(y + step)) <= least - 0.1 * gain:
            y, least, lean = y + step, new, lean / 10
        elif lean == 1:
            break
        else:
            lean = min(max(10 * lean, 1e-3), 1)
    return y
