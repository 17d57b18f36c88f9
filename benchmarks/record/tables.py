"""The manual's tables. Each stands between `<!-- record: STUDY -->` and `<!-- end -->`."""

import re

import numpy as np

from .changes import WORK
from .runs import Figures, Record

_PLACE = re.compile(r"^(<!-- record: (\w+) -->\n).*?(<!-- end -->)", re.S | re.M)
_SHARES = ("error", "mismatch", "volume's error", "10 σ outliers missed")


def filled(page: str, record: Record) -> str:
    """The text of a page, with this record's figures."""
    page = re.sub(r"(?<=The record is of commit )\w+", record.commit, page)
    return _PLACE.sub(lambda found: f"{found[1]}\n{table(record, found[2])}\n{found[3]}", page)


def table(record: Record, study: str) -> str:
    """A row for each case. Work is a median, and other figures have the worst beside it."""
    cases = record.cases(study)
    runs = [run for own in cases.values() for run in own]
    figures = dict.fromkeys(name for run in runs for name in run)
    last = [name for name in (*WORK, "not converged") if any(run.get(name) for run in runs)]
    names = [name for name in figures if name not in (*WORK, "not converged")] + last
    rows = [["case", "runs", *names], ["---"] * (2 + len(names))]
    rows += [[case, len(own), *(_cell(n, own) for n in names)] for case, own in cases.items()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def _cell(name: str, runs: list[Figures]) -> str:
    values = [run[name] for run in runs if name in run]
    if not values:
        return ""
    if isinstance(values[0], bool):
        return str(sum(values))
    ends = (
        [np.median(values)] if name in WORK or len(values) == 1 else np.quantile(values, [0.5, 1])
    )
    return ", ".join(_number(name, value) for value in ends)


def _number(name: str, value: float) -> str:
    if name in _SHARES:
        return f"{100 * value:.{int(0 < value < 0.095)}f} %"
    if name == "solves":
        return f"{value:,.0f}"
    if name == "s":
        return f"{value:.{int(value < 9.5)}f}"
    if name.startswith(("f /", "cost /")):
        return f"{value:.3f}"
    return f"{value:.{5 if name == 'f' else 2}g}"
