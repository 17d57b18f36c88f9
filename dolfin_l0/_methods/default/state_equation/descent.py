"""Limited-memory BFGS within bounds, for distributed vectors.

Its first guess of the Hessian changes with the penalty's stiffness and with the dofs that are free.
TAO's BQNLS, which has no such guess, takes more solves: see benchmarks/inverse/ablation.py.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.low_rank import inverse_with
from ...._backend.smooth import Secants, line_search
from ...._backend.tuning import Inverse
from ...._constraint.box import Box


class Iterate(NamedTuple):
    """A function at x. The positive ``diagonal`` stands for most of the Hessian."""

    x: Floats
    value: float
    gradient: Floats
    diagonal: Floats
    point: Any = None  # for the caller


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
    secants = Secants(partial(dot, comm), Inverse.MEMORY)
    values = deque([here.value], maxlen=Inverse.MEMORY)

    def trial(direction: Floats, length: float) -> tuple[float, float, Iterate]:
        new = function(np.clip(here.x + length * direction, lower, upper))
        return new.value - here.value, dot(comm, here.gradient, new.x - here.x), new

    for count in range(steps):
        x, _, gradient, diagonal, _ = here
        free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
        if count % Inverse.MEMORY == 0 or modes.shape[1] == 0:
            inverse = inverse_with(comm, free / diagonal, modes)
        direction = secants.direction(gradient * free, inverse, rescaled=True) * free
        if not (found := line_search(partial(trial, direction), 1e-4)):
            # Beside a bound, only a diagonal metric keeps a projected step downhill.
            direction = -gradient * free / (diagonal + np.einsum("ik,ik->i", modes, modes))
            if not (found := line_search(partial(trial, direction), 1e-4)):
                break
        here = found[1]
        secants.learn(step := here.x - x, (here.gradient - gradient) * (step != 0))
        values.append(here.value)
        if len(values) == values.maxlen and values[0] - here.value < enough:
            break
    return here
