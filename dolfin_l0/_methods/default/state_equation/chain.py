"""A chain: a function that is distributed like u, and changes by Metropolis moves.

A vertex takes a neighbour's value, a level or a value of its own, alone or together with a second
one. Each move costs a row of U. Between turns, the regions' values are fitted and regions merge.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...._backend.arrays import Floats, Ints
from ...._backend.collective import dot, totals
from ...._backend.tuning import Inverse
from .regions import Values
from .walk import KERNELS, SoftenedModel


@dataclass(frozen=True)
class ValueCosts:
    """Each value costs a ``fee``, and ½ ``ridge`` times its squared distance from ``centre``.

    Only with ``own_values`` may a vertex take one that none of its neighbours has. Values are
    ``loose`` if the data hardly tell them from the regions' sizes.
    """

    fee: float
    ridge: float
    centre: Floats
    own_values: bool
    loose: bool = False


@dataclass(frozen=True)
class SweepSettings:
    """The terms of a turn. A unit of support has one price ``above`` the budget, and one ``below``.

    With ``levels``, a vertex may take any of them, and the regions' values stay as they are.
    """

    cap: float
    temperature: float
    budget: int
    above: float
    below: float
    levels: Floats | None


class Chain:
    """Starts at x. Every method but `walk` is collective.

    Attributes:
        support: In the grid's units, as of the last `exchange`.
    """

    def __init__(self, softened: SoftenedModel, x: Floats, prior: ValueCosts) -> None:
        self.softened, self._prior, self._about = softened, prior, softened.about
        self._patch, self._graph = softened.vertices.patch, softened.vertices.struct
        self._x = self._patch.local(x.reshape(-1, self._graph.m))
        self._labels = np.full(len(self._x), -1, dtype=np.int32)
        rows, step = self._about.H.rows, x - self._about.x
        self._part = rows @ step if step.any() else np.zeros(rows.shape[0])  # this rank's, of Uᵀδ
        self._W = np.zeros((0, len(self._part)))
        self._label(self._labels[: self._patch.n].copy(), 0)

    @property
    def x(self) -> Floats:
        """The present vector."""
        return self._x[: self._patch.n].flatten()

    def objective(self, cap: float = np.inf) -> float:
        """f there by the model, with its modes softened by the cap."""
        about, comm, step = self._about, self._patch.comm, self.x - self._about.x
        bend = about.H.rest_times(step) + self.softened.damping * step
        lost = (1 - self.softened.softening(cap)[1]) @ (about.residuals + self._whole) ** 2
        modes = comm.bcast(self._whole @ self._whole - lost)
        return about.objective + dot(comm, step, about.slope + bend / 2) + modes / 2

    def loosen(self, settings: SweepSettings) -> None:
        """Let the next moves count on the regions' values following them, if those are few.

        A body with a loose value can neither grow nor shrink while that is held. Eliminating the
        values leaves a Schur complement.
        """
        self._B, self._give = np.zeros((0, len(self._part))), np.zeros(0)
        few = 0 < len(self._W) <= Inverse.SWEEPS  # each costs about a sweep
        if self._prior.loose and few and settings.levels is None:
            values, (scale, weights) = self._values(settings), self.softened.softening(settings.cap)
            root = values.inverse_root() * np.sqrt(scale)
            self._B = root @ (totals(self._patch.comm, self._W) * weights)
            self._give = root @ values.slope.ravel() / scale - self._B @ self._whole
        self._Z = self._about.H.U @ self._B.T if len(self._B) else np.zeros(0)

    def walk(self, settings: SweepSettings, sweeps: int, seed: int) -> None:
        """Move this rank's vertices. It takes a `loosen` before, and an `exchange` after."""
        scale, weights = self.softened.softening(settings.cap)
        levels = np.empty(0) if settings.levels is None else settings.levels
        turn = KERNELS.Turn(
            weights=weights,
            levels=levels,
            pull=self.softened.pull(self._whole, weights),
            Z=self._Z,
            give=self._give + self._B @ self._whole,
            values=len(self._B),
            scale=scale,
            above=settings.above,
            below=settings.below,
            fee=self._prior.fee * self._prior.own_values,
            temperature=settings.temperature,
            pairs=Inverse.PAIRS,
            level_count=len(levels),
            excess=self.support - settings.budget,
            sweeps=sweeps,
            seed=seed,
            own_values=self._prior.own_values,
        )
        KERNELS.walk(self._graph, self.softened.model, self._state, turn)

    def exchange(self) -> None:
        """Let every rank know what has changed."""
        patch, comm = self._patch, self._patch.comm
        if comm.size > 1:
            self._x[:] = patch.local(self._x[: patch.n])
            self._labels[:] = patch.local(self._labels[: patch.n], fill=-1)
        self.support = int(totals(comm, np.array([KERNELS.survey(self._graph, self._state)]))[0])
        self._whole = totals(comm, self._part)

    def fit(self, settings: SweepSettings) -> None:
        """Give the regions their best values."""
        if len(self._W) and settings.levels is None:
            values = self._values(settings)
            self._shift(values, self._patch.comm.bcast(values.fitted()))

    def merge(self, settings: SweepSettings) -> None:
        """Find the regions anew, and join neighbours for as long as the energy falls."""
        comm, free, pieces = (
            self._patch.comm,
            settings.levels is None,
            self.softened.vertices.pieces,
        )
        rows = min(Inverse.REGIONS, int(Inverse.ENTRIES / 10 / (len(self._part) + 1)))  # of W
        most, smallest = max(rows // self._graph.m, 2), 1 + self._prior.own_values
        while not self._graph.on_values:
            labels, count = pieces.labels(self.x, most, smallest)
            self._label(labels, count)
            self.fit(settings)
            values, shared = self._values(settings), np.zeros((count, count))
            KERNELS.borders(self._graph, self._state, count, shared)
            # What is freed below a budget gains nothing, or an object that has to shrink would go.
            needed = self.support - settings.budget if settings.above > settings.below else np.inf
            merged = values.merged(
                totals(comm, shared), settings.above, needed, self._prior.fee, free
            )
            if (merged := comm.bcast(merged)) is None:
                break
            self._shift(values, merged)
        if not free:  # a level that a vertex takes belongs to no region
            self._label(np.full(self._patch.n, -1, dtype=np.int32), 0)

    def _label(self, labels: Ints, count: int) -> None:
        """Take up new labels, of so many regions. Each old one leaves its part of W to one."""
        m, old = self._graph.m, self._labels[: len(labels)]
        heirs = np.full(len(self._W) // m + 1, -1, dtype=np.int32)
        heirs[old], heirs[-1] = labels, -1
        W = np.zeros((count * m, len(self._part)))
        for region in np.flatnonzero(heirs >= 0):
            W[heirs[region] * m :][:m] += self._W[region * m :][:m]
        self._W, old[:] = W, heirs[old]
        varies, active = np.zeros(self._graph.count, bool), np.zeros(len(self._x), bool)
        books = {"coordinates": self._part, "W": W, "varies": varies, "active": active}
        self._state = KERNELS.State(x=self._x, labels=self._labels, **books)
        KERNELS.relabel(self._graph, self.softened.model, self._state, labels)
        self.exchange()

    def _values(self, settings: SweepSettings) -> Values:
        comm, size, prior = self._patch.comm, len(self._W), self._prior
        sums, m = np.zeros((size, size + 1)), self._graph.m
        least = np.full((3, size // m, m), np.inf)
        KERNELS.moments(self._graph, self.softened.model, self._state, size, sums, least)
        sums, W, least = totals(comm, sums), totals(comm, self._W), totals(comm, least, MPI.MIN)
        lower, upper, c = np.where(np.isinf(least[2]), 0.0, least)  # a region may be empty by now
        scale, weights = self.softened.softening(settings.cap)
        slope = scale * (sums[:, -1] + W @ self.softened.pull(self._whole, weights))
        share = np.array_split(W, comm.size, axis=1)[comm.rank]
        weights = np.array_split(weights, comm.size)[comm.rank]
        share = share * np.sqrt(np.abs(weights))
        gram = share @ share.T - 2 * (less := share[:, weights < 0]) @ less.T
        A = scale * (sums[:, :-1] + totals(comm, gram)) + prior.ridge * np.eye(size)
        return Values(
            c, -lower, upper, slope.reshape(c.shape) + prior.ridge * (c - prior.centre), A
        )

    def _shift(self, old: Values, c: Floats) -> None:
        labelled = self._labels >= 0
        self._x[labelled] = c[self._labels[labelled]]
        self._part += (c - old.c).ravel() @ self._W
        self.exchange()
