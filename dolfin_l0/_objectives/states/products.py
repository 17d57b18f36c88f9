"""Products with the reduced Hessian of steady states."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import largest, totals
from ..._backend.matrices import Root
from .equation import Equation, Stack
from .measured import Observed
from .reciprocity import Sensors
from .symbols import Rows, Symbols, add_to, owned_size
from .terms import Curvature

_MOST_READINGS = 1024  # for a Jacobian as a matrix
_MOST_BYTES = 2**28  # of that matrix, on one rank


class Products:
    """The reduced Hessian of some terms at one point, applied to rows.

    If they are all ``forms`` of u, their sparse matrices leave a root without rows. Those of a
    point ``like`` this one, with the same matrices and sensors, spare the sensors' solves.

    Attributes:
        has_root: Whether `root` takes no more solves than one product would.
    """

    def __init__(
        self,
        symbols: Symbols,
        groups: list[list[Equation]],
        terms: list[tuple[list[fem.Function], Curvature]],
        *,
        forms: bool = False,
        like: "Products | None" = None,
    ) -> None:
        self._symbols, self._groups = symbols, groups
        u = self._u = symbols.u
        self._B: dict[Equation, Stack] = {
            e: e.couplings[u].frozen() for group in groups for e in group if u in e.couplings
        }
        self._of_states = [term for own, term in terms if set(own) - set(symbols.inputs)]
        self._of_u = [term for own, term in terms if own and set(own) <= set(symbols.inputs)]
        observed = [term for term in self._of_states if isinstance(term, Observed)]
        self._sensors: list[Sensors] = []
        self.has_root = False
        if len(observed) == len(self._of_states):
            self._observed = observed
            self._sensors = (
                like._sensors if like and like._sensors else [Sensors(g, observed) for g in groups]
            )
            count, size = sum(t.count for t in observed), owned_size(u)
            self.has_root = (
                (0 < count <= _MOST_READINGS or (forms and not self._groups))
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

    def parameter_rows(self) -> Floats:
        """The parameters' rows of the Hessian, as `Evaluation.parameter_rows` gives them."""
        u, p, changes = self._u, self._symbols.p, self._symbols.parameter_changes()
        equations, count = [e for group in self._groups for e in group], len(changes[p])
        B = {e: e.couplings[p].frozen() for e in equations if p in e.couplings}
        sums, adjoints = self._swept(changes, {e: own.times(changes[p]) for e, own in B.items()})
        for term in self._of_u:
            add_to(sums, term(changes))
        for function, couplings in ((u, self._B), (p, B)):
            for equation, own in couplings.items():
                add_to(sums, {function: own.transposed(adjoints[equation])})
        mixed = sums.get(u, np.zeros((count, owned_size(u))))
        return np.hstack([mixed, self._symbols.by_parameters(sums, count)])

    def root(self) -> Root:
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
        roots = [term.root(J) for term, J in zip(terms, jacobians, strict=True)]
        return Root.added([*roots, Root.of(np.empty((0, owned_size(u))))])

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
        sums, adjoints = self._swept({self._u: du}, {e: B.times(du) for e, B in self._B.items()})
        return sum(
            (B.transposed(adjoints[e]) for e, B in self._B.items()), sums.get(self._u, 0 * du)
        )

    def _swept(
        self, changes: Rows, defects: dict[Equation, Floats]
    ) -> tuple[Rows, dict[Equation, Floats]]:
        """The terms' Hessians times the changes and those of the states; and the adjoints."""
        changes, count = dict(changes), len(next(iter(changes.values())))
        sums: Rows = {}
        adjoints: dict[Equation, Floats] = {}
        for group in self._groups:
            loads = [-defects[e] if e in defects else e.stacked({}, count) for e in group]
            solutions = np.vsplit(group[0].matrix.solve(np.vstack(loads)), len(group))
            for equation, rows in zip(group, solutions, strict=True):
                changes |= equation.split(rows)
        for term in self._of_states:
            add_to(sums, term(changes))
        for group in self._groups:
            loads = [-equation.stacked(sums, count) for equation in group]
            solutions = np.vsplit(group[0].matrix.solve(np.vstack(loads), adjoint=True), len(group))
            adjoints |= zip(group, solutions, strict=True)
        return sums, adjoints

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
