"""From the bytes of a file to rows of cells."""

import codecs
import csv
import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

from .spellings import kind, number

_COMMENT = re.compile(r"#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+(\W|$))")  # but not a spreadsheet's #N/A
_PAIR = r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?"
_QUOTED = re.compile(r'(?<![^,;\t| \n=])"(?:[^"]|"")*"(?![^,;\t| \n])')


class Row(NamedTuple):
    """The cells of a record, and the line on which it ends."""

    line: int
    cells: list[str]


def decoded(raw: bytes) -> str:
    """With plain digits, signs and line ends."""
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive. Save the sheet as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:  # another code page than this one garbles only words
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")

    def plain(found: re.Match[str]) -> str:
        category = unicodedata.category(character := found[0])
        if category == "Cf" or character in "\0\x1a":
            return ""
        if category == "Pd" or character == "\u2212":
            return "-"
        # Not all of NFKC: it would turn 10² into 102, and a space within a number into a separator.
        return unicodedata.normalize("NFKC", character) if character > "\uff00" else character

    return re.sub(r"\r*\n|\r", "\n", re.sub(r"[^\t-\r -~]", plain, text))


def split(text: str, decimal: str | None) -> tuple[list[Row], str, list[int]]:
    """The rows, the separator, and the lines that are empty. A comment is a row of text."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared[1] if declared else _delimiter(text, decimal)
    lines = [line.strip(" ") + "\n" for line in text.split("\n")]
    lines = [line.replace("\t", " ") for line in lines] if delimiter == " " else lines
    comments = {k for k, line in enumerate(lines, 1) if _COMMENT.match(line)}
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        records = [(reader.line_num, cells) for cells in reader]
    except csv.Error:  # a stray quote must not swallow the lines after it
        each = (csv.reader([line], delimiter=delimiter, skipinitialspace=True) for line in lines)
        records = [(k, next(reader)) for k, reader in enumerate(each, 1)]
    rows, empty = [], []
    for line, cells in records:
        cells = [re.sub(r"""^=?(["'])(.*?)\1?$""", r"\2", cell.strip()) for cell in cells]
        if line in comments:  # the last one may be the heading
            cells = [f"{cell} #" for cell in " \0".join(cells).lstrip("# \0").split(" \0")]
        if any(cells):
            rows.append(Row(line, cells))
        elif lines[line - 1] == '""\n':  # how pandas leaves out a value of a single column
            rows.append(Row(line, ["NA"]))
        else:
            empty.append(line)
    return rows, delimiter, empty


def are_comma_numbers(lines: list[str]) -> bool:
    """Whether each line may be one number with a decimal comma."""
    return all((found := number(line)) and found.value(",") is not None for line in lines)


def _delimiter(text: str, decimal: str | None) -> str:
    lines = [line.strip(" ") for line in _QUOTED.sub("0", text).split("\n")]
    lines = [line for line in lines if line.strip("\t,;|") and not _COMMENT.match(line)]
    body = [line for line in lines[len(lines) // 2 :][:1000] if re.search(r"\d", line)]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    if body and all(number(line) or kind(line) == "missing" for line in body):
        # Columns would have their separator on every line, and no leading zeros.
        gaps = [re.findall(r"[, ](?=(\d+))", line) for line in body]
        alone = not all(gaps) or any(re.match(r"0\d", run) for runs in gaps for run in runs)
        titled = kind(lines[0]) == "text" and not re.search("[, ]", lines[0])
        paired = re.search(r"[^\d ],\S", lines[0]) and all("," in line for line in body)
        leading = [line.partition(" ")[0] for line in lines[1:9]]
        if all(map(str.isdigit, leading)):  # a counter is no thousands
            steps = {int(b) - int(a) for a, b in pairwise(leading)}
            titled &= len(steps) != 1 or steps == {0}
        if (alone and not paired) or (
            titled and not all(re.fullmatch(_PAIR, line) for line in body)
        ):
            return ";"
    if any("," in line for line in body) and (decimal != "," or re.search(r'",|,"', text)):
        spaced = r"[-+\d.:/eE]+(,[-+\deE]+)?( +[-+\d:eE]+(,[-+\deE]+)?)+"
        both = all(re.fullmatch(spaced, ln) and not re.search(r":\d+,\S*$", ln) for ln in body)
        return " " if both and not re.search(r"[^\W\d],", lines[0]) else ","
    spread = [line for line in body if re.search("[ \t]", line) and kind(line) != "number"]
    return " " if 2 * len(spread) > len(body) or all(" " in line for line in body) else ";"
