"""Products with the reduced Hessian of steady states."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import largest, totals
from .equation import Equation, Stack
from .reciprocity import Sensors
from .symbols import add_to, owned_size
from .terms import Curvature, Observed

_MOST_READINGS = 1024  # for a Jacobian as a matrix
_MOST_BYTES = 2**28  # of that matrix, on one rank


class Products:
    """The reduced Hessian of some terms at one point, applied to rows.

    Attributes:
        has_root: Whether `root` takes no more solves than one product would.
    """

    def __init__(
        self,
        u: fem.Function,
        groups: list[list[Equation]],
        terms: list[tuple[list[fem.Function], Curvature]],
    ) -> None:
        self._u, self._groups = u, groups
        self._B: dict[Equation, Stack] = {
            e: e.couplings[u].frozen() for group in groups for e in group if u in e.couplings
        }
        self._of_states = [term for functions, term in terms if set(functions) - {u}]
        self._of_u = [term for functions, term in terms if functions == [u]]
        observed = [term for term in self._of_states if isinstance(term, Observed)]
        self._sensors, self.has_root = [], False
        if len(observed) == len(self._of_states):
            self._observed, self._sensors = observed, [Sensors(g, observed) for g in groups]
            count, size = sum(t.count for t in observed), owned_size(u)
            self.has_root = (
                0 < count <= _MOST_READINGS
                and largest(u.function_space.mesh.comm, 8.0 * count * size) <= _MOST_BYTES
                and all(sensors.cheap for sensors in self._sensors)
                and not any(isinstance(term, Observed) for term in self._of_u)
            )

    def __call__(self, du: Floats) -> Floats:
        pays = [sensors.pay(len(du)) for sensors in self._sensors]
        result = self._by_reciprocity(du) if pays and all(pays) else self._by_solves(du)
        for term in self._of_u:
            result = result + term({self._u: du}).get(self._u, 0)
        return result

    def root(self) -> Floats:
        """The readings' whitened Jacobian, by reciprocity."""
        u, terms = self._u, self._observed
        jacobians = [
            t.parts[u].toarray() if u in t.parts else np.zeros((t.count, owned_size(u)))
            for t in terms
        ]
        for B, fields, choices in self._links():
            for j, choice in choices:
                readings, sensors = choice.nonzero()
                if len(readings):
                    jacobians[j][readings] -= B.transposed(fields[sensors])
        return np.vstack([t.root() @ J for t, J in zip(terms, jacobians, strict=True)])

    def _links(self) -> list[tuple[Stack, Floats, list[tuple[int, Any]]]]:
        """For each equation ∂F/∂u, the sensors' fields, and each term's choice among them."""
        return [
            (
                self._B[equation],
                sensors.solve(),
                [(j, c) for (i, j), c in sensors.choices.items() if i == k],
            )
            for group, sensors in zip(self._groups, self._sensors, strict=True)
            for k, equation in enumerate(group)
            if equation in self._B
        ]

    def _by_solves(self, du: Floats) -> Floats:
        changes, sources, count = {self._u: du}, {self._u: np.zeros_like(du)}, len(du)
        for group in self._groups:
            loads = [-self._B[e].times(du) if e in self._B else e.stacked({}, count) for e in group]
            solutions = np.vsplit(group[0].matrix.solve(np.vstack(loads)), len(group))
            for equation, rows in zip(group, solutions, strict=True):
                changes |= equation.split(rows)
        for term in self._of_states:
            add_to(sources, term(changes))
        result = sources[self._u]
        for group in self._groups:
            loads = [-equation.stacked(sources, count) for equation in group]
            adjoints = np.vsplit(group[0].matrix.solve(np.vstack(loads), adjoint=True), len(group))
            for equation, rows in zip(group, adjoints, strict=True):
                result = result + (self._B[equation].transposed(rows) if equation in self._B else 0)
        return result

    def _by_reciprocity(self, du: Floats) -> Floats:
        u, terms, links = self._u, self._observed, self._links()
        changes = [
            term.parts[u] @ du.T if u in term.parts else np.zeros((term.count, len(du)))
            for term in terms
        ]
        for B, fields, choices in links:
            seen = fields @ B.times(du).T
            for j, choice in choices:
                changes[j] -= choice @ seen
        weights = [t.weigh(totals(t.comm, c.T)).T for t, c in zip(terms, changes, strict=True)]
        result = np.zeros_like(du)
        for term, weight in zip(terms, weights, strict=True):
            result += (term.parts[u].T @ weight).T if u in term.parts else 0
        for B, fields, choices in links:
            if choices:
                result -= B.transposed(
                    np.sum([c.T @ weights[j] for j, c in choices], axis=0).T @ fields
                )
        return result
