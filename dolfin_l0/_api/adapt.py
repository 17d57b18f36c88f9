"""Solving on a sequence of meshes, each refined where the last solution needs it."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._backend.arrays import Floats
from .._backend.collective import largest, together
from .._backend.solvers import SolverError
from .._backend.tags import Kind, from_rows
from .._constraint.grid import Grid
from .._constraint.surcharges import Refined
from .._io.meshes_done import Done, MeshesDone
from .._io.paths import survived
from .._methods.default import run_default
from .._methods.default.analysis import Analysis
from .._methods.default.choice import Method
from .._methods.default.strategy import Coarser, Strategy
from .._objectives.extras.smooth import Smooth
from .._objectives.model import StartError
from .._steps.carrying import Carried, carried
from .._steps.goal import Budget, Goal, Price
from .._steps.marking import Refiner, cell_errors
from .._steps.monitor import Progress, Record, Stopped
from .._steps.problem import Problem
from .._steps.rounding import InfeasibleError
from . import checks, goals, signals
from .bounds import listed_levels
from .conditions import Conditions
from .controls import Controls, Files
from .extras import ExtraUnknowns
from .guards import Guards
from .minimize import delivered
from .restoring import restoring
from .result import Result, build_result
from .run import Call, calling
from .statement import Statement, Unknown


def adapt(
    build: Callable[..., tuple[Any, ...]],
    domain: Mesh,
    K: float | Sequence[float] | None = None,
    *,
    target: float | None = None,
    price: float | Literal["auto"] | None = None,
    unknowns: int = 100_000,
    method: Method | None = None,
    tags: MeshTags | Iterable[MeshTags] = (),
    sparse: Literal["gradient", "value"] = "gradient",
    bounds: tuple[Any, Any] | None = None,
    levels: Any = None,
    mixtures: bool = False,
    cost: Any = None,
    background: Smooth | None = None,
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
) -> Result:
    """Minimize on ever finer meshes, each refined at the edge of the last one's support.

    Each mesh starts from the last one's solution. Collective on the communicator of ``domain``.

    Args:
        build: Given a mesh, returns the ``(objective, u, bcs)`` of `minimize` on it. A fourth item
            may be a dict with the ``bounds`` or the ``cost``, if those are functions on that mesh,
            and with ``parameters``, ``constraints`` and ``l1``.
        domain: The first mesh, of straight intervals, triangles or tetrahedra.
        K: The budget. Give exactly one of it, ``target`` and ``price``.
        unknowns: The most values that u may have on the last mesh.
        tags: MeshTags on ``domain``, which are refined along. ``build`` gets them after the mesh.
        checkpoint: A file to save the run to, and to resume it from. The run on the present mesh
            goes into a second one, whose name has that mesh's number added.

    The other arguments are those of `minimize`.

    Returns:
        The result on the last mesh, with the history and the work of all. Its ``meshes`` has the
        unknowns and f for each, and its ``lower_bound`` holds for the last.
    """
    tags = _checked(build, domain, unknowns, tags)
    comm, began = domain.comm, time.perf_counter()
    signals.pass_on(comm)
    with together(comm):
        goal = dict([checks.one_of(K=K, target=target, price=price)])
    files = Files.of(comm, checkpoint, checkpoint_interval, output)
    levels = listed_levels(levels)
    given = {"bounds": bounds, "levels": levels, "cost": cost, "constraints": (), "l1": l1}
    given |= {"parameters": (), "background": background}
    given |= {"mixtures": mixtures, "min_length": min_length}
    controls = Controls(
        petsc_options, callback, progress, time_limit, max_evaluations, seed, method
    )
    controls, settings = controls.checked(comm), _Settings(build, goal, unknowns, sparse, given)
    file = None
    if checkpoint is not None:
        sizes = {
            name: f"{value:.10g}" if isinstance(value, Real) else str(value)
            for name, value in goal.items()
        }
        own = {
            "goal": sizes,
            "number of unknowns": int(unknowns),
            "seed": controls.seed,
            "method on each mesh": method,
        }
        file = MeshesDone(checkpoint, domain, tags, own)
    with calling(comm, controls, files) as call:
        run = _Run(call, settings, domain, tags, file)
        while run.step():
            pass
    return delivered(run.combined(largest(comm, time.perf_counter() - began)), files)


@dataclass(frozen=True)
class _Settings:
    """The arguments of `adapt`. ``given`` has those that ``build`` may override."""

    build: Callable[..., tuple[Any, ...]]
    goal: dict[str, Any]
    unknowns: int
    sparse: str
    given: dict[str, Any]


class _Run:
    """The last result, the work so far, and what the next mesh starts from."""

    def __init__(
        self,
        call: Call,
        settings: _Settings,
        domain: Mesh,
        tags: list[MeshTags],
        file: MeshesDone | None,
    ) -> None:
        self._settings, self._domain, self._tags, self._file = settings, domain, tags, file
        self._first = Refined.of(domain)
        self._result: Result | None = None
        self._carried: Carried | None = None
        self._done, resumed = file.load() if file else (Done(), None)
        self._refiner, self._timings = Refiner(settings.unknowns), Counter[str]()
        self._refiner.growth = self._done.growth
        call.monitor.progress.history = [Record(**record) for record in self._done.history]
        self._call = call
        if resumed is not None:
            self._move_to(resumed)

    def step(self) -> bool:
        """Solve on the present mesh. Returns whether there is a next one."""
        settings = self._settings
        refined = replace(self._first, readings=self._done.readings or math.inf)
        statement = replace(
            _built(settings, self._domain, self._tags, bool(self._carried)), refined=refined
        )
        unknown, grid = statement.unknown, statement.unknown.grid
        if grid.unknowns > settings.unknowns:
            raise ValueError(
                f"unknowns = {settings.unknowns} is less than the {grid.unknowns} that u has on "
                "domain already. Raise it, or start from a coarser mesh."
            )
        try:
            with statement.restoring(keep=True):
                x, problem, strategy = self._solve(statement)
        except (InfeasibleError, SolverError) as error:
            if self._result:
                return self._cut_short(f"On the next mesh: {error}")
            # The first mesh may be too coarse to hold the Dirichlet data within K.
            hopeless = isinstance(error, SolverError) or self._done.meshes
            if hopeless or not (finer := self._refiner.refined(grid, None)):
                raise
            return self._go_on(carried(finer, grid, self._tags))
        try:
            with restoring(unknown.u, statement.objective, keep=False):
                errors = strategy.errors(x) if strategy else cell_errors(problem, x, None)
        except SolverError as error:
            return not self._refiner.is_last(grid.unknowns) and self._cut_short(str(error))
        if not (finer := self._refiner.refined(grid, errors)):
            return False
        with suppress(Stopped):
            self._call.monitor.poll()
        if self._call.monitor.stopped:
            return self._cut_short(self._call.monitor.reason)
        sharp = unknown.levels is not None or isinstance(unknown.cost, str)
        densities = strategy.densities if strategy else None
        return self._go_on(carried(finer, grid, self._tags, x, densities, sharp=sharp))

    def combined(self, seconds: float) -> Result:
        """The last result, with the work of all meshes."""
        done, timings = self._done, self._timings
        assert self._result is not None
        return replace(
            self._result,
            history=tuple(Record(**record) for record in done.history),
            solver=", ".join(name for name in done.solvers if name != "none") or "none",
            pde_solves=done.pde_solves,
            evaluations=done.evaluations,
            timings={**timings, "refinement": max(seconds - sum(timings.values()), 0.0)},
            meshes=tuple((size, f) for size, f in done.meshes),
        )

    def _go_on(self, new: Carried) -> bool:
        self._done.count, self._done.growth = self._done.count + 1, self._refiner.growth
        if self._file is not None:
            with survived(self._call.monitor.mishaps, "The checkpoint of the meshes"):
                self._file.save(self._done, new)
        monitor = self._call.monitor
        monitor.progress = Progress(monitor.progress.history)  # its points hold the old solvers
        self._move_to(new)
        return True

    def _move_to(self, new: Carried) -> None:
        self._domain, self._carried = new.mesh, new if self._done.meshes else None
        rows = ((Kind.of(tags), new.cells[f"tags {k}"]) for k, tags in enumerate(self._tags))
        self._tags = [from_rows(new.mesh, *own) for own in rows]

    def _goal(self, grid: Grid) -> Goal:
        given = dict.fromkeys(("K", "target", "price")) | self._settings.goal
        K = _capped(given["K"], grid, bool(self._carried))
        return goals.budget_or_goal(K, given["target"], given["price"], grid)

    def _solve(self, statement: Statement) -> tuple[Floats, Problem, Strategy | None]:
        """Find the next result. Returns its vector, and what has found it."""
        u, grid = statement.unknown.u, statement.unknown.grid
        settings, old, goal = self._settings, self._carried, self._goal(grid)
        checkpoint = self._file.beside(self._done.count) if self._file else None
        with ExitStack() as stack:
            try:
                start, method = old.vector(grid) if old else None, self._call.controls.method
                run = stack.enter_context(
                    self._call.set_up(statement, goal, start, checkpoint, method)
                )
            except StartError as error:
                raise SolverError(str(error)) if self._result else error from None
            problem, monitor = run.problem, run.monitor
            call = self._call = replace(self._call, monitor=monitor)
            with monitor.stage("guards"):
                guards = Guards(problem, exact=True)
            last = self._refiner.is_last(grid.unknowns)
            if not last:
                problem.effort.among_meshes()
            coarser = Coarser(old.densities, last) if old else None
            bound = bool(old and last) or not isinstance(goal, Budget)
            with call.counting(run):
                outcome, strategy = run_default(
                    Analysis(problem), goal, coarser, monitor, bound=bound
                )
            outcome = replace(outcome, message=outcome.message + monitor.close(run.earlier))
            failed = outcome.cut_short and not monitor.stopped
            if self._result and (
                (monitor.progress.best is None and outcome.cut_short)
                or (failed and outcome.point.objective > self._result.objective)
            ):
                raise SolverError(outcome.message)
            K = monitor.K if "K" in settings.goal else None
            result = build_result(problem, u, K, outcome, monitor, guards)
        price = goal.price if isinstance(goal, Price) else settings.goal.get("price")
        self._add(replace(result, price=price), grid.unknowns)
        return outcome.point.x, problem, strategy

    def _add(self, result: Result, unknowns: int) -> None:
        done, self._result = self._done, result
        done.meshes.append([unknowns, float(result.objective)])
        done.history += map(asdict, result.history)
        done.solvers = list(dict.fromkeys([*done.solvers, *result.solver.split(", ")]))
        done.pde_solves += result.pde_solves
        done.evaluations += result.evaluations
        done.readings = sum(int(np.isfinite(own.residuals).sum()) for own in result.residuals)
        self._timings.update(result.timings)
        self._call.allowance.elsewhere += result.pde_solves + result.evaluations

    def _cut_short(self, reason: str) -> bool:
        if self._result is not None and self._result.converged:
            message = f"u is the solution on a mesh that was yet to be refined. {reason}"
            self._result = replace(self._result, converged=False, message=message)
        return False


def _checked(build: Any, domain: Any, unknowns: Any, tags: Any) -> list[MeshTags]:
    """Check these arguments, and return the tags."""
    if not isinstance(domain, Mesh):
        raise TypeError(f"domain must be a dolfinx.mesh.Mesh; got {type(domain).__name__}.")
    with together(domain.comm):
        if not callable(build):
            raise TypeError(f"build must be a function of the mesh; got {type(build).__name__}.")
        if isinstance(unknowns, bool) or not isinstance(unknowns, Integral):
            raise TypeError(f"unknowns must be a whole number; got {unknowns!r}.")
        tags = list(tags) if isinstance(tags, Iterable) else [tags]
        for own in tags:
            if not isinstance(own, MeshTags):
                raise TypeError(f"tags must hold dolfinx.mesh.MeshTags; got {type(own).__name__}.")
            if (
                getattr(own.topology, "_cpp_object", own.topology)
                is not domain.topology._cpp_object
            ):
                raise ValueError("tags must belong to domain, and not to another mesh.")
    if len(set(domain.comm.allgather(unknowns))) > 1:
        raise ValueError("unknowns differs between the ranks. Give the number for all together.")
    if not domain.ufl_domain().is_piecewise_linear_simplex_domain():
        raise ValueError(
            "domain has curved cells, quadrilaterals or hexahedra, which DOLFINx cannot refine "
            "locally. Use straight simplices, or minimize."
        )
    return tags


def _built(settings: _Settings, domain: Mesh, tags: list[MeshTags], refined: bool) -> Statement:
    """The problem on one mesh."""
    given = settings.given
    with together(domain.comm):
        items = settings.build(domain, *tags)
        if not (isinstance(items, tuple | list) and len(items) in (3, 4)):
            raise TypeError(f"build must return (objective, u, bcs); got {type(items).__name__}.")
        objective, u, bcs, own = items if len(items) == 4 else (*items, dict[str, Any]())
        if not (isinstance(own, Mapping) and own.keys() <= given.keys()):
            raise TypeError(f"build's fourth item must be a dict with keys among {list(given)}.")
        if isinstance(u, fem.Function) and u.function_space.mesh is not domain:
            raise ValueError(
                "build must make u on the mesh that it is given, anew at each call. A submesh "
                "cannot be refined along; for a u that lives on one, use minimize."
            )
        bounds = given["bounds"] if isinstance(given["bounds"], tuple | list) else ()
        if any(hasattr(value, "ufl_shape") for value in (given["cost"], given["l1"], *bounds)):
            raise ValueError(
                "bounds, cost or l1 belongs to one mesh. Make it in build, and return it as a "
                'fourth item: (objective, u, bcs, {"cost": cost}).'
            )
    given = {**given, **own}
    unknown = Unknown(
        u, bcs, settings.sparse, *map(given.get, ("bounds", "levels", "cost", "mixtures"))
    )
    extras = ExtraUnknowns.of(given["parameters"], given["background"], objective, unknown.grid)
    budgets = goals.separate_budgets(
        _capped(settings.goal.get("K"), unknown.grid, refined), unknown.grid
    )
    conditions = Conditions(given["constraints"], given["l1"], given["min_length"], budgets)
    return Statement(objective, unknown, conditions, extras)


def _capped(K: Any, grid: Grid, refined: bool) -> Any:
    """The cost of all cells depends on the mesh, so a refined one may lie below K."""
    return np.minimum(K, grid.capacity).tolist() if refined and K is not None else K
