"""What all methods share, whatever K is: objective, constraint, Dirichlet data and solvers."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import solvers
from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, dot, largest, total
from .._backend.matrices import Matrix
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .._constraint.regions import Regions
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation, ModelError
from .._objectives.model import Model, StartError
from .effort import Effort
from .null_space import Shifts
from .rules import Rules


class Choice(NamedTuple):
    """A method's name, and why it runs."""

    method: str
    reason: str


@dataclass
class Report:
    """What has run on a problem, or on those derived from it: the method, and the KSPs' names."""

    choice: Choice | None = None
    solvers: list[str] = field(default_factory=list)


class Problem:
    """Minimize ``model`` subject to ``constraint``, the Dirichlet values ``fixed`` and ``box``.

    Attributes:
        fixed: For each owned vertex and component, the prescribed value or NaN. Where f ignores a
            constant added to u, one vertex is held as well, which changes no value of f.
        prescribed: Where ``fixed`` holds true Dirichlet data.
        box: The bounds and levels, together with ``fixed``.
        given_box: The same without any held vertex.
        guess: The point that Newton's method starts from.
        parts: The connected parts of the mesh.
        without_bcs: The owned values in parts that have no Dirichlet data.
        has_null_space: Whether f ignores a constant added to u on some part.
        singular: Whether the Hessian may ignore one, although no vertex can be held.
        method: The one that the user has asked for, if any.
        gradient_work: The solves and calls that the first value and gradient took, with checks.
        seed: That of the methods' random choices.
        rules: The budget's kind, and any further conditions.
    """

    def __init__(
        self,
        model: Model,
        constraint: SupportConstraint,
        fixed: Floats,
        box: Box,
        guess: Floats,
        petsc_options: solvers.Options | None,
        seed: int = 0,
        rules: Rules | None = None,
        method: str | None = None,
    ) -> None:
        self.seed, self.rules = (
            seed,
            Rules(constraint, unmixed=box.unmixed) if rules is None else rules,
        )
        self.model, self.constraint, self.fixed = model, constraint, fixed
        grid = self.grid = constraint.grid
        self.comm = grid.comm
        self.petsc_options = dict(petsc_options or {})
        self.method, self.report = method, Report()
        graded = largest(self.comm, grid.volumes) * grid.cell_count > 3 * grid.volume
        self.effort = Effort(grid.cell_count, grid.tdim, model.quadratic, graded)
        self._jacobi = False
        self._roughness: float | None = None
        self.prescribed: Mask = ~np.isnan(fixed)
        self.box = self.given_box = box.holding(fixed)
        self.guess = self.box.clip(guess)
        if not model.has_cost:
            raise ValueError(
                "J depends on neither the state nor u, or all of its readings are missing (NaN)."
            )
        self.start.check()
        finite, slope = math.isfinite(self.start.objective), math.nan
        with suppress(ModelError):
            slope = total(self.comm, self.start.gradient) if finite else slope
        if not math.isfinite(slope):
            raise StartError(
                "objective or its derivative is NaN or infinite at the starting point. Check its "
                "coefficients and data, or store a guess at which it is finite in u."
            )
        self.gradient_work = model.ledger.work
        self.parts = Regions(grid, np.ones(len(grid.cells), dtype=bool))
        self.without_bcs: Mask = self.parts.reduce(self.prescribed.astype(np.int32)) == 0
        self._null_space = np.zeros_like(self.without_bcs)
        self.has_null_space = self.singular = False
        if model.assembled and not constraint.on_values and anywhere(self.comm, self.without_bcs):
            if self.rules:  # they may hold a constant that f ignores
                self.singular = True
            else:
                self._fix_null_space()

    def at(self, x: Floats) -> Evaluation:
        """f there."""
        return self.model.at(x)

    @cached_property
    def start(self) -> Evaluation:
        """f at the guess."""
        return self.at(self.guess)

    def with_model(self, model: Model) -> "Problem":
        """The same constraints on another objective."""
        other = copy.copy(self)
        other.model, other._roughness, other.space = model, None, self.space
        vars(other).pop("start", None)
        return other

    def plain(
        self, model: Model, constraint: SupportConstraint, fixed: Floats, box: Box, guess: Floats
    ) -> "Problem":
        """A new problem without rules, and with this one's method and report."""
        other = Problem(model, constraint, fixed, box, guess, self.petsc_options, self.seed)
        other.method, other.report = self.method, self.report
        return other

    @cached_property
    def space(self) -> Subspace:
        """All functions that meet the Dirichlet data and the bounds."""
        return Subspace(self.constraint, self.box)

    @cached_property
    def squared_widths(self) -> Floats:
        """About h² for each cell, the factor between w and |∇u|²."""
        return self.grid.volumes ** (2 / self.grid.tdim)

    @cached_property
    def positions(self) -> Floats:
        """The owned vertices' coordinates, in units of the mesh's extent."""
        points = self.grid.V.tabulate_dof_coordinates()[: self.grid.n]
        low = np.array([-largest(self.comm, -column) for column in points.T])
        return (points - low) / largest(self.comm, points - low)

    def flat_off(self, support: Mask, regions: Regions | None = None) -> Subspace:
        """Those of them that are flat outside ``support``, and in any ``regions``."""
        return Subspace(self.constraint, self.box, support, regions)

    def roughness(self, point: Evaluation) -> float:
        """The Hessian action's response to noise, relative to the mass matrix's."""
        if self._roughness is None:
            grid = self.grid
            noise = np.random.default_rng(self.comm.rank).standard_normal(len(point.x))
            response = point.hessian() @ noise
            if (sparse := point.sparse_part()) is not None:
                response = response - sparse @ noise
            norm = dot(self.comm, noise, noise * np.repeat(grid.mass, grid.m))
            self._roughness = abs(dot(self.comm, noise, response)) / norm
        return self._roughness

    def centred(self, point: Evaluation) -> Evaluation:
        """Shifted to mean zero on the parts where f leaves the constant open."""
        if not self.has_null_space:
            return point
        values, mass = point.x.reshape(self.fixed.shape), self.grid.mass[:, None]
        mean = self.parts.reduce(mass * values) / self.parts.reduce(mass)
        return self.at(np.where(self._null_space, values - mean, values).ravel())

    def pinned(self, point: Evaluation) -> Evaluation:
        """Undo `centred`."""
        return self.at(self.uncentred(point.x)) if self.has_null_space else point

    def uncentred(self, x: Floats) -> Floats:
        """Shift x so that it has the held vertices' values."""
        if not self.has_null_space:
            return x
        values = x.reshape(self.fixed.shape)
        offset, held = self.parts.spread(values), self.parts.spread(self.fixed)
        return np.where(self._null_space, values - offset + held, values).ravel()

    def prefer_jacobi(self) -> None:
        """Declare that every subproblem is as well conditioned as a mass matrix."""
        self._jacobi = True

    def options(
        self, space: Subspace, matrix: Matrix, *, changing: bool, repeated: bool
    ) -> dict[str, Any]:
        """KSP options for a subproblem whose matrix is or is not ``changing`` with each solve."""
        ranks, tdim, effort = self.comm.size, self.grid.tdim, self.effort
        banded = changing and space.regions is not None and not self._jacobi
        # Smoothed aggregation makes a dense block of each row's entries.
        fill = largest(self.comm, matrix.longest_row()) ** 2 / space.size if banded else 0
        if self._jacobi:
            defaults = dict(solvers.JACOBI)
        elif banded and effort.factors_band(space.size, fill, ranks) and solvers.has_mumps():
            defaults = solvers.banded_cholesky(ranks)
        elif changing and space.size <= effort.direct_unknowns:
            defaults = solvers.small_factorization(ranks, "cholesky")
        else:
            defaults = solvers.multigrid(tdim, contrast=changing, long_rows=fill > 20)
        if repeated:
            defaults |= solvers.RECYCLING
        return solvers.overridden(defaults, self.petsc_options)

    def _fix_null_space(self) -> None:
        model, box = self.model, self.box
        shifts = Shifts(self.start, self.grid, self.parts, self.without_bcs, box)
        if model.quadratic or not box.bounded:  # f is never evaluated outside the bounds
            ignored = shifts.ignored()
            shifts.check_balance(ignored)
            self._null_space = ignored & (not box.bounded)
        self.has_null_space = anywhere(self.comm, self._null_space)
        # A penalty that holds the constant at the guess may be inactive later.
        doubtful = self.without_bcs if model.kinked else shifts.flat
        self.singular = anywhere(self.comm, doubtful & ~self._null_space)
        held = self._null_space & self.parts.is_root[:, None]
        self.fixed = np.where(held, self.guess.reshape(held.shape), self.fixed)
        self.box = box.holding(self.fixed)
        self.without_bcs &= ~self._null_space
