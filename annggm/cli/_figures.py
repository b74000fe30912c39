"""Draw a command's figures, with the help of a second process where one can be had.

The helper starts at the first figure while this process writes the tables. This one then starts at the last,
and draws whatever the helper has not reached. It waits only for the figure at which they meet, and not for
long, so a helper that hangs or dies costs little more than its help.
"""

import gc
import io
import mmap
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from .._core.base.parallel import blas_threads
from .._core.base.wording import Command, running

Draw = Callable[..., Any]
_DPI = 200
_PNG_EFFORT = 2  # of 9; the usual 6 is slower, for somewhat smaller files
_LONGEST_WAIT = 5  # seconds
_PAUSE = 0.01  # seconds

# How far a figure is, in memory that both processes share.
_FREE, _TAKEN, _READY = range(3)


def _rendered(draw: Draw, kind: str) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw(show=False).figure
    file = io.BytesIO()
    if kind == "png":  # savefig would draw it twice
        figure.set_dpi(_DPI)
        figure.canvas.print_png(file, pil_kwargs={"compress_level": _PNG_EFFORT})
    else:
        figure.savefig(file, format=kind, dpi=_DPI)
    plt.close(figure)
    return file.getvalue()


def _help(draws: Sequence[Draw], kind: str, files: Sequence[IO[bytes]], states: mmap.mmap) -> None:
    """It fails in silence, since the first process then draws that figure itself and meets the same error."""
    gc.freeze()  # so that a collection looks only at what this process makes
    with suppress(BaseException), running(Command(options=(), quiet=True)):
        for number, (draw, file) in enumerate(zip(draws, files, strict=True)):
            if states[number] != _FREE:
                return
            states[number] = _TAKEN
            file.write(_rendered(draw, kind))
            file.flush()
            states[number] = _READY
            gc.collect()  # a figure's pixels are held in cycles


@contextmanager
def rendering(draws: Sequence[Draw], kind: str, *, may_fork: bool) -> Iterator[Callable[[int], bytes]]:
    """It gives a function for the file of each figure, by its number. Ask for the last figure first."""
    with ExitStack() as stack:
        # A copy of a process lacks its threads, for which OpenMP's BLAS would wait for ever.
        stack.enter_context(blas_threads(1))
        states = stack.enter_context(mmap.mmap(-1, len(draws) + 1))  # a map cannot be empty
        files: list[IO[bytes]] = []
        if may_fork and draws:
            with suppress(OSError):  # there is no room for another process, or for its files
                files += [stack.enter_context(tempfile.TemporaryFile()) for _ in draws]
                context = multiprocessing.get_context("fork")
                helper = context.Process(target=_help, args=(draws, kind, files, states))
                helper.start()
                stack.callback(helper.join)
                stack.callback(helper.kill)

        def file_of(number: int) -> bytes:
            deadline = time.monotonic() + _LONGEST_WAIT
            while states[number] == _TAKEN and helper.is_alive() and time.monotonic() < deadline:
                time.sleep(_PAUSE)
            if states[number] != _READY:
                states[number] = _TAKEN  # if both take it at once, it is only drawn twice
                return _rendered(draws[number], kind)
            files[number].seek(0)
            return files[number].read()

        yield file_of
