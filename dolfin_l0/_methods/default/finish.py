"""How every strategy ends: f minimal on the best support, or the best point of a stopped run."""

import math
from contextlib import suppress
from dataclasses import replace

from ..._backend.solvers import SolverError
from ..._backend.tuning import Bounds
from ..._objectives.evaluation import Evaluation
from ..._steps.monitor import Outcome, Stopped
from ..._steps.rounding import rounding_hint
from .strategy import Strategy


def finish(run: Strategy) -> Outcome:
    """Solve exactly on the best support, and say how good the result is."""
    problem, (point, converged) = run.problem, run.complete()
    if not math.isfinite(point.objective):
        raise SolverError("The objective is NaN or infinite where the last solve has ended.")
    message = "f is minimal on the support found." + rounding_hint(problem)
    if run.regions is not None:
        message = "f is minimal for the regions found."
    if problem.box.levels is not None:
        message = "The search over the levels has ended."
    if not converged:
        message = "The last solve did not converge: u is feasible, but not stationary."
    with suppress(Stopped, SolverError):  # too late to matter
        run.monitor.propose(point)
        message = " ".join([message, *map(str, run.examine(point))])
    return _outcome(run, point, converged, message)


def with_relaxed_bound(run: Strategy, outcome: Outcome) -> Outcome:
    """For a convex f with a state equation, add the minimum without a budget as a bound."""
    problem = run.problem
    with suppress(Stopped, SolverError), run.monitor.stage("bound"):  # it is an extra
        if outcome.converged and not run.monitor.stopped and problem.model.is_convex():
            run.hand_over(outcome.point)
            wanted = problem.grid.unknowns <= Bounds.SMALL or not run.analysis.noisy
            if wanted and (bound := run.analysis.relaxation.bound) is not None:
                return replace(outcome, lower_bound=bound)
    return outcome


def best_so_far(run: Strategy, reason: Exception) -> Outcome:
    """The best feasible point of a run that ends early."""
    progress = run.monitor.progress
    if progress.latest is not None and not progress.history[-1].feasible:
        with run.monitor.stage("finish"), suppress(SolverError):
            if point := run.salvage(progress.latest.x):
                run.monitor.offer(point)
    point, remark = progress.best, "u is the best feasible point so far."
    if point is None:
        if progress.latest is None or not isinstance(reason, Stopped):
            raise reason
        point, remark = progress.latest, "No feasible point was found so far."
    return replace(_outcome(run, point.fitted(), False, f"{reason} {remark}"), cut_short=True)


def _outcome(run: Strategy, point: Evaluation, converged: bool, message: str) -> Outcome:
    problem, analysis = run.problem, run.analysis
    point = problem.centred(point)
    bounds = [run.monitor.progress.lower_bound]
    exhaustive = problem.box.levels is None and problem.grid.buys_nothing(run.budget)
    if analysis.convex and converged and exhaustive:
        bounds.append(point.objective)
    elif analysis.convex and converged and not problem.constraint.on_values:
        with suppress(SolverError):  # the bound is an extra
            bounds.append(analysis.unconstrained.bound())
    bound = max((b for b in bounds if b is not None), default=None)
    support, multipliers = (
        problem.constraint.support(problem.box.unmixed(point.x)),
        run.multipliers(),
    )
    return Outcome(point, support, converged, message, bound, False, multipliers, run.regions)
