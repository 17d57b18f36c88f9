"""Solving on a sequence of meshes, each refined where the last solution needs it."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend.arrays import Floats
from .._backend.collective import largest, together
from .._backend.compat import owned_cells
from .._backend.refinement import Refinement
from .._backend.solvers import SolverError
from .._backend.threads import one_blas_thread
from .._constraint.grid import Grid
from .._io.paraview import check_output
from .._methods.default import run_adaptive_step
from .._methods.default.analysis import Analysis
from .._methods.default.strategy import Coarser, Strategy
from .._objectives.model import StartError
from .._steps.marking import Refiner
from .._steps.monitor import Monitor, Observer, Record, Stopped
from .._steps.rounding import InfeasibleError
from . import checks, observers, signals
from .allowance import Allowance
from .conditions import Conditions
from .guards import Guards
from .minimize import warn_if_short
from .result import Result, build_result


def adapt(
    build: Callable[[Mesh], tuple[Any, ...]],
    domain: Mesh,
    K: float,
    *,
    unknowns: int = 100_000,
    sparse: Literal["gradient", "value"] = "gradient",
    bounds: tuple[Any, Any] | None = None,
    levels: Any = None,
    cost: Any = None,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    output: str | PathLike[str] | None = None,
) -> Result:
    """Minimize on ever finer meshes, each refined at the edge of the last one's support.

    Each mesh starts from the last one's solution. Collective on the communicator of ``domain``.

    Args:
        build: Given a mesh, returns the ``(objective, u, bcs)`` of `minimize` on it. A fourth item
            may be a dict with the ``bounds`` or the ``cost``, if those are functions on that mesh,
            and with ``constraints`` and ``l1``.
        domain: The first mesh, of straight intervals, triangles or tetrahedra.
        K: The budget.
        unknowns: The most values that u may have on the last mesh.

    The other arguments are those of `minimize`.

    Returns:
        The result on the last mesh, with the history and the work of all. Its ``meshes`` has the
        unknowns and f for each, and its ``lower_bound`` holds for the last.
    """
    _check(build, domain, unknowns)
    comm, began = domain.comm, time.perf_counter()
    signals.pass_on(comm)
    if output is not None:
        output = check_output(comm, output, "output")
    levels = list(levels) if isinstance(levels, Iterator) else levels
    given = {"bounds": bounds, "levels": levels, "cost": cost, "constraints": (), "l1": None}
    most, seed = checks.effort_and_seed(max_evaluations, seed, comm)
    settings = _Settings(
        build, K, unknowns, sparse, given, petsc_options, callback, progress, most, seed
    )
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread(comm))
        run = _Run(settings, comm, observers.alarms(stack, comm, time_limit))
        finer: Mesh | None = domain
        while finer is not None:
            finer = run.step(finer)
    result = _combined(run.results, largest(comm, time.perf_counter() - began))
    if output is not None:
        result.write(output)
    warn_if_short(result)
    return result


@dataclass(frozen=True)
class _Settings:
    """The arguments of `adapt`. ``given`` has those that ``build`` may override."""

    build: Callable[[Mesh], tuple[Any, ...]]
    K: float
    unknowns: int
    sparse: str
    given: dict[str, Any]
    petsc_options: Mapping[str, Any] | None
    callback: Callable[[Record], Any] | None
    progress: bool
    max_evaluations: int | None
    seed: int


class _Run:
    """The results so far, and what the next mesh starts from."""

    def __init__(self, settings: _Settings, comm: MPI.Comm, alarms: list[Observer]) -> None:
        self.results: list[Result] = []
        self._settings, self._refiner = settings, Refiner(settings.unknowns)
        self._monitor = Monitor(comm, settings.K)
        self._allowance = Allowance(settings.max_evaluations)
        self._monitor.alarms = [*alarms, self._allowance]
        self._carried: _Carried | None = None

    def step(self, domain: Mesh) -> Mesh | None:
        """Solve on a mesh. Returns the next one, if there is to be any."""
        settings = self._settings
        objective, u, bcs, options = _built(settings.build, domain, settings.given)
        grid = checks.grid_of(u, options["cost"], settings.sparse, options["levels"])
        if grid.unknowns > settings.unknowns:
            raise ValueError(
                f"unknowns = {settings.unknowns} is less than the {grid.unknowns} that u has on "
                "domain already. Raise it, or start from a coarser mesh."
            )
        try:
            with checks.restoring(u, objective, keep=True):
                x, strategy = self._solve(objective, u, bcs, grid, options)
        except (InfeasibleError, SolverError) as error:
            if self.results:
                self._cut_short(f"On the next mesh: {error}")
                return None
            # The first mesh may be too coarse to hold the Dirichlet data within K.
            if isinstance(error, SolverError) or not (finer := self._refiner.refined(grid, None)):
                raise
            return finer.finish()
        try:
            with checks.restoring(u, objective, keep=False):
                errors = strategy.errors(x)
        except SolverError as error:
            if not self._refiner.is_last(grid.unknowns):
                self._cut_short(str(error))
            return None
        if not (finer := self._refiner.refined(grid, errors)):
            return None
        with suppress(Stopped):
            self._monitor.poll()
        if self._monitor.stopped:
            self._cut_short(self._monitor.reason)
            return None
        domain = finer.finish()
        sharp = options["levels"] is not None or isinstance(options["cost"], str)
        self._carried = _carry(finer, grid, x, strategy.densities, sharp)
        return domain

    def _solve(
        self, objective: Any, u: fem.Function, bcs: Any, grid: Grid, options: dict[str, Any]
    ) -> tuple[Floats, Strategy]:
        """Add a result. Returns its vector, and the strategy that has found it."""
        settings, carried = self._settings, self._carried
        # The cost of all cells depends on the mesh.
        K = checks.checked_budget(min(settings.K, grid.capacity) if carried else settings.K, grid)
        monitor = self._monitor = self._monitor.continued(K)
        with ExitStack() as stack:
            observers.attach(monitor, stack, grid, u, settings.callback, settings.progress)
            with monitor.stage("setup"):
                start = carried.vector(grid) if carried else None
                others = settings.petsc_options, start, options["bounds"], options["levels"]
                conditions = Conditions(options["constraints"], options["l1"])
                try:
                    problem = checks.problem_of(
                        objective, u, grid, bcs, settings.sparse, *others, settings.seed, conditions
                    )
                except StartError as error:
                    raise SolverError(str(error)) if self.results else error from None
                guards = Guards(problem, exact=True)
            last = self._refiner.is_last(grid.unknowns)
            if not last:
                problem.effort.among_meshes()
            coarser = Coarser(carried.densities, last) if carried else None
            with self._allowance.watching(problem, monitor):
                outcome, strategy = run_adaptive_step(Analysis(problem), K, coarser, monitor)
            failed = outcome.cut_short and not monitor.stopped
            if self.results and (
                monitor.progress.best is None
                or (failed and outcome.objective > self.results[-1].objective)
            ):
                raise SolverError(outcome.message)
            self.results.append(build_result(problem, u, K, outcome, monitor, guards))
        self._allowance.elsewhere = sum(r.pde_solves + r.evaluations for r in self.results)
        return outcome.x, strategy

    def _cut_short(self, reason: str) -> None:
        if (last := self.results[-1]).converged:
            message = f"u is the solution on a mesh that was yet to be refined. {reason}"
            self.results[-1] = replace(last, converged=False, message=message)


def _check(build: Any, domain: Any, unknowns: Any) -> None:
    if not isinstance(domain, Mesh):
        raise TypeError(f"domain must be a dolfinx.mesh.Mesh; got {type(domain).__name__}.")
    with together(domain.comm):
        if not callable(build):
            raise TypeError(f"build must be a function of the mesh; got {type(build).__name__}.")
        if isinstance(unknowns, bool) or not isinstance(unknowns, Integral):
            raise TypeError(f"unknowns must be a whole number; got {unknowns!r}.")
    if len(set(domain.comm.allgather(unknowns))) > 1:
        raise ValueError("unknowns differs between the ranks. Give the number for all together.")
    if not domain.ufl_domain().is_piecewise_linear_simplex_domain():
        raise ValueError(
            "domain has curved cells, quadrilaterals or hexahedra, which DOLFINx cannot refine "
            "locally. Use straight simplices, or minimize."
        )


def _built(build: Any, domain: Mesh, given: dict[str, Any]) -> tuple[Any, Any, Any, dict[str, Any]]:
    with together(domain.comm):
        items = build(domain)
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
        if any(hasattr(value, "ufl_shape") for value in (given["cost"], *bounds)):
            raise ValueError(
                "bounds or cost belongs to one mesh. Make it in build, and return it as a fourth "
                'item: (objective, u, bcs, {"cost": cost}).'
            )
    return objective, u, bcs, {**given, **own}


@dataclass(frozen=True)
class _Carried:
    """On a new mesh: u by node or, for DG0, by owned cell; and the relaxation's densities."""

    values: Floats
    densities: Floats | None

    def vector(self, grid: Grid) -> Floats:
        local = np.zeros((grid.n_local, grid.m))
        own = self.values[:, None] if grid.cellwise else self.values[owned_cells(grid.V.mesh)]
        local[grid.dofs] = own
        return local[: grid.n].ravel()


def _carry(
    finer: Refinement, grid: Grid, x: Floats, densities: Floats | None, sharp: bool
) -> _Carried:
    at_dofs = grid.values(x)[grid.dofs]
    densities = None if densities is None else finer.cell_values(densities)
    if grid.cellwise:
        return _Carried(finer.cell_values(at_dofs[:, 0]), densities)
    values = np.zeros((len(grid.V.mesh.geometry.x), grid.m))
    values[owned_cells(grid.V.mesh)] = at_dofs
    return _Carried(finer.node_values(values, sharp=sharp), densities)


def _combined(results: list[Result], seconds: float) -> Result:
    timings = Counter[str]()
    for result in results:
        timings.update(result.timings)
    spaces = (result.u.function_space.dofmap for result in results)
    sizes = (dofs.index_map.size_global * dofs.index_map_bs for dofs in spaces)
    solvers = dict.fromkeys(name for result in results for name in result.solver.split(", "))
    return replace(
        results[-1],
        history=tuple(record for result in results for record in result.history),
        solver=", ".join(name for name in solvers if name != "none") or "none",
        pde_solves=sum(result.pde_solves for result in results),
        evaluations=sum(result.evaluations for result in results),
        timings={**timings, "refinement": max(seconds - sum(timings.values()), 0.0)},
        meshes=tuple(zip(sizes, (result.objective for result in results), strict=True)),
    )
