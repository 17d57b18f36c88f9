"""What `sample` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import Any, overload

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import together, total
from .._backend.solvers import SolverError
from .._backend.tuning import Sampling
from .._constraint.division import Division
from .._constraint.grid import Grid
from .._io import doubts, paraview, residuals
from .._methods.sampling.draws import Draws
from .._methods.sampling.materials import Prior
from .._methods.sampling.sums import Sums, with_extras
from .._methods.sampling.verdict import Verdict
from .._objectives.aliases import shares_values
from .._objectives.build import build_model, compiler_of, states_of
from .._objectives.errors.diagnosis import Diagnosis, diagnosed
from .._objectives.evaluation import Evaluation
from .._objectives.extras.parameters import Parameters
from .._objectives.forms import scalar
from .._objectives.model import Setting
from .._steps.goal import Auto, Price
from .._steps.monitor import Monitor, Record
from .parts import Parts, parameters_of, parts_of
from .residuals import published, remarks, summary_lines
from .restoring import restoring


class Functions(Sequence[fem.Function]):
    """The draws, each unpacked into a new function when it is asked for. That is collective."""

    def __init__(self, grid: Grid, draws: Draws) -> None:
        self._grid, self._draws = grid, draws

    def __len__(self) -> int:
        return len(self._draws)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Functions": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Functions":
        if isinstance(index, slice):
            return Functions(self._grid, self._draws.chosen(np.arange(len(self))[index]))
        return _function(self._grid, self._draws[index], "draw")


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Parts):
    """Draws from exp(-f - price · support), and their statistics. All methods are collective.

    Attributes:
        u: The function that was passed in, holding the consensus: each dof's most probable level,
            or its median. With a background, that is its ``sharp`` part.
        mean: The draws' mean, and ``std`` their standard deviation, in the space of u.
        doubt: A scalar function: the probability that a dof differs from the consensus. Free values
            do if they are a fifth of the prior's ``std`` apart.
        draws: A sequence of functions.
        price: As it was given or chosen.
        prior: The one on free values, with all of its numbers; None for levels.
        converged: Whether independent chains agree, and nothing else speaks against the draws.
        message: What was found, and where.
        history: A record for each iteration of the search, and for each batch of draws.
        pde_solves: As for a `Result`; so are ``evaluations`` and ``timings``, and for the
            consensus ``parameters`` and ``residuals``.
    """

    u: fem.Function
    mean: fem.Function
    std: fem.Function
    doubt: fem.Function
    draws: Sequence[fem.Function]
    price: float
    prior: Prior | None
    converged: bool
    message: str
    history: tuple[Record, ...]
    pde_solves: int
    evaluations: int
    timings: Mapping[str, float]
    parameters: tuple[Floats, ...]
    residuals: tuple[Diagnosis, ...]
    _grid: Grid
    _draws: Draws
    _labelled: Draws  # without a background or mixtures
    _constants: Parameters
    _objective: Any
    _fields: dict[str, fem.Function]  # copies, which stay as they are when u is solved for again
    _near: Floats
    _doubted: float
    _levels: Floats | None
    _mixtures: bool

    def probability(self, event: Callable[[Floats], Any]) -> fem.Function:
        """For each dof, the share of the draws in which an event holds, as a scalar function.

        Args:
            event: Maps an array of dof values to a boolean for each, as ``lambda v: v > 0.5``. For
                a vector-valued u, the array has a row for each dof and a column for each component.
        """
        grid = self._grid

        def holds(rows: Floats) -> Floats:
            answer = np.asarray(event(rows if self.u.ufl_shape else rows[:, 0]))
            if answer.dtype != bool or answer.shape not in ((grid.n,), (grid.n, 1)):
                example = "v[:, 0] > 0.5" if self.u.ufl_shape else "v > 0.5"
                raise ValueError(
                    f"event must give one boolean for each dof, as lambda v: {example} does. For "
                    f"{grid.n} dofs it gave {answer.dtype} of shape {answer.shape}."
                )
            return answer.ravel()

        with together(grid.comm):
            if not callable(event):
                raise TypeError(f"event must be a function of dof values; got {event!r}.")
            shares = self._draws.mean(holds) if grid.n else np.zeros(0)
        return _scalar(grid, shares, "probability")

    def interval(
        self, quantity: ufl.Form | Callable[[fem.Function], float], level: float = 0.9
    ) -> tuple[float, float]:
        """The two numbers between which a quantity lies, in the central ``level`` of the draws.

        Args:
            quantity: A UFL functional of u and the states, which are solved for each draw. Or a
                function that gives a number for a draw. That is called on every rank with u itself,
                which holds each draw in turn. So do the parameters, as for ``lambda _: c.value``.
            level: A probability, such as 0.9.
        """
        comm, values = self._grid.comm, list[float]()
        with together(comm):
            if not (isinstance(level, Real) and 0 < float(level) <= 1):
                raise ValueError(f"level must be a probability, such as 0.9; got {level!r}.")
        with restoring(self.u, self._objective, keep=False), self._constants.restoring(keep=False):
            number_of = self._number_of(quantity)
            for k, rows in enumerate(self._draws):
                if isinstance(self._draws, Sums):
                    self._constants.put(self._draws.parameters[k])
                self._grid.write(rows.ravel(), self.u)
                with together(comm):
                    value = np.asarray(number_of(self.u))
                    if value.size != 1 or value.dtype.kind not in "biuf" or np.isnan(value):
                        raise ValueError(f"quantity must give a number for a draw; got {value}.")
                values.append(float(value.item()))
            del number_of  # and with it any solvers
        outside = int((1 - level) / 2 * len(values))
        return sorted(values)[outside], sorted(values)[-1 - outside]

    def _number_of(self, quantity: Any) -> Callable[[fem.Function], Any]:
        if not isinstance(quantity, ufl.Form):
            if isinstance(quantity, ufl.core.expr.Expr) or not callable(quantity):
                raise TypeError(
                    "quantity must be a UFL functional such as u * dx, or a function of a draw; "
                    f"got {quantity}."
                )
            return quantity  # type: ignore[no-any-return]
        ours = self.u, *states_of(self._objective)
        used = [[shares_values(c, f) for f in ours] for c in quantity.coefficients()]
        if quantity.arguments() or not any(map(any, used)):
            raise ValueError(
                "quantity must be a functional of u or the states, without test or trial functions."
            )
        compiler = compiler_of(self._objective, self.u)
        form = compiler.checked(compiler.accepted(quantity, "quantity"), "quantity")
        return self._solving(form) if any(any(row[1:]) for row in used) else lambda _: scalar(form)

    def _solving(self, form: fem.Form) -> Callable[[fem.Function], float]:
        """The form's value, once the states are those of the draw."""
        model, grid = None, self._grid

        def value(u: fem.Function) -> float:
            nonlocal model
            x = grid.read(u)
            with restoring(u, self._objective, keep=True):  # the values before the first time step
                if fresh := model is None or bool(self._constants):  # a model takes those as fixed
                    model = build_model(self._objective, Setting(u, grid))
                point = model.at(x)  # type: ignore[union-attr]
                if fresh:
                    point.check()
                point.publish()
                return scalar(form)

        return value

    def summary(self) -> str:
        """A few lines for a person to read."""
        work = f", {self.pde_solves} PDE solves" * bool(self.pde_solves)
        work += f", {self.evaluations} evaluations" * bool(self.evaluations)
        prior = "levels"
        if self.prior is not None:
            mean, std = (
                ", ".join(f"{x:.4g}" for x in np.ravel(a))
                for a in (self.prior.mean, self.prior.std)
            )
            prior = f"{self.prior.count} materials of mean {mean} and std {std}"
        return (
            f"prior        {prior}, price {self.price:.6g}\n"
            f"doubt        {self._doubted:.1%} of the dofs are less than 95% sure\n"
            f"{summary_lines(self.residuals, self.parameters)}"
            f"work         {len(self.draws)} draws{work}, {sum(self.timings.values()):.2f} s\n"
            f"{'converged' if self.converged else 'UNRELIABLE':<13}{self.message}"
        )

    __str__ = summary

    def __repr__(self) -> str:
        return f"Posterior(draws={len(self.draws)}, converged={self.converged})"

    def write(self, path: str | PathLike[str]) -> None:
        """Write the consensus ``u``, ``mean``, ``std`` and probabilities for ParaView.

        Those are ``doubt``, ``probability_outline`` of lying beside a cell of the support, and with
        levels ``probability_0`` and so on, from the least level up. ``disagreement`` is the share
        of the variance that lies between the chains.

        Args:
            path: Ends in ``.xdmf``, ``.pvd`` (VTK) or ``.bp`` (VTX). Folders are created.
        """
        fields, levels = dict(self._fields), np.unique(self._labelled.values[0], axis=0)
        for k, level in enumerate(levels if self.prior is None else ()):
            shares = self._labelled.mean(lambda rows, level=level: (rows == level).all(axis=1))  # type: ignore[misc]
            fields[f"probability_{k}"] = _scalar(self._grid, shares, f"probability_{k}")
        paraview.write_steps(self._grid.comm, path, [fields])

    def plot(self, path: str | PathLike[str] | None = None, *, title: str | None = None) -> None:
        """Draw the consensus and its outlines, in a yellow band where they are in doubt.

        Args:
            path: The picture to write, such as ``doubt.png``. None opens a window on rank 0.
            title: A caption.
        """
        outlines = self._outlines if self._mixtures else None
        doubts.plot(self.sharp, self._fields["doubt"], self._near, outlines, path, title)

    def plot_residuals(self, path: str | PathLike[str] | None = None) -> None:
        """Draw the consensus's residuals in units of their noise, and mark outliers."""
        residuals.plot(self._grid.comm, self.residuals, path)

    def _division(self) -> Division:
        if self._levels is None:
            raise ValueError(
                "Without levels, the consensus has a median of its own at each dof, and so no "
                "regions. Take those of a result of minimize."
            )
        return super()._division()


def build_posterior(
    verdict: Verdict, u: fem.Function, objective: Any, monitor: Monitor, goal: Price
) -> Posterior:
    """Store the consensus in u, and bring the states up to date with it."""
    grid, model, box = verdict.problem.grid, verdict.problem.model, verdict.problem.box
    with monitor.stage("result"):
        point, draws = model.at(x := verdict.consensus.ravel()), verdict.draws
        if point.extras:
            point = point if verdict.stop else point.fitted(Sampling.EXTRAS)
            draws = with_extras(draws, point, np.sqrt(verdict.variance), verdict.problem.seed)
        mean, variance = draws.moments() if point.extras else verdict.moments
        parts = parts_of(point)
        fields = parts | {"mean": mean, "std": np.sqrt(variance)}
        functions = {name: _function(grid, rows, name) for name, rows in fields.items()}
        fields = {"doubt": verdict.doubt, "probability_outline": verdict.outline}
        fields["disagreement"] = verdict.disagreement
        functions |= {name: _scalar(grid, values, name) for name, values in fields.items()}
        agreed = f"The {Sampling.CHAINS} chains agree." * verdict.converged
        sentences = [verdict.stop or agreed, *map(str, verdict.findings)]
        sentences += [goal.finding] if isinstance(goal, Auto) else []
        diagnoses: tuple[Diagnosis, ...] = ()
        try:
            sentences += [] if verdict.stop else _remarks(point, verdict.draws)
            point.publish()
            diagnoses = published(point)
        except SolverError as error:
            sentences.append(f"{error} The states and the predicted readings do not belong to u.")
        grid.write(parts["u"], u)
    return Posterior(
        u=u,
        mean=functions["mean"],
        std=functions["std"],
        doubt=functions["doubt"],
        draws=Functions(grid, draws),
        price=verdict.price * verdict.variance,
        prior=verdict.materials.prior,
        converged=verdict.converged,
        message=" ".join(filter(None, sentences)),
        history=tuple(monitor.progress.history),
        pde_solves=model.ledger.solves,
        evaluations=model.ledger.calls,
        timings=monitor.slowest(),
        parameters=parameters_of(point),
        residuals=diagnoses,
        _grid=grid,
        _draws=draws,
        _labelled=verdict.unmixed,
        _constants=model.setting.parameters,
        _objective=objective,
        _fields=functions,
        _near=verdict.materials.near,
        _doubted=total(grid.comm, verdict.doubt > 0.05) / grid.starts[-1],
        _levels=None if box.levels is None else box.nearest_levels(x),
        _mixtures=box.mixtures,
    )


def _remarks(point: Evaluation, draws: Draws) -> list[str]:
    """Those on the consensus's residuals that hold for a draw too.

    The consensus is chosen dof by dof, so it can miss the data although every draw fits them.
    """
    own = diagnosed(point.readings())
    if not any(diagnosis.remarks for diagnosis in own):
        return remarks(point, own)
    drawn = diagnosed(point.model.at(draws[len(draws) - 1].ravel()).readings())
    shared = tuple(
        replace(a, remarks={kind: text for kind, text in a.remarks.items() if kind in b.remarks})
        for a, b in zip(own, drawn, strict=True)
    )
    alone = any("poor" in a.remarks.keys() - b.remarks for a, b in zip(own, shared, strict=True))
    note = "The consensus, which is chosen dof by dof, fits the data worse than the draws do."
    return [note] * alone + remarks(point, shared)


def _function(grid: Grid, rows: Floats, name: str) -> fem.Function:
    return grid.write(rows.ravel(), fem.Function(grid.V, name=name))


def _scalar(grid: Grid, values: Floats, name: str) -> fem.Function:
    """One value for each vertex. The scalar space may number them in another order."""
    V, function = grid.V, _function(grid, np.repeat(values, grid.m), name)
    if not function.ufl_shape:
        return function
    W = fem.functionspace(V.mesh, ("DG", 0) if grid.cellwise else ("Lagrange", 1))
    result = fem.Function(W, name=name)
    result.x.array[W.dofmap.list] = function.x.array[V.dofmap.list * grid.m]
    result.x.scatter_forward()
    return result
