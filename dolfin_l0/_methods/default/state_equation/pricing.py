"""A price that noise alone does not pay, for ``price="auto"``.

A region of one vertex with a free value gains half a χ² of one degree of freedom from the noise. It
costs the price of the cells around it, and its fee. The price is the least at which the chance that
any of them pays is small. Larger regions are more numerous, but at that price their outlines' cost
outgrows their number.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from ...._backend.collective import total
from ...._objectives.errors.diagnosis import robust_variance, variance_of
from ...._steps.problem import Problem
from . import tuning
from .penalty import least_share
from .quadratic import Quadratic


def unit_price(problem: Problem) -> float:
    """For noise whose variance is 1 in units of f."""
    grid = problem.grid
    stars = grid.around(grid.costs) * least_share(problem)
    stars = stars[(stars > 2 * grid.corners * grid.unit) & problem.space.free.any(axis=1)]
    mean = total(grid.comm, stars) / (total(grid.comm, len(stars)) or 1.0) or 1.0

    def excess(order: float) -> float:
        chances = erfc(np.sqrt(order * stars / mean + tuning.FEE))
        return grid.m * total(grid.comm, chances) - tuning.CHANCE

    low, high = tuning.ORDERS
    return (
        low if excess(low) < 0 else high if excess(high) > 0 else brentq(excess, low, high)
    ) / mean


def variance_at(problem: Problem, about: Quadratic, *, sharp: bool = False) -> float:
    """That of the residuals, in units of f. It is 1 if they do not speak against that.

    A ``sharp`` function has taken about a degree of freedom for each vertex's worth of outline.
    """
    H, comm = about.H, problem.comm
    if readings := problem.model.readings(about.x):
        variance, count = variance_of(readings)
    elif H.eigenvalues.any():  # a misfit in the forms has residuals along the Hessian's modes
        variance, count = robust_variance(about.residuals**2), len(H.eigenvalues)
    else:  # or at each dof, whose slope has the variance times its curvature
        seen = (H.diagonal > 0) & problem.space.free.ravel()
        count = total(comm, seen) or 1.0
        variance = total(comm, about.slope[seen] ** 2 / H.diagonal[seen]) / count
    if sharp:
        grid = problem.grid
        taken = problem.constraint.measure(about.x) / grid.capacity * grid.starts[-1] / grid.corners
        variance /= max(1 - taken / count, 0.2)
    slack = tuning.MISSTATED * math.exp(3 * math.sqrt(2 / count))
    return comm.bcast(1.0 if 1 / slack < variance < slack else variance)
