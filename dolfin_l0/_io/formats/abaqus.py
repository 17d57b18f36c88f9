"""Input files of Abaqus and CalculiX.

meshio keeps only the last list of nodes, puts sets on the wrong elements and drops surfaces.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .contents import SHAPES, Block, Contents, UnusableError, plain_text, positions

Card = tuple[str, dict[str, str], list[list[str]]]
_SOLID = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SOLID |= {5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"}
_PLANE = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
# The shape of the sides S1, S2, ..., and their nodes, from 1
_SIDES = {
    "triangle": ("interval", "12 23 31"),
    "quadrilateral": ("interval", "12 23 34 41"),
    "tetrahedron": ("triangle", "123 142 243 341"),
    "hexahedron": ("quadrilateral", "1234 5876 1562 2673 3784 4851"),
}
_UNREAD = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass
class _Part:
    """Nodes and elements by their numbers in the file, and their sets by name."""

    nodes: dict[int, int] = field(default_factory=dict)
    elements: dict[int, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)


def read_abaqus(path: Path) -> Contents:
    """All instances in their places. Sets and surfaces become groups, numbered in their order."""
    model, parts, cards, others = _Model(), {}, _cards(path), []
    for keyword, options, rows in cards:
        if keyword == "PART":
            parts[options["NAME"].upper()] = list(_until(cards, "END PART"))
        elif keyword == "INSTANCE":
            body = [*parts[options["PART"].upper()], *_until(cards, "END INSTANCE")]
            model.add_instance(options["NAME"].upper(), body, rows)
        else:
            others.append((keyword, options, rows))
    model.add_all(others, "")
    if not model.cells:
        raise UnusableError("it has no *ELEMENT in an instance or on its own, as Abaqus's have")
    return model.contents()


def _until(cards: Iterator[Card], end: str) -> Iterator[Card]:
    for card in cards:
        if card[0] == end:
            return
        yield card
    raise ValueError(f"*{end} is missing")


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    text = plain_text(path.read_bytes())
    text = re.sub(r"(?m)^(\*\w.*,)\s*\n(?=[A-Za-z ]+=)", r"\1", text)  # continued keywords
    for line in filter(None, map(str.strip, text.splitlines())):
        included = re.match(r'\*(?!\*).*\bINPUT\s*=\s*"?([^",]+)', line, re.I)
        if not (line.startswith("**") or line.upper().startswith("*INCLUDE")):
            yield line
        if included:
            if not (other := path.parent / included[1].strip()).is_file() or depth > 9:
                raise UnusableError(
                    f"it includes '{included[1]}', which is missing or includes itself"
                )
            yield from _lines(other, depth + 1)


def _cards(path: Path) -> Iterator[Card]:
    card: Card = ("", {}, [])
    for line in _lines(path):
        words = [word.strip().strip('"') for word in line.rstrip(", ").split(",")]
        if not line.startswith("*"):
            card[2].append(words)
            continue
        yield card
        pairs = (word.partition("=") for word in words[1:])
        options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        card = " ".join(words[0][1:].upper().split()), options, []
    yield card


def _element_type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if beam := re.match(r"(?:B|PIPE|FRAME)[23]([123D])", name):
        return "interval", 2 + (beam[1] == "2")
    if line := re.match(r"(?:T[23]D|DC1D|CONN[23]D|R2D|RB[23]D)([23])", name):
        return "interval", int(line[1])
    if (solid := re.match(r"(?:[ADQF]?C3D|SC)(\d+)", name)) and int(solid[1]) in _SOLID:
        return _SOLID[int(solid[1])], int(solid[1])
    plane = re.match(r"(?:CP[ES]G?|D?CG?AX|[AD]C2D|D?S|STRI|S?F?M3D|R3D)([34689])", name)
    if plane is None:
        raise UnusableError(f"it has elements of type {name}, which is not known here. Remove them")
    return _PLANE[int(plane[1])], int(plane[1])


class _Model:
    """What the cards have defined so far. Sets hold positions among all points or cells."""

    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.cells: list[tuple[str, list[int]]] = []
        self._parts = {"": _Part()}
        self._spellings: dict[str, str] = {}
        self._groups: dict[str, list[tuple[str, list[int]]]] = {}

    def add_instance(self, name: str, cards: list[Card], placing: list[list[str]]) -> None:
        """The first line of ``placing`` is a shift, and the second an axis and an angle."""
        self._parts[name], start = _Part(), len(self.points)
        self.add_all(cards, name)
        points = np.reshape(self.points[start:], (-1, 3))
        for row in (np.array([float(word or 0) for word in words]) for words in placing):
            if len(row) <= 3:
                points[:, : len(row)] += row
                continue
            axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
            points = (
                Rotation.from_rotvec(np.radians(row[6]) * axis).apply(points - row[:3]) + row[:3]
            )
        self.points[start:] = points.tolist()

    def add_all(self, cards: list[Card], instance: str) -> None:
        """Take in keywords with their lines. A set may come ahead of its members."""
        for card in sorted(cards, key=lambda card: (card[0] != "NODE", card[0] != "ELEMENT")):
            self._add(card, instance)

    def _add(self, card: Card, instance: str) -> None:
        (keyword, options, rows), part = card, self._parts[instance]
        if (
            keyword in _UNREAD
            or (keyword == "SYSTEM" and rows)
            or (keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R")
        ):
            raise UnusableError(
                f"it uses *{keyword} to place nodes or elements. Save them as plain lists"
            )
        owner, words = options.get("INSTANCE", instance).upper(), [w for r in rows for w in r if w]
        if keyword == "NODE":
            kind, members = "NSET", list(range(len(self.points), len(self.points) + len(rows)))
            part.nodes |= {int(row[0]): k for row, k in zip(rows, members, strict=True)}
            self.points += [[float(word or 0) for word in [*row, "", ""][1:4]] for row in rows]
        elif keyword == "ELEMENT":
            kind, (shape, size) = "ELSET", _element_type(options["TYPE"].upper())
            if options["TYPE"].upper().startswith("B") and rows:  # a further node orients a beam
                words = [word for row in rows for word in row[: size + 1]]
            table = np.array(words, dtype=np.int64).reshape(-1, size + 1)
            members = list(range(len(self.cells), len(self.cells) + len(table)))
            part.elements |= dict(zip(table[:, 0].tolist(), members, strict=True))
            nodes = np.array(list(part.nodes.items())).reshape(-1, 2)
            nodes = nodes[positions(nodes[:, 0], table[:, 1:]), 1]
            nodes = nodes[:, [0, 2, 1]] if (shape, size) == ("interval", 3) else nodes
            self.cells += [(shape, row) for row in nodes.tolist()]
        elif keyword in ("NSET", "ELSET"):
            if "GENERATE" in options:
                spans = (range(int(r[0]), int(r[1]) + 1, int([*r, "1"][2])) for r in rows)
                words = [str(number) for span in spans for number in span]
            kind, members = keyword, [k for word in words for k in self._find(keyword, word, owner)]
            if kind == "NSET" and "ELSET" in options:
                elements = self._find("ELSET", options["ELSET"], owner)
                members += [node for k in elements for node in self.cells[k][1]]
        else:
            if keyword == "SURFACE":
                self._add_surface(options, rows, instance)
            return
        if name := options.get(kind):
            part.sets.setdefault((kind, name.upper()), []).extend(members)
            if "INTERNAL" not in options:
                cells = (self.cells[k] if kind == "ELSET" else ("point", [k]) for k in members)
                self._group(name).extend(cells)

    def contents(self) -> Contents:
        """The model as arrays."""
        contents = Contents(np.array(self.points), list(_blocks(self.cells)))
        for tag, (name, cells) in enumerate(self._groups.items(), 1):
            for block in _blocks(cells):
                contents.blocks.append(block.tagged(tag))
                contents.names[block.dim, tag] = name
        return contents

    def _group(self, name: str) -> list[tuple[str, list[int]]]:
        """Names ignore case. The first spelling is kept."""
        return self._groups.setdefault(self._spellings.setdefault(name.upper(), name), [])

    def _find(self, kind: str, word: str, instance: str) -> list[int]:
        """A number or a set's name, which may follow that of an instance and a dot."""
        prefix, _, rest = (word := word.upper()).partition(".")
        part, word = (
            (self._parts[prefix], rest) if prefix in self._parts else (self._parts[instance], word)
        )
        if not word.isdigit():
            return part.sets[kind, word]
        numbers = part.nodes if kind == "NSET" else part.elements
        return [numbers[int(word)]] if int(word) in numbers else []  # a range may have gaps

    def _add_surface(self, options: dict[str, str], rows: list[list[str]], instance: str) -> None:
        kind = options.get("TYPE", "ELEMENT").upper()
        group = self._group(options["NAME"])
        if how := options.get("COMBINE", "").upper():
            parts = [self._group(word) for row in rows for word in row if word]
            second = {frozenset(nodes) for _, nodes in parts[-1]}
            shared = [(cell, frozenset(cell[1]) in second) for cell in parts[0]]
            if how == "UNION":
                group += [cell for part in parts for cell in part]
            else:
                group += [cell for cell, both in shared if both == (how == "INTERSECTION")]
            return
        for row in rows if kind in ("ELEMENT", "NODE") else ():
            side = re.fullmatch(r"[SE]([1-6])", [*row, ""][1].upper())
            if kind == "NODE":
                group += [("point", [k]) for k in self._find("NSET", row[0], instance)]
                continue
            for shape, nodes in (self.cells[k] for k in self._find("ELSET", row[0], instance)):
                if side and shape in _SIDES:
                    corners = _SIDES[shape][1].split()[int(side[1]) - 1]
                    group.append((_SIDES[shape][0], [nodes[int(c) - 1] for c in corners]))
                else:  # a shell's own face; or all free faces, which are those among the nodes
                    own = len(row) > 1
                    group += [(shape, nodes)] if own else [("point", [k]) for k in nodes]


def _blocks(cells: list[tuple[str, list[int]]]) -> Iterator[Block]:
    for shape, size in dict.fromkeys((shape, len(nodes)) for shape, nodes in cells):
        rows = [nodes for other, nodes in cells if other == shape and len(nodes) == size]
        yield Block(shape, SHAPES.get(shape, (3,))[0], np.array(rows, dtype=np.int64))
