"""Bounds on the sum of a sharp part and a background."""

from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.tuning import Eliminating
from ..._constraint.box import Box


@dataclass(frozen=True)
class Ends:
    """u is the sum, cut off at the ``box``. A corner would stall Newton's method, so it is rounded.

    Attributes:
        std: The background's at each dof.
    """

    box: Box
    std: Floats

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """u for a sum, and its slope."""
        lower, upper = self.box.lower.ravel(), self.box.upper.ravel()
        width = np.minimum(Eliminating.BLEND * self.std, (upper - lower) / 4) + 1e-300
        low, high = (np.clip(width + d, 0, 2 * width) for d in (lower - values, values - upper))
        inside = np.clip(values, lower - width, upper + width) + (low**2 - high**2) / (4 * width)
        return np.clip(inside, lower, upper), 1 - (low + high) / (2 * width)
