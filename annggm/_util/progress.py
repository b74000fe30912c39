"""Show how far a long step has come, and the time left: as a bar on a terminal, and else as log lines."""

import sys
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Any, TypeVar

from tqdm import tqdm

from .._core.base.wording import running_command
from .messages import notice, scanpy_setting

Item = TypeVar("Item")

_LONG = 10  # seconds. A shorter step logs nothing, and lines are at least this far apart.
_FIRST_LINE = 3  # seconds, after which the pace is known
_PAUSE = 0.2  # between lines, as a share of the time so far, so that hours give only tens of them
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_BAR_DELAY = 0.5  # seconds, so that quick steps do not flicker


def duration(seconds: float) -> str:
    """Such as "40 seconds" and "3 minutes"."""
    if seconds < 90:
        return f"{max(seconds, 2):.0f} seconds"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours"


def _has_bars() -> bool:
    command = running_command()
    if command is None:
        return bool(scanpy_setting("verbosity", 1) >= 2) and _is_watched()
    return sys.stderr.isatty() and not command.quiet


def _is_watched() -> bool:
    """Whether the output can be redrawn, as in a terminal or a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Meter:
    """The progress of one step. Use it as a context."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._share = 0.0
        self._start = monotonic()
        self._next_line = float(_FIRST_LINE)
        self._bar = None
        if _has_bars():
            self._bar = tqdm(desc=label, total=1, leave=False, delay=_BAR_DELAY, bar_format=_BAR, smoothing=0)

    def __enter__(self) -> "Meter":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def reach(self, share: float, state: str = "") -> None:
        """Say that this share of the work is done. It never goes back. A log line adds the `state`."""
        self._share = min(max(share, self._share), 1)
        if self._bar is not None:
            self._bar.update(self._share - self._bar.n)
            return
        elapsed = monotonic() - self._start
        if elapsed < max(self._next_line, self._share * _LONG) or self._share == 1:
            return
        self._next_line = elapsed + max(_LONG, _PAUSE * elapsed)
        left = "the time left is not yet known"
        if self._share:
            left = f"about {duration(elapsed / self._share - elapsed)} left"
        notice(f"    {self._label}: {self._share:.0%} done, {left}{state}")


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """The `total` items. Each counts as done when the next is asked for."""
    if total < 2:  # nothing could be said before the end
        yield from items
        return
    with Meter(label) as meter:
        for count, item in enumerate(items, 1):
            yield item
            meter.reach(count / total)
