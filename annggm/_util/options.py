"""Checks of the scalar options that public functions share."""

import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from .._core.base.parallel import Runner
from .._core.base.resources import cpu_count
from .messages import listing, progress

Seed: TypeAlias = int | np.random.Generator | None
MAX_DRAWS = 10_000_000
MAX_KMAX = 200


def one_of(name: str, value: Any, options: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options, 10)}, not {value!r}.")


def whole(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    """Require an integer in a closed range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        span = f"of at least {lowest}" if highest == np.inf else f"from {lowest} to {highest:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Require a finite number in an open range, or a closed one."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (np.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        span = f"[{low}, {high}]" if closed else f"({low}, {high})"
        raise ValueError(f"{name} must be a number in {span}, not {value!r}.")
    return number


def seed(rng: Seed) -> int:
    """An integer that stands for `rng` and can be stored."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    return whole("rng (a seed, or a numpy Generator)", rng, 0, 2**63 - 1)


def _scanpy_jobs() -> int | None:
    """Scanpy's `n_jobs`, if the user has changed it. Its default would leave cores idle."""
    if (scanpy := sys.modules.get("scanpy")) is None:
        return None
    settings = scanpy.settings
    if hasattr(settings, "model_fields_set"):
        return settings.n_jobs if "n_jobs" in settings.model_fields_set else None
    # Older versions do not record an assignment, and their default is 1.
    return None if settings.n_jobs == 1 else settings.n_jobs


def runner(n_jobs: int | None, client: Any = None) -> Runner:
    """Where to run: `n_jobs` threads (-1 for all cores, -2 for all but one), or Dask."""
    cores, n_jobs = cpu_count(), _scanpy_jobs() if n_jobs is None else n_jobs
    count = cores if n_jobs is None else whole("n_jobs", n_jobs, -cores)
    if count == 0:
        raise ValueError("n_jobs must not be 0. Use None or -1 for all cores.")
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return Runner(count if count > 0 else cores + 1 + count, client, progress)
