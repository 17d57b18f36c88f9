"""The ways in which a cell spells a number, a date or a missing value."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Kind = Literal["number", "date", "missing", "text"]

_MISSING = re.compile(r"|[+-]?nan|n/?a|n\.a\.|null|none|-+|\.+|\?|#[\w/]+[!?]?", re.I)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    r"(\d{1,4}([-/])\d\d?\2\d|\d\d?\. ?\d\d?\.( ?\d\d(\d\d)?(\D|$)|$)|\d{4}\.\d\d?\.\d|\d\d?:\d\d"
    r"|\d{4}[-/ ]?[QWM]\d|\d{4}[-/]\d\d?$|\d\d?/\d+$|Q\d\W\d|\d{8}T\d|\d+ ?[ap]m$|\d+[年월]"
    rf"|(\w+,? )?(\d+(st|nd|rd|th)?\W{{0,2}}{_MONTH}\b|{_MONTH}\W{{1,2}}\d))",
    re.I,
)
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽¤]|(?:USD|EUR|GBP|CHF|JPY)\b)"
_GAP = "[ '’_\xa0\u202f\u2009]"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-])?\s*(?:{_MONEY}\s*)?(?P<inner>[-(])?"
    rf"(?P<digits>[.,]?\d(?:[.,]?\d|{_GAP}\d)*[.,]?)(?:[eEdD](?P<power>[+-]?\d+))?(?P<last>-)?"
    rf"\s*(?:{_MONEY}|(?P<unit>[%‰]|°?[^\W\d_]{{1,6}}(?:/[^\W\d_]{{1,4}})?|°))?(?P<close>\))?"
)
_SCALES = {"%": -2, "‰": -3}
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?P<gap>[{other}]|{_GAP})(\d{{2,3}}(?P=gap))*\d{{3}})([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Number:
    """A number as written: its digits with their marks, and what stands around them."""

    digits: str
    negative: bool
    power: int
    unit: str

    def value(self, mark: str) -> float | None:
        """With this decimal mark, if that makes sense."""
        if not _DIGITS[mark].fullmatch(self.digits):
            return None
        plain = re.sub(rf"[^\d{mark}]", "", self.digits).replace(mark, ".")
        return float(f"{'-' * self.negative}{plain}e{self.power + _SCALES.get(self.unit, 0)}")


@lru_cache(maxsize=1024)
def number(cell: str) -> Number | None:
    """The number in a cell, if it has one under either decimal mark."""
    if (found := _NUMBER.fullmatch(cell)) is None or _DATE.match(cell):
        return None
    if bool(found["open"] or found["inner"] == "(") != bool(found["close"]):
        return None
    negative = bool(found["sign"] == "-" or found["inner"] or found["last"] or found["close"])
    result = Number(found["digits"], negative, int(found["power"] or 0), found["unit"] or "")
    return result if any(_DIGITS[mark].fullmatch(result.digits) for mark in ".,") else None


def kind(cell: str) -> Kind:
    """What a cell holds."""
    if number(cell):
        return "number"
    return "missing" if _MISSING.fullmatch(cell) else "date" if _DATE.match(cell) else "text"


def numbers(cells: Sequence[str]) -> tuple[list[Number | None], str]:
    """A column's numbers, and its usual unit. A cell with another unit counts as text."""
    found = [number(cell) for cell in cells]
    units = Counter(entry.unit for entry in found if entry)
    unit = units.most_common(1)[0][0] if units else ""
    if "" in units and re.fullmatch("[kMGBmµμn]|K|[Mm]io|bn|Tsd", unit):
        raise ValueError(f"some numbers of a column end in '{unit}' and others not. Write them out")
    return [entry if entry and entry.unit in ("", unit) else None for entry in found], unit
