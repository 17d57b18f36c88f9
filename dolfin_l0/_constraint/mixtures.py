"""Mixtures: values between the levels on the two sides of an outline, which place it in a cell."""

import numpy as np

from .._backend.arrays import Floats, Ints
from .box import Box
from .differences import SupportConstraint

_SHORT = 0.998  # of the way to where another level is as near, so that rounding is never in doubt


def reach(levels: Floats, base: Floats, ways: Floats) -> Floats:
    """The share of each way that a value can go, while its ``base`` stays the nearest level."""
    most = np.full(len(base), 0.5)
    for level in levels:
        along = np.einsum("ik,ik->i", ways, level - base)
        squares = np.square(level - base).sum(axis=1)
        most = np.minimum(most, np.divide(squares, 2 * along, out=most.copy(), where=along > 0))
    return _SHORT * most


def shares(values: Floats, base: Floats, other: Floats) -> Floats:
    """How far each row of ``values`` lies from its ``base`` towards the ``other``, up to half."""
    way = other - base
    squares = np.square(way).sum(axis=-1)
    return (((values - base) * way).sum(axis=-1) / np.where(squares > 0, squares, 1)).clip(0, 0.5)


def partners(constraint: SupportConstraint, x: Floats, base: Floats) -> tuple[Ints, Ints]:
    """The edges from each vertex to those neighbours whose ``base`` x leans to. Collective.

    Among several in the same direction, they are the nearest in value.
    """
    grid = constraint.grid
    values, bases = grid.values(x), grid.values(base)
    ends = constraint.ends[constraint.D1(base).any(axis=1)]
    own, other = np.vstack([ends, ends[:, ::-1]]).T
    ways = bases[other] - bases[own]
    lengths = np.linalg.norm(ways, axis=1)
    scores = ((values - bases)[own] * ways).sum(axis=1) / lengths - 1e-9 * lengths
    best = np.full(grid.n_local + 1, -np.inf)
    np.maximum.at(best, own, scores)
    chosen = scores == grid.local(grid.collect(best, np.maximum))[own]
    return own[chosen], other[chosen]


class Band:
    """The functions whose nearest levels are ``base``, and that mix only along its outlines.

    Each of those dofs has one unknown: its share of the neighbouring level that x leans to.

    Attributes:
        dofs: The owned vertices that can mix.
        others: For each, the number of that level, and ``ways`` the step there from its own.
        box: The intervals of the shares.
    """

    def __init__(self, constraint: SupportConstraint, box: Box, base: Floats, x: Floats) -> None:
        assert box.levels is not None
        grid, self._base = constraint.grid, base.reshape(box.lower.shape)
        own, other = partners(constraint, x, base)
        kinds = np.full(grid.n_local + 1, -1)
        np.maximum.at(kinds, own, grid.local(box.nearest_kinds(base))[other])
        kinds = grid.collect(kinds, np.maximum)
        self.dofs = np.flatnonzero((kinds >= 0) & (box.lower < box.upper).any(axis=1))
        own_levels, self._whole = self._base[self.dofs], box
        self.others = kinds[self.dofs]
        self.ways = box.levels[self.others] - own_levels
        room = np.where(self.ways > 0, box.upper[self.dofs], box.lower[self.dofs]) - own_levels
        most = np.divide(room, self.ways, out=np.ones_like(room), where=self.ways != 0).min(axis=1)
        most = np.minimum(most, reach(box.levels, own_levels, self.ways))[:, None]
        self.box = Box(0 * most, most)

    def shares(self, x: Floats) -> Floats:
        """Those of the nearest function to x."""
        own = self._base[self.dofs]
        return self.box.clip(shares(x.reshape(self._base.shape)[self.dofs], own, own + self.ways))

    def vector(self, shares: Floats) -> Floats:
        """The function with these."""
        values = self._base.copy()
        values[self.dofs] += shares[:, None] * self.ways
        return self._whole.clip(values.ravel())

    def along(self, rows: Floats, power: int = 1) -> Floats:
        """Turn derivatives by the dofs, in rows, into derivatives by the shares."""
        own = rows.reshape(*self._base.shape, *rows.shape[1:])[self.dofs]
        return np.einsum("ia...,ia->i...", own, self.ways**power)
