"""A state equation in time and the costs of its steps, as a function of u."""

import weakref
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import all_finite, anywhere, largest, together
from ..._backend.matrices import Action, release
from ..._backend.solvers import SolverError
from ..errors.fit import Reading
from ..evaluation import PLAIN, Evaluation, Variant
from ..limits import Limit
from ..model import Model, Setting, StartError
from ..pde import PDEConstrained, listed, residuals
from ..readings import PointData
from .equation import Equation
from .inputs import Stepwise, Whole
from .limited import LimitTerm
from .measured import ReadingsTerm
from .solved import UNSOLVED, Solution, Solved
from .sweeps import Trajectory, schedules
from .symbols import Rows, Symbols, add_to, owned_size
from .terms import FormTerm, term_of
from .updates import check_update, undone

History = tuple[Floats, ...]
"""A vector, or rows, for the latest state and for those before it."""

_MOST_BYTES = 2**28  # of the snapshots of a block of Hessian products, on one rank


class Evolution(Model):
    """f(u) = Σₖ Jₖ(yₖ, yₖ₋₁, …, u), where each step solves F(yₖ, yₖ₋₁, …, u; v) = 0."""

    from_forms = True

    def __init__(
        self,
        setting: Setting,
        objective: PDEConstrained,
        foreign: list[fem.Function],
        limits: Sequence[Limit] = (),
    ) -> None:
        super().__init__(setting)
        self._arguments, u, grid = (setting, objective, foreign, limits), setting.u, setting.grid
        self._objective, self.limits = objective, tuple(limits)
        self._grid, self._steps = grid, int(objective.steps or 0)
        if self._steps > objective.snapshots:
            schedules()
        states, previous = listed(objective.state), listed(objective.previous)
        self._levels = [previous[k : k + len(states)] for k in range(0, len(previous), len(states))]
        maps = [] if objective.entity_maps is None else listed(objective.entity_maps)
        control, self._input = objective.control, Whole(u, grid)
        if control is not None:
            self._input, self.stepwise = Stepwise(u, grid, control, states[0], self._steps), True
        u = self._u = self._input.function
        symbols = self.symbols = Symbols(setting, u, states + previous, foreign, maps, control)
        self._comm = symbols.comm
        bcs, options = list(objective.bcs), objective.petsc_options
        self._step = Equation(
            symbols, residuals(objective), states, bcs, options, objective.balance
        )
        self._reads: dict[Any, list[Floats]] = {self._step: symbols.data(symbols.seen, bcs)}
        self._given: History = tuple(
            np.concatenate([f.x.array[: owned_size(f)] for f in level]) for level in self._levels
        )
        self._first: Equation | None = None
        if objective.initial is not None:
            pairs = zip(states, listed(objective.initial), strict=True)
            self._first = Equation(symbols, [_projection(*pair) for pair in pairs], states)
            if set(self._first.couplings) - set(symbols.inputs) or not self._first.linear:
                raise ValueError("initial may hold u, but neither state nor previous.")
        self._equations = [self._step, *filter(None, [self._first])]
        self._terms = self._terms_by_step(symbols, objective.J)
        for limit in limits:
            self._reads[term := LimitTerm(symbols, limit, self._steps)] = []
            for k in range(self._steps):
                self._terms.setdefault(k + 1, []).append((term, k))
        self.distinct = list(dict.fromkeys(t for terms in self._terms.values() for t, _ in terms))
        self.affine = all(equation.affine for equation in self._equations)
        self.quadratic = self.affine and all(term.quadratic for term in self.distinct)
        refilled = objective.update is not None
        self.has_cost = any(t.functions and (refilled or not t.missing) for t in self.distinct)
        self.designed = not (self.affine or self.stepwise or any(t.misfit for t in self.distinct))
        self._data = symbols.data(symbols.seen, bcs)
        self._data += [] if control is None else [control.value]
        self._newest: tuple[Solution, Trajectory[History]] | None = None

    def share_matrix(self, other: "Evolution") -> bool:
        """Use the factorization of another experiment, if it is one of the same matrix."""
        mine, theirs = self._step, other._step
        if mine.linear and theirs.linear and mine.matrix.equals(theirs.matrix, for_good=False):
            mine.matrix = theirs.matrix
            return True
        return False

    def at(self, x: Floats, variant: Variant = PLAIN) -> "Marched":
        return Marched(self, x, variant)

    def is_convex(self) -> bool:
        fixed = self._objective.update is None
        with self._stepping():
            for k, terms in list(self._terms.items()) if self.affine and not fixed else ():
                self._enter(k, self._given)
                if not all(term.is_convex() for term, _ in terms):
                    return False
        return self.affine and (not fixed or all(term.is_convex() for term in self.distinct))

    def misassembled(self) -> bool:
        return self.symbols.misassembled()

    def renewed(self) -> "Evolution":
        """A new model, which takes over the memory of this one."""
        fresh = Evolution(*self._arguments)
        fresh._given = self._given
        for new, old in zip(fresh._equations, self._equations, strict=True):
            new.matrix.take_over(old.matrix)
        return fresh

    def check(self, point: Solved) -> None:
        """`Evaluation.check`."""
        if not any(self._u in equation.couplings for equation in self._equations):
            if self.stepwise:
                raise ValueError("control is not in F. Write F with that very fem.Constant.")
            raise ValueError(
                "Neither F nor initial involves the control u. Write one of them with the "
                "fem.Function that is passed as u."
            )
        self._write(point)
        if self._first is not None:
            self._first.check()
        try:
            start = self._start()
        except SolverError:
            raise StartError("initial is not finite at the starting point.") from None
        if self._objective.update is not None:
            self._check_update(start)
        with self._stepping():
            self._enter(1, start)
            self._step.values = self._step.with_bcs(start[0])
            self._step.check()
        if point.solution.states is None:
            raise StartError(UNSOLVED)

    def solve(self, point: Solved) -> Solution:
        """Take all steps. The model keeps those of the newest solution alone."""
        solution, cost, self._newest = Solution(), 0.0, None
        self._write(point)
        with suppress(SolverError):
            sweep = self._sweep_from(start := self._start())
            with self._stepping():
                for k, _, _ in sweep.forwards():
                    cost += sum(t.value(point, solution, n) for t, n in self._terms.get(k, ()))
            solution.states, solution.cost, self._newest = start, cost, (solution, sweep)
        return solution

    def derivatives(self, point: Solved) -> tuple[Floats, Rows]:
        """Those by u, and by the function that stands for the parameters."""
        sweep, pending, banked = self._sweep_of(point), Rows(), Rows()
        sums = self._input.spread(np.zeros((1, len(point.x))))
        self._newest = self._newest if sweep.complete else None  # it goes backwards only once
        with self._stepping():
            for k, before, after in sweep.backwards():
                self._enter(k, before, after[0])
                for term, n in self._terms.get(k, ()):
                    add_to(pending, {f: own[None] for f, own in term.gradient(point, n).items()})
                pending = self._step_back(pending, sums, banked, k)
        return self._ended(pending, sums, banked)[0], banked

    def history(self, point: Solved) -> Iterator[tuple[int, list[fem.Function]]]:
        """Take all steps, and give each one's number and a copy of its states.

        Between steps the data are as the user has left them: other experiments may share them.
        """
        history = point.states
        self._write(point)
        self._step.store(history[0])
        yield 0, [y.copy() for y in self._step.states]
        for k in range(1, self._steps + 1):
            with self._stepping():
                history = self._advance(k, history)
            yield k, [y.copy() for y in self._step.states]

    def last_states(self, point: Solved, sums: Floats | None = None) -> list[fem.Function]:
        """Take all steps, and add the forms' `Evaluation.scatter` to any ``sums``."""
        history = point.states
        self._write(point)
        with self._stepping():
            for k in range(1, self._steps + 1):
                history = self._advance(k, history)
                for term, _ in self._terms.get(k, ()):
                    if sums is not None and isinstance(term, FormTerm):
                        sums += term.scatter(self._step.states)
        return self._step.states

    @property
    def block(self) -> int:
        """How many products with the Hessian may go through the steps together."""
        size = largest(self.comm, sum(level.nbytes for level in self._given))
        return max(int(_MOST_BYTES / (size * min(self._steps, self._objective.snapshots))), 1)

    def _terms_by_step(self, symbols: Symbols, J: Any) -> dict[int, list[tuple[Any, int]]]:
        """For each step its terms, each with the number of the steps at which it came before."""
        by_step = J if isinstance(J, Mapping) else dict.fromkeys(range(1, self._steps + 1), J)
        costs = {id(cost): cost for terms in by_step.values() for cost in listed(terms)}
        uses = Counter(id(cost) for terms in by_step.values() for cost in listed(terms))
        terms = {}
        for key, cost in costs.items():
            count, terms[key] = len(symbols.seen), term_of(symbols, cost, uses[key])
            self._reads[terms[key]] = symbols.data(symbols.seen[count:])
        counters = {key: iter(range(count)) for key, count in uses.items()}
        return {
            int(k): [(terms[id(cost)], next(counters[id(cost)])) for cost in listed(by_step[k])]
            for k in sorted(by_step)
        }

    def _write(self, point: Evaluation) -> None:
        self.setting.enter(point.x, point.variant)
        self._input.write(point.x)
        self.symbols.follow_parameters()

    def _stepping(self) -> AbstractContextManager[None]:
        """What ``update`` sets in this block must not reach the initial state or other costs."""
        return undone(self._data)

    def _check_update(self, start: History) -> None:
        measured = [t.measured for t in self.distinct if isinstance(t, ReadingsTerm)]
        meshes = [m._mesh for m in measured if isinstance(m, PointData)]
        nodes, moved = [(mesh.geometry.x, mesh.geometry.x.copy()) for mesh in meshes], []

        def update(k: int) -> list[Floats]:
            with together(self._grid.comm):
                self._objective.update(k)  # type: ignore[misc]
            moved.append(not all(np.array_equal(*pair) for pair in nodes))
            terms = [term for term, _ in self._terms.get(k, ())]
            given = (t.measured for t in terms if isinstance(t, ReadingsTerm))
            read = [array for reader in (self._step, *terms) for array in self._reads[reader]]
            return read + [np.asarray(a) for m in given for a in (m.values, m.noise)]

        for level, values in zip(self._levels, start, strict=True):
            self._step.store(values, level)
        kept = self._input.arrays + [f.x.array for level in self._levels for f in level]
        states = [y.x.array for y in self._step.states]
        check_update(self._grid.comm, update, self._steps, self._data, kept, states)
        if anywhere(self._grid.comm, np.array(moved)):
            raise ValueError(
                "update moves the mesh, which a PointData cannot follow. Use Readings."
            )

    def _start(self) -> History:
        if self._first is None:
            return self._given
        if not self._first.solve():
            raise SolverError("The initial state is not finite.")
        return (self._first.values,) * len(self._levels)

    def _enter(self, k: int, before: History, now: Floats | None = None) -> None:
        """Put step k's data and states into the user's functions."""
        for level, values in zip(self._levels, before, strict=True):
            self._step.store(values, level)
        if now is not None:
            self._step.store(now)
        self._input.enter(k)
        if self._objective.update is not None:
            with together(self._grid.comm):
                self._objective.update(k)
        if k % 64 == 0:
            release(self._grid.comm)

    def _advance(self, k: int, before: History) -> History:
        self._enter(k, before)
        if not self._step.solve(before[0]):
            raise SolverError(f"The state equation could not be solved in step {k}.")
        return (self._step.values, *before[:-1])

    def _sweep_from(self, start: History) -> Trajectory[History]:
        this = weakref.proxy(self)  # a cycle would keep the solvers alive
        return Trajectory(
            self._steps, self._objective.snapshots, start, lambda *s: this._advance(*s)
        )

    def _sweep_of(self, point: Solved) -> Trajectory[History]:
        """Set u, and take the steps again unless they are the newest."""
        start = point.states
        self._write(point)
        if self._newest is None or self._newest[0] is not point.solution:
            self._newest, sweep = None, self._sweep_from(start)
            with self._stepping():
                deque(sweep.forwards(), maxlen=0)
            self._newest = point.solution, sweep
        return self._newest[1]

    def _step_back(self, pending: Rows, sums: Floats, banked: Rows, k: int) -> Rows:
        """From the derivatives by step k's functions to those by the step before's.

        Those by u go into the ``sums``, and those by the parameters are ``banked``.
        """
        step, count = self._step, len(sums)
        loads = -step.stacked(pending, count)
        if not all_finite(self._comm, loads):
            sums[:] = np.nan
            return {}
        step.matrix.update()
        adjoints = step.matrix.solve(loads, adjoint=True)
        for function, coupling in step.couplings.items():
            one = count == 1
            part = (
                coupling.pull_back(adjoints[0])[None]
                if one
                else coupling.frozen().transposed(adjoints)
            )
            add_to(pending, {function: part})
        newer = (f for level in (step.states, *self._levels) for f in level)
        older = (f for level in self._levels for f in level)
        if self._u in pending:
            self._input.bank(sums, k, pending[self._u])
        add_to(banked, {p: pending[p] for p in self.symbols.inputs[1:] if p in pending})
        return {new: pending[old] for new, old in zip(newer, older, strict=False) if old in pending}

    def _ended(self, pending: Rows, sums: Floats, banked: Rows) -> Floats:
        """The derivative by u, once that by the initial state is known."""
        first, result, count = self._first, self._input.collected(sums), len(sums)
        if first is None or not first.couplings:
            return result
        loads = first.stacked(pending, count)
        for level in self._levels[:-1]:
            parts = {
                y: pending[f] for y, f in zip(first.states, level, strict=True) if f in pending
            }
            loads = loads + first.stacked(parts, count)
        first.matrix.update()
        adjoints = first.matrix.solve(-np.nan_to_num(loads), adjoint=True)
        parts = {f: own.frozen().transposed(adjoints) for f, own in first.couplings.items()}
        result = result + parts.pop(self._u, 0)
        add_to(banked, parts)
        return result

    def products(self, point: Solved, du: Floats, others: Rows, banked: Rows) -> Floats:
        """The Hessian times changes of u, and ``others`` of the parameters.

        It is Gauss-Newton's: a sweep of the linearized steps, and one of their adjoints.
        """
        step, first, count, u, start = self._step, self._first, len(du), self._u, point.states
        kept = not self.quadratic and self._steps <= self._objective.snapshots
        known = self._sweep_of(point).kept if kept else None
        self._write(point)
        spread = self._input.spread(du)

        def changes_of(k: int, before: History) -> Rows:
            changes = {u: self._input.change(spread, k), **others}
            for level, rows in zip(self._levels, before, strict=True):
                changes |= zip(level, step.split(rows).values(), strict=True)
            return changes

        def advance(k: int, state: tuple[History, History]) -> tuple[History, History]:
            before, tangents = state
            if known is not None or self.quadratic:  # then no matrix depends on the states
                self._enter(k, before, (after := before if known is None else known[k])[0])
            else:
                after = self._advance(k, before)
            changes = changes_of(k, tangents)
            loads = step.stacked({}, count)
            for function in (f for f in step.couplings if f in changes):
                loads += step.couplings[function].frozen().times(changes[function])
            step.matrix.update()
            return after, (step.matrix.solve(-loads), *tangents[:-1])

        tangent = step.stacked({}, count)
        if first is not None and first.couplings:
            first.matrix.update()
            for function, rows in ({u: du} | others).items():
                if function in first.couplings:
                    tangent -= first.matrix.solve(first.couplings[function].frozen().times(rows))
        snapshots = self._objective.snapshots
        sweep = Trajectory(self._steps, snapshots, (start, (tangent,) * len(start)), advance)
        pending: Rows = {}
        sums = np.zeros_like(spread)
        with self._stepping():
            for k, (_, tangents), (_, latest) in sweep.forwards():
                for term, number in self._terms.get(k, ()):
                    if isinstance(term, ReadingsTerm) and term.joint:
                        term.note(point, number, changes_of(k, tangents) | step.split(latest[0]))
            for k, (before, tangents), (after, latest) in sweep.backwards():
                self._enter(k, before, after[0])
                changes = changes_of(k, tangents) | step.split(latest[0])
                for term, number in self._terms.get(k, ()):
                    add_to(pending, term.curvature(point, number)(changes))
                pending = self._step_back(pending, sums, banked, k)
        return self._ended(pending, sums, banked)


class Marched(Solved):
    """A point of an `Evolution`."""

    model: Evolution

    def solve(self) -> Solution:
        return self.model.solve(self)

    @cached_property
    def gradient(self) -> Floats:
        return self._derivatives[0]

    def parameter_slopes(self) -> Floats:
        return self.model.symbols.by_parameters(self._derivatives[1], 1)[0]

    def parameter_rows(self) -> Floats:
        symbols = self.model.symbols
        changes, banked = symbols.parameter_changes(), Rows()
        count = len(changes[symbols.p])
        mixed = self.model.products(self, np.zeros((count, len(self.x))), changes, banked)
        return np.hstack([mixed, symbols.by_parameters(banked, count)])

    def hessian(self) -> Action:
        block = self.model.block

        def products(du: Floats) -> Floats:
            blocks = (du[k : k + block] for k in range(0, len(du), block))
            return np.vstack([self.model.products(self, rows, {}, {}) for rows in blocks])

        return Action.of_rows(products)

    def exact_hessian(self) -> Action | None:
        exact = self.model.affine and all(term.exact for term in self.model.distinct)
        return self.hessian() if exact else None

    def readings(self) -> list[Reading]:
        _ = self.states
        return [t.reading(self) for t in self.model.distinct if isinstance(t, ReadingsTerm)]

    def scatter(self) -> Floats:
        self.model.last_states(self, sums := np.zeros(2))
        return sums

    def check(self) -> None:
        self.model.check(self)

    def publish(self) -> list[Any]:
        return [[y.copy() for y in self.model.last_states(self)]]

    def afresh(self) -> Model:
        return self.model.renewed()

    @cached_property
    def _derivatives(self) -> tuple[Floats, Rows]:
        return self.model.derivatives(self)


def _projection(y: fem.Function, expression: Any) -> ufl.Form:
    V = y.function_space
    return ufl.inner(y - expression, ufl.TestFunction(V)) * ufl.dx(V.mesh)
