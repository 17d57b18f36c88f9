"""The user's forms made ready for derivatives, and matrices that follow their inputs."""

import copy
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from ..._backend.arrays import Floats
from ..._backend.collective import anywhere, totals
from ..._backend.matrices import Matrix, assemble
from .. import forms
from ..aliases import is_value_of, shares_values, without_aliases
from ..compiler import Compiler
from ..model import Setting
from ..quadrature import is_misassembled, with_fixed_quadrature, with_lean_quadrature

_SMALL = 20_000  # rows

Rows = dict[fem.Function, Floats]
"""For some functions, vectors of their owned dofs: one, or one in each row."""


class Symbols:
    """Knows which functions are unknown, and how to compile forms of them.

    Attributes:
        seen: The user's forms and expressions so far, in the order in which they came.
        p: The function that stands in for the ``parameters``, if there are any.

    Args:
        setting: The parameters, by which derivatives are taken too, and the ledger.
        u: The control.
        unknowns: The states, and in time their predecessors.
        foreign: The states of other objectives, which these forms must not hold.
        entity_maps: What the user has given to tie submeshes to their parents.
        control: A constant for which u stands in, wherever a derivative is taken.
    """

    def __init__(
        self,
        setting: Setting,
        u: fem.Function,
        unknowns: list[fem.Function],
        foreign: list[fem.Function],
        entity_maps: list[Any],
        control: fem.Constant | None = None,
    ) -> None:
        self._control, self.ledger = control, setting.ledger
        parameters = self._parameters = setting.parameters
        self.p: fem.Function | None = None
        self._stand_ins: dict[Any, Any] = {}
        if parameters:
            self.p, self._stand_ins = parameters.stand_in([*unknowns, u][0].function_space.mesh)
        self._stand_ins |= {} if control is None else {control: u}
        self.u, self.comm, self.states = u, u.function_space.mesh.comm, list(unknowns)
        self.foreign = [f for f in foreign if f not in unknowns]
        self._compiler = Compiler(u, unknowns + foreign, entity_maps)
        self.compiled = self._compiler.compiled
        self._own: list[ufl.Form] = []
        self.seen: list[Any] = []
        self._renamed: dict[fem.Function, fem.Function] = {}

    @property
    def unknowns(self) -> list[fem.Function]:
        """The states and the `inputs`."""
        return [*self.states, *self.inputs]

    @property
    def inputs(self) -> list[fem.Function]:
        """u, and p if there is one."""
        return [self.u] if self.p is None else [self.u, self.p]

    def follow_parameters(self) -> None:
        """Give p their present values."""
        if self.p is not None:
            self.p.x.array.reshape(-1, len(self._parameters))[:] = self._parameters.get()

    def parameter_changes(self) -> Rows:
        """A row for each of their values, in which that alone changes by 1."""
        count = len(self._parameters)
        return {self.p: np.tile(np.eye(count), owned_size(self.p) // count)}

    def by_parameters(self, parts: Rows, *count: int) -> Floats:
        """From derivatives by the functions, those by their values. Collective."""
        own = parts.get(self.p, np.zeros((*count, 0)))
        size = len(self._parameters)
        return totals(self.comm, own.reshape(*count, own.shape[-1] // size, size).sum(axis=-2))

    def check_bcs(self, bcs: Iterable[fem.DirichletBC]) -> None:
        """Raise if a parameter is the value of one."""
        if any(is_value_of(c, bc) for c in self._parameters.constants for bc in bcs):
            raise ValueError(
                "bcs has a condition whose value is among the parameters, which has no derivative. "
                "Impose it weakly in F, as by a Robin term or Nitsche's method."
            )

    def renaming(self, names: dict[fem.Function, fem.Function]) -> "Symbols":
        """The same, for forms in which these functions stand for others."""
        self.states += names.values()
        other = copy.copy(self)
        other._renamed = names
        return other

    def prepared(self, form: ufl.Form, name: str) -> tuple[ufl.Form, ufl.Form]:
        """The form as it is to be assembled, and as it is to be differentiated."""
        own = self._compiler.accepted(form, name)
        controlled = any(constant in self._stand_ins for constant in own.constants())
        plain = self.plain(with_fixed_quadrature(own) if controlled else own, name)
        if forms.depends(self._plain(own), *self._renamed):
            own = plain
        self._own.append(own)
        return own, with_fixed_quadrature(plain)

    def plain(self, expression: Any, name: str) -> Any:
        """A form or an expression in terms of the unknowns themselves."""
        self.seen.append(expression := self._plain(expression))
        for function in extract_coefficients(expression) if self.foreign else ():
            if any(shares_values(function, other) for other in self.foreign):
                raise ValueError(
                    f"{name} holds the state of another objective. Put coupled equations into one "
                    "PDEConstrained, as a list F, and the costs of time steps into their J."
                )
        if held := [c for c in extract_constants(expression) if c in self._stand_ins]:
            self._parameters.used.update(held)
            expression = ufl.replace(expression, {c: self._stand_ins[c] for c in held})
        return ufl.replace(expression, self._renamed) if self._renamed else expression

    def _plain(self, expression: Any) -> Any:
        held = extract_coefficients(expression)
        for function in self.unknowns if set(held) - set(self.unknowns) else ():
            name = "u" if function is self.u else "state"
            expression = without_aliases(expression, function, name)
        return expression

    def block(self, form: ufl.Form, function: fem.Function) -> "MatrixBlock | None":
        """The derivative of a linear form, unless that vanishes."""
        derivative = forms.derivative(form, function)
        return None if derivative.empty() else MatrixBlock(self, derivative)

    def data(self, seen: list[Any], bcs: Iterable[fem.DirichletBC] = ()) -> list[Floats]:
        """The arrays of the known functions, constants and meshes in some of those, and in bcs."""
        inputs = [c for e in seen for c in (*extract_coefficients(e), *extract_constants(e))]
        return _nodes_of([e for e in seen if isinstance(e, ufl.Form)]) + [
            c.x.array if hasattr(c, "x") else c.value
            for c in (*dict.fromkeys(inputs), *(bc.g for bc in bcs))
            if not any(shares_values(c, f) for f in self.unknowns) and c is not self._control
        ]

    def misassembled(self) -> bool:
        """Whether FFCx gets one of the user's forms wrong."""
        return any(is_misassembled(form, self.compiled) for form in self._own)


class Watch:
    """Tells whether the functions, constants and meshes of some forms have changed."""

    def __init__(self, comm: MPI.Comm, watched: Iterable[ufl.Form]) -> None:
        self._comm, watched = comm, list(watched)
        self._functions = list(dict.fromkeys(f for form in watched for f in form.coefficients()))
        self._constants = list(dict.fromkeys(c for form in watched for c in form.constants()))
        self._nodes = _nodes_of(watched)
        self._seen: list[Floats] | None = None

    def changed(self) -> bool:
        """Whether they have since the last call; True at the first. Collective."""
        now = [f.x.array for f in self._functions] + [c.value for c in self._constants]
        now += self._nodes
        if self._seen is not None and not (
            now and anywhere(self._comm, not all(map(np.array_equal, now, self._seen)))
        ):
            return False
        self._seen = [np.array(values) for values in now]
        return True


class MatrixBlock:
    """A bilinear form, whose matrix is assembled again only when its inputs change.

    Attributes:
        constant: Whether it holds no unknown.
    """

    def __init__(self, symbols: Symbols, form: ufl.Form) -> None:
        self.form, self._symbols = form, symbols
        self.constant = not forms.depends(form, *symbols.unknowns)
        self._watch = Watch(symbols.comm, [form])
        self._compiled: fem.Form | None = None
        self._matrix: Matrix | None = None
        self._pattern: Matrix | None = None

    def assembled(self, like: Matrix | None = None) -> Matrix:
        """A new matrix."""
        if self._compiled is None:
            self._compiled = self._symbols.compiled(with_lean_quadrature(self.form))
        matrix = assemble(self._compiled, like or self._pattern)
        # For a small one, finding the pattern takes longer than all else.
        if self._pattern is None and matrix.mat.getSize()[0] <= _SMALL:
            self._pattern = Matrix(matrix.mat.duplicate())
        return matrix

    def matrix(self) -> Matrix:
        """The matrix for the present values, which is not to be changed."""
        if self._watch.changed() or self._matrix is None:
            self._matrix = self.assembled(self._matrix)
        return self._matrix


def _nodes_of(some: list[ufl.Form]) -> list[Floats]:
    domains = dict.fromkeys(domain for form in some for domain in form.ufl_domains())
    return [domain.ufl_cargo().geometry.x for domain in domains]


def owned_size(function: fem.Function) -> int:
    """The number of dofs that this rank owns."""
    dofmap = function.function_space.dofmap
    return int(dofmap.index_map.size_local * dofmap.index_map_bs)


def put(function: fem.Function, values: Floats) -> None:
    """Store owned values in a function."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def add_to(sums: Rows, parts: Rows) -> None:
    """Add vectors function by function."""
    for function, part in parts.items():
        sums[function] = sums[function] + part if function in sums else part
