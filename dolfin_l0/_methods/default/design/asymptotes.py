"""Steps of Svanberg's method of moving asymptotes, for distributed vectors between 0 and 1.

Each function is replaced by a convex one that is a sum over the dofs, with poles at a distance that
each dof adapts on its own. So a step suits slopes that are decades apart, without a Hessian.
"""

from mpi4py import MPI

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import totals
from ...._backend.tuning import Designs

FIRST_WIDTH = 0.3


class Asymptotes:
    """For dofs of this ``mass``, within ``lower`` and ``upper``.

    Attributes:
        widths: Each dof's distance from its poles.
        multipliers: The last step's, one for each condition.
    """

    def __init__(self, comm: MPI.Comm, mass: Floats, lower: Floats, upper: Floats) -> None:
        self._comm, self._mass, self._lower, self._upper = comm, mass, lower, upper
        self.widths, self.multipliers = np.full_like(mass, FIRST_WIDTH), np.empty(0)
        self._last, self._duals = np.zeros_like(mass), np.empty(0)

    def step(self, z: Floats, slopes: Floats, excess: Floats, widest: float) -> Floats:
        """The first row of ``slopes`` is f's. The others are those of conditions ``excess`` ≤ 0."""
        from scipy.optimize import minimize  # slow to import, and seldom needed

        comm, mass = self._comm, self._mass
        w = self.widths = np.clip(self.widths, 1e-3 * widest, widest)
        sizes = totals(comm, np.abs(slopes).sum(axis=1))
        sizes = np.where(sizes > 0, sizes, 1.0)
        g, excess = slopes / mass / sizes[:, None], excess / sizes[1:]
        floor = 1e-3 * np.abs(g) + 1e-6 / totals(comm, np.array([mass.sum()]))
        up, down = np.maximum(g, 0) + floor, np.maximum(-g, 0) + floor
        least, most = np.maximum(self._lower - z, -0.7 * w), np.minimum(self._upper - z, 0.7 * w)

        def moved(duals: Floats) -> Floats:
            p, q = (np.sqrt(a[0] + duals @ a[1:]) for a in (up, down))
            return np.clip(w * (q - p) / (p + q), least, most)

        def dual(duals: Floats) -> tuple[float, Floats]:
            d = moved(duals)
            changes = totals(comm, up @ (mass * w * d / (w - d)) - down @ (mass * w * d / (w + d)))
            return -(changes[0] + duals @ (changes[1:] + excess)), -(changes[1:] + excess)

        if len(self._duals) != len(excess):
            self._duals = np.ones(len(excess))
        if len(excess):
            options = {"ftol": 1e-13, "gtol": 1e-7, "maxfun": 100}
            ends = [(0, Designs.DEAREST)] * len(excess)
            self._duals = minimize(dual, self._duals, jac=True, bounds=ends, options=options).x
        step, self.multipliers = moved(self._duals), self._duals * sizes[0] / sizes[1:]
        self.widths = w * np.where(
            step * self._last < 0, 0.7, np.where(step * self._last > 0, 1.2, 1)
        )
        self._last = step
        return np.clip(z + step, self._lower, self._upper)
