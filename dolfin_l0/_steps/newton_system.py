"""The linear algebra of a subproblem: its matrices, and when to set their solver up again."""

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, largest
from .._backend.matrices import Action, Matrix, release
from .._backend.solvers import Solver, SolverError
from .._backend.tuning import Solving
from .._constraint.edge_matrix import EdgeMatrix
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation
from .problem import Problem


class NewtonSystem:
    """Pᵀ (∇²f + D1ᵀ diag(weights) D1) P on ``space``.

    For a quadratic f, the matrix and its preconditioner are kept until the weights change.

    Args:
        problem: The objective and the solver options.
        space: The admissible vectors.
        changing: Whether each matrix serves a few solves only.
        repeated: Whether one matrix meets a long series of similar right-hand sides.
        like: A system on the same space, whose multigrid hierarchy may serve this one.

    Attributes:
        truncated: Whether CG ended the last `correction` short of its tolerance.
        damping: The share of the diagonal that a bounded `correction` adds to the matrix.
    """

    def __init__(
        self,
        problem: Problem,
        space: Subspace,
        *,
        changing: bool = True,
        repeated: bool = False,
        like: "NewtonSystem | None" = None,
    ) -> None:
        self.problem, self.space = problem, space
        self._usage = {"changing": changing, "repeated": repeated}
        self._like, self._borrows = like, False
        self._weights: Floats | None = None
        self._solver: Solver | None = None
        self._hessian: Matrix | None = None
        self._edge_matrix: EdgeMatrix | None = None
        self._operators: tuple[Matrix, Action | None] | None = None
        self._blocked: Mask = np.zeros(space.local_size, dtype=bool)
        self.damping = self._damped = 0.0
        self._stale = True
        self._kept = "nothing"  # of the preconditioner, when the matrix last changed
        self.truncated = self._lagging = self._settling = False

    def penalize(self, weights: Floats, *, similar: bool = False, settling: bool = False) -> None:
        """Use these edge weights from now on.

        If they are ``similar`` to the last, a part of the preconditioner may be kept; and all of it
        if they are also ``settling``, and so change ever less.
        """
        self._weights, self._stale, self._lagging, self._settling = weights, True, similar, settling

    def correction(
        self, point: Evaluation, gradient: Floats, rtol: float, *, bounded: bool = False
    ) -> Floats:
        """The Newton step at a point for ``gradient``.

        If ``bounded``, it is Bertsekas' projected Newton step: an unknown that a Jacobi step would
        take to a bound goes there, and is left out of the system.
        """
        if self.space.size == 0:
            return np.zeros_like(gradient)
        problem, P = self.problem, self.space.P
        if fresh := self._stale or not problem.model.quadratic:
            self._linearize(point)
        slope, blocked = P.transposed_times(gradient), np.zeros_like(self._blocked)
        if bounded:
            assert self._operators is not None
            room = self.space.room(point.x, slope)
            blocked = room * self._operators[0].diagonal() <= np.abs(slope)
        damping = self.damping * bounded
        if self.space.box.bounded:
            fresh |= anywhere(problem.comm, blocked != self._blocked) or damping != self._damped
        if fresh:
            self._blocked, self._damped = blocked, damping
            self._set_up()
        assert self._solver is not None
        limit = (
            None if problem.model.assembled else problem.model.most_iterations[int(rtol <= 1e-4)]
        )
        try:
            step = self._solver.solve(-slope * ~blocked, rtol, truncate=limit)
        except SolverError:
            self._solver, self._stale = None, True  # PETSc does not recover from an error
            raise
        self.truncated = self._solver.truncated
        if bounded:  # a little further, so that clipping ends exactly on the bound
            step[blocked] = -np.sign(slope[blocked]) * room[blocked] * (1 + 1e-9)
        return P @ step

    def _penalized(self, weights: Floats, shift: Floats | None = None) -> Matrix:
        if self._edge_matrix is None:
            self._edge_matrix = EdgeMatrix(self.space, self._hessian)
        return self._edge_matrix.matrix(weights, shift)

    def penalty_times(self, x: Floats) -> Floats:
        """The product with the penalty's matrix."""
        if self._weights is None:
            return np.zeros_like(x)
        constraint = self.problem.constraint
        return constraint.D1_transposed(self._weights, constraint.D1(x))

    def _linearize(self, point: Evaluation) -> None:
        problem, space = self.problem, self.space
        model = problem.model
        release(problem.comm)
        hessian = point.hessian()
        if self._hessian is None or not model.quadratic:
            sparse = hessian if isinstance(hessian, Matrix) else point.sparse_part()
            if (sparse is None) != (self._hessian is None):  # its pattern is another one
                self._edge_matrix = None
            self._hessian = None if sparse is None else space.restrict(sparse)
            if self._hessian is not None and self._edge_matrix is not None:
                self._edge_matrix.rebase(self._hessian)
        action = None
        if isinstance(hessian, Action):
            matrix, action = self._matrix_free(point, hessian)
        elif self._weights is None:
            assert self._hessian is not None
            matrix = self._hessian
        else:
            matrix = self._penalized(self._weights)
        if problem.singular and isinstance(hessian, Matrix):  # a bound or penalty will hold it
            matrix.add_to_diagonal(1e-10 * space.P.transposed_times(np.abs(hessian.diagonal())))
        diagonal = matrix.diagonal()
        top = largest(problem.comm, diagonal)
        # A preconditioner would fail on some ranks only, and the others would wait for them.
        if anywhere(problem.comm, ~(diagonal >= 0) | np.isinf(diagonal)) or top == 0:
            raise SolverError(
                "The Hessian is zero, negative or not finite on its diagonal. The objective must "
                "be smooth, convex and bounded below."
            )
        shift = top * (diagonal == 0)  # unknowns that f ignores stay put
        if self._weights is not None and anywhere(problem.comm, problem.without_bcs):
            shift += 1e-14 * diagonal  # a stiff penalty must not round away what holds a constant
        if anywhere(problem.comm, shift):
            matrix.add_to_diagonal(shift)
        self._operators, self._stale = (matrix, action), False

    def _set_up(self) -> None:
        assert self._operators is not None
        problem, (matrix, action), blocked = self.problem, self._operators, self._blocked
        if not self.space.box.bounded:
            self._operators = None  # the solver keeps what it needs
        else:
            matrix, self._lagging = matrix.masked(~blocked), False
            diagonal = matrix.diagonal()
            matrix.add_to_diagonal(self._damped * diagonal)
            if (whole := action) is not None:
                added = diagonal * (blocked + self._damped)
                action = Action(lambda z: (whole @ (z * ~blocked)) * ~blocked + added * z)
        solver, kept, self._kept = self._solver, self._kept, "nothing"
        similar = self._lagging and action is None and not problem.petsc_options
        if (
            solver
            and similar
            and (solver.iterations <= Solving.CHEAP or (solver.refreshes and kept == "all"))
        ):
            # The weights change most in the first step.
            good = self._settling and kept != "nothing" and solver.iterations <= Solving.FRESH
            good &= not solver.factors
            self._kept = "all" if good or not solver.refreshes else "structure"
            solver.update_operator(matrix, lag=self._kept == "all")
        elif solver and not self._borrows:
            solver.set_operator(matrix, action)
        else:
            self._solver = self._new_solver(matrix, action, None if solver else self._like)
            if not (self._borrows or self._solver.name in problem.report.solvers):
                problem.report.solvers.append(self._solver.name)

    def _new_solver(
        self, matrix: Matrix, action: Action | None = None, like: "NewtonSystem | None" = None
    ) -> Solver:
        problem, source = self.problem, like._solver if like else None
        options = problem.options(self.space, matrix, **self._usage)
        # In 3-D, the coarse matrices of smoothed aggregates cost more than a set-up without.
        fits = problem.model.quadratic and not problem.box.bounded and problem.grid.tdim < 3
        usual = options["pc_type"] == "gamg" and not problem.petsc_options
        self._borrows = bool(source and source.has_hierarchy and fits and usual)
        return Solver(options, matrix, action, like=source if self._borrows else None)

    def _matrix_free(self, point: Evaluation, hessian: Action) -> tuple[Matrix, Action]:
        """The Newton operator, and a sparse matrix that matches it on rough functions."""
        constraint, P = self.problem.constraint, self.space.P
        weights = np.zeros(len(constraint.ends)) if self._weights is None else self._weights

        def product(z: Floats) -> Floats:
            v = P @ z
            return P.transposed_times(
                hessian @ v + constraint.D1_transposed(weights, constraint.D1(v))
            )

        shift = self.problem.roughness(point) * self.space.mass
        return self._penalized(weights, shift), Action(product)

    def steepest_descent(self, gradient: Floats) -> Floats:
        """The direction in an H¹-like metric. The line search finds its scale."""
        problem, P = self.problem, self.space.P
        grid = problem.grid
        weights = problem.constraint.D2_transposed(grid.volumes / problem.squared_widths)
        shift = self.space.mass * grid.volume ** (-2 / grid.tdim)
        matrix = EdgeMatrix(self.space).matrix(weights, shift)
        solver = Solver(problem.options(self.space, matrix, **self._usage), matrix)
        return P @ solver.solve(-P.transposed_times(gradient), 1e-3)
