"""The weighted largest-K set, by a parallel search for its threshold.

Items are ordered by falling value, and equal values by rising id. The set is the longest prefix of
that order that fits the budget. Each round splits the threshold's interval into 2048 parts and
reduces one histogram, so six rounds settle the 63 bits of a value and six more settle a tie.
The search ends early, typically after three rounds, once one item is left in doubt.
"""

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import totals
from .._backend.kernels import Kernels

_BINS = 2048
_SHIFTS = (52, 41, 30, 19, 8, 0)
_C = Kernels(__file__, basic=True, BINS=_BINS)


def largest_set(comm: MPI.Comm, values: Floats, weights: Ints, ids: Ints, budget: int) -> Mask:
    """Select by non-negative ``values`` until the next of the ``weights`` exceeds ``budget``."""
    # Non-negative doubles are ordered like their bit patterns.
    keys = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    chosen = np.zeros(len(keys), dtype=np.bool_)
    for shift in _SHIFTS * 2:
        histogram = totals(comm, _histogram(keys, weights, shift))
        fitting = np.cumsum(histogram[::-1, 0])
        whole_bins = int(np.searchsorted(fitting, budget, side="right"))
        budget -= int(fitting[whole_bins - 1]) if whole_bins else 0
        crossing = _BINS - 1 - whole_bins
        if len(keys) == len(chosen):
            in_doubt = _split(keys, shift, crossing, chosen)
            keys, weights = keys[in_doubt], weights[in_doubt]
        else:
            above = np.zeros(len(keys), dtype=np.bool_)
            remaining = _split(keys, shift, crossing, above)
            chosen[in_doubt[above]] = True
            in_doubt, keys, weights = in_doubt[remaining], keys[remaining], weights[remaining]
        if crossing < 0 or histogram[crossing, 1] == 1:
            break
        if shift == 0:
            keys = np.iinfo(np.int64).max - ids[in_doubt]
    return chosen


def _histogram(keys: Ints, weights: Ints, shift: int) -> Ints:
    _C.histogram(keys, weights, len(keys), shift, bins := np.zeros((_BINS, 2), dtype=np.int64))
    return bins


def _split(keys: Ints, shift: int, crossing: int, above: Mask) -> Ints:
    """Mark the keys above the bin ``crossing``, and list those in it."""
    inside = np.empty(len(keys) + 1, dtype=np.int64)
    return inside[: _C.sift(keys, len(keys), shift, crossing, above, inside)]
