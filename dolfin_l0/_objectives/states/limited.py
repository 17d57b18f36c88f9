"""A constraint on the states as a term of the cost, so that one adjoint serves all of them."""

import numpy as np

from ..._backend.collective import totals
from ..limits import Limit
from .solved import Solution, Solved
from .symbols import Rows, Symbols, add_to, owned_size
from .terms import Curvature, FormTerm


class LimitTerm:
    """It adds nothing to f, and notes the limit's values. It has the attributes of a `FormTerm`.

    Its derivatives are those of the augmented Lagrangian, at a point that has a weight for it.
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
        limit.steps = steps

    def value(self, at: Solved, solution: Solution, step: int = 0) -> float:
        """Zero."""
        if step == 0:
            solution.limits[self._limit] = np.zeros((self._limit.steps, len(self._limit.lower)))
        y = self.functions[0]
        own = self._form.value(at, solution) if self._form else y.x.array[: owned_size(y)]
        solution.limits[self._limit][step] = own
        return 0.0

    def gradient(self, at: Solved, step: int = 0) -> Rows:
        """Its partial derivatives."""
        if (weight := at.variant.weights.get(self._limit)) is None:
            return {}
        pull = self._limit.pull(at.quantity(self._limit)[step], weight, step)
        if self._form is None:
            return {self.functions[0]: pull}
        return {f: pull[0] * part for f, part in self._form.gradient(at).items()}

    def curvature(self, at: Solved, step: int = 0) -> Curvature:
        """Its Hessian, without the states' second derivatives."""
        if (weight := at.variant.weights.get(self._limit)) is None:
            return lambda changes: {}
        pull = self._limit.pull(values := at.quantity(self._limit)[step], weight, step)
        stiffness = weight.rho * self._limit.is_active(values, weight, step)
        if self._form is None:
            return lambda changes: {f: stiffness * changes[f] for f in self.functions}
        slopes, bend = self._form.gradient(at), self._form.curvature(at)

        def product(changes: Rows) -> Rows:
            zero = np.zeros(len(next(iter(changes.values()))))
            moves = sum((changes[f] @ g for f, g in slopes.items() if f in changes), zero)
            moves = stiffness * totals(self._comm, moves)
            result = {f: np.outer(moves, g) for f, g in slopes.items()}
            add_to(result, {f: max(pull[0], 0) * part for f, part in bend(changes).items()})
            return result

        return product

    def is_convex(self) -> bool:
        """Whether it is linear in u and the states, so that its Lagrangian is convex in them."""
        return self._form is None or self._form.linear

    def diagonal_block(self, function: object) -> None:
        """It has no sparse matrix."""
