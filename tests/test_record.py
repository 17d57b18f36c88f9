"""The record of benchmarks: how two are compared, and that the manual shows the kept one."""

import numpy as np
import pytest

from benchmarks import ROOT
from benchmarks.record.__main__ import keys
from benchmarks.record.changes import changes
from benchmarks.record.runs import KEPT, Record, measured
from benchmarks.record.tables import filled, table


def record(**figures):
    rows = zip(*figures.values(), strict=True)
    runs = {("a", "b", k): dict(zip(figures, row, strict=True)) for k, row in enumerate(rows)}
    return Record("0000000", runs)


def worse(before, after):
    return {change.figure for change in changes(before, after) if change.worse}


def test_a_change_counts_beyond_its_spread_however_the_problems_differ():
    f, chance = -np.geomspace(1e-6, 1e6, 40), 0.02 * np.resize([1, -1], 40)
    before = record(f=f, solves=np.full(40, 100))
    assert worse(before, record(f=f * (1 + chance), solves=np.full(40, 109))) == set()
    assert worse(before, record(f=f * (0.99 + chance), solves=np.full(40, 111))) == {"f", "solves"}
    assert worse(before, record(f=f * (1.01 + chance), solves=np.full(40, 50))) == set()


def test_a_table_has_the_median_the_worst_and_the_counts():
    own = record(error=[0.2, 0.5, 0.3], lost=[True, False, True], solves=[10, 1200, 9000])
    assert table(own, "a").splitlines()[::2] == [
        "| case | runs | error | lost | solves |",
        "| b | 3 | 30 %, 50 % | 2 | 1,200 |",
    ]
    page = "Above\n<!-- record: a -->\nold\n<!-- end -->\nbelow"
    assert filled(page, own) == page.replace("old", f"\n{table(own, 'a')}")


def test_the_manual_shows_the_kept_record():
    kept = Record.read(KEPT)
    assert list(kept.runs) == keys([])
    pages = [page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md")]
    assert [filled(page, kept) for page in pages] == pages
    assert any("<!-- record" in page for page in pages)


@pytest.mark.medium
def test_a_run_gives_its_figures():
    figures = measured(("paper", "default, 32", 0))
    assert -0.0102 < figures["f"] < -0.00885  # between the bound and the paper's
    assert figures["s"] > 0 and figures["not converged"] is False
