"""From the unknowns to the numbers that were measured, and the derivatives of those."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_matrix, vstack
from ufl.algorithms import expand_derivatives

from ..._backend.arrays import Floats
from ..._backend.collective import totals
from .. import forms
from .symbols import Symbols, Watch


class Integrals:
    """The functionals of a `Readings`.

    A linear one that is applied to the states of many experiments is compiled and assembled once.
    """

    def __init__(self, symbols: Symbols, data: Any) -> None:
        self._comm, self._count, self.linear = symbols.comm, len(data._forms), True
        self._values: dict[int, fem.Form] = {}
        self._first: dict[fem.Function, dict[int, fem.Form]] = {}
        derivatives: list[ufl.Form] = []
        known: dict[Any, fem.Form] = {}
        for k, given in enumerate(data._forms):
            pattern, state = _pattern(given, symbols)
            if pattern in known:
                self._first.setdefault(state, {})[k] = known[pattern]
                continue
            own, form = symbols.prepared(given, "Readings")
            self._values[k], linear = symbols.compiled(own), True
            for function in (f for f in symbols.unknowns if forms.depends(form, f)):
                if not (derivative := forms.derivative(form, function)).empty():
                    self._first.setdefault(function, {})[k] = symbols.compiled(derivative)
                    derivatives.append(derivative)
                    linear &= not forms.depends(derivative, *symbols.unknowns)
            linear &= not forms.has_kinks(form, *symbols.unknowns)
            if linear and k in self._first.get(state, ()) and _vanishes_with(form, state):
                known[pattern] = self._first[state][k]
            self.linear &= linear
        self.functions, self._watch = list(self._first), Watch(self._comm, derivatives)

    def read(self) -> Floats:
        """The flat readings."""
        values = np.zeros(self._count)
        for function, part in self.derivatives().items() if len(self._values) < self._count else ():
            values += part @ function.x.array[: part.shape[1]]
        values[list(self._values)] = [fem.assemble_scalar(form) for form in self._values.values()]
        return totals(self._comm, values)

    def derivatives(self) -> dict[fem.Function, csr_matrix]:
        """For each function, a row for each reading."""
        if self._watch.changed():
            distinct = {id(f): f for compiled in self._first.values() for f in compiled.values()}
            vectors = {key: csr_matrix(forms.vector(form)[None]) for key, form in distinct.items()}
            self._parts = {}
            for function, compiled in self._first.items():
                places = np.ones(len(compiled)), (list(compiled), np.arange(len(compiled)))
                rows = vstack([vectors[id(form)] for form in compiled.values()], format="csr")
                self._parts[function] = csr_matrix(places, (self._count, len(compiled))) @ rows
        return self._parts


def _pattern(form: ufl.Form, symbols: Symbols) -> tuple[Any, fem.Function | None]:
    """What forms have in common if they differ in their one unknown only; and that unknown."""
    unknowns = [f for f in form.coefficients() if f in symbols.states]
    if len(unknowns) != 1:
        return None, None
    inputs = (f.function_space if f is unknowns[0] else f for f in form.coefficients())
    measures = (part for i in form.integrals() for part in (i.ufl_domain(), i.subdomain_data()))
    pattern = form.signature(), *map(id, (*inputs, *form.constants(), *measures))
    return pattern, symbols.plain(unknowns[0], "Readings")


def _vanishes_with(form: ufl.Form, y: fem.Function) -> bool:
    return bool(expand_derivatives(ufl.replace(form, {y: ufl.zero(*y.ufl_shape)})).empty())


class Slopes:
    """The derivative of a cheap function, by central differences of fourth order."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function
        self._matrix: csr_matrix | None = None
        self._steps = np.empty(0)

    def at(self, point: Floats) -> csr_matrix:
        """Its matrix. Cheaper ones come first, and count if right in a random direction."""
        if self._matrix is not None:
            step = self._steps * np.random.default_rng(0).uniform(-1, 1, len(point))
            change, f = self._change(point, step)[0], self._function
            for renew in (False, True):
                if renew:
                    ends = (f(point + s) - f(point - s) for s in np.diag(self._steps / 20))
                    self._matrix = csr_matrix(np.reshape(list(ends), (len(point), -1)).T)
                    self._matrix.data *= 10 / self._steps[self._matrix.indices]
                error = np.abs(change - self._matrix @ step)
                if (error <= 1e-8 * (abs(self._matrix) @ self._steps)).all():
                    return self._matrix
        sizes = np.where(point == 0, 1e-3 * np.abs(point).max() or 3e-3, np.abs(point))
        self._steps = 3e-4 * np.maximum(sizes, 1e-6 * sizes.max())
        self._matrix = csr_matrix(np.transpose([self._column(point, k) for k in range(len(point))]))
        return self._matrix

    def _column(self, point: Floats, k: int) -> Floats:
        """The step shrinks while that helps: the function may vary far faster than its input."""
        unit, h, least, size = np.eye(1, len(point), k)[0], self._steps[k], np.inf, 0.0
        for _ in range(7):
            change, error = self._change(point, h * unit)
            if least < 0.1 * size and not error / h < least:
                break
            column, self._steps[k] = change / h, h
            least, size = np.nan_to_num(error / h, nan=np.inf, posinf=np.inf), np.abs(column).max()
            if least <= 1e-4 * size:
                break
            h /= 10
        return column

    def _change(self, point: Floats, step: Floats) -> tuple[Floats, float]:
        """The slope times the step, and how far off that would be at second order."""
        f = self._function
        far, near = ((f(point + s) - f(point - s)).ravel() for s in (2 * step, step))
        return (8 * near - far) / 12, np.abs(far - 2 * near).max() / 12
