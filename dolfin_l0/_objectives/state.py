"""Solving a state equation F(y, u; v) = 0, its linearization and its adjoint."""

import math

import numpy as np
import ufl
from dolfinx import fem

from .._backend import solvers
from .._backend.arrays import Floats
from .._backend.collective import all_finite, anywhere, dot, largest
from .._backend.matrices import Matrix, assemble, release
from .._backend.solvers import Solver, SolverError
from . import forms

_RTOL = 1e-12
_SMALL = 10_000  # unknowns; up to here, a parallel factorization does not pay
_DIRECT_IN_3D = 60_000  # unknowns; beyond, the fill-in of a factorization is too costly


class StateEquation:
    """The state y as a function of the control u. Vectors hold the owned dofs of the state.

    Attributes:
        linear: Whether F is affine in y.
        constant: Whether ∂F/∂y depends on neither y nor u, so that it is set up just once.
        solves: The number of linear solves so far.
    """

    def __init__(
        self,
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
        self._residual, self._jacobian = fem.form(F), fem.form(forms.with_lean_quadrature(F_y))
        self._free = np.ones(len(y.x.array), dtype=bool)
        start = np.nan_to_num(y.x.array, nan=0.0, posinf=0.0, neginf=0.0) * (not self.linear)
        for bc in bcs:
            bc.set(start)
            self._free[bc.dof_indices()[0]] = False
        self._free = self._free[: self._size]
        self.values: Floats = start[: self._size]
        self._start = self.values
        self._solvers: tuple[Solver, Solver | None] | None = None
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

    def store(self, values: Floats) -> None:
        """Put a vector into the user's state function."""
        self._y.x.array[: self._size] = values
        self._y.x.scatter_forward()

    def solve_rows(self, rows: Floats, *, adjoint: bool = False) -> Floats:
        """Solve for each row with ∂F/∂y at the last solution, or its transpose, and zero bcs."""
        if not self._current:
            self._linearize()
            self._current = True
        assert self._solvers is not None
        solver = self._solvers[0]
        if len(rows) == 1 or not solver.takes_blocks:
            return np.array([self._solve(b, adjoint) for b in rows])
        self.solves += len(rows)
        return solver.solve_rows(rows * self._free, transpose=adjoint) * self._free

    def check_regular(self) -> None:
        """Raise unless a random right-hand side is solved accurately.

        A factorization of a singular matrix seldom reports it, since rounding leaves a tiny pivot.
        """
        self.store(self.values)
        b = np.random.default_rng(self._comm.rank).standard_normal(self._size) * self._free
        reason = ""
        for choice in self._candidates():
            self._choice, self._solvers = choice, None
            try:
                matrix = self._factorize()
                scale = np.abs(matrix.diagonal())  # the rows may be in different units
                scale = np.sqrt(np.where(scale > 0, scale, largest(self._comm, scale) or 1.0))
                misfit = matrix @ self._solve(b * scale, False) / scale - b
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
        forward, backward = Solver(self._choice, matrix), None
        if not forward.is_direct:  # not every preconditioner can be transposed
            symmetric = matrix.is_symmetric()
            backward = forward if symmetric else Solver(self._choice, matrix.transposed())
        self._solvers = (forward, backward)
        return matrix

    def _solve(self, b: Floats, adjoint: bool) -> Floats:
        assert self._solvers is not None
        self.solves += 1
        forward, backward = self._solvers
        solver = backward if adjoint and backward is not None else forward
        transpose = adjoint and backward is None
        return solver.solve(b * self._free, _RTOL, transpose=transpose) * self._free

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
