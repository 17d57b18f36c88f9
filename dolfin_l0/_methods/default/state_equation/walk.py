"""What the compiled moves work on: a rank's vertices with their neighbours, and a model on them.

The few stiffest modes of an ill-posed f make every small change of an outline dear. So the model
can be *softened*: a cap Λ replaces f by its Moreau envelope, the minimum over v of
f(v) + ½ Λ |v - x|² in L². That turns each eigenvalue λ into λΛ / (λ + Λ).
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, issparse

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import total, totals
from ...._backend.kernels import Kernels
from ...._backend.matrices import Matrix
from ...._constraint.patch import Patch
from ...._steps.potts import moves
from ...._steps.problem import Problem
from .penalty import least_share
from .quadratic import Quadratic
from .regions import Pieces

KERNELS = Kernels(__file__)


class VertexGraph:
    """The cells around the owned vertices. Its ghosts include what ``sparse`` couples to those.

    Attributes:
        star: What a region of one vertex costs on average.
    """

    def __init__(self, problem: Problem, sparse: Matrix | None) -> None:
        self.problem, self.pieces, grid = problem, Pieces(problem), problem.grid
        patch, self.units = grid.overlapped(grid.units)
        coupled = np.empty(0, np.int64) if sparse is None else sparse.entries()[1] // grid.m
        ghosts = np.append(patch.ghosts, np.setdiff1d(coupled, patch.numbers))
        self.patch = Patch(grid.comm, grid.n, ghosts, patch.cells)
        self.star = grid.star * least_share(problem)
        first, star = moves.stars(patch.cells, grid.n)
        sizes = {"n": grid.n, "m": grid.m, "count": len(patch.cells), "corners": grid.corners}
        cells = {"cells": patch.cells, "star": star, "first": first, "units": self.units}
        ends = {"lower": problem.box.lower, "upper": problem.box.upper, "tallest": grid.tallest}
        self.struct = KERNELS.Graph(
            **sizes, **cells, **ends, on_values=problem.constraint.on_values
        )

    def outline(self, x: Floats) -> Mask:
        """The owned vertices of the cells in the support."""
        return self.problem.rules.beside(x)


class SoftenedModel:
    """A quadratic model on a vertex graph, with ``damping`` added to its diagonal."""

    def __init__(self, vertices: VertexGraph, about: Quadratic, damping: Floats) -> None:
        self.vertices, self.about, self.damping = vertices, about, damping
        H, patch, m, dofs = (
            about.H,
            vertices.patch,
            vertices.problem.grid.m,
            np.arange(len(about.x)),
        )
        shape = len(dofs), patch.n_local * m
        rest = csr_matrix((H.tail + damping, (dofs, dofs)), shape)
        if H.sparse is not None:
            (rows, columns, values), order = H.sparse.entries(), np.argsort(patch.numbers)
            places = order[np.searchsorted(patch.numbers, columns // m, sorter=order)]
            rows, columns = rows - patch.starts[H.comm.rank] * m, places * m + columns % m
            rest += csr_matrix((values, (rows, columns)), shape)
        U = (H.U.data, H.U.indptr, H.U.indices) if issparse(H.U) else (H.U, dofs[:0], dofs[:0])
        matrices = {"U": U[0], "U_first": U[1], "U_index": U[2], "dense": not issparse(H.U)}
        matrices |= {"R": rest.data, "R_first": rest.indptr, "R_index": rest.indices}
        centre = patch.local(about.x.reshape(-1, m))
        self.model = KERNELS.Model(k=H.U.shape[1], centre=centre, slope=about.slope, **matrices)
        self._floor = total(H.comm, H.rest) / total(H.comm, H.mass)  # the rest's mean eigenvalue
        self._residuals = about.residuals  # collective, while a rank may `pull` on its own

    def softening(self, cap: float) -> tuple[float, Floats]:
        """The factor on all of f, and the further ones on the eigenvectors' parts of it."""
        H = self.about.H
        return 1 / (1 + self._floor / cap), H.signs / (1 + H.eigenvalues / (cap + self._floor))

    def pull(self, coordinates: Floats, weights: Floats) -> Floats:
        """What U multiplies in the softened gradient, given Uᵀδ."""
        return weights * coordinates - (1 - weights) * self._residuals

    @cached_property
    def move_costs(self) -> tuple[Floats, Floats]:
        """Rising caps, and for each the mean cost of a change by 1 at a vertex of the outlines."""
        H, outline = self.about.H, self.vertices.outline(self.about.x)
        dofs = np.flatnonzero(
            np.repeat(outline | (total(H.comm, outline) == 0), self.vertices.struct.m)
        )
        dofs = dofs[:: 1 + len(dofs) // 1000]
        modes = np.zeros_like(H.eigenvalues)
        modes[: H.modes.shape[1]] = totals(H.comm, np.square(H.modes[dofs]).sum(axis=0))
        rest, count = total(H.comm, H.rest[dofs]), total(H.comm, len(dofs))
        caps = (H.eigenvalues.max(initial=self._floor) or 1.0) * np.geomspace(1e-14, 1e3, 40)
        costs = [scale * (rest + weights @ modes) for scale, weights in map(self.softening, caps)]
        return caps, np.array(costs) / (2 * count)
