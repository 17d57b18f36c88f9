"""The solves that a run pays for: gradients of f, and the model of its Hessian."""

import math
from dataclasses import replace

import numpy as np

from ...._backend.arrays import Mask
from ...._backend.collective import dot, total
from ...._backend.matrices import Matrix
from ...._backend.tuning import Inverse
from ...._objectives.evaluation import Evaluation
from ...._steps.problem import Problem
from .hessian import Hessian, first_model, followed, most_modes, refined
from .quadratic import Quadratic

_ROUNDING = 1e-6  # of a product, which may come from iterative solves


class HessianCache:
    """Gives quadratic models of f, and renews their Hessian where that is worth its cost.

    Attributes:
        ill_posed: Whether a few modes hold most of the Hessian, as the first model shows.
        changing: Whether the Hessian has been seen to change.
        nonlinear: Whether that is for more than the weights of a loss, or the like.
        rooted: Whether it is a matrix or has a Jacobian, so that a change shows at no cost.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.ill_posed, self.nonlinear = problem, False, False
        self._H: Hessian | None = None
        self.rooted = self.changing = False
        self._random = np.random.default_rng([problem.seed, problem.comm.rank])
        self._witness = self._random.standard_normal(len(problem.guess))
        self._probed: Mask = np.zeros(problem.grid.n, dtype=bool)

    def expand(
        self, point: Evaluation, *, misled: bool = False, share: float = 1.0
    ) -> Quadratic | None:
        """The model about a point; None if f or its gradient is not finite there.

        The Hessian is tested for a change if that is free, or if the last model has ``misled``.
        It is kept as it is once this ``share`` of the run's probes is spent. Short of all,
        the model is an early one, for which any extras are fitted roughly.
        """
        point = point.fitted(Inverse.NEGLIGIBLE if share == 1 else Inverse.SLIGHT)
        value, slope = point.both()
        if not math.isfinite(value):
            return None
        if self._H is None:
            first = self._renew(point, 0)
            self.ill_posed = bool(first.eigenvalues.any()) and first.missing <= Inverse.FLAT
        elif self._H.point is not point and not self.problem.model.quadratic:
            self._update(point, misled, share * Inverse.MOST_PROBES - self._H.probes)
        assert self._H is not None
        return Quadratic(point, value, slope, self._H)

    def can_resolve(self, vertices: float) -> bool:
        """Whether a model that fits the memory may hold the Hessian on so many vertices."""
        assert self._H is not None
        return self._H.exact or self.ill_posed or vertices < Inverse.SPAN * most_modes(self._H)

    def focused(self, about: Quadratic, vertices: Mask) -> Quadratic:
        """The latest model, with more probes on these vertices if they are new or need them."""
        comm, H = self.problem.comm, about.H
        new = total(comm, vertices & ~self._probed) > total(comm, vertices) / 2
        room = H.probes < Inverse.MOST_PROBES and len(H.eigenvalues) < 0.9 * most_modes(H)
        if H.exact or not room or not (new or H.missing > 3 * Inverse.FINE):
            return about
        dofs = (vertices[:, None] & self.problem.space.free).ravel()
        if total(comm, dofs):
            self._H = refined(H, self.problem, dofs, self._random)
            self._probed |= vertices
        if self.nonlinear and self._H and not self._H.free:  # the weaker modes would not last
            self._H = self._H.shortened(Inverse.PROBES)
        return replace(about, H=self._H or H)

    def _update(self, point: Evaluation, misled: bool, left: float) -> None:
        """Take the Hessian anew, or its stiff modes, as far as the probes ``left`` allow."""
        assert self._H is not None
        change = self._drift(point) if self.rooted or (misled and left > 0) else 0.0
        self.changing |= change > _ROUNDING
        self.nonlinear |= self.changing and not self.problem.model.has_linear_readings()
        cheap = (self.rooted and self._H.exact) or (self._H.free and misled)
        affordable = self.rooted or left > Inverse.MOST_PROBES / 4
        if affordable and change > (_ROUNDING if cheap else Inverse.DRIFT):
            self._renew(point, self._H.probes)
        elif change > _ROUNDING and misled and left > 0 and self._H.eigenvalues.any():
            self._H = followed(self._H, point)

    def _renew(self, point: Evaluation, spent: int) -> Hessian:
        model, self._H = self.problem.model, None  # first, to free its memory
        self._H, true = first_model(self.problem, point, spent, self._random), point.hessian()
        self.rooted = isinstance(true, Matrix) or true.root is not None
        self._response = self._witness if model.quadratic else true @ self._witness
        self._probed = np.zeros_like(self._probed)
        return self._H

    def _drift(self, point: Evaluation) -> float:
        """By how much, relatively, the product with one vector has changed since the renewal."""
        comm, mass = self.problem.comm, np.repeat(self.problem.grid.mass, self.problem.grid.m)
        change = point.hessian() @ self._witness - self._response
        size, difference = (dot(comm, v, v / mass) for v in (self._response, change))
        return math.sqrt(difference / size) if size else math.inf if difference else 0.0
