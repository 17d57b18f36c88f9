"""A whole mesh and its groups as tables of vertices, in DOLFINx's order, on one rank."""

from dataclasses import dataclass, replace
from itertools import product

import basix
import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.hashing import row_keys

# A simplex's children, by the two vertices that each of theirs lies between. Bey's order for the
# tetrahedron keeps its descendants from degenerating.
_CHILDREN = {
    1: "00",
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def keys_of(rows: Ints) -> Ints:
    """A key for each entity that does not depend on the order of its vertices."""
    return row_keys(np.sort(rows, axis=1))


@dataclass(frozen=True)
class Tables:
    """The points, the cells, and the groups' entities by dimension and tag."""

    shape: str
    points: Floats
    cells: Ints
    groups: dict[tuple[int, int], Ints]

    @property
    def dim(self) -> int:
        """That of the cells."""
        return len(basix.topology(basix.CellType[self.shape])) - 1

    def entities(self, dim: int) -> Ints:
        """The vertices of each cell's entities, with repeats."""
        local = np.array(basix.topology(basix.CellType[self.shape])[dim])
        return self.cells[:, local].reshape(-1, local.shape[1])

    def facets(self) -> tuple[Ints, Ints]:
        """The distinct facets, and the number of cells at each."""
        rows = self.entities(self.dim - 1)
        _, first, counts = np.unique(keys_of(rows), return_index=True, return_counts=True)
        return rows[first], counts

    def renumbered(self, numbers: Ints, points: Floats) -> "Tables":
        """With each vertex k replaced by ``numbers[k]``."""
        groups = {key: numbers[rows] for key, rows in self.groups.items()}
        return Tables(self.shape, points, numbers[self.cells], groups)

    def refined(self) -> "Tables":
        """With each edge halved. DOLFINx 0.9 does that for simplices only, and one tag on each."""
        keys, places = _new_vertices(self.cells, self.dim, self.points)
        known, first = np.unique(keys, return_index=True)
        groups = {
            key: np.searchsorted(known, _new_vertices(rows, key[0], self.points)[0])
            for key, rows in self.groups.items()
        }
        cells = np.searchsorted(known, keys)
        return replace(
            self, points=places.reshape(keys.size, -1)[first], cells=cells, groups=groups
        )


def _new_vertices(rows: Ints, dim: int, points: Floats) -> tuple[Ints, Floats]:
    """The keys and places of the children's vertices. Each is the middle of some old ones."""
    count = rows.shape[1]
    if count == dim + 1:
        parents = [{*map(int, pair)} for pair in _CHILDREN[count].replace(",", "").split()]
    else:  # the smallest face of a box that holds two of its vertices
        pairs = product(range(count), repeat=2)
        parents = [{c for c in range(count) if not (c ^ a) & ~(a ^ b)} for a, b in pairs]
    keys = np.column_stack([keys_of(rows[:, sorted(old)]) for old in parents])
    places = np.stack([points[rows[:, sorted(old)]].mean(axis=1) for old in parents], axis=1)
    return keys.reshape(-1, count), places
