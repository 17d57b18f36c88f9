"""The default method: the search of a strategy that suits the objective, and an exact finish."""

from dataclasses import replace

from ..._backend.arrays import Floats
from ..._backend.solvers import SolverError
from ..._steps.goal import Auto, Budget, Goal, Price, Target
from ..._steps.monitor import Monitor, Outcome, Stopped
from ..._steps.problem import Problem
from ..._steps.rounding import check_forced_cells
from . import choice
from .analysis import Analysis
from .budgets import Budgets, BudgetSearch
from .data_fit import DataFit
from .design import Design
from .energy import Energy
from .finish import best_so_far, finish, with_relaxed_bound
from .multipliers import Multipliers
from .ruled import Ruled
from .state_equation import StateEquation
from .state_equation.mixing import Mixing
from .strategy import Coarser, Strategy
from .switching import Switching
from .thresholding import Thresholding

_OVERSTATED = 10  # times the true noise; more than caution explains


def run_default(
    analysis: Analysis,
    goal: Goal,
    start: Floats | Coarser | None,
    monitor: Monitor,
    *,
    bound: bool = True,
) -> tuple[Outcome, Strategy | None]:
    """Solve for any goal. A feasible point that the monitor holds already is a candidate.

    The strategy is the last that has run, if any had to. A ``bound`` may take further solves.
    """
    problem, last = analysis.problem, list[Strategy]()

    def solve(goal: Goal) -> Outcome:
        last.clear()  # first, to free its memory
        outcome, strategy = _run(analysis, goal, start, monitor)
        last.append(strategy)
        return with_relaxed_bound(strategy, outcome) if bound else outcome

    choice.check(analysis, goal)
    if not isinstance(goal, Target | Price):
        return solve(goal), last[0]
    if _steers(analysis, goal):
        monitor.aim_at(goal, problem.rules)
        # A checkpoint of format 2 may hold runs at several budgets, and the best of their results.
        if point := monitor.progress.states.pop(Budgets, Budgets()).x:
            monitor.offer(point)
        outcome = solve(goal)
    else:
        search = BudgetSearch(
            problem, goal, monitor, whole_first=lambda: not problem.rules and analysis.local
        )
        outcome = search.run(lambda K: solve(Budget(K)))
    if not (monitor.stopped or outcome.cut_short):
        outcome = _described(outcome, goal, problem)
    return outcome, next(iter(last), None)


def _described(outcome: Outcome, goal: Target | Price, problem: Problem) -> Outcome:
    value, response = outcome.point.objective, outcome.point.response
    idle = problem.model.setting.background and response and response.taken < 1
    if idle and isinstance(goal, Auto) and goal.variance < _OVERSTATED**-2:
        message = (
            f"{goal.finding} But a background is weighed against the stated noise, which leaves it "
            "no say, so the sharp part stands in for it. State the true noise."
        )
        return replace(outcome, converged=False, message=message)
    if isinstance(goal, Price) or goal.is_met(value):
        K = problem.rules.stated(outcome.point.x)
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
    strategy: Strategy = (Ruled if problem.rules else Thresholding)(analysis, goal, monitor)
    if not monitor.progress.history:
        analysis.report = monitor.record
    try:
        with monitor.stage("start"):
            strategy = _strategy(analysis, goal, monitor)
            trivial = strategy.solve_if_trivial()
        if not trivial:
            refined = isinstance(start, Coarser)
            monitor.run((strategy.stages_after if refined else strategy.stages)(start))  # type: ignore[arg-type]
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


def _steers(analysis: Analysis, goal: Target | Price) -> bool:
    """Whether the strategy steers by this goal itself. Otherwise it is run for several budgets."""
    chosen = choice.by_statement(analysis, goal)
    if chosen is None or chosen.method not in ("inverse", "switches"):
        return False
    return isinstance(goal, Price) or not (chosen.method == "switches" or analysis.problem.rules)


def _strategy(analysis: Analysis, goal: Goal, monitor: Monitor) -> Strategy:
    """That of the chosen method. With constraints, one for a form is chosen on their Lagrangian."""
    problem = analysis.problem
    chosen = choice.by_statement(analysis, goal)
    problem.report.choice = chosen = chosen or (
        None if problem.rules else choice.by_hessian(analysis)
    )
    method = chosen and chosen.method
    if method in ("switches", "design"):
        return (Switching if method == "switches" else Design)(analysis, goal, monitor)
    if problem.rules:
        return Multipliers(_run_plain, analysis, goal, monitor)
    if method == "inverse":
        return (Mixing if problem.box.mixtures else StateEquation)(analysis, goal, monitor)
    if method == "fit":
        return (DataFit if analysis.local else Thresholding)(analysis, goal, monitor)
    return Energy(analysis, goal, monitor)
