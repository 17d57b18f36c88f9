"""A smooth stand-in for the support's measure, anywhere between total variation and that."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...._backend.arrays import Floats
from ...._backend.collective import anywhere, largest, total, totals
from ...._backend.kernels import Kernels
from ...._backend.tuning import Inverse
from ...._steps.problem import Problem

KERNELS = Kernels(__file__)


class Terms(NamedTuple):
    """A penalty's value and gradient, and the diagonal of a quadratic that lies above it."""

    value: float
    gradient: Floats
    diagonal: Floats


class Penalty:
    """Σ cost ψ(s), for the variation s of each cell in units of a jump of this ``height``.

    ψ(s) = log(1 + bend s) / log(1 + bend) is s itself for ``bend`` 0, so that the sum is the total
    variation, and tends to 1 for every s > 0 as the bend grows. Wells of this ``depth`` draw the
    values to the levels: halfway between two, a layer of vertices costs depth / 4 outlines.
    Below the ``smoothing``, s counts by its square.
    """

    def __init__(
        self,
        problem: Problem,
        height: float,
        bend: float = 0,
        depth: float = 0,
        smoothing: float = Inverse.SMOOTHING,
    ) -> None:
        self._problem, self._bend, self._smoothing, grid = problem, bend, smoothing, problem.grid
        # A jump cuts off one corner of a simplex, or halves a box.
        squares = grid.corners / 4 if grid.boxes else 1 - 1 / grid.corners
        self._scale = 1 / (height**2 * (grid.corners if problem.constraint.on_values else squares))
        ends = np.array([smoothing, 1.0])
        self._unit = float(np.ptp(np.log1p(bend * ends) / bend if bend else ends))
        self._wells, self._share = None, min(height / grid.tallest, 1) if grid.tallest else 1.0
        if grid.tallest:  # the total variation is the cost itself
            self._bend, self._unit = 0.0, float(np.ptp(ends))
        if depth and (levels := problem.box.levels) is not None and len(levels) > 1:
            depths = depth * self._unit * grid.around(grid.costs) / (2 * grid.tdim)
            self._wells = depths, levels, gaps(levels), len(levels), smoothing

    @property
    def pull(self) -> Floats:
        """For each vertex, c such that its wells are about -c |x|² and linear terms."""
        if self._wells is None:
            return np.zeros(self._problem.grid.n)
        depths, _, widths, *_ = self._wells
        return depths * self._share / (self._unit * np.median(widths) ** 2)

    def __call__(self, x: Floats) -> Terms:
        grid, values = self._problem.grid, self._problem.grid.values(x)
        gradient, diagonal = np.zeros((2, *values.shape))
        on_values = self._problem.constraint.on_values
        cells = grid.cells, *grid.cells.shape, grid.m, grid.costs, on_values
        shape = self._scale, self._smoothing, self._bend
        value = KERNELS.variation(*cells, values, *shape, gradient, diagonal)
        if self._wells is not None:
            value += KERNELS.wells(grid.n, grid.m, x, *self._wells, gradient, diagonal)
        unit = self._unit / self._share
        gradient, diagonal = (grid.collect(a).ravel() / unit for a in (gradient, diagonal))
        return Terms(total(grid.comm, value) / unit, gradient, diagonal)


def least_share(problem: Problem) -> float:
    """What a jump between neighbouring levels takes of a cell's cost."""
    tallest, levels = problem.grid.tallest, problem.box.levels
    return min(float(np.median(gaps(levels))) / tallest, 1) if tallest and levels is not None else 1


def gaps(levels: Floats) -> Floats:
    """Each level's distance from the nearest other."""
    return KDTree(np.unique(levels, axis=0)).query(levels, k=2)[0][:, 1]


def height_of(problem: Problem, x: Floats) -> float:
    """About the jump that x would have if it were sharp; 0 if it is flat."""
    grid, values = problem.grid, x.reshape(problem.fixed.shape)
    if not anywhere(grid.comm, problem.constraint.support(x)):
        return 0.0
    if not problem.constraint.on_values:
        values = values - totals(grid.comm, grid.mass @ values) / grid.volume
    top = largest(grid.comm, np.abs(values))
    squares = np.square(values / top).sum(axis=1)  # they weigh too, so the ground counts little
    mean = total(grid.comm, grid.mass * squares**2) / total(grid.comm, grid.mass * squares)
    return top * math.sqrt(mean)
