"""From a field between 0 and 1 to a design: it is blurred, and then drawn towards the levels."""

import math

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, largest
from ...._backend.solvers import JACOBI, Solver
from ...._backend.tuning import Designs
from ...._constraint.box import Box
from ...._constraint.edge_matrix import EdgeMatrix
from ...._constraint.subspace import Subspace
from ...._steps.problem import Problem


class Shapes:
    """For a scalar u in a finite box. Without levels, the ends of the box take their place.

    Attributes:
        levels: In a column, from ``low`` to ``low + span``.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, box, comm = problem, problem.box, problem.comm
        ends = [[-largest(comm, -box.lower)], [largest(comm, box.upper)]]
        self.levels = np.array(ends) if box.levels is None else box.levels
        self.low, self.span = self.levels[0, 0], float(np.ptp(self.levels))
        self._knots = self.scaled(self.levels[:, 0])
        self._blur: tuple[float, Solver] | None = None

    def scaled(self, x: Floats) -> Floats:
        """Values of u as those of the field."""
        return (x - self.low) / self.span

    def thickness(self, share: float, K: float) -> float:
        """That of members which fill this share of the mesh, and whose outlines take all of K."""
        grid = self._problem.grid
        cell, width = ((grid.volume / n) ** (1 / grid.tdim) for n in (grid.starts[-1], 1))
        layers = max(K / grid.capacity, 1e-9) * (grid.tdim if grid.on_facets else 1)
        return min(cell * max(min(share, 1 - share), 0.02) / layers, width / 4)

    def blur_by(self, radius: float) -> None:
        """From now on, solve (1 - ½ radius² Δ) blurred = field."""
        grid, constraint = self._problem.grid, self._problem.constraint
        if constraint.on_values or (self._blur and abs(self._blur[0] - radius) < 0.05 * radius):
            return
        points = grid.local(grid.V.tabulate_dof_coordinates()[: grid.n])
        lengths = constraint.D2(
            np.square(np.diff(points[constraint.ends], axis=1)).sum(axis=(1, 2))
        )
        weights = constraint.D2_transposed(radius**2 / 2 * grid.tdim * grid.volumes / lengths)
        space = Subspace(constraint, Box.everything(grid.n, 1))
        self._blur = radius, Solver(JACOBI, EdgeMatrix(space).matrix(weights, grid.mass))

    def design(self, z: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        """u, its derivative by the blurred field, and where it lies between its two levels."""
        blurred = np.clip(self.blurred(z * self._problem.grid.mass), 0, 1)
        k = np.clip(np.searchsorted(self._knots, blurred) - 1, 0, len(self._knots) - 2)
        gap, scale = np.diff(self._knots)[k], 2 * math.tanh(sharpness / 2)
        curve = np.tanh(sharpness * ((blurred - self._knots[k]) / gap - 0.5))
        between = 0.5 + curve / scale
        x = self.low + self.span * (self._knots[k] + gap * between)
        slope = self.span * sharpness * (1 - curve**2) / scale
        box = self._problem.box
        barred = (x < box.lower.ravel() - 1e-9 * self.span) | (
            x > box.upper.ravel() + 1e-9 * self.span
        )
        return box.clip(x), slope * ~barred, np.where(barred, 0.0, between)

    def pulled_back(self, slope: Floats, row: Floats) -> Floats:
        """A derivative by u as one by the field, given the ``slope`` of the `design`."""
        return self.blurred(slope * row) * self._problem.grid.mass

    def rounded(self, x: Floats) -> Floats:
        """The nearest levels."""
        box = self._problem.box
        if box.levels is not None:
            return box.nearest_levels(x)
        return box.clip(self.levels[(self.scaled(x) > 0.5).astype(int), 0])

    def variation(self, x: Floats) -> tuple[float, Floats]:
        """The total variation in units of K, for jumps between neighbouring levels. With slope."""
        grid, constraint = self._problem.grid, self._problem.constraint
        gap = self.span if grid.tallest else float(np.median(np.diff(self.levels[:, 0])))
        edges = (
            grid.corners
            if constraint.on_values
            else (grid.corners**2 / 4 if grid.boxes else grid.corners - 1)
        )
        differences, unit = constraint.D1(x), gap**2 * edges
        sizes = np.sqrt(constraint.w(differences) / unit + Designs.SMOOTHING**2)
        weights = constraint.D2_transposed(grid.costs / sizes / unit)
        slope = constraint.D1_transposed(weights, differences)
        return dot(grid.comm, grid.costs, sizes - Designs.SMOOTHING), slope

    def blurred(self, load: Floats) -> Floats:
        """The field whose values times the masses are ``load``, after the blur."""
        if self._blur is None:
            return load / self._problem.grid.mass
        return self._blur[1].solve(load, 1e-7)
