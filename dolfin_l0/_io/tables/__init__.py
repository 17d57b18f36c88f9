"""Signals in CSV files, as spreadsheets and loggers save them.

Whatever is skipped or assumed is reported. What could be read in two ways is refused. The csv
module splits the text; the libraries that go further guess wrongly, and in silence.
"""

from pathlib import Path

import numpy as np

from ..._backend.arrays import Floats
from ..text import decoded
from .axes import axes
from .layout import Note, Table, listed, table_of, transposed
from .rows import SEPARATORS, Row, plain_lines, separator_of, split
from .spellings import Number, kind, number, numbers

_REASONS = {"date": "dates or times", "text": "text", "missing": "empty"}


def read_signal(
    path: Path,
    columns: list[int] | None = None,
    decimal: str | None = None,
    note: Note = print,
    transpose: bool = False,
    separator: str | None = None,
) -> np.ndarray:
    """An array with a row for each sample and a column for each channel; NaN where one is missing.

    Args:
        path: The file.
        columns: The columns to read, from 1. By default all numeric ones but a time axis.
        decimal: ``"."`` or ``","``, where the file leaves it open.
        note: Receives what was read, skipped or assumed.
        transpose: Whether each signal runs along a row.
        separator: The name of one of the `SEPARATORS`, where the file leaves it open.
    """
    try:
        if (raw := path.read_bytes()).startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise ValueError("it is a workbook or an archive. Save the sheet as CSV")
        lines = plain_lines(decoded(raw, "images"))
        delimiter = SEPARATORS[separator] if separator else separator_of(lines, decimal)
        rows, empty = split(lines, delimiter)
        if rows and (transpose or (not columns and _runs_along_rows(rows))):
            note("the signal runs along a row, so lines and columns are those of the transpose")
            rows, delimiter, empty = transposed(rows), "", []
        table = table_of(rows, delimiter == " ", note)
        if empty := [line for line in empty if table.rows[0].line < line < table.rows[-1].line]:
            note(f"skipped {listed(empty)}, with nothing on it. Write NA for a missing sample")
        if not separator and (delimiter == " " or (delimiter == "," and decimal is None)):
            _check_split(table, delimiter)
        values = _chosen(table, columns, decimal, delimiter, note)
    except ValueError as reason:
        raise ValueError(f"'{path}' cannot be read as a signal: {reason}.") from None
    if values.shape[1] > max(len(values), 3) and not transpose:
        note("there are more channels than samples. If each row is a signal, give --transpose")
    return values


def _runs_along_rows(rows: list[Row]) -> bool:
    """One or two samples of many channels are nothing to fit."""
    counts = [sum(kind(cell) == "number" for cell in row.cells) for row in rows[:50]]
    filled = [count for count in counts if count > 1]
    return (
        len(rows) < 50
        and len(filled) in (1, 2)
        and min(filled) > len(filled) + 1 >= counts.count(1)
    )


def _check_split(table: Table, delimiter: str) -> None:
    """Raise if two columns may just as well be the two halves of one number."""
    lines = [delimiter.join(row.cells) for row in table.rows]
    if len(table.kinds) != 2 or all(table.names) or not all(map(number, lines)):
        return
    doubt = f"line {table.rows[0].line}, '{lines[0]}', may be two columns or one number with a"
    if delimiter == ",":
        raise ValueError(
            f"{doubt} comma. Say which with --separator comma or --separator none, or give the "
            "mark as --decimal ,"
        )
    if len({row.cells[0] for row in table.rows}) < len(lines):  # a counter is no thousands
        raise ValueError(f"{doubt} gap. Say which with --separator space or --separator none")


def _chosen(
    table: Table, wanted: list[int] | None, decimal: str | None, delimiter: str, note: Note
) -> Floats:
    width = len(table.kinds)
    if not all(1 <= c <= width for c in wanted or ()):
        raise ValueError(f"it has {width} columns, so --columns {wanted} is out of range")
    left = {c: _REASONS[usual] for c, usual in enumerate(table.kinds) if usual != "number"}
    if wanted:
        left = {c: "not in --columns" for c in range(width) if c + 1 not in wanted}
    cells = {c: [row.cells[c] for row in table.rows] for c in range(width) if c not in left}
    parsed = {c: numbers(column) for c, column in cells.items()}
    marks = _marks({c: found for c, (found, _) in parsed.items()}, table, decimal, delimiter, note)
    values = {
        c: np.array([np.nan if n is None else n.value(marks[c]) for n in found], dtype=float)
        for c, (found, _) in parsed.items()
    }
    words = {
        c: [k for k in np.flatnonzero(~np.isfinite(values[c])) if kind(cells[c][k]) != "missing"]
        for c in values
    }
    if not wanted:
        left |= axes(values, table.names, "date" in table.kinds, "text" in table.kinds)
        poor = {c: "partly text" for c in values if 5 * len(words[c]) > len(table.rows)}
        poor |= {c: "mostly empty" for c in values if np.isnan(values[c]).mean() > 0.8}
        left = poor | left if set(values) - set(poor) - set(left) else left
    chosen = [c - 1 for c in wanted] if wanted else [c for c in values if c not in left]
    if not chosen:
        text = table.rows[0].cells[table.kinds.index("text")]
        raise ValueError(
            f"it has a time axis, and text such as '{text}'. Write the values as plain numbers, or "
            "choose with --columns"
        )
    for c in chosen:
        if np.isnan(values[c]).all():
            raise ValueError(f"{table.label(c)} has no numbers. Choose others with --columns")
        unit = {"": "", "%": ", with 1 % as 0.01"}.get(parsed[c][1], f", in {parsed[c][1]}")
        note(f"fitted {table.label(c)}{unit}")
        if words[c]:
            lines = listed([table.rows[k].line for k in words[c]])
            note(f"  text such as '{cells[c][words[c][0]]}' counts as missing, on {lines}")
    for c in sorted(left):
        if table.kinds[c] != "missing" or table.names[c]:
            note(f"left out {table.label(c)}: {left[c]}")
    if not wanted and set(left) & set(values):
        note("--columns chooses otherwise; the samples keep the order of the file")
    result = np.column_stack([values[c] for c in chosen])
    return np.where(np.isfinite(result), result, np.nan)


def _marks(
    columns: dict[int, list[Number | None]],
    table: Table,
    decimal: str | None,
    delimiter: str,
    note: Note,
) -> dict[int, str]:
    """Each column's decimal mark. Where its own numbers allow both, the other columns decide."""
    marks, doubts = {}, {}
    for c, column in columns.items():
        found = [(n, row) for n, row in zip(column, table.rows, strict=True) if n]
        marked = [(n, row) for n, row in found if "." in n.digits or "," in n.digits]
        against = {m: next((r for n, r in marked if n.value(m) is None), None) for m in ".,"}
        seen = {m: f"'{row.cells[c]}' on line {row.line}" for m, row in against.items() if row}
        if decimal in seen:
            raise ValueError(f"it has {seen[decimal]}, but the decimal mark is '{decimal}'")
        if len(seen) == 2:
            raise ValueError(f"it mixes decimal marks: {seen[',']} and {seen['.']}. Keep to one")
        if decimal or seen:
            marks[c] = decimal or ("," if "." in seen else ".")
        elif marked:
            doubts[c] = marked
    known = set(marks.values())
    for c, marked in doubts.items():
        commas = [row for n, row in marked if "," in n.digits]
        row = (commas or [marked[0][1]])[0]
        place = f"'{row.cells[c]}' on line {row.line}"
        if len(known) == 1:
            (marks[c],) = known
            if commas or marks[c] == ",":
                note(f"{place} is read with the other columns' decimal mark, '{marks[c]}'")
        elif commas:
            raise ValueError(
                f"the comma in {place} may separate thousands or decimals. Give the decimal mark "
                "with --decimal . or --decimal ,"
            )
        elif delimiter != ",":
            note(f"the point in {place} is read as a decimal mark; --decimal , makes it thousands")
    return dict.fromkeys(columns, ".") | marks
