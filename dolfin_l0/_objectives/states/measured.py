"""The term of a cost that a `PointData` or `Readings` gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_matrix

from ..._backend.arrays import Floats, unmasked
from ..._backend.collective import together, totals
from ..._backend.matrices import Root
from ..errors.data import Data
from ..errors.fit import Cost, Fit, Reading
from ..readings import Measured, PointData
from .readers import Integrals, Slopes
from .sensors import points_reader
from .solved import Solution, Solved
from .symbols import Rows, Symbols


@dataclass(frozen=True)
class Observed:
    """The Gauss-Newton Hessian Oᵀ W O of readings, with a part of O for each function.

    ``weigh`` applies W to rows, and ``root`` gives that of Jᵀ W J for a matrix J.
    """

    comm: Any
    parts: dict[fem.Function, csr_matrix]
    weigh: Callable[[Floats], Floats]
    root: Callable[[Floats], Root]

    @property
    def count(self) -> int:
        """The number of readings."""
        return int(next(iter(self.parts.values())).shape[0])

    def changed(self, changes: Rows) -> Floats:
        """O times rows of changes, of which some may be left out."""
        local = np.zeros((len(next(iter(changes.values()))), self.count))
        for f in (f for f in self.parts if f in changes):
            local += (self.parts[f] @ changes[f].T).T
        return totals(self.comm, local)

    def __call__(self, changes: Rows) -> Rows:
        weights = self.weigh(self.changed(changes))
        return {f: (part.T @ weights.T).T for f, part in self.parts.items()}


class ReadingsTerm:
    """It has the attributes of a `FormTerm`. A ``step`` counts those at which it applies.

    Args:
        symbols: The unknowns.
        measured: What the user has given.
        steps: The number of time steps at which it applies, if there are any.

    Attributes:
        fixed: Whether the readings' derivatives are constant, before any transform.
        linear: Whether there is no transform either.
        joint: Whether a nuisance or a gain ties the steps together. The last one then has the
            value of all, and a product with the Hessian needs a `note` from each.
    """

    misfit = True

    def __init__(self, symbols: Symbols, measured: Measured, steps: int | None) -> None:
        self.measured, self._comm, self._steps = measured, symbols.comm, steps
        reader: Any = points_reader if isinstance(measured, PointData) else Integrals
        self._reader = reader(symbols, measured)
        self.functions, self._transform = self._reader.functions, measured._transform
        self.fixed: bool = self._reader.linear
        self.linear = self.fixed and self._transform is None
        self.exact = self.quadratic = self.linear and measured._is_quadratic
        self.missing = bool(np.isnan(measured.values).all())
        self.joint = (steps or 1) > 1 and any(measured._columns)
        self._shape, self._given = measured._shape, (None, None)
        self._cost: Cost | None = None
        self._notes: dict[int, Floats] = {}
        self._weighed: Floats | None = None
        if self._transform is None:
            self._cost_of(self._data())
        else:
            transform, shape = self._transform, measured._shape
            self._differences = Slopes(lambda r: unmasked(transform(r.reshape(shape))))

    def value(self, at: Solved, solution: Solution, step: int = 0) -> float:
        """Its value. The steps have to come in their order."""
        predicted = self._transformed(self._reader.read())
        solution.seen.setdefault(self, {})[step] = self._data().step(step).copy(), predicted
        if self.joint and step + 1 != self._steps:
            return 0.0
        value = (self._whole(at, solution) if self.joint else self._fit(at, step, predicted)).value
        return self._comm.bcast(value if math.isfinite(value) else math.inf)

    def reading(self, at: Solved) -> Reading:
        """That of all steps."""
        fit = self._whole(at, at.solution)
        if self._steps is None:
            return Reading(fit, self._shape)
        return Reading(fit, (self._steps, *self._shape), in_time=True)

    def gradient(self, at: Solved, step: int = 0) -> Rows:
        """Its partial derivatives."""
        readings = self._reader.read()
        weights = self._own(self._fit(at, step, self._transformed(readings)).gradient, step)
        if self._transform is not None:
            weights = self._slopes(readings).T @ weights
        return {f: part.T @ weights for f, part in self._reader.derivatives().items()}

    def curvature(self, at: Solved, step: int = 0) -> Observed:
        """Its Gauss-Newton Hessian."""
        readings = np.zeros(math.prod(self._shape)) if self.quadratic else self._reader.read()
        fit = self._fit(at, step, self._transformed(readings))
        slopes = None if self._transform is None else self._slopes(readings)

        def weigh(rows: Floats) -> Floats:
            if self.joint:
                rows = self._own(self._weighed_notes(fit), step)
            else:
                rows = fit.weighed(rows if slopes is None else (slopes @ rows.T).T)
            return rows if slopes is None else (slopes.T @ rows.T).T

        def root(jacobian: Floats) -> Root:
            return fit.root(jacobian if slopes is None else slopes @ jacobian)

        return Observed(self._comm, self._reader.derivatives(), weigh, root)

    def note(self, at: Solved, step: int, changes: Rows) -> None:
        """Take up what rows of changes do to a step's readings."""
        rows = self.curvature(at, step).changed(changes)
        if self._transform is not None:
            rows = (self._slopes(self._reader.read()) @ rows.T).T
        self._notes[step], self._weighed = rows, None

    def is_convex(self) -> bool:
        """Whether it is a convex quadratic."""
        return bool(self.quadratic)

    def diagonal_block(self, function: fem.Function) -> None:
        """It has no sparse matrix."""

    def _weighed_notes(self, fit: Fit) -> Floats:
        if self._weighed is None:
            self._weighed = fit.weighed(np.hstack([self._notes[k] for k in sorted(self._notes)]))
        return self._weighed

    def _own(self, rows: Floats, step: int) -> Floats:
        """A step's part of what its fit gives."""
        count = math.prod(self._shape)
        return rows[..., step * count : (step + 1) * count] if self.joint else rows

    def _fit(self, at: Solved, step: int, predicted: Floats) -> Fit:
        if self.joint:
            return self._whole(at, at.solution)
        return self._cost_of(self._data().step(step)).at(predicted, at.variant.guides)

    def _whole(self, at: Solved, solution: Solution) -> Fit:
        if self not in solution.fits:
            parts, rows = zip(*solution.seen[self].values(), strict=True)
            cost = self._cost_of(Data.joined(parts))
            solution.fits[self] = cost.at(np.concatenate(rows), at.variant.guides)
        return solution.fits[self]

    def _cost_of(self, data: Data) -> Cost:
        if self._cost is None or not self._cost.data.equals(data):
            self._cost = Cost(self.measured, data.copy())
        return self._cost

    def _transformed(self, readings: Floats) -> Floats:
        """Flat, and what stands against the measured values."""
        if self._transform is None:
            return readings
        with together(self._comm), np.errstate(all="ignore"):
            given = readings.reshape(self.measured._shape).copy()
            predicted = unmasked(self._transform(given)).astype(np.float64)
        self._shape = predicted.shape
        return predicted.ravel()

    def _slopes(self, readings: Floats) -> Any:
        with together(self._comm), np.errstate(all="ignore"):
            return self._differences.at(readings)

    def _data(self) -> Data:
        """The present ones, which an ``update`` may have replaced."""
        given: Any = self.measured.values, self.measured.noise
        if given[0] is not self._given[0] or given[1] is not self._given[1]:
            self._kept, self._given = self.measured._data(self._shape, self._steps), given
        return self._kept
