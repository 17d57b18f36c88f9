"""A file of a JSON header and keyed tables, which any number of ranks can write and read.

The layout is: the magic bytes, the header's length as a little-endian int64, the header, and the
tables. A table's row is an int64 key and its float64 values, little-endian, in no set order.
"""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere, together
from .._backend.hashing import checksum
from .._backend.links import deliver, offsets
from .paths import staged

_MAGIC = b"dolfin-l0 checkpoint\n"
Table = tuple[Ints, Floats]


def store(comm: MPI.Comm, path: Path, header: dict[str, Any], tables: list[Table]) -> None:
    """Write beside ``path`` and then rename, so that a kill leaves the previous file whole."""
    blocks = [
        np.column_stack([keys, values.view(np.int64)]).astype("<i8") for keys, values in tables
    ]
    layouts = [offsets(comm, len(block)) for block in blocks]
    shapes = [
        [int(starts[-1]), block.shape[1]] for starts, block in zip(layouts, blocks, strict=True)
    ]
    sums = [checksum(comm, block) for block in blocks]
    text = comm.bcast(json.dumps({**header, "tables": shapes, "checksums": sums}).encode())
    head = _MAGIC + len(text).to_bytes(8, "little") + text
    with staged(comm, path) as partial:
        with together(comm):
            mode = MPI.MODE_WRONLY | MPI.MODE_CREATE
            file = MPI.File.Open(MPI.Intracomm(comm), _name(partial), mode)
        try:
            with together(comm):
                _write(file, 0, np.frombuffer(head * (comm.rank == 0), np.uint8))
                position = len(head)
                for starts, block in zip(layouts, blocks, strict=True):
                    _write(file, position + 8 * block.shape[1] * int(starts[comm.rank]), block)
                    position += 8 * block.shape[1] * int(starts[-1])
            with together(comm):
                file.Sync()
        finally:
            file.Close()


def _write(file: MPI.File, position: int, array: Ints) -> None:
    file.Write_at(position, array, status := MPI.Status())
    if 0 <= status.Get_elements(MPI.BYTE) < array.nbytes:
        raise OSError("it is cut short. The disk may be full")


class Stored:
    """A file that `store` wrote. Raises ValueError if it is none, or damaged."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm, self._path = comm, path
        with together(comm), path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("it is not a dolfin-l0 checkpoint")
            length = min(int.from_bytes(file.read(8), "little"), path.stat().st_size)
            try:
                self.header: dict[str, Any] = json.loads(file.read(length))
            except ValueError:
                raise ValueError("its header is damaged") from None
            self._start = file.tell()

    def values(self, index: int, keys: Ints) -> Floats:
        """The rows of a table for this rank's keys. Each rank reads a slice and passes it on."""
        comm, shapes = self._comm, self.header["tables"]
        rows, columns = shapes[index]
        first, end = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        position = self._start + 8 * (sum(r * c for r, c in shapes[:index]) + first * columns)
        with together(comm):
            words = np.fromfile(self._path, "<i8", (end - first) * columns, offset=position)
            if len(words) != (end - first) * columns:
                raise ValueError("it is cut short")
        block = words.astype(np.int64).reshape(-1, columns)
        if checksum(comm, block) != self.header["checksums"][index]:
            raise ValueError("its data are damaged")
        # Rows and requests meet on the rank that their key names.
        block = deliver(comm, block[:, 0] % comm.size, block)
        block = block[np.argsort(block[:, 0])]
        mine = np.column_stack([keys, np.full(len(keys), comm.rank), np.arange(len(keys))])
        asked = deliver(comm, keys % comm.size, mine)
        if anywhere(comm, ~np.isin(asked[:, 0], block[:, 0])):
            raise ValueError("it belongs to another mesh")
        found = block[np.searchsorted(block[:, 0], asked[:, 0])]
        found[:, 0] = asked[:, 2]
        answers = deliver(comm, asked[:, 1], found)
        return np.ascontiguousarray(answers[np.argsort(answers[:, 0]), 1:]).view(np.float64)


def _name(path: Path) -> str:
    """MPI takes what precedes a colon for a type of file system, unless it begins with a slash."""
    return str(path.absolute())
