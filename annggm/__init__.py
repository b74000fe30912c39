"""Gene networks and network-aware statistics on AnnData."""

from importlib.metadata import version

from . import datasets, get, pl, pp, sim, tl
from ._report import write_report
from ._util.messages import ConvergenceWarning
from .io import read_geo, read_table, write_graphml

__version__ = version("annggm")
__all__ = [
    "ConvergenceWarning",
    "datasets",
    "get",
    "pl",
    "pp",
    "read_geo",
    "read_table",
    "sim",
    "tl",
    "write_graphml",
    "write_report",
]
