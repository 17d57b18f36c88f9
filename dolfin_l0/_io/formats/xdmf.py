"""XDMF. meshio knows its types of cells, but takes one grid with plain arrays at a time.

DOLFINx's own reader has to be told the grids' names, and knows few other writers' files.
"""

import bz2
import math
import re
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._backend.optional import require
from .contents import Contents, UnusableError
from .meshio_files import read_with

_NODES = {"Polyvertex": 1, "Polyline": 2, "Triangle": 3, "Quadrilateral": 4, "Tetrahedron": 4}
_NODES |= {"Pyramid": 5, "Wedge": 6, "Hexahedron": 8}
_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i1", "uchar": "u1"}
_TYPES |= {"short": "i2", "ushort": "u2"}


def read_xdmf(path: Path) -> Contents:
    """The first mesh, with the further grids that hold its tags or pieces."""
    file, contents = _File(path), None
    for grid, piece in file.grids(file.root, piece=False):
        geometry, own = file.geometry_of(grid)
        file.write_alone(grid, geometry, tags=not own)
        part = read_with(require("meshio", "mesh").xdmf.read, Path("grid.xdmf"))
        if contents is None:
            contents = part
        elif np.array_equal(part.points, contents.points):
            contents.blocks += part.blocks
        elif piece:
            contents.add_piece(part)
        elif own:
            contents.notes.append(f"has a further mesh, '{grid.get('Name')}', which was left out")
    return contents or Contents(np.empty(0))


class _File:
    def __init__(self, path: Path) -> None:
        self._folder, self.root = path.parent, ET.parse(path).getroot()
        if (first := self.root.find(".//Geometry[DataItem]")) is None:
            raise UnusableError("it has no grid with a geometry")
        self._first = first

    def grids(self, parent: ET.Element, piece: bool) -> Iterator[tuple[ET.Element, bool]]:
        """The grids with cells of their own at the first time, and whether each is a piece."""
        if parent.tag == "Grid" and any(len(self._target(t)) for t in parent.findall("Topology")):
            yield parent, piece
        temporal = parent.get("CollectionType") == "Temporal"
        pieces = parent.get("GridType") in ("Collection", "Tree") and not temporal
        children = [child for child in parent if child.tag in ("Domain", "Grid")]
        for child in children[: 1 if temporal else None]:
            yield from self.grids(child, pieces)

    def geometry_of(self, grid: ET.Element) -> tuple[ET.Element, bool]:
        """Its own, one that it refers to, or the file's first; and whether it is its own."""
        if (own := grid.find("Geometry[DataItem]")) is not None:
            return own, True
        for child in grid:
            if pointer := re.fullmatch(
                r"xpointer\((.*?)(/\*\[self.*)?\)", child.get("xpointer", "")
            ):
                found = self._at(pointer[1] + "/Geometry" * bool(pointer[2]))
            else:
                found = self._target(child) if child.tag == "Geometry" else None
            if found is not None and found.tag == "Geometry" and len(found):
                return found, False
        return self._first, False

    def write_alone(self, grid: ET.Element, geometry: ET.Element, tags: bool) -> None:
        """Without the fields that cannot be tags. DOLFINx leaves the type of ``tags`` unstated."""
        single = ET.Element("Xdmf", Version="3.0")
        target = ET.SubElement(ET.SubElement(single, "Domain"), "Grid")
        target.extend(grid.findall("Information[@Name='Information']"))

        def add(tag: str, array: np.ndarray, **attributes: str) -> None:
            real, name = array.dtype.kind == "f", f"{len(target)}.bin"
            array.astype(np.float64 if real else np.int64).tofile(name)
            layout = {
                "NumberType": "Float" if real else "Int",
                "Precision": "8",
                "Format": "Binary",
            }
            item = ET.SubElement(ET.SubElement(target, tag, attributes), "DataItem", layout)
            item.text, item.attrib["Dimensions"] = name, " ".join(map(str, array.shape))

        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
            raise UnusableError(
                f"its geometry is {kind}, that of a structured grid. Save it as .vtu"
            )
        arrays, axes = [self._array(item) for item in geometry], kind.replace("_", "")
        points = np.column_stack([a.ravel() for a in arrays]) if "_" in kind else arrays[0]
        add("Geometry", points if points.ndim == 2 else points.reshape(-1, len(axes)), Type=axes)
        for topology in map(self._target, grid.findall("Topology")):
            kind = topology.get("TopologyType", topology.get("Type", "")).capitalize()
            cells = self._array(topology[0], "Int").astype(np.int64)
            if kind != "Mixed":
                count = topology.get("NumberOfElements", topology.get("Dimensions"))
                if cells.ndim == 1 and cells.size:
                    width = -1 if count else _NODES.get(kind) or int(kind.rpartition("_")[2])
                    cells = cells.reshape(int(count or -1), width)
                order = list(map(int, topology.get("Order", "").split()))
                cells = (cells[:, order] if order else cells) - int(topology.get("BaseOffset", 0))
            add("Topology", cells, Type=kind)
        for field in grid.findall("Attribute[@Center='Cell']"):
            plain = len(field) == 1 and field[0].get("ItemType", "Uniform") == "Uniform"
            if plain and field.get("ItemType") is None:
                values = self._array(field[0], "Int" if tags else "Float")
                add("Attribute", values, Name=field.get("Name", ""), Center="Cell")
        ET.ElementTree(single).write("grid.xdmf")

    def _at(self, xpath: str) -> ET.Element | None:
        xpath = xpath.strip()
        return self.root.find("." + (xpath if xpath.startswith("//") else xpath[len("/Xdmf") :]))

    def _target(self, element: ET.Element, depth: int = 0) -> ET.Element:
        """The element itself, or what its Reference leads to."""
        if (reference := element.get("Reference")) is None:
            return element
        xpath = (element.text or "") if reference == "XML" else reference
        if (other := self._at(xpath)) is None or depth > 9:
            raise ValueError(f"it refers to {xpath.strip()}, which it does not have")
        return self._target(other, depth + 1)

    def _array(self, item: ET.Element, unstated: str = "Float") -> np.ndarray:
        item = self._target(item)
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise UnusableError(f"it has a {kind} in place of an array. Save it as .vtu")
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with require("h5py", "mesh").File(self._beside(name), "r") as file:
                return file[dataset][()]
        code = _TYPES[item.get("DataType", item.get("NumberType", unstated)).lower()]
        shape = list(map(int, item.attrib["Dimensions"].split()))
        if form == "XML":
            values = np.array(text.split(), dtype=np.float64).reshape(shape)
            return values if code == "f" or (values % 1).any() else values.astype(np.int64)
        raw, packing = self._beside(text).read_bytes(), item.get("Compression", "Raw").upper()
        if packing != "RAW":  # "Zlib" may have the header of gzip
            raw = zlib.decompress(raw, 47) if packing == "ZLIB" else bz2.decompress(raw)
        order = {"BIG": ">", "LITTLE": "<"}.get(item.get("Endian", "").upper(), "=")
        dtype = np.dtype(order + (code if code[1:] else code + item.get("Precision", "4")))
        raw = raw[int(item.get("Seek", 0)) :]
        alone = sum((other.text or "").strip() == text for other in self.root.iter("DataItem")) == 1
        if alone and not (item.get("Precision") or code[1:]) and len(raw) == 8 * math.prod(shape):
            dtype = np.dtype(f"{order}{code}8")  # the file's length says more than the default
        return np.frombuffer(raw, dtype, math.prod(shape)).reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise UnusableError(f"its data are in '{name}', which is not beside it")
        return path
