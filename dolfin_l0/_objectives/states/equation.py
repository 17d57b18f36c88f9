"""Solving a state equation F(y, u; v) = 0, and its derivatives by what else it holds."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..._backend import solvers
from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, anywhere, totals
from ..._backend.compat import contains
from ..._backend.matrices import Matrix
from ..._backend.solvers import SolverError
from .. import forms
from ..aliases import shares_values
from .linearization import Linearization
from .newton import newton
from .symbols import Rows, Symbols, Watch, owned_size, put
from .updates import undone


class Equation:
    """Coupled states as a function of the other unknowns. Vectors hold their owned dofs in a row.

    Args:
        symbols: The unknowns.
        F: A residual for each state.
        states: The states.
        bcs: Their Dirichlet conditions.
        options: For the KSP.
        balance: Whether a load may be changed so that a singular equation has a solution.

    Attributes:
        linear: Whether F is affine in the states.
        affine: Whether it is so in all unknowns together.
        values: The last solution, or the first guess.
    """

    def __init__(
        self,
        symbols: Symbols,
        F: list[ufl.Form],
        states: list[fem.Function],
        bcs: Sequence[fem.DirichletBC] = (),
        options: solvers.Options | None = None,
        balance: bool = False,
    ) -> None:
        self.symbols, self._comm, self.states, self._balance = (
            symbols,
            symbols.comm,
            states,
            balance,
        )
        others = [f for f in symbols.unknowns + symbols.foreign if f not in states]
        symbols.check_bcs(bcs)
        for bc in bcs:
            own = (y for y in states if shares_values(bc.g, y))
            if any(shares_values(bc.g, f) for f in others) or not all(_holds(bc, y) for y in own):
                raise ValueError(
                    "bcs of PDEConstrained has a condition whose value is u or another state, "
                    "which has no derivative. Impose it weakly in F, as by Nitsche's method."
                )
        self._own, self.forms = zip(*(symbols.prepared(form, "F") for form in F), strict=True)
        self._ends = np.cumsum([owned_size(y) for y in states])
        self._bcs = [[bc for bc in bcs if contains(y.function_space, bc)] for y in states]
        free = [np.ones(len(y.x.array), dtype=bool) for y in states]
        for mask, conditions in zip(free, self._bcs, strict=True):
            for bc in conditions:
                mask[bc.dof_indices()[0]] = False
        self._free = self._joined(free)
        blocks = [[symbols.block(form, y) for y in states] for form in self.forms]
        self.matrix = Linearization(symbols, blocks, states, self._free, options or {})
        self.linear = not any(forms.depends(form, *states) for form in self.matrix.forms)
        self.linear &= not any(forms.has_kinks(form, *states) for form in self.forms)
        inputs = [f for f in symbols.unknowns if f not in states]
        self.couplings = {
            f: coupling for f in inputs if any((coupling := Coupling(self, f)).blocks)
        }
        self.affine = (
            all(b.constant for row in blocks for b in row if b)
            and all(coupling.constant for coupling in self.couplings.values())
            and not any(forms.has_kinks(form, *symbols.unknowns) for form in self.forms)
        )
        guess = np.nan_to_num(self._joined([y.x.array for y in states]), posinf=0.0, neginf=0.0)
        self.values = self.with_bcs(guess * (not self.linear))
        self._start = None if self.linear else self.values
        self._data = self.values  # a condition may hold the state itself

    def take_over(self, other: "Equation", values: Floats) -> None:
        """Start from a solution of another, so that the next solve corrects its true residual."""
        self.matrix.take_over(other.matrix)
        self.values = self._start = np.where(self._free, values, self._data)

    def split(self, rows: Floats) -> Rows:
        """Each state's part of a vector, or of each row."""
        return dict(zip(self.states, np.split(rows, self._ends[:-1], axis=-1), strict=True))

    def stacked(self, parts: Rows, *count: int) -> Floats:
        """Undo `split`, with zeros for the states that are missing."""
        rows = [parts[y] if y in parts else np.zeros((*count, owned_size(y))) for y in self.states]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=-1)

    def store(self, values: Floats, functions: list[fem.Function] | None = None) -> None:
        """Put a vector into the states, or into other functions like them."""
        for function, part in zip(
            functions or self.states, self.split(values).values(), strict=True
        ):
            put(function, part)

    def with_bcs(self, values: Floats) -> Floats:
        """A copy with the present Dirichlet data."""
        arrays = [np.zeros(len(y.x.array)) for y in self.states]
        for array, conditions in zip(arrays, self._bcs, strict=True):
            for bc in conditions:
                bc.set(array)
        return np.where(self._free, values, self._joined(arrays))

    def check(self) -> None:
        """Choose a solver, and raise if the equation is singular at the first guess."""
        self.store(self.values)
        self.matrix.check_regular()
        if self.matrix.constants is None or self._balance:
            return
        left, weights = self.matrix.constants.left, self.matrix.constants.weights
        random = np.random.default_rng(self._comm.rank)
        unbalanced = not self._balances(self._defect(self._data * ~self._free))
        if (coupling := self.couplings.get(self.symbols.u)) is not None:
            self.store(self.values)
            rows = np.vstack([left, weights * random.standard_normal(left.shape)])
            sums = totals(self._comm, np.abs(coupling.frozen().transposed(rows)).sum(axis=1))
            unbalanced |= bool((sums[: len(left)] > 1e-3 * sums[len(left) :]).any())
        if unbalanced:
            raise ValueError(
                "F: the state equation is singular at the starting point. It leaves a constant "
                "open, and its load does not sum to zero for every u. Add bcs to PDEConstrained, "
                "or pass balance=True to have a uniform source make up the difference."
            )

    def solve(self, guess: Floats | None = None) -> bool:
        """Solve for the present inputs, from ``guess`` if F is nonlinear. False if that fails."""
        if guess is not None:
            self.values = self._data = self.with_bcs(guess)
        return solve_together([self])

    def _origin(self) -> Floats:
        return self._data * ~self._free if self._start is None else self._start

    def _balances(self, load: Floats) -> bool:
        if self.matrix.constants is None or self._balance:
            return True
        left, weights = self.matrix.constants.left, self.matrix.constants.weights
        sums, sizes = totals(self._comm, np.array([left @ load, weights @ np.abs(load)]))
        return bool((np.abs(sums) <= 1e-3 * sizes).all())

    def _joined(self, arrays: list[Floats]) -> Floats:
        return np.concatenate(
            [a[: owned_size(y)] for a, y in zip(arrays, self.states, strict=True)]
        )

    @cached_property
    def _residuals(self) -> list[fem.Form]:
        return [self.symbols.compiled(form) for form in self._own]

    def _defect(self, values: Floats) -> Floats:
        self.store(values)
        return np.concatenate([forms.vector(form) for form in self._residuals]) * self._free

    @cached_property
    def _loads(self) -> tuple[Watch, list[fem.Form | None]]:
        zeros = {y: ufl.zero(*y.ufl_shape) for y in self.states}
        loads = [expand_derivatives(ufl.replace(form, zeros)) for form in self.forms]
        compiled = [None if form.empty() else self.symbols.compiled(form) for form in loads]
        return Watch(self._comm, loads), compiled

    def _linear_defect(self) -> Floats:
        """At the origin. With a shared matrix, that takes no pass over the cells."""
        if not self.matrix.shared or self._start is not None:
            return self._defect(self._origin())
        watch, loads = self._loads
        if watch.changed():
            pairs = zip(self.states, loads, strict=True)
            self._load = self.stacked({y: forms.vector(form) for y, form in pairs if form})
        return (self._load + self.matrix.whole @ self._origin()) * self._free


def _holds(bc: fem.DirichletBC, y: fem.Function) -> bool:
    """Whether a condition that takes its values from y keeps those very dofs as they are."""
    same = contains(y.function_space, bc)
    if same:
        with undone([y.x.array]):
            y.x.array[:] = copied = np.arange(len(y.x.array), dtype=np.float64)
            bc.set(copied)
            same = np.array_equal(copied, y.x.array)
    return not anywhere(y.function_space.mesh.comm, not same)


def solve_together(equations: list[Equation]) -> bool:
    """Solve one equation, or linear ones with one matrix, and store the states if that works."""
    first = equations[0]
    try:
        solutions = (
            _solve_linear(equations)
            if first.linear
            else [newton(first.matrix, first._defect, first.values)]
        )
    except SolverError:
        solutions = [None] * len(equations)
    for equation, values in zip(equations, solutions, strict=True):
        equation.values = equation.values if values is None else values
        equation.store(equation.values)
    return solutions[0] is not None


def _solve_linear(equations: list[Equation]) -> list[Floats | None]:
    matrix, comm = equations[0].matrix, equations[0].symbols.comm
    matrix.update()
    defects = np.array([equation._linear_defect() for equation in equations])
    pairs = zip(equations, defects, strict=True)
    if not all_finite(comm, defects) or not all(
        e._start is not None or e._balances(d) for e, d in pairs
    ):
        raise SolverError("The load is not finite, or does not balance.")
    if not all_finite(comm, steps := matrix.solve(-defects)):
        raise SolverError("The state is not finite.")
    return [equation._origin() + step for equation, step in zip(equations, steps, strict=True)]


class Coupling:
    """The derivative of F by one of its inputs: u, or the state of an earlier step."""

    def __init__(self, equation: Equation, function: fem.Function) -> None:
        self._symbols, self._function = equation.symbols, function
        self._states, self._forms = equation.states, equation.forms
        self.blocks = [equation.symbols.block(form, function) for form in equation.forms]
        self.constant = all(block.constant for block in self.blocks if block)
        self._varies = any(forms.depends(b.form, *self._symbols.states) for b in self.blocks if b)

    def frozen(self) -> "Stack":
        """Its matrices for the present values."""
        sizes = [owned_size(y) for y in self._states]
        return Stack([block.matrix() if block else None for block in self.blocks], sizes)

    def pull_back(self, adjoint: Floats, *, assemble: bool = False) -> Floats:
        """The transpose times one vector. By default no matrix is assembled to serve just once."""
        if assemble or not self._varies:
            return self.frozen().transposed(adjoint[None])[0]
        weights, compiled = self._weighted
        ends = np.cumsum([owned_size(y) for y in self._states])[:-1]
        for function, part in zip(weights, np.split(adjoint, ends), strict=True):
            put(function, part)
        return np.sum([forms.vector(form) for form in compiled], axis=0)

    @cached_property
    def _weighted(self) -> tuple[list[fem.Function], list[fem.Form]]:
        weights = [fem.Function(y.function_space) for y in self._states]
        derivatives = (
            forms.derivative(ufl.replace(form, {form.arguments()[0]: p}), self._function)
            for form, p, block in zip(self._forms, weights, self.blocks, strict=True)
            if block
        )
        return weights, [self._symbols.compiled(form) for form in derivatives]


class Stack:
    """Matrices on top of each other, of which some may be zero."""

    def __init__(self, matrices: list[Matrix | None], sizes: list[int]) -> None:
        self._matrices, self._sizes = matrices, sizes

    def times(self, rows: Floats) -> Floats:
        """The product with each row."""
        pairs = zip(self._matrices, self._sizes, strict=True)
        return np.hstack([A.times_rows(rows) if A else np.zeros((len(rows), n)) for A, n in pairs])

    def transposed(self, rows: Floats) -> Floats:
        """The product of the transpose with each row."""
        pairs = zip(self._matrices, np.hsplit(rows, np.cumsum(self._sizes)[:-1]), strict=True)
        return np.sum([A.times_rows(part, transpose=True) for A, part in pairs if A], axis=0)
