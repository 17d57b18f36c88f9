"""The checkpoint of an adaptive run: the present mesh, and what the earlier ones have left.

The run on that mesh has an ordinary checkpoint beside it, whose name ends in the mesh's number.
"""

import dataclasses
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as dmesh

from .._backend.collective import together
from .._backend.compat import ghosting_partitioner, owned_cells
from .._backend.hashing import checksum, row_keys, scrambled
from .._backend.links import offsets
from .._backend.tags import as_rows
from .._steps.carrying import Carried
from .checkpoint import VERSION, identified, resuming
from .paths import writable
from .storage import Stored, store


@dataclass
class Done:
    """The earlier meshes' work. The names of the fields are part of the format.

    Attributes:
        count: The number of the present mesh.
        meshes: The unknowns and f of each that was solved on.
        growth: The unknowns that a marked cell has added last time.
        readings: The number of those that the last result has fitted.
    """

    count: int = 0
    meshes: list[list[Any]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    solvers: list[str] = field(default_factory=list)
    pde_solves: int = 0
    evaluations: int = 0
    growth: float | None = None
    readings: int = 0


class MeshesDone:
    """The file at ``path``, for runs from this first mesh with these ``tags`` and ``settings``."""

    def __init__(
        self,
        path: str | PathLike[str],
        first: dmesh.Mesh,
        tags: list[dmesh.MeshTags],
        settings: dict[str, Any],
    ) -> None:
        self._first, self._comm = first, first.comm
        self._path = writable(first.comm, path, "checkpoint")
        corners = row_keys((first.geometry.x + 0.0).view(np.int64))[owned_cells(first)]
        cells = scrambled(corners.sum(axis=1))[:, None]
        self._identity = {"method": "adapt", "first mesh": checksum(first.comm, cells), **settings}
        self._identity["set of tags"] = [own.dim for own in tags]
        self._identity["place of the tags"] = [_checksum_of(own, first) for own in tags]

    def beside(self, count: int) -> Path:
        """The checkpoint of the run on a mesh."""
        return self._path.with_name(f"{self._path.name}.{count}")

    def load(self) -> tuple[Done, Carried | None]:
        """What was saved. If nothing was, this begins the file."""
        if not self._comm.bcast(self._path.exists()):
            self.save(Done(), None)
        with resuming(self._path):
            file = Stored(self._comm, self._path)
            header = file.header
            if header["version"] < 3:  # only minimize has written those
                raise ValueError("it belongs to another problem, with another method")
            header = identified(header, self._identity)
            # Format 3 has the unit of an automatic price in place of the readings.
            done = Done(**{name: value for name, value in header["done"].items() if name != "unit"})
            return done, self._carried(file) if done.count else None

    def save(self, done: Done, carried: Carried | None) -> None:
        """Replace the file, and remove the checkpoint of the mesh before."""
        header = {"version": VERSION, "problem": self._identity, "done": dataclasses.asdict(done)}
        tables = []
        if carried is not None:
            geometry, cells = carried.mesh.geometry, owned_cells(carried.mesh)
            nodes, first = geometry.index_map(), offsets(self._comm, len(cells))[self._comm.rank]
            numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
            points = np.hstack([geometry.x, carried.nodes])[: nodes.size_local]
            tables.append((np.arange(*nodes.local_range), points))
            tables.append(
                (first + np.arange(len(cells)), np.hstack([1.0 * numbers, *carried.cells.values()]))
            )
            header["cells"] = {name: rows.shape[1] for name, rows in carried.cells.items()}
        store(self._comm, self._path, header, tables)
        with together(self._comm):
            if self._comm.rank == 0 and done.count:
                self.beside(done.count - 1).unlink(missing_ok=True)

    def _carried(self, file: Stored) -> Carried:
        comm, first, corners = self._comm, self._first, self._first.topology.dim + 1
        points, cells = (
            file.values(
                k, np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
            )
            for k, (count, _) in enumerate(file.header["tables"])
        )
        mesh = dmesh.create_mesh(
            comm,
            cells=cells[:, :corners].astype(np.int64),
            x=points[:, : first.geometry.dim].copy(),
            e=ufl.Mesh(first.ufl_domain().ufl_coordinate_element()),
            partitioner=ghosting_partitioner() if comm.size > 1 else None,
        )
        origins = np.array(mesh.topology.original_cell_index[: len(owned_cells(mesh))], np.int64)
        nodes = file.values(0, np.array(mesh.geometry.input_global_indices, np.int64))[:, 3:]
        widths = file.header["cells"]
        rows = np.hsplit(
            file.values(1, origins)[:, corners:], np.cumsum(list(widths.values()), dtype=int)
        )
        return Carried(mesh, nodes, dict(zip(widths, rows, strict=False)))


def _checksum_of(tags: dmesh.MeshTags, mesh: dmesh.Mesh) -> int:
    """The same on any partition, since each cell's row holds its corners' places."""
    return checksum(mesh.comm, np.nan_to_num(as_rows(mesh, tags) + 0.0, nan=0.5).view(np.int64))
