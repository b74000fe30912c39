"""Sphinx settings."""

import os
import re
from importlib.metadata import version as installed
from pathlib import Path
from typing import Any

project = "annggm"
author = "The annggm developers"
copyright = author
release = installed("annggm")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.intersphinx",
]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make tutorials` runs them

# Links into other manuals need the network, which a build with ANNGGM_OFFLINE does without.
_MANUALS = {name: (f"https://{name}.readthedocs.io/en/stable/", None) for name in ("anndata", "scanpy")}
intersphinx_mapping = {} if os.environ.get("ANNGGM_OFFLINE") else _MANUALS

html_theme = "furo"
html_title = f"annggm {release}"

# api.md is plain Markdown, so that it can be read in the repository, where its links lead to the source.
_LINK_TO_SOURCE = re.compile(r"\[`([\w.]+)`\]\(\.\./annggm/[^)]+\)")


def _write_reference() -> None:
    """A page for each function that api.md lists."""
    docs = Path(__file__).parent
    names = _LINK_TO_SOURCE.findall((docs / "api.md").read_text(encoding="utf-8"))
    heading = "Every argument\n==============\n\n.. currentmodule:: annggm\n\n"
    summary = ".. autosummary::\n   :toctree:\n\n" + "".join(f"   {name}\n" for name in names)
    (docs / "generated").mkdir(exist_ok=True)
    (docs / "generated" / "index.rst").write_text(heading + summary, encoding="utf-8")


def _link_to_reference(_app: Any, page: str, source: list[str]) -> None:
    if page == "api":
        source[0] = _LINK_TO_SOURCE.sub(r"{py:obj}`\1 <annggm.\1>`", source[0])


def setup(app: Any) -> None:
    """Sphinx calls this before it reads the pages."""
    _write_reference()
    app.connect("source-read", _link_to_reference)
