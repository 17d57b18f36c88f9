"""Solving a state equation F(y, u; v) = 0, its linearization and its adjoint."""

import math
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from .._backend import solvers
from .._backend.accuracy import Residuals
from .._backend.arrays import Floats
from .._backend.collective import all_finite, anywhere, dot, largest
from .._backend.matrices import Matrix, assemble, release
from .._backend.solvers import Solver, SolverError
from . import forms
from .quadrature import with_lean_quadrature

_RTOL = 1e-12
_SMALL = 10_000  # unknowns; up to here, a parallel factorization does not pay
_DIRECT_IN_3D = 60_000  # unknowns; beyond, the fill-in of a factorization is too costly


class _Pair:
    """Solves with a matrix and with its transpose."""

    def __init__(self, options: solvers.Options, matrix: Matrix) -> None:
        self.matrix, self._options = matrix, options
        self.forward = Solver(options, matrix, symmetric=False)
        self._backward: Solver | None = None

    def solve(self, b: Floats, transpose: bool) -> Floats:
        if not transpose:
            return self.forward.solve(b, _RTOL)
        if self._backward is None and self.forward.transposes:
            with suppress(SolverError):  # its residual has shown that it does not
                return self.forward.solve(b, _RTOL, transpose=True)
        if self._backward is None and Residuals(self.matrix).symmetric():
            self._backward = self.forward
        elif self._backward is None:
            self._backward = Solver(self._options, self.matrix.transposed(), symmetric=False)
        return self._backward.solve(b, _RTOL)


class StateEquation:
    """The state y as a function of the control u. Vectors hold the owned dofs of the state.

    The residual is assembled from the user's ``own`` form, and differentiated as ``F``.

    Attributes:
        linear: Whether F is affine in y.
        constant: Whether ∂F/∂y depends on neither y nor u, so that it is set up just once.
        solves: The number of linear solves so far.
    """

    def __init__(
        self,
        own: ufl.Form,
        F: ufl.Form,
        y: fem.Function,
        u: fem.Function,
        bcs: list[fem.DirichletBC],
        options: solvers.Options,
    ) -> None:
        self._y, self._bcs, self._options = y, bcs, options
        self._comm = y.function_space.mesh.comm
        dofs = y.function_space.dofmap
        self._size = dofs.index_map.size_local * dofs.index_map_bs
        F_y = forms.derivative(F, y)
        self.linear = not (forms.depends(F_y, y) or forms.has_kinks(F, y))
        self.constant = self.linear and not forms.depends(F_y, u)
        self._residual = forms.compiled(own, y.function_space.mesh)
        self._jacobian = fem.form(with_lean_quadrature(F_y))
        self._free = np.ones(len(y.x.array), dtype=bool)
        start = np.nan_to_num(y.x.array, nan=0.0, posinf=0.0, neginf=0.0) * (not self.linear)
        for bc in bcs:
            bc.set(start)
            self._free[bc.dof_indices()[0]] = False
        self._free = self._free[: self._size]
        self.values: Floats = start[: self._size]
        self._start = self.values
        self._solvers: _Pair | None = None
        self._choice: solvers.Options | None = None
        self._current = False
        self.solves = 0

    def solve(self) -> bool:
        """Solve for the present u, by Newton's method with damping. False if that fails."""
        try:
            values = self._newton(self._start if self.linear else self.values)
        except SolverError:
            self._solvers = values = None
        if values is not None:
            self.values = values
        self.store(self.values)
        self._current = values is not None and self.linear
        return values is not None

    def return_to(self, values: Floats) -> None:
        """Go back to an earlier solution."""
        self.values, self._current = values, False

    def take_over(self, other: "StateEquation") -> None:
        """Start from another's solution, with its choice of solver, and free its factorization."""
        self._choice, other._solvers, other._current = other._choice, None, False
        self.values = self._start = np.where(self._free, other.values, self._start)

    def store(self, values: Floats) -> None:
        """Put a vector into the user's state function."""
        self._y.x.array[: self._size] = values
        self._y.x.scatter_forward()

    def solve_rows(self, rows: Floats, *, adjoint: bool = False) -> Floats:
        """Solve for each row with ∂F/∂y at the last solution, or its transpose, and zero bcs."""
        if not self._current or self._solvers is None:
            self._linearize()
            self._current = True
        assert self._solvers is not None
        if len(rows) > 1 and self._solvers.forward.takes_blocks:
            with suppress(SolverError):  # one by one, they can be refined
                solutions = self._solvers.forward.solve_rows(rows * self._free, transpose=adjoint)
                self.solves += len(rows)
                return solutions * self._free
        return np.array([self._solve(b, adjoint) for b in rows])

    def check_regular(self) -> None:
        """Raise unless the state's and the adjoint's solver meet a random right-hand side.

        A factorization of a singular matrix seldom reports it, since rounding leaves a tiny pivot.
        """
        self.store(self.values)
        b = np.random.default_rng(self._comm.rank).standard_normal(self._size) * self._free
        reason = ""
        for choice in self._candidates():
            self._choice, self._solvers = choice, None
            try:
                matrix = self._factorize()
                scale = Residuals(matrix).scale
                misfit = np.append(
                    matrix @ self._solve(b / scale, False) * scale - b,
                    matrix.transposed_times(self._solve(b / scale, True)) * scale - b,
                )
            except SolverError as error:
                reason = f" {error}"
                continue
            if dot(self._comm, misfit, misfit) <= 1e-8 * dot(self._comm, b, b):
                return
        raise ValueError(
            "F: the state equation is singular at the starting point, or its solver fails there. "
            "Check that the bcs of PDEConstrained determine the state and, if u is a coefficient "
            f"or F is nonlinear, that u and the state hold a valid first guess.{reason}"
        )

    def _candidates(self) -> list[solvers.Options]:
        """The solvers to try, the fastest first."""
        V, ranks = self._y.function_space, self._comm.size
        tdim = V.mesh.topology.dim
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        iterative = solvers.multigrid(tdim) | {"ksp_type": "gmres", "ksp_gmres_restart": 100}
        order = [solvers.distributed_lu() or iterative]
        if not V.ufl_element().is_mixed:  # saddle points need pivoting
            if tdim == 3 and size > _DIRECT_IN_3D:
                order.insert(0, iterative)
            elif size <= _SMALL or (ranks == 1 and tdim < 3):
                order.insert(0, solvers.small_factorization(ranks, "lu"))
        return [solvers.overridden(order[0], self._options)] if self._options else list(order)

    def _linearize(self) -> None:
        if not self.constant or self._solvers is None:
            self._factorize()

    def _factorize(self) -> Matrix:
        assert self._choice is not None
        self._solvers = None
        release(self._comm)
        matrix = assemble(self._jacobian, self._bcs)
        if not all_finite(self._comm, matrix.diagonal()):
            raise SolverError("Its matrix is not finite.")
        if matrix.mat.getBlockSize() > 3 and self._choice["ksp_type"] == "preonly":
            matrix = matrix.without_zeros()  # so many components are mostly separate experiments
        self._solvers = _Pair(self._choice, matrix)
        return matrix

    def _solve(self, b: Floats, adjoint: bool) -> Floats:
        assert self._solvers is not None
        self.solves += 1
        return self._solvers.solve(b * self._free, adjoint) * self._free

    def _defect(self, values: Floats) -> Floats:
        self.store(values)
        return forms.vector(self._residual) * self._free

    def _newton(self, values: Floats) -> Floats | None:
        comm, defect = self._comm, self._defect(values)
        for _ in range(50):
            if not all_finite(comm, defect):
                return None
            self._linearize()
            step = self._solve(-defect, False)
            size = math.sqrt(dot(comm, step, step))
            if not math.isfinite(size):
                return None
            if self.linear or size**2 <= 1e-16 * dot(comm, values + step, values + step):
                return values + step
            # Deuflhard's test, on the next correction: unlike the residual, it ignores scaling.
            for length in 0.5 ** np.arange(20):
                defect = self._defect(values + length * step)
                if all_finite(comm, defect):
                    following = self._solve(-defect, False)
                    if math.sqrt(dot(comm, following, following)) <= (1 - length / 4) * size:
                        break
            else:
                return None
            values = values + length * step
            if not anywhere(comm, np.abs(following) > 1e-13 * largest(comm, np.abs(values))):
                return values + following
        return None
