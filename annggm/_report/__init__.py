"""One HTML page of results, for readers who do not run Python."""

from .page import save_report, write_report
from .story import Story

__all__ = ["Story", "save_report", "write_report"]
