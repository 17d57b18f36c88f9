"""Steady state equations and the costs of their states, as a function of u."""

import math
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, anywhere
from ..._backend.matrices import Action, Matrix, summed
from ..._backend.solvers import SolverError
from ..errors.fit import Reading
from ..evaluation import PLAIN, Evaluation, Variant
from ..limits import Limit
from ..model import Model, Setting, StartError
from ..pde import PDEConstrained, listed, residuals
from .equation import Equation, solve_together
from .limited import LimitTerm
from .measured import ReadingsTerm
from .products import Products
from .solved import UNSOLVED, Solution, Solved
from .symbols import Rows, Symbols, add_to, put
from .terms import FormTerm, term_of


class Steady(Model):
    """f(u) = Σ J(y(u), u). With the adjoints p and L = Σ J + Σ F(y, u; p), ∇f = ∂L/∂u.

    Args:
        setting: The unknowns.
        objectives: The equations, with their own costs.
        costs: Further ones, of u and any of the states.
        foreign: The states of other objectives.
        maps: The entity maps of all.
        limits: Constraints on u and any of the states.
    """

    from_forms = True

    def __init__(
        self,
        setting: Setting,
        objectives: list[PDEConstrained],
        costs: list[Any],
        foreign: list[fem.Function],
        maps: list[Any],
        limits: Sequence[Limit] = (),
    ) -> None:
        super().__init__(setting)
        self.arguments = setting, objectives, costs, foreign, maps, limits
        self.limits = tuple(limits)
        states = list(dict.fromkeys(y for o in objectives for y in listed(o.state)))
        self.symbols = Symbols(setting, setting.u, states, foreign, maps)
        seen: set[fem.Function] = set()
        shared: set[fem.Function] = set()
        scopes = []
        for objective in objectives:  # experiments may use one function for their states
            copies = {y: y.copy() for y in listed(objective.state) if y in seen}
            seen.update(listed(objective.state))
            shared.update(copies)
            own = [copies.get(y, y) for y in listed(objective.state)]
            scopes.append((objective, self.symbols.renaming(copies), own))
        self.equations = [
            Equation(symbols, residuals(o), own, list(o.bcs), o.petsc_options, o.balance)
            for o, symbols, own in scopes
        ]
        if any(set(e.couplings) - set(self.symbols.inputs) for e in self.equations):
            raise ValueError(
                "F holds the state of another objective. Put coupled equations into one "
                "PDEConstrained, as a list F."
            )
        self.groups = _by_matrix(self.equations)
        self.terms = [term_of(symbols, J) for o, symbols, _ in scopes for J in listed(o.J)]
        common: list[Any] = [term_of(self.symbols, cost) for cost in costs]
        common += [LimitTerm(self.symbols, limit) for limit in limits]
        if shared & {f for term in common for f in term.functions}:
            raise ValueError(
                "A cost or a constraint holds a state that several experiments use. Give each of "
                "them a function of its own, or put the cost into their J."
            )
        self.terms += common
        self.quadratic = all(e.affine for e in self.equations) and all(
            term.quadratic for term in self.terms
        )
        self.has_cost = any(term.functions and not term.missing for term in self.terms)
        affine = all(equation.affine for equation in self.equations)
        self._linear = affine and all(t.fixed for t in self.terms if isinstance(t, ReadingsTerm))
        self.designed = not (affine or any(term.misfit for term in self.terms))
        self._hessian: tuple[weakref.ref[Solved], Products] | None = None

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Equilibrium(self, x, variant)

    def is_convex(self) -> bool:
        affine = all(equation.affine for equation in self.equations)
        return affine and all(term.is_convex() for term in self.terms)

    def has_linear_readings(self) -> bool:
        return self._linear and all(
            term.linear if isinstance(term, ReadingsTerm) else term.quadratic for term in self.terms
        )

    def misassembled(self) -> bool:
        return self.symbols.misassembled()

    def products(self, point: "_Equilibrium") -> Products:
        """The Hessian at a point that has been entered. Only the newest one is kept."""
        if self._hessian is None or not (self.quadratic or self._hessian[0]() is point):
            like = self._hessian[1] if self._hessian and self._linear else None
            self._hessian = None  # first, to free the sensors' fields
            curvatures = [(term.functions, term.curvature(point)) for term in self.terms]
            forms = all(isinstance(term, FormTerm) for term in self.terms)
            own = Products(self.symbols, self.groups, curvatures, forms=forms, like=like)
            self._hessian = weakref.ref(point), own
        return self._hessian[1]

    @property
    def has_root(self) -> bool:
        """Whether the newest Hessian has one."""
        return self._hessian is not None and self._hessian[1].has_root

    def renewed(self, states: tuple[Floats, ...]) -> "Steady":
        """A new model, which starts from these states and takes over the memory of this one."""
        fresh, self._hessian = Steady(*self.arguments), None
        for new, old, values in zip(fresh.equations, self.equations, states, strict=True):
            new.take_over(old, values)
        return fresh


class _Equilibrium(Solved):
    model: Steady

    def solve(self) -> Solution:
        model, solution = self.model, Solution()
        self._write()
        guesses = [equation.values for equation in model.equations]
        if all(solve_together(group) for group in model.groups):
            solution.states = tuple(equation.values for equation in model.equations)
            solution.cost = sum(term.value(self, solution) for term in model.terms)
        if self.variant.aside:
            for equation, values in zip(model.equations, guesses, strict=True):
                equation.values = values
        return solution

    @cached_property
    def gradient(self) -> Floats:
        return self._derivatives[0][self.model.setting.u]

    def parameter_slopes(self) -> Floats:
        return self.model.symbols.by_parameters(self._derivatives[0])

    def parameter_rows(self) -> Floats:
        self._enter(factors=True)
        return self.model.products(self).parameter_rows()

    def hessian(self) -> Action:
        """Gauss-Newton: the second derivatives of F are left out, so a convex J keeps it PSD."""
        self._enter(factors=True)
        return self._action(self.model.products(self))

    def exact_hessian(self) -> Action | None:
        model, terms = self.model, list(self.model.terms)
        if not all(term.exact for term in terms):
            return None
        for equation, adjoint in self._derivatives[1].items():
            for form, (y, part) in zip(
                equation.forms, equation.split(adjoint).items(), strict=True
            ):
                put(p := fem.Function(y.function_space), part)
                weighted = ufl.replace(form, {form.arguments()[0]: p})
                terms.append(FormTerm(model.symbols, None, weighted))
        self._enter(factors=True)
        curvatures = [(term.functions, term.curvature(self)) for term in terms]
        return self._action(Products(model.symbols, model.groups, curvatures))

    def sparse_part(self) -> Matrix | None:
        self._enter()
        return summed([term.diagonal_block(self.model.setting.u) for term in self.model.terms])

    def readings(self) -> list[Reading]:
        if not math.isfinite(self.objective):
            raise SolverError("The state equation could not be solved.")
        return [term.reading(self) for term in self.model.terms if isinstance(term, ReadingsTerm)]

    def scatter(self) -> Floats:
        self._enter()
        functions = self.model.symbols.states or [self.model.setting.u]
        parts = (term.scatter(functions) for term in self.model.terms if isinstance(term, FormTerm))
        return sum(parts, np.zeros(2))

    def check(self) -> None:
        model, comm = self.model, self.model.comm
        couplings = [equation.couplings.get(model.setting.u) for equation in model.equations]
        if couplings and not any(couplings):
            raise ValueError(
                "F does not involve the control u. Write the state equation with the fem.Function "
                "that is passed as u."
            )
        self._write()
        for equation in model.equations:
            equation.check()
        if self.solution.states is None:
            raise StartError(UNSOLVED)
        probe = np.random.default_rng(comm.rank).standard_normal((1, len(self.x)))
        involved = (
            c and (not c.constant or anywhere(comm, c.frozen().times(probe))) for c in couplings
        )
        if couplings and not any(involved):
            raise ValueError("F does not involve the control u: its factor is zero everywhere.")

    def publish(self) -> list[Any]:
        self._enter()
        return [[y.copy() for y in equation.states] for equation in self.model.equations]

    def afresh(self) -> Model:
        self._enter()
        return self.model.renewed(self.states)

    @cached_property
    def _derivatives(self) -> tuple[Rows, dict[Equation, Floats]]:
        """Those of L by u and by the parameters, and the adjoints."""
        model, u, p = self.model, self.model.setting.u, self.model.symbols.p
        self._enter()
        parts: Rows = {u: np.zeros_like(self.x)}
        adjoints: dict[Equation, Floats] = {}
        for term in model.terms:
            add_to(parts, term.gradient(self))
        if not all_finite(model.comm, np.concatenate(list(parts.values()))):
            return {u: np.full_like(self.x, np.nan)}, adjoints
        for group in model.groups:
            group[0].matrix.update()
            loads = np.array([-equation.stacked(parts) for equation in group])
            adjoints |= zip(group, group[0].matrix.solve(loads, adjoint=True), strict=True)
        for equation, adjoint in adjoints.items():
            # A Jacobian by reciprocity is going to need the couplings' matrices anyway.
            if coupling := equation.couplings.get(u):
                add_to(parts, {u: coupling.pull_back(adjoint, assemble=model.has_root)})
            if coupling := equation.couplings.get(p):
                add_to(parts, {p: coupling.pull_back(adjoint)})
        return {f: parts[f] for f in (u, p) if f in parts}, adjoints

    def _write(self) -> None:
        self.model.setting.enter(self.x, self.variant)
        self.model.symbols.follow_parameters()

    def _enter(self, *, factors: bool = False) -> list[int]:
        """Put the point into the user's functions, and give the factorizations' versions."""
        states = self.states
        self._write()
        for equation, values in zip(self.model.equations, states, strict=True):
            equation.store(values)
        for group in self.model.groups if factors else ():
            group[0].matrix.update()
        return self._versions()

    def _versions(self) -> list[int]:
        return [group[0].matrix.version for group in self.model.groups]

    def _action(self, products: Products) -> Action:
        """The model has the factors of one point at a time, so each use makes sure of its own."""
        versions = self._versions()

        def own() -> Products:
            if versions != self._versions():
                versions[:] = self._enter(factors=True)
            return products

        root = (lambda: own().root()) if products.has_root else None
        return Action.of_rows(lambda rows: own()(rows), root)


def _by_matrix(equations: list[Equation]) -> list[list[Equation]]:
    """Group the linear equations that have the same matrix, and let them share it."""
    groups: list[list[Equation]] = []
    for equation in equations:
        alike = (g for g in groups if g[0].linear and g[0].matrix.equals(equation.matrix))
        if equation.linear and (group := next(alike, None)):
            equation.matrix, group[0].matrix.shared = group[0].matrix, True
            group.append(equation)
        else:
            groups.append([equation])
    return groups
