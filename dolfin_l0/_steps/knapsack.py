"""The best choice among independent changes, under a few linear conditions."""

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.tuning import Constraints


def choose(costs: Floats, rows: Floats, lower: Floats, upper: Floats) -> Mask:
    """The z of zeros and ones with about the least costs · z, and lower ≤ rows z ≤ upper.

    If none is found, it misses these as little as it can. The linear program leaves as many
    fractions as there are rows; those and the next most doubtful changes are enumerated.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    costs = costs / (np.abs(costs).max(initial=0) or 1.0)
    A, b = np.vstack([rows, -rows]), np.append(upper, -lower)
    sizes = np.abs(A).max(axis=1, initial=0)
    binding = (sizes > 0) & (np.maximum(A, 0).sum(axis=1) > b)
    A, b = A[binding] / sizes[binding, None], b[binding] / sizes[binding]
    reduced, chosen = costs, costs < 0
    if len(b) and len(costs) > Constraints.DOUBTFUL:
        ends = [(0, 1)] * len(costs) + [(0, np.inf)] * len(b)
        both = np.append(costs, np.full(len(b), Constraints.MISS)), np.hstack([A, -np.eye(len(b))])
        if (program := linprog(*both, b, bounds=ends, method="highs-ds")).success:
            reduced, chosen = costs - program.ineqlin.marginals @ A, program.x[: len(costs)] > 0.5
    open_ = np.argsort(np.abs(reduced), kind="stable")[: Constraints.DOUBTFUL]
    chosen[open_] = False
    options = (np.arange(2 ** len(open_))[:, None] >> np.arange(len(open_))) & 1
    misses = np.maximum(A @ chosen + options @ A[:, open_].T - b, 0).sum(axis=1)
    chosen[open_] = options[np.lexsort((options @ costs[open_], misses.round(12)))[0]]
    return chosen
