"""The HTML report: its words, its tables, the data behind its plots, and the page that holds them."""

from .page import save_report, write_report

__all__ = ["save_report", "write_report"]
