"""The package's shape."""

import ast

import dolfin_l0 as l0

from helpers import ROOT

LAYERS = ["_api", "_methods", "_objectives", "_constraint", "_backend"]


def test_imports_run_downwards():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "dolfin_l0" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom):
                    assert (node.module or "").split(".")[0] not in [*LAYERS[:rank], "dolfin_l0"], (
                        path
                    )


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in l0.__all__ if f"`{name}" not in page] == []
    assert {name for name in vars(l0) if not name.startswith("_")} == set(l0.__all__)
