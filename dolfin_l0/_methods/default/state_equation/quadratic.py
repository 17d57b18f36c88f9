"""The quadratic model of f about a point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.matrices import Action, Matrix
from ...._objectives.errors.diagnosis import MEDIAN_SQUARE
from ...._objectives.model import Model
from .hessian import Hessian


@dataclass(frozen=True, eq=False)
class Quadratic(Model):
    """f(x + δ) ≈ objective + slope · δ + ½ δᵀ H δ, at no cost in solves."""

    x: Floats
    objective: float
    slope: Floats
    H: Hessian

    quadratic = from_forms = True
    most_iterations = (60, 60)  # further ones go into directions that the model hardly knows

    def value(self, x: Floats) -> float:
        H, step = self.H, x - self.x
        modes = H.comm.bcast(H.signs @ H.coordinates(step) ** 2)
        return self.objective + dot(H.comm, step, self.slope + H.rest_times(step) / 2) + modes / 2

    def gradient(self, x: Floats) -> Floats:
        return self.both(x)[1]

    def both(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        step = x - self.x
        bend = self.H @ step
        return self.objective + dot(self.H.comm, step, self.slope + bend / 2), self.slope + bend

    def hessian(self, x: Floats) -> Action:
        return Action(self.H.__matmul__, self.H.times_rows)

    def sparse_part(self, x: Floats) -> Matrix | None:
        return self.H.sparse

    def scaled(self, factor: float) -> "Quadratic":
        """The model of so many times f."""
        if factor == 1:
            return self
        H, root = self.H, np.sqrt(factor)
        sparse = H.sparse and H.sparse.scaled(np.full_like(self.x, root))
        parts = {"U": root * H.U, "eigenvalues": factor * H.eigenvalues, "tail": factor * H.tail}
        H = replace(H, sparse=sparse, **parts)
        return Quadratic(self.x, factor * self.objective, factor * self.slope, H)

    @cached_property
    def residuals(self) -> Floats:
        """For each eigenvector, the number ρ such that its part of f is ½ (ρ + Uᵀδ)²."""
        values = self.H.eigenvalues
        return self.H.coordinates(self.slope / self.H.mass) / np.where(values > 0, values, np.inf)

    def is_noise(self) -> bool:
        """Whether all that is left of f looks like noise, with no residual that stands out."""
        return 0 < self.unevenness() < 2

    def unevenness(self) -> float:
        """The residuals' mean square over the variance: 1 for noise, and 0 if there are none."""
        squares, expected = np.sum(self.residuals**2), len(self.residuals) * self.variance()
        return float(squares / expected) if expected else 0.0

    def variance(self) -> float:
        """That of the data's noise in units of f. Most residuals hold nothing else."""
        count = len(self.H.eigenvalues) - self.H.negative
        if self.H.eigenvalues.any():
            return float(np.median(self.residuals**2) / MEDIAN_SQUARE)
        return 2 * max(self.objective, 0.0) / count if count else 0.0
