"""What meshio reads, also where a format's own library is missing."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.optional import require
from .contents import SHAPES, Block, Contents

_SHAPES = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron"}


def read_msh2(path: Path) -> Contents:
    """Format 2, which other programs write with a tag 0 or repeated numbers. Gmsh loses those."""
    contents = read_with(require("meshio", "mesh").gmsh.read, path)
    for block in contents.blocks:  # a sign is an orientation
        block.fields = {name: np.abs(values) for name, values in block.fields.items()}
    return contents


def read_in_place_of(library: str, error: Exception, path: Path) -> Contents:
    """Gmsh needs graphics libraries that a compute node may lack, and VTK is large."""
    meshio = require("meshio", "mesh")
    readers = {".msh": meshio.gmsh.read, ".vtu": meshio.vtu.read}
    suffix = path.suffix.lower()
    if suffix not in readers or (suffix == ".vtu" and path.read_bytes().count(b"<Piece") > 1):
        raise ImportError(f"This file needs {library}: {error}")
    try:
        contents = read_with(readers[suffix], path)
    except Exception as failure:
        raise ImportError(
            f"meshio fails on this file ({failure!r}), so it needs {library}: {error}"
        ) from None
    if suffix == ".msh":
        contents.notes.append(
            "was read by meshio, which may keep an entity in only the first of its unnamed groups, "
            f"since Gmsh cannot be loaded: {error}"
        )
    return contents


def read_with(reader: Callable[[Path], Any], path: Path) -> Contents:
    """By one of meshio's readers."""
    with contextlib.redirect_stderr(io.StringIO()) as said:
        mesh = reader(path)
    contents = Contents(mesh.points)
    if "cell" in said.getvalue().lower() or "element" in said.getvalue().lower():
        contents.notes.append(f"made meshio say: {' '.join(said.getvalue().split())}")
    named = {name: value for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    contents.names = {(int(dim), int(tag)): name for name, (tag, dim) in named.items()}
    for k, cells in enumerate(mesh.cells):
        kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        shape, nodes = _SHAPES.get(kind, kind), np.asarray(cells.data, dtype=np.int64)
        block = Block(shape, SHAPES[shape][0] if shape in SHAPES else cells.dim, nodes)
        for name, arrays in mesh.cell_data.items():
            if arrays[k].size == len(nodes):
                block.fields[name] = arrays[k]
        contents.blocks.append(block)
        for name in named.keys() & mesh.cell_sets.keys():
            if (rows := mesh.cell_sets[name][k]) is not None and len(rows):
                contents.blocks.append(Block(shape, block.dim, nodes[rows]).tagged(named[name][0]))
    return contents
