"""The default method: the search of a strategy that suits the objective, and an exact finish."""

from ..._backend.arrays import Floats
from ..._backend.collective import dot
from ..._backend.solvers import SolverError
from ..._steps.monitor import Monitor, Outcome, Stopped
from ..._steps.rounding import check_forced_cells
from .analysis import Analysis
from .data_fit import DataFit
from .energy import Energy, EnergyWithFit
from .finish import best_so_far, finish
from .general import General
from .state_equation import StateEquation
from .strategy import Strategy


def run_default(analysis: Analysis, K: float, initial: Floats | None, monitor: Monitor) -> Outcome:
    """Solve for one K. A feasible point that the monitor holds already is a candidate."""
    check_forced_cells(analysis.problem, K)
    with monitor.stage("start"):
        strategy = _choose(analysis)(analysis, K, monitor)
    try:
        with monitor.stage("start"):
            trivial = strategy.solve_if_trivial()
        if not trivial:
            strategy.search(initial)
        with monitor.stage("finish"):
            return finish(strategy)
    except (Stopped, SolverError) as reason:
        return best_so_far(strategy, reason)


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
