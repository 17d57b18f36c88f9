"""Files that meshio reads: XDMF and Medit, and others where their own library is missing."""

import contextlib
import io
import re
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.optional import require
from .contents import SHAPES, Block, Contents, UnusableError

_SHAPES = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron"}


def read_medit(path: Path) -> Contents:
    """The references become tags."""
    with path.open("rb") as file:
        if other := re.match(
            rb"\s*(MFEM|mesh3d|areamesh2|linemesh|NETGEN|TrueGrid)", file.read(40)
        ):
            raise UnusableError(
                f"it begins with '{other[1].decode()}', so it is not a Medit mesh. Save it as .vtk "
                "or .msh"
            )
    return _read(require("meshio", "mesh").medit.read, path)


def read_msh2(path: Path) -> Contents:
    """Format 2, which other programs write with a tag 0 or repeated numbers. Gmsh loses those."""
    contents = _read(require("meshio", "mesh").gmsh.read, path)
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
        contents = _read(readers[suffix], path)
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


def read_xdmf(path: Path) -> Contents:
    """meshio takes one grid at a time, whereas files have more for tags, pieces and times.

    DOLFINx's own reader has to be told the grids' names, and knows few other writers' files.
    """
    meshio, root = require("meshio", "mesh"), ET.parse(path).getroot()
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF" and item.text:
            name, _, dataset = item.text.strip().rpartition(":")
            if not (path.parent / name).is_file():
                raise UnusableError(f"its data are in '{name}', which is not beside it")
            item.text = f"{(path.parent / name).resolve()}:{dataset}"
        elif item.get("Format") == "Binary" and item.text:
            item.text = str((path.parent / item.text.strip()).resolve())
        item.attrib.setdefault("Precision", "8")
    if (first := root.find(".//Geometry[DataItem]")) is None:
        raise UnusableError("it has no grid with a geometry")
    contents = None
    for grid, piece in _grids(root, piece=False):
        geometry = grid.find("Geometry[DataItem]")
        _write_alone(grid, first if geometry is None else geometry, tags=geometry is None)
        part = _read(meshio.xdmf.read, Path("grid.xdmf"))
        if contents is None:
            contents = part
        elif np.array_equal(part.points, contents.points):
            contents.blocks += part.blocks
        elif piece:
            contents.add_piece(part)
        else:
            contents.notes.append(f"has a further mesh, '{grid.get('Name')}', which was left out")
    return contents or Contents(np.empty(0))


def _grids(parent: ET.Element, piece: bool) -> Iterator[tuple[ET.Element, bool]]:
    """The grids with cells of their own at the first time, and whether each is a piece."""
    if parent.find("Topology/DataItem") is not None:
        yield parent, piece
    temporal = parent.get("CollectionType") == "Temporal"
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[: 1 if temporal else None]:
        yield from _grids(child, parent.get("GridType") in ("Collection", "Tree") and not temporal)


def _write_alone(grid: ET.Element, geometry: ET.Element, tags: bool) -> None:
    """Without the fields that cannot be tags. DOLFINx leaves the type of its ``tags`` unstated."""
    single = ET.Element("Xdmf", Version="3.0")
    target = ET.SubElement(ET.SubElement(single, "Domain"), "Grid")
    target.extend([geometry, *grid.findall("Information[@Name='Information']")])
    for topology in grid.findall("Topology"):
        kind = topology.attrib.pop("TopologyType", None) or topology.attrib["Type"]
        topology.set("Type", kind.capitalize())
        target.append(topology)
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        if len(attribute) == 1 and attribute.get("ItemType") is None:
            if tags and not {"NumberType", "DataType"} & set(attribute[0].attrib):
                attribute[0].set("NumberType", "Int")
            target.append(attribute)
    ET.ElementTree(single).write("grid.xdmf")


def _read(reader: Callable[[Path], Any], path: Path) -> Contents:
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
