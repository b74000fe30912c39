"""The `annggm` command."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._core.base.resources import NoRoomError
from .._core.base.wording import Command, running
from .._util.messages import NetworkWarning
from ._commands import COMMANDS
from ._parser import asks_for_network, build_parser

__all__ = ["main"]
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)


def _tell(kind: str, message: object) -> None:
    """Print a warning or an error, on one line."""
    print(f"annggm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for bad input, 2 for bad usage, 130 if stopped."""
    args = build_parser().parse_args(argv)
    command = Command(options=set(vars(args)), quiet=args.quiet)
    args.warnings = []  # for the report

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        # Judged here, not by a filter: libraries put their own filters in front when they are imported.
        if issubclass(category, _FOR_PROGRAMMERS) or str(message) in args.warnings:
            return
        if issubclass(category, NetworkWarning) and not asks_for_network(args):
            return
        args.warnings.append(str(message))
        _tell("warning", message)

    # Schedulers stop a job with SIGTERM. As an exception, it lets the drafts be removed.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with warnings.catch_warnings(), running(command):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_warning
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
        finally:
            signal.signal(signal.SIGTERM, previous_handler)
    return 0
