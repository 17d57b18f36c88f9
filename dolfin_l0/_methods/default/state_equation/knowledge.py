"""The solves that a run pays for: values and gradients of f, and the model of its Hessian."""

import math
from dataclasses import dataclass

import numpy as np

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import all_finite, total
from ...._steps.monitor import Monitor, Point
from ...._steps.problem import Problem
from .low_rank import LowRankHessian, QuadraticModel
from .outlines import Proposal

# Probes of the Hessian, everywhere and on the outlines. A constant Hessian is probed just once.
_PROBES = {"constant": (224, 96), "changing": (96, 160), "free": (448, 128)}
_MOST_PROBES = 1400  # in one run, unless they are free; each takes two solves
_MOST_EVALUATIONS = 170  # of a nonlinear residual and its Jacobian, before the search ends
_MOST_JACOBIANS = 56  # the same for readings, whose Jacobian comes by reciprocity


@dataclass(frozen=True)
class Evaluated(Point):
    """A point with its gradient and, where that is free, a Hessian of its own."""

    gradient: Floats
    hessian: LowRankHessian | None = None


class Knowledge:
    """Evaluates f, and keeps the model of its Hessian within a number of probes.

    Attributes:
        has_model: Whether there is a ``hessian`` yet.
    """

    hessian: LowRankHessian

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self._monitor = problem, monitor
        self.has_model = self._nonlinear = False
        self._spent = self._sketches = 0
        self._evaluations = problem.model.evaluations
        self._secant_lead = 0.0
        self._best: Evaluated | None = None
        self._probed = np.zeros(problem.grid.n, dtype=bool)

    @property
    def exhausted(self) -> bool:
        """Whether a nonlinear model has been run with its Jacobian as often as a search may."""
        model = self.problem.model
        spent = model.evaluations - self._evaluations >= _MOST_EVALUATIONS
        spent |= model.from_forms and self._sketches >= _MOST_JACOBIANS
        return model.cheap_hessian and self._nonlinear and spent

    @property
    def prefers_secants(self) -> bool | None:
        """Whether secants have predicted better than tangents; None if the Hessian is constant."""
        return self._secant_lead >= 0 if self._nonlinear else None

    def evaluate(self, x: Floats) -> Evaluated:
        """f and its gradient. The value is infinite where either cannot be had."""
        model = self.problem.model
        value = model.value(x)
        if not (math.isfinite(value) and all_finite(self.problem.comm, model.gradient(x))):
            return Evaluated(x, math.inf, np.zeros_like(x))
        if model.quadratic or not model.cheap_hessian:
            return Evaluated(x, value, model.gradient(x))
        self.sketch(x)
        return Evaluated(x, value, model.gradient(x), self.hessian)

    def evaluated(self, point: Point) -> Evaluated:
        """The same for the best point, which is remembered."""
        if self._best is None or self._best.x is not point.x:
            self._best = self.evaluate(point.x)
        return self._best

    def propose(self, point: Evaluated) -> None:
        """Record a feasible point. Its Hessian stays here, out of a cycle with the monitor."""
        if self._monitor.prefers(point):
            self._best = point
        self._monitor.propose(Point(point.x, point.objective))

    def local_problem(self, point: Evaluated) -> Problem:
        """The problem with the model about a point in place of f, unless f takes no solves."""
        problem, hessian = self.problem, point.hessian or self.hessian
        if problem.model.assembled:
            return problem
        return problem.with_model(QuadraticModel(hessian, point, point.gradient, problem.comm))

    def compare(self, old: Evaluated, x: Floats, value: float, proposal: Proposal) -> bool:
        """Learn from the value of f at a proposal. True if the model has misled."""
        change = value - old.objective
        misled = not abs(change - proposal.change) <= 0.5 * abs(proposal.change)
        if misled and self.problem.model.quadratic:
            self.hessian.learn((x - old.x)[None])
        elif misled:
            self.corrected(old, x, old.objective + proposal.change)
        secant, tangent = (abs(change - c) for c in (proposal.secant, proposal.tangent))
        if 0 < secant + tangent < math.inf:
            self._secant_lead = 0.8 * self._secant_lead + (tangent - secant) / (tangent + secant)
        return misled

    def corrected(self, point: Evaluated, x: Floats, predicted: float) -> bool:
        """Test a model that predicts a misfit below zero at x. True if it had to be mended.

        A model from another point lacks curvature along the new gradient. Steps on it fail, or
        are cut so short that the iterates lag behind the falling weights and end up fitting noise.
        """
        model = self.problem.model
        outdated = not (model.quadratic or model.cheap_hessian or self.hessian.x is point.x)
        doubtful = outdated and predicted < 0 < point.objective
        return doubtful and self.hessian.catch_up(point.x, x - point.x)

    def sketch(self, x: Floats, *, band: Mask | None = None) -> None:
        """Model the Hessian at x, unless the model still holds or the probes are used up.

        The model is made more accurate on the vertices ``band``. Before there are outlines, a third
        of the probes may be spent.
        """
        model, m = self.problem.model, self.problem.grid.m
        kind = "free" if model.cheap_hessian else "constant" if model.quadratic else "changing"
        everywhere, along = _PROBES[kind]
        if self.has_model and not model.quadratic and self.hessian.x is not x:
            limit = _MOST_PROBES / (3 if band is None else 1) - everywhere - along
            if kind == "changing" and self._spent + len(self.hessian.U) > limit:
                return
            if self.hessian.drift(x) > (1e-9 if kind == "free" else 0.05):
                self._spent += len(self.hessian.U)
                self.has_model, self._nonlinear = False, True
        if not self.has_model:
            self._sketches, self._probed = self._sketches + 1, np.zeros_like(self._probed)
            self.hessian = LowRankHessian(self.problem, x, self._monitor.poll, self._sketches)
            self.hessian.sketch(everywhere)
            self.has_model = True
        if band is not None and not self.hessian.exact:
            new = int(total(self.problem.comm, band & ~self._probed))
            if new > 0.25 * total(self.problem.comm, band):
                self.hessian.probe(np.repeat(band, m), min(new * m + 1, along))
                self._probed |= band
