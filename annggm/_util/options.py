"""Checks of the scalar options that public functions share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from .._core.base.parallel import Runner
from .._core.base.resources import cpu_count
from .._core.base.wording import option
from .messages import listing, scanpy_setting
from .progress import progress

Seed: TypeAlias = int | np.random.Generator | None
MAX_DRAWS = 10_000_000
MAX_KMAX = 200


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option(name)} must be one of {listing(choices, 10)}, not {value!r}.")


def whole(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    """Require an integer in a closed range."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and lowest <= int(value) <= highest):
        span = f"of at least {lowest}" if highest == np.inf else f"from {lowest} to {highest:,}"
        raise ValueError(f"{option(name)} must be a whole number {span}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Require a finite number in an open range, or a closed one."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else np.nan
    within = low <= number <= high if closed else low < number < high
    if not (within and np.isfinite(number)):
        span = f"[{low}, {high}]" if closed else f"({low}, {high})"
        raise ValueError(f"{option(name)} must be a number in {span}, not {value!r}.")
    return number


def seed(rng: Seed) -> int:
    """An integer that stands for `rng` and can be stored."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    return whole("rng (a seed, or a numpy Generator)", rng, 0, 2**63 - 1)


def as_list(names: Any) -> list[Any]:
    """One name, or several."""
    return [names] if isinstance(names, str) else list(names)


def _scanpy_jobs() -> int | None:
    """Scanpy's `n_jobs`, if the user has changed it. Its default would leave cores idle."""
    n_jobs = scanpy_setting("n_jobs", None)
    assigned = scanpy_setting("model_fields_set", None)
    if assigned is not None:
        return n_jobs if "n_jobs" in assigned else None
    # Older versions do not record an assignment, and their default is 1.
    return None if n_jobs == 1 else n_jobs


def runner(n_jobs: int | None, client: Any = None) -> Runner:
    """Where to run: `n_jobs` threads (-1 for all cores, -2 for all but one), or Dask."""
    cores = cpu_count()
    if n_jobs is None:
        n_jobs = _scanpy_jobs()
    count = cores if n_jobs is None else whole("n_jobs", n_jobs, -cores)
    if count == 0:
        raise ValueError(f"{option('n_jobs')} must not be 0. Use None or -1 for all cores.")
    if count < 0:
        count += cores + 1
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return Runner(count, client, progress)
