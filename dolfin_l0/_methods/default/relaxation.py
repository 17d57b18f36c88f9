"""The minimum of a convex f without any budget, and a bound that holds however near it came.

An interior-point method finds it, since its steps cope with a Hessian of low rank. A convex
function lies above each tangent, so a tangent's minimum over the box is a bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import anywhere, dot, largest, total, totals
from ..._backend.low_rank import inverse_with, nystrom
from ..._backend.matrices import Action
from ..._backend.smooth import conjugate_gradients, line_search
from ..._backend.tuning import Bounds
from ..._objectives.evaluation import Evaluation
from ..._objectives.lagrangian import Duals, Lagrangian
from ..._steps.polishing import first_duals, lagrangian, reach, updated
from ..._steps.problem import Problem

_SIDES = np.array([[1.0], [-1.0], [-1.0], [1.0]])  # how each gap grows with x
_KINKS = np.array([[0.0], [0.0], [1.0], [1.0]])  # and with t


@dataclass(frozen=True)
class RelaxedMinimum:
    """A point near the minimum, a proven bound if there is one, and the multipliers."""

    x: Floats
    bound: float | None
    duals: Duals


@dataclass(frozen=True)
class Sketch:
    """The Hessian is about modes modesᵀ + diag(rest). It is ``exact`` if products cost nothing."""

    modes: Floats
    rest: Floats
    exact: Action | None = None


def relaxation(problem: Problem, products: int, known: Sketch | None) -> RelaxedMinimum:
    """With about so many products with the Hessian at most."""
    duals, best = first_duals(problem, problem.start), -math.inf
    path = _Path(problem, f := lagrangian(problem, duals), products, known)
    for _ in range(80):
        if not path.step(f):
            break
        trial, (value, slope) = path.point.plain, path.tangent()
        best = max(best, value - path.doubt(slope) - f.allowance())
        gap = value - f.allowance() - best + abs(trial.objective - value)
        if gap <= Bounds.GAP * max(abs(value), 1e-6 * path.size):
            break
        if problem.rules.limits and path.centred:
            f = lagrangian(problem, duals := updated(problem, duals, trial, 1.2))
            path.point = f.of(trial)
    return RelaxedMinimum(path.snapped(), best if math.isfinite(best) else None, duals)


class _Path:
    """Primal-dual steps. The gaps x - lower, upper - x, t - x and t + x each have a row of duals.

    The variable t stands for |x| in an L¹ cost.
    """

    def __init__(
        self, problem: Problem, f: Lagrangian, products: int, known: Sketch | None
    ) -> None:
        self._problem, self._comm, self._left = problem, problem.comm, products
        self._ends = np.array([problem.box.lower.ravel(), problem.box.upper.ravel()])
        self._free = self._ends[0] < self._ends[1]
        self._l1 = 0 * problem.guess if problem.rules.l1 is None else problem.rules.l1
        self._present = np.vstack([np.isfinite(self._ends), *[self._l1 > 0] * 2]) & self._free
        self._mass = np.repeat(problem.grid.mass, problem.grid.m)
        self._height, self.centred = reach(problem, problem.start), False
        margin = 0.3 * np.minimum(self._ends[1] - self._ends[0], self._height)
        self.point = f.at(np.clip(problem.guess, self._ends[0] + margin, self._ends[1] - margin))
        self._t = np.abs(self.x) + self._height * self._free
        slopes = total(self._comm, np.abs(self.point.gradient) + self._l1)
        self.size = abs(self.point.objective) + self._height * slopes
        self._duals = self._present * self.size / problem.grid.volume * self._mass / self._gaps()
        self._duals[2:] = self._present[2:] * self._l1 / 2
        self._H = known or self._sketch()

    @property
    def x(self) -> Floats:
        """The present vector."""
        return self.point.x

    def step(self, f: Lagrangian) -> bool:
        """One of Newton's towards a lower barrier. False if no more can be taken."""
        comm, gaps, duals, present = self._comm, self._gaps(), self._duals, self._present
        mean = total(comm, duals * gaps) / (total(comm, present * self._mass) or 1.0)
        barrier = present * self._mass * mean * (0.1 if self.centred else 0.5)
        pushes, bends = barrier / gaps, duals / gaps
        both = np.where(present[2], bends[2] + bends[3], 1.0)
        drift, lean = (
            present[2] * (pushes[2] + pushes[3] - self._l1) / both,
            (bends[2] - bends[3]) / both,
        )
        slope = (self.point.gradient - (_SIDES * pushes).sum(axis=0)) * self._free
        diagonal = bends[0] + bends[1] + 4 * bends[2] * bends[3] / both
        way, solved = self._solve(diagonal, lean * drift * both - slope)
        rise = drift + lean * way
        moves = present * (_SIDES * way + _KINKS * rise)
        change = pushes - duals - bends * moves
        room, value = self._room(gaps, moves), self.point.objective
        rate = dot(comm, slope, way) - dot(comm, drift * both, rise)

        def trial(share: float) -> tuple[float, float, Evaluation]:
            end = f.at(self._problem.box.clip(self.x + (length := share * room) * way))
            pushed = (barrier * np.log1p(length * moves / gaps)).sum(axis=0)
            rest = total(comm, length * self._l1 * rise - pushed) - 1e-13 * abs(value)  # rounding
            return end.objective - value + rest, length * rate, end

        if not (found := line_search(trial, 1e-5)):
            return False
        length, self.point = found[0] * room, found[1]
        self._t, self.centred = self._t + length * rise, length > 0.5
        self._duals = duals + self._room(duals, change) * change
        # Without a barrier, a solve that fails shows an f that has no minimum to speak of.
        return self._left > 0 and (solved or anywhere(comm, present))

    def tangent(self) -> tuple[float, Floats]:
        """The value and the slope at x of a convex function below f with its L¹ cost."""
        tilt = np.clip(self._duals[2] - self._duals[3], -self._l1, self._l1)
        tilt = np.where(self._free, tilt, self._l1 * np.sign(self.x))
        return self.point.objective + dot(self._comm, tilt, self.x), (
            self.point.gradient + tilt
        ) * self._free

    def doubt(self, slope: Floats) -> float:
        """By how much that function can be lower elsewhere in the box."""
        towards, finite = np.array([slope > 0, slope < 0]), self._present[:2]
        doubt = total(self._comm, np.abs(slope) * self._gaps()[:2] * (towards & finite))
        unbounded = slope * (towards & ~finite).any(axis=0)
        if not anywhere(self._comm, unbounded):
            return doubt
        # Where no bound ends the descent, only the curvature does.
        if total(self._comm, np.abs(unbounded)) * self._height > 1e-4 * self.size:
            return math.inf
        way, solved = self._solve(np.zeros_like(slope), unbounded)
        return doubt + 4 * abs(dot(self._comm, way, unbounded)) if solved else math.inf

    def snapped(self) -> Floats:
        """x, on each bound or kink that holds it."""
        typical = self.size / self._height**2 * self._mass / self._problem.grid.volume
        held = self._present & (self._gaps() * typical < self._duals)
        x = np.where(held[2] & held[3], 0.0, self.x)
        return self._problem.box.clip(
            np.where(held[0], self._ends[0], np.where(held[1], self._ends[1], x))
        )

    def _gaps(self) -> Floats:
        gaps = np.vstack([np.abs(self.x - self._ends), self._t - self.x, self._t + self.x])
        return np.where(self._present, np.maximum(gaps, 1e-100 * self._height), 1.0)

    def _room(self, values: Floats, change: Floats) -> float:
        """The longest step up to 1 that leaves all values positive."""
        shrinking = self._present & (change < 0)
        return 1 / max(largest(self._comm, -change[shrinking] / values[shrinking]) / 0.995, 1.0)

    def _sketch(self) -> Sketch:
        """Take the Hessian's stiff modes, and a diagonal for the rest."""
        comm, grid, hessian = self._comm, self._problem.grid, self.point.hessian()
        whole = grid.unknowns <= 3 * Bounds.PROBES
        count = grid.unknowns if whole else Bounds.PROBES
        probes = np.random.default_rng(comm.rank).normal(size=(count + 1, len(self.x)))
        if whole:
            probes[1:] = np.eye(count)[:, grid.starts[comm.rank] * grid.m :][:, : len(self.x)]
        probes *= self._free / np.sqrt(self._mass)
        blocks = np.array_split(probes, 1 + count // 64)
        products, rest = np.vstack([hessian.times_rows(block) for block in blocks]), 0 * self.x
        if not whole and (sparse := self.point.sparse_part()) is not None:
            products, rest = products - sparse.times_rows(probes), sparse.diagonal()
        rows, values = nystrom(comm, probes[1:], products[1:] * self._free)
        left = dot(comm, probes[0], products[0]) - np.sum(totals(comm, rows @ probes[0]) ** 2)
        floor = 1e-13 * (abs(values[0]) or self.size / self._height**2)
        tail = max(left, floor) / (total(comm, self._free) or 1)
        known = whole and self.point.model.quadratic
        exact = Action(lambda v: totals(comm, rows @ v) @ rows) if known else None
        return Sketch(rows.T.copy(), np.maximum(rest, 0) + tail * self._mass, exact)

    def _solve(self, diagonal: Floats, b: Floats) -> tuple[Floats, bool]:
        """By conjugate gradients, to three digits. Also says whether that was reached."""
        hessian = self._H.exact or self.point.hessian()
        inverse = inverse_with(self._comm, self._free / (diagonal + self._H.rest), self._H.modes)

        def product(v: Floats) -> Floats:
            self._left -= self._H.exact is None
            return (hessian @ v + diagonal * v) * self._free

        most = min(max(self._left, 1), 100)
        return conjugate_gradients(self._comm, product, inverse, b, 1e-3, most)
