"""From the text of a table to rows of cells."""

import csv
import re
import unicodedata
from typing import NamedTuple

from .spellings import kind, number

# In the order of preference, since commas and spaces also occur within numbers
SEPARATORS = {"semicolon": ";", "tab": "\t", "bar": "|", "comma": ",", "space": " ", "none": "\x1f"}
_COMMENT = re.compile(r"#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+(\W|$))")  # but not a spreadsheet's #N/A


class Row(NamedTuple):
    """The cells of a record, and the line on which it ends."""

    line: int
    cells: list[str]


def plain_lines(text: str) -> list[str]:
    """With plain digits, signs and spaces, and without invisible characters."""

    def plain(found: re.Match[str]) -> str:
        category = unicodedata.category(character := found[0])
        if category in ("Cf", "Cc"):
            return ""
        if category == "Pd" or character == "\u2212":
            return "-"
        # Not all of NFKC: it would turn 10² into 102, and a space within a number into a separator.
        return unicodedata.normalize("NFKC", character) if character > "\uff00" else character

    text = re.sub(" +", " ", re.sub(r"[^\t\n -~]", plain, text))
    return [line.strip(" ") for line in text.split("\n")]


def separator_of(lines: list[str], decimal: str | None) -> str:
    """The one that most samples have equally often, unless it is a part of their numbers."""
    lines = [line for line in lines if line and not _COMMENT.match(line)]
    quoted = any(re.search(r'",|,"', line) for line in lines)
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    samples = [line for line in lines if re.search(r"\d", line)]
    samples = samples[len(samples) // 3 : -1][:1000] or samples
    marks = decimal == "," if decimal else _commas_are_in_numbers(samples, lines)
    units = all(number(line) and not line[-1].isdigit() for line in samples)
    within = {",": marks and not quoted, " ": units}
    sniffer = csv.Sniffer()
    sniffer.preferred = [mark for mark in SEPARATORS.values() if not within.get(mark)]
    try:
        text = re.sub("['\"]", "", "\n".join(samples))
        return sniffer.sniff(text, "".join(sniffer.preferred)).delimiter
    except csv.Error:
        if any(kind(line) == "text" and len(re.findall(r"[\d.]+", line)) > 1 for line in samples):
            raise ValueError("its lines differ in their cells. Give the --separator") from None
        return SEPARATORS["none"]


def _commas_are_in_numbers(samples: list[str], lines: list[str]) -> bool:
    """If they can be, and either spaces set those apart or the heading is a single word."""
    words = [word for line in samples for word in line.split() if "," in word]
    headings = [line for line in lines[:20] if kind(line) == "text" and not line[0].isdigit()]
    if any(re.search(r"[^\W\d]\w*,\S", heading) for heading in headings):
        return False
    apart = all(" " in line for line in samples) or any(re.fullmatch("[^, ]+", h) for h in headings)
    return apart and all(number(word) and re.search(r"\d,\d", word) for word in words)


def split(lines: list[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows, and the lines that are empty. A comment is a row of text."""
    ended = map("{}\n".format, lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        records = [(reader.line_num, cells) for cells in reader]
    except csv.Error:
        raise ValueError(f'a " is out of place, on or before line {reader.line_num}') from None
    rows, empty = [], []
    for line, cells in records:
        cells = [re.sub(r"""^=?(["'])(.*?)\1?$""", r"\2", cell.strip()) for cell in cells]
        if _COMMENT.match(lines[line - 1]):  # the last one may be the heading
            cells = [f"{cell} #" for cell in " \0".join(cells).lstrip("# \0").split(" \0")]
        if any(cells):
            rows.append(Row(line, cells))
        elif lines[line - 1] == '""':  # how pandas leaves out a value of a single column
            rows.append(Row(line, ["NA"]))
        else:
            empty.append(line)
    return rows, empty
