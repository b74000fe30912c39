"""Warnings and log lines, and the phrases that errors share."""

import difflib
import logging
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from numba.core import event

from .._core.base.wording import running_command

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = str(Path(__file__).parents[1])
_LOG = logging.getLogger("annggm")
_SCANPY_VERBOSITY = {logging.WARNING: 1, logging.INFO: 2, logging.DEBUG: 3}
_NOTES: ContextVar["Notes | None"] = ContextVar("annggm_notes", default=None)


class TooLittleDataError(ValueError):
    """The input is sound, but has too few samples or counts for what was asked."""


class NetworkWarning(UserWarning):
    """It is about a network alone, and so of no concern to someone who asked only which genes differ."""


class ConvergenceWarning(NetworkWarning):
    """The exact solver stopped before it reached its tolerance, or the sampler did not settle."""


class SkippedWarning(UserWarning):
    """It lists the tests that were skipped, which the result's own tables list too."""


class Note(NamedTuple):
    """A warning as data. Notes of one `topic` say the same thing with other numbers."""

    text: str
    category: type[Warning] = UserWarning
    topic: Hashable = None


class Notes(list[Note]):
    """The warnings of a piece of work. Each is kept once, and handed to `tell` if there is one."""

    def __init__(self, tell: Callable[[Note], None] | None) -> None:
        super().__init__()
        self._tell = tell

    def add(self, note: Note) -> None:
        if all(note.text != earlier.text for earlier in self):
            self.append(note)
            if self._tell is not None:
                self._tell(note)


@contextmanager
def collecting(tell: Callable[[Note], None] | None) -> Iterator[Notes]:
    """Collect the warnings of a block. They go no further, unless `tell` takes them there."""
    notes = Notes(tell)
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def held_warnings() -> AbstractContextManager[Notes]:
    """Collect warnings in silence, for a caller that will drop them or say what they are about."""
    return collecting(None)


def _warn_in_python(note: Note) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(note.text, note.category, stacklevel=level)


def _listener() -> Callable[[Note], None]:
    notes = _NOTES.get()
    return _warn_in_python if notes is None else notes.add


def warn(message: str, category: type[Warning] = UserWarning, *, topic: Hashable = None) -> None:
    """Give a warning to whoever collects them, or else to Python."""
    _listener()(Note(message, category, topic))


def keeps_warnings(function: Function) -> Function:
    """Collect a step's warnings as they are given, so that its record can hold them for the report."""

    @wraps(function)
    def step(*args: Any, **options: Any) -> Any:
        with collecting(_listener()):
            return function(*args, **options)

    return cast(Function, step)


def kept_warnings(kind: type[Warning] = Warning) -> list[str]:
    """The texts that the present step has collected so far."""
    return [note.text for note in _NOTES.get() or [] if issubclass(note.category, kind)]


def warn_of_parts(notes_by_part: Mapping[str | None, Notes]) -> None:
    """Give the held warnings of a step's parts, such as its comparisons. Each topic is told of once."""
    by_topic: dict[Hashable, dict[str | None, Note]] = {}
    for part, notes in notes_by_part.items():
        for note in notes:
            by_topic.setdefault(note.topic or note.text, {}).setdefault(part, note)
    for by_part in by_topic.values():
        first = next(iter(by_part.values()))
        same = [part for part, note in by_part.items() if note.text == first.text]
        alike = [part for part in by_part if part not in same]
        where = "" if len(same) == len(notes_by_part) else f"In {listing(same)}: "
        likewise = f" Likewise in {listing(alike)}." if alike else ""
        warn(where + first.text + likewise, first.category, topic=first.topic)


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
