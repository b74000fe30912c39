"""The `annggm` command."""

import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._core.base.resources import NoRoomError
from .._util.messages import in_command
from ._commands import COMMANDS
from ._parser import build_parser

__all__ = ["main"]
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)


# A quoted name is the user's, and stays. An option shows as `name=`, `name=value`, a leading `name:`, or by
# a name that is no English word.
_OPTION = re.compile(
    r"""(?<!\w)'[^']*'|"[^"]*"|(?<![\w/.-])(?:(?P<set>[a-z_]+)=(?P<value>'[^']*'|\d[\d.]*\b)?"""
    r"|^(?P<lead>[a-z_]+)(?=:| must )|(?P<bare>[a-z]+_[a-z_]+|kmax)(?![\w/-]|\.\w))"
)


def _one_line(message: Any, flags: set[str]) -> str:
    """The message on one line, with the library's options spelt as this command's flags."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = match["set"] or match["lead"] or match["bare"], (match["value"] or "").strip("'")
        return f"--{name.replace('_', '-')} {value}".strip() if name in flags else match[0]

    return _OPTION.sub(as_flag, " ".join(str(message).split()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for bad input, 2 for bad usage, 130 if stopped."""
    args = build_parser().parse_args(argv)
    flags = set(vars(args))
    args.warnings = []  # for the report

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        # Judged here, not by a filter: libraries put their own filters in front when they are imported.
        if issubclass(category, _FOR_PROGRAMMERS):
            return
        if str(message) not in args.warnings:
            args.warnings.append(str(message))
            print(f"annggm: warning: {_one_line(message, flags)}", file=sys.stderr)

    # Schedulers stop a job with SIGTERM. As an exception, it lets the drafts be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(), in_command(quiet=args.quiet):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show_warning
            COMMANDS[args.command](args)
    except MemoryError as error:
        advice = "" if isinstance(error, NoRoomError) else "Ask for more memory, or use fewer genes."
        print(f"annggm: error: {_one_line(f'Out of memory. {error} {advice}', flags)}", file=sys.stderr)
        return 1
    except (ValueError, OSError) as error:
        print(f"annggm: error: {_one_line(error, flags)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("annggm: interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
