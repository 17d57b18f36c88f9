"""Saving a run's progress, and taking it up again on any number of ranks."""

import dataclasses
import time
from os import PathLike
from typing import Any

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere, largest
from .._backend.compat import cell_nodes
from .._backend.hashing import checksum, row_keys, scrambled
from .._backend.paths import writable
from .._backend.storage import Stored, store
from .._constraint.grid import Grid
from .._methods.dca import DCA
from .._methods.monitor import Monitor, Point, Progress, Record
from .._methods.problem import Problem

VERSION = 1


class Checkpoint:
    """The file at ``path``, for one problem, budget and method."""

    def __init__(
        self,
        path: str | PathLike[str],
        interval: float,
        problem: Problem,
        K: float,
        method: DCA | None,
    ) -> None:
        self._problem, self._interval, self._K = problem, interval, K
        comm = self._comm = problem.comm
        self._path = writable(comm, path, "checkpoint")
        self._vertex_keys, self._cell_keys = _keys(problem.grid)
        self._identity = {
            "mesh": checksum(comm, self._cell_keys[:, None]),
            "number of components": problem.grid.m,
            "set of Dirichlet dofs": checksum(
                comm, np.column_stack([self._vertex_keys, problem.prescribed])
            ),
            "kind of sparsity": "value" if problem.constraint.grounded else "gradient",
            "method": "default"
            if method is None
            else ["DCA", float(method.rho), method.beta and float(method.beta)],
        }
        self._saved = time.monotonic()

    def attach(self, monitor: Monitor) -> None:
        """Resume if the file exists, and save from now on."""
        if self._comm.bcast(self._path.exists()):
            try:
                monitor.progress = self._load()
            except (ValueError, KeyError) as reason:
                raise ValueError(
                    f"checkpoint = '{self._path}' cannot be resumed: {reason}. It was left as it "
                    "is. Name another file, or delete it to start afresh."
                ) from None
        monitor.saver = self.save
        monitor.observers.insert(0, self._save_if_due)

    def save(self, progress: Progress) -> None:
        """Replace the file."""
        best = None if progress.best is None else progress.best.x
        named = {"latest": progress.latest, "anchor": progress.anchor, "best": best}
        vectors = {name: x for name, x in named.items() if x is not None}
        shape = self._problem.fixed.shape
        tables = [(self._vertex_keys, np.hstack([x.reshape(shape) for x in vectors.values()]))]
        if progress.cells is not None:
            tables.append((self._cell_keys, progress.cells[:, None]))
        header = {
            "version": VERSION,
            "problem": self._identity,
            "K": self._K,
            "vectors": list(vectors),
            "notes": progress.notes,
            "history": [dataclasses.asdict(record) for record in progress.history],
        }
        store(self._comm, self._path, header, tables)
        self._saved = time.monotonic()

    def _save_if_due(self, progress: Progress) -> None:
        if anywhere(self._comm, time.monotonic() - self._saved >= self._interval):
            self.save(progress)

    def _load(self) -> Progress:
        problem, file = self._problem, Stored(self._comm, self._path)
        self._check_header(file.header)
        names = file.header["vectors"]
        columns = np.hsplit(file.values(0, self._vertex_keys), len(names))
        vectors = {
            name: problem.anchored(x.flatten()) for name, x in zip(names, columns, strict=True)
        }
        history = [Record(**record) for record in file.header["history"]]
        self._check_values(vectors["latest"], history)
        best = vectors.get("best")
        return Progress(
            history=history,
            latest=vectors["latest"],
            cells=file.values(1, self._cell_keys).ravel()
            if len(file.header["tables"]) > 1
            else None,
            anchor=vectors.get("anchor"),
            best=None if best is None else Point(best, problem.model.value(best)),
            notes=file.header["notes"],
        )

    def _check_header(self, header: dict[str, Any]) -> None:
        if header["version"] != VERSION:
            raise ValueError(
                f"its format is version {header['version']}; this release reads {VERSION}"
            )
        for name, value in self._identity.items():
            if header["problem"][name] != value:
                raise ValueError(f"it belongs to another problem, with another {name}")
        if abs(header["K"] - self._K) > 1e-10 * self._K:
            raise ValueError(f"it belongs to another problem, with K = {header['K']}")

    def _check_values(self, x: Floats, history: list[Record]) -> None:
        """The stored iterate must meet today's Dirichlet data and give the stored objective."""
        problem = self._problem
        misfit = np.abs(x - problem.guess)[problem.prescribed.ravel()]
        if largest(self._comm, misfit) > 1e-12 * largest(self._comm, np.abs(x)):
            raise ValueError("it belongs to another problem, with other Dirichlet values")
        then, now = history[-1].objective, problem.model.value(x)
        if not abs(now - then) <= 1e-7 * abs(then) + 1e-14 * max(abs(r.objective) for r in history):
            raise ValueError(
                f"it belongs to another problem: its iterate had f = {then:.9g}, and now {now:.9g}"
            )


def _keys(grid: Grid) -> tuple[Ints, Ints]:
    """Keys for the owned vertices and cells, from positions, since numbers follow the partition.

    A vertex's key includes its cells', which tells apart the two sides of a crack.
    """
    mesh = grid.V.mesh
    nodes = cell_nodes(mesh)[: len(grid.cells), : grid.tdim + 1]
    corners = row_keys((mesh.geometry.x + 0.0).view(np.int64))[nodes]  # + 0.0 turns -0.0 into 0.0
    cells = scrambled(corners.sum(axis=1))
    vertices = np.zeros(grid.ground + 1, dtype=np.int64)
    np.add.at(vertices, grid.cells.ravel(), scrambled(corners + cells[:, None]).ravel())
    return scrambled(grid.collect(vertices)), cells
