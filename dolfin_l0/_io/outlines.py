"""The points, lines or triangles between regions, as one mesh on every rank.

An outline crosses the link between two dofs of different regions halfway, and further by what their
mixtures give to either side. That keeps each region's volume. For P1 and Q1 the links are the
cells' edges, and the crossings are joined through their means on each face and in each cell. For
DG0 the links cross the facets, whose corners move to the means of the crossings around them.
Neither needs a table of cases, and both stay closed where several regions meet.

A simplex mesh has long edges, whose ends both may be pure and then say little of the crossing. So
with mixtures, the crossings of P1 are faired along the outline, in a way that does not shrink it.
"""

import locale
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from .._backend.arrays import Floats, Ints
from .._backend.compat import cell_nodes, vertex_count
from .._backend.optional import require
from .._constraint.division import Division
from .._constraint.mixtures import shares
from .paths import staged, writable

_FAIRING = 4  # passes; they remove waves of two or three cells, and leave those of six


class Outlines(NamedTuple):
    """``cells`` has rows of 1 to 3 points, and ``sides`` the regions inside and outside of each."""

    points: Floats
    cells: Ints
    sides: Ints

    def as_pyvista(self) -> Any:
        """As a ``PolyData``."""
        pyvista, corners = require("pyvista", "plot"), self.cells.shape[1]
        table = np.column_stack([np.full(len(self.cells), corners), self.cells]).ravel()
        kind = ("verts", "lines", "faces")[corners - 1]
        data = pyvista.PolyData(self.points, **{kind: table}) if len(table) else pyvista.PolyData()
        if len(table):
            data.cell_data["inside"], data.cell_data["outside"] = self.sides.T
        return data


class _Dofs(NamedTuple):
    """Their coordinates, values, values without mixture, and regions, in arrays of any shape."""

    points: Floats
    values: Floats
    base: Floats
    rows: Ints

    def at(self, *index: Any) -> "_Dofs":
        return _Dofs(*(array[index] for array in self))

    def shift(self, other: "_Dofs") -> Floats:
        """Where the outline crosses each link to the other: from -½ at these dofs, to ½ there."""
        towards, back = (
            shares(a.values, a.base, b.base) for a, b in ((self, other), (other, self))
        )
        return (back - towards)[:, None]


def checked_path(domain: mesh.Mesh, path: Any) -> Path:
    """Raise unless the outlines can be written there."""
    path = writable(domain.comm, path, "path", (".vtp", ".vtk", ".stl"))
    if path.suffix == ".stl" and domain.topology.dim < 3:
        raise ValueError(
            f"path = '{path}': STL holds surfaces, and only a 3-D mesh has those. Use .vtp."
        )
    return path


def save(comm: MPI.Comm, outlines: Outlines, values: Floats, path: Path) -> None:
    """From rank 0, given the regions' values."""
    with staged(comm, path) as own:
        if comm.rank == 0 and path.suffix == ".stl":
            _save_stl(outlines, values, own)
        elif comm.rank == 0:  # VTK would abort or keep quiet on a full disk, so it writes to memory
            module, kind = (
                ("XML", "XMLPolyData") if path.suffix == ".vtp" else ("Legacy", "PolyData")
            )
            writer = getattr(require(f"vtkmodules.vtkIO{module}", "plot"), f"vtk{kind}Writer")()
            writer.SetInputData(outlines.as_pyvista())
            writer.WriteToOutputStringOn()
            if path.suffix == ".vtk":
                writer.SetFileTypeToBinary()
            before = locale.setlocale(locale.LC_ALL)
            writer.Write()
            locale.setlocale(locale.LC_ALL, before)  # the legacy writer leaves "C", and so ASCII
            text = (
                writer.GetOutputString() if path.suffix == ".vtp" else writer.GetOutputStdString()
            )
            own.write_bytes(text.encode() if isinstance(text, str) else text)


def _save_stl(outlines: Outlines, values: Floats, path: Path) -> None:
    """Faces look from the higher value to the lower, and so out of the material.

    The binary form has single precision. Where that would shift the corners, this writes text.
    """
    points, cells, sides = outlines
    heights = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    corners = points[np.where(np.diff(heights[sides]) > 0, cells[:, ::-1], cells)]
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    rows = np.hstack([normals, corners.reshape(-1, 9)])
    if not len(rows) or np.abs(corners).max() < 2000 * np.abs(edges).mean():
        facets = np.zeros(len(rows), [("numbers", "<f4", 12), ("unused", "<u2")])
        facets["numbers"] = rows
        path.write_bytes(bytes(80) + len(rows).to_bytes(4, "little") + facets.tobytes())
        return
    three = " %.17g" * 3 + "\n"
    facet = f"facet normal{three}outer loop\n{('vertex' + three) * 3}endloop\nendfacet"
    np.savetxt(path, rows, facet, header="solid outlines", footer="endsolid outlines", comments="")


def outlines_of(division: Division, *, mixtures: bool) -> Outlines:
    """Those of a DG0 function without ``mixtures`` are its facets as they are. Collective."""
    grid = division.grid
    points = grid.local(grid.V.tabulate_dof_coordinates()[: grid.n])
    dofs = _Dofs(
        points, grid.values(division.x), grid.values(division.base), grid.local(division.rows)
    )
    cut = np.ptp(dofs.rows[grid.cells], axis=1) > 0
    if grid.cellwise:
        beside = (grid.around(cut.astype(np.int32)) > 0)[grid.dofs.ravel()]
        cells = _Dofs(*_gathered(grid.comm, *dofs.at(grid.dofs[beside, 0])))
        return _along_facets(grid.V.mesh, np.flatnonzero(beside), cells, mixtures)
    numbers, *corners = _gathered(
        grid.comm, grid.numbers[grid.cells[cut]], *dofs.at(grid.cells[cut])
    )
    topology = basix.topology(grid.V.mesh.basix_cell())
    return _through_cells(topology, numbers, _Dofs(*corners), mixtures)


def _through_cells(topology: Any, numbers: Ints, corners: _Dofs, mixtures: bool) -> Outlines:
    """Given the cut cells' corners, and their global numbers."""
    edges = np.array(topology[1])
    cells, own = np.nonzero(np.ptp(corners.rows[:, edges], axis=2))
    a, b = (corners.at(cells, end) for end in edges[own].T)
    crossings = (a.points + b.points) / 2 + a.shift(b) * (b.points - a.points)
    # Each piece has a point on an edge, one on a face of that edge, and one in the cell.
    links, parts = np.arange(len(cells)), [edges[own]]
    if len(topology) > 3:
        faces = np.array(topology[2])
        beside = np.array([[f for f in faces if set(edge) <= set(f)] for edge in edges])
        links, parts = links.repeat(2), [edges[own].repeat(2, axis=0)]
        parts.append(beside[own].reshape(-1, faces.shape[1]))
    if len(topology) > 2:
        parts.append(np.tile(topology[-1][0], (len(links), 1)))
    places = [_numbered(numbers[cells[links, None], part]) for part in parts]
    centres = [corners.points[cells[links, None], part].mean(axis=1) for part in parts]
    crossings, a, b = _means(places[0], crossings[links]), a.at(links), b.at(links)
    if mixtures and len(topology[0]) == len(topology) > 2:
        first, last = (np.full(len(links), end) for end in (len(numbers), 0))
        np.minimum.at(first, places[-2], cells[links])
        np.maximum.at(last, places[-2], cells[links])
        on_boundary = places[0][(first == last)[places[-2]]]  # on a facet that has one cell
        groups = _numbered(np.column_stack([a.rows, b.rows, ~cells[links]]))
        crossings = _faired(crossings, places[0], groups, on_boundary)
    points = [_means(own, crossings[places[0]]) for own in places]
    pieces = np.column_stack(places) + np.cumsum([0, *map(len, points[:-1])])
    return _oriented(np.vstack(points), pieces, centres, a, b)


def _along_facets(domain: mesh.Mesh, own: Ints, cells: _Dofs, mixtures: bool) -> Outlines:
    """Given this rank's ``own`` cells beside a jump, and the dofs of all ranks' such cells."""
    topology = basix.topology(domain.basix_cell())
    numbers, corners = _corners(domain, own)
    facets = np.array(topology[-2])
    facets = facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets
    keys = _numbered(numbers[:, facets].reshape(-1, facets.shape[1]))
    order = np.argsort(keys, kind="stable")
    pairs = order[np.flatnonzero(np.diff(keys[order]) == 0)[:, None] + [0, 1]]
    pairs = pairs[np.ptp(cells.rows[pairs // len(facets)], axis=1) > 0]
    a, b = (cells.at(side // len(facets)) for side in pairs.T)
    cell, side = np.divmod(pairs[:, :1], len(facets))
    vertices, ring = np.unique(numbers[cell, facets[side.ravel()]].ravel(), return_inverse=True)
    around, shift = corners[cell, facets[side.ravel()]], a.shift(b)
    middles, points = around.mean(axis=1), _means(ring, around.reshape(-1, 3))
    crossings = middles + 2 * np.abs(shift) * (np.where(shift > 0, b.points, a.points) - middles)
    if len(topology) == 2:
        return _oriented(crossings, np.arange(len(crossings))[:, None], [], a, b)
    links = np.arange(len(pairs)).repeat(count := facets.shape[1])
    if mixtures:
        points += _within_boundary(domain, vertices, _means(ring, crossings[links]) - points)
    pieces, centres = [links + len(points), ring], [middles[links], around.reshape(-1, 3)]
    if len(topology) > 3:
        pieces.append(np.roll(ring.reshape(-1, count), 1, axis=1).ravel())
        centres.append(np.roll(around, 1, axis=1).reshape(-1, 3))
    points = np.vstack([points, crossings])
    return _oriented(points, np.column_stack(pieces), centres, a.at(links), b.at(links))


def _faired(points: Floats, links: Ints, groups: Ints, fixed: Ints) -> Floats:
    """The points less their fourth differences. ``links`` that share a group are neighbours."""

    def bends(points: Floats) -> Floats:
        result = points - _means(links, _means(groups, points[links])[groups])
        result[fixed] = 0
        return result

    for _ in range(_FAIRING):
        points = points - bends(bends(points))
    return points


def _within_boundary(domain: mesh.Mesh, vertices: Ints, steps: Floats) -> Floats:
    """The steps of these sorted vertices, without the parts that would leave the boundary."""
    tdim, links = domain.topology.dim, domain.topology.connectivity
    domain.topology.create_connectivity(tdim - 1, tdim)
    facets = mesh.exterior_facet_indices(domain.topology)
    own = links(tdim - 1, tdim).array[links(tdim - 1, tdim).offsets[facets]]
    table = np.array(basix.topology(domain.basix_cell())[-2])
    sides = links(tdim, tdim - 1).array.reshape(-1, len(table))[own] == facets[:, None]
    numbers, corners = _corners(domain, own)
    (sides,) = _gathered(domain.comm, np.nonzero(sides)[1])
    index = np.arange(len(sides))[:, None], table[sides]
    numbers, around = numbers[index], corners[index]
    spans = np.hstack([around[:, 1:tdim], corners.mean(axis=1, keepdims=True)]) - around[:, :1]
    normals = np.linalg.qr(spans.transpose(0, 2, 1))[0][:, :, -1]
    facet, corner = np.nonzero(np.isin(numbers, vertices))
    squares = np.zeros((len(vertices), 3, 3))
    products = normals[facet, :, None] * normals[facet, None, :]
    np.add.at(squares, np.searchsorted(vertices, numbers[facet, corner]), products)
    sizes, axes = np.linalg.eigh(squares)
    free = axes * (sizes <= 0.1 * sizes[:, -1:])[:, None, :]  # a gently curved wall is one plane
    return np.einsum("iak,ibk,ib->ia", free, free, steps)


def _corners(domain: mesh.Mesh, cells: Ints) -> list[Floats]:
    """The global numbers and the coordinates of the corners of all ranks' ``cells``."""
    nodes = cell_nodes(domain)[cells, : vertex_count(domain)]
    numbers = domain.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    return _gathered(domain.comm, numbers, domain.geometry.x[nodes])


def _oriented(points: Floats, cells: Ints, straight: list[Floats], a: _Dofs, b: _Dofs) -> Outlines:
    """Triangles face the larger region. Their ``straight`` corners, without mixtures, show how."""
    sides = np.column_stack([np.maximum(a.rows, b.rows), np.minimum(a.rows, b.rows)])
    if cells.shape[1] == 3:
        normals = np.cross(straight[1] - straight[0], straight[2] - straight[0])
        backwards = ((normals * (b.points - a.points)).sum(axis=1) > 0) != (a.rows > b.rows)
        cells = np.where(backwards[:, None], cells[:, ::-1], cells)
    return Outlines(points, cells, sides)


def _gathered(comm: MPI.Comm, *arrays: Any) -> list[Any]:
    return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays), strict=True)]


def _numbered(sets: Ints) -> Ints:
    """The same number for rows that have the same entries, in any order."""
    sets = np.sort(sets, axis=1)
    order = np.lexsort(sets.T)
    numbers = np.empty(len(sets), np.int64)
    numbers[order] = np.cumsum(np.diff(sets[order], axis=0, prepend=sets[order[:1]]).any(axis=1))
    return numbers


def _means(places: Ints, points: Floats) -> Floats:
    return np.column_stack([np.bincount(places, axis) / np.bincount(places) for axis in points.T])
