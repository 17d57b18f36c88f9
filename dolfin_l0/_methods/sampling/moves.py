"""Chains of labels that are distributed like u, under one quadratic model of f.

The ranks take turns: one moves its own vertices of a chain while the others move other chains. The
few sums over all vertices that a move needs are the chain's *book*, which goes round with the turn.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_matrix

from ..._backend.arrays import Floats, Labels
from ..._backend.collective import anywhere, dot, total, totals
from ..._backend.kernels import Kernels
from ..._backend.tuning import Sampling
from ..default.state_equation.quadratic import Quadratic
from ..default.state_equation.walk import SoftenedModel, VertexGraph
from .draws import rows_of
from .materials import HELD, Materials

KERNELS = Kernels(__file__)


class Ground:
    """The mesh and the materials, as the moves need them. x is a typical function.

    Attributes:
        outline: The number of its vertices along the outlines.
        even: Whether all vertices have the same bounds.
    """

    def __init__(self, vertices: VertexGraph, materials: Materials, x: Floats) -> None:
        self.vertices, self.materials, self.problem = vertices, materials, vertices.problem
        problem, grid, values = self.problem, self.problem.grid, materials.values
        box, patch, count = problem.given_box, vertices.patch, int(grid.starts[-1])
        self.outline = total(grid.comm, vertices.outline(x))
        # Row i of these is for a vertex of a cell, and they are sorted by that vertex.
        order = np.argsort(patch.cells.ravel(), kind="stable")[: (patch.cells < grid.n).sum()]
        cells, corners = np.divmod(order, grid.corners)
        places = (corners[:, None] + np.arange(1, grid.corners)) % grid.corners
        others = patch.cells[cells[:, None], places]
        first = np.searchsorted(patch.cells.ravel()[order], np.arange(grid.n + 1))
        links = np.ones(others.size, bool), others.flatten(), first * (grid.corners - 1)
        near = csr_matrix(links, (grid.n, patch.n_local))
        near.sum_duplicates()
        partners = np.empty((grid.n, 32), np.int32)
        KERNELS.pair_off(grid.n, near.indptr, near.indices, Sampling.FARTHEST, partners)
        zero = np.flatnonzero(~(materials.low.any(axis=1) | materials.high.any(axis=1)))
        anyhow = 1.0 if problem.constraint.on_values else max(self.outline / 8, 32) / count
        self.struct = KERNELS.Ground(
            n=grid.n, m=grid.m, others=grid.corners - 1, materials=len(values),
            zero=zero[0] if len(zero) else HELD - 1, pairs=Sampling.PAIRS, partners=partners,
            neighbours=near.indices, first_neighbour=near.indptr, corners=others, first_cell=first,
            costs=vertices.units[cells] * grid.unit, lower=box.lower, upper=box.upper,
            shares=np.abs(values[:, None] - values).sum(axis=2) / (grid.tallest or 1.0),
            anyhow=min(anyhow, 0.5), on_values=problem.constraint.on_values,
            jumps=bool(grid.tallest),
        )  # fmt: skip

        prior, loose = materials.prior, box.lower < box.upper
        self.size = 0 if prior is None else values.size
        narrow = (box.lower > materials.low.min(axis=0)) | (box.upper < materials.high.max(axis=0))
        self.even = not anywhere(grid.comm, narrow & loose)
        # A draw of the values costs about as much as size² / 4 moves.
        every = max(self.size**2, 128) * count / (self.outline + 32) * (self.even and self.size > 0)
        mean, std = (
            np.broadcast_to(a, values.shape)
            for a in ((prior.mean, prior.std) if prior else (0, 1.0))
        )
        self.prior = KERNELS.Prior(size=self.size, every=int(every), mean=mean, precision=std**-2.0)

    def vector(self, labels: Labels, values: Floats) -> Floats:
        """The function with these labels on the owned vertices."""
        return rows_of(labels, values, self.problem.given_box.lower).ravel()


class Chains:
    """Chains with a row of ``labels`` and a table of ``values`` each. All but `walk` is collective.

    Attributes:
        books: For each chain: the model without its modes, the support, the modes' residuals, the
            values, and for unknown values the model's terms in them.
    """

    def __init__(self, ground: Ground, about: Quadratic, labels: Labels, values: Floats) -> None:
        self.ground, self.about, self._comm = ground, about, about.H.comm
        H, problem, size = about.H, ground.problem, ground.size
        rest = replace(about, slope=about.slope - H.U @ about.residuals)
        self.softened = SoftenedModel(ground.vertices, rest, 0 * about.x)
        self._structs = ground.struct, self.softened.model, ground.prior
        self._n, k = problem.grid.n, len(about.residuals)
        self.labels = np.zeros((len(labels), ground.vertices.patch.n_local), np.uint8)
        self.labels[:, : self._n] = labels
        self._fetch_ghosts()
        self._values = slice(2 + k, 2 + k + values[0].size)
        self.books = np.zeros((len(labels), self._values.stop + size * (1 + size + k)))
        for own, book in zip(self.labels, self.books, strict=True):
            KERNELS.tally(*self._structs, own, book)
        self.books = totals(self._comm, self.books)
        self.books[:, self._values] = values.reshape(len(labels), -1)
        for chain, book in enumerate(self.books):
            step = (x := self.vector(chain)) - about.x
            book[0] = dot(self._comm, step, rest.slope + H.rest_times(step) / 2)
            book[1] = problem.rules.measure(x)
            book[2 : 2 + k] = about.residuals + H.coordinates(step)
        self._offset = about.objective - about.residuals @ about.residuals / 2
        ends = [ground.materials.low.ravel()[:size], ground.materials.high.ravel()[:size]]
        self._limits = np.tile(ends, (len(labels), 1, 1))
        self._confine()

    def owned(self, chain: int) -> Labels:
        """A chain's labels on this rank's vertices."""
        return self.labels[chain, : self._n]

    def values(self, chain: int) -> Floats:
        """Its materials' values."""
        return self.books[chain, self._values].reshape(self.ground.materials.values.shape)

    def vector(self, chain: int) -> Floats:
        """Its function."""
        return self.ground.vector(self.owned(chain), self.values(chain))

    @property
    def supports(self) -> Floats:
        """The size of each chain's."""
        return self.books[:, 1]

    def objective(self, chain: int) -> float:
        """The model's f there."""
        z = self.books[chain, 2 : self._values.start]
        return float(self._offset + self.books[chain, 0] + self.about.H.signs @ z**2 / 2)

    def energies(self, weights: Floats, scales: Floats, prices: Floats) -> Floats:
        """Up to constants, with a row for each chain and a column for each row of the arguments."""
        squares = np.square(self.books[:, 2 : self._values.start])
        return scales * (self.books[:, :1] + squares @ weights.T / 2) + self.books[:, 1:2] * prices

    def walk(
        self, chain: int, weights: Floats, scale: float, price: float, sweeps: int, seed: int
    ) -> None:
        """Move this rank's vertices of a chain. No other rank may do so before an `exchange`."""
        state = self.labels[chain], self.books[chain], self._limits[chain]
        KERNELS.walk(*self._structs, weights, scale, price, *state, sweeps, seed)

    def exchange(self, movers: Floats) -> None:
        """Let all ranks know what has changed, given for each chain the rank that has moved it."""
        if self._comm.size > 1:
            self.books[movers != self._comm.rank] = 0
            self._comm.Allreduce(MPI.IN_PLACE, self.books)
            self._fetch_ghosts()
        self._confine()

    def _fetch_ghosts(self) -> None:
        if self._comm.size > 1:  # eight chains travel as one integer
            packed = np.zeros((self._n, -(-len(self.labels) // 8) * 8), np.uint8)
            packed[:, : len(self.labels)] = self.labels[:, : self._n].T
            ghosts = self.ground.vertices.patch.local(packed.view(np.int64))[self._n : -1]
            self.labels[:, self._n :] = ghosts.view(np.uint8)[:, : len(self.labels)].T

    def _confine(self) -> None:
        """Each value has to suit the bounds of all vertices that have it."""
        ground = self.ground
        if ground.size and not ground.even:
            self._limits[:] = ground.materials.low.ravel(), -ground.materials.high.ravel()
            for labels, limits in zip(self.labels, self._limits, strict=True):
                KERNELS.confine(ground.struct, labels, ground.size, limits)
            self._limits[:] = totals(self._comm, self._limits, MPI.MAX) * [[1], [-1]]
