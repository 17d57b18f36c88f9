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
_AXIS_NAMES = re.compile(
    r"(t|x|i|n|time\w*|index|sample|date\w*|pos\w*|zeit|unnamed)?(\W.*)?", re.I
)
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
        if not columns and len(chosen) > 1 and chosen[0] == 0 and _is_axis(values[:, 0], header):
            note("column 1 is taken as the time axis; --columns chooses otherwise")
            values = values[:, 1:]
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
    lines = [(k, line) for k, line in lines if line.strip(' \t,;|"') and not line.startswith("#")]
    body = [re.sub(r'"[^"]*"', "0", line) for _, line in lines[len(lines) // 2 :]]
    delimiter = _delimiter(body, decimal)
    rows = [
        (
            k,
            [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ],
        )
        for k, line in lines
    ]
    if not rows:
        raise ValueError("it has no rows")
    width = int(np.bincount([len(cells) for _, cells in rows[len(rows) // 2 :]]).argmax())
    numeric = _numeric_columns([row for row in rows if len(row[1]) == width])

    def is_heading(cells: list[str]) -> bool:
        wanted = [cells[c] if c < len(cells) else "" for c in numeric]
        words = [
            cell for cell in wanted if cell.lower() not in _MISSING and not _NUMBER.fullmatch(cell)
        ]
        if any(_NUMBER.fullmatch(cell) for cell in wanted) and not words:
            return False
        # A first sample such as "12 kg" is an error to report, not a heading to skip.
        return any(
            re.search(r"[^\W\d_]", cell)
            and not re.match(r"[-+.]?\d", cell)
            and cell.lower() not in _MISSING
            for cell in words or cells[:1] * (len(cells) < width or not any(wanted))
        )

    first = next((k for k, (_, cells) in enumerate(rows) if not is_heading(cells)), len(rows))
    if first:
        note(f"skipped the heading up to line {rows[first - 1][0]}")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    if (
        delimiter == ","
        and decimal is None
        and len(header) != 2
        and all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in body)
    ):
        raise ValueError(
            f"line {rows[0][0]}, '{','.join(rows[0][1])}', may be two columns or one number with a "
            "decimal comma. Say which with --decimal . or --decimal ,"
        )
    for line, cells in rows:
        if len(cells) <= max(numeric) or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} columns where the others have {width}")
    return header, [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _delimiter(body: list[str], decimal: str | None) -> str:
    for mark in ";\t|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    if decimal != "," and any("," in line for line in body):
        spaced = all(
            re.fullmatch(r"[-+\deE]+(,[-+\deE]+)?( +[-+\deE]+(,[-+\deE]+)?)+", line)
            for line in body
        )
        return " " if spaced else ","
    return " " if body and all(" " in line for line in body) else ";"


def _numeric_columns(rows: list[Row]) -> list[int]:
    table = zip(*(cells for _, cells in rows), strict=True)
    chosen = []
    for c, column in enumerate(table):
        filled = [cell for cell in column[len(column) // 2 :] if cell.lower() not in _MISSING]
        # Anything that starts like a number, other than a date or a time, has to be one.
        if 2 * sum(
            bool(re.match(r"\W{0,2}\d", cell)) and not re.match(r"\d+([-/.]\w+[-/.]\d|:\d)", cell)
            for cell in filled
        ) > len(filled):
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
    if (
        decimal is None
        and commas
        and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", c) for _, c in commas)
    ):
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


def _is_axis(column: np.ndarray, header: list[str]) -> bool:
    steps = np.diff(column)
    named = bool(header) and _AXIS_NAMES.fullmatch(header[0]) is not None
    return bool((steps > 0).all() and (named or len(steps) > 8 or np.allclose(steps, steps[:1])))
