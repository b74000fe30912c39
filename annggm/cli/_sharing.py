"""Share the making of a command's slowest files with a second process, where one can be had.

The helper starts at the first job while this process writes other files. This one then starts at the last,
and does whatever the helper has not reached. It waits only for the job at which they meet, and not for long,
so a helper that hangs or dies costs little more than its help.
"""

import gc
import mmap
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from .._core.base.parallel import blas_threads
from .._core.base.wording import Command, running

Job = Callable[[IO[bytes]], object]  # it writes into an open file
_LONGEST_WAIT = 5  # seconds
_PAUSE = 0.01  # seconds

# How far a job is, in memory that both processes share.
_FREE, _TAKEN, _READY = range(3)


def _help(jobs: Sequence[Job], files: Sequence[IO[bytes]], states: mmap.mmap) -> None:
    """It fails in silence, since the first process then does that job itself and meets the same error."""
    gc.freeze()  # so that a collection looks only at what this process makes
    with suppress(BaseException), running(Command(options=(), quiet=True)):
        for number, (job, file) in enumerate(zip(jobs, files, strict=True)):
            if states[number] != _FREE:
                return
            states[number] = _TAKEN
            job(file)
            file.flush()
            states[number] = _READY
            gc.collect()  # a figure's pixels are held in cycles


@contextmanager
def sharing(jobs: Sequence[Job], *, may_fork: bool) -> Iterator[Callable[[int, Path], None]]:
    """Yield a function that writes a job's file, by its number. Ask for the last one first."""
    with ExitStack() as stack:
        # A copy of a process lacks its threads, for which OpenMP's BLAS would wait for ever.
        stack.enter_context(blas_threads(1))
        states = stack.enter_context(mmap.mmap(-1, len(jobs) + 1))  # a map cannot be empty
        files: list[IO[bytes]] = []
        if may_fork and jobs:
            with suppress(OSError):  # there is no room for another process, or for its files
                files += [stack.enter_context(tempfile.TemporaryFile()) for _ in jobs]
                context = multiprocessing.get_context("fork")
                helper = context.Process(target=_help, args=(jobs, files, states))
                helper.start()
                stack.callback(helper.join)
                stack.callback(helper.kill)

        def write(number: int, path: Path) -> None:
            deadline = time.monotonic() + _LONGEST_WAIT
            while states[number] == _TAKEN and helper.is_alive() and time.monotonic() < deadline:
                time.sleep(_PAUSE)
            with path.open("wb") as file:
                if states[number] == _READY:
                    files[number].seek(0)
                    shutil.copyfileobj(files[number], file)
                else:
                    states[number] = _TAKEN  # if both take it at once, it is only done twice
                    jobs[number](file)

        yield write
