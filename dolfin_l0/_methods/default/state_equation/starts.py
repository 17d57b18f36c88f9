"""Where chains start: from a smooth function, or from the bare ground."""

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import largest, total, totals
from ...._steps.monitor import Monitor
from ...._steps.problem import Problem
from ...._steps.projection import Projection
from ...._steps.rounding import density, select
from .walk import VertexGraph


def segmented(problem: Problem, x: Floats, size: float, monitor: Monitor) -> Floats | None:
    """A function near x that is sharp: the nearest levels, or a fit with at most this support."""
    if problem.box.levels is not None:
        return problem.box.nearest_levels(x)
    if problem.constraint.on_values:
        return flattened(problem, x, size)
    fit = Projection(problem, problem.grid.budget(size)).fit(x, monitor)
    return None if fit is None else problem.box.clip(fit)


def flattened(problem: Problem, x: Floats, size: float) -> Floats | None:
    """x as it is on the cells where it varies most, and flat on the others."""
    space = select(
        problem, x, problem.grid.per_cost(density(problem, x, None)), problem.grid.budget(size)
    )
    return None if space is None else space.project(x)


def afresh(
    vertices: VertexGraph, x: Floats, reach: float, *, to_bounds: bool
) -> tuple[Floats, Floats]:
    """The value of x's largest region everywhere, and levels at that ``reach`` around it.

    A free value has no way to begin a region, while a level has. The levels may also go all the
    way ``to_bounds``, where there are any. They then start from the mean of x, in case its largest
    region is a faint stand-in for something small and strong.
    """
    box, grid = vertices.problem.box, vertices.problem.grid
    inside = (vertices.pieces.labels(x, 1, 1)[0] == 0) | to_bounds
    ground = totals(grid.comm, x.reshape(-1, grid.m)[inside].sum(axis=0)) / total(grid.comm, inside)
    low = [-largest(grid.comm, -column) for column in box.lower.T]
    high = [largest(grid.comm, column) for column in box.upper.T]
    steps = np.vstack([np.zeros(grid.m), np.eye(grid.m), -np.eye(grid.m)])
    ends = np.where(steps > 0, high, np.where(steps < 0, low, ground))
    levels = np.where(
        to_bounds & np.isfinite(ends), ends, np.clip(ground + reach * steps, low, high)
    )
    return box.clip(np.tile(levels[0], grid.n)), levels
