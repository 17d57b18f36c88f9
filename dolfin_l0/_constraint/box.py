"""The values that each dof may take."""

from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Floats, Ints


@dataclass(frozen=True)
class Box:
    """An interval for each owned vertex and component. Dirichlet data are intervals of no width.

    Attributes:
        lower: The lower ends, of shape (n, m); -inf where there is none.
        upper: The upper ends.
        bounded: Whether the user has set bounds or levels. The same on all ranks.
        levels: The rows that a result must choose from at each vertex, if there are any.
        mixtures: Whether values along an outline may also lie between the levels on its sides.
    """

    lower: Floats
    upper: Floats
    bounded: bool = False
    levels: Floats | None = None
    mixtures: bool = False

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

    def nearest_kinds(self, x: Floats) -> Ints:
        """For each vertex, the number of the nearest level within its intervals, or -1."""
        assert self.levels is not None
        values = x.reshape(self.lower.shape)
        kinds, least = np.full(len(values), -1), np.full(len(values), np.inf)
        for kind, level in enumerate(self.levels):
            distance = np.square(values - level).sum(axis=1)
            allowed = ((self.lower <= level) & (level <= self.upper)).all(axis=1)
            nearer = (distance < least) & allowed
            kinds[nearer], least[nearer] = kind, distance[nearer]
        return kinds

    def nearest_levels(self, x: Floats) -> Floats:
        """The vector of those, with NaN where there is none."""
        assert self.levels is not None
        kinds = self.nearest_kinds(x)
        return np.where(kinds[:, None] < 0, np.nan, self.levels[kinds]).ravel()

    def unmixed(self, x: Floats) -> Floats:
        """The function whose support counts for a result x."""
        return self.nearest_levels(x) if self.mixtures else x
