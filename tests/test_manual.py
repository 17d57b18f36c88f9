"""The code in the README and the manual runs, and their links lead somewhere."""

import re

import pytest

from benchmarks import ROOT
from helpers import finish, launch

PAGES = sorted((ROOT / "docs").glob("*.md"))


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_readme_on_two_ranks(tmp_path):
    (tmp_path / "example.py").write_text(code_of(ROOT / "README.md"))
    assert "converged" in finish(launch(2, "example.py", cwd=tmp_path))
    assert list(tmp_path.glob("out/*.xdmf"))


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if code_of(p)],
    ids=lambda page: page.stem,
)
@pytest.mark.medium
def test_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "__main__"})


def test_links():
    for page in [ROOT / "README.md", *PAGES]:
        for link in re.findall(
            r'(?:\]\(|src=")([^)"]+)', page.read_text().replace(code_of(page), "")
        ):
            name, _, anchor = link.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), (page.name, link)
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, (page.name, link)
