"""A quadratic model of f on a line, which every rank has whole.

Its vectors hold one component after the other, each from the left.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_matrix, diags, identity, kron

from ...._backend.arrays import Floats, Ints
from ...._backend.low_rank import nystrom
from ...._backend.matrices import Matrix
from ...._constraint.line import Line
from ...._objectives.evaluation import Evaluation

MOST = 1500  # unknowns of a dense matrix


def flat(line: Line, x: Floats) -> Floats:
    """A distributed vector, or each of several rows, in that order."""
    return np.swapaxes(line.gathered(x), -1, -2).reshape(*x.shape[:-1], line.size * line.grid.m)


def distributed(line: Line, whole: Floats) -> Floats:
    """Undo `flat`."""
    return line.owned(np.swapaxes(whole.reshape(*whole.shape[:-1], -1, line.size), -1, -2))


def stretches(line: Line, edges: Ints) -> Any:
    """A row of ones for each component and each stretch between two edges."""
    ones = csr_matrix((np.ones(line.size), np.arange(line.size), edges))
    return kron(identity(line.grid.m), ones, format="csr")


def even_edges(line: Line, unknowns: int) -> Ints:
    """Those of about equal stretches, with no more than so many unknowns."""
    count = min(max(unknowns // line.grid.m, 1), line.size)
    return np.arange(count + 1) * line.size // count


@dataclass(frozen=True)
class LineHessian:
    """``sparse`` + UᵀU - VᵀV."""

    sparse: Any
    U: Floats
    V: Any

    @classmethod
    def at(cls, point: Evaluation, line: Line, count: int) -> "LineHessian":
        """From products with about so many stretches, and with a wave that alternates in them."""
        own, size, m = point.hessian(), line.size * line.grid.m, line.grid.m
        matrix = own if isinstance(own, Matrix) else point.sparse_part()
        sparse, none = _gathered(line, matrix), csr_matrix((0, size))
        if isinstance(own, Matrix):
            return cls(sparse, np.empty((0, size)), none)
        most = min(MOST if own.root else count, max(int(2e7) // size, 16))
        blocks = stretches(line, even_edges(line, size if size <= 1.5 * most else most))
        signs = np.kron(np.eye(m), (-1.0) ** np.arange(line.size))
        probes = np.vstack([signs, blocks.toarray()])
        products = flat(line, own.times_rows(distributed(line, probes))) - probes @ sparse
        U, values = nystrom(MPI.COMM_SELF, probes[m:], products[m:])
        if values[-1] < -1e-6 * abs(values[0]):  # mixed derivatives cancel a part of the sparse one
            products, sparse = products + probes @ sparse, 0 * sparse
            U = nystrom(MPI.COMM_SELF, probes[m:], products[m:])[0]
        if blocks.shape[0] == size:
            return cls(sparse, U, none)
        rough = ((products[:m] - (signs @ U.T) @ U) * signs).sum(axis=0)
        counts = np.diff(blocks.indptr)
        tail = np.maximum(blocks @ rough, 0) / counts
        V = diags(np.sqrt(tail / counts)) @ blocks
        return cls(sparse + diags(blocks.T @ tail), U, V)

    def __matmul__(self, v: Floats) -> Floats:
        return self.sparse @ v + (self.U @ v) @ self.U - self.V.T @ (self.V @ v)

    def times(self, factor: float) -> "LineHessian":
        """A multiple."""
        return LineHessian(factor * self.sparse, np.sqrt(factor) * self.U, np.sqrt(factor) * self.V)

    def minimizer(self, slope: Floats, lower: Floats, upper: Floats) -> Floats:
        """Of slope · v + ½ vᵀHv between these ends, as far as L-BFGS gets."""
        from scipy.optimize import minimize  # slow to import, and seldom needed

        diagonal = self.sparse.diagonal() + np.square(self.U).sum(axis=0)
        scale = 1 / np.sqrt(np.maximum(diagonal, 1e-3 * diagonal.mean()) + 1e-300)
        size = float(np.abs(scale * slope).max()) or 1.0
        scale = np.minimum(size * scale, np.maximum(upper - lower, 1e-300))
        unit = float(np.abs(scale * slope).max()) or 1.0

        def both(z: Floats) -> tuple[float, Floats]:
            bend = self @ (v := scale * z)
            return v @ (slope + bend / 2) / unit, scale * (slope + bend) / unit

        options = {"maxfun": 1500, "maxiter": 1500, "ftol": 1e-14, "gtol": 1e-10, "maxcor": 20}
        ends = np.column_stack([lower / scale, upper / scale])
        return np.asarray(
            scale * minimize(both, 0 * slope, jac=True, bounds=ends, options=options).x
        )

    def on(self, rows: Any) -> Floats:
        """The dense matrix for the functions in these sparse rows."""
        U, V = rows @ self.U.T, rows @ self.V.T
        return U @ U.T + (rows @ self.sparse @ rows.T - V @ V.T).toarray()


def _gathered(line: Line, matrix: Matrix | None) -> Any:
    comm, size = line.grid.comm, line.size * line.grid.m
    if matrix is None:
        return csr_matrix((size, size))
    order = np.concatenate(comm.allgather(distributed(line, np.arange(size))))
    rows, columns, values = map(np.concatenate, zip(*comm.allgather(matrix.entries()), strict=True))
    return csr_matrix((values, (order[rows], order[columns])), (size, size))
