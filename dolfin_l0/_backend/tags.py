"""Mesh tags as rows for the cells of a simplex mesh, which their children can take over.

A row has the cell's corners, and the tags of its entities. A child's entity inherits those of the
entity of the same dimension that its middle lies in.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from .arrays import Floats, Ints
from .collective import largest
from .compat import cell_nodes, owned_cells


@dataclass(frozen=True)
class Kind:
    """What a MeshTags is, apart from its mesh."""

    dim: int
    name: str
    dtype: str

    @classmethod
    def of(cls, tags: dmesh.MeshTags) -> "Kind":
        """That of these."""
        return cls(tags.dim, tags.name, tags.values.dtype.name)


def as_rows(mesh: dmesh.Mesh, tags: dmesh.MeshTags) -> Floats:
    """For the owned cells. An entity may be listed with several tags, and NaN fills its gaps."""
    entities, order = _entities(mesh, tags.dim), np.argsort(tags.indices, kind="stable")
    indices, nodes = tags.indices[order], owned_cells(mesh)
    places = np.arange(len(indices)) - np.searchsorted(indices, indices)
    most = int(max(largest(mesh.comm, places), 0)) + 1
    table = np.full((max(entities.max(initial=0), indices.max(initial=0)) + 1, most), np.nan)
    table[indices, places] = tags.values[order]
    corners = mesh.geometry.x[nodes].reshape(len(nodes), 3 * nodes.shape[1])
    own = table[entities[: len(nodes)]].reshape(len(nodes), entities.shape[1] * most)
    return np.hstack([corners, own])


def from_rows(mesh: dmesh.Mesh, kind: Kind, rows: Floats) -> dmesh.MeshTags:
    """The tags on a mesh, given the row of each owned cell's parent, or its own."""
    V = fem.functionspace(mesh, ("DG", 0, (rows.shape[1],)))
    shared, dofs = fem.Function(V), V.dofmap.list.ravel()
    shared.x.array.reshape(-1, rows.shape[1])[dofs[: len(rows)]] = rows
    shared.x.scatter_forward()
    rows, count = shared.x.array.reshape(-1, rows.shape[1])[dofs], mesh.topology.dim + 1
    parents = rows[:, : 3 * count].reshape(-1, count, 3)
    edges, local = (
        parents[:, 1:] - parents[:, :1],
        np.array(basix.topology(mesh.basix_cell())[kind.dim]),
    )
    middles = mesh.geometry.x[cell_nodes(mesh)][:, local].mean(axis=2) - parents[:, :1]
    shares = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ middles.swapaxes(1, 2))
    inside = np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1) > 0.01
    # Each of the parent's entities is known by the bits of its corners.
    numbers = np.full(2**count, -1)
    numbers[(2**local).sum(axis=1)] = np.arange(len(local))
    homes = numbers[2 ** np.arange(count) @ inside]
    tables = rows[:, 3 * count :].reshape(
        len(rows), len(local), (rows.shape[1] - 3 * count) // len(local)
    )
    values = np.take_along_axis(tables, homes[:, :, None], axis=1)
    found = (homes >= 0)[:, :, None] & ~np.isnan(values)
    entities = np.broadcast_to(_entities(mesh, kind.dim)[:, :, None], values.shape)
    indices, values = np.unique([entities[found], values[found]], axis=1)
    tags = dmesh.meshtags(mesh, kind.dim, indices.astype(np.int32), values.astype(kind.dtype))
    tags.name = kind.name
    return tags


def _entities(mesh: dmesh.Mesh, dim: int) -> Ints:
    """Those of each cell."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, count)
