"""The smooth problem behind every step: f plus a quadratic penalty, on a subspace."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot, largest
from .._backend.smooth import line_search
from .._backend.solvers import SolverError
from .._backend.tuning import Solving
from .._objectives.evaluation import Evaluation
from .newton_system import NewtonSystem

EXACT = 1e-10
"""The relative tolerance, in the energy norm, of a solve that counts as exact."""
_ROUNDING = 1e-10  # of f; a state with an offset, such as a pressure in pascals, leaves that much


class _Move(NamedTuple):
    """A step's end, and the penalty's slope there. The ``change`` of both has a ``linear`` part."""

    end: Evaluation
    length: float
    slope: Floats
    change: float
    linear: float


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
            if model.quadratic and newton:  # CG has minimized along the step
                point, slope = self._reported(model.at(x + step)), slope + self.penalty_times(step)
                if not self.truncated:
                    return point
                continue
            if not (moved := self._along(point, step, slope, decrement)):
                return point
            start, (size, height) = point.objective, (largest(comm, np.abs(v)) for v in (step, x))
            point, slope, length = self._reported(moved.end), moved.slope, moved.length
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
        model, comm, first = self.problem.model, self.problem.comm, 0.0
        for _ in range(steps if model.assembled else min(steps, 300)):
            x, gradient, start = point.x, point.gradient + slope, point.objective
            step, newton = self._direction(point, gradient, max(rtol, 1e-3))
            decrement, height = -dot(comm, gradient, step), largest(comm, np.abs(x))
            if decrement <= max(rtol**2 * first, 1e-20 * abs(start)):
                return point
            if not (moved := self._along(point, step, slope, decrement)):
                return point
            end, length, slope, change, linear = moved
            if length < 1 or (change > 0.2 * linear and not model.quadratic):
                self.damping = min(max(self.damping, 1e-5) * 2 / length, 1e3)
            else:
                self.damping *= 0.2 * (self.damping > 1e-9)
            whole = newton and not anywhere(comm, end.x != x + step)
            point = self._reported(end)
            first = max(first, decrement) if whole else first
            if whole and largest(comm, np.abs(end.x - x)) <= 1e-13 * height:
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

    def _along(self, here: Evaluation, step: Floats, slope: Floats, gain: float) -> _Move | None:
        """A point of the step's projection at which f has fallen. If none is, the solve has ended.

        The penalty has this ``slope``, and the whole step promises that ``gain``.
        """
        model, comm, box, f = self.problem.model, self.problem.comm, self.space.box, here.objective

        def trial(length: float) -> tuple[float, float, _Move]:
            end = model.at(box.clip(here.x + length * step))
            bend = self.penalty_times(move := end.x - here.x)
            linear = dot(comm, here.gradient + slope, move)
            change = end.objective - f + dot(comm, slope + 0.5 * bend, move)
            if abs(linear) < 1e-11 * abs(f) and abs(change) < 1e-10 * abs(f):
                # The values of f no longer resolve the progress, but its slopes do.
                change = 0.5 * (linear + dot(comm, end.gradient + slope + bend, move))
            change = change if math.isfinite(change) else math.inf
            return change, linear, _Move(end, length, slope + bend, change, linear)

        def misleads(length: float, change: float, move: _Move) -> bool:
            """The right gradient of a smooth f cannot point onwards where a short step fails."""
            if not model.from_forms and 0.01 < length <= 0.1 and change < math.inf:
                self.inexact = dot(comm, move.end.gradient + move.slope, move.end.x - here.x) < 0
            return self.inexact

        if found := line_search(trial, max(1e-20 * abs(f) / gain, 1e-60), 1e-2, misleads):
            move = found[1]
            # f may bend less than the Hessian says.
            longer = not box.bounded and move.length == 1 and move.change < -0.6 * gain
            while (
                longer
                and gain > 1e-11 * abs(f)
                and (new := trial(2 * move.length))[0] < move.change
            ):
                if (move := new[2]).length > 1e60:
                    raise SolverError("The objective seems to be unbounded below.")
            return move
        # No decrease is fine if the step is lost in the rounding of x or of f, or if f is about as
        # low as an inexact gradient can bring it.
        lost = largest(comm, np.abs(step)) <= 1e-10 * largest(comm, np.abs(here.x))
        self.converged = lost or gain < (Solving.SLIGHT if self.inexact else _ROUNDING) * abs(f)
        return None
