"""The smooth problem behind every step: f plus a quadratic penalty, on a subspace."""

import math
from collections.abc import Callable

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot, largest
from .._backend.solvers import SolverError
from .._objectives.evaluation import Evaluation
from .newton_system import NewtonSystem

EXACT = 1e-10
"""The relative tolerance, in the energy norm, of a solve that counts as exact."""
_ROUNDING = 1e-10  # of f; a state with an offset, such as a pressure in pascals, leaves that much
_SLIGHT = 0.01  # of f


class Subproblem(NewtonSystem):
    """Minimize f(x) + ½ Σₑ weights[e] |D1 x|ₑ² over a subspace, by Newton's method.

    Attributes:
        converged: Whether the last solve met its tolerance, or came as near as the gradient allows.
        inexact: Whether it has ended since the user's gradient disagrees with the values of f.
        report: Gets each iterate, unless f is a quadratic form.
    """

    converged, inexact = True, False
    report: Callable[[Evaluation], None] | None = None

    def solve(
        self,
        point: Evaluation,
        rtol: float,
        *,
        slope: Floats | None = None,
        steps: int | None = None,
    ) -> Evaluation:
        """Start from a point in the space, and reduce the error by the factor ``rtol``.

        Args:
            point: The start.
            rtol: The tolerance.
            slope: The penalty's gradient there, where a linear term is added to it.
            steps: The most Newton steps to take. By default, enough to converge.
        """
        self.converged, self.inexact = True, False
        if self.space.size == 0:
            return point
        slope = self.penalty_times(point.x) if slope is None else slope
        model, comm = self.problem.model, self.problem.comm
        if self.space.box.bounded:  # a step may free no more than one layer of vertices
            return self._solve_within_bounds(point, rtol, slope, steps or 2000)
        steps = steps or 100
        if model.quadratic and model.assembled:
            return model.at(point.x + self.correction(point, point.gradient + slope, rtol))

        first = 0.0
        for _ in range(min(steps, 4) if model.quadratic else steps):
            x, gradient = point.x, point.gradient + slope
            accuracy = rtol if model.quadratic else max(rtol, 1e-3)
            step, newton = self._direction(point, gradient, accuracy)
            decrement = -dot(comm, gradient, step)
            if decrement == 0:
                return point
            bend = self.penalty_times(step)
            if model.quadratic and newton:  # CG has minimized along the step
                point, slope = self._reported(model.at(x + step)), slope + bend
                if not self.truncated:
                    return point
                continue
            start = point.objective
            length, moved = self._line_search(point, step, decrement, slope, bend)
            size, height = (largest(comm, np.abs(v)) for v in (step, x))
            if self.inexact:
                return point
            if length == 0:
                # No decrease is fine if the step is lost in the rounding of x or of f.
                self.converged = size <= 1e-10 * height or decrement < _ROUNDING * abs(start)
                return point
            point, slope = self._reported(moved), slope + length * bend
            if not (newton and length == 1):
                first = 0.0  # far from the minimum, the decrement says nothing about the error
            elif decrement <= max(rtol**2 * first, 1e-20 * abs(start)) or size <= 1e-12 * height:
                return point
            else:
                first = max(first, decrement)
        self.converged = False
        return point

    def _solve_within_bounds(
        self, point: Evaluation, rtol: float, slope: Floats, steps: int
    ) -> Evaluation:
        """Projected Newton steps, each shortened along its projection until f falls enough.

        A step that had to be shortened damps the next ones. Otherwise, steps that reach far beyond
        the bounds in the directions that f hardly sees would keep all progress small.
        """
        self.damping = 0.0
        model, comm, box, first = self.problem.model, self.problem.comm, self.space.box, 0.0
        for _ in range(steps if model.assembled else min(steps, 300)):
            x, gradient, start = point.x, point.gradient + slope, point.objective
            step, newton = self._direction(point, gradient, max(rtol, 1e-3))
            decrement, height = -dot(comm, gradient, step), largest(comm, np.abs(x))
            if decrement <= max(rtol**2 * first, 1e-20 * abs(start)):
                return point
            length = 1.0
            while True:
                end = model.at(box.clip(x + length * step))
                move = end.x - x
                bend, linear = self.penalty_times(move), dot(comm, gradient, move)
                change = end.objective - start + dot(comm, slope + 0.5 * bend, move)
                if abs(linear) < 1e-11 * abs(start) and abs(change) < 1e-10 * abs(start):
                    # The values of f no longer resolve the progress, but its slopes do.
                    change = 0.5 * (linear + dot(comm, end.gradient + slope + bend, move))
                if change <= 1e-2 * linear < 0:
                    break
                if self._misleads(end, move, slope + bend, length, change, decrement, start):
                    return point
                length *= 0.5 if length > 1e-2 else 0.1
                if length * decrement < 1e-24 * abs(start) or length < 1e-30:
                    lost = largest(comm, np.abs(step)) <= 1e-10 * height
                    self.converged = lost or decrement < _ROUNDING * abs(start)
                    return point
            if length < 1 or (change > 0.2 * linear and not model.quadratic):
                self.damping = min(max(self.damping, 1e-5) * 2 / length, 1e3)
            else:
                self.damping *= 0.2 * (self.damping > 1e-9)
            whole = newton and not anywhere(comm, end.x != x + step)
            point, slope = self._reported(end), slope + bend
            first = max(first, decrement) if whole else first
            if whole and largest(comm, np.abs(move)) <= 1e-13 * height:
                return point
        self.converged = False
        return point

    def _reported(self, point: Evaluation) -> Evaluation:
        model = self.problem.model
        if self.report is not None and not (
            model.quadratic and model.from_forms and model.assembled
        ):
            self.report(point)
        return point

    def _misleads(
        self,
        end: Evaluation,
        move: Floats,
        slope: Floats,
        length: float,
        change: float,
        gain: float,
        f: float,
    ) -> bool:
        """Whether a short step has failed, although the gradient at its end still points onwards.

        The right gradient of a smooth f cannot do that, so shorter steps would be in vain. If the
        ``gain`` that it promises is slight, f is as low as such a gradient can bring it.
        """
        model = self.problem.model
        if model.from_forms or not (0.01 < length < 0.1 and math.isfinite(change)):
            return False
        self.inexact = dot(self.problem.comm, end.gradient + slope, move) < 0
        self.converged = not self.inexact or gain < _SLIGHT * abs(f)
        return self.inexact

    def _direction(self, point: Evaluation, gradient: Floats, rtol: float) -> tuple[Floats, bool]:
        """A descent direction, and whether it is Newton's."""
        problem, x, bounded = self.problem, point.x, self.space.box.bounded
        try:
            step = self.correction(point, gradient, rtol, bounded=bounded)
        except SolverError:
            # A Hessian may be singular at one point, as that of |∇u|⁴ is at zero.
            # A solver that is itself at fault fails below as well.
            if problem.model.quadratic:
                raise
        else:
            if dot(problem.comm, gradient, step) < 0:
                return step, True
        if bounded:  # only a diagonal metric keeps a projected step downhill
            slope = self.space.P.transposed_times(gradient)
            slope = slope * (self.space.room(x, slope) > 0) / self.space.mass
            size = (largest(problem.comm, np.abs(x)) or 1.0) / (
                largest(problem.comm, np.abs(slope)) or 1.0
            )
            return self.space.P @ (-size * slope), False
        return self.steepest_descent(gradient), False

    def _line_search(
        self, here: Evaluation, step: Floats, decrement: float, slope: Floats, bend: Floats
    ) -> tuple[float, Evaluation]:
        """A step length with sufficient decrease, or 0, and the point that it leads to."""
        model, comm = self.problem.model, self.problem.comm
        start = here.objective
        linear, quadratic = dot(comm, slope, step), 0.5 * dot(comm, bend, step)

        def trial(t: float) -> tuple[float, Evaluation]:
            point = model.at(here.x + t * step)
            change = point.objective - start + t * (linear + t * quadratic)
            return change if math.isfinite(change) else math.inf, point

        length, (change, point) = 1.0, trial(1.0)
        if decrement < 1e-11 * abs(start) and abs(change) < 1e-10 * abs(start):
            return length, point  # the values of f no longer resolve the progress
        if change < -0.6 * decrement:  # f bends less than the Hessian says
            while (further := trial(2 * length))[0] < change:
                length, (change, point) = 2 * length, further
                if length > 1e60:
                    raise SolverError("The objective seems to be unbounded below.")
        while change > -1e-2 * length * decrement:
            if self._misleads(point, step, slope + length * bend, length, change, decrement, start):
                return 0.0, here
            length *= 0.5 if length > 1e-2 else 0.1
            if length * decrement < 1e-16 * abs(start) or length < 1e-60:
                return 0.0, here
            change, point = trial(length)
        return length, point
