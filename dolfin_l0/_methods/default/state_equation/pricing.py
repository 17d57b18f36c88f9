"""A price that noise alone does not pay, for ``price="auto"``. All is in the noise's variances.

Noise pays in two ways. Along an outline, the number of ways to go on outweighs a price of less than
about 3.5 for the cells around a vertex, and the outline melts. And among n places for a new region,
the best gains about log n. Where regions have values of their own, a fee for each value covers the
second. The price can then stay near the first, and shrinks objects least.

Neither gain depends on a cell's size, so small cells pay a surcharge: see `surcharges.py`.
"""

import math
from dataclasses import replace

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.matrices import Matrix
from ...._backend.tuning import Inverse
from ...._objectives.errors.diagnosis import scatter_at_dofs, scatter_of
from ...._objectives.evaluation import Evaluation
from ...._steps.problem import Problem
from .penalized import Penalized
from .penalty import least_share
from .quadratic import Quadratic
from .regions import Pieces


def unit_price(problem: Problem, *, fees: bool) -> tuple[float, float]:
    """The price, and a region's fee. Without ``fees``, that is only what tiny cells lack."""
    grid, places = problem.grid, math.log(problem.grid.unknowns)
    star, fee = max(places + Inverse.MARGIN, Inverse.FIRM), 0.0
    if fees:
        star, fee = Inverse.FIRM, max(places - 1, Inverse.FEE)
    return star / (grid.priced_star * least_share(problem)), fee + star * grid.shortfall


def variance_at(problem: Problem, point: Evaluation, *, unknown: float = 1.0) -> float:
    """That of the residuals as they are, in units of f. An f that has none gives ``unknown``."""
    squares, count = _scatter(point)
    return _beside_stated(problem, squares / count, count) if count else unknown


def variance_beside_regions(problem: Problem, point: Evaluation) -> float:
    """The noise's, given a sharp fit. Infinite if that has used up the readings.

    It has taken about a degree of freedom for each vertex's worth of outline, and one for each free
    value. The search has also chosen where the regions begin, which takes more.
    """
    (squares, count), grid, x = _scatter(point), problem.grid, point.x
    if count == 0:
        return 1.0
    regions = 1 if problem.constraint.on_values else Pieces(problem).count(x)
    values = grid.m * regions * (problem.box.levels is None)
    left = count - problem.constraint.measure(x) / grid.priced_star - values
    if left < count / 5:
        return math.inf
    left = max(left - Inverse.CHOICE * (regions - 1), count / 5)
    return _beside_stated(problem, squares / left, left)


def variance_beside_stage(stage: Penalized, about: Quadratic, noise: float) -> float:
    """The same for a stage's minimizer, if the present estimate is ``noise``.

    Generalized cross-validation tells how well the fit would predict a reading that it has not
    seen. That does not fall when a lower price lets the fit follow the noise, but it includes the
    fit's own error. So it is the evidence for going below the stated noise, and otherwise a floor
    once half of the readings are used up.
    """
    problem = stage.hessians.problem
    squares, count = _scatter(about.point)
    if count == 0:
        return 1.0
    left = count - _freedom_taken(stage, about, 0.3 * math.sqrt(noise))
    # A search can tell that its price is too low, but not that it is too high. So if the stated
    # noise is near, and fits as well as this stage does, it gets its turn.
    if 1 < noise < Inverse.HOPEFUL and problem.comm.bcast(squares < 2 * count):
        return 1.0
    if not left > min(3 * math.sqrt(count), count / 2):  # the error of that count
        return math.inf
    left = min(left, count)
    unseen = squares * count / left**2
    variance = max(squares / left, unseen / 2, min(unseen, 1.0))
    return _beside_stated(problem, variance, left)


def _freedom_taken(stage: Penalized, about: Quadratic, size: float) -> float:
    """The trace of the map from a true u to its fit, from one probe of this ``size`` in the data.

    The probe runs on the model of f, and so takes no solves.
    """
    problem, H, x = stage.hessians.problem, about.H, about.x
    roots = np.sqrt(H.diagonal)
    signs = np.random.default_rng([problem.seed, H.comm.rank]).choice([-1.0, 1.0], len(x))
    change = size * signs / np.where(roots > 0, roots, np.inf)
    pull = (
        replace(H, sparse=None) if H.U.shape[1] else H
    ) @ change  # beside readings, S is a prior
    unsolved = problem.box.projected(x, about.slope + stage.price * stage.penalty(x).gradient)
    probed = replace(about, slope=about.slope - unsolved - pull)
    return dot(H.comm, signs * roots, stage.minimized(probed.at(x), probed, probed).x - x) / size


def _scatter(point: Evaluation) -> Floats:
    """The residuals' squares in units of f, and their degrees of freedom."""
    if readings := point.readings():
        return scatter_of(readings)
    if isinstance(hessian := point.model.assembled and point.hessian(), Matrix):
        return scatter_at_dofs(point.gradient, hessian)
    return point.scatter()


def _beside_stated(problem: Problem, variance: float, freedom: float) -> float:
    """1, unless an estimate with so many degrees of freedom speaks against that.

    That takes three standard errors downwards, and one upwards: too low a price fits the noise, and
    so confirms itself.
    """
    error, slack = math.sqrt(2 / freedom), math.log(Inverse.MISSTATED)
    agrees = variance > 0 and -slack - 3 * error < math.log(variance) < slack + error
    return problem.comm.bcast(1.0 if agrees else variance)
