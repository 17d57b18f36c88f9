"""The tools of smooth minimization: one line search, one L-BFGS, and PETSc's CG."""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI
from petsc4py import PETSc

from .arrays import Floats
from .matrices import Action

End = TypeVar("End")
Operator = Callable[[Floats], Floats]


def line_search(
    trial: Callable[[float], tuple[float, float, End]],
    shortest: float,
    share: float = 1e-4,
    futile: Callable[[float, float, End], bool] | None = None,
) -> tuple[float, End] | None:
    """The first length from 1 down at which f falls by this ``share`` of what its slope promises.

    A ``trial`` gives the change of f, the linear part of that, and its end. The next length is at
    the minimum of the parabola through both. None if a length below the ``shortest`` has failed, or
    if one that has failed shows the rest to be ``futile``, given its change and its end.
    """
    length = 1.0
    while True:
        change, linear, end = trial(length)
        if change <= share * linear < 0:
            return length, end
        if linear == 0 or not length >= shortest or (futile and futile(length, change, end)):
            return None
        excess = change - linear
        length *= min(max(-linear / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1


class Secants:
    """Limited-memory BFGS updates of a first guess of the inverse Hessian.

    Args:
        product: Of a step and a slope, summed over the ranks.
        memory: The number of steps that it learns from.
    """

    def __init__(self, product: Callable[[Floats, Floats], float], memory: int) -> None:
        self._product, self.pairs = product, deque[tuple[Floats, Floats, float]](maxlen=memory)

    def learn(self, step: Floats, change: Floats) -> None:
        """From the change of the slope over a step."""
        if (curvature := self._product(step, change)) > 0:
            self.pairs.append((step, change, curvature))

    def direction(self, slope: Floats, inverse: Operator, *, rescaled: bool = False) -> Floats:
        """The two-loop recursion. If ``rescaled``, the guess is fitted to the last step's size."""
        left, factors, product = -slope, [], self._product
        for step, change, curvature in reversed(self.pairs):
            factors.append(product(step, left) / curvature)
            left -= factors[-1] * change
        way = inverse(left)
        if rescaled and self.pairs:
            _, change, curvature = self.pairs[-1]
            way *= curvature / (product(inverse(change), change) or curvature)
        for (step, change, curvature), factor in zip(self.pairs, reversed(factors), strict=True):
            way += (factor - product(way, change) / curvature) * step
        return way


def conjugate_gradients(
    comm: MPI.Comm,
    product: Operator,
    inverse: Operator,
    b: Floats,
    rtol: float,
    most: int,
    *,
    enough: float = 0.0,
) -> tuple[Floats, bool]:
    """Solve for b, with ``inverse`` as the preconditioner. Also says whether that has converged.

    It has if the residual's squared natural norm is below ``enough``.
    """
    actions, sizes = (Action(product), Action(inverse)), (len(b), PETSc.DETERMINE)
    shells = [action.shell((sizes, sizes), comm) for action in actions]
    (ksp := PETSc.KSP().create(comm)).setOperators(*shells)
    ksp.setType("cg")
    ksp.getPC().setType("mat")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol, max(math.sqrt(enough), 1e-300), 1e300, most)
    x, right = shells[0].createVecs()
    right.array_w[:] = b
    ksp.solve(right, x)
    solution, converged = x.array_r.copy(), ksp.getConvergedReason() > 0
    for own in (ksp, x, right, *shells):
        own.destroy()
    if errors := [action.error for action in actions if action.error]:
        del actions  # or the error would be in a cycle with this frame
        raise errors.pop()
    return solution, converged
