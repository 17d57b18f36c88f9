"""The trade-off between the objective and the budget."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from .._io import plotting
from .._methods.default import run_default
from .._methods.default.analysis import Analysis
from .._methods.default.choice import Method
from .._objectives.extras.smooth import Smooth
from .._objectives.limits import Constraint
from .._steps.goal import Budget
from .._steps.monitor import Record
from . import signals
from .conditions import Conditions
from .controls import Controls, Files
from .extras import ExtraUnknowns
from .goals import checked_budget, separate_budgets
from .guards import Guards
from .minimize import ConvergenceWarning, delivered
from .result import Result, build_result
from .run import calling
from .statement import Statement, Unknown


@dataclass(frozen=True)
class Sweep:
    """A sequence of results, one for each K in the order given, each with a ``u`` of its own."""

    results: tuple[Result, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @property
    def knee(self) -> Result | None:
        """The result at which f levels off, or None if the curve has no such bend.

        It lies furthest below the straight line between the curve's ends. If f is positive, its
        logarithm is taken, since a misfit falls by decades before it meets the noise.
        """
        results = sorted({r.K: r for r in self}.values(), key=lambda r: r.K)
        if len(results) < 3:
            return None
        K, f = np.array([[r.K, r.objective] for r in results]).T
        f = np.log(np.maximum(f, 1e-12 * f.max())) if f.min() >= 0 < f.max() else f
        below = np.interp(K, K[[0, -1]], f[[0, -1]]) - f
        return results[int(below.argmax())] if below.max() > 0.02 * np.ptp(f) else None

    def __str__(self) -> str:
        rows = [f"{'K':>12} {'support':>12} {'objective':>15} {'gap':>8}"]
        knee = self.knee
        for r in self:
            gap = "" if r.gap is None else f"{r.gap:.2%}"
            note = "  knee" * (r is knee) + "  stopped short" * (not r.converged)
            rows.append(f"{r.K:12.6g} {r.support_measure:12.6g} {r.objective:15.8g} {gap:>8}{note}")
        return "\n".join(rows)

    def plot(self, path: str | PathLike[str] | None = None) -> None:
        """Draw f and its lower bound against K, to a file or a window. Collective."""
        comm = self[0].u.function_space.mesh.comm
        rows, knee = [(r.K, r.objective, r.lower_bound) for r in self], self.knee
        plotting.plot_tradeoff(comm, rows, knee and (knee.K, knee.objective), path)


def sweep(
    objective: Any,
    u: fem.Function,
    Ks: Iterable[float | Sequence[float]],
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    method: Method | None = None,
    sparse: Literal["gradient", "value"] = "gradient",
    bounds: tuple[Any, Any] | None = None,
    levels: Iterable[Any] | None = None,
    mixtures: bool = False,
    cost: Any = None,
    parameters: Iterable[Any] = (),
    background: Smooth | None = None,
    constraints: Iterable[Constraint] = (),
    l1: Any = None,
    min_length: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
) -> Sweep:
    """Run the default method for several budgets, and leave u and any parameters as they were.

    It is collective. The budgets share the forms, the matrices, the unconstrained solution and its
    solver. They are solved in rising order, each with the last solution as a candidate if that
    fits, so f never rises with a single K. A run that is stopped ends the sweep, which then lacks
    the larger budgets.

    The arguments are those of `minimize`. Each of ``Ks`` may be a list, with a budget for each
    component; they rise by their sums.
    """
    unknown = Unknown(u, bcs, sparse, bounds, levels, cost, mixtures)
    grid = unknown.grid
    signals.pass_on(grid.comm)
    if not isinstance(Ks, Iterable):
        raise TypeError(f"Ks must be a sequence of budgets; got {Ks!r}.")
    parts = [(K, separate_budgets(K, grid)) for K in Ks]
    budgets = [(sum(own) if own else checked_budget(K, grid), own) for K, own in parts]
    if not budgets:
        raise ValueError("Ks is empty. Give at least one budget.")
    if len({len(own) for _, own in budgets}) > 1:
        raise ValueError("Ks must hold numbers alone, or lists alone.")
    controls = Controls(
        petsc_options, callback, progress, time_limit, max_evaluations, seed, method
    )
    controls = controls.checked(grid.comm)
    extras = ExtraUnknowns.of(parameters, background, objective, grid)
    conditions = Conditions(constraints, l1, min_length, budgets[0][1])
    statement = Statement(objective, unknown, conditions, extras)
    results: dict[tuple[float, tuple[float, ...]], Result] = {}
    with (
        statement.restoring(keep=False),
        calling(grid.comm, controls, Files()) as call,
        call.set_up(statement, Budget(0.0), None, None, None) as first,
    ):
        problem = first.problem
        analysis, guards, previous = Analysis(problem), Guards(problem, exact=True), None
        for K, separate in sorted(set(budgets)):
            monitor, problem.rules = (
                first.monitor.beside(K),
                replace(problem.rules, budgets=separate),
            )
            if previous and problem.rules.fits(previous.x, K):
                monitor.progress.best = previous
            with call.counting(replace(first, monitor=monitor)):
                outcome = run_default(analysis, Budget(K), None, monitor)[0]
            own = fem.Function(grid.V, name=u.name)
            result = build_result(problem, own, K, outcome, monitor, guards)
            result = results[K, separate] = delivered(result, Files(mishaps=monitor.mishaps))
            if monitor.stopped:
                if result.converged and max(budgets) > (K, separate):
                    warnings.warn(monitor.reason, ConvergenceWarning, stacklevel=2)
                break
            previous = problem.pinned(outcome.point)
    return Sweep(tuple(results[key] for key in budgets if key in results))
