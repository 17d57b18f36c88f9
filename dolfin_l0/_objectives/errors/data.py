"""Measured values, and the matrix W that turns their errors into independent ones of size one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, solve_triangular
from scipy.sparse import diags, issparse

from ..._backend.arrays import Floats, Mask

_MOST_BYTES = 2**28  # of a covariance's factors


class Covariance:
    """A matrix, and its factor for each set of present readings as far as they fit the memory.

    If ``symmetric``, W is the correlations' inverse square root. That keeps each of its rows as
    near to one reading as can be, so that a loss can tell an outlier. Otherwise Cholesky's will do.
    """

    def __init__(self, matrix: Floats, *, symmetric: bool) -> None:
        self.matrix, self._symmetric = matrix, symmetric
        self._factors: dict[bytes, Floats] = {}

    def whitened(self, present: Mask, columns: Floats, transpose: bool) -> Floats:
        """W or its transpose, times columns that have a row for each present reading."""
        factor = self.factor(present)
        if self._symmetric:
            return (factor.T if transpose else factor) @ columns
        return solve_triangular(factor, columns, trans=int(not transpose), check_finite=False)

    def factor(self, present: Mask) -> Floats:
        """W, or the triangle that it is the inverse transpose of."""
        if (key := present.tobytes()) not in self._factors:
            if len(self._factors) * self.matrix.nbytes > _MOST_BYTES:
                self._factors.popitem()  # the latest, so that the first serve the next sweep
            matrix = self.matrix[np.ix_(present, present)]
            try:
                if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
                    raise LinAlgError
                factor = cho_factor(matrix)[0]
            except (LinAlgError, ValueError):
                raise ValueError(
                    "covariance must be finite, symmetric and positive definite."
                ) from None
            if self._symmetric:
                sizes = np.sqrt(matrix.diagonal())
                _, values, vectors = np.linalg.svd(np.triu(factor) / sizes)
                factor = (vectors.T / values) @ vectors / sizes
            self._factors[key] = factor
        return self._factors[key]


@dataclass(frozen=True, eq=False)
class Data:
    """``values`` and ``noise`` have a row for each time step. A vector holds all rows in turn."""

    values: Floats
    noise: Floats
    covariance: Covariance | None

    @classmethod
    def joined(cls, parts: Sequence["Data"]) -> "Data":
        """The steps of several."""
        values, noise = np.vstack([p.values for p in parts]), np.vstack([p.noise for p in parts])
        return cls(values, noise, parts[0].covariance)

    def step(self, k: int) -> "Data":
        """That one alone."""
        return Data(self.values[k : k + 1], self.noise[k : k + 1], self.covariance)

    def copy(self) -> "Data":
        """One that stays as it is if the user refills the arrays."""
        return Data(self.values.copy(), self.noise.copy(), self.covariance)

    def equals(self, other: "Data") -> bool:
        """Whether both have the same numbers."""
        pairs = (self.values, other.values), (self.noise, other.noise)
        return self is other or all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    @cached_property
    def present(self) -> Mask:
        """The readings that are not missing."""
        return (~np.isnan(self.values) & ~np.isinf(self.noise)).ravel()

    def range_over_noise(self, readings: Floats) -> Floats:
        """How far the values and a model's readings reach, in units of each one's noise."""
        if not self.present.any():
            return np.zeros(self.values.size)
        both = np.append(self.values.ravel()[self.present], readings[self.present])
        sizes = 1.0 if self.covariance is None else np.sqrt(self.covariance.matrix.diagonal())
        return np.where(self.present, np.ptp(both) / (self.noise * sizes).ravel(), 0.0)

    def whitened(self, columns: Any, *, transpose: bool = False) -> Any:
        """W or its transpose, times a vector or a matrix. Missing readings give zeros."""
        if self.covariance is None:
            return scaled_rows(self._scales, columns)
        columns = columns.toarray() if issparse(columns) else columns
        result, count = np.zeros(columns.shape), self.values.shape[1]
        for k, present in enumerate(self.present.reshape(-1, count)):
            if len(rows := k * count + np.flatnonzero(present)):
                result[rows] = self.covariance.whitened(present, columns[rows], transpose)
        return result

    @cached_property
    def _scales(self) -> Floats:
        return self.present / np.where(self.present, self.noise.ravel(), 1.0)


def scaled_rows(factors: Floats, columns: Any) -> Any:
    """A vector, an array or a sparse matrix, with each row times its factor. It may be no copy."""
    if (factors == 1).all():
        return columns
    if issparse(columns):
        return diags(factors) @ columns
    return (np.where(factors != 0, columns.T, 0.0) * factors).T
