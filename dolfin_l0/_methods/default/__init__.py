"""The default method: the search of a strategy that suits the objective, and an exact finish."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from ..._backend.arrays import Floats
from ..._backend.collective import dot
from ..._backend.solvers import SolverError
from ..._objectives.extras.fitted import fitted_in
from ..._steps.goal import Auto, Budget, Goal, Price, Target
from ..._steps.monitor import Monitor, Outcome, Point, Stopped
from ..._steps.problem import Problem
from ..._steps.rounding import check_forced_cells
from .analysis import Analysis
from .budgets import Budgets, BudgetSearch
from .data_fit import DataFit
from .design import Design
from .energy import Energy, EnergyWithFit
from .finish import best_so_far, finish, with_relaxed_bound
from .general import General
from .multipliers import Multipliers
from .ruled import Ruled
from .state_equation import StateEquation
from .state_equation.mixing import Mixing
from .strategy import Coarser, Strategy
from .switching import Switching

_OVERSTATED = 10  # times the true noise; more than caution explains
_SETTLED = 1e-6  # of f, that the fit of parameters and a background may leave during a search


def run_default(analysis: Analysis, K: float, initial: Floats | None, monitor: Monitor) -> Outcome:
    """Solve for one K. A feasible point that the monitor holds already is a candidate."""
    outcome, strategy = _run(analysis, Budget(K), initial, monitor)
    return with_relaxed_bound(strategy, outcome)


def run_adaptive_step(
    analysis: Analysis, goal: Goal, coarser: Coarser | None, monitor: Monitor
) -> tuple[Outcome, Strategy | None]:
    """Any goal on one of a sequence of meshes. The strategy has what the next one starts from."""
    if isinstance(goal, Target | Price):
        return _run_to_goal(analysis, goal, coarser, monitor)
    outcome, strategy = _run(analysis, goal, coarser, monitor)
    last = coarser is not None and coarser.last
    return with_relaxed_bound(strategy, outcome) if last else outcome, strategy


def run_to_goal(
    analysis: Analysis, goal: Target | Price, initial: Floats | None, monitor: Monitor
) -> Outcome:
    """Solve for a target or a price. The budget found is the outcome's own support."""
    return _run_to_goal(analysis, goal, initial, monitor)[0]


def _run_to_goal(
    analysis: Analysis, goal: Target | Price, start: Floats | Coarser | None, monitor: Monitor
) -> tuple[Outcome, Strategy | None]:
    """Also gives the last strategy that has run, if any had to."""
    problem, last = analysis.problem, list[Strategy]()

    def solve(goal: Goal) -> Outcome:
        last.clear()  # first, to free its memory
        outcome, strategy = _run(analysis, goal, start, monitor)
        last.append(strategy)
        return with_relaxed_bound(strategy, outcome)

    if isinstance(goal, Auto):
        check_auto(analysis)
    if isinstance(goal, Auto) or _takes(analysis, goal):
        monitor.aim_at(goal, problem.rules)
        # A checkpoint of format 2 may hold runs at several budgets, and the best of their results.
        if (x := monitor.progress.states.pop(Budgets, Budgets()).x) is not None:
            monitor.offer(Point(x, problem.model.value(x)))
        outcome = solve(goal)
    else:
        search = BudgetSearch(
            problem, goal, monitor, whole_first=lambda: not problem.rules and analysis.local
        )
        outcome = search.run(lambda K: solve(Budget(K)))
    if not (monitor.stopped or outcome.cut_short):
        outcome = _described(outcome, goal, problem)
    return outcome, next(iter(last), None)


def check_auto(analysis: Analysis) -> None:
    """Raise unless f has a noise that a price can be chosen for."""
    problem = analysis.problem
    if (
        _switches(problem)
        or analysis.is_design
        or (problem.model.assembled and not _fits_data(analysis))
    ):
        raise ValueError(
            'price="auto" suits the noise of measurements, and is not for an energy, a design, or '
            "the switches of a control. Give K or a number as the price."
        )


def _described(outcome: Outcome, goal: Target | Price, problem: Problem) -> Outcome:
    value = outcome.objective
    fitted = fitted_in(problem.model)
    idle = fitted and fitted.field and fitted.response and fitted.response.taken < 1
    if idle and isinstance(goal, Auto) and goal.variance < _OVERSTATED**-2:
        message = (
            f"{goal.finding} But a background is weighed against the stated noise, which leaves it "
            "no say, so the sharp part stands in for it. State the true noise."
        )
        return replace(outcome, converged=False, message=message)
    if isinstance(goal, Price) or goal.is_met(value):
        K = problem.rules.stated(outcome.x)
        return replace(outcome, message=outcome.message + goal.remark(K))
    message = (
        f"No budget was found to reach the target f = {goal.target:.6g}. u has the least f found, "
        f"{value:.6g}. If the target is a noise level, the noise or the model's error is larger "
        "than that, and u fits them: raise the target."
    )
    return replace(outcome, converged=False, message=message)


def _run(
    analysis: Analysis, goal: Goal, start: Floats | Coarser | None, monitor: Monitor
) -> tuple[Outcome, Strategy]:
    problem = analysis.problem
    check_forced_cells(problem, goal.limit)
    # This one serves a run that stops before the choice.
    strategy: Strategy = (Ruled if problem.rules else General)(analysis, goal, monitor)
    if not monitor.progress.history:
        analysis.report = lambda x: monitor.record(Point(x, problem.model.value(x)))
    try:
        with monitor.stage("start"):
            strategy = _choose(analysis, goal)(analysis, goal, monitor)
            trivial = strategy.solve_if_trivial()
        fitted = None if isinstance(strategy, StateEquation) else fitted_in(problem.model)
        with fitted.settling(_SETTLED) if fitted else nullcontext():  # that one knows when to
            search: Any = strategy.search_after if isinstance(start, Coarser) else strategy.search
            if not trivial:
                search(start)
        with monitor.stage("finish"):
            return finish(strategy), strategy
    except (Stopped, SolverError) as reason:
        return best_so_far(strategy, reason), strategy
    finally:
        analysis.report = None


def _run_plain(analysis: Analysis, goal: Goal, start: Floats | None, monitor: Monitor) -> Outcome:
    """Within the strategy for constraints, on their Lagrangian."""
    if not isinstance(goal, Budget):
        monitor.aim_at(goal, analysis.problem.rules)
    return _run(analysis, goal, start, monitor)[0]


def _takes(analysis: Analysis, goal: Target | Price) -> bool:
    """Whether the strategy steers by this goal itself. Otherwise it is run for several budgets."""
    problem = analysis.problem
    if problem.box.mixtures:
        return True
    if _switches(problem):
        return isinstance(goal, Price)
    return (
        _is_inverse(problem)
        and not analysis.is_design
        and not (problem.rules and isinstance(goal, Target))
    )


def _switches(problem: Problem) -> bool:
    rules = problem.rules
    wanted = problem.model.stepwise or rules.min_length or rules.budgets or problem.grid.tallest
    return bool(wanted or (rules and problem.box.levels is not None)) and rules.line is not None


def _is_inverse(problem: Problem) -> bool:
    return problem.box.levels is not None or not problem.model.assembled


def _fits_data(analysis: Analysis) -> bool:
    """Whether a functional's gradient energy, if it has one, is weak nearly everywhere."""
    grid, curvature = analysis.problem.grid, analysis.curvature
    return (
        curvature is None
        or dot(grid.comm, grid.volumes, curvature.stiffness > 1) <= 0.05 * grid.volume
    )


def _choose(analysis: Analysis, goal: Goal) -> Callable[[Analysis, Goal, Monitor], Strategy]:
    """Pick by the kind of f, and by how much of the domain the Hessian's gradient energy rules."""
    problem, grid = analysis.problem, analysis.problem.grid
    if problem.box.mixtures:
        return Mixing
    if _switches(problem):
        return Switching
    if analysis.is_design:
        return Design
    if problem.rules:
        return partial(Multipliers, _run_plain)
    if _is_inverse(problem) or isinstance(goal, Auto):
        return StateEquation
    if not analysis.local:
        return General
    if _fits_data(analysis):
        return DataFit
    assert analysis.curvature is not None
    stiffness = analysis.curvature.stiffness  # (diffusion length / h)²
    mild = dot(grid.comm, grid.volumes, stiffness < 100) > 0.5 * grid.volume
    return EnergyWithFit if mild else Energy
