"""How the extras follow a change of the sharp part, by a Gauss-Newton model of f.

The data inform few modes of the background. Its prior has the variance 1 in each, so their factors
are further parameters, and one small matrix A is the Hessian in all of those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import total, totals
from ..._backend.low_rank import eigenpairs
from ..._backend.matrices import Action
from ..._backend.smooth import conjugate_gradients
from ..._backend.tuning import Eliminating
from .smooth import Matern

_BLOCK = 32


class Extras(NamedTuple):
    """The background b, its ``dual`` C⁻¹ b, and the parameters. Also a change of those."""

    field: Floats
    dual: Floats
    parameters: Floats

    def plus(self, other: "Extras", factor: float = 1.0) -> "Extras":
        """With a multiple of another added."""
        return Extras(*(a + factor * b for a, b in zip(self, other, strict=True)))

    @classmethod
    def split(cls, flat: Floats, size: int) -> "Extras":
        """Undo their concatenation, for a background of this size."""
        return cls(*np.split(flat, [size, 2 * size]))


@dataclass(frozen=True)
class Modes:
    """Rows φ of the background with their ``duals`` ψ = C⁻¹ φ, such that φᵢ · ψⱼ = δᵢⱼ."""

    fields: Floats
    duals: Floats


def informed(comm: MPI.Comm, field: Matern, H: Callable[[Floats], Floats]) -> tuple[Modes, Floats]:
    """The modes in which H outweighs the prior most, and H times each; by block Lanczos steps."""
    block = field.noise(_BLOCK) / field.std
    most = np.clip(Eliminating.ENTRIES / total(comm, block.shape[1]), *Eliminating.MODES)
    fields = duals = bent = block[:0]
    while len(fields) < most:
        for _ in range(2):  # the second pass removes the rounding of the first
            block = block - totals(comm, block @ fields.T) @ duals
        values, vectors = eigenpairs(comm, (new := field.times(block)) @ block.T)
        if not (
            kept := values > max(Eliminating.FAINT**2 * bool(len(fields)), 1e-8 * values[0])
        ).any():
            break
        mix = (vectors[:, kept] / np.sqrt(values[kept])).T
        fields, duals = np.vstack([fields, mix @ new]), np.vstack([duals, mix @ block])
        bent = np.vstack([bent, block := H(fields[len(bent) :])])
    values, vectors = eigenpairs(comm, fields @ bent.T)
    mix = vectors[:, values > Eliminating.FAINT].T
    return Modes(mix @ fields, mix @ duals), mix @ bent


class Response:
    """The vector y has the factors of the ``modes``, and then the parameters.

    Args:
        bent: The Hessian of f times each mode.
        rows: The parameters' rows of it, as `Evaluation.parameter_rows` gives them.
        free: The parameters that no bound holds.
        damping: What is added to their curvatures.

    Attributes:
        root: Rows L with LᵀL = A⁻¹, on the entries of y that are free and that f depends on.
        less: Rows V such that fitting y takes VᵀV off the Hessian.
        taken: The degrees of freedom that fitting y takes from the data.
    """

    def __init__(
        self, comm: MPI.Comm, modes: Modes, bent: Floats, rows: Floats, free: Mask, damping: Floats
    ) -> None:
        self._comm, self.modes, self.bent, self.rows, self.free = comm, modes, bent, rows, free
        self.damping = damping
        count, (mixed, own) = len(bent), np.hsplit(rows, [bent.shape[1]])
        B = np.vstack([bent, mixed])
        A = np.zeros((len(B), len(B)))
        A[:, :count] = totals(comm, B @ modes.fields.T) + np.eye(len(B), count)
        A[:count, count:], A[count:, count:] = A[count:, :count].T, own + np.diag(damping)
        used = (
            np.append(np.ones(count, bool), free) & (A.diagonal() > 0) & np.isfinite(A.diagonal())
        )
        scale = np.where(used, np.where(used, A.diagonal(), 1.0) ** -0.5, 0.0)
        values, vectors = eigenpairs(comm, A * np.outer(scale, scale) * (comm.rank == 0))
        self.root = (vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])).T * scale
        self.less = self.root @ B
        self.taken = len(self.root) - float(np.sum(self.root[:, :count] ** 2))

    def following(self, changes: Floats) -> list[Floats]:
        """For a change of the sharp part, or rows of them, those of the two parts of y."""
        return self._split(-totals(self._comm, changes @ self.less.T) @ self.root)

    def pulled(self, by_modes: Floats, by_parameters: Floats) -> Floats:
        """The transpose of that, for derivatives."""
        return -(np.concatenate([by_modes, by_parameters], axis=-1) @ self.root.T) @ self.less

    def step(
        self,
        field: Matern | None,
        H: Action,
        rows: Floats,
        negligible: float,
        load: Floats,
    ) -> Floats:
        """The Hessian's inverse times a load. A background takes CG, for all its modes.

        Both are concatenated `Extras`, and the load has no dual. So CG carries that of the step
        along, and never needs C⁻¹. ``H`` and the parameters' ``rows`` may be newer than this.
        """
        comm, size = self._comm, self.bent.shape[1]
        if field is None:
            return np.concatenate(self._preconditioned(None, Extras.split(load, size)))
        mixed, block = np.hsplit(rows, [size])
        own = np.s_[
            : None if comm.rank == 0 else 2 * size
        ]  # for PETSc, one rank has the parameters

        def whole(part: Floats) -> Extras:
            extras = Extras.split(part, size)
            return extras._replace(parameters=comm.bcast(extras.parameters))

        def product(part: Floats) -> Floats:
            way, dual, changes = whole(part)
            second = totals(comm, mixed @ way) + (block + np.diag(self.damping)) @ changes
            first = H @ way + changes @ mixed + dual
            return np.concatenate([first, 0 * first, second * self.free])[own]

        def inverse(part: Floats) -> Floats:
            return np.concatenate(self._preconditioned(field, whole(part)))[own]

        limits = load[own], 0.007, Eliminating.ITERATIONS
        step = conjugate_gradients(comm, product, inverse, *limits, enough=negligible)[0]
        return np.concatenate(whole(step))

    def scattered(self, count: int, random: np.random.Generator) -> list[Floats]:
        """Rows with the covariance A⁻¹."""
        return self._split(random.standard_normal((count, len(self.root))) @ self.root)

    def _preconditioned(self, field: Matern | None, load: Extras) -> Extras:
        """Beside the modes, the prior stands for the Hessian."""
        fields, duals, (by_field, _, by_parameters) = self.modes.fields, self.modes.duals, load
        by_modes = totals(self._comm, fields @ by_field)
        factors, parameters = self._split(
            self.root @ np.append(by_modes, by_parameters) @ self.root
        )
        if field is None:
            return Extras(0 * by_field, 0 * by_field, parameters)
        rest = by_field - by_modes @ duals
        return Extras(
            field.times(rest[None])[0] + factors @ fields, rest + factors @ duals, parameters
        )

    def _split(self, y: Floats) -> list[Floats]:
        return np.split(y, [len(self.bent)], axis=-1)
