"""A constraint on the states as a term of the cost, so that one adjoint serves all of them."""

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import totals
from ..limits import Limit
from .symbols import Rows, Symbols, add_to, owned_size
from .terms import Curvature, FormTerm


class LimitTerm:
    """It adds nothing to f, and notes the limit's values. It has the attributes of a `FormTerm`.

    Its derivatives are those of the augmented Lagrangian, while the limit has a weight.
    """

    quadratic = missing = misfit = False
    exact = True

    def __init__(self, symbols: Symbols, limit: Limit, steps: int = 1) -> None:
        self._limit, self._comm, self._form = limit, symbols.comm, None
        if limit.pointwise:
            self.functions = [limit.quantity]
        else:
            self._form = FormTerm(symbols, *symbols.prepared(limit.quantity, limit.name))
            self.functions = self._form.functions
        if limit.values is None:
            limit.values = np.zeros((steps, len(limit.lower)))

    def value(self, step: int = 0) -> float:
        """Zero."""
        self._limit.values[step] = self._read()
        return 0.0

    def gradient(self, step: int = 0) -> Rows:
        """Its partial derivatives."""
        if (pull := self._pull(step)) is None:
            return {}
        if self._form is None:
            return {self.functions[0]: pull}
        return {f: pull[0] * part for f, part in self._form.gradient().items()}

    def curvature(self, step: int = 0) -> Curvature:
        """Its Hessian, without the states' second derivatives."""
        if (pull := self._pull(step)) is None or (weight := self._limit.weight) is None:
            return lambda changes: {}
        stiffness = weight.rho * self._limit.is_active(self._read(), weight, step)
        if self._form is None:
            return lambda changes: {f: stiffness * changes[f] for f in self.functions}
        slopes, bend = self._form.gradient(), self._form.curvature()

        def product(changes: Rows) -> Rows:
            moves = totals(self._comm, np.sum([changes[f] @ g for f, g in slopes.items()], axis=0))
            result = {f: np.outer(stiffness * moves, g) for f, g in slopes.items()}
            add_to(result, {f: max(pull[0], 0) * part for f, part in bend(changes).items()})
            return result

        return product

    def is_convex(self) -> bool:
        """Whether it is linear in u and the states, so that its Lagrangian is convex in them."""
        return self._form is None or self._form.linear

    def diagonal_block(self, function: object) -> None:
        """It has no sparse matrix."""

    def _read(self) -> Floats:
        if self._form is None:
            return self.functions[0].x.array[: owned_size(self.functions[0])]
        return np.array([self._form.value()])

    def _pull(self, step: int) -> Floats | None:
        weight = self._limit.weight
        return None if weight is None else self._limit.pull(self._read(), weight, step)
