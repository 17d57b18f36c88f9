"""A price that noise alone does not pay, for ``price="auto"``. All is in the noise's variances.

Noise pays in two ways. Along an outline, the number of ways to go on outweighs a price of less than
about 3.5 for the cells around a vertex, and the outline melts. And among n places for a new region,
the best gains about log n. Where regions have values of their own, a fee for each value covers the
second. The price can then stay near the first, and shrinks objects least.
"""

import math

from ...._backend.arrays import Floats
from ...._backend.matrices import Matrix
from ...._objectives.errors.diagnosis import scatter_of
from ...._objectives.model import scatter
from ...._steps.problem import Problem
from . import tuning
from .penalty import least_share


def unit_price(problem: Problem, *, fees: bool) -> tuple[float, float]:
    """The price, and the fee if there can be ``fees``."""
    grid = problem.grid
    star = grid.total_units * grid.unit * grid.corners / grid.starts[-1] * least_share(problem)
    places = math.log(grid.unknowns)
    if fees:
        return tuning.FIRM / star, max(places - 1, tuning.FEE)
    return max(places + tuning.MARGIN, tuning.FIRM) / star, 0.0


def variance_at(problem: Problem, x: Floats, *, sharp: bool = False, unknown: float = 1.0) -> float:
    """That of the residuals, in units of f. It is 1 if they do not speak against that.

    A ``sharp`` function has taken about a degree of freedom for each vertex's worth of outline.
    An f that has no residuals gives the value ``unknown``.
    """
    model, grid = problem.model, problem.grid
    if readings := model.readings(x):
        squares, count = scatter_of(readings)
    elif isinstance(hessian := model.assembled and model.hessian(x), Matrix):
        squares, count = scatter(model.gradient(x), hessian)
    else:
        squares, count = model.scatter(x)
    if count == 0:
        return unknown
    taken = sharp and problem.constraint.measure(x) / grid.capacity * grid.starts[-1] / grid.corners
    variance = squares / max(count - taken, count / 5)
    slack = tuning.MISSTATED * math.exp(3 * math.sqrt(2 / count))
    return problem.comm.bcast(1.0 if 1 / slack < variance < slack else variance)
