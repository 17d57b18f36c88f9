"""Where an objective ignores a constant added to u, as a pure Neumann energy does."""

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, largest
from .._backend.hashing import noise
from .._backend.matrices import Matrix
from .._constraint.box import Box
from .._constraint.grid import Grid
from .._constraint.regions import Regions
from .._objectives.evaluation import Evaluation

# The units of u are unknown, and a penalty may begin anywhere.
_HEIGHTS = 0.7549 * 10.0 ** np.array([0, 3, -3, 6, -6, 9, -9, 12, -12, 15, 18])


class Shifts:
    """How f responds at a point to a shift of one component on one connected part.

    Attributes:
        flat: Among the ``candidates``, the values whose shift the Hessian there does not see.
    """

    def __init__(
        self, point: Evaluation, grid: Grid, parts: Regions, candidates: Mask, box: Box
    ) -> None:
        self._point, self._parts, self._x, self._box = point, parts, point.x, box
        self._grid = grid
        self._comm, self._shape = grid.comm, candidates.shape
        n, m = self._shape
        self._shifts = np.tile(np.eye(m), n)
        hessian = point.hessian()
        assert isinstance(hessian, Matrix)
        self._noise = 1e-14 * self._sizes(hessian.diagonal())
        responses = [self._sizes(hessian @ shift).sum(axis=1) for shift in self._shifts]
        self.flat: Mask = candidates & (np.column_stack(responses) <= self._noise)

    def ignored(self) -> Mask:
        """Those of ``flat`` whose shift changes ∇f nowhere.

        That is proven if f is quadratic, or sees u through its gradient only. Otherwise it is
        tried in both directions and over thirty orders of magnitude, from flat and rough points.
        """
        model, ignored = self._point.model, self.flat.copy()
        if model.quadratic or not model.sees_values:
            return ignored
        grid = self._grid
        rough = 1e-2 * noise(grid.starts[grid.comm.rank] * grid.m + np.arange(len(self._x)), 0)
        for height in _HEIGHTS:
            for base in (height * rough, np.zeros_like(rough)):
                if not anywhere(self._comm, ignored):
                    return ignored
                gradient = model.at(base).gradient
                sizes = self._sizes(gradient).sum(axis=1)
                for k, shift in enumerate(self._shifts):
                    for sign in (height, -height):
                        with np.errstate(invalid="ignore"):
                            change = self._sizes(model.at(base + sign * shift).gradient - gradient)
                        same = change.sum(axis=1) <= 1e-9 * sizes + height * self._noise[:, k]
                        ignored[:, k] &= same | ~np.isfinite(sizes)
        return ignored

    def check_balance(self, ignored: Mask) -> None:
        """Raise if f falls without end along one of these shifts."""
        box, gradient = self._box, self._point.gradient
        rate = self._parts.reduce(gradient.reshape(self._shape))
        rounding = 1e-6 * self._sizes(gradient) + self._noise * largest(self._comm, np.abs(self._x))
        lower, upper = (self._sizes(np.isfinite(end)) for end in (box.lower, box.upper))
        unbalanced = ignored & (np.abs(rate) > rounding) & (np.where(rate > 0, lower, upper) == 0)
        if anywhere(self._comm, unbalanced):
            raise ValueError(
                "objective is unbounded below: on a part of the mesh without Dirichlet data, "
                "adding a constant to u changes it at the steady rate "
                f"{largest(self._comm, np.abs(rate[unbalanced])):.3g}. Give that part a condition "
                "in bcs, add a reaction or Robin term, or make its load integrate to zero."
            )

    def _sizes(self, values: Floats) -> Floats:
        return self._parts.reduce(np.abs(values, dtype=np.float64).reshape(self._shape))
