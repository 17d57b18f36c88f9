"""Which rows are samples, and which are headings, remarks and totals."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

from .rows import Row
from .spellings import Kind, kind, number

Note = Callable[[str], None]
_TOTAL = re.compile(r"((grand |sub-?)?totals?|summ?e?|gesamt(summe)?|somme|合计|合計):?", re.I)
_MEAN = re.compile(r"(mean|average|avg|median|mittelwert):?", re.I)


@dataclass
class Table:
    """The samples, all of one width, and each column's name and usual kind of cell."""

    rows: list[Row]
    names: list[str]
    kinds: list[Kind]

    def label(self, column: int) -> str:
        """How to speak of it."""
        return f"column {column + 1}" + f" ({self.names[column]})" * bool(self.names[column])


def listed(lines: list[int]) -> str:
    """A few line numbers."""
    more = f" and {len(lines) - 5} more" * (len(lines) > 5)
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def transposed(rows: list[Row]) -> list[Row]:
    """The columns of the long rows. Their numbers stand in for those of lines."""
    width = max(len(row.cells) for row in rows)
    long = [[*row.cells, *[""] * width][:width] for row in rows if 2 * len(row.cells) > width]
    return [Row(k, list(cells)) for k, cells in enumerate(zip(*long, strict=True), 1) if any(cells)]


def table_of(rows: list[Row], aligned: bool, note: Note) -> Table:
    """If the cells are ``aligned`` by spaces, a short row leaves open which one it lacks."""
    numeric = [row for row in rows if any(kind(cell) == "number" for cell in row.cells)]
    if not numeric:
        raise ValueError("it has no column of numbers" if rows else "it has no rows")
    late = numeric[len(numeric) // 2 :][:2000]
    widths = Counter(len(row.cells) for row in late)
    width = max(widths, key=lambda w: (widths[w], w))
    if not aligned:  # a heading has the columns that the last rows leave empty
        words = (row for row in rows[:30] if all(kind(cell) == "text" for cell in row.cells))
        width = max([width, *(len(row.cells) for row in words if len(row.cells) in widths)])
    usual = [row for row in numeric[:: 1 + len(numeric) // 2000] if len(row.cells) == width]
    kinds = [_usual_kind([row.cells[c] for row in usual]) for c in range(width)]
    if "number" not in kinds:
        raise ValueError("it has no column of numbers")

    first = _first_sample(rows, kinds)
    if _is_worded(rows[first], rows[first + 1 :][:2000]):
        first += 1 + _first_sample(rows[first + 1 :], kinds)
    if first:
        line, cells = rows[first - 1]
        note(f"skipped the heading up to line {line}" + f", '{cells[0]}'" * (width == 1))
    samples = _without_remarks(rows[first:], kinds, note)
    for line, cells in samples:
        extra = any(kind(cell) in ("number", "date") for cell in cells[width:])
        if extra or (aligned and len(cells) != width):
            raise ValueError(
                f"line {line} has {len(cells)} columns where the others have {width}. Quote its "
                "text, or mark its missing values with NA"
            )
    samples = [Row(line, [*cells, *[""] * width][:width]) for line, cells in samples]
    return Table(_without_totals(samples, note), _names(rows[:first], width), kinds)


def _usual_kind(cells: list[str]) -> Kind:
    counts = Counter(map(kind, cells))
    order: tuple[Kind, ...] = ("missing", "number", "date", "text")
    return max(order, key=lambda name: counts[name] * (name != "missing"))


def _held(row: Row, kinds: list[Kind]) -> list[Kind]:
    """The kinds of a row's cells in the columns of numbers and dates."""
    return [
        kind(c) for c, usual in zip(row.cells, kinds, strict=False) if usual in ("number", "date")
    ]


def _has_data(row: Row, kinds: list[Kind]) -> bool:
    pairs = zip(row.cells, kinds, strict=False)
    return any(usual in ("number", "date") and kind(cell) == usual for cell, usual in pairs)


def _first_sample(rows: list[Row], kinds: list[Kind]) -> int:
    """The first row like the usual ones, or an earlier one with gaps that follows the heading."""

    def usual(row: Row) -> bool:
        pairs = list(zip(map(kind, row.cells), kinds, strict=False))
        fits = all(own in (its, "missing") for own, its in pairs if its in ("number", "date"))
        return fits and len(row.cells) >= len(kinds) and ("number", "number") in pairs

    first = start = next((k for k, row in enumerate(rows) if usual(row)), 0)
    if rows[first].cells == ["", *map(str, range(len(kinds) - 1))]:  # pandas numbers its columns
        return first + 1
    while start:
        row = rows[start - 1]
        gap = set(_held(row, kinds)) == {"missing"} and "-" not in row.cells
        if not (_has_data(row, kinds) or (gap and len(row.cells) == len(kinds))):
            break
        start -= 1
    # With no row of words above it, a row of words and numbers is the heading itself.
    above = rows[start - 1].cells if start else []
    titled = len(above) >= len(kinds) and sum(map(bool, above)) >= min(len(kinds), 2)
    while start < first and not titled and _is_title(rows[start], kinds):
        start += 1
    return start


def _is_worded(row: Row, later: list[Row]) -> bool:
    """Whether it is a title such as "2024 export", whose word is the unit of no other number."""
    own, *others = ({n.unit for n in map(number, r.cells) if n} for r in (row, *later))
    return bool(others) and bool(own) and own.isdisjoint({"", *set().union(*others)})


def _is_title(row: Row, kinds: list[Kind]) -> bool:
    return len(row.cells) < len(kinds) or _held(row, kinds)[:1] == ["text"]


def _without_remarks(rows: list[Row], kinds: list[Kind], note: Note) -> list[Row]:
    """Among the samples, a word in a full row stands for a value. Below them it is a footnote."""
    last = max(k for k, row in enumerate(rows) if _has_data(row, kinds))

    def is_remark(k: int, row: Row) -> bool:
        if _has_data(row, kinds):
            return False
        held, filled = _held(row, kinds), sum(map(bool, row.cells))
        if row.cells[0].endswith(" #") or filled < min(len(kinds), 2):
            return "text" in map(kind, row.cells)
        return "text" in held and (k > last or held.count("text") > 1)

    remarks = {row.line for k, row in enumerate(rows) if is_remark(k, row)}
    if remarks:
        note(f"skipped {listed(sorted(remarks))}, with no sample")
    return [row for row in rows if row.line not in remarks]


def _without_totals(rows: list[Row], note: Note) -> list[Row]:
    """A label that most rows have names a kind of sample, and so does a mean before the end."""
    totals, means = (
        [r.line for r in rows if any(map(words.fullmatch, r.cells))] for words in (_TOTAL, _MEAN)
    )
    lines = totals * (2 * len(totals) < len(rows))
    lines += means * (len(means) == 1 < len(rows) and means[0] >= rows[-len(lines) - 1].line)
    worded = [kind(row.cells[0]) == "text" for row in rows]
    if 2 * sum(worded) < len(rows) and worded == sorted(worded):  # labels in place of the times
        lines = sorted({*lines, *(row.line for row in compress(rows, worded))})
    if lines:
        note(f"skipped {listed(lines)}, which is a summary and no sample")
    return [row for row in rows if row.line not in lines]


def _names(heading: list[Row], width: int) -> list[str]:
    """From the heading's last block of full rows, of which later ones tend to hold units."""
    names = [""] * width
    for _, cells in reversed(heading):
        cells = [cell.removesuffix(" #") for cell in cells]
        cells = (
            ["", *cells] if len(cells) == width - 1 > 0 and not any(names) else cells
        )  # as R does
        if len(cells) < width or any(cells[width:]) or (any(names) and not all(cells[1:width])):
            break
        if not any(names) or all(kind(cell) != "number" for cell in cells):
            names = [" ".join(cell.split()) for cell in cells[:width]]
    return names
