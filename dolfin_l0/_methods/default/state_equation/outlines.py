"""The search on one band: merge regions, anneal their outlines, and end with a tabu search.

A few modes of an ill-posed problem are far stiffer than the rest, so that every single move costs
much, even where a pair of moves would gain. Annealing therefore starts on a model whose leading
eigenvalues are capped, and lifts the cap as it cools.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csr_matrix

from ...._backend.arrays import Floats, Ints
from ...._steps.potts.moves import stars
from . import moves
from .band import Nodes
from .preparation import joined, secants

_FOLLOWING = 10  # values that follow each move; a move's cost grows with the square of this
_STAGES = 5
_MOST_MERGES = 40  # rounds of them; with levels, a merge may add support
_SWEEPS = 50  # in each stage, and up to four times as many while the outlines have to shrink


@dataclass(frozen=True)
class Plan:
    """What to try on a band.

    Attributes:
        seed: For the random choices.
        heat: The first temperature, relative to the curvature of a typical move; 0 anneals not.
        cap: The number of leading modes to soften, relative to that of the nodes.
        price: Of a unit of support, if that takes the place of the budget.
        merges: How many pairs of regions to merge in any case.
        tolerated: Far above the budget, further pairs merge if that raises f by less than this.
        damping: The share of its diagonal that is added to the Hessian.
        secant: Whether to use the model of `secants`; None if the Hessian is constant.
        simplify: Whether to begin by merging neighbouring regions that have no flat cell.
        free_vertices: Whether a vertex may take a value of its own.
        values_only: Whether to leave the outlines as they are.
    """

    seed: int
    heat: float = 0.0
    cap: float = 0.0
    price: float | None = None
    merges: int = 0
    tolerated: float = 0.0
    damping: float = 0.0
    secant: bool | None = None
    simplify: bool = False
    free_vertices: bool = False
    values_only: bool = False


@dataclass(frozen=True)
class Proposal:
    """New values for the nodes, and f's change by the model used, by tangents and by secants."""

    values: Floats
    change: float = 0.0
    tangent: float = 0.0
    secant: float = 0.0


def search_band(nodes: Nodes, plan: Plan, levels: Floats | None, on_values: bool) -> Proposal:
    """Carry out the plan."""
    if nodes.movable == 0:
        return Proposal(nodes.values)
    corrected = nodes if plan.secant is None else secants(nodes)
    search = _Search(corrected if plan.secant else nodes, plan, levels, on_values)
    search.fit_values()
    if not plan.values_only:
        _reshape(search, plan)
    if not np.isfinite(search.x).all():
        return Proposal(nodes.values)
    step = (search.x - nodes.values).ravel()
    tangent, secant = (
        float(step @ (n.gradient + 0.5 * (n.sparse @ step)) + 0.5 * np.sum((n.U @ step) ** 2))
        for n in (nodes, corrected)
    )
    return Proposal(search.x, secant if plan.secant else tangent, tangent, secant)


def _reshape(search: "_Search", plan: Plan) -> None:
    for _ in range(plan.merges):
        search.merge(among=3)
    for _ in range(_MOST_MERGES):
        due = search.excess > 0.1 * search.budget if plan.price is None else plan.damping < 0.1
        if not due or not search.merge(1, plan.tolerated):
            break
    if plan.heat > 0:
        search.anneal()
    search.tabu()
    for _ in range(4):
        if search.excess > 0:
            search.merge(1, plan.tolerated)
            search.shrink()
            search.tabu()


class _Search:
    """A labelling of the nodes. Labels are regions or, if there are levels, those."""

    def __init__(self, nodes: Nodes, plan: Plan, levels: Floats | None, on_values: bool) -> None:
        self._nodes, self._plan, self._random = nodes, plan, np.random.default_rng(plan.seed)
        self._m, zero = nodes.values.shape[1], -1
        if levels is None:
            self._labels, values = nodes.regions.copy(), nodes.values
            if not plan.free_vertices:
                self._labels, values = joined(nodes, plan.simplify)
            self._values = np.zeros((self._labels.max() + 1 + 64 * plan.free_vertices, self._m))
            self._values[self._labels] = values
        else:
            self._values = levels.copy()
            self._labels = (
                (nodes.values[:, None] == levels).all(axis=2).argmax(axis=1).astype(np.int32)
            )
            zero = int(np.append(~levels.any(axis=1), True).argmax()) if on_values else -1
        first, star = stars(nodes.cells, nodes.movable)
        self._graph = moves.Graph(
            nodes.cells,
            nodes.units,
            first,
            star,
            nodes.lower,
            nodes.upper,
            levels is not None,
            plan.free_vertices,
            zero,
        )
        self._exact, sparse = nodes.U.T @ nodes.U, nodes.sparse.tocoo()
        self._exact[sparse.row, sparse.col] += sparse.data
        single = np.arange(nodes.movable * self._m)
        self._exact[single, single] *= 1 + plan.damping
        self._H, self._g = self._exact, nodes.gradient
        corners = nodes.values[nodes.cells]
        varying = (corners != (0 if on_values else corners[:, :1])).any(axis=(1, 2))
        self.budget = int(nodes.units @ varying) + nodes.slack
        self._gamma = 0.0

    @property
    def x(self) -> Floats:
        """The nodes' values."""
        return self._values[self._labels]

    @property
    def excess(self) -> int:
        """The support less the budget, if there is one."""
        return self._support() - self.budget if self._plan.price is None else 0

    def fit_values(self) -> None:
        """Minimize the model over the regions' values, within their bounds."""
        if self._graph.levels:
            return
        used, groups = np.unique(self._labels, return_inverse=True)
        A, slope = self._restricted(groups)
        low, high = (end[used].ravel() for end in self._bounds(self._labels, len(self._values)))
        c = self._values[used].ravel()
        for _ in range(20):
            free = np.where(slope > 0, c > low, c < high)
            step = np.zeros_like(c)
            step[free] = -_solve(A[np.ix_(free, free)], slope[free])
            for length in 0.5 ** np.arange(20):
                trial = np.clip(c + length * step, low, high)
                bend = A @ (trial - c)
                if (trial - c) @ (slope + 0.5 * bend) < 0:
                    break
            else:
                break
            done = np.array_equal(trial, c + step) and free.all()
            c, slope = trial, slope + bend
            if done or np.abs(step).max() <= 1e-9 * np.abs(c).max():
                break
        self._values[used] = c.reshape(-1, self._m)

    def merge(self, among: int, tolerated: float = np.inf) -> bool:
        """Join two regions: one of the ``among`` pairs that free support at the least cost."""
        nodes, m = self._nodes, self._m
        if nodes.cells.shape[1] == 1:  # no two nodes are neighbours
            return False
        key = nodes.regions.astype(np.int64) * self._graph.levels * len(self._values) + self._labels
        _, member, groups = np.unique(key, return_index=True, return_inverse=True)
        count, corners, x = len(member), groups[nodes.cells], self.x[member]
        shared = np.zeros((count, count))
        weights = nodes.units / np.maximum((np.diff(np.sort(corners)) > 0).sum(axis=1), 1) ** 2
        pairs = np.sort(
            [np.minimum(p, q) * count + np.maximum(p, q) for p, q in combinations(corners.T, 2)],
            axis=0,
        )
        np.add.at(shared.ravel(), pairs, weights * (np.diff(pairs, axis=0, prepend=-1) > 0))
        a, b = np.nonzero(
            (shared + shared.T) * (self._labels[member, None] != self._labels[member])
        )
        low, high = self._bounds(groups, count)
        A, slope = self._restricted(groups)
        A, slope, jump = A.reshape(count, m, count, m), slope.reshape(count, m), x[b] - x[a]
        if self._graph.levels:
            loss = (jump * (slope[a] + 0.5 * np.einsum("ikl,il->ik", A[a, :, a], jump))).sum(axis=1)
        else:  # with all values at their new optimum
            free = (low < high).ravel()
            inverse, flat = np.zeros((count * m, count * m)), A.reshape(count * m, -1)
            inverse[np.ix_(free, free)] = _solve(flat[np.ix_(free, free)], np.eye(free.sum()))
            C = np.einsum("akbk->abk", inverse.reshape(A.shape))
            loss = 0.5 * (jump**2 / np.maximum(C[a, a] + C[b, b] - 2 * C[a, b], 1e-100)).sum(axis=1)
        sizes = np.bincount(groups, nodes.sizes)
        possible = ((low[a] <= x[b]) & (x[b] <= high[a])).all(axis=1)
        if not self._graph.levels:  # either order gives the same, so let the smaller one go
            fits = ((low[b] <= x[a]) & (x[a] <= high[b])).all(axis=1)
            possible &= ~fits | (sizes[a] + (a - b) / (2 * count) < sizes[b])
        worth, price = (shared + shared.T)[a, b], self._plan.price
        possible &= loss <= (price * worth if price is not None and among == 1 else tolerated)
        if not possible.any():
            return False
        if among == 1 and price is None:  # what is freed beyond the excess is no gain
            worth = np.minimum(worth, max(self.excess, 0.1 * self.budget, 1))
        order = np.flatnonzero(possible)[np.argsort((loss / worth)[possible])]
        chosen, taken = [self._random.choice(order[:among])], np.zeros(count, dtype=bool)
        for pair in order[: count // 8] if among == 1 and count > 32 else chosen:
            if not (taken[a[pair]] or taken[b[pair]]):
                self._labels[groups == a[pair]] = self._labels[member[b[pair]]]
                taken[[a[pair], b[pair]]] = True
        self.fit_values()
        return True

    def anneal(self) -> None:
        """Cool, lift the cap, and bring the support down to the budget, all in step."""
        nodes, plan = self._nodes, self._plan
        cap = min(plan.cap * nodes.movable * self._m, len(nodes.eigenvalues) - 1)
        # Room to move: a few per cent of the budget, but no more than a long outline can shed.
        room = min(0.06 * self.budget, 20 * nodes.units.mean())
        surplus, temperature = min(max(self.excess, room), 0.3 * self.budget), 0.0
        for t in np.linspace(0, 1, _STAGES):
            if (k := round(cap * (1 - 0.85 * t))) > 0:
                share, modes = 1 - nodes.eigenvalues[k] / nodes.eigenvalues[:k], nodes.U[:k]
                self._H = (modes.T * -share) @ modes
                self._H += self._exact
                self._g = nodes.gradient - (share * nodes.residuals[:k]) @ modes
                self.fit_values()
            temperature = temperature or plan.heat * self._typical_move()
            allowance = int(surplus * (1 - t) ** 2)
            for _ in range(4):
                self._walk(_SWEEPS, temperature * 0.3**t, 0.35 * 0.4**t, allowance)
                if self.excess <= allowance + room / 6:
                    break
        self._H, self._g = self._exact, nodes.gradient
        self.fit_values()

    def shrink(self) -> None:
        """Anneal at the price's own temperature, for as long as the support exceeds the budget."""
        for roughness in (0.3, 0.2, 0.15, 0.1):
            if self.excess > 0:
                self._walk(2 * _SWEEPS, 0.01 * self._typical_move(), roughness)

    def tabu(self) -> None:
        """Find the best labelling nearby that fits the budget."""
        self._walk(min(40 + 2 * self._nodes.movable, 500))
        self.fit_values()

    def _walk(
        self, steps: int, temperature: float = 0.0, roughness: float = 0.0, allowance: int = 0
    ) -> None:
        nodes, labels, m, count = self._nodes, self._labels, self._m, len(self._values)
        sizes = np.bincount(labels, nodes.sizes, count).astype(np.int64)
        low, high = self._bounds(labels, count)
        following = (sizes >= 3) & (low < high).any(axis=1) & (not self._graph.levels)
        large = np.argsort(-sizes * following)[: min(following.sum(), max(_FOLLOWING // m, 1))]
        slots = np.full(count, -1)
        slots[large] = m * np.arange(len(large))
        rows = np.kron(labels == large[:, None], np.eye(m))
        G, W = self._gradient(), rows @ self._H
        model = moves.Quadratic(self._H, G, slots, np.repeat(large, m), W, W @ rows.T, rows @ G)
        state = moves.Labelling(labels, self._values, low, high, sizes)
        price = (temperature or self._typical_move()) / nodes.units.mean()
        gamma = min(max(self._gamma or price, 1e-3 * price), 1e6 * price)
        noise = self._random.gumbel(size=1024), int(self._random.integers(2**30))
        limits = self.excess - allowance, gamma, False, temperature, roughness, steps
        if self._plan.price is not None:
            limits = 0, self._plan.price, True, temperature, roughness, steps
        self._gamma = moves.walk(self._graph, state, model, *limits, *noise)

    def _typical_move(self) -> float:
        """The median of ½ δᵀHδ over the moves across the outlines."""
        cells, x = self._nodes.cells, self.x
        curvature = self._H.diagonal().reshape(x.shape)
        ends, others = cells.ravel(), np.roll(cells, 1, axis=1).ravel()
        costs = 0.5 * (curvature[ends] * (x[ends] - x[others]) ** 2).sum(axis=1)
        costs = costs[(ends < self._nodes.movable) & (costs > 0)]
        if len(costs) == 0:
            slope = np.abs(self._gradient()).max() * (np.ptp(self._values) or 1.0)
            return float(slope) or 1e-300
        return float(np.median(costs))

    def _support(self) -> int:
        corners, zero = self._labels[self._nodes.cells], self._graph.zero
        varying = (corners != (zero if zero >= 0 else corners[:, :1])).any(axis=1)
        return int(self._nodes.units @ varying)

    def _gradient(self) -> Floats:
        return self._g + self._H @ (self.x - self._nodes.values).ravel()

    def _restricted(self, groups: Ints) -> tuple[Floats, Floats]:
        """The Hessian and gradient for one value in each group of nodes."""
        rows = (self._m * groups[:, None] + np.arange(self._m)).ravel()
        sums = csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        W = sums @ self._H
        return sums @ W.T, sums @ self._g + W @ (self.x - self._nodes.values).ravel()

    def _bounds(self, groups: Ints, count: int) -> tuple[Floats, Floats]:
        low, high = np.full((count, self._m), -np.inf), np.full((count, self._m), np.inf)
        np.maximum.at(low, groups, self._nodes.lower)
        np.minimum.at(high, groups, self._nodes.upper)
        return low, high


def _solve(A: Floats, b: Floats) -> Floats:
    """With a shift, for the values that f does not depend on."""
    diagonal = np.abs(A.diagonal())
    diagonal = diagonal + 1e-6 * diagonal.max(initial=0) + 1e-200
    for shift in (1e-11, 1e-7, 1e-3, 1.0):
        try:
            return cho_solve(
                cho_factor(A + np.diag(shift * diagonal), check_finite=False), b, check_finite=False
            )
        except LinAlgError:
            continue
    return np.zeros_like(b)
