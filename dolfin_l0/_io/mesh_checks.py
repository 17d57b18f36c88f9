"""From what a file holds to a valid mesh. Whatever is changed or left out on the way is noted."""

from dataclasses import dataclass, replace

import basix
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._backend.arrays import Floats, Ints
from .cell_tables import Tables, keys_of
from .formats.contents import SHAPES, UNTAGGED, Block, Contents

BOX_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
_KINDS = ("point", "line", "face", "volume")
_GMSH_KINDS = ("Point", "Curve", "Surface", "Volume")


@dataclass(frozen=True)
class Cleaned:
    """The mesh, its groups' names, and clauses about the file that the user should hear."""

    tables: Tables
    names: dict[tuple[int, int], str]
    notes: list[str]


def add_tags(contents: Contents, other: Contents) -> None:
    """Take over the groups of another file, whose nodes are matched by their places."""
    if not any(block.tags is not None for block in other.blocks):
        raise ValueError("; it ".join(["it has no tags", *other.notes]))
    numbers = np.arange(len(other.points))
    if not np.array_equal(other.points, contents.points):
        used = np.unique(np.concatenate([block.nodes.ravel() for block in contents.blocks]))
        distances, nearest = KDTree(contents.points[used]).query(other.points)
        numbers = used[nearest]
        far = distances > 1e-6 * np.ptp(contents.points, axis=0).max()
        if any(far[_vertices(block)].any() for block in other.blocks if block.shape in SHAPES):
            raise ValueError("it has nodes that the mesh has not, so it belongs to another one")
    for block in (block for block in other.blocks if block.tags is not None):
        contents.blocks.append(replace(block, nodes=numbers[block.nodes]))
    contents.names |= other.names
    contents.notes += other.notes


def clean(contents: Contents, dim: int | None, merge: bool | None) -> Cleaned:
    """The cells of the highest dimension, and the groups. Raises a clause as a ValueError."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    notes = list(contents.notes)
    tables = _tables(contents.points, blocks, notes)
    if dim not in (None, tables.dim):
        raise ValueError(f"its cells have the dimension {tables.dim}, and not dim = {dim}")
    if not np.isfinite(tables.points[np.unique(tables.cells)]).all():
        raise ValueError("some of its coordinates are not finite")
    if merge or (contents.in_pieces and merge is None):
        tables = tables.renumbered(_first_at_each_place(tables), tables.points)
    # A cell in two groups is listed twice.
    first = np.sort(np.unique(keys_of(tables.cells), return_index=True)[1])
    tables = _attached(replace(tables, cells=tables.cells[first]), contents.names, notes)
    tables = _without_unused(tables)
    _check_cells(tables)
    facets, counts = tables.facets()
    if counts.max() > 2:
        place = tables.points[facets[counts.argmax()]].mean(axis=0).round(6).tolist()
        raise ValueError(
            f"{np.sum(counts > 2)} of its facets belong to more than two cells, one at {place}. "
            "Branching meshes are not supported"
        )
    if dim is None:
        _check_dimension(tables, contents.geometry_dim, closed=counts.min() == 2, notes=notes)
    if merge is not False and tables.dim > 1:
        _check_conforming(tables, facets[counts == 1])
    if merge is None:
        _note_coincident(tables, np.unique(facets[counts == 1]), notes)
    return Cleaned(tables, contents.names, notes)


def _vertices(block: Block) -> Ints:
    dim, count = SHAPES[block.shape]
    return block.nodes[:, BOX_ORDER[:count] if count > dim + 1 else slice(count)]


def _tables(points: Floats, blocks: list[Block], notes: list[str]) -> Tables:
    """Cells of lower dimension that are in no group get the tag UNTAGGED."""
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise ValueError("it has no cells" + ", only points" * bool(len(points)))
    shapes = sorted({block.shape for block in blocks if block.dim == tdim})
    if len(shapes) > 1 or shapes[0] not in SHAPES:
        raise ValueError(
            f"it has cells of type {', '.join(shapes)}, but all must be of one of the types "
            f"{', '.join(list(SHAPES)[1:])}. Mesh it again; in Gmsh without Recombine, or with "
            "Mesh.SubdivisionAlgorithm"
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise ValueError("its cells refer to nodes that it does not have")
    if any(b.dim == tdim and b.nodes.shape[1] > SHAPES[b.shape][1] for b in blocks):
        notes.append("has cells of higher order; only their vertices are used")
    own = [kinds[0].name for kinds in basix.cell.subentity_types(basix.CellType[shapes[0]])]
    parts: dict[tuple[int, int], list[Ints]] = {}
    for block in blocks:
        if block.shape != own[block.dim]:
            notes.append(f"has {len(block.nodes)} cells of type {block.shape} that were left out")
            continue
        tags = np.full(len(block.nodes), UNTAGGED) if block.tags is None else block.tags
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(values, np.split(_vertices(block)[order], starts[1:]), strict=True):
            parts.setdefault((block.dim, int(tag)), []).append(rows)
    groups = {key: np.concatenate(rows) for key, rows in parts.items()}
    cells = np.concatenate([_vertices(block) for block in blocks if block.dim == tdim])
    return Tables(shapes[0], points, cells, groups)


def _attached(tables: Tables, names: dict[tuple[int, int], str], notes: list[str]) -> Tables:
    """Keep what is a vertex, edge or facet of a cell. Tags that are all zero are no tags."""
    groups = {}
    for dim in sorted({dim for dim, _ in tables.groups}):
        known = np.unique(keys_of(tables.entities(dim)))
        tags = sorted(tag for other, tag in tables.groups if other == dim)
        blank = set(tags) <= {0, UNTAGGED} and (dim, 0) not in names
        for tag in tags:
            keys, first = np.unique(keys_of(tables.groups[dim, tag]), return_index=True)
            found = known[np.searchsorted(known, keys) % len(known)] == keys
            if grouped := tag != UNTAGGED and not blank:
                groups[dim, tag] = tables.groups[dim, tag][first[found]]
            # Sets of nodes include those within the edges of curved cells.
            if found.all() or (dim == 0 and (found.any() or not grouped)):
                continue
            name = f" ({names[dim, tag]})" if (dim, tag) in names else ""
            entity = "facet" if dim == tables.dim - 1 else ("vertex", "edge")[dim]
            notes.append(
                f"has {np.sum(~found)} {_KINDS[dim]}(s){f' with the tag {tag}{name}' * grouped} "
                f"that match no {entity} of the cells, and were left out. If they only have nodes "
                "of their own, pass merge=True"
            )
    return replace(tables, groups=groups)


def _without_unused(tables: Tables) -> Tables:
    """Drop the nodes of no cell, and trailing coordinates that are zero."""
    used = np.unique(tables.cells)
    numbers, points = np.full(len(tables.points), -1), tables.points[used]
    numbers[used], extent = np.arange(len(used)), np.ptp(points, axis=0).max()
    while points.shape[1] > tables.dim and np.abs(points[:, -1]).max() <= 1e-13 * extent:
        points = points[:, :-1]
    return tables.renumbered(numbers, np.ascontiguousarray(points))


def _check_cells(tables: Tables) -> None:
    """By the Jacobians at Gauss's points, since a corner may well have a straight angle."""
    kind, corners = basix.CellType[tables.shape], tables.points[tables.cells]
    element = basix.create_element(basix.ElementFamily.P, kind, 1)
    places = basix.make_quadrature(kind, 1 if corners.shape[1] == tables.dim + 1 else 3)[0]
    corners = corners - corners[:, :1]
    flat, folded, first = np.zeros(len(corners), bool), np.zeros(len(corners), bool), None
    for slopes in element.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2):
        J = (slopes @ corners).transpose(0, 2, 1)
        heights = np.abs(np.diagonal(np.linalg.qr(J, mode="r"), axis1=1, axis2=2))
        flat |= heights.min(axis=1) <= 1e-13 * np.abs(corners).max(axis=(1, 2))
        if first is not None:
            folded |= np.linalg.det(first.transpose(0, 2, 1) @ J) < 0
        first = J if first is None else first
    collapsed = (np.diff(np.sort(tables.cells, axis=1), axis=1) == 0).any(axis=1)
    faults = {"have zero volume": flat, "repeat a vertex": collapsed, "are folded over": folded}
    for fault, cells in faults.items():
        if cells.any():
            centre = tables.points[tables.cells[cells.argmax()]].mean(axis=0).round(6).tolist()
            raise ValueError(
                f"{cells.sum()} of its cells {fault}, the first at {centre}. Repair them, or mesh "
                "it again"
            )


def _check_conforming(tables: Tables, boundary: Ints) -> None:
    """Around a hanging node, facets have one cell each. So it lies within one of their edges."""
    if not len(boundary):
        return
    sides = {2: [[0, 1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
    a, b = tables.points[boundary[:, sides[boundary.shape[1]]].reshape(-1, 2).T]
    nodes, way = tables.points[np.unique(boundary)], (b - a)[:, None]
    near = nodes[KDTree(nodes).query((a + b) / 2, k=range(1, min(len(nodes), 6) + 1))[1]]
    squares = np.square(way).sum(axis=2)
    along = ((near - a[:, None]) * way).sum(axis=2) / squares
    aside = np.square(near - a[:, None] - along[..., None] * way).sum(axis=2) / squares
    if len(hanging := np.unique(near[(np.abs(along - 0.5) < 0.499) & (aside < 1e-10)], axis=0)):
        raise ValueError(
            f"it has {len(hanging)} hanging nodes, one at {hanging[0].round(6).tolist()}, where it "
            "would fall apart: cells must meet in whole facets. For a quadtree or an octree, take "
            "a conforming mesh for u, and map its values to the tree's cells in your model"
        )


def _check_dimension(tables: Tables, geometry_dim: int, closed: bool, notes: list[str]) -> None:
    """Gmsh saves only the cells in physical groups, which may leave nothing but a boundary."""
    tdim = tables.dim
    count = sum(dim == tdim for dim, _ in tables.groups)
    suspect = count or (closed and tdim == 1)
    if tdim == 3 or not (geometry_dim > tdim or (suspect and tables.points.shape[1] > tdim)):
        return
    clause = (
        f"has {('lines', 'surfaces')[tdim - 1]} only, which may be the boundary of the domain. "
        "Gmsh saves just the cells in physical groups, so add a Physical "
        f"{_GMSH_KINDS[max(geometry_dim, tdim + 1)]}; and a file of facets goes to tags=. If these "
        f"are the cells, pass dim={tdim}"
    )
    # The whole surface of a solid, on its own, is how a shell is usually made.
    if geometry_dim > tdim and (tdim == 1 or count > closed):
        raise ValueError(f"it {clause}")
    notes.append(clause)


def _pairs(tables: Tables, nodes: Ints) -> Ints:
    """Those of the nodes that agree in single precision, and are much nearer than any edge's."""
    ends = tables.points[tables.entities(1)]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    reach = min(2e-7 * np.abs(ends).max(), 1e-3 * lengths[lengths > 0].min(initial=np.inf))
    return nodes[KDTree(tables.points[nodes]).query_pairs(reach, output_type="ndarray")]


def _first_at_each_place(tables: Tables) -> Ints:
    count = len(tables.points)
    pairs = _pairs(tables, np.flatnonzero(np.isfinite(tables.points).all(axis=1)))
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _note_coincident(tables: Tables, boundary: Ints, notes: list[str]) -> None:
    if len(boundary) and len(pairs := _pairs(tables, boundary)):
        notes.append(
            f"has {len(np.unique(pairs))} nodes that coincide with others, one at "
            f"{tables.points[pairs[0, 0]].round(6).tolist()}. The mesh is cut there, and the cuts "
            "count as boundary. Pass merge=True to join them, or merge=False if they are meant"
        )
