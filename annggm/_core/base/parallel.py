"""Run blocks of work on local threads or on the workers of a Dask client."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """Context in which BLAS uses `count` threads."""
    return _controller().limit(limits=count, user_api="blas")


def blas_thread_count() -> int:
    """The threads that BLAS uses now."""
    libraries = _controller().select(user_api="blas").info()
    return min((library["num_threads"] for library in libraries), default=1)


@dataclass(frozen=True)
class Runner:
    """Where blocks run. Callers cut the work without regard to it, so results never depend on it."""

    n_jobs: int = 1
    client: Any = None
    progress: Progress | None = None
    frugal: bool = False  # build no genes x genes array for the sake of speed
    pool: ThreadPoolExecutor | None = None  # see `standing_threads`

    def map(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        label: str = "",
    ) -> Iterable[Result]:
        """Yield `function(shared, task)` for each task, in order."""
        if self.client is not None:
            results = self._on_cluster(function, shared, tasks)
        elif self.n_jobs > 1 and len(tasks) > 1:
            results = self._on_threads(function, shared, tasks)
        else:
            results = (function(shared, task) for task in tasks)
        return self.track(results, len(tasks), label) if label else results

    def track(self, items: Iterable[Result], total: int, label: str) -> Iterable[Result]:
        """The `total` items, with the progress through them shown."""
        if self.progress is None or total < 2:
            return items
        return self.progress(items, total, label)

    def run(self, function: Callable[[Shared, Task], object], shared: Shared, tasks: Sequence[Task]) -> None:
        """The same for a function that writes its results into `shared`. It needs threads, not a client."""
        for _ in self.map(function, shared, tasks):
            pass

    def _on_threads(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Result]:
        pool = self.pool or ThreadPoolExecutor(self.n_jobs)

        def submit(task: Task) -> Any:
            # The caller's context says how messages are worded.
            return pool.submit(copy_context().run, function, shared, task)

        with blas_threads(1):
            try:
                yield from _in_order(submit, tasks, 3 * self.n_jobs)
            finally:
                if self.pool is None:
                    pool.shutdown(cancel_futures=True)

    def _on_cluster(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Result]:
        # Submitted, not scattered: the scheduler keeps a task, so the data outlive any worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")
            parcel = self.client.submit(_keep, _Parcel(function, shared), pure=False)
        # Workers may still be joining, so the window has a floor.
        n_threads = max(8, sum(self.client.nthreads().values()))
        submit = partial(self.client.submit, _Parcel.run, parcel, pure=False)
        yield from _in_order(submit, tasks, window=4 * n_threads)


SERIAL = Runner()


@contextmanager
def standing_threads(n_jobs: int) -> Iterator[Runner]:
    """A runner that keeps its threads, for many short runs. New threads take a while to find a free core."""
    with ThreadPoolExecutor(n_jobs) as pool:
        yield Runner(n_jobs, pool=pool)


class _Parcel:
    """A function and its data, opaque so that Dask does not search them for task keys."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self.function = function
        self.shared = shared

    def run(self, task: Any) -> Any:
        return self.function(self.shared, task)


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _in_order(submit: Callable[[Task], Any], tasks: Sequence[Task], window: int) -> Iterator[Any]:
    """Keep at most `window` tasks in flight, so that unread results do not pile up."""
    remaining = iter(tasks)
    pending = deque(submit(task) for task in islice(remaining, window))
    while pending:
        result = pending.popleft().result()
        pending.extend(submit(task) for task in islice(remaining, 1))
        yield result
