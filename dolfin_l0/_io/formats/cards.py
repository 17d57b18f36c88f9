"""The syntax of input files for Abaqus and CalculiX: keywords, their parameters and their lines."""

import re
from collections.abc import Iterator
from pathlib import Path

from ..text import decoded
from .contents import UnusableError

Card = tuple[str, dict[str, str], list[list[str]]]
_LISTS = ("NODE", "ELEMENT", "NSET", "ELSET")
_KEYWORDS = (*_LISTS, "INCLUDE", "SURFACE", "PART", "ENDPART", "INSTANCE", "ENDINSTANCE", "SYSTEM")
_BARE = ("GENERATE", "INTERNAL", "UNSORTED", "CROP")
_VALUED = ("NAME", "PART", "TYPE", "NSET", "ELSET", "INSTANCE", "SYSTEM", "COMBINE", "INPUT")


def cards_of(path: Path) -> Iterator[Card]:
    """Keywords and parameters are in capitals, without blanks, and written out if they matter."""
    card: Card = ("", {}, [])
    for line in _lines(path):
        if line.startswith("*"):
            yield card
            card = *_keyword(line), []
        else:
            card[2].append(_words(line))
    yield card


def number(word: str) -> float:
    """As Fortran reads it: blanks do not count, and an exponent may have a D or just a sign."""
    try:
        return float(word or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[Dd]|(?=[+-]))", "e", word.replace(" ", "")))


def _words(line: str) -> list[str]:
    line = line.rstrip(", \t")
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.strip().replace('"', "") for part in parts]


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    first, *words = _words(line[1:])
    pairs = (word.partition("=") for word in words)
    return _whole(first, _KEYWORDS), {_whole(k, _BARE + _VALUED): v.strip() for k, _, v in pairs}


def _whole(word: str, known: tuple[str, ...]) -> str:
    word = "".join(word.upper().split())
    longer = [name for name in known if name.startswith(word)]
    return longer[0] if len(longer) == 1 and len(word) > 2 else word


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    lines: list[str] = []
    for line in map(str.strip, decoded(path.read_bytes(), "mesh").splitlines()):
        if not line or line.startswith("**"):
            continue
        unfinished = lines and lines[-1].startswith("*") and lines[-1].endswith(",")
        if (
            unfinished
            and line[0] != "*"
            and ("=" in line or _whole(_words(line)[0], _BARE) in _BARE)
        ):
            lines[-1] += line
        else:
            lines.append(line)
    for line in lines:
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "INCLUDE":
            yield line
        if keyword in (*_LISTS, "INCLUDE") and (name := options.get("INPUT")):
            if not (other := path.parent / name).is_file() or depth > 9:
                raise UnusableError(f"it includes '{name}', which is missing or includes itself")
            yield from _lines(other, depth + 1)
