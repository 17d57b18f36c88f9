"""What a run returns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import together
from .._backend.matrices import Matrix, assemble
from .._backend.solvers import JACOBI, Solver, SolverError
from .._constraint.box import Box
from .._constraint.edge_matrix import EdgeMatrix
from .._constraint.subspace import Subspace
from .._io import paraview, plotting, residuals
from .._io.outlines import Outlines
from .._io.state_names import named_states
from .._objectives.errors.diagnosis import Diagnosis
from .._objectives.evaluation import Evaluation
from .._objectives.limits import ConstraintResult
from .._steps.monitor import Monitor, Outcome, Record
from .._steps.problem import Problem
from .guards import Guards, doubted
from .parts import Parts, parameters_of, parts_of
from .residuals import published, remarks, summary_lines


@dataclass(frozen=True, repr=False, eq=False)
class Result(Parts):
    """The solution and how it was found. Scalars are the same on every rank.

    Attributes:
        u: The function that was passed in, holding the solution.
        objective: f(u), without any penalty. It includes the priors of a nuisance and a background.
        K: The budget. For a list, this and ``support_measure`` are sums over the components.
        support: A DG0 function: 1 on the cells where u varies (is not zero, for
            ``sparse="value"``), 0 elsewhere. For a DG0 u, it marks the cells beside a jump.
        support_measure: The volume of those cells, the size of the jumps' facets, or their cost.
        multiplier: -B⁻¹∇f(u) in the space of u, for the mass matrix B; zero at Dirichlet dofs.
        lower_bound: A proven bound on the global minimum on this mesh, or None.
        converged: Whether the method ran to its end with a support within K, and the result has
            passed the checks against the objective itself.
        message: Why it ended.
        history: A record for each iteration.
        method: The one that ran: ``"energy"``, ``"fit"``, ``"inverse"``, ``"design"``,
            ``"switches"`` or ``"DCA"``. It is ``"none"`` if the run ended before that was chosen.
        solver: The KSPs that solved the subproblems and the states, such as
            ``"cg+hypre, preonly+lu for the states"``.
        pde_solves: The number of linear state and adjoint solves, or of products with a
            Jacobian that is a ``LinearOperator``.
        timings: The seconds spent in each stage, on the slowest rank.
        evaluations: The number of calls to the functions of a `LeastSquares` or an `Objective`.
        constraints: For each `Constraint`, its ``value`` and ``multiplier``.
        meshes: For `adapt`, the number of unknowns and f on each mesh.
        price: That of the support, if it was given or chosen; else None.
        parameters: The fitted value of each, as an array.
        residuals: For each `PointData`, `Readings` and `LeastSquares`, a record with its
            ``residuals``, their ``chi2`` = χ² / N, the ``outliers``, and any ``pattern``.
    """

    u: fem.Function
    objective: float
    K: float
    support: fem.Function
    support_measure: float
    multiplier: fem.Function
    lower_bound: float | None
    converged: bool
    message: str
    history: tuple[Record, ...]
    solver: str
    pde_solves: int
    timings: Mapping[str, float]
    # Copies, so that files and pictures still show this result after u is solved for again.
    _fields: dict[str, fem.Function] = field(default_factory=dict)
    evaluations: int = 0
    meshes: tuple[tuple[int, float], ...] = ()
    constraints: tuple[ConstraintResult, ...] = ()
    price: float | None = None
    parameters: tuple[Floats, ...] = ()
    residuals: tuple[Diagnosis, ...] = ()
    _levels: Floats | None = None
    _mixtures: bool = False
    method: str = "none"
    _reason: str = ""

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

    @property
    def gap(self) -> float | None:
        """How far f can be above the global minimum, relative to max(|f|, |lower_bound|)."""
        if self.lower_bound is None:
            return None
        size = max(abs(self.objective), abs(self.lower_bound))
        return (self.objective - self.lower_bound) / size if size else 0.0

    def summary(self) -> str:
        """A few lines for a person to read."""
        bound = "none" if self.gap is None else f"{self.lower_bound:.8g} (gap {self.gap:.2%})"
        solves = f", {self.pde_solves} PDE solves" if self.pde_solves else ""
        solves += f", {self.evaluations} evaluations" if self.evaluations else ""
        solver = f", solver {self.solver}" * (self.solver != "none")
        if self.meshes:
            solves += f", {len(self.meshes)} meshes up to {self.meshes[-1][0]} unknowns"
        return (
            f"objective    {self.objective:.8g}\n"
            f"lower bound  {bound}\n"
            f"support      {self.support_measure:.6g} of K = {self.K:.6g}\n"
            + "".join(
                f"constraint   {c.value:.6g}, multiplier {c.multiplier:.4g}\n"
                for c in self.constraints
            )
            + summary_lines(self.residuals, self.parameters)
            + f"method       {self.method}, since {self._reason}\n"
            + f"work         {self.iterations} iterations{solves}, "
            f"{sum(self.timings.values()):.2f} s{solver}\n"
            f"{'converged' if self.converged else 'STOPPED':<13}{self.message}"
        )

    __str__ = summary

    def __repr__(self) -> str:
        return (
            f"Result(objective={self.objective:.8g}, support_measure={self.support_measure:.6g}, "
            f"converged={self.converged})"
        )

    def write(self, path: str | PathLike[str]) -> None:
        """Write ``u``, ``support``, ``multiplier`` and any ``state`` for ParaView. Collective.

        Args:
            path: Ends in ``.xdmf``, ``.pvd`` (VTK) or ``.bp`` (VTX). Folders are created.
                States on another mesh than u's go beside it, as ``NAME_state.xdmf``.

        Raises:
            OSError: If it cannot be written whole. An older file is then left as it was.
        """
        paraview.write_steps(self.u.function_space.mesh.comm, path, [self._fields])

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        field: str = "u",
        title: str | None = None,
        outlines: bool = True,
    ) -> None:
        """Draw a field with PyVista, its flat cells shaded darker. Collective.

        Args:
            path: The picture to write, such as ``u.png``. None opens a window on rank 0.
            field: ``"u"``, ``"multiplier"``, ``"state"``, ``"sharp"`` or ``"background"``.
            title: A caption.
            outlines: Whether a picture of u or of its sharp part shows them.
        """
        own = outlines and field in ("u", "sharp")
        plotting.plot_field(self._fields, field, self._drawn_outlines if own else None, path, title)

    def _drawn_outlines(self) -> Outlines | None:
        with suppress(ValueError):  # DG0 has none on a mesh whose cells do not meet in pairs
            return self._outlines()
        return None

    def plot_convergence(self, path: str | PathLike[str] | None = None) -> None:
        """Draw f, and ψ where it is recorded, over the iterations. Collective."""
        plotting.plot_history(self.u.function_space.mesh.comm, self.history, self.lower_bound, path)

    def plot_residuals(self, path: str | PathLike[str] | None = None) -> None:
        """Draw the readings' residuals in units of their noise, and mark outliers. Collective."""
        residuals.plot(self.u.function_space.mesh.comm, self.residuals, path)


def build_result(
    problem: Problem,
    u: fem.Function,
    K: float | None,
    outcome: Outcome,
    monitor: Monitor,
    guards: Guards,
) -> Result:
    """Check the outcome, store it in u, and derive the rest. A failed objective may lack that.

    Without K, the budget is the outcome's own support.
    """
    grid, ledger, point, x = problem.grid, problem.model.ledger, outcome.point, outcome.point.x
    budget, K = K, problem.rules.stated(x) if K is None else K
    multiplier, states, lacking = np.full_like(x, np.nan), [], {}
    diagnoses: tuple[Diagnosis, ...] = ()
    with monitor.stage("result"):
        try:
            multiplier = _multiplier(problem, point)
        except SolverError as error:
            lacking["The multiplier is NaN."] = error
    with monitor.stage("guards"):
        outcome, quantities = guards.judged(outcome, budget, stopped=monitor.stopped)
    with monitor.stage("result"):
        excess = problem.rules.excess(x) if problem.rules.excess else 0.0
        try:
            states, diagnoses = outcome.point.publish(), published(outcome.point)
        except SolverError as error:
            lacking["The states and the predicted readings do not belong to u."] = error
        parts = parts_of(point)
        fields: dict[str, Any] = {
            **{name: grid.write(v, fem.Function(grid.V, name=name)) for name, v in parts.items()},
            "support": grid.indicator(outcome.support, "support"),
            "multiplier": grid.write(multiplier, fem.Function(grid.V, name="multiplier")),
        }
        try:
            with together(grid.comm):
                fields |= named_states(states)
        except (
            Exception
        ) as error:  # whatever the element, the result is worth more than its picture
            monitor.mishaps["states"] = f"The states are left out of files and pictures: {error}"
        grid.write(parts["u"], u)
    for what, why in lacking.items():
        outcome = doubted(outcome, f"{why} {what}" if outcome.converged else what)
    if not (monitor.stopped or outcome.cut_short):
        outcome = replace(outcome, message=" ".join([outcome.message, *remarks(point, diagnoses)]))
    if lapses := ledger.lapses:
        remark = f"{lapses} of the objective's evaluations failed, and worked when repeated."
        outcome = replace(outcome, message=f"{outcome.message} {remark}")
    of_states = [f"{name} for the states" for name in ledger.solvers]
    method, reason = problem.report.choice or ("none", "no search was begun")
    return Result(
        u=u,
        objective=outcome.point.objective - excess,
        K=K,
        support=fields["support"],
        support_measure=problem.rules.reported(x, outcome.support, K),
        multiplier=fields["multiplier"],
        lower_bound=None if problem.rules.excess else outcome.lower_bound,
        converged=outcome.converged,
        message=outcome.message,
        history=tuple(monitor.progress.history),
        solver=", ".join(dict.fromkeys(problem.report.solvers + of_states)) or "none",
        method=method,
        _reason=reason,
        pde_solves=ledger.solves,
        timings=monitor.slowest(),
        _fields=fields,
        _levels=None if problem.box.levels is None else problem.box.nearest_levels(x),
        _mixtures=problem.box.mixtures,
        evaluations=ledger.calls,
        parameters=parameters_of(point),
        residuals=diagnoses,
        constraints=tuple(
            ConstraintResult(limit.worst(values), price, limit.tolerance + limit.widened)
            for limit, values, price in zip(
                problem.rules.limits, quantities, outcome.multipliers, strict=True
            )
        ),
    )


def _mass_matrix(space: Subspace) -> Matrix:
    """On straight simplices it is the lumped one less edge terms, with no form to compile."""
    constraint, grid, V = space.constraint, space.constraint.grid, space.constraint.grid.V
    straight = V.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    if straight and not (constraint.on_values or grid.cellwise):
        weights = constraint.D2_transposed(grid.volumes / (grid.corners * (grid.corners + 1)))
        return EdgeMatrix(space).matrix(-weights, space.mass)
    form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    return space.restrict(assemble(fem.form(form)))


def _multiplier(problem: Problem, point: Evaluation) -> Floats:
    space = problem.space
    if problem.has_null_space or problem.box.bounded:
        fixed = np.where(problem.prescribed, 0.0, np.nan)
        space = Subspace(problem.constraint, Box.everything(*fixed.shape).holding(fixed))
    if space.size == 0:
        return np.zeros_like(point.x)
    solver = Solver(JACOBI, _mass_matrix(space))
    return space.P @ solver.solve(-space.P.transposed_times(point.gradient), 1e-11)
