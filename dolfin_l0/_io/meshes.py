"""Users' own meshes: checked, cleaned, and distributed with their boundary tags."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from .._backend.arrays import Floats, Ints
from .._backend.collective import together
from .._backend.compat import cell_nodes, ghosting_partitioner
from .._backend.hashing import row_keys
from .mesh_files import Contents, read_file

Boundary = int | str


class MeshFile:
    """A distributed mesh from `read_mesh`, and the tagged facets of its file.

    Attributes:
        mesh: The DOLFINx mesh.
        names: The tags of the named facet groups.
        tags: All facet tags.
    """

    def __init__(
        self, mesh: dmesh.Mesh, facets: dict[int | None, Ints], names: dict[str, int]
    ) -> None:
        self.mesh, self.names, self._facets = mesh, names, facets
        self.tags = tuple(sorted(tag for tag in facets if tag is not None))

    def facets(self, boundaries: Boundary | Iterable[Boundary] | None = None) -> Ints:
        """This rank's facets with these tags or names, for `fem.locate_dofs_topological`.

        None stands for the whole boundary. A facet may be in several groups.
        """
        if boundaries is None:
            return self._facets[None].copy()
        chosen = [np.empty(0, dtype=np.int32)]
        for boundary in (
            [boundaries] if isinstance(boundaries, int | str | np.integer) else boundaries
        ):
            tag = self.names.get(boundary) if isinstance(boundary, str) else int(boundary)
            if tag is None or tag not in self._facets:
                named = {tag: f" ({name})" for name, tag in self.names.items()}
                known = ", ".join(f"{tag}{named.get(tag, '')}" for tag in self.tags)
                raise ValueError(
                    f"The mesh has no boundary {boundary!r}. "
                    + (f"Its tags are {known}." if known else "Its file has no tagged facets.")
                )
            chosen.append(self._facets[tag])
        return np.unique(np.concatenate(chosen))


@dataclass(frozen=True)
class _Cleaned:
    points: Floats
    cells: Ints
    facet_keys: dict[int | None, Ints]
    names: dict[str, int]
    curved: bool


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshFile:
    """Read a simplex mesh from a Gmsh ``.msh``, ``.xdmf`` or ``.vtu`` file. Collective.

    The cells of the highest dimension make the mesh, and tagged cells of the next lower one its
    facet groups. Unused nodes and trailing coordinates that are zero are dropped. Curved cells
    are straightened, with a warning. Rank 0 reads the file.

    Raises:
        ValueError: On all ranks, if the file is unreadable or its cells are not valid simplices.
    """
    cleaned = None
    with together(comm):
        if comm.rank == 0:
            try:
                cleaned = _clean(read_file(Path(path)))
            except ValueError as reason:
                raise ValueError(f"The mesh '{path}' cannot be used: {reason}.") from None
            points, cells = cleaned.points, cleaned.cells
            cleaned = replace(cleaned, points=points[:0], cells=cells[:0])
    shared = comm.bcast(cleaned)
    if comm.rank > 0:
        points, cells = shared.points, shared.cells
    if shared.curved:
        warnings.warn(
            f"The cells of '{path}' have higher order; only their vertices are used.", stacklevel=2
        )
    tdim = cells.shape[1] - 1
    name = ("interval", "triangle", "tetrahedron")[tdim - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(points.shape[1],)))
    partitioner = ghosting_partitioner() if comm.size > 1 else None
    mesh = dmesh.create_mesh(comm, cells=cells, x=points, e=element, partitioner=partitioner)
    mesh.topology.create_entities(tdim - 1)
    mesh.topology.create_connectivity(tdim - 1, tdim)
    keys = _facet_keys(mesh)
    facets = {
        tag: np.flatnonzero(np.isin(keys, tagged)).astype(np.int32)
        for tag, tagged in shared.facet_keys.items()
    }
    return MeshFile(mesh, facets, shared.names)


def _facet_keys(mesh: dmesh.Mesh) -> Ints:
    """For each local facet, a key of its vertices' numbers in the input."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim - 1, 0)
    vertices = topology.index_map(0)
    numbers = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=np.int64)
    inputs = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    numbers[topology.connectivity(tdim, 0).array] = inputs[cell_nodes(mesh).ravel()]
    return row_keys(
        np.sort(numbers[topology.connectivity(tdim - 1, 0).array.reshape(-1, tdim)], axis=1)
    )


def _clean(contents: Contents) -> _Cleaned:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise ValueError("it has no cells")
    if tdim == 1 and contents.has_surfaces:
        raise ValueError(
            "it has lines only, although its geometry has surfaces. Gmsh saves just the cells in "
            "physical groups, so add a Physical Surface"
        )
    top = [block for block in blocks if block.dim == tdim]
    if not all(block.simplex for block in top):
        kinds = ", ".join(sorted({block.kind for block in top}))
        raise ValueError(
            f"it has cells of type {kinds}, but all must be intervals, triangles or tetrahedra. "
            "In Gmsh, mesh without Recombine"
        )
    cells = np.concatenate([block.nodes[:, : tdim + 1] for block in top])
    if cells.min() < 0 or cells.max() >= len(contents.points):
        raise ValueError("its cells refer to nodes that it does not have")
    # A cell in two physical groups is listed twice.
    cells = cells[np.sort(np.unique(row_keys(np.sort(cells, axis=1)), return_index=True)[1])]
    used, inverse = np.unique(cells, return_inverse=True)
    cells, points = inverse.reshape(cells.shape).astype(np.int64), contents.points[used]
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are not finite")
    extent = np.ptp(points, axis=0)
    while points.shape[1] > tdim and np.abs(points[:, -1]).max() <= 1e-13 * extent.max():
        points = points[:, :-1]
    boundary = _checked_boundary(points, cells)

    numbers = np.full(len(contents.points), -1)
    numbers[used] = np.arange(len(used))
    facet_keys: dict[int | None, Ints] = {}
    for block in blocks:
        if block.dim == tdim - 1 and block.simplex and block.tags is not None:
            keys = row_keys(np.sort(numbers[block.nodes[:, :tdim]], axis=1))
            for tag in np.unique(block.tags).tolist():
                facet_keys[tag] = np.append(facet_keys.get(tag, keys[:0]), keys[block.tags == tag])
    if set(facet_keys) == {0}:  # what Gmsh writes if there are no physical groups
        facet_keys = {}
    # In 1-D, DOLFINx would count the ends of each rank's part as exterior facets.
    facet_keys[None] = boundary
    names = {name: tag for name, (tag, dim) in contents.names.items() if dim == tdim - 1}
    curved = any(block.nodes.shape[1] > tdim + 1 for block in top)
    return _Cleaned(np.ascontiguousarray(points), cells, facet_keys, names, curved)


def _checked_boundary(points: Floats, cells: Ints) -> Ints:
    """The keys of the exterior facets, if the cells form a valid mesh."""
    tdim = cells.shape[1] - 1
    if points.shape[1] < tdim:
        raise ValueError(f"its {tdim}-D cells have only {points.shape[1]} coordinates")
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    heights = np.abs(
        np.diagonal(np.linalg.qr(edges.transpose(0, 2, 1), mode="r"), axis1=1, axis2=2)
    )
    flat = heights.min(axis=1) <= 1e-13 * np.abs(edges).max(axis=(1, 2))
    if flat.any():
        centre = points[cells[flat.argmax()]].mean(axis=0).round(6).tolist()
        raise ValueError(f"{flat.sum()} of its cells have zero volume, the first at {centre}")
    sides = [row_keys(np.sort(np.delete(cells, k, axis=1), axis=1)) for k in range(tdim + 1)]
    keys, counts = np.unique(np.concatenate(sides), return_counts=True)
    if counts.max() > 2:
        raise ValueError(f"{np.sum(counts > 2)} of its facets belong to more than two cells")
    return keys[counts == 1]
