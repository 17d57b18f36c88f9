"""The XML files of legacy FEniCS. meshio reads neither their intervals nor their facets' tags."""

import gzip
import xml.etree.ElementTree as ET
from itertools import combinations
from pathlib import Path

import numpy as np

from .contents import SHAPES, Block, Contents, UnusableError, positions

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


def read_dolfin_xml(path: Path, mesh: Contents | None) -> Contents:
    """A mesh with the tags in its file, or a file of tags for ``mesh``."""
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        root = ET.parse(file).getroot()
    if (element := root.find("mesh")) is not None:
        mesh, kept = _mesh(element), 1
    elif mesh is None or not len(root) or not root[0].tag.startswith("mesh"):
        held = f"a {root[0].tag}" if len(root) else "nothing"
        raise UnusableError(f"it holds {held}, and no mesh of legacy FEniCS")
    else:
        kept = 0
    contents = Contents(mesh.points, mesh.blocks[:kept])
    cells = np.sort(mesh.blocks[0].nodes, axis=1)  # as legacy FEniCS orders each cell
    for tags in root.iter("mesh_value_collection"):
        entities = _entities(cells, dim := int(tags.attrib["dim"]))
        cell, local, values = _table(tags, "cell_index", "local_entity", "value").T
        nodes = entities[cell.astype(int), local.astype(int)]
        contents.blocks.append(Block(_SIMPLICES[dim], dim, nodes, fields=_field(values)))
    for tags in (*root.findall("mesh_function[entity]"), *root.findall("meshfunction[entity]")):
        dim, (numbers, values) = int(tags.attrib["dim"]), _table(tags, "index", "value").T
        values = values[np.argsort(numbers)]
        nodes = _numbered(cells, dim, values)
        contents.blocks.append(Block(_SIMPLICES[dim], dim, nodes, fields=_field(values)))
    return contents


def _field(values: np.ndarray) -> dict[str, np.ndarray]:
    """Real numbers are no tags."""
    whole = np.array_equal(values, values.round())
    return {"value": values.clip(max=2**31).astype(np.int64)} if whole else {}


def _table(parent: ET.Element, *names: str) -> np.ndarray:
    rows = [[float(child.attrib[name]) for name in names] for child in parent]
    return np.reshape(rows, (-1, len(names)))


def _mesh(element: ET.Element) -> Contents:
    shape, vertices, cells = element.attrib["celltype"], *map(element.find, ("vertices", "cells"))
    if shape not in _SIMPLICES or vertices is None or cells is None:
        raise UnusableError(f"its cells, of type {shape}, are not listed as simplices")
    points = _table(vertices, "index", *"xyz"[: int(element.attrib["dim"])])
    table = _table(cells, "index", *(f"v{k}" for k in range(SHAPES[shape][1])))
    points, table = (rows[np.argsort(rows[:, 0])] for rows in (points, table))
    nodes = positions(points[:, 0], table[:, 1:])
    return Contents(points[:, 1:], [Block(shape, SHAPES[shape][0], nodes)])


def _entities(cells: np.ndarray, dim: int) -> np.ndarray:
    """Each cell's entities in their local order, in which facet k lies opposite to vertex k."""
    local = list(combinations(range(cells.shape[1]), dim + 1))
    return cells[:, local[::-1] if dim else local]


def _numbered(cells: np.ndarray, dim: int, values: np.ndarray) -> np.ndarray:
    """The entities that a list of values belongs to.

    Some releases number facets as they meet them, and others by their vertices. The file does not
    say which, but the wrong order strews the boundary's tags over the interior.
    """
    every = _entities(cells, dim).reshape(-1, dim + 1)
    ordered, first, counts = np.unique(every, axis=0, return_index=True, return_counts=True)
    if len(values) != (len(cells) if dim == cells.shape[1] - 1 else len(ordered)):
        raise UnusableError(f"it has {len(values)} values, so it belongs to another mesh")
    if dim in (0, cells.shape[1] - 1):
        return cells if dim else ordered
    orders = np.arange(len(ordered)), np.argsort(first)
    inner = [values[counts[order] > 1] for order in orders]
    strewn = [len(v) - np.unique(v, return_counts=True)[1].max(initial=0) for v in inner]
    clear = dim == cells.shape[1] - 2 and min(strewn) < 0.7 * max(strewn)
    if not (clear or np.array_equal(values[orders[1]], values)):
        raise UnusableError(
            "the order of its entities depends on the release of FEniCS that wrote it, and cannot "
            "be told from its values. Read the .msh that it was made from, or save it as XDMF"
        )
    return ordered[orders[int(np.argmin(strewn))]]
