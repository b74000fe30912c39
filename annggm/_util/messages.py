"""Warnings, log lines and progress bars, and the phrases that errors share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tqdm import tqdm

_PACKAGE = str(Path(__file__).parents[1])
_INFO = 2  # scanpy's verbosity level
_FORCED = ContextVar("annggm_verbose", default=False)
_IN_COMMAND = ContextVar("annggm_command", default=False)


class ConvergenceWarning(UserWarning):
    """The maximum-likelihood solver stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def verbose(on: bool) -> Iterator[None]:
    """Log to standard error without paying for an import of scanpy."""
    token = _FORCED.set(on)
    try:
        yield
    finally:
        _FORCED.reset(token)


@contextmanager
def in_command() -> Iterator[None]:
    """Word the remedies for someone at the command line."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def either(in_python: str, in_command: str) -> str:
    """A remedy that differs by more than the spelling of an option, which the command translates itself."""
    return in_command if _IN_COMMAND.get() else in_python


def _scanpy_is_verbose() -> bool:
    # Nobody can have raised scanpy's verbosity without importing it.
    scanpy = sys.modules.get("scanpy")
    return scanpy is not None and scanpy.settings.verbosity >= _INFO


def info(message: str) -> None:
    """Log a line if scanpy's verbosity is "info" or higher."""
    if _FORCED.get():
        print(message, file=sys.stderr)
    elif _scanpy_is_verbose():
        print(message, file=sys.modules["scanpy"].settings.logfile)


def progress(items: Iterable[Any] | None, total: int | None, label: str) -> Any:
    """A progress bar at the same verbosity. A command's bars stay out of log files."""
    shown = sys.stderr.isatty() if _FORCED.get() else _scanpy_is_verbose()
    return tqdm(items, desc=label, total=total, leave=False, disable=not shown)


def listing(names: Iterable[Any], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    items = list(names)
    shown = ", ".join(repr(str(name)[:80]) for name in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the valid names nearest to `name`."""
    by_fold = {str(option).casefold(): option for option in valid}
    near = difflib.get_close_matches(str(name).casefold(), by_fold, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(str(by_fold[match])) for match in near)}?"
    return f"Valid names are {listing(by_fold.values(), 8)}." if by_fold else "There are none."
