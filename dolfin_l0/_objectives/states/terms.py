"""The terms of a cost: functionals and readings, at the values that their functions hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_matrix, identity
from ufl.algorithms import expand_derivatives

from ..._backend.accuracy import has_negative_curvature
from ..._backend.arrays import Floats
from ..._backend.collective import anywhere, largest, together, totals
from ..._backend.matrices import Matrix, from_blocks
from .. import forms
from ..readings import Measured, PointData, Weighing
from .readers import Integrals, Slopes
from .sensors import points_reader
from .symbols import Rows, Symbols, add_to, owned_size

Curvature = Callable[[Rows], Rows]
"""A term's Hessian, or its Gauss-Newton part, applied to rows of changes of the unknowns."""


class FormTerm:
    """A UFL functional.

    Attributes:
        functions: The unknowns in it.
        quadratic: Whether its Hessian is constant.
        linear: Whether that is zero.
        exact: Whether `curvature` is that Hessian itself.
        misfit: Whether it may compare states with data, unlike a compliance or an energy.
        missing: Whether it has readings, and all are NaN.
    """

    exact, missing = True, False

    def __init__(self, symbols: Symbols, own: ufl.Form | None, form: ufl.Form) -> None:
        self._value, self._comm = own and symbols.compiled(own), symbols.comm
        first = {f: forms.derivative(form, f) for f in symbols.unknowns}
        first = {f: derivative for f, derivative in first.items() if not derivative.empty()}
        self.functions = list(first)
        self._first = {f: symbols.compiled(d) for f, d in first.items() if own is not None}
        second = (
            (f, g, symbols.block(first[f], g)) for f, g in combinations_with_replacement(first, 2)
        )
        self._second = [(f, g, block) for f, g, block in second if block is not None]
        self.quadratic = all(block.constant for *_, block in self._second)
        self.quadratic &= not forms.has_kinks(form, *symbols.unknowns)
        self.linear = self.quadratic and not self._second
        self.misfit = _is_misfit(first, symbols.u)

    def value(self, step: int = 0) -> float:
        """Its value."""
        return forms.scalar(self._value)

    def gradient(self, step: int = 0) -> Rows:
        """Its partial derivatives."""
        return {function: forms.vector(form) for function, form in self._first.items()}

    def curvature(self, step: int = 0) -> Curvature:
        """Its Hessian."""
        matrices = [(f, g, block.matrix()) for f, g, block in self._second]

        def product(changes: Rows) -> Rows:
            result: Rows = {}
            for f, g, matrix in matrices:
                add_to(result, {f: matrix.times_rows(changes[g])})
                if f is not g:
                    add_to(result, {g: matrix.times_rows(changes[f], transpose=True)})
            return result

        return product

    def is_convex(self) -> bool:
        """Whether it is a convex quadratic."""
        if not self.quadratic or not self._second:
            return self.quadratic
        blocks = {(f, g): block.matrix() for f, g, block in self._second}
        blocks |= {(g, f): A.transposed() for (f, g), A in blocks.items() if f is not g}
        bent = [f for f in self.functions if (f, f) in blocks]
        if any(f not in set(bent) for f, _ in blocks):
            return False
        rows = [[blocks.get((f, g)) for g in bent] for f in bent]
        matrix = from_blocks(self._comm, rows, [owned_size(f) for f in bent])
        sizes = np.abs(matrix.diagonal())
        # A dof that is not observed must have no other entries, and then takes no part.
        if anywhere(self._comm, (matrix @ (1 + np.sin(np.arange(len(sizes))) ** 2))[sizes == 0]):
            return False
        unseen = (largest(self._comm, sizes) or 1.0) * (sizes == 0)
        return not has_negative_curvature(matrix, 1e-9 * sizes + unseen)

    def diagonal_block(self, function: fem.Function) -> Matrix | None:
        """Its second derivative by one function."""
        return next((b.matrix() for f, g, b in self._second if f is g is function), None)


def _is_misfit(slopes: dict[fem.Function, ufl.Form], u: fem.Function) -> bool:
    """Not if it is linear in the states, or an energy: of one state, with u and without data."""
    states = [f for f in slopes if f is not u]
    if not any(forms.depends(slopes[y], *states) for y in states):
        return False
    y, *others = states
    if others or not forms.depends(slopes[y], u):
        return True
    return not expand_derivatives(ufl.replace(slopes[y], {y: ufl.zero(*y.ufl_shape)})).empty()


@dataclass(frozen=True)
class Observed:
    """The Gauss-Newton Hessian Oᵀ W O of readings, with a part of O for each function.

    ``weigh`` applies W to rows, and ``root`` gives a matrix Q with W = QᵀQ.
    """

    comm: Any
    parts: dict[fem.Function, csr_matrix]
    weigh: Callable[[Floats], Floats]
    root: Callable[[], Any]

    @property
    def count(self) -> int:
        """The number of readings."""
        return int(next(iter(self.parts.values())).shape[0])

    def __call__(self, changes: Rows) -> Rows:
        local = np.sum([(part @ changes[f].T).T for f, part in self.parts.items()], axis=0)
        weights = self.weigh(totals(self.comm, local))
        return {f: (part.T @ weights.T).T for f, part in self.parts.items()}


class ReadingsTerm:
    """A `PointData` or `Readings`, with the attributes of a `FormTerm`.

    Args:
        symbols: The unknowns.
        measured: What the user has given.
        steps: The number of time steps at which it applies, if there are any.
    """

    misfit = True

    def __init__(self, symbols: Symbols, measured: Measured, steps: int | None) -> None:
        self.measured, self._comm, self._steps = measured, symbols.comm, steps
        reader: Any = points_reader if isinstance(measured, PointData) else Integrals
        self._reader = reader(symbols, measured)
        self.functions, self._transform = self._reader.functions, measured._transform
        self.exact = self.quadratic = self._reader.linear and self._transform is None
        self.missing = bool(np.isnan(measured.values).all())
        self._shape, self._data = measured._shape, (None, None)
        if self._transform is None:
            self._weighing()
        else:
            transform, shape = self._transform, measured._shape
            self._differences = Slopes(lambda r: np.asarray(transform(r.reshape(shape))))

    def value(self, step: int = 0) -> float:
        """Its value, with the data of the step of this number among its own."""
        misfit, weighed = self._misfit(self._reader.read(), step)
        value = 0.5 * float(misfit @ weighed)
        return self._comm.bcast(value if math.isfinite(value) else math.inf)

    def predicted(self) -> Floats:
        """What stands against the measured values."""
        return self._transformed(self._reader.read())

    def gradient(self, step: int = 0) -> Rows:
        """Its partial derivatives."""
        weights = self._misfit(readings := self._reader.read(), step)[1]
        if self._transform is not None:
            weights = self._slopes(readings).T @ weights
        return {f: part.T @ weights for f, part in self._reader.derivatives().items()}

    def curvature(self, step: int = 0) -> Observed:
        """Its Gauss-Newton Hessian."""
        weighing, parts = self._weighing(), self._reader.derivatives()
        if self._transform is None:
            count = math.prod(self._shape)
            return Observed(
                self._comm,
                parts,
                lambda rows: weighing.weighed(rows, step),
                lambda: weighing.whitened(identity(count, format="csr"), step),
            )
        slopes = self._slopes(self._reader.read())
        return Observed(
            self._comm,
            parts,
            lambda rows: (slopes.T @ weighing.weighed((slopes @ rows.T).T, step).T).T,
            lambda: weighing.whitened(slopes, step),
        )

    def is_convex(self) -> bool:
        """Whether it is a convex quadratic."""
        return bool(self.quadratic)

    def diagonal_block(self, function: fem.Function) -> None:
        """It has no sparse matrix."""

    def _transformed(self, readings: Floats) -> Floats:
        readings = readings.reshape(self.measured._shape)
        if self._transform is None:
            return readings
        with together(self._comm), np.errstate(all="ignore"):
            return np.array(self._transform(readings.copy()), dtype=np.float64)

    def _slopes(self, readings: Floats) -> Any:
        with together(self._comm), np.errstate(all="ignore"):
            return self._differences.at(readings)

    def _misfit(self, readings: Floats, step: int) -> tuple[Floats, Floats]:
        predicted = self._transformed(readings)
        self._shape = predicted.shape
        misfit = (weighing := self._weighing()).misfit(predicted, step)
        return misfit, weighing.weighed(misfit[None], step)[0]

    def _weighing(self) -> Weighing:
        """For the present data, which an ``update`` may have replaced."""
        data: Any = self.measured.values, self.measured.noise
        if data[0] is not self._data[0] or data[1] is not self._data[1]:
            self._kept, self._data = self.measured._weighing(self._shape, self._steps), data
        return self._kept


Term = FormTerm | ReadingsTerm


def term_of(symbols: Symbols, cost: Any, steps: int | None = None) -> Term:
    """The term for a functional or for measurements."""
    if isinstance(cost, Measured):
        return ReadingsTerm(symbols, cost, steps)
    return FormTerm(symbols, *symbols.prepared(cost, "J"))
