"""Checks of a run against the user's own objective, for the faults that nobody has foreseen.

Each check that fails gives its cause as a sentence. They err towards silence: what rounding, a
kink in f or the noise of a solver could explain is no fault.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from .._backend.accuracy import has_negative_curvature
from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, dot, largest, total
from .._backend.matrices import Matrix
from .._backend.solvers import SolverError
from .._constraint.subspace import Subspace
from .._objectives.evaluation import ASIDE, Evaluation
from .._objectives.model import Model
from .._objectives.quadrature import MISASSEMBLED
from .._steps.monitor import Outcome
from .._steps.problem import Problem

logger = logging.getLogger("dolfin_l0")
_LARGE = 20_000  # cells
_UNLIKELY = 10  # times a background's stated size; a guess of that is seldom off by more


def doubted(outcome: Outcome, cause: str) -> Outcome:
    """The outcome as one that has not converged."""
    message = cause if outcome.converged else f"{outcome.message} {cause}"
    return replace(outcome, converged=False, message=message, lower_bound=None)


class Guards:
    """Checks the gradient at the start when it is made, and later each result.

    Results have to be feasible and stationary if they are ``exact``, which those of `DCA` are not.

    A large quadratic form is assembled only once here, since each time costs some 3 % of the run:
    at a point beside the result. If the run's Taylor expansion has the same value there, its value
    and its gradient at the result are both right. If not, the full checks find the cause.
    """

    def __init__(self, problem: Problem, *, exact: bool) -> None:
        self._problem, self._comm, self._exact = problem, problem.comm, exact
        model, start = problem.model, problem.start
        self._start_value, self._start_slope = start.objective, self._slope(start)
        self._screens = model.quadratic and model.assembled and problem.grid.cell_count > _LARGE
        self._cause = ""
        if self._screens:
            return
        own = start.afresh() if model.assembled else model
        self._cause = self._wrong_gradient(own, model, start, "the start")[0]
        if self._cause and self._comm.rank == 0:
            logger.warning("%s The run goes on, but cannot count as converged.", self._cause)

    def judged(
        self, outcome: Outcome, K: float | None, *, stopped: bool
    ) -> tuple[Outcome, list[Floats]]:
        """Evaluate the objective afresh at the outcome, and test what the run says of it.

        A run that was ``stopped`` has to return soon, and gets the first of these alone. K is
        None if the run has chosen it. Gives the outcome to report, and the limits' values.
        """
        try:
            return self._judged(outcome, K, stopped or outcome.cut_short)
        except SolverError as error:
            cause = f"The result could not be checked, and its f is the run's own. {error}"
            return doubted(outcome, cause), self._problem.rules.values(outcome.point)

    def _judged(
        self, outcome: Outcome, K: float | None, stopped: bool
    ) -> tuple[Outcome, list[Floats]]:
        model, point, x = self._problem.model, outcome.point, outcome.point.x
        claimed, fresh = point.objective, point.afresh()
        if self._screens:
            near = self._near(point, 1.0)
            difference = abs(fresh.at(near).objective - model.at(near).objective)
            fresh = fresh if self._exceeds(difference, self._rounding(claimed), point) else model
        trial = point if fresh is model else fresh.at(x)
        if not math.isfinite(value := trial.objective):
            raise SolverError("The objective has failed: it is now NaN or infinite there.")
        misassembled = fresh.misassembled()
        cause, doubt = self._cause, self._rounding(claimed)
        if not (stopped or cause):
            try:
                cause, doubt = self._examined(trial, outcome, K)
            except SolverError as error:
                cause = f"The result could not be checked. {error}"
            if not fresh.from_forms:
                _ = fresh.at(x).objective  # users read their own state from the last call
        if self._exceeds(abs(value - claimed), doubt, point):
            cause = (
                f"The run had f = {claimed:.9g} for its result, but evaluating the objective "
                f"afresh gives {value:.9g}. Keep the objective's data fixed during the call, and "
                "let it depend on u through UFL alone."
            )
            claimed, outcome = value, replace(outcome, point=trial)
        bound = outcome.lower_bound
        if bound is not None and self._exceeds(bound - claimed, doubt, point) and not cause:
            cause = (
                f"The lower bound, {bound:.9g}, lies above the result's f = {claimed:.9g}, so a "
                "solve or an assumption behind both is wrong. Try without petsc_options."
            )
        if outcome.converged and (missed := self._problem.rules.missed(trial)) and not cause:
            cause = f"The result misses a constraint: {', '.join(missed)}."
        if misassembled:
            cause = MISASSEMBLED
        if cause:
            outcome = doubted(outcome, cause)
        elif bound is not None:
            outcome = replace(outcome, lower_bound=min(bound, claimed))
        return outcome, self._problem.rules.values(trial)

    def _examined(self, result: Evaluation, outcome: Outcome, K: float | None) -> tuple[str, float]:
        """The first cause that the derivatives give, and how far values of f can be trusted."""
        fresh, support = result.model, outcome.support
        cause, doubt = "", self._rounding(result.objective)
        if result is not outcome.point:
            cause, change = self._wrong_gradient(fresh, fresh, result, "the result")
            doubt += 1e-4 * change
        # A budget that is spent leaves the rest to the background on purpose.
        if outcome.converged and (K is None or 2 * self._problem.rules.measure(result.x) < K):
            cause = cause or self._swallowed(result)
        K = self._problem.rules.measure(result.x) if K is None else K
        if outcome.converged and self._exact:
            cause = cause or self._infeasible(outcome, K)
        if self._problem.rules:  # f may fall, or bend downwards, where they do not allow it
            return cause, doubt
        if outcome.converged and self._exact:
            cause = cause or self._descent(fresh, result, outcome, doubt)
        if outcome.converged and outcome.lower_bound is None:  # or f is proven convex
            grid = self._problem.grid
            unconstrained = self._slope(result) <= 1e-9 * self._start_slope
            if unconstrained and not grid.buys_nothing(grid.budget(K)):
                support = np.ones_like(support)  # no search has had a reason to choose one
            cause = cause or self._saddle(fresh, result, support, doubt)
        return cause, doubt

    def _slope(self, at: Evaluation) -> float:
        return total(self._comm, np.abs(self._problem.given_box.projected(at.x, at.gradient)))

    def _rounding(self, value: float) -> float:
        return (1e-10 if self._problem.model.assembled else 1e-6) * abs(value) + 1e-12 * abs(
            self._start_value
        )

    def _exceeds(self, difference: float, doubt: float, at: Evaluation) -> bool:
        """Whether a difference of values is beyond doubt, and beyond the rounding of xᵀHx."""
        if difference <= doubt:
            return False
        model, x = self._problem.model, at.x
        if model.assembled:
            hessian = at.hessian()
            assert isinstance(hessian, Matrix)
            doubt += 1e-14 * dot(self._comm, np.abs(hessian.diagonal()), x * x)
        elif math.isfinite(difference):
            change = abs(model.at(self._near(at, 1.0), ASIDE).objective - at.objective)
            doubt += 1e-4 * change if math.isfinite(change) else 0.0
        return not difference <= doubt

    def _near(self, at: Evaluation, factor: float) -> Floats:
        """A point within the bounds that differs smoothly, in about the fourth digit."""
        problem, x = self._problem, at.x
        phases = problem.positions @ [3.1, 4.3, 2.3]
        wave = 1 + 0.5 * np.sin(np.add.outer(phases, 2 * np.arange(problem.grid.m))).ravel()
        length = 1e-4 * largest(self._comm, np.abs(x))
        if length == 0:  # then only f can tell the units
            slope = total(self._comm, np.abs(at.gradient))
            length = min(1e-4 * abs(at.objective) / slope, 1e-3) if at.objective and slope else 1e-6
        step, box = factor * length * wave, problem.given_box
        return box.clip(np.where(x + step <= box.upper.ravel(), x + step, x - step))

    def _wrong_gradient(
        self, values: Model, slopes: Model, at: Evaluation, place: str
    ) -> tuple[str, float]:
        """A cause if f changes by other than a slope at either end says. Also gives the change.

        Noise or a jump in f does that too, but not in proportion to three different step lengths.
        """
        comm, share = self._comm, 1e-3 if values.from_forms else 0.05
        changes, errors = [], []
        for factor in (1.0, 0.1, 10.0):
            point = values.at(self._near(at, factor), ASIDE)
            step, change = point.x - at.x, point.objective - at.objective
            if not math.isfinite(change):
                return "", 0.0
            changes.append(change)
            ends = [dot(comm, at.gradient, step)]
            slack = share * (abs(change) + 1e-2 * dot(comm, np.abs(at.gradient), np.abs(step)))
            slack += 1e-13 * max(abs(at.objective), abs(self._start_value))
            if abs(change - ends[0]) > slack:
                try:
                    ends.append(
                        dot(
                            comm, (point if slopes is values else slopes.at(point.x)).gradient, step
                        )
                    )
                except SolverError:
                    break
            if change == 0 or not abs(change - np.clip(change, min(ends), max(ends))) > slack:
                break
            errors.append((change - np.mean(ends)) / factor)
        if len(errors) < 3 or not all(abs(errors[0] - e) <= 0.2 * abs(errors[0]) for e in errors):
            return "", abs(changes[0])
        if place == "the result" and self._is_harmless(at, errors[0]):
            return "", abs(changes[0])
        return (
            f"The gradient does not belong to the objective: at {place}, a small step changes f "
            f"by {changes[0]:.4g}, where the gradient says {changes[0] - errors[0]:.4g}. "
            "l0.taylor_test shows the same in detail."
        ), abs(changes[0])

    def _is_harmless(self, at: Evaluation, error: float) -> bool:
        """Whether a gradient that errs so much along `_near` leaves under 1 % of f to gain.

        A background takes up most of what the readings see of a step, but not the errors of another
        code's Jacobian.
        """
        if at.model.from_forms or at.extras is None:
            return False
        step = self._near(at, 1.0) - at.x
        return error**2 < 0.02 * at.objective * dot(self._comm, step, at.hessian() @ step)

    def _swallowed(self, at: Evaluation) -> str:
        """A cause if the background is too unlikely under its own prior."""
        extras, response = at.extras, at.response
        if extras is None or response is None:
            return ""
        # Each mode that the data inform should take about 1 of b · C⁻¹ b.
        ratio = dot(self._comm, extras.field, extras.dual) / max(response.taken, 1)
        return (ratio > _UNLIKELY**2) * (
            f"The background is {math.sqrt(max(ratio, 0)):.3g} times as large or as rough as its "
            "Smooth allows, so it stands in for objects or fits the noise. State the noise, which "
            "weighs the data against it; or raise its std, or lower its length."
        )

    def _infeasible(self, outcome: Outcome, K: float) -> str:
        problem, x = self._problem, outcome.point.x
        if not problem.rules.fits(x, K):
            return "The result's support exceeds K, or has a piece below min_length."
        if anywhere(self._comm, problem.given_box.clip(x) != x):
            return "The result violates bcs or bounds."
        return ""

    def _descent(self, fresh: Model, at: Evaluation, outcome: Outcome, doubt: float) -> str:
        """A cause if ∇f does not vanish on the support, and a step against it really lowers f."""
        problem, comm, x = self._problem, self._comm, at.x
        if problem.box.levels is not None:
            return ""
        space = Subspace(problem.constraint, problem.given_box, outcome.support, outcome.regions)
        slope, mass = at.gradient.reshape(space.free.shape), problem.grid.mass[:, None]
        means = slope / mass
        if space.regions is not None:
            means = space.regions.reduce(slope) / space.regions.reduce(mass)
        direction = -space.box.projected(x, means.ravel())
        left = total(comm, np.abs(direction.reshape(slope.shape)) * mass)
        if left <= 1e-7 * total(comm, np.abs(slope * space.free)):
            return ""
        # The step is as short as it can be, so that the curvature takes least of the gain.
        doubt += 1e-10 * dot(comm, np.abs(at.gradient), np.abs(x))
        rate, height = -dot(comm, at.gradient, direction), largest(comm, np.abs(x))
        reach = largest(comm, np.abs(direction))
        length = min(40 * doubt / rate if rate > 0 else 0.0, 0.1 * height / reach or math.inf)
        length = length or 1e-6 * (height or 1.0) / reach
        gain = at.objective - fresh.at(space.box.clip(x + length * direction), ASIDE).objective
        if not (
            gain > 10 * doubt and gain > 0.1 * length * rate and self._exceeds(gain, doubt, at)
        ):
            return ""
        return (
            "The result is not stationary: a step against the gradient within its support lowers "
            "f. Check that f is smooth, that a Hessian or `quadratic` of your own is right, and "
            "any petsc_options."
        )

    def _saddle(self, fresh: Model, at: Evaluation, support: Mask, doubt: float) -> str:
        """A cause if f bends downwards within the support, away from the bounds."""
        problem, x, box = self._problem, at.x, self._problem.given_box
        if box.levels is not None:
            return ""
        values = x.reshape(box.lower.shape)
        inside = box.holding(
            np.where((values <= box.lower) | (values >= box.upper), values, np.nan)
        )
        space = Subspace(problem.constraint, inside, support)
        if space.size == 0:
            return ""
        if fresh.assembled:
            hessian = at.hessian()
            assert isinstance(hessian, Matrix)
            rounding = 1e-9 * np.abs((matrix := space.restrict(hessian)).diagonal())
            rounding += 1e-14 * space.P.transposed_times(np.abs(hessian.diagonal()))
            bends = has_negative_curvature(matrix, rounding)
        else:  # steps go downhill, so only a run that has not moved can rest on a saddle
            if anywhere(self._comm, x != problem.guess):
                return ""
            step = space.P @ space.means(self._near(at, 100.0) - x)
            gain = at.objective - fresh.at(space.box.clip(x + step), ASIDE).objective
            bends = gain > 1e-4 * doubt + 2 * abs(dot(self._comm, at.gradient, step))
            bends = bends and gain > 1e-12 * abs(at.objective)
        return bends * (
            "The result is a saddle point or a maximum: f bends downwards there. "
            "Check that f is bounded below. If it is, store another first guess in u."
        )
