"""Warnings and log lines, and the phrases that errors share."""

import difflib
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core import event

from .._core.base.wording import running_command

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = str(Path(__file__).parents[1])
_LOG = logging.getLogger("annggm")
_SCANPY_VERBOSITY = {logging.WARNING: 1, logging.INFO: 2, logging.DEBUG: 3}
_WARNED: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("annggm_warned", default=None)
_HELD: ContextVar[dict[str, type[Warning]] | None] = ContextVar("annggm_held", default=None)


class TooLittleDataError(ValueError):
    """The input is sound, but has too few samples or counts for what was asked."""


class NetworkWarning(UserWarning):
    """It is about a network alone, and so of no concern to someone who asked only which genes differ."""


class ConvergenceWarning(NetworkWarning):
    """The exact solver stopped before it reached its tolerance, or the sampler did not settle."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    held = _HELD.get()
    if held is not None:
        held[message] = category
        return
    warned = _WARNED.get()
    if warned is not None:
        if (message, category) in warned:  # each of several comparisons may find the same fault
            return
        warned.append((message, category))
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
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


@contextmanager
def held_warnings() -> Iterator[dict[str, type[Warning]]]:
    """Collect warnings, with their categories, for a caller that will say what they are about."""
    held: dict[str, type[Warning]] = {}
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


class SharedWarnings:
    """The warnings of the parts of a step, such as its comparisons. Each is given once, with its parts."""

    def __init__(self, n_parts: int) -> None:
        self._n_parts = n_parts
        self._found: dict[tuple[str, type[Warning]], dict[str, None]] = {}

    @contextmanager
    def of(self, part: str | None) -> Iterator[None]:
        """Hold those of one part. A part without a name is the whole step, and warns at once."""
        if part is None:
            yield
            return
        with held_warnings() as held:
            yield
        for warning in held.items():
            self._found.setdefault(warning, {})[part] = None

    def forget(self, part: str) -> None:
        """Drop those of a part that has no results."""
        for warning, parts in list(self._found.items()):
            parts.pop(part, None)
            if not parts:
                del self._found[warning]

    def first(self) -> str:
        """The text of the first."""
        return next(iter(self._found))[0]

    def give(self) -> None:
        """Those that differ only in their numbers are told of by the first."""
        by_wording: dict[str, list[tuple[str, type[Warning]]]] = {}
        for warning in self._found:
            by_wording.setdefault(re.sub(r"\d[\d,.e%+-]*", "0", warning[0]), []).append(warning)
        for (text, category), *others in by_wording.values():
            parts = self._found[text, category]
            where = "" if len(parts) == self._n_parts else f"In {listing(parts)}: "
            alike = [part for other in others for part in self._found[other] if part not in parts]
            warn(where + text + (f" Likewise in {listing(alike)}." if alike else ""), category)
        self._found.clear()


def kept_warnings(kind: type[Warning] = Warning) -> list[str]:
    """Those of the present step so far."""
    return [message for message, category in _WARNED.get() or [] if issubclass(category, kind)]


def scanpy_setting(name: str, default: Any) -> Any:
    """One of scanpy's settings, without importing it: nobody can have changed one without doing so."""
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    return getattr(settings, name, default)


def _scanpy_shows(level: int) -> bool:
    return bool(scanpy_setting("verbosity", 1) >= _SCANPY_VERBOSITY[level])


def _write(stream: Any, level: int, message: str) -> None:
    logging.StreamHandler(stream).handle(logging.makeLogRecord({"msg": message, "levelno": level}))


def _log(level: int, message: str) -> None:
    """To the command's standard error; else to `logging` if that would take it; else as scanpy would."""
    command = running_command()
    if command is not None:
        least = logging.INFO if command.shows_progress else logging.WARNING
        if level >= least and not command.quiet:
            _write(sys.stderr, level, message)
    elif _LOG.isEnabledFor(level) and _LOG.hasHandlers():
        _LOG.log(level, message)
    elif _scanpy_shows(level):
        _write(scanpy_setting("logfile", sys.stderr), level, message)


def info(message: str) -> None:
    """Log what a step is doing, in a biologist's words."""
    _log(logging.INFO, message)


def notice(message: str) -> None:
    """Log what a user should see without asking, though nothing is wrong."""
    _log(logging.WARNING, message)


def detail(message: str) -> None:
    """Log what only someone who tunes a run needs."""
    _log(logging.DEBUG, message)


class _Compiling(event.Listener):
    """Explains the first run's wait. numba sends no event for code that it loads from the cache."""

    told = False

    def on_start(self, event: Any) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("annggm."):
            self.told = True
            notice("annggm is compiling its numerical code, once: later runs start at once")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


def agreeing(count: int, singular: str, plural: str) -> str:
    """The form of some words that goes with a count."""
    return singular if count == 1 else plural


def counted(count: int, noun: str) -> str:
    """Such as "1 gene" and "1,200 genes"."""
    return f"{count:,} {agreeing(count, noun, noun + 's')}"


def listing(names: Iterable[Any], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    items = list(names)
    shown = ", ".join(repr(str(name)[:80]) for name in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def valid_names(valid: Iterable[Any]) -> str:
    """A sentence that lists them."""
    names = list(valid)
    return f"Valid names are {listing(names, 8)}." if names else "There are none."


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the valid names nearest to `name`."""
    by_folded = {str(each).casefold(): each for each in valid}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=3)
    if not near:
        return valid_names(by_folded.values())
    offers = " or ".join(repr(str(by_folded[match])) for match in near)
    return f"Did you mean {offers}?"
