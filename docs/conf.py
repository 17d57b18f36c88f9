"""`make docs` builds the README, the manual and the docstrings into a site."""

import re
from typing import Any

project = "dolfin-l0"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "out"]
root_doc = "docs/index"
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def _plain_bars(*arguments: Any) -> None:
    """In the docstrings, |u| is an absolute value, and *x an argument."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"``.*?``|([|*])", lambda m: "\\" * bool(m[1]) + m[0], own) for own in lines]


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("autodoc-process-docstring", _plain_bars, priority=400)
