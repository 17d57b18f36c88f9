"""Steady state equations and the costs of their states, as a function of u."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, anywhere
from ..._backend.matrices import Action, Matrix, summed
from ..._backend.solvers import SolverError
from ..._constraint.grid import Grid
from ..extras.parameters import Parameters
from ..limits import Limit
from ..model import Model, Reading, StartError
from ..pde import PDEConstrained, listed, residuals
from .equation import Equation, solve_together
from .limited import LimitTerm
from .measured import ReadingsTerm
from .products import Products
from .symbols import Rows, Symbols, add_to, put
from .terms import FormTerm, term_of

UNSOLVED = (
    "F: the state equation could not be solved at the starting point. Check its data for NaN, or "
    "store a better first guess in u and the state."
)


class Steady(Model):
    """f(u) = Σ J(y(u), u). With the adjoints p and L = Σ J + Σ F(y, u; p), ∇f = ∂L/∂u.

    Args:
        objectives: The equations, with their own costs.
        costs: Further ones, of u and any of the states.
        u: The control.
        grid: Its grid.
        foreign: The states of other objectives.
        maps: The entity maps of all.
        limits: Constraints on u and any of the states.
        parameters: Constants by which f has derivatives too.
    """

    from_forms = True

    def __init__(
        self,
        objectives: list[PDEConstrained],
        costs: list[Any],
        u: fem.Function,
        grid: Grid,
        foreign: list[fem.Function],
        maps: list[Any],
        limits: Sequence[Limit] = (),
        parameters: Parameters | None = None,
    ) -> None:
        self._arguments = (objectives, costs, u, grid, foreign, maps, limits, parameters)
        self._u, self._grid = u, grid
        states = list(dict.fromkeys(y for o in objectives for y in listed(o.state)))
        self._symbols = Symbols(u, states, foreign, maps, parameters=parameters)
        seen: set[fem.Function] = set()
        shared: set[fem.Function] = set()
        scopes = []
        for objective in objectives:  # experiments may use one function for their states
            copies = {y: y.copy() for y in listed(objective.state) if y in seen}
            seen.update(listed(objective.state))
            shared.update(copies)
            own = [copies.get(y, y) for y in listed(objective.state)]
            scopes.append((objective, self._symbols.renaming(copies), own))
        self._equations = [
            Equation(symbols, residuals(o), own, list(o.bcs), o.petsc_options, o.balance)
            for o, symbols, own in scopes
        ]
        if any(set(e.couplings) - set(self._symbols.inputs) for e in self._equations):
            raise ValueError(
                "F holds the state of another objective. Put coupled equations into one "
                "PDEConstrained, as a list F."
            )
        self._groups = _by_matrix(self._equations)
        self._terms = [term_of(symbols, J) for o, symbols, _ in scopes for J in listed(o.J)]
        common: list[Any] = [term_of(self._symbols, cost) for cost in costs]
        common += [LimitTerm(self._symbols, limit) for limit in limits]
        if shared & {f for term in common for f in term.functions}:
            raise ValueError(
                "A cost or a constraint holds a state that several experiments use. Give each of "
                "them a function of its own, or put the cost into their J."
            )
        self._terms += common
        self.quadratic = all(e.affine for e in self._equations) and all(
            term.quadratic for term in self._terms
        )
        self.has_cost = any(term.functions and not term.missing for term in self._terms)
        affine = all(equation.affine for equation in self._equations)
        self._linear = affine and all(t.fixed for t in self._terms if isinstance(t, ReadingsTerm))
        self.designed = not (affine or any(term.misfit for term in self._terms))
        self._x: Floats | None = None
        self._solved, self._parts = False, Rows()
        self._gradient: Floats | None = None
        self._hessian: tuple[Any, Products] | None = None

    @property
    def pde_solves(self) -> int:
        return sum(group[0].matrix.solves for group in self._groups)

    def solvers(self) -> list[str]:
        return [group[0].matrix.solver for group in self._groups]

    def announce_to(self, listener: Callable[[int], None] | None) -> None:
        for group in self._groups:
            group[0].matrix.listener = listener

    def is_convex(self) -> bool:
        affine = all(equation.affine for equation in self._equations)
        return affine and all(term.is_convex() for term in self._terms)

    def misassembled(self) -> bool:
        return self._symbols.misassembled()

    def afresh(self, x: Floats) -> Model:
        self._visit(x)
        fresh, self._hessian = Steady(*self._arguments), None
        for new, old in zip(fresh._equations, self._equations, strict=True):
            new.take_over(old)
        return fresh

    @contextmanager
    def excursion(self) -> Iterator[None]:
        kept, solutions = dict(vars(self)), [equation.values for equation in self._equations]
        yield
        vars(self).update(kept)
        for equation, values in zip(self._equations, solutions, strict=True):
            equation.values = values

    def check(self, x: Floats) -> None:
        comm, couplings = self._grid.comm, [e.couplings.get(self._u) for e in self._equations]
        if couplings and not any(couplings):
            raise ValueError(
                "F does not involve the control u. Write the state equation with the fem.Function "
                "that is passed as u."
            )
        self._grid.write(x, self._u)
        self._symbols.follow_parameters()
        for equation in self._equations:
            equation.check()
        if not self._visit(x):
            raise StartError(UNSOLVED)
        probe = np.random.default_rng(comm.rank).standard_normal((1, len(x)))
        involved = (
            c and (not c.constant or anywhere(comm, c.frozen().times(probe))) for c in couplings
        )
        if couplings and not any(involved):
            raise ValueError("F does not involve the control u: its factor is zero everywhere.")

    def value(self, x: Floats) -> float:
        return sum(term.value() for term in self._terms) if self._visit(x) else math.inf

    def gradient(self, x: Floats) -> Floats:
        if not self._visit(x):
            raise SolverError("The state equation could not be solved.")
        if self._gradient is None:
            parts: Rows = {self._u: np.zeros_like(x)}
            for term in self._terms:
                add_to(parts, term.gradient())
            if not all_finite(self._grid.comm, np.concatenate(list(parts.values()))):
                return np.full_like(x, np.nan)
            gradient = parts[self._u]
            self._adjoints: dict[Equation, Floats] = {}
            for group in self._groups:
                group[0].matrix.update()
                loads = np.array([-equation.stacked(parts) for equation in group])
                self._adjoints |= zip(
                    group, group[0].matrix.solve(loads, adjoint=True), strict=True
                )
            # A Jacobian by reciprocity is going to need the couplings' matrices anyway.
            assemble = self._hessian is not None and self._hessian[1].has_root
            for equation, adjoint in self._adjoints.items():
                if coupling := equation.couplings.get(self._u):
                    gradient = gradient + coupling.pull_back(adjoint, assemble=assemble)
                if coupling := equation.couplings.get(p := self._symbols.p):
                    add_to(parts, {p: coupling.pull_back(adjoint)})
            self._gradient, self._parts = gradient, parts
        return self._gradient

    def parameter_slopes(self, x: Floats) -> Floats:
        self.gradient(x)
        return self._symbols.by_parameters(self._parts)

    def parameter_rows(self, x: Floats) -> Floats:
        self.hessian(x)
        assert self._hessian is not None
        return self._hessian[1].parameter_rows()

    def readings(self, x: Floats) -> list[Reading]:
        if not math.isfinite(self.value(x)):
            raise SolverError("The state equation could not be solved.")
        return [term.reading() for term in self._terms if isinstance(term, ReadingsTerm)]

    def has_linear_readings(self) -> bool:
        return self._linear and all(
            term.linear if isinstance(term, ReadingsTerm) else term.quadratic
            for term in self._terms
        )

    def scatter(self, x: Floats) -> Floats:
        self._visit(x)
        functions = self._symbols.states or [self._u]
        parts = (term.scatter(functions) for term in self._terms if isinstance(term, FormTerm))
        return sum(parts, np.zeros(2))

    def hessian(self, x: Floats) -> Action:
        """Gauss-Newton: the second derivatives of F are left out, so a convex J keeps it PSD."""
        if not self._visit(x):
            raise SolverError("The state equation could not be solved.")
        for group in self._groups:
            group[0].matrix.update()
        if self._hessian is None or not (self.quadratic or self._hessian[0] is x):
            like = self._hessian[1] if self._hessian and self._linear else None
            self._hessian = None  # first, to free the sensors' fields
            curvatures = [(term.functions, term.curvature()) for term in self._terms]
            forms = all(isinstance(term, FormTerm) for term in self._terms)
            self._hessian = (
                x,
                Products(self._symbols, self._groups, curvatures, forms=forms, like=like),
            )
        products = self._hessian[1]
        root = products.root if products.has_root else None
        return Action(lambda du: products(du[None])[0], products, root)

    def exact_hessian(self, x: Floats) -> Action | None:
        if not all(term.exact for term in self._terms):
            return None
        self.gradient(x)
        terms = list(self._terms)
        for equation, adjoint in self._adjoints.items():
            for form, (y, part) in zip(
                equation.forms, equation.split(adjoint).items(), strict=True
            ):
                put(p := fem.Function(y.function_space), part)
                weighted = ufl.replace(form, {form.arguments()[0]: p})
                terms.append(FormTerm(self._symbols, None, weighted))
        products = Products(
            self._symbols, self._groups, [(t.functions, t.curvature()) for t in terms]
        )
        return Action(lambda du: products(du[None])[0], products)

    def sparse_part(self, x: Floats) -> Matrix | None:
        self._visit(x)
        return summed([term.diagonal_block(self._u) for term in self._terms])

    def publish(self, x: Floats) -> list[Any]:
        if not self._visit(x):
            raise SolverError("The state equation could not be solved.")
        return [[y.copy() for y in equation.states] for equation in self._equations]

    def _visit(self, x: Floats) -> bool:
        """Set u and the states for x, solving only if x is not the last point."""
        self._grid.write(x, self._u)
        self._symbols.follow_parameters()
        if x is self._x:
            for equation in self._equations:
                equation.store(equation.values)
        else:
            self._x = self._gradient = None  # in case the listener ends the solves
            self._solved = all(solve_together(group) for group in self._groups)
            self._x = x
        return self._solved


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
