"""What earlier steps in the extras have shown of the curvature that Gauss and Newton leave out."""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

from ..._backend.arrays import Floats
from ..._backend.collective import dot
from .response import Extras

Slopes = tuple[Floats, Floats]
"""By the background and by the parameters."""


class Secants:
    """Limited-memory BFGS updates of a step. Without them, a large residual makes it zigzag."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._pairs = comm, deque[tuple[Extras, Slopes, float]](maxlen=12)

    def forget(self) -> None:
        """Begin anew."""
        self._pairs.clear()

    def learn(self, step: Extras, before: Slopes, after: Slopes) -> None:
        """From the slopes at both ends of a step."""
        change = after[0] - before[0], after[1] - before[1]
        if (curvature := self._product(step, change)) > 0:
            self._pairs.append((step, change, curvature))

    def step(self, slopes: Slopes, first: Callable[[Slopes], Extras]) -> tuple[Extras, float]:
        """The step and its gain, given the one that a ``first`` guess of the Hessian takes."""
        left, factors = slopes, []
        for step, change, curvature in reversed(self._pairs):
            factors.append(factor := self._product(step, left) / curvature)
            left = left[0] - factor * change[0], left[1] - factor * change[1]
        way = first(left)
        for (step, change, curvature), factor in zip(self._pairs, reversed(factors), strict=True):
            way = way.plus(step, -factor - self._product(way, change) / curvature)
        return way, -self._product(way, slopes) / 2

    def _product(self, step: Extras, slopes: Slopes) -> float:
        return dot(self._comm, step.field, slopes[0]) + self._comm.bcast(
            step.parameters @ slopes[1]
        )
