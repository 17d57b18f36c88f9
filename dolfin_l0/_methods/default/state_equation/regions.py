"""The regions of a function, and the small problem in their values."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._backend.arrays import Floats, Ints
from ...._backend.collective import total
from ...._backend.smooth import line_search
from ...._constraint.patch import Patch
from ...._constraint.regions import Regions
from ...._steps.potts.moves import constant_cells
from ...._steps.problem import Problem


class Pieces:
    """Finds the sets of vertices that edges with equal ends connect. A thin object is one piece."""

    def __init__(self, problem: Problem) -> None:
        grid = self._grid = problem.grid
        ends = problem.constraint.ends[: 0 if problem.constraint.on_values else None]
        self._edges = Patch(grid.comm, grid.n, grid.ghosts, ends)

    def count(self, x: Floats) -> int:
        """Their number."""
        return int(total(self._grid.comm, self.regions(x).is_root))

    def labels(self, x: Floats, most: int, smallest: int) -> tuple[Ints, int]:
        """For each owned vertex the number of its piece, or -1; and how many have a number.

        Only the ``most`` largest get one, and none with fewer vertices than ``smallest``.
        """
        grid, regions = self._grid, self.regions(x)
        roots = regions.reduce(grid.numbers[: grid.n], np.minimum)
        sizes = regions.reduce(np.ones(grid.n, dtype=np.int64))
        own = np.column_stack([-sizes, roots])[regions.is_root & (sizes >= smallest)]
        largest = np.unique(np.vstack(grid.comm.allgather(np.unique(own, axis=0)[:most])), axis=0)
        kept = np.sort(largest[:most, 1])
        labels = np.where(np.isin(roots, kept), np.searchsorted(kept, roots), -1)
        return labels.astype(np.int32), len(kept)

    def regions(self, x: Floats) -> Regions:
        """The pieces themselves."""
        return Regions(self._edges, constant_cells(self._edges.cells, self._grid.values(x)))


@dataclass(frozen=True)
class Values:
    """A quadratic in the regions' values c, each a row of m: its Hessian A, and its slope at c."""

    c: Floats
    lower: Floats
    upper: Floats
    slope: Floats
    A: Floats

    def fitted(self) -> Floats:
        """The minimizer within the bounds, by projected Newton steps."""
        c, slope, low, high = (a.ravel() for a in (self.c, self.slope, self.lower, self.upper))

        def trial(step: Floats, length: float) -> tuple[float, float, Floats]:
            move = (end := np.clip(c + length * step, low, high)) - c
            return move @ (slope + self.A @ move / 2), move @ slope, end

        for _ in range(8):
            free = np.flatnonzero(np.where(slope > 0, c > low, c < high))
            step = np.zeros_like(c)
            step[free] = -np.linalg.solve(_regular(self.A[free][:, free]), slope[free])
            if not (found := line_search(partial(trial, step), 1e-3)):
                break
            whole = np.array_equal(end := found[1], c + step)
            c, slope = end, slope + self.A @ (end - c)
            if whole:
                break
        return c.reshape(self.c.shape)

    def inverse_root(self) -> Floats:
        """Rows R such that RᵀR inverts A on the values that are not at a bound."""
        free = np.flatnonzero((self.lower < self.c) & (self.c < self.upper))
        A, root = _regular(self.A[free][:, free]), np.zeros((len(free), len(self.A)))
        scale = 1 / np.sqrt(np.abs(A.diagonal()))
        values, vectors = np.linalg.eigh(np.nan_to_num(A * np.outer(scale, scale)))
        root[:, free] = (vectors / np.sqrt(np.where(values > 0, values, np.inf))).T * scale
        return root

    def merged(
        self, shared: Floats, price: float, needed: float, fee: float, refit: bool
    ) -> Floats | None:
        """The values after the merges that lose least for the support that they free, if any pay.

        Two regions have ``shared`` of it between them. It is worth the ``price``, as far as it is
        ``needed``. Few merge at once, since one may have made up for another.
        """
        a, b = np.nonzero(shared)
        losses, c = self._losses(a, b, refit) - fee, self.c.copy()
        gone, grown = set[int](), set[int]()
        for k in np.argsort(losses / shared[a, b]):
            if gone and len(gone) >= len(c) // 4:
                break
            pays = losses[k] < price * min(shared[a[k], b[k]], max(needed, 0))
            if pays and not (gone & {a[k], b[k]} or a[k] in grown) and (c[a[k]] != c[b[k]]).any():
                c[a[k]], needed = c[b[k]], needed - shared[a[k], b[k]]
                gone.add(a[k])
                grown.add(b[k])
        return c if gone else None

    def _losses(self, a: Ints, b: Ints, refit: bool) -> Floats:
        """What f loses if region a takes the value of region b; infinite if its bounds forbid it.

        With ``refit``, all values that are not at a bound then move to their new optimum.
        """
        (count, m), jump = self.c.shape, self.c[b] - self.c[a]
        A = self.A.reshape(count, m, count, m)
        loss = (jump * (self.slope[a] + np.einsum("ikl,il->ik", A[a, :, a], jump) / 2)).sum(axis=1)
        if refit:
            free = np.flatnonzero((self.lower < self.c) & (self.c < self.upper))
            inverse = np.zeros_like(self.A)
            inverse[np.ix_(free, free)] = np.linalg.inv(_regular(self.A[free][:, free]))
            C = np.einsum("akbk->abk", inverse.reshape(A.shape))
            give = np.maximum(C[a, a] + C[b, b] - 2 * C[a, b], 1e-150)
            loss = np.minimum(loss, (jump**2 / give).sum(axis=1) / 2)
        allowed = ((self.lower[a] <= self.c[b]) & (self.c[b] <= self.upper[a])).all(axis=1)
        larger = A[a, 0, a, 0] > A[b, 0, b, 0]  # in a tie, the smaller one goes
        return np.where(allowed, loss + 1e-9 * np.abs(loss) * larger, np.inf)


def _regular(A: Floats) -> Floats:
    """With a shift, for the values that f does not depend on."""
    diagonal = np.abs(A.diagonal())
    return A + np.diag(1e-11 * diagonal + 1e-17 * diagonal.max(initial=0) + 1e-150)
