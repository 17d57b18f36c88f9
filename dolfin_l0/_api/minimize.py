"""The main entry point."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeVar

from dolfinx import fem

from .._backend.arrays import Floats
from .._io.paths import survived
from .._methods.dca import DCA, run_dca
from .._methods.default import run_default
from .._methods.default.analysis import Analysis
from .._methods.default.choice import Method
from .._objectives.extras.smooth import Smooth
from .._objectives.limits import Constraint
from .._steps.goal import Goal, Price
from .._steps.monitor import Record
from . import goals, signals
from .conditions import Conditions
from .controls import Controls, Files
from .extras import ExtraUnknowns
from .guards import Guards
from .posterior import Posterior
from .result import Result, build_result
from .run import Call, calling
from .statement import Statement, Unknown

Answer = TypeVar("Answer", Result, Posterior)


class ConvergenceWarning(RuntimeWarning):
    """A run stopped short; its result has ``converged=False``."""


def minimize(
    objective: Any,
    u: fem.Function,
    K: float | Sequence[float] | None = None,
    *,
    target: float | None = None,
    price: float | Literal["auto"] | None = None,
    bcs: Iterable[fem.DirichletBC] = (),
    method: Method | DCA | None = None,
    initial: fem.Function | None = None,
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
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    output: str | PathLike[str] | None = None,
    iterates: str | PathLike[str] | None = None,
) -> Result:
    """Minimize f(u) subject to |supp ∇u| ≤ K. Collective on the communicator of u's mesh.

    Args:
        objective: A UFL functional of u, a `PDEConstrained`, `PointData`, `Readings`,
            `LeastSquares` or `Objective`; or a list of these, which is their sum.
        u: A scalar or vector P1, Q1 or DG0 function; it receives the solution. Unless f is known
            to be quadratic, its values are also the first guess for Newton's method.
        K: The budget: a length, area or volume, with 0 ≤ K ≤ |Ω|. For a DG0 function it is the
            length (in 3-D the area) of the facets across which u jumps. ``math.inf`` is no
            budget. A list gives each component of u a support of its own.
        target: In place of K, find the least support with f ≤ target, such as the noise level.
        price: In place of K, minimize f + price · support. ``Result.K`` is the budget found.
            For measurements, ``"auto"`` chooses one that their noise alone would not pay.
        bcs: Dirichlet conditions on u.
        method: None picks one that suits the problem, and `Result.summary` says why. A name
            overrules that: ``"energy"``, ``"fit"``, ``"inverse"``, ``"design"`` or ``"switches"``.
            `DCA` is the published method.
        initial: A function to start from, in place of the method's own start.
        sparse: ``"gradient"`` bounds the support of ∇u, ``"value"`` that of u.
        bounds: A pair (lower, upper), each None, a number, one for each component, or a function
            like u. They hold exactly, also at every iterate.
        levels: Known materials: each vertex of the result has exactly one of these values.
        mixtures: With ``levels``, dofs along an outline may lie between the levels on its two
            sides, which places it within the cells. The support is that of the nearest levels.
        cost: What a cell takes of K. None is its volume, and a non-negative UFL expression its
            integral. With ``"interface"``, K is about the length or area of sharp interfaces.
            With ``"jump"`` and ``levels``, each counts times its height: K is the total variation.
        parameters: Constants of the forms that are fitted along, and hold their values afterwards.
            Each is a `fem.Constant` with a first guess, or a tuple (constant, lower, upper).
        background: A `Smooth` field that is added to the sharp part of u. The bounds are on the
            sum, and the budget and the levels on the sharp part.
        constraints: Further conditions on u or the states, each a `Constraint`.
        l1: A number or a UFL expression c, for which f gets the term ∫ c |u|, with exact zeros.
        min_length: On an interval mesh, the least length of a flat piece, such as a dwell time.
        petsc_options: Options for the subproblems' KSP, without a prefix.
        callback: Called on every rank with each `Record`, while u holds the iterate. Returning
            True on any rank stops the run.
        progress: Show a progress line on rank 0.
        time_limit: Stop after this many seconds.
        max_evaluations: Stop before the PDE solves and the calls of your functions, taken together,
            exceed this number.
        seed: For the search's random choices.
        checkpoint: A file to save the run to. If it exists, the run resumes from it.
        checkpoint_interval: The least number of seconds between two saves.
        output: Where to `Result.write` the result. The path is checked before the solve. If a
            write fails later, here or in the other files, the result comes with a warning.
        iterates: Where to write every iterate, as a time series. A resumed run adds to it.

    Returns:
        The result. If the run stops short, it has ``converged=False`` and a `ConvergenceWarning`
        is issued.

    Raises:
        ValueError: For bad input, on every rank and with u untouched; TypeError likewise.
        InfeasibleError: If no function is found that meets the budget and the other conditions.
        SolverError: If a solve or the objective fails before there is any point to return.
    """
    unknown = Unknown(u, bcs, sparse, bounds, levels, cost, mixtures)
    grid, comm = unknown.grid, unknown.grid.comm
    signals.pass_on(comm)
    goal = goals.budget_or_goal(K, target, price, grid)
    conditions = Conditions(constraints, l1, min_length, goals.separate_budgets(K, grid))
    extras = ExtraUnknowns.of(parameters, background, objective, grid)
    dca, named = (method, None) if isinstance(method, DCA) else (None, method)
    statement = Statement(objective, unknown, conditions, extras, exact_zeros=dca is None)
    if dca is not None:
        _check_dca(statement, target=target, price=price)
    controls = Controls(petsc_options, callback, progress, time_limit, max_evaluations, seed, named)
    controls, start = controls.checked(comm), unknown.start_at(initial)
    files = Files.of(comm, checkpoint, checkpoint_interval, output, iterates)

    with statement.restoring(keep=True), calling(comm, controls, files) as call:
        result = _solve(call, statement, goal, dca, start, finds_K=K is None)
    if isinstance(goal, Price):
        result = replace(result, price=goal.price)
    elif price is not None:  # a price of 0 has run as a budget that buys every cell
        result = replace(result, price=0.0)
    return delivered(result, files)


def _solve(
    call: Call,
    statement: Statement,
    goal: Goal,
    dca: DCA | None,
    start: Floats | None,
    *,
    finds_K: bool,
) -> Result:
    """The run itself. Its PETSc objects are freed as it returns."""
    method: Any = call.controls.method
    if dca is not None:
        method = ["DCA", float(dca.rho), dca.beta and float(dca.beta)]
    with call.set_up(statement, goal, start, call.files.checkpoint, method) as run:
        problem, monitor = run.problem, run.monitor
        with monitor.stage("guards"):
            guards = Guards(problem, exact=dca is None)
        with call.counting(run):
            if dca is None:
                outcome = run_default(Analysis(problem), goal, run.start, monitor)[0]
            else:
                outcome = run_dca(problem, goal.limit, dca, run.start, monitor)
        outcome = replace(outcome, message=outcome.message + monitor.close(run.earlier))
        K = None if finds_K else monitor.K
        return build_result(problem, statement.unknown.u, K, outcome, monitor, guards)


def _check_dca(statement: Statement, **goal: Any) -> None:
    """Raise unless the problem is of the kind that `DCA` was published for."""
    unknown, conditions, extras = statement.unknown, statement.conditions, statement.extras
    if unknown.grid.cellwise:
        raise ValueError(
            "method: DCA is the published algorithm for continuous functions, and u is in DG0. "
            "Use the default method (method=None)."
        )
    beyond = goal | {
        "bounds": unknown.bounds,
        "levels": unknown.levels,
        "cost": unknown.cost,
        "constraints": conditions.constraints or None,
        "l1": conditions.l1,
        "min_length": conditions.min_length,
        "parameters": extras.parameters or None,
        "background": extras.background,
        "A list of K": conditions.budgets or None,
    }
    for name, value in beyond.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot be used with DCA, which is the published algorithm as printed. "
                "Use the default method (method=None)."
            )


def delivered(result: Answer, files: Files) -> Answer:
    """Write any ``output``, and warn where the user has called. No write loses a result."""
    if files.output is not None:
        with survived(files.mishaps, "output"):
            result.write(files.output)
    if mishaps := " ".join(files.mishaps.values()):
        result = replace(result, message=f"{result.message} {mishaps}")
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    elif mishaps:
        warnings.warn(mishaps, RuntimeWarning, stacklevel=3)
    return result
