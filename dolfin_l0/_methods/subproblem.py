"""The smooth problem behind every step: f plus a quadratic penalty, on a subspace."""

import math

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot, largest
from .._backend.matrices import Action, Matrix, release
from .._backend.solvers import Solver, SolverError
from .._constraint.subspace import EdgeMatrix, Subspace
from .problem import Problem

EXACT = 1e-10
"""The relative tolerance, in the energy norm, of a solve that counts as exact."""


class Subproblem:
    """Minimize f(x) + ½ Σₑ weights[e] |D1 x|ₑ² over ``space``, by Newton's method.

    A quadratic f takes one step, and its matrix and preconditioner are kept until the weights
    change.

    Args:
        problem: The objective and the solver options.
        space: The admissible vectors.
        changing: Whether each matrix serves a few solves only.
        repeated: Whether one matrix meets a long series of similar right-hand sides.

    Attributes:
        converged: Whether the last solve met its tolerance.
    """

    def __init__(
        self, problem: Problem, space: Subspace, *, changing: bool = True, repeated: bool = False
    ):
        self.problem, self.space = problem, space
        self.converged = True
        self._options = problem.options(space.size, changing=changing, repeated=repeated)
        self._weights: Floats | None = None
        self._solver: Solver | None = None
        self._hessian: Matrix | None = None
        self._edge_matrix: EdgeMatrix | None = None
        self._stale = True

    def penalize(self, weights: Floats | None) -> None:
        """Use these weights on the edges from now on."""
        self._weights, self._stale = weights, True

    def solve(
        self, x: Floats, rtol: float, *, slope: Floats | None = None, steps: int = 100
    ) -> Floats:
        """Start from x in the space, and reduce the error by the factor ``rtol``.

        Args:
            x: The start.
            rtol: The tolerance.
            slope: The penalty's gradient at x, where a linear term is added to it.
            steps: The most Newton steps to take.
        """
        self.converged = True
        if self.space.size == 0:
            return x
        slope = self._penalty_times(x) if slope is None else slope
        model, comm = self.problem.model, self.problem.comm
        if model.quadratic and model.assembled:
            return x + self.correction(x, model.gradient(x) + slope, rtol)

        first = 0.0
        for _ in range(steps):
            gradient = model.gradient(x) + slope
            tolerance = rtol if model.quadratic else max(rtol, 1e-3)
            try:
                step = self.correction(x, gradient, tolerance)
            except SolverError:
                # A Hessian may be singular at a point, as that of |∇u|⁴ is at zero.
                if self.problem.petsc_options or not model.assembled:
                    raise
                step = np.zeros_like(x)
            decrement = -dot(comm, gradient, step)
            if not decrement > 0:
                step = self._steepest_descent(gradient)
                decrement = -dot(comm, gradient, step)
                if decrement == 0:
                    return x
                newton = False
            else:
                newton, first = True, max(first, decrement)
            bend = self._penalty_times(step)
            length, noise = self._line_search(x, step, decrement, slope, bend)
            x, slope = x + length * step, slope + length * bend
            if decrement <= noise and (newton or length == 0):
                return x
            if length == 0:
                break
            if not model.quadratic and length != 1:
                first = 0.0  # far from the minimum, the decrement says nothing about the error
            elif newton and decrement * (tolerance**2 if model.quadratic else 1) <= rtol**2 * first:
                if not model.quadratic or not self._truncated:
                    return x
        self.converged = False
        return x

    def correction(self, x: Floats, gradient: Floats, rtol: float) -> Floats:
        """The Newton step at x for ``gradient``."""
        if self.space.size == 0:
            return np.zeros_like(x)
        problem, P = self.problem, self.space.P
        if self._stale or not problem.model.quadratic:
            self._linearize(x)
        assert self._solver is not None
        limit = None if problem.model.assembled else 500 if rtol > 1e-4 else 2000
        try:
            step = self._solver.solve(-P.transposed_times(gradient), rtol, truncate=limit)
        except SolverError:
            self._solver, self._stale = None, True  # PETSc does not recover from an error
            raise
        self._truncated = self._solver.truncated
        return P @ step

    def _penalized(self, weights: Floats, shift: Floats | None = None) -> Matrix:
        if self._edge_matrix is None:
            self._edge_matrix = EdgeMatrix(self.space, self._hessian)
        return self._edge_matrix.matrix(weights, shift)

    def _penalty_times(self, x: Floats) -> Floats:
        if self._weights is None:
            return np.zeros_like(x)
        constraint = self.problem.constraint
        return constraint.D1_transposed(self._weights, constraint.D1(x))

    def _linearize(self, x: Floats) -> None:
        problem, space = self.problem, self.space
        model = problem.model
        release(problem.comm)
        hessian = model.hessian(x)
        if self._hessian is None or not model.quadratic:
            sparse = hessian if isinstance(hessian, Matrix) else model.sparse_part(x)
            self._hessian = None if sparse is None else space.restrict(sparse)
            if self._hessian is not None and self._edge_matrix is not None:
                self._edge_matrix.rebase(self._hessian)
        action = None
        if isinstance(hessian, Action):
            matrix, action = self._matrix_free(x, hessian)
        elif self._weights is None:
            matrix = self._hessian
        else:
            matrix = self._penalized(self._weights)
        diagonal = matrix.diagonal()
        top = largest(problem.comm, diagonal)
        # A preconditioner would fail on some ranks only, and the others would wait for them.
        if anywhere(problem.comm, ~(diagonal >= 0) | np.isinf(diagonal)) or top == 0:
            raise SolverError(
                "The Hessian is zero, negative or not finite on its diagonal. The objective must "
                "be smooth, convex and bounded below."
            )
        if anywhere(problem.comm, diagonal == 0):
            matrix.add_to_diagonal(top * (diagonal == 0))  # unknowns that f ignores stay put
        if self._solver is None:
            self._solver = Solver(self._options, matrix, action)
            if self._solver.name not in problem.solvers_used:
                problem.solvers_used.append(self._solver.name)
        else:
            self._solver.set_operator(matrix, action)
        self._stale = False

    def _matrix_free(self, x: Floats, hessian: Action) -> tuple[Matrix, Action]:
        """The Newton operator, and a sparse matrix that matches it on rough functions."""
        constraint, P = self.problem.constraint, self.space.P
        weights = np.zeros(len(constraint.ends)) if self._weights is None else self._weights

        def product(z: Floats) -> Floats:
            v = P @ z
            return P.transposed_times(
                hessian @ v + constraint.D1_transposed(weights, constraint.D1(v))
            )

        shift = self.problem.roughness(x) * self.space.mass
        return self._penalized(weights, shift), Action(product)

    def _steepest_descent(self, gradient: Floats) -> Floats:
        """The direction in an H¹-like metric. The line search finds its scale."""
        problem, P = self.problem, self.space.P
        grid = problem.grid
        weights = problem.constraint.D2_transposed(grid.volumes ** (1 - 2 / grid.tdim))
        shift = self.space.mass * grid.volume ** (-2 / grid.tdim)
        solver = Solver(self._options, EdgeMatrix(self.space).matrix(weights, shift))
        return P @ solver.solve(-P.transposed_times(gradient), 1e-3)

    def _line_search(
        self, x: Floats, step: Floats, decrement: float, slope: Floats, bend: Floats
    ) -> tuple[float, float]:
        """A step length with sufficient decrease or 0, and the rounding error of such a test."""
        model, comm = self.problem.model, self.problem.comm
        start = model.value(x)
        linear, quadratic = dot(comm, slope, step), 0.5 * dot(comm, bend, step)
        if model.quadratic:  # CG has minimized along the step
            return 1.0, 1e-22 * abs(start)

        def change(t: float) -> float:
            result = model.value(x + t * step) - start + t * (linear + t * quadratic)
            return result if math.isfinite(result) else math.inf

        length, gain = 1.0, change(1.0)
        if decrement < 1e-11 * abs(start) and abs(gain) < 1e-10 * abs(start):
            return 1.0, 1e-17 * abs(start)  # the values of f no longer resolve the progress
        if gain < -0.6 * decrement:
            for _ in range(200):
                if not (further := change(2 * length)) < gain:
                    break
                length, gain = 2 * length, further
        for _ in range(120):
            if gain <= -1e-2 * length * decrement:
                return length, 0.0
            length *= 0.5 if length > 1e-2 else 0.1
            if length * decrement < 1e-16 * abs(start):
                break
            gain = change(length)
        # No decrease: converged only if the step is lost in the rounding of x.
        lost = largest(comm, np.abs(step)) <= 1e-10 * largest(comm, np.abs(x))
        return 0.0, math.inf if lost else 0.0
