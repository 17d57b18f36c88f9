"""The matrix ∂F/∂y and its solver, which all experiments with the same one share."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._backend import solvers
from ..._backend.accuracy import Residuals
from ..._backend.arrays import Floats, Mask
from ..._backend.collective import all_finite, anywhere, dot
from ..._backend.matrices import Matrix, from_blocks, release
from ..._backend.solvers import Solver, SolverError
from .. import forms
from ..model import StartError
from .null_space import OpenConstants, component_labels, ignored_constants
from .symbols import MatrixBlock, Symbols, Watch, owned_size

_RTOL = 1e-12
_SMALL = 10_000  # unknowns; up to here, a parallel factorization does not pay
_SMALL_IN_3D = 1000  # beyond, dense fronts factor and solve several times as fast as sparse rows
_DIRECT_IN_3D = 60_000  # unknowns; beyond, the fill-in of a factorization is too costly


class _Pair:
    """Solves with a matrix and with its transpose."""

    def __init__(self, options: solvers.Options, matrix: Matrix) -> None:
        self._matrix, self._options = matrix, options
        self._forward = Solver(options, matrix, symmetric=False)
        self._backward: Solver | None = None

    def solve(self, rows: Floats, transpose: bool) -> Floats:
        if not transpose:
            return self._forward.solve_rows(rows, _RTOL)
        if self._backward is None and self._forward.transposes:
            with suppress(SolverError):  # its residual has shown that it does not
                return self._forward.solve_rows(rows, _RTOL, transpose=True)
        if self._backward is None and Residuals(self._matrix).symmetric():
            self._backward = self._forward
        elif self._backward is None:
            self._backward = Solver(self._options, self._matrix.transposed(), symmetric=False)
        return self._backward.solve_rows(rows, _RTOL)


class Linearization:
    """∂F/∂y on the free dofs. Vectors hold the owned dofs of the states, one after the other.

    Attributes:
        comm: That of the states.
        shared: Whether several equations use it. Then ``whole`` is the matrix without bcs.
        constants: The constants that the present matrix leaves open, if any.
        version: It changes with the factorization.
    """

    def __init__(
        self,
        symbols: Symbols,
        blocks: list[list[MatrixBlock | None]],
        states: list[fem.Function],
        free: Mask,
        options: solvers.Options,
    ) -> None:
        self._symbols, self.comm, self._blocks = symbols, symbols.comm, blocks
        self._states, self.free, self._options = states, free, dict(options)
        self.forms = [block.form for row in blocks for block in row if block is not None]
        self._watch = Watch(self.comm, self.forms)
        self._pair: _Pair | None = None
        self._choice: solvers.Options | None = None
        self.constants: OpenConstants | None = None
        self.shared = self._may_be_singular = False
        self.version = 0

    def equals(self, other: "Linearization", *, for_good: bool = True) -> bool:
        """Whether both have the same matrix for every u, and the same solver. Collective.

        Data that stay as they are ``for_good`` may be different objects with the same values.
        """
        same = self._options == other._options and np.array_equal(self.free, other.free)
        same &= [[b is None for b in row] for row in self._blocks] == [
            [b is None for b in row] for row in other._blocks
        ]
        unknowns = self._symbols.unknowns if for_good else None
        same = same and all(
            forms.same(a, b, unknowns) for a, b in zip(self.forms, other.forms, strict=True)
        )
        return not anywhere(self.comm, not same)

    def take_over(self, other: "Linearization") -> None:
        """Use another's choice of solver, and free its factorization."""
        self._choice, self._may_be_singular = other._choice, other._may_be_singular
        other._pair, other.version = None, other.version + 1

    def update(self) -> None:
        """Factorize, unless nothing in the matrix has changed."""
        if self._watch.changed() or self._pair is None:
            self._factorize()

    def solve(self, rows: Floats, *, adjoint: bool = False) -> Floats:
        """Solve for each row, with the matrix of the last `update` or its transpose."""
        assert self._pair is not None
        self._symbols.ledger.add(solves=len(rows))
        if self.constants is None:
            return self._pair.solve(rows * self.free, adjoint) * self.free
        return self.constants.solve(rows * self.free, adjoint, self._pair.solve) * self.free

    def check_regular(self) -> None:
        """Raise unless the state's and the adjoint's solver meet a random right-hand side.

        A factorization of a singular matrix seldom reports it, since rounding leaves a tiny pivot.
        """
        if self._choice is not None:
            return
        b = np.random.default_rng(self.comm.rank).standard_normal(len(self.free)) * self.free
        reason = ""
        self._watch.changed()
        for choice in self._candidates():
            self._choice, self._may_be_singular = choice, True
            try:
                matrix = self._factorize()
                assert self._pair is not None
                scale = Residuals(matrix).scale
                self._symbols.ledger.add(solves=2)
                y, p = (self._pair.solve((b / scale)[None], side)[0] for side in (False, True))
            except SolverError as error:
                reason = f" {error}"
                continue
            misfit = np.append((matrix @ y) * scale - b, matrix.transposed_times(p) * scale - b)
            if dot(self.comm, misfit, misfit) <= 1e-8 * dot(self.comm, b, b):
                self._may_be_singular = self.constants is not None
                self._symbols.ledger.solvers.append("{ksp_type}+{pc_type}".format_map(choice))
                return
        raise StartError(
            "F: the state equation is singular at the starting point, or its solver fails there. "
            "Check that the bcs of PDEConstrained determine the state and, if u is a coefficient "
            f"or F is nonlinear, that u and the state hold a valid first guess.{reason}"
        )

    def _candidates(self) -> list[solvers.Options]:
        """The solvers to try, the fastest first."""
        V, ranks = self._states[0].function_space, self.comm.size
        tdim, size = V.mesh.topology.dim, self.comm.allreduce(len(self.free))
        gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
        iterative = solvers.multigrid(tdim) | gmres
        order: list[solvers.Options] = [solvers.distributed_lu() or iterative]
        if len(self._states) == 1 and not V.ufl_element().is_mixed:  # saddle points need pivoting
            if tdim == 3 and size > _DIRECT_IN_3D:
                order.insert(0, iterative)
            elif size <= _SMALL_IN_3D or (tdim < 3 and (ranks == 1 or size <= _SMALL)):
                order.insert(0, solvers.small_factorization(ranks, "lu"))
        return [solvers.overridden(order[0], self._options, gmres)] if self._options else order

    def _factorize(self) -> Matrix:
        assert self._choice is not None
        self._pair, self.constants, self.version = None, None, self.version + 1
        release(self.comm)
        blocks = [[block.assembled() if block else None for block in row] for row in self._blocks]
        matrix = from_blocks(self.comm, blocks, [owned_size(y) for y in self._states])
        if not all_finite(self.comm, matrix.diagonal()):
            raise SolverError("Its matrix is not finite.")
        if self.shared:
            self.whole, matrix = matrix, Matrix(matrix.mat.copy())
        matrix.hold(~self.free)
        constants, singular = self._open_constants(matrix), matrix
        if constants is not None:
            (matrix := Matrix(matrix.mat.copy())).hold(constants.held)
        if matrix.mat.getBlockSize() > 3 and self._choice["ksp_type"] == "preonly":
            matrix = matrix.without_zeros()  # so many components are mostly separate experiments
        pair = _Pair(self._choice, matrix)
        if constants is not None:
            constants.complete(singular, pair.solve)
        self._pair, self.constants = pair, constants
        return matrix

    def _open_constants(self, matrix: Matrix) -> OpenConstants | None:
        if not self._may_be_singular:
            return None
        labels, count = self.components
        free = [k for k in range(count) if not anywhere(self.comm, ~self.free[labels == k])]
        candidates = (labels == np.array(free, dtype=int)[:, None]).astype(float)
        right = ignored_constants(self.comm, matrix, candidates)
        return OpenConstants(self.comm, right, self._integrals) if len(right) else None

    @cached_property
    def components(self) -> tuple[Floats, int]:
        """For each dof the number of its scalar component, and their count."""
        return component_labels(self._states)

    @cached_property
    def _integrals(self) -> Floats:
        parts: list[Any] = []
        for y in self._states:
            v = ufl.TestFunction(y.function_space)
            total = sum(v[index] for index in np.ndindex(v.ufl_shape))
            parts.append(forms.vector(fem.form(total * ufl.dx(y.function_space.mesh))))
        return np.concatenate(parts)
