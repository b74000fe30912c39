"""Warnings, log lines and progress bars, and the phrases that errors share."""

import difflib
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core import event
from tqdm import tqdm

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = str(Path(__file__).parents[1])
_LOG = logging.getLogger("annggm")
_SCANPY_VERBOSITY = {logging.WARNING: 1, logging.INFO: 2, logging.DEBUG: 3}
_WARNED: ContextVar[list[str] | None] = ContextVar("annggm_warned", default=None)


@dataclass
class _Command:
    # Not a context variable, since worker threads must see it.
    running: bool = False
    quiet: bool = False


_COMMAND = _Command()


class ConvergenceWarning(UserWarning):
    """The maximum-likelihood solver stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    if (warned := _WARNED.get()) is not None:
        warned.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def keeps_warnings(function: Function) -> Function:
    """Gather a step's warnings, so that its record can hold them for the report."""

    @wraps(function)
    def step(*args: Any, **options: Any) -> Any:
        token = _WARNED.set([])
        try:
            return function(*args, **options)
        finally:
            _WARNED.reset(token)

    return cast(Function, step)


def kept_warnings() -> list[str]:
    """Those of the present step so far."""
    return _WARNED.get() or []


@contextmanager
def in_command(*, quiet: bool) -> Iterator[None]:
    """Log to standard error, and word the remedies for someone at the command line."""
    _COMMAND.running, _COMMAND.quiet = True, quiet
    try:
        yield
    finally:
        _COMMAND.running = False


def either(in_python: str, in_command: str) -> str:
    """A remedy that differs by more than the spelling of an option, which the command translates itself."""
    return in_command if _COMMAND.running else in_python


def _scanpy_shows(level: int) -> bool:
    # Nobody can have changed scanpy's verbosity without importing it.
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    return bool(getattr(settings, "verbosity", 1) >= _SCANPY_VERBOSITY[level])


def _log(level: int, message: str) -> None:
    """To the command's standard error; else to `logging` if that would take it; else as scanpy would."""
    if _COMMAND.running:
        stream = None if _COMMAND.quiet or level < logging.INFO else sys.stderr
    elif _LOG.isEnabledFor(level) and _LOG.hasHandlers():
        return _LOG.log(level, message)
    elif _scanpy_shows(level):
        stream = getattr(getattr(sys.modules.get("scanpy"), "settings", None), "logfile", sys.stderr)
    else:
        return None
    if stream is not None:
        logging.StreamHandler(stream).handle(logging.makeLogRecord({"msg": message, "levelno": level}))
    return None


def info(message: str) -> None:
    """Log what a step is doing, in a biologist's words."""
    _log(logging.INFO, message)


def detail(message: str) -> None:
    """Log what only someone who tunes a run needs."""
    _log(logging.DEBUG, message)


class _Compiling(event.Listener):
    """Explains the first run's wait. numba sends no event for code that it loads from the cache."""

    told = False

    def on_start(self, event: Any) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("annggm."):
            self.told = True
            _log(logging.WARNING, "annggm is compiling its numerical code, once: later runs start at once")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


def progress(items: Iterable[Any] | None, total: int | None, label: str) -> Any:
    """A progress bar at the same verbosity. A command's bars stay out of log files."""
    shown = sys.stderr.isatty() and not _COMMAND.quiet if _COMMAND.running else _scanpy_shows(logging.INFO)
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
