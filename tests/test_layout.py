"""The package's shape."""

import ast

import dolfin_l0 as l0

from benchmarks import ROOT

LAYERS = ["_api", "_io", "_methods", "_steps", "_objectives", "_constraint", "_backend"]
PACKAGE = ROOT / "dolfin_l0"
DEFAULT = PACKAGE / "_methods" / "default"


def folders(parent):
    return {path.parent.name for path in parent.glob("*/__init__.py")}


def imports(folder):
    """Each file, with the parts of each name that it imports from the package."""
    for path in folder.rglob("*.py"):
        here = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                level, module = getattr(node, "level", 0), getattr(node, "module", None)
                base = [*here[: -level or 0], *(module.split(".") if module else [])]
                for alias in node.names:
                    parts = [*base, *alias.name.split(".")]
                    if parts[0] == "dolfin_l0":
                        yield path, parts[1:]


def test_imports_run_downwards():
    assert folders(PACKAGE) == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path, parts in imports(PACKAGE / layer):
            assert parts[0] in LAYERS[rank:], path


def test_no_strategy_imports_another():
    strategies = folders(DEFAULT)
    assert strategies >= {"energy", "data_fit", "state_equation"}
    for path, parts in imports(DEFAULT):
        if path != DEFAULT / "__init__.py" and parts[:2] == ["_methods", "default"]:
            own = path.relative_to(DEFAULT).parts[0]
            assert parts[2] == own or (DEFAULT / f"{parts[2]}.py").exists(), path


def test_files_know_no_method():
    assert [path for path, parts in imports(PACKAGE / "_io") if parts[0] == "_methods"] == []


def test_benchmarks_need_nothing_of_the_tests():
    tests = {path.stem for path in (ROOT / "tests").glob("*.py")}
    for path in (ROOT / "benchmarks").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", node.names[0].name)
                assert module not in tests, path
                if module.startswith("benchmarks."):  # and scripts share only the problems
                    assert module.split(".")[1] in ("common", "problems", "rivals"), path


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in l0.__all__ if f"`{name}" not in page] == []
    assert {name for name in vars(l0) if not name.startswith("_")} == set(l0.__all__)
