"""Sphinx settings."""

import os
from importlib.metadata import version as installed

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
