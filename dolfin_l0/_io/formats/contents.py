"""What a mesh file holds, as plain arrays."""

from dataclasses import dataclass, field, replace

import numpy as np

UNTAGGED = -(2**31)
# Each shape's dimension and number of vertices
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
_TAG_FIELDS = ("gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref", "MaterialIDs")


class UnusableError(ValueError):
    """A cause that is known, as a clause about the file. Any other error means damage."""


@dataclass
class Block:
    """Cells of one shape, with their vertices first and in the order of Gmsh and VTK.

    ``fields`` are numbers for each cell, among which `choose_tags` finds the ``tags``.
    """

    shape: str
    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None = None
    fields: dict[str, np.ndarray] = field(default_factory=dict)

    def tagged(self, tag: int) -> "Block":
        """The same cells, all in one group."""
        return replace(self, tags=np.full(len(self.nodes), tag))


@dataclass
class Contents:
    """The points and the blocks. A cell that is in several groups occurs once for each.

    Attributes:
        names: Those of the groups, by dimension and tag.
        geometry_dim: The highest dimension of the geometry that was meshed, if the file says it.
        in_pieces: Whether each of several pieces has its own copy of the nodes on their seams.
        notes: Clauses on what the user should be warned of.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    geometry_dim: int = 0
    in_pieces: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        points = np.asarray(self.points, dtype=np.float64)
        points = points if points.size else np.empty((0, 3))
        self.points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def add_piece(self, other: "Contents") -> None:
        """Append its points and cells."""
        self.blocks += [replace(b, nodes=b.nodes + len(self.points)) for b in other.blocks]
        self.points, self.in_pieces = np.vstack([self.points, other.points]), True


def positions(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of a file's own numbers stands in its list of them."""
    if not np.isin(wanted, numbers).all():
        raise ValueError("it refers to nodes or cells that it does not have")
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], wanted)]


def choose_tags(contents: Contents, wanted: str | None) -> None:
    """For each dimension take the field ``wanted``, one with a usual name, or the only one."""
    for dim in range(4):
        blocks = [block for block in contents.blocks if block.dim == dim]
        for block in blocks:  # real numbers are tags only if their name says so
            block.fields = {
                name: values
                for name, values in block.fields.items()
                if values.dtype.kind in "iu"
                or (name in (wanted, *_TAG_FIELDS) and np.array_equal(values, np.round(values)))
            }
        names = list(dict.fromkeys(name for block in blocks for name in block.fields))
        usable = [name for name in names if not name.startswith(("vtk", "gmsh:geometrical"))]
        chosen = [name for name in (wanted, *_TAG_FIELDS) if name in names] or usable[:1]
        if len(usable) > 1 and chosen[0] not in (wanted, *_TAG_FIELDS):
            listed = ", ".join(map(repr, usable))
            note = f"has several fields that may be tags, {listed}. Choose one with tag_field="
            contents.notes += [note] * (note not in contents.notes)
            continue
        for block in (block for block in blocks if chosen and chosen[0] in block.fields):
            values = block.fields[chosen[0]].ravel()
            # Legacy FEniCS leaves the largest integer on what it has not marked.
            usual = np.abs(values.astype(float)) < 2**31
            block.tags = np.where(usual, values.astype(np.int64), UNTAGGED)
