"""What is known of the Hessian, in a form that gives any of its columns at once.

It is S + U Uᵀ + diag(tail). S is its sparse part. U is a Jacobian's transpose if there is one.
Otherwise U grows by blocks, each the Nyström approximation of what is still missing, from that
remainder's products with a few probes; the tail then estimates the remainder's diagonal. Each rank
holds the rows of U for its own dofs. The last columns of a sparse U may count negatively: they are
what a fitted nuisance or background takes off, and would fill the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_matrix, issparse, vstack

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import anywhere, largest, total, totals
from ...._backend.low_rank import eigenpairs, nystrom
from ...._backend.matrices import Action, Matrix, Root
from ...._backend.tuning import Inverse
from ...._objectives.evaluation import Evaluation
from ...._steps.problem import Problem

_BLOCK = 32  # probes that are solved for at once
_ROUNDING = 1e-12
_MOST_BYTES = 2**30  # of U, on each rank


@dataclass(frozen=True, eq=False)
class Hessian:
    """A model of the Hessian.

    Attributes:
        point: Where it was taken.
        mass: The lumped mass of each dof.
        U: An array, or a SciPy matrix in compressed rows.
        eigenvalues: If U is an array, its columns are the eigenvectors of U Uᵀ relative to the
            mass, with these squared lengths, largest first. Zeros otherwise.
        exact: Whether nothing is missing.
        missing: The share of the trace that is, on the dofs of the last probes.
        probes: How many products that took solves or calls have gone into it and its forerunners.
        free: Whether the last ones took none.
        negative: The number of the columns that count negatively.
    """

    comm: MPI.Comm
    point: Evaluation
    mass: Floats
    sparse: Matrix | None
    U: Any
    eigenvalues: Floats
    tail: Floats
    exact: bool
    missing: float = 0.0
    probes: int = 0
    free: bool = False
    negative: int = 0

    def __matmul__(self, v: Floats) -> Floats:
        return self.rest_times(v) + self.U @ (self.signs * self.coordinates(v))

    def times_rows(self, rows: Floats) -> Floats:
        """The products with several vectors."""
        products = self.tail * rows + (self.U @ (self.signs[:, None] * self.coordinates(rows.T))).T
        return products if self.sparse is None else products + self.sparse.times_rows(rows)

    @property
    def action(self) -> Action:
        """Those two products."""
        return Action(self.__matmul__, self.times_rows)

    def coordinates(self, v: Floats) -> Floats:
        """Uᵀ v."""
        return totals(self.comm, self.rows @ v)

    def rest_times(self, v: Floats) -> Floats:
        """The product without U."""
        return self.tail * v if self.sparse is None else self.tail * v + self.sparse @ v

    @cached_property
    def signs(self) -> Floats:
        """Those of the columns."""
        return np.repeat([1.0, -1.0], [self.U.shape[1] - self.negative, self.negative])

    @cached_property
    def rows(self) -> Any:
        """Uᵀ. SciPy reads all indices of a matrix to transpose it."""
        return self.U.T

    @cached_property
    def modes(self) -> Floats:
        """The columns of U that are eigenvectors."""
        return np.empty((len(self.mass), 0)) if issparse(self.U) else self.U

    @cached_property
    def rest(self) -> Floats:
        """The diagonal without the `modes`, and not below zero."""
        diagonal = self.tail + (0 if self.sparse is None else self.sparse.diagonal())
        if issparse(self.U):
            diagonal += self.U.power(2) @ self.signs
        return np.maximum(diagonal, 0)

    @cached_property
    def diagonal(self) -> Floats:
        """The same with them."""
        return self.rest + np.einsum("ik,ik->i", self.modes, self.modes)

    def shortened(self, count: int) -> "Hessian":
        """The model with so many modes, and the diagonal of the others in its tail."""
        others = self.modes[:, count:]
        tail = self.tail + np.einsum("ik,ik->i", others, others)
        return replace(
            self, U=self.U[:, :count].copy(), eigenvalues=self.eigenvalues[:count], tail=tail
        )

    def with_rows(self, rows: Floats) -> "Hessian":
        """The model with U Uᵀ = rowsᵀ rows."""
        gram = np.zeros((len(rows), len(rows)))
        for start in range(0, len(self.mass), 4096):  # in pieces, since they may fill the memory
            scaled = rows[:, start : start + 4096] / np.sqrt(self.mass[start : start + 4096])
            gram += scaled @ scaled.T
        values, vectors = eigenpairs(self.comm, gram)
        kept = values > _ROUNDING * values.max(initial=0)
        return replace(self, U=rows.T @ vectors[:, kept], eigenvalues=values[kept])

    def with_root(self, root: Root) -> "Hessian":
        """The same for dense rows, of which a part is taken off."""
        whole = self.with_rows(root.rows.toarray() if issparse(root.rows) else root.rows)
        if not (len(root.less) and len(whole.eigenvalues)):
            return whole
        unit = whole.U / np.sqrt(whole.eigenvalues)
        less = totals(self.comm, (root.less / self.mass) @ unit)
        left = (np.diag(whole.eigenvalues) - less.T @ less) * (self.comm.rank == 0)
        values, vectors = eigenpairs(self.comm, left)
        kept = values > _ROUNDING * whole.eigenvalues[0]
        U = unit @ (vectors[:, kept] * np.sqrt(values[kept]))
        return replace(self, U=U, eigenvalues=values[kept])


def first_model(
    problem: Problem, point: Evaluation, probes: int, random: np.random.Generator
) -> Hessian:
    """The Hessian itself if that is a matrix or has a root, and a sketch of it otherwise."""
    comm, true = problem.comm, point.hessian()
    mass, none = np.repeat(problem.grid.mass, problem.grid.m), np.empty((len(point.x), 0))
    sparse = true if isinstance(true, Matrix) else point.sparse_part()
    known = Hessian(comm, point, mass, sparse, none, np.empty(0), 0 * mass, True, probes=probes)
    if isinstance(true, Matrix):
        return known
    if true.root is not None:
        root = true.root()
        few = root.rows.shape[0] <= most_modes(known)
        if few and (sparse is None or not len(root.less)):
            return known.with_root(root)
        if few or anywhere(comm, issparse(root.rows)):
            rows = vstack(list(map(csr_matrix, root))) if len(root.less) else root.rows
            U = csr_matrix(rows.T, dtype=np.float64, copy=True)
            U = csr_matrix((U.data, U.indices, U.indptr), U.shape)  # with the shortest indices
            U.sum_duplicates()
            return replace(known, U=U, eigenvalues=np.zeros(U.shape[1]), negative=len(root.less))
    return refined(known, problem, problem.space.free.ravel(), random)


def refined(known: Hessian, problem: Problem, dofs: Mask, random: np.random.Generator) -> Hessian:
    """The model after a series of probes on these dofs.

    Every other block probes with the rows that the last has found, as in a Krylov method. The
    series ends once little is missing or, if it is the first, once too much is.
    """
    comm, mass, true = known.comm, known.mass, known.point.hessian()
    assert isinstance(true, Action)
    first = rank = len(known.eigenvalues)
    rows = np.empty(
        (min(rank + 4 * Inverse.PROBES, most_modes(known)), len(mass))
    )  # paged in later
    rows[:rank], end = known.U.T, min(rank + max(Inverse.PROBES, rank), len(rows))
    sparse, tail, missing, paid = known.sparse, known.tail.copy(), 1.0, 0
    guided = free = False
    while rank < end:
        count, work = min(_BLOCK, end - rank), problem.model.ledger.work
        probes = (
            rows[rank - count : rank] / mass if guided else random.normal(size=(count, len(mass)))
        )
        probes *= dofs / np.sqrt(1 if guided else mass)
        probes *= np.sqrt(total(comm, dofs) / (totals(comm, probes**2 @ mass) + 1e-300))[:, None]
        products = true.times_rows(probes)
        trace = total(comm, products * probes) / count
        free = problem.model.ledger.work == work
        end, paid = len(rows) if free else end, paid + count * (not free)
        products -= 0 if sparse is None else sparse.times_rows(probes)
        products -= totals(comm, probes @ rows[:rank].T) @ rows[:rank]
        floor = _ROUNDING * max(trace, known.eigenvalues.sum())
        new, values = nystrom(comm, probes, products, floor)
        if sparse is not None and values[-1] < -max(1e4 * floor, 1e-3 * values[0]):
            sparse, rank, first, guided = None, 0, 0, False  # mixed derivatives cancel a part of S
            continue
        rows[rank : rank + len(new)], rank = new, rank + len(new)
        if not guided:
            # The new rows show where the remainder lives, and the probes how large its trace is.
            found = np.einsum("ki,ki->i", new, new)[dofs]
            left = values.mean() / total(comm, found / mass[dofs]) - 1 if len(new) == count else 0
            tail[dofs] = found * max(left, 0.0)
            missing = total(comm, (tail / mass)[dofs]) / (trace or 1.0)
            decided = missing < Inverse.FINE if first else missing > Inverse.FLAT and not true.root
            if len(new) < count or (decided and rank - first > _BLOCK):
                break
        guided = not guided and rank + _BLOCK < end
    known = replace(
        known, sparse=sparse, tail=tail, missing=missing, probes=known.probes + paid, free=free
    )
    return replace(known, exact=not anywhere(comm, tail)).with_rows(rows[:rank])


def followed(known: Hessian, point: Evaluation) -> Hessian:
    """The model with its stiffest modes taken anew, by one step of subspace iteration."""
    true, rows = point.hessian(), known.U.T.copy()
    assert isinstance(true, Action)
    count, sparse = min(Inverse.STIFF, len(rows)), known.sparse and point.sparse_part()
    probes = rows[:count] / known.mass / known.eigenvalues[:count, None]
    products = true.times_rows(probes) - (0 if sparse is None else sparse.times_rows(probes))
    new = nystrom(known.comm, probes, products, _ROUNDING)[0]
    rows[:count], rows[: len(new)] = 0, new
    return replace(known, point=point, sparse=sparse, probes=known.probes + count).with_rows(rows)


def most_modes(known: Hessian) -> int:
    """How many columns U may have as an array."""
    fitting = _MOST_BYTES / (8 * largest(known.comm, len(known.mass)))
    quick = max(Inverse.ENTRIES / total(known.comm, len(known.mass)), 2 * Inverse.PROBES)
    return int(max(min(quick, Inverse.MODES, fitting), _BLOCK))
