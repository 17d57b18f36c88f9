"""The values that each dof may take."""

from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Floats


@dataclass(frozen=True)
class Box:
    """An interval for each owned vertex and component. Dirichlet data are intervals of no width.

    Attributes:
        lower: The lower ends, of shape (n, m); -inf where there is none.
        upper: The upper ends.
        bounded: Whether the user has set bounds or levels. The same on all ranks.
        levels: The rows that a result must choose from at each vertex, if there are any.
    """

    lower: Floats
    upper: Floats
    bounded: bool = False
    levels: Floats | None = None

    @classmethod
    def everything(cls, n: int, m: int) -> "Box":
        """No restriction."""
        return cls(np.full((n, m), -np.inf), np.full((n, m), np.inf))

    def holding(self, fixed: Floats) -> "Box":
        """The box that also prescribes the entries of ``fixed`` that are not NaN."""
        free = np.isnan(fixed)
        lower, upper = (np.where(free, end, fixed) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def clip(self, x: Floats) -> Floats:
        """The nearest vector within the intervals."""
        return np.clip(x, self.lower.ravel(), self.upper.ravel())

    def projected(self, x: Floats, gradient: Floats) -> Floats:
        """The gradient without the entries that press x against an end of its interval."""
        blocked = np.where(gradient > 0, x <= self.lower.ravel(), x >= self.upper.ravel())
        return np.where(blocked, 0.0, gradient)

    def nearest_levels(self, x: Floats) -> Floats:
        """The nearest vector of levels within the intervals."""
        assert self.levels is not None
        values = x.reshape(self.lower.shape)
        result, least = np.full_like(values, np.nan), np.full(len(values), np.inf)
        for level in self.levels:
            distance = np.square(values - level).sum(axis=1)
            nearer = (distance < least) & ((self.lower <= level) & (level <= self.upper)).all(
                axis=1
            )
            result[nearer], least[nearer] = level, distance[nearer]
        return result.ravel()
