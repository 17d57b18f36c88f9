"""Constants of the forms that are fitted along with u."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._backend.arrays import Floats

_STEP = 1e-5  # of a value, for differences of second order
_BENT = 0.01  # the second difference over the first, from which on a step may be too long


class Parameters:
    """Their values are one flat vector, the same on all ranks. False if there are none.

    Attributes:
        lower: The bounds of each value, with ``upper``.
        reach: How far a linear model in each can be trusted, at least: about its first guess.
        doubts: How far each can change before f does by about ½, once that is known.
        used: The constants that have been met in a form.
    """

    def __init__(
        self, constants: Sequence[fem.Constant] = (), lower: Any = (), upper: Any = ()
    ) -> None:
        self.constants, self.lower, self.upper = tuple(constants), np.array(lower), np.array(upper)
        self._ends = np.cumsum([constant.value.size for constant in constants], dtype=int)
        self.used: set[Any] = set()
        self.reach = np.abs(self.get())
        self.reach[self.reach == 0] = (self.upper - self.lower)[self.reach == 0]
        self.doubts, self._longest = np.zeros(len(self.lower)), np.full(len(self.lower), np.nan)

    def __len__(self) -> int:
        return len(self.lower)

    def get(self) -> Floats:
        """The values that the constants hold."""
        return np.concatenate([[], *(np.ravel(constant.value) for constant in self.constants)])

    def put(self, values: Floats) -> None:
        """Store them."""
        for constant, part in zip(self.constants, self.split(values), strict=True):
            constant.value[...] = part

    @contextmanager
    def restoring(self, *, keep: bool) -> Iterator[None]:
        """Restore their values after an error, and also after success unless ``keep``."""
        values: Floats | None = self.get()
        try:
            yield
            values = None if keep else values
        finally:
            if values is not None:
                self.put(values)

    def split(self, values: Floats) -> tuple[Floats, ...]:
        """In the constants' shapes."""
        pairs = zip(self.constants, np.split(values, self._ends), strict=False)
        return tuple(part.reshape(constant.ufl_shape).copy() for constant, part in pairs)

    def stiffness(self, values: Floats) -> Floats:
        """For each, the curvature at which a step of its reach costs 1."""
        return 2 / np.maximum(np.maximum(self.reach, np.abs(values)), 1e-150) ** 2

    def stand_in(self, mesh: Mesh) -> tuple[fem.Function, dict[Any, Any]]:
        """UFL has no derivative by a constant. So a function gets a component for each value.

        Also gives each constant's expression in it. It is continuous, so that facet integrals need
        no side for it.
        """
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (len(self),))))
        entries = np.empty(len(self), dtype=object)
        for k in range(len(self)):
            entries[k] = function[k]
        parts = (part.tolist() for part in self.split(entries))
        shaped = (ufl.as_tensor(part) if isinstance(part, list) else part for part in parts)
        return function, dict(zip(self.constants, shaped, strict=True))

    def differences(self, comm: MPI.Comm, function: Callable[[], Floats], here: Floats) -> Floats:
        """A row with the derivatives by each value, of a function that is ``here`` at present."""
        values, rows = self.get(), np.zeros((len(self), len(here)))
        try:
            for k in np.flatnonzero(self.lower < self.upper).tolist():
                room = values[k] - self.lower[k], self.upper[k] - values[k]
                size = max(abs(values[k]), min(self.doubts[k], sum(room))) or min(sum(room), 1.0)
                h = np.fmin(min(_STEP * size, max(room) / 2), self._longest[k])
                rows[k], bent = self._difference(comm, function, here, values, k, h)
                if np.isnan(self._longest[k]) and not np.isnan(bent):
                    # A value with an offset, as on a map, says nothing of how far it may change.
                    self._longest[k] = math.inf
                    while bent > _BENT and (h := h / 30) > 1e-13 * size:
                        row, now = self._difference(comm, function, here, values, k, h)
                        if now < min(bent, 10 * _BENT):
                            rows[k], bent, self._longest[k] = row, now, h
        finally:
            self.put(values)
        return rows

    def _difference(
        self,
        comm: MPI.Comm,
        function: Callable[[], Floats],
        here: Floats,
        values: Floats,
        k: int,
        h: float,
    ) -> tuple[Floats, float]:
        """The derivative by one value, and how bent the function is over the step; NaN if flat."""
        room, slopes, steps = (values[k] - self.lower[k], self.upper[k] - values[k]), [], []
        for step in (h, -h) if min(room) >= h else np.copysign([h, 2 * h], room[1] - room[0]):
            self.put(
                moved := np.clip(values + step * np.eye(1, len(self), k)[0], self.lower, self.upper)
            )
            steps.append(moved[k] - values[k])
            slopes.append((function() - here) / steps[-1])
        row = (slopes[0] * steps[1] - slopes[1] * steps[0]) / (steps[1] - steps[0])
        spread, size = (np.nansum(np.abs(a)) for a in (slopes[0] - slopes[1], slopes))
        return row, comm.bcast(spread / size if size else math.nan)
