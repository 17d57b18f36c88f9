"""The quadratic model of f about a point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.matrices import Action, Matrix
from ...._objectives.errors.diagnosis import MEDIAN_SQUARE
from ...._objectives.evaluation import PLAIN, Evaluation, Variant
from ...._objectives.model import Model
from .hessian import Hessian


@dataclass(eq=False)
class Quadratic(Model):
    """f(x + δ) ≈ objective + slope · δ + ½ δᵀ H δ about a ``point``, at no cost in solves."""

    point: Evaluation
    objective: float
    slope: Floats
    H: Hessian

    quadratic = from_forms = True
    most_iterations = (60, 60)  # further ones go into directions that the model hardly knows

    def __post_init__(self) -> None:
        super().__init__(self.point.model.setting)
        self.x = self.point.x

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Predicted(self, x, variant)

    def scaled(self, factor: float) -> "Quadratic":
        """The model of so many times f."""
        if factor == 1:
            return self
        H, root = self.H, np.sqrt(factor)
        sparse = H.sparse and H.sparse.scaled(np.full_like(self.x, root))
        parts = {"U": root * H.U, "eigenvalues": factor * H.eigenvalues, "tail": factor * H.tail}
        H = replace(H, sparse=sparse, **parts)
        return Quadratic(self.point, factor * self.objective, factor * self.slope, H)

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


class _Predicted(Evaluation):
    model: Quadratic

    @cached_property
    def objective(self) -> float:
        about, H, step = self.model, self.model.H, self.x - self.model.x
        modes = H.comm.bcast(H.signs @ H.coordinates(step) ** 2)
        return about.objective + dot(H.comm, step, about.slope + H.rest_times(step) / 2) + modes / 2

    @cached_property
    def gradient(self) -> Floats:
        return self.both()[1]

    def both(self) -> tuple[float, Floats]:
        about, step = self.model, self.x - self.model.x
        bend = about.H @ step
        return about.objective + dot(about.comm, step, about.slope + bend / 2), about.slope + bend

    def hessian(self) -> Action:
        return self.model.H.action

    def sparse_part(self) -> Matrix | None:
        return self.model.H.sparse
