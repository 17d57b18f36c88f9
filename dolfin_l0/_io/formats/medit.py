"""Medit's meshes. meshio's reader of their text knows few keywords, and wants fixed line breaks."""

import math
import re
from pathlib import Path

import numpy as np

from ..._backend.optional import require
from ..text import decoded
from .contents import SHAPES, Block, Contents, UnusableError
from .meshio_files import read_with

_SHAPES = {"Edges": "interval", "Triangles": "triangle", "Quadrilaterals": "quadrilateral"}
_SHAPES |= {"Tetrahedra": "tetrahedron", "Hexahedra": "hexahedron", "Hexaedra": "hexahedron"}
_SHAPES |= {"Prisms": "prism", "Pentahedra": "prism", "Pyramids": "pyramid"}


def read_medit(path: Path) -> Contents:
    """The references become tags. Keywords that hold no nodes or cells are passed over."""
    raw = path.read_bytes()
    if other := re.match(rb"\s*(MFEM|mesh3d|areamesh2|linemesh|NETGEN|TrueGrid)", raw):
        raise UnusableError(
            f"it begins with '{other[1].decode()}', so it is not a Medit mesh. Save it as .vtk "
            "or .msh"
        )
    if path.suffix.lower() == ".meshb":
        return read_with(require("meshio", "mesh").medit.read, path)
    parts = re.split(r"(?<!\S)([A-Za-z\"]\S*)", re.sub(r"#.*", "", decoded(raw, "mesh")))
    sections = dict(listed := list(zip(parts[1::2], parts[2::2], strict=True)))
    if not {"Dimension", "Vertices"} <= sections.keys():
        raise ValueError("it lacks Dimension or Vertices")
    contents = Contents(_rows("Vertices", sections["Vertices"], int(sections["Dimension"]))[:, :-1])
    for keyword, text in listed:  # meshio repeats a keyword for each block
        if not (found := re.fullmatch(rf"({'|'.join(_SHAPES)})(?:[PQ](\d))?", keyword)):
            continue
        if f"{keyword}Ordering" in sections:
            raise UnusableError(f"its {keyword} order their nodes in their own way. Save P1 cells")
        shape, degree = _SHAPES[found[1]], int(found[2] or 1)
        dim, corners = SHAPES.get(shape, (3, 0))
        count = math.comb(degree + dim, dim) if corners == dim + 1 else (degree + 1) ** dim
        rows = _rows(keyword, text, count if corners else -1).astype(np.int64)
        contents.blocks.append(
            Block(shape, dim, rows[:, :-1] - 1, None, {"medit:ref": rows[:, -1]})
        )
    return contents


def _rows(keyword: str, text: str, width: int) -> np.ndarray:
    """A count, and then rows of ``width`` numbers and a reference. -1 stands for any width."""
    count, *words = text.split()
    width = len(words) // max(int(count), 1) if width < 0 else width + 1
    if len(words) != int(count) * width:
        raise ValueError(f"its {count} {keyword} have {len(words)} numbers")
    return np.array(words, dtype=np.float64).reshape(int(count), max(width, 1))
