"""Newton's method for states whose components may differ in size by many decades."""

from collections.abc import Callable

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import all_finite, totals
from .linearization import Linearization

_LAST_STEP = 1e-8  # of the values; the error that it leaves is about its square
_LAST_CORRECTION = 1e-13


def newton(
    matrix: Linearization, defect_at: Callable[[Floats], Floats], values: Floats
) -> Floats | None:
    """The solution, from a first guess; None if none is found.

    A norm of all components sees only the largest. So those that have converged drop out of it,
    until each has, or moves by no more than the rounding of the others makes it.
    """
    comm, (labels, count) = matrix.comm, matrix.components

    def sizes(v: Floats) -> Floats:
        squares: Floats = np.bincount(labels, v * v, count).astype(np.float64)
        return np.sqrt(totals(comm, squares))

    def size(v: Floats) -> float:
        return float(np.linalg.norm(sizes(v)[judged]))

    def correction(defect: Floats) -> Floats:
        return matrix.solve(-defect[None])[0]

    def beyond_rounding(step: Floats) -> Mask:
        jitter = 1e-15 * np.random.default_rng(comm.rank).standard_normal(len(values))
        return sizes(step) > 100 * sizes(correction(defect_at(values * (1 + jitter)) - defect))

    active, defect, start = np.ones(count, dtype=bool), defect_at(values), sizes(values)
    for _ in range(50):
        if not all_finite(comm, defect):
            return None
        matrix.update()
        step, share = correction(defect), _LAST_STEP
        if matrix.constants is not None:
            step = step + (matrix.constants.centred(values) - values)
        if not all_finite(comm, step):
            return None
        judged = active
        # Deuflhard's test, on the next correction: unlike the residual, it ignores scaling.
        for length in 0.5 ** np.arange(21):
            if length == 0.5 and count > 1:
                judged = active & beyond_rounding(step)
            if size(step) <= share * size(values + step):
                break
            if length < 1e-6:
                return None
            if all_finite(comm, reached := defect_at(values + length * step)):
                following = correction(reached)
                if size(following) <= (1 - length / 4) * size(step):
                    values, defect = values + length * step, reached
                    step, share = following, _LAST_CORRECTION
                    break
        if size(step) > share * size(values + step):
            continue
        # Other components may have further to go.
        active = sizes(step) > np.maximum(share * sizes(values + step), 1e-15 * start)
        if not active.any() or not (active := active & beyond_rounding(step)).any():
            return values + step
        defect = defect_at(values)
    return None
