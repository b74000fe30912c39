"""Draw a command's figures, in a second process where that is safe, while the first writes the tables."""

import io
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from .._core.base.wording import Command, running

Draw = Callable[..., Any]
_DPI = 200


def _rendered(draw: Draw, kind: str) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw(show=False).figure
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=_DPI)
    plt.close(figure)
    return file.getvalue()


def _send_all(draws: Sequence[Draw], kind: str, receiver: Any, sender: Any) -> None:
    """It fails in silence, since the first process then draws them itself and meets the same error."""
    receiver.close()  # or this process would wait for ever if the first were killed
    with suppress(BaseException), running(Command(options=(), quiet=True)):
        sender.send([_rendered(draw, kind) for draw in draws])


@contextmanager
def rendering(draws: Sequence[Draw], kind: str, *, may_fork: bool) -> Iterator[Callable[[int], bytes]]:
    """It gives a function for the file of each figure, by its number. The second process writes no file."""
    if not (may_fork and draws):
        yield lambda number: _rendered(draws[number], kind)
        return
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(
        target=_send_all, args=(draws, kind, receiver, sender)
    )
    with suppress(OSError):  # there is no room for another process
        process.start()
    sender.close()

    @cache
    def received() -> list[bytes] | None:
        with suppress(EOFError, OSError):
            return receiver.recv()
        return None

    def file_of(number: int) -> bytes:
        files = received()
        return _rendered(draws[number], kind) if files is None else files[number]

    try:
        yield file_of
    finally:
        receiver.close()
        if process.pid is not None:
            process.kill()
            process.join()
