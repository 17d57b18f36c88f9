"""Linear solves with a PETSc KSP: the default options, and failures as exceptions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from petsc4py import PETSc

import numpy as np

from .accuracy import Residuals
from .arrays import Floats
from .collective import largest
from .matrices import Action, Matrix

Options = Mapping[str, Any]

_PREFIX = "dolfin_l0_"
_ENOUGH = 1e-9  # as a true residual, whatever the tolerance
_REASONS = {
    value: name
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


class SolverError(RuntimeError):
    """A linear or nonlinear solve failed."""


JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}
"""All that a mass matrix needs."""

RECYCLING = {
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "1,12",
    "ksp_norm_type": "unpreconditioned",  # a good guess then needs no preconditioning at all
}
"""Start each solve from the best combination of the previous solutions."""


def multigrid(tdim: int, *, contrast: bool = False, long_rows: bool = False) -> dict[str, Any]:
    """CG with BoomerAMG where PETSc has hypre, and with GAMG where it has not.

    ``contrast`` is for matrices with strongly varying weights, each of which serves few solves.
    ``long_rows``, as a flat region with a long outline has, would fill GAMG's coarse matrices.
    """
    if PETSc.Sys.hasExternalPackage("hypre"):
        down, up = "l1-Gauss-Seidel", "backward-l1-Gauss-Seidel"
        # Since 3.24, the way down's sweep also stands in for a coarse solve where coarsening stops
        # early, as for a mass matrix. CG then needs that sweep to be symmetric by itself.
        if PETSc.Sys.getVersion() >= (3, 24):
            down = up = "l1scaled-SOR/Jacobi"
        return {
            "ksp_type": "cg",
            "pc_type": "hypre",
            "pc_hypre_type": "boomeramg",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_strong_threshold": 0.25 if tdim < 3 else 0.5,
            "pc_hypre_boomeramg_agg_nl": 1,
            "pc_hypre_boomeramg_no_CF": True,
            "pc_hypre_boomeramg_relax_type_down": down,
            "pc_hypre_boomeramg_relax_type_up": up,
        }
    options = {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.02,
        "pc_gamg_aggressive_coarsening": 1,
        "pc_gamg_square_0_mat_product_algorithm": "at*b",  # the fastest on several ranks
        "pc_gamg_coarse_eq_limit": 400,
        "pc_gamg_reuse_interpolation": True,
        "mg_levels_ksp_max_it": 1,
    }
    if contrast:
        # Chebyshev smoothing rests on an eigenvalue estimate, and is indefinite if that is low.
        options |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        # Smoothing the aggregates would cost more than all the iterations.
        if tdim == 3 or long_rows:
            options["pc_gamg_agg_nsmooths"] = 0
    return options


def small_factorization(ranks: int, kind: str) -> dict[str, Any]:
    """PETSc's own ``"lu"`` or ``"cholesky"``, without pivoting. Each rank factors a whole copy."""
    options = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
    if ranks > 1:
        options = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in options.items()}
    return {"ksp_type": "preonly"} | options


def has_mumps() -> bool:
    """Whether this PETSc was built with it."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def banded_cholesky(ranks: int) -> dict[str, Any]:
    """MUMPS, whose ordering QAMD is not misled by the flat regions' long rows.

    In parallel each rank factors its own overlapping piece, which is enough on a narrow support.
    MUMPS across the ranks is hardly faster, and its rounding differs from run to run.
    """
    options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 6}
    options |= {"mat_mumps_icntl_8": 0, "mat_mumps_icntl_14": 100}  # no scaling; spare workspace
    if ranks == 1:
        return {"ksp_type": "preonly"} | options
    pieces = {"ksp_type": "cg", "pc_type": "asm", "pc_asm_type": "basic", "pc_asm_overlap": 2}
    return pieces | {f"sub_{key}": value for key, value in options.items()}


def distributed_lu() -> dict[str, Any] | None:
    """A parallel LU factorization with pivoting, if this PETSc has one."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if has_mumps():
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return options | {"pc_factor_mat_solver_type": "superlu_dist"}
    return None


def overridden(defaults: Options, user: Options, krylov: Options | None = None) -> dict[str, Any]:
    """The user's options on top of the defaults that still make sense beside them.

    A preconditioner of their own gets the ``krylov`` method if one is given, as it must be for a
    matrix that may not be symmetric and definite.
    """
    if user.get("pc_type", defaults["pc_type"]) != defaults["pc_type"]:
        method = "cg" if defaults["ksp_type"] == "preonly" else defaults["ksp_type"]
        defaults = krylov or {"ksp_type": method}
    return {**defaults, **user}


class Solver:
    """A KSP whose options stay out of PETSc's global database between calls.

    Options can make a KSP report success for anything. So unless it has run a residual test at
    least as strict as the caller's, the true residual is checked, and the solution refined.

    A solver ``like`` another one takes over the interpolations that GAMG has found for that. They
    are most of a set-up, and the part that gains least from more ranks.

    Attributes:
        truncated: Whether the last solve ended short of its tolerance, as its caller allowed.
    """

    def __init__(
        self,
        options: Options,
        matrix: Matrix,
        action: Action | None = None,
        *,
        symmetric: bool = True,
        like: "Solver | None" = None,
    ) -> None:
        self.truncated = False
        self._options, self._symmetric = dict(options), symmetric
        if like is not None:
            coarse = small_factorization(matrix.mat.comm.size, "lu")
            self._options |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
            self._options |= {"pc_type": "mg", "pc_mg_galerkin": "both"}
        self._residuals: Residuals | None = None
        self._ksp = PETSc.KSP().create(matrix.mat.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setTolerances(atol=1e-300, max_it=2000)
        self._x, self._b = matrix.mat.createVecs()
        self.set_operator(matrix, action)
        if like is not None:
            pc, source = self._ksp.getPC(), like._ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(source.getMGLevels())
            for level in range(1, source.getMGLevels()):
                pc.setMGInterpolation(level, source.getMGInterpolation(level))
        with self._own_options():
            self._ksp.setFromOptions()
        if action is not None:  # or multigrid would smooth with the costly action
            self._ksp.getPC().setUseAmat(False)
        if self._ksp.getType() == "preonly" and (action is not None or not self.is_direct):
            self._ksp.setType("cg" if symmetric else "gmres")  # one application does not invert
        if self._ksp.getType() == "cg" and "ksp_norm_type" not in options:
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    @property
    def name(self) -> str:
        """The Krylov method and the preconditioner, as PETSc reports them."""
        return f"{self._ksp.getType()}+{self._ksp.getPC().getType()}"

    @property
    def iterations(self) -> int:
        """The number of iterations of the last solve."""
        return int(self._ksp.getIterationNumber())

    @property
    def is_direct(self) -> bool:
        """Whether the preconditioner is a full factorization."""
        return self._ksp.getPC().getType() in ("lu", "cholesky", "redundant")

    @property
    def has_hierarchy(self) -> bool:
        """Whether another solver can be made ``like`` it."""
        pc = self._ksp.getPC()
        return pc.getType() == "gamg" and not self._fresh and pc.getMGLevels() > 1

    @property
    def refreshes(self) -> bool:
        """Whether a new matrix of the same pattern costs it less than the first."""
        return self.factors or self._ksp.getPC().getType() in ("gamg", "mg")

    @property
    def factors(self) -> bool:
        """Whether the preconditioner is a factorization, of the whole or of each rank's piece."""
        return self.is_direct or self._ksp.getPC().getType() == "asm"

    @property
    def transposes(self) -> bool:
        """Whether it can solve with the transpose. With SuperLU_DIST, PETSc only says it does."""
        pc = self._ksp.getPC()
        if pc.getType() == "lu":
            return bool(pc.getFactorSolverType() != "superlu_dist")
        return self.is_direct

    def solve_rows(self, rows: Floats, rtol: float, *, transpose: bool = False) -> Floats:
        """Solve for each row as a right-hand side; with a factorization, for all at once."""
        solved = [self.solve(rows[0], rtol, transpose=transpose)] if self._fresh else []
        rest = rows[len(solved) :]
        able = not transpose or hasattr(PETSc.PC, "matApplyTranspose")
        if len(rest) > 1 and able and self._ksp.getType() == "preonly" and self.transposes:
            with suppress(SolverError):  # one by one, they can be refined
                return np.vstack([*solved, self._solve_block(rest, transpose)])
        return np.array(solved + [self.solve(b, rtol, transpose=transpose) for b in rest])

    def _solve_block(self, rows: Floats, transpose: bool) -> Floats:
        ksp, sizes = self._ksp, (self._b.getSizes(), (PETSc.DECIDE, len(rows)))
        B, X = (PETSc.Mat().createDense(sizes, comm=ksp.comm) for _ in range(2))
        for dense in (B, X):
            dense.setUp()
            dense.assemble()
        B.getDenseArray()[:] = rows.T
        (ksp.matSolveTranspose if transpose else ksp.matSolve)(B, X)
        result = X.getDenseArray().T.copy()
        for dense in (B, X):
            dense.destroy()
        weights = np.random.default_rng(0).standard_normal(len(rows))
        b, x = (np.einsum("i,ij->j", weights, block) for block in (rows, result))
        if self._checker().unmet(b, x, _ENOUGH, transpose) is not None:
            raise SolverError(f"The linear solver {self.name} is inaccurate.")
        return result

    def update_operator(self, matrix: Matrix, *, lag: bool) -> None:
        """Solve with a similar ``matrix`` of the same pattern, and keep what set-up can be kept.

        With ``lag`` the preconditioner stays as it is. Otherwise a factorization keeps its
        ordering, and GAMG its interpolation.
        """
        old, self._residuals = self._ksp.getOperators()[1], None
        if lag:
            self._ksp.setOperators(matrix.mat, old)
        else:
            matrix.mat.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._ksp.setOperators(old, old)

    def set_operator(self, matrix: Matrix, action: Action | None = None) -> None:
        """Solve with ``matrix`` from now on, or with ``action`` preconditioned by ``matrix``."""
        if self._symmetric and self._options.get("pc_type") == "gamg":  # it spares a transpose
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        operator = (
            matrix.mat if action is None else action.shell(matrix.mat.getSizes(), matrix.mat.comm)
        )
        self._ksp.setOperators(operator, matrix.mat)
        self._action = action
        self._residuals = None
        self._fresh = True

    def solve(
        self, b: Floats, rtol: float, *, transpose: bool = False, truncate: int | None = None
    ) -> Floats:
        """Solve to the relative tolerance ``rtol``.

        With ``truncate``, the result serves as a descent direction only: CG may end after that
        many iterations, or at negative curvature.
        """
        x, ksp = self._run(b, rtol, transpose, truncate), self._ksp
        tested = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        # A preconditioned norm is not the true one, but can be only so far from it.
        limit = 1e6 * rtol if tested and ksp.getTolerances()[0] <= rtol else max(rtol, _ENOUGH)
        if limit >= 1 or truncate is not None or self._action is not None:
            return x
        checker, sizes = self._checker(), []
        while (residual := checker.unmet(b, x, limit, transpose)) is not None:
            sizes.append(checker.norm(residual))
            if not sizes[-1] < np.inf or (len(sizes) > 2 and sizes[-1] > 0.25 * sizes[-3]):
                raise SolverError(
                    f"The linear solver {self.name} reports success, but leaves a relative "
                    f"residual of {sizes[-1] / (checker.norm(b) or 1.0):.2g}. Check that the "
                    "matrix is regular, or choose another solver or tolerance with petsc_options."
                )
            size = largest(ksp.comm.tompi4py(), np.abs(residual))  # against an absolute tolerance
            x = x + size * self._run(residual / size, rtol, transpose, None)
        return x

    def _checker(self) -> Residuals:
        if self._residuals is None:
            self._residuals = Residuals(Matrix(self._ksp.getOperators()[0]))
        return self._residuals

    def _run(self, b: Floats, rtol: float, transpose: bool, truncate: int | None) -> Floats:
        ksp = self._ksp
        if "ksp_rtol" not in self._options:
            ksp.setTolerances(rtol=rtol)
        may_truncate = truncate is not None and "ksp_max_it" not in self._options
        if "ksp_max_it" not in self._options:
            ksp.setTolerances(max_it=truncate or 2000)
        self._b.array_w[:] = b
        run = ksp.solveTranspose if transpose else ksp.solve
        if self._fresh:
            with self._own_options():  # multigrid reads its levels' options during set-up
                run(self._b, self._x)
            self._fresh = False
        else:
            run(self._b, self._x)
        if self._action is not None and self._action.error is not None:
            raise self._action.error
        reason = _REASONS.get(ksp.getConvergedReason())
        self.truncated = reason is not None
        if reason is not None and (solution := ksp.getSolution()) != self._x:
            solution.incRef()  # Chebyshev leaves a work vector here at a NaN, and frees it twice
        harmless = ("DIVERGED_MAX_IT", "DIVERGED_ITS", "DIVERGED_INDEFINITE_MAT")
        if reason is not None and not (may_truncate and reason in harmless):
            raise SolverError(
                f"The linear solver {self.name} failed with {reason} after "
                f"{ksp.getIterationNumber()} iterations. Check that the problem is convex and "
                "bounded below, or choose another solver with petsc_options."
            )
        return self._x.array_r.copy()

    @contextmanager
    def _own_options(self) -> Iterator[None]:
        database = PETSc.Options(_PREFIX)
        added = [key for key in self._options if not database.hasName(key)]
        for key in added:
            database[key] = self._options[key]
        try:
            yield
        except PETSc.Error as error:
            raise SolverError(
                f"PETSc could not run the solver with the options {self._options}: {error}"
            ) from None
        finally:
            for key in added:
                del database[key]
