"""The smooth problem behind every step: f plus a quadratic penalty, on a subspace."""

import math

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot, largest
from .._backend.matrices import Action, Matrix, release
from .._backend.solvers import Solver, SolverError
from .._constraint.edge_matrix import EdgeMatrix
from .._constraint.subspace import Subspace
from .problem import Problem

EXACT = 1e-10
"""The relative tolerance, in the energy norm, of a solve that counts as exact."""


_CHEAP = 8  # iterations; multigrid costs about 20 to set up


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
    ) -> None:
        self.problem, self.space = problem, space
        self.converged = True
        self._options = problem.options(space.size, changing=changing, repeated=repeated)
        self._weights: Floats | None = None
        self._solver: Solver | None = None
        self._hessian: Matrix | None = None
        self._edge_matrix: EdgeMatrix | None = None
        self._stale = True
        self._truncated = self._lagging = False

    def penalize(self, weights: Floats, *, similar: bool = False) -> None:
        """Use these edge weights from now on. If ``similar``, the old preconditioner may do."""
        self._weights, self._stale, self._lagging = weights, True, similar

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
            step, newton = self._direction(
                x, gradient, rtol if model.quadratic else max(rtol, 1e-3)
            )
            decrement = -dot(comm, gradient, step)
            if decrement == 0:
                return x
            bend = self._penalty_times(step)
            if model.quadratic and newton:  # CG has minimized along the step
                x, slope = x + step, slope + bend
                if not self._truncated:
                    return x
                continue
            start = model.value(x)
            length, moved = self._line_search(x, step, decrement, slope, bend)
            if length == 0:
                # No decrease is fine if the step is lost in the rounding of x or of f.
                lost = largest(comm, np.abs(step)) <= 1e-10 * largest(comm, np.abs(x))
                self.converged = lost or decrement < 1e-15 * abs(start)
                return x
            x, slope = moved, slope + length * bend
            if not (newton and length == 1):
                first = 0.0  # far from the minimum, the decrement says nothing about the error
            elif decrement <= max(rtol**2 * first, 1e-20 * abs(start)) or largest(
                comm, np.abs(step)
            ) <= 1e-12 * largest(comm, np.abs(x)):
                return x
            else:
                first = max(first, decrement)
        self.converged = False
        return x

    def _direction(self, x: Floats, gradient: Floats, rtol: float) -> tuple[Floats, bool]:
        """A descent direction, and whether it is Newton's."""
        problem = self.problem
        try:
            step = self.correction(x, gradient, rtol)
        except SolverError:
            # A Hessian may be singular at one point, as that of |∇u|⁴ is at zero.
            # A solver that is itself at fault fails below as well.
            if problem.model.quadratic:
                raise
        else:
            if dot(problem.comm, gradient, step) < 0:
                return step, True
        return self._steepest_descent(gradient), False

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
            assert self._hessian is not None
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
        shift = top * (diagonal == 0)  # unknowns that f ignores stay put
        if self._weights is not None and anywhere(problem.comm, problem.loose):
            shift += 1e-14 * diagonal  # a stiff penalty must not round away what holds a constant
        if anywhere(problem.comm, shift):
            matrix.add_to_diagonal(shift)
        if self._solver is None:
            self._solver = Solver(self._options, matrix, action)
            if self._solver.name not in problem.solvers_used:
                problem.solvers_used.append(self._solver.name)
        elif (
            self._lagging
            and action is None
            and self._solver.iterations <= _CHEAP
            and not (self._solver.is_direct or problem.petsc_options)
        ):
            self._solver.update_operator(matrix)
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
    ) -> tuple[float, Floats]:
        """A step length with sufficient decrease, or 0, and the point that it leads to."""
        model, comm = self.problem.model, self.problem.comm
        start = model.value(x)
        linear, quadratic = dot(comm, slope, step), 0.5 * dot(comm, bend, step)

        def trial(t: float) -> tuple[float, Floats]:
            point = x + t * step
            change = model.value(point) - start + t * (linear + t * quadratic)
            return change if math.isfinite(change) else math.inf, point

        length, (change, point) = 1.0, trial(1.0)
        if decrement < 1e-11 * abs(start) and abs(change) < 1e-10 * abs(start):
            return length, point  # the values of f no longer resolve the progress
        if change < -0.6 * decrement:  # f bends less than the Hessian says
            while (further := trial(2 * length))[0] < change:
                length, (change, point) = 2 * length, further
                if length > 1e60:
                    raise SolverError("The objective seems to be unbounded below.")
        while change > -1e-2 * length * decrement:
            length *= 0.5 if length > 1e-2 else 0.1
            if length * decrement < 1e-16 * abs(start) or length < 1e-60:
                return 0.0, x
            change, point = trial(length)
        return length, point
