"""Users' own meshes, distributed with their groups."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from .._backend.arrays import Ints
from .._backend.collective import anywhere, together
from .._backend.compat import cell_nodes, fixed_partitioner, ghosting_partitioner, vertex_count
from .cell_tables import Tables, keys_of
from .mesh_checks import Cleaned, add_tags, clean
from .mesh_files import read_files, refusal

Group = int | str
File = str | PathLike[str]


class MeshFile:
    """A distributed mesh from `read_mesh`, and the groups of its file.

    An entity may be in several groups. A group is given by its tag or its name.

    Attributes:
        mesh: The DOLFINx mesh.
        names: The tags of the named facet groups; ``cell_names`` has those of the cell groups.
        tags: All facet tags.
    """

    def __init__(
        self, mesh: dmesh.Mesh, facets: dict[int | None, Ints], names: dict[str, int]
    ) -> None:
        self.mesh, self.names, self._tdim = mesh, names, mesh.topology.dim
        self.tags = tuple(sorted(tag for tag in facets if tag is not None))
        self.cell_names: dict[str, int] = {}
        self._boundary = facets.get(None, np.empty(0, dtype=np.int32))
        self._groups = {(self._tdim - 1, tag): facets[tag] for tag in self.tags}
        self._names = {(self._tdim - 1, tag): name for name, tag in names.items()}
        self._empty: set[tuple[int, int]] = set()

    @cached_property
    def facet_tags(self) -> dmesh.MeshTags:
        """For ``ds`` and ``dS``. A facet is listed once for each of its groups."""
        return self._mesh_tags(self._tdim - 1)

    @cached_property
    def cell_tags(self) -> dmesh.MeshTags:
        """For ``dx``. A cell is listed once for each of its groups."""
        return self._mesh_tags(self._tdim)

    def facets(self, boundaries: Group | Iterable[Group] | None = None) -> Ints:
        """This rank's facets in these groups, for `fem.locate_dofs_topological`.

        None stands for the whole boundary, and a set of nodes for the boundary among them.
        """
        if boundaries is None:
            return self._boundary.copy()
        return self.entities(self._tdim - 1, boundaries)

    def entities(self, dim: int, groups: Group | Iterable[Group]) -> Ints:
        """This rank's vertices, edges, facets or cells in these groups of that dimension."""
        chosen, facets = [np.empty(0, dtype=np.int32)], dim == self._tdim - 1
        for group in [groups] if isinstance(groups, int | str | np.integer) else groups:
            if not (keys := self._keys(dim, group) or self._keys(0, group) * facets):
                raise ValueError(self._no_such(dim, group))
            if self._empty.issuperset(keys):
                raise ValueError(f"The tag {group!r} matches no facet or other entity of the mesh.")
            for key in keys:
                own = self._groups[key]
                chosen.append(own if key[0] == dim else self._boundary_among(own))
        return np.unique(np.concatenate(chosen))

    def _keys(self, dim: int, group: Group) -> list[tuple[int, int]]:
        keys = (key for key in self._groups if key[0] == dim)
        if isinstance(group, str):
            return [key for key in keys if self._names.get(key) == group]
        return [key for key in keys if key[1] == int(group)]

    def _no_such(self, dim: int, group: Group) -> str:
        facets, named = dim == self._tdim - 1, {key: f" ({n})" for key, n in self._names.items()}
        keys = [key for key in sorted(self._groups) if key[0] == dim]
        keys += [key for key in self._groups if facets and dim > key[0] == 0 and key in named]
        known = ", ".join(f"{key[1]}{named.get(key, '')}" for key in keys)
        none = "Its file has no tagged facets. A separate file of them goes to tags=." * facets
        kind = "boundary" if facets else f"group of dimension {dim} that is called"
        return f"The mesh has no {kind} {group!r}. " + (f"Its tags are {known}." if known else none)

    def _boundary_among(self, vertices: Ints) -> Ints:
        links = self.mesh.topology.connectivity(self._tdim - 1, 0)
        corners = links.array[
            links.offsets[self._boundary, None] + np.arange(np.diff(links.offsets).max(initial=0))
        ]
        return self._boundary[np.isin(corners, vertices).all(axis=1)]

    def _mesh_tags(self, dim: int) -> dmesh.MeshTags:
        own = [(own, tag) for (other, tag), own in sorted(self._groups.items()) if other == dim]
        entities = np.concatenate([np.empty(0, dtype=np.int32), *(entities for entities, _ in own)])
        values = np.repeat([tag for _, tag in own], [len(entities) for entities, _ in own])
        order = np.argsort(entities, kind="stable")
        tags = dmesh.meshtags(self.mesh, dim, entities[order], values[order].astype(np.int32))
        tags.name = "cell_tags" if dim == self._tdim else "facet_tags"
        return tags


def read_mesh(
    path: File,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: File | Iterable[File] = (),
    tag_field: str | None = None,
    merge: bool | None = None,
    dim: int | None = None,
    refine: int = 0,
) -> MeshFile:
    """Read a mesh of Gmsh, XDMF, VTK, MED, Abaqus, Exodus, Medit, legacy FEniCS, STL or PLY.

    The cells of the highest dimension make the mesh. Unused nodes and trailing coordinates that are
    zero are dropped; a warning names whatever else is changed or left out. This is collective, and
    rank 0 reads the file.

    Args:
        path: The file. Its suffix says the format.
        comm: The ranks that share the mesh.
        tags: One or more separate files of tagged facets or cells.
        tag_field: The integer field that holds the tags, if there are several.
        merge: Whether to join nodes that coincide. By default they are pointed out.
        dim: The dimension that the cells must have. It confirms that a surface or curve is meant.
        refine: How often to halve all edges.

    Raises:
        ValueError: On all ranks, if a file is unreadable, or the cells are invalid or of two types.
    """
    cleaned = whole = None
    with together(comm):
        paths = [Path(p) for p in (path, *([tags] if isinstance(tags, str | PathLike) else tags))]
        if isinstance(refine, bool) or not (isinstance(refine, Integral) and refine >= 0):
            raise ValueError(f"refine must be a whole number, 0 or more; got {refine!r}.")
        if comm.rank == 0:
            cleaned = _read(paths, tag_field, dim, merge)
            whole = _refined(cleaned.tables, refine)
            none = Tables(whole.shape, whole.points[:0], whole.cells[:0], {})
            cleaned = replace(cleaned, tables=none)
    shared = comm.bcast(cleaned)
    for note in shared.notes:
        warnings.warn(f"The mesh '{path}' {note}.", stacklevel=2)
    return distributed(comm, whole or shared.tables, shared.names)


def _read(paths: list[Path], tag_field: str | None, dim: int | None, merge: bool | None) -> Cleaned:
    contents, *others = files = read_files(paths, tag_field)
    fields = {name for file in files for block in file.blocks for name in block.fields}
    if tag_field not in (None, *fields):
        raise refusal(paths[0], f"its integer fields are {sorted(fields)}, without {tag_field!r}")
    for path, other in zip(paths[1:], others, strict=True):
        try:
            add_tags(contents, other)
        except ValueError as reason:
            raise refusal(path, reason) from None
    try:
        return clean(contents, dim, merge)
    except ValueError as reason:
        raise refusal(paths[0], reason) from None


def _refined(tables: Tables, times: int) -> Tables:
    if times and len(tables.cells) * 2 ** (tables.dim * min(times, 40)) > 5e7:
        raise ValueError(
            f"refine = {times} would make over 50 million cells of {len(tables.cells)}, on one "
            "rank. Refine less here, and then with DOLFINx."
        )
    for _ in range(times):
        tables = tables.refined()
    return tables


def distributed(comm: MPI.Comm, tables: Tables, names: dict[tuple[int, int], str]) -> MeshFile:
    """Rank 0 has the tables, and tells each rank which of its entities are in which group."""
    shape, tdim = (tables.points.shape[1],), tables.dim
    element = ufl.Mesh(basix.ufl.element("Lagrange", tables.shape, 1, shape=shape))
    facets, counts = tables.facets()
    partitioner = ghosting_partitioner() if comm.size > 1 else None
    if partitioner and not anywhere(comm, counts > 1):  # ParMETIS fails if no cell has a neighbour
        partitioner = fixed_partitioner(
            np.linspace(0, comm.size, len(tables.cells), endpoint=False)
        )
    cells = np.ascontiguousarray(tables.cells, dtype=np.int64)
    mesh = dmesh.create_mesh(comm, cells=cells, x=tables.points, e=element, partitioner=partitioner)
    # In 1-D, DOLFINx would count the ends of each rank's part as exterior facets.
    wanted: dict[Any, Ints] = tables.groups | {(tdim - 1, None): facets[counts == 1]}
    groups: dict[Any, Ints] = {}
    for dim in comm.bcast(sorted({dim for dim, _ in wanted})):
        asked = comm.gather(_entity_keys(mesh, dim))
        keys = {key: keys_of(rows) for key, rows in wanted.items() if key[0] == dim}
        groups |= comm.scatter(asked and [_found(own, keys) for own in asked])
    names = {key: name for key, name in names.items() if key in groups}
    by_dim = [{n: tag for (d, tag), n in names.items() if d == dim} for dim in (tdim - 1, tdim)]
    file = MeshFile(
        mesh, {tag: own for (d, tag), own in groups.items() if d == tdim - 1}, by_dim[0]
    )
    del groups[tdim - 1, None]
    file.cell_names, file._groups, file._names = by_dim[1], groups, names
    file._empty = comm.bcast({key for key, rows in tables.groups.items() if not len(rows)})
    return file


def _found(own: Ints, groups: dict[Any, Ints]) -> dict[Any, Ints]:
    """For each group, the places of its keys among a rank's own."""
    order = np.argsort(own).astype(np.int32)
    ordered, found = np.append(own[order], 0), {}
    for group, keys in groups.items():
        places = np.searchsorted(ordered[:-1], keys)
        found[group] = np.sort(order[places[(ordered[places] == keys) & (places < len(own))]])
    return found


def _entity_keys(mesh: dmesh.Mesh, dim: int) -> Ints:
    """For each local entity, a key of its vertices' numbers in the input."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim)
    topology.create_connectivity(dim, tdim)
    topology.create_connectivity(dim, 0)
    vertices = topology.index_map(0)
    numbers = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=np.int64)
    inputs = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    nodes = cell_nodes(mesh)[:, : vertex_count(mesh)]
    numbers[topology.connectivity(tdim, 0).array] = inputs[nodes.ravel()]
    count = len(basix.topology(mesh.basix_cell())[dim][0])
    return keys_of(numbers[topology.connectivity(dim, 0).array.reshape(-1, count)])
