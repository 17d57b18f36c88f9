"""The default method: the search of a strategy that suits the objective, and an exact finish."""

from dataclasses import replace

from ..._backend.arrays import Floats
from ..._backend.collective import dot
from ..._backend.solvers import SolverError
from ..._steps.goal import Goal
from ..._steps.monitor import Monitor, Outcome, Stopped
from ..._steps.rounding import check_forced_cells
from .analysis import Analysis
from .budgets import Budgets, BudgetSearch
from .data_fit import DataFit
from .energy import Energy, EnergyWithFit
from .finish import best_so_far, finish
from .general import General
from .state_equation import StateEquation
from .state_equation.open_budget import OpenBudget
from .strategy import Coarser, Strategy


def run_default(analysis: Analysis, K: float, initial: Floats | None, monitor: Monitor) -> Outcome:
    """Solve for one K. A feasible point that the monitor holds already is a candidate."""
    return _run(_strategy(analysis, K, monitor), initial)


def run_adaptive_step(
    analysis: Analysis, K: float, coarser: Coarser | None, monitor: Monitor
) -> tuple[Outcome, Strategy]:
    """The same on one of a sequence of meshes. The strategy has what the next one starts from."""
    return _run(strategy := _strategy(analysis, K, monitor), coarser), strategy


def run_to_goal(
    analysis: Analysis, goal: Goal, initial: Floats | None, monitor: Monitor
) -> Outcome:
    """Solve for a target or a price. The budget found is the outcome's own support."""
    problem, first = analysis.problem, None
    with monitor.stage("start"):
        moving = _choose(analysis) is StateEquation
    if moving and Budgets not in monitor.progress.states:
        rank, observers = monitor.rank, list(monitor.observers)
        first = _run(strategy := OpenBudget(analysis, goal, monitor), initial)
        monitor.rank, monitor.observers = rank, observers
        if monitor.stopped or (strategy.settled and goal.is_met(problem.model.value(first.x))):
            return _described(first, goal, analysis, monitor)
        del strategy
    whole_first = not moving and analysis.local
    search = BudgetSearch(problem, goal, monitor, whole_first=whole_first, follows=moving)
    if first is not None:
        search.add(problem.grid.measure(first.support), first)
    outcome = search.run(lambda K: run_default(analysis, K, None if moving else initial, monitor))
    return _described(outcome, goal, analysis, monitor)


def _described(outcome: Outcome, goal: Goal, analysis: Analysis, monitor: Monitor) -> Outcome:
    problem = analysis.problem
    if monitor.stopped:
        return outcome
    if goal.is_met(value := problem.model.value(outcome.x)):
        K = problem.grid.measure(outcome.support)
        return replace(outcome, message=outcome.message + goal.remark(K))
    message = (
        f"No budget was found to reach the target f = {goal.target:.6g}. u has the least f found, "
        f"{value:.6g}. If the target is a noise level, the noise or the model's error is larger "
        "than that, and u fits them: raise the target."
    )
    return replace(outcome, converged=False, message=message)


def _run(strategy: Strategy, start: Floats | Coarser | None) -> Outcome:
    monitor = strategy.monitor
    try:
        with monitor.stage("start"):
            trivial = strategy.solve_if_trivial()
        if not trivial:
            strategy.search_after(start) if isinstance(start, Coarser) else strategy.search(start)
        with monitor.stage("finish"):
            return finish(strategy)
    except (Stopped, SolverError) as reason:
        return best_so_far(strategy, reason)


def _strategy(analysis: Analysis, K: float, monitor: Monitor) -> Strategy:
    check_forced_cells(analysis.problem, K)
    with monitor.stage("start"):
        return _choose(analysis)(analysis, K, monitor)


def _choose(analysis: Analysis) -> type[Strategy]:
    """Pick by how much of the domain the Hessian's gradient energy rules."""
    problem, grid = analysis.problem, analysis.problem.grid
    if problem.box.levels is not None or not (
        problem.model.assembled or problem.constraint.on_values
    ):
        return StateEquation
    if not analysis.local:
        return General
    assert analysis.curvature is not None
    stiffness = analysis.curvature.stiffness  # (diffusion length / h)²
    if dot(grid.comm, grid.volumes, stiffness > 1) <= 0.05 * grid.volume:
        return DataFit
    mild = dot(grid.comm, grid.volumes, stiffness < 100) > 0.5 * grid.volume
    return EnergyWithFit if mild else Energy
