"""Limited-memory BFGS within bounds, for distributed vectors.

Its first guess of the Hessian changes with the penalty's stiffness and with the dofs that are free.
TAO's BQNLS, which has no such guess, takes more solves: see benchmarks/inverse/ablation.py.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.low_rank import inverse_with
from ...._constraint.box import Box
from . import tuning


class Iterate(NamedTuple):
    """A function at x. The positive ``diagonal`` stands for most of the Hessian."""

    x: Floats
    value: float
    gradient: Floats
    diagonal: Floats
    point: Any = None  # for the caller


Inverse = Callable[[Floats], Floats]


def descend(
    comm: MPI.Comm,
    function: Callable[[Floats], Iterate],
    modes: Floats,
    box: Box,
    here: Iterate,
    steps: int,
    enough: float,
) -> Iterate:
    """At most so many steps from here, until several in a row gain less than ``enough`` in all.

    The first guess of the Hessian is the function's diagonal plus ``modes`` times its transpose.
    So the steps suit each dof's own sensitivity, and the stiffest directions do not shorten them.
    """
    lower, upper = box.lower.ravel(), box.upper.ravel()
    x, value, gradient, diagonal, _ = here
    pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=tuning.MEMORY)
    values = deque([value], maxlen=tuning.MEMORY)
    for count in range(steps):
        free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
        if count % tuning.MEMORY == 0 or modes.shape[1] == 0:
            inverse = inverse_with(comm, free / diagonal, modes)
        direction, length = _direction(comm, gradient * free, inverse, pairs) * free, 1.0
        plain = False
        while True:
            trial = np.clip(x + length * direction, lower, upper)
            step, new = trial - x, function(trial)
            if (slope := dot(comm, gradient, step)) < 0 and new.value <= value + 1e-4 * slope:
                break
            if slope == 0 or length < 1e-4:
                if plain:
                    return here
                # Beside a bound, only a diagonal metric keeps a projected step downhill.
                whole = diagonal + np.einsum("ik,ik->i", modes, modes)
                direction, length, plain = -gradient * free / whole, 1.0, True
                continue
            excess = new.value - value - slope  # to the minimum of the parabola through both ends
            length *= min(max(-slope / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
        change = (new.gradient - gradient) * (step != 0)
        if (curvature := dot(comm, step, change)) > 0:
            pairs.append((step, change, curvature))
        x, value, gradient, diagonal, _ = here = new
        values.append(value)
        if len(values) == values.maxlen and values[0] - value < enough:
            break
    return here


def _direction(
    comm: MPI.Comm, gradient: Floats, inverse: Inverse, pairs: deque[tuple[Floats, Floats, float]]
) -> Floats:
    """The two-loop recursion, from a multiple of ``inverse``."""
    direction, factors = -gradient, []
    for step, change, curvature in reversed(pairs):
        factors.append(dot(comm, step, direction) / curvature)
        direction -= factors[-1] * change
    direction = inverse(direction)
    if pairs:
        _, change, curvature = pairs[-1]
        direction *= curvature / (dot(comm, change, inverse(change)) or curvature)
    for (step, change, curvature), factor in zip(pairs, reversed(factors), strict=True):
        direction += (factor - dot(comm, change, direction) / curvature) * step
    return direction
