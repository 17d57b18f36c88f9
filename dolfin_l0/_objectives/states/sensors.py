"""The readers of a `PointData`, with the methods of `Integrals`."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_matrix
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.expand_indices import expand_indices
from ufl.classes import FixedIndex, GeometricQuantity, Grad, Indexed

from ..._backend.arrays import Floats
from ..._backend.collective import totals
from ..._backend.compat import evaluated
from .. import forms
from ..points import evaluation_matrix, interpolated_at
from .symbols import Symbols


def points_reader(symbols: Symbols, data: Any) -> "Components | Derived":
    """The cheaper one, unless it cannot read this quantity."""
    y = expand_derivatives(symbols.plain(data.y, "PointData"))
    functions = extract_coefficients(y)
    if not any(function in symbols.unknowns for function in functions):
        raise ValueError("PointData reads a function that is neither a state nor u.")
    chosen = [_component(expand_indices(y[i]), functions[0]) for i in np.ndindex(y.ufl_shape)]
    return Derived(symbols, y, data) if None in chosen else Components(functions[0], chosen, data)


def _component(expression: Any, function: fem.Function) -> int | None:
    if expression is function:
        return 0
    if isinstance(expression, Indexed):
        base, indices = expression.ufl_operands
        if base is function and all(isinstance(index, FixedIndex) for index in indices):
            return int(np.ravel_multi_index([int(i) for i in indices], function.ufl_shape))
    return None


class Components:
    """Some components of one function."""

    linear = True

    def __init__(self, function: fem.Function, chosen: list[Any], data: Any) -> None:
        self.functions, self._comm = [function], function.function_space.mesh.comm
        first = math.prod(function.ufl_shape) * np.arange(len(data.points))
        whole = evaluation_matrix(function, function, data._places)
        self._matrix = whole[np.add.outer(first, chosen).ravel()]

    def read(self) -> Floats:
        """The flat readings."""
        return totals(self._comm, _applied(self._matrix, self.functions[0]))

    def derivatives(self) -> dict[fem.Function, csr_matrix]:
        """For each function, a row for each reading."""
        return {self.functions[0]: self._matrix}


class Derived:
    """Any expression. Its *inputs* are the functions, their gradients, constants and geometry.

    FFCx fixes an expression's points in the reference cell when it compiles it. So the inputs are
    read first, and then put into a mesh of one cell for each sensor, where all else is evaluated.
    """

    def __init__(self, symbols: Symbols, y: Any, data: Any) -> None:
        self._comm, self._count, self._size = symbols.comm, len(data.points), math.prod(y.ufl_shape)
        line = mesh.create_unit_interval(MPI.COMM_SELF, self._count)
        inputs = list(dict.fromkeys(_inputs(y)))
        self._stand_ins = {
            e: fem.Function(fem.functionspace(line, ("DG", 0, (math.prod(e.ufl_shape),))))
            for e in inputs
        }
        self._matrices: dict[Any, tuple[fem.Function, csr_matrix]] = {}
        for e, stand_in in self._stand_ins.items():
            if functions := extract_coefficients(e):
                self._matrices[e] = functions[0], evaluation_matrix(e, functions[0], data._places)
            elif not isinstance(e, fem.Constant):
                _fill(stand_in, interpolated_at(e, data._mesh, data._places))
        self._unknown = [e for e, (f, _) in self._matrices.items() if f in symbols.unknowns]
        self.functions = list(dict.fromkeys(self._matrices[e][0] for e in self._unknown))

        variables = {e: ufl.variable(stand_in) for e, stand_in in self._stand_ins.items()}
        y = ufl.replace(y, {e: _shaped(v, e.ufl_shape) for e, v in variables.items()})
        flat = ufl.as_vector(_entries(y))
        slopes = [expand_derivatives(ufl.diff(flat, variables[e])) for e in self._unknown]
        varying = [self._stand_ins[e] for e in self._unknown]
        self.linear = not forms.has_kinks(flat, *varying) and not any(
            f in varying for slope in slopes for f in extract_coefficients(slope)
        )
        # The last entry ties even a constant expression to the mesh.
        entries = [*(entry for part in (flat, *slopes) for entry in _entries(part)), varying[0][0]]
        middle, self._line = np.array([[0.5]]), line
        self._expression = fem.Expression(ufl.as_vector(entries), middle, self._comm)

    def read(self) -> Floats:
        """The flat readings."""
        return self._table()[:, : self._size].ravel()

    def derivatives(self) -> dict[fem.Function, csr_matrix]:
        """For each function, a row for each reading."""
        table, start, parts = self._table(), self._size, dict[fem.Function, csr_matrix]()
        for e in self._unknown:
            (function, matrix), width = self._matrices[e], math.prod(e.ufl_shape)
            rows, columns = np.indices((self._count * self._size, width))
            places = rows.ravel(), (rows // self._size * width + columns).ravel()
            slopes = table[:, start : (start := start + self._size * width)].ravel()
            part = csr_matrix((slopes, places), (len(rows), matrix.shape[0])) @ matrix
            parts[function] = parts[function] + part if function in parts else part
        return parts

    def _table(self) -> Floats:
        """For each sensor its readings, and then their derivatives by the unknown inputs."""
        for e, stand_in in self._stand_ins.items():
            if e in self._matrices:
                function, matrix = self._matrices[e]
                _fill(stand_in, totals(self._comm, _applied(matrix, function)))
            elif isinstance(e, fem.Constant):
                _fill(stand_in, np.tile(np.ravel(e.value), self._count))
        return evaluated(self._expression, self._line, np.arange(self._count, dtype=np.int32))[:, 0]


def _inputs(e: Any) -> list[Any]:
    if isinstance(e, Grad | ufl.Coefficient | ufl.Constant | GeometricQuantity):
        return [e]
    return [found for operand in e.ufl_operands for found in _inputs(operand)]


def _entries(e: Any) -> list[Any]:
    return [e[index] for index in np.ndindex(e.ufl_shape)]


def _shaped(vector: Any, shape: tuple[int, ...], start: int = 0) -> Any:
    if not shape:
        return vector[start]
    size = math.prod(shape[1:])
    return ufl.as_tensor([_shaped(vector, shape[1:], start + k * size) for k in range(shape[0])])


def _fill(stand_in: fem.Function, values: Floats) -> None:
    cells = stand_in.function_space.dofmap.list[:, 0]
    stand_in.x.array.reshape(len(cells), -1)[cells] = values.reshape(len(cells), -1)


def _applied(matrix: csr_matrix, function: fem.Function) -> Floats:
    return matrix @ function.x.array[: matrix.shape[1]]
