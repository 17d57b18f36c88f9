"""A penalty whose wells leave the longest waves alone.

Where the data see nothing, wells make that wave grow first which the total variation resists least.
It is the longest: the materials part into a few wide bands, and many small regions are lost.
"""

import itertools

import numpy as np
from scipy.sparse import csr_matrix

from ...._backend.arrays import Floats
from ...._backend.collective import totals
from ...._backend.tuning import Inverse
from ...._steps.problem import Problem
from .penalty import Penalty, Terms


def coarse_hats(problem: Problem, random: np.random.Generator) -> csr_matrix:
    """Those of a lattice that lies anywhere by chance, each as a row of values at the vertices."""
    dim = problem.grid.V.mesh.geometry.dim
    places = Inverse.WAVES * problem.positions[:, :dim] + random.random(dim)
    corners = places.astype(int)[:, None] + list(itertools.product((0, 1), repeat=dim))
    values = (1 - np.abs(places[:, None] - corners)).prod(axis=2)
    nodes, starts = corners @ (Inverse.WAVES + 2) ** np.arange(dim), np.arange(len(values) + 1)
    shape = len(values), (Inverse.WAVES + 2) ** dim
    return csr_matrix((values.ravel(), nodes.ravel(), starts * 2**dim), shape).T.tocsr()


class ShortWells:
    """Wells are concave parabolas. This adds back their part in the means under the ``hats``."""

    def __init__(self, problem: Problem, penalty: Penalty, hats: csr_matrix) -> None:
        self._penalty, self._grid = penalty, problem.grid
        self._sums = csr_matrix(hats.multiply(penalty.pull))
        self._spread, self._weights = self._sums.T, totals(problem.comm, hats @ penalty.pull)
        self._weights = self._weights[:, None] + np.finfo(float).tiny

    def __call__(self, x: Floats) -> Terms:
        terms, weights = self._penalty(x), self._weights
        sums = totals(self._grid.comm, self._sums @ x.reshape(-1, self._grid.m))
        means = sums / weights - sums.sum(axis=0) / weights.sum()
        value = terms.value + float(np.sum(weights * means**2))
        return Terms(value, terms.gradient + 2 * (self._spread @ means).ravel(), terms.diagonal)
