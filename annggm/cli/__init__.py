"""The `annggm` command."""

import gc
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._core.base.resources import NoRoomError
from .._core.base.wording import Command, running
from .._util.messages import NetworkWarning, Note, collecting
from ._commands import COMMANDS
from ._flags import asks_for_network
from ._parser import build_parser
from ._streams import printing_anything

__all__ = ["as_process", "main"]
_OBJECTS_A_COLLECTION = 50_000  # new objects between two runs of the garbage collector
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
_STOPS = ("SIGTERM", "SIGHUP", "SIGBREAK")  # from a scheduler, a closed terminal, and a Windows console


def _tell(kind: str, message: object) -> None:
    """Print a warning or an error, on one line."""
    print(f"annggm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Turn a request to stop into an exception, which lets the drafts be removed."""
    stops = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    heeded = [stop for stop in stops if signal.getsignal(stop) != signal.SIG_IGN]  # nohup ignores one
    if threading.current_thread() is not threading.main_thread():  # no other may handle signals
        heeded = []
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in heeded}
    try:
        yield
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)


@printing_anything()
def main(argv: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    """Run a command, and return its exit status: 1 for bad input, 2 for bad usage, 130 if stopped."""
    args = build_parser().parse_args(argv)
    command = Command(options=set(vars(args)), quiet=args.quiet)
    args.warnings = []  # those that were shown, for the report
    args.owns_process = owns_process

    def show(note: Note) -> None:
        # Judged here, not by a filter: libraries put their own filters in front when they are imported.
        is_unwanted = issubclass(note.category, NetworkWarning) and not asks_for_network(args)
        if not (is_unwanted or issubclass(note.category, _FOR_PROGRAMMERS)):
            args.warnings.append(note.text)
            _tell("warning", note.text)

    with warnings.catch_warnings(), collecting(show) as notes, running(command), _stopping_cleanly():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, category, *_, **__: notes.add(Note(str(message), category))
        try:
            COMMANDS[args.command](args)
        except MemoryError as error:
            advice = "" if isinstance(error, NoRoomError) else "Ask for more memory, or use fewer genes."
            _tell("error", f"Out of memory. {error} {advice}")
            return 1
        except (ValueError, OSError) as error:
            _tell("error", error)
            return 1
        except KeyboardInterrupt:
            print("annggm: interrupted", file=sys.stderr)
            return 130
    return 0


def as_process() -> int:
    """The same for a process that does nothing else, and so can spare itself most garbage collection.

    The imported libraries are never garbage, and neither is anything worth finding just before the exit.
    Looking through them would take a fifth of a small study's time.
    """
    gc.freeze()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    status = main(owns_process=True)
    gc.freeze()
    return status
