"""Input files of Abaqus and CalculiX.

meshio keeps only the last list of nodes, puts sets on the wrong elements and drops surfaces.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .cards import Card, cards_of, number
from .contents import SHAPES, Block, Contents, UnusableError, positions

Cell = tuple[str, list[int]]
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
_SHELL = r"D?S\d|STRI|S?F?M3D|R3D"
_LUMPED = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|D?GAP|DCOUP"  # elements that fill no space


@dataclass
class _Part:
    """Nodes and elements by their numbers in the file, and their sets and surfaces by name.

    Attributes:
        name: That of the instance, and ``source`` that of its part. Empty for the assembly.
        groups: The sets and surfaces that the user gets to see.
    """

    name: str = ""
    source: str = ""
    groups: dict[str, list[Cell]] = field(default_factory=dict)
    surfaces: dict[str, list[Cell]] = field(default_factory=dict)
    nodes: dict[int, int] = field(default_factory=dict)
    elements: dict[int, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)


def read_abaqus(path: Path) -> Contents:
    """All instances in their places. Sets and surfaces become groups, numbered in their order."""
    model, parts, cards, others = _Model(), {}, cards_of(path), []
    for keyword, options, rows in cards:
        if keyword == "PART":
            parts[options["NAME"].upper()] = list(_until(cards, "ENDPART"))
        elif keyword == "INSTANCE":
            body = [*parts[options["PART"].upper()], *_until(cards, "ENDINSTANCE")]
            model.add_instance(options["NAME"], options["PART"].upper(), body, rows)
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
        self.cells: list[Cell] = []
        self._shells, self._notes = set[int](), list[str]()
        self._parts = {"": _Part()}
        self._spellings: dict[str, str] = {}
        self._sides: tuple[int, Counter[frozenset[int]]] = (0, Counter())

    def add_instance(
        self, name: str, source: str, cards: list[Card], placing: list[list[str]]
    ) -> None:
        """The first line of ``placing`` is a shift, and the second an axis and an angle."""
        self._parts[name.upper()], start = _Part(name, source), len(self.points)
        self.add_all(cards, name.upper())
        points = np.reshape(self.points[start:], (-1, 3))
        for row in (np.array([number(word) for word in words]) for words in placing):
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
            self.points += [[number(word) for word in [*row, "", ""][1:4]] for row in rows]
        elif keyword == "ELEMENT":
            kind, members = "ELSET", self._add_elements(options["TYPE"].upper(), rows, part)
        elif keyword in ("NSET", "ELSET"):
            if "GENERATE" in options:
                spans = (range(int(r[0]), int(r[1]) + 1, int([*r, "1"][2])) for r in rows)
                words = [str(k) for span in spans for k in span]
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
                self._group(part, name).extend(cells)

    def contents(self) -> Contents:
        """The model as arrays.

        A name stands for the assembly's group, or else for those of all instances of one part.
        Where it occurs more than once, the instances' groups follow as INSTANCE.NAME.
        """
        contents = Contents(np.array(self.points), list(_blocks(self.cells)), notes=self._notes)
        plain, qualified = [], []
        for key, name in self._spellings.items():
            owners = [part for part in self._parts.values() if key in part.groups]
            meant = [part for part in owners if not part.name] or owners
            clear = len({part.source for part in meant}) == 1
            plain.append((name, [cell for part in meant if clear for cell in part.groups[key]]))
            if len(owners) > 1:
                qualified += [(f"{p.name}.{name}", p.groups[key]) for p in owners if p.name]
        for tag, (name, cells) in enumerate(plain + qualified, 1):
            for block in _blocks(cells):
                contents.blocks.append(block.tagged(tag))
                contents.names[block.dim, tag] = name
        return contents

    def _add_elements(self, name: str, rows: list[list[str]], part: _Part) -> list[int]:
        """Each goes on until it has its nodes. A further one on that line may orient a beam."""
        if re.match(_LUMPED, name):
            self._notes.append(f"has {len(rows)} elements of type {name} that were left out")
            return []
        (shape, size), whole, words = _element_type(name), [], list[str]()
        for row in rows:
            if len(words := words + [word for word in row if word]) > size:
                whole.append(words[: size + 1])
                words = []
        if shape != "interval" and sum(len(list(filter(None, r))) for r in rows) > len(whole) * (
            size + 1
        ):
            self._notes.append(f"lists more nodes than a {name} has. The first {size} were taken")
        if words:
            raise ValueError(f"its element {words[0]} lacks nodes")
        table = np.array(whole, dtype=np.int64).reshape(-1, size + 1)
        nodes = np.array(list(part.nodes.items())).reshape(-1, 2)
        nodes = nodes[positions(nodes[:, 0], table[:, 1:]), 1]
        nodes = nodes[:, [0, 2, 1]] if (shape, size) == ("interval", 3) else nodes
        members, known = (
            list(range(len(self.cells), len(self.cells) + len(table))),
            len(part.elements),
        )
        part.elements |= dict(zip(table[:, 0].tolist(), members, strict=True))
        self.cells += [(shape, row) for row in nodes.tolist()]
        if repeated := known + len(table) - len(part.elements):
            self._notes.append(f"uses {repeated} numbers of elements again. All elements were kept")
        self._shells.update(members if re.match(_SHELL, name) else ())
        return members

    def _group(self, part: _Part, name: str) -> list[Cell]:
        """Names ignore case. The first spelling is kept."""
        self._spellings.setdefault(name.upper(), name)
        return part.groups.setdefault(name.upper(), [])

    def _scope(self, word: str, instance: str) -> tuple[_Part, str]:
        """A name or a number may follow that of an instance and a dot, and that the assembly's."""
        names = word.upper().split(".")
        for k in (1, 2):
            if len(names) > k and names[k - 1] and names[k - 1] in self._parts:
                return self._parts[names[k - 1]], ".".join(names[k:])
        return self._parts[instance], word.upper()

    def _find(self, kind: str, word: str, instance: str) -> list[int]:
        """The nodes or elements that a number or a set's name stands for."""
        part, word = self._scope(word, instance)
        if not word.removeprefix("+").isdigit():
            return part.sets[kind, word]
        numbers = part.nodes if kind == "NSET" else part.elements
        return [numbers[int(word)]] if int(word) in numbers else []  # a range may have gaps

    def _add_surface(self, options: dict[str, str], rows: list[list[str]], instance: str) -> None:
        kind, name, cells = options.get("TYPE", "ELEMENT").upper(), options["NAME"], list[Cell]()
        if "CROP" in options:
            self._notes.append(f"has a cropped surface, '{name}', which was left out")
        elif how := options.get("COMBINE", "").upper():
            scopes = (self._scope(word, instance) for row in rows for word in row if word)
            parts = [part.surfaces[word] for part, word in scopes]
            second, wanted = {frozenset(nodes) for _, nodes in parts[-1]}, how == "INTERSECTION"
            cells = [cell for cell in parts[0] if (frozenset(cell[1]) in second) == wanted]
            cells = [cell for part in parts for cell in part] if how == "UNION" else cells
        elif kind == "NODE":
            cells = [("point", [k]) for row in rows for k in self._find("NSET", row[0], instance)]
        elif kind == "ELEMENT":
            for which, label, *_ in ([*row, ""] for row in rows or [[""]]):
                chosen = self._find("ELSET", which, instance) if which else range(len(self.cells))
                cells += [cell for k in chosen for cell in self._faces(k, label.upper())]
        self._parts[instance].surfaces.setdefault(name.upper(), []).extend(cells)
        self._group(self._parts[instance], name).extend(cells)

    def _faces(self, k: int, label: str) -> list[Cell]:
        """What a label means on element k. Without one, a solid has its faces on the outside."""
        cell, sides, shell = self.cells[k], _sides(self.cells[k]), k in self._shells
        if found := re.fullmatch(r"([SE])([1-6])", label):
            # For CalculiX, S1 and S2 are a shell's two faces, and its edges follow.
            side = int(found[2]) - 1 - 2 * (shell and found[1] == "S")
            return [sides[side] if 0 <= side < len(sides) else cell]
        if not sides or not (label == "EDGE" or not (label or shell)):
            return [cell]
        if self._sides[0] != len(self.cells):
            everywhere = (frozenset(nodes) for other in self.cells for _, nodes in _sides(other))
            self._sides = len(self.cells), Counter(everywhere)
        return [side for side in sides if self._sides[1][frozenset(side[1])] == 1]


def _sides(cell: Cell) -> list[Cell]:
    shape, corners = _SIDES.get(cell[0], ("", ""))
    return [(shape, [cell[1][int(c) - 1] for c in side]) for side in corners.split()]


def _blocks(cells: list[Cell]) -> Iterator[Block]:
    for shape, size in dict.fromkeys((shape, len(nodes)) for shape, nodes in cells):
        rows = [nodes for other, nodes in cells if other == shape and len(nodes) == size]
        yield Block(shape, SHAPES.get(shape, (3,))[0], np.array(rows, dtype=np.int64))
