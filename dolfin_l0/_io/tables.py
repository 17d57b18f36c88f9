"""Signals in CSV files, as spreadsheets and loggers save them.

Whatever is skipped or assumed is reported. What could be read in two ways is refused.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?)|n/?a|#[\w/]+[!?]?", re.I)
_SUMMARY = re.compile(r"(grand )?total|summe?|mean|average", re.I)
_AXIS_NAMES = re.compile(r"(?i)(t|x|i|n|time\w*|index|sample|date\w*|pos\w*|zeit|unnamed)?(\W.*)?")
Row = tuple[int, list[str]]


def read_signal(
    path: Path,
    columns: list[int] | None = None,
    decimal: str | None = None,
    note: Callable[[str], None] = print,
) -> np.ndarray:
    """An array with a row for each sample and a column for each channel; NaN where one is missing.

    Args:
        path: The file.
        columns: The columns to read, from 1. By default all numeric ones but a time axis.
        decimal: ``"."`` or ``","``, where the file leaves it open.
        note: Receives what was skipped or assumed.
    """
    try:
        header, rows = _table(_decoded(path.read_bytes()), decimal, note)
        chosen = [c - 1 for c in columns] if columns else _numeric_columns(rows)
        if not all(0 <= c < len(rows[0][1]) for c in chosen):
            raise ValueError(
                f"it has {len(rows[0][1])} columns, so --columns {columns} is out of range"
            )
        _check_marks([(line, cells[c]) for line, cells in rows for c in chosen], decimal)
        values = np.array([[_number(cells[c], line) for c in chosen] for line, cells in rows])
        names = [header[c] if c < len(header) else None for c in chosen]
        axes = [k for k, name in enumerate(names) if _is_axis(values[:, k], name, chosen[k] == 0)]
        if not columns and len(chosen) > 1 and axes:
            number = chosen[axes[0]] + 1
            note(f"column {number} is taken as the time axis; --columns overrides that")
            values = np.delete(values, axes[0], axis=1)
    except (ValueError, csv.Error) as reason:
        raise ValueError(f"'{path}' cannot be read as a signal: {reason}.") from None
    return values


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"  # an unknown code page can only garble the titles
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _table(
    text: str, decimal: str | None, note: Callable[[str], None]
) -> tuple[list[str], list[Row]]:
    """The last heading row, and the data rows with their line numbers."""
    lines = [(k + 1, line.strip(" \n")) for k, line in enumerate(io.StringIO(text, newline=None))]
    comment = re.compile(r"#(?![A-Z/0]+[!?]?(\W|$))")  # but not a spreadsheet's #N/A
    lines = [(k, line) for k, line in lines if line.strip(' \t,;|"') and not comment.match(line)]
    body = [re.sub(r'"[^"]*"', "0", line) for _, line in lines[len(lines) // 2 :]]
    delimiter = _delimiter(body, decimal)
    rows = [(k, _cells(line, delimiter)) for k, line in lines]
    if not rows:
        raise ValueError("it has no rows")
    width = int(np.bincount([len(cells) for _, cells in rows[len(rows) // 2 :]]).argmax())
    numeric = _numeric_columns([row for row in rows if len(row[1]) == width])
    first = _first_sample(rows, numeric)
    if first:
        note(f"skipped the heading up to line {rows[first - 1][0]}")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    if delimiter == "," and decimal is None and len(header) != 2 and _are_comma_numbers(body):
        raise ValueError(
            f"line {rows[0][0]}, '{','.join(rows[0][1])}', may be two columns or one number with a "
            "decimal comma. Say which with --decimal . or --decimal ,"
        )
    for line, cells in rows:
        if any(_SUMMARY.fullmatch(cell.rstrip(":")) for cell in cells):
            raise ValueError(f"line {line} is a summary, not a sample. Remove it")
        if len(cells) <= max(numeric) or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} columns where the others have {width}")
    return header, [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _cells(line: str, delimiter: str) -> list[str]:
    return [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _first_sample(rows: list[Row], numeric: list[int]) -> int:
    """The row after the last of the leading rows that have words, but no number, in its place."""
    first = 0
    for k, (_, cells) in enumerate(rows):
        wanted = [cells[c] for c in numeric if c < len(cells) and cells[c]]
        numbers = sum(bool(_NUMBER.fullmatch(c) or _NOT_FINITE.fullmatch(c)) for c in wanted)
        # A mistyped number such as 1.O is no word, and is reported later.
        words = any(re.search(r"^\W*[^\W\d_]|[^\W\d_]{3}|^-$", cell) for cell in wanted or cells)
        if not words or (wanted and numbers == len(wanted) and len(cells) > max(numeric)):
            break
        if not numbers or len(cells) <= max(numeric):
            first = k + 1
    if first == len(rows):
        raise ValueError(f"line {rows[-1][0]} and those before it are not plain numbers")
    return first


def _are_comma_numbers(lines: list[str]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines)


def _delimiter(body: list[str], decimal: str | None) -> str:
    for mark in ";\t|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    if decimal is None and _are_comma_numbers(body):
        # Two columns of integers would have a comma on every line, and no leading zeros.
        decimal = "," if any(not re.search(r",([1-9]|0$)", line) for line in body) else None
    if decimal != "," and any("," in line for line in body):
        spaced = r"[-+\deE]+(,[-+\deE]+)?( +[-+\deE]+(,[-+\deE]+)?)+"
        return " " if all(re.fullmatch(spaced, line) for line in body) else ","
    return " " if body and all(" " in line for line in body) else ";"


def _numeric_columns(rows: list[Row]) -> list[int]:
    table = zip(*(cells for _, cells in rows), strict=True)
    chosen = []
    for c, column in enumerate(table):
        filled = [cell for cell in column[len(column) // 2 :] if cell.lower() not in _MISSING]
        # Anything that starts like a number, other than a date or a time, has to be one.
        numeric = r"(?!\d+([-/. ]\w+[-/. ]\d|:\d))\W{0,2}\d"
        if 2 * sum(bool(re.match(numeric, cell)) for cell in filled) > len(filled):
            chosen.append(c)
    if not chosen:
        raise ValueError("it has no column of numbers")
    return chosen


def _check_marks(cells: list[tuple[int, str]], decimal: str | None) -> None:
    """Refuse commas that may separate thousands, and a mixture of decimal marks."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    for mark, found in marked.items():
        if found and decimal not in (None, mark):
            raise ValueError(
                f"line {found[0][0]} has '{found[0][1]}', but the decimal mark is '{decimal}'"
            )
    if all(marked.values()):
        (a, first), (b, second) = marked["."][0], marked[","][0]
        raise ValueError(
            f"it mixes decimal marks: '{first}' on line {a} and '{second}' on line {b}"
        )
    commas = marked[","]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if decimal is None and commas and grouped:
        raise ValueError(
            f"the comma in '{commas[0][1]}' on line {commas[0][0]} may separate thousands. Remove "
            "it, or give --decimal ,"
        )


def _number(cell: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"line {line} has '{cell}', which is not a plain number")
    return float(cell.replace(",", "."))


def _is_axis(column: np.ndarray, name: str | None, first: bool) -> bool:
    steps = np.diff(column[~np.isnan(column)])
    named = name is not None and _AXIS_NAMES.fullmatch(name) is not None
    likely = first and (len(steps) > 8 or np.allclose(steps, steps[:1]))
    return bool((steps > 0).all() and (named or likely))
