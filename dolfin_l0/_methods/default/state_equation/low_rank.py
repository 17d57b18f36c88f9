"""What the solves have taught about the Hessian, and the quadratic model of f that it gives.

The Hessian is kept as S + UᵀU + diag(tail). S is its sparse part. U grows by blocks, each the
Nyström approximation of what is still missing, from that remainder's products with a few probes.
So the model is exact on the span of all probes, and the tail estimates the remainder's diagonal.
Each rank holds the columns of U for its own dofs.
"""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigh

from ...._backend.arrays import Floats, Ints, Mask
from ...._backend.collective import dot, largest, total, totals
from ...._backend.links import Link, offsets
from ...._backend.matrices import Action, Matrix
from ...._objectives.model import Model
from ...._steps.monitor import Point
from ...._steps.problem import Problem

_BLOCK = 32
_MOST_ROWS = 1024
_MOST_BYTES = 2**30  # for U, on each rank
_ROUNDING = 1e-12
_FAINT = 1e-9  # of the largest eigenvalue; a Jacobian's further directions are dropped


class LowRankHessian:
    """The model of the Hessian at x. An assembled Hessian is its own model, with no rows in U.

    Attributes:
        eigenvalues: Those of the leading rows of U, which `sketch` makes eigenvectors in the
            lumped L² product, largest first.
        exact: Whether nothing is missing.
    """

    def __init__(self, problem: Problem, x: Floats, poll: Callable[[], None], seed: int) -> None:
        self._problem, self.x, self._poll = problem, x, poll
        comm, model = problem.comm, problem.model
        self._random = np.random.default_rng([seed, comm.rank])
        self.mass = np.repeat(problem.grid.mass, problem.grid.m)
        self.exact = model.assembled
        sparse = model.hessian(x) if self.exact else model.sparse_part(x)
        self.sparse = sparse if isinstance(sparse, Matrix) else None
        most = min(_MOST_ROWS, _MOST_BYTES // (8 * int(largest(comm, len(x)))))
        self._rows = np.empty((0 if self.exact else max(most, 2), len(x)))  # paged in as it fills
        self._rank, self._trace = 0, 0.0
        self._witness: tuple[Floats, Floats] | None = None
        self.tail, self.eigenvalues = np.zeros(len(x)), np.empty(0)

    @property
    def U(self) -> Floats:
        """One row for each direction that has been learned."""
        return self._rows[: self._rank]

    @cached_property
    def entries(self) -> tuple[Ints, Ints, Floats, Link]:
        """Of S: local rows, columns as numbers among a link's copies, values, and that link."""
        assert self.sparse is not None
        comm, (rows, columns, values) = self._problem.comm, self.sparse.entries()
        starts, (targets, places) = (
            offsets(comm, len(self.x)),
            np.unique(columns, return_inverse=True),
        )
        return rows - starts[comm.rank], places, values, Link(comm, starts, targets)

    def __matmul__(self, v: Floats) -> Floats:
        product = (self.tail + _ROUNDING * self._trace * self.mass) * v + totals(
            self._problem.comm, self.U @ v
        ) @ self.U
        return product if self.sparse is None else product + self.sparse @ v

    def sketch(self, rank: int) -> None:
        """Probe everywhere, up to ``rank`` rows, or twice that if the spectrum is that flat."""
        comm, everywhere = self._problem.comm, self._problem.space.free.ravel()
        room = len(self._rows) * 3 // 4  # the rest is for the outlines
        rooted = not self.exact and self._take_root()
        self.exact = self.exact or rooted or self.probe(everywhere, min(rank, room))
        if not self.exact and total(comm, self.tail / self.mass) > 0.1 * self._trace:
            self.exact = self.probe(everywhere, min(2 * rank, room) - self._rank)
        if self._rank:
            gram = np.zeros((self._rank, self._rank))
            for part in self._chunks():
                scaled = self.U[:, part] / np.sqrt(self.mass[part])
                gram += scaled @ scaled.T
            values, vectors = self._eigen(totals(comm, gram))
            rank = max(np.sum(values > _FAINT * values[-1]), 1) if rooted else self._rank
            for part in self._chunks():
                self.U[:rank, part] = vectors[:, ::-1][:, :rank].T @ self.U[:, part]
            self._rank = int(rank)
            self.eigenvalues = np.maximum(values[::-1][:rank], _ROUNDING * values[-1])

    def probe(self, dofs: Mask, count: int) -> bool:
        """Learn up to ``count`` random directions on these dofs. True if none is left there."""
        comm, end = self._problem.comm, min(self._rank + count, len(self._rows))
        while not self.exact and self._rank < end:
            size, before = min(_BLOCK, end - self._rank), self._rank
            probes = self._random.standard_normal((size, len(dofs))) * (dofs / np.sqrt(self.mass))
            missing = self._absorb(probes) / size
            if missing < 0:
                continue
            if self._rank < before + size:
                self.tail[dofs] = 0.0
                return True
            # The new rows show where the remainder lives, and the probes how large its trace is.
            found = np.einsum("ki,ki->i", self.U[before:], self.U[before:])[dofs]
            share = total(comm, found / self.mass[dofs])
            self.tail[dofs] = found * max(missing / share - 1, 0.0)
        return self.exact

    def drift(self, x: Floats) -> float:
        """By how much, relatively, the Hessian at x differs on the last probe."""
        if self._witness is None:
            return np.inf
        comm, (probe, then) = self._problem.comm, self._witness
        change = self._problem.model.hessian(x) @ probe - then
        size = dot(comm, then, then / self.mass)
        return float(np.sqrt(dot(comm, change, change / self.mass) / size)) if size else np.inf

    def learn(self, steps: Floats) -> None:
        """Become exact along these rows, while there is room."""
        if not self.exact and self._rank + len(steps) <= len(self._rows):
            sizes = totals(self._problem.comm, np.square(steps) @ self.mass)
            scale = np.sqrt(total(self._problem.comm, len(self.mass)) / np.maximum(sizes, 1e-300))
            self._absorb(steps * scale[:, None])

    def catch_up(self, x: Floats, step: Floats) -> bool:
        """Add a row, if the Hessian at x curves far more along the step. True if it does."""
        if self._rank >= len(self._rows):
            return False
        comm = self._problem.comm
        modelled, true = self @ step, self._problem.model.hessian(x) @ step
        known, missing = dot(comm, step, modelled), dot(comm, step, true - modelled)
        if not 0 < 0.5 * known < missing < np.inf:
            return False
        self._rows[self._rank] = (true - modelled) * self._problem.space.free.ravel() / missing**0.5
        self._rank += 1
        return True

    def _take_root(self) -> bool:
        """Have the whole Hessian at once, if the model can give it."""
        hessian = self._problem.model.hessian(self.x)
        if not (isinstance(hessian, Action) and hessian.root):
            return False
        self._poll()
        self._rows = hessian.root() * self._problem.space.free.ravel()
        self._rank = len(self._rows)
        self._trace = total(self._problem.comm, np.square(self._rows) / self.mass)
        return True

    def _absorb(self, probes: Floats) -> float:
        """Add the remainder's Nyström approximation. Returns the sum of its Rayleigh products."""
        comm, hessian = self._problem.comm, self._problem.model.hessian(self.x)
        assert isinstance(hessian, Action)
        self._poll()
        products = hessian.times_rows(probes)
        self._witness = probes[0].copy(), products[0].copy()
        self._trace = max(self._trace, total(comm, products * probes) / len(probes))
        if self.sparse is not None:
            products -= self.sparse.times_rows(probes)
        products -= totals(comm, probes @ self.U.T) @ self.U
        values, vectors = self._eigen(totals(comm, probes @ products.T))
        floor = _ROUNDING * self._trace
        if self.sparse is not None and values[0] < -max(1e4 * floor, 1e-3 * values[-1]):
            self.sparse, self._rank = None, 0  # mixed derivatives cancel a part of S
            self.eigenvalues = np.empty(0)
            return -1.0
        kept = values > max(floor, -10 * values[0])  # negative ones show the products' errors
        rows = (vectors[:, kept] / np.sqrt(values[kept])).T @ products
        self._rows[self._rank : self._rank + len(rows)] = rows
        self._rank += len(rows)
        return float(values[kept].sum())

    def _eigen(self, matrix: Floats) -> tuple[Floats, Floats]:
        """On one rank, since all must use the same vectors."""
        comm = self._problem.comm
        matrix = np.nan_to_num(matrix + matrix.T, posinf=0.0, neginf=0.0) / 2
        return comm.bcast(eigh(matrix, driver="evd") if comm.rank == 0 else None)

    def _chunks(self) -> list[slice]:
        return [slice(start, start + 4096) for start in range(0, len(self.mass) + 1, 4096)]


class QuadraticModel(Model):
    """f to second order about a point, at no cost in solves."""

    quadratic = True
    most_iterations = (60, 60)  # further ones go into directions that the model hardly knows

    def __init__(
        self, hessian: LowRankHessian, point: Point, gradient: Floats, comm: MPI.Comm
    ) -> None:
        self._hessian, self._point, self._slope, self._comm = hessian, point, gradient, comm
        self._last = (point.x, gradient)

    def value(self, x: Floats) -> float:
        mean = 0.5 * (self._slope + self.gradient(x))
        return self._point.objective + dot(self._comm, mean, x - self._point.x)

    def gradient(self, x: Floats) -> Floats:
        if self._last[0] is not x:
            self._last = (x, self._slope + self._hessian @ (x - self._point.x))
        return self._last[1]

    def hessian(self, x: Floats) -> Action:
        return Action(self._hessian.__matmul__)

    def sparse_part(self, x: Floats) -> Matrix | None:
        return self._hessian.sparse
