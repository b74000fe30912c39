"""Refuse work that would not fit in memory, before it starts."""

from pathlib import Path

import psutil

# Containers and cluster jobs are capped by their control group, which psutil does not see.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    available = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - int(psutil.Process().memory_info().rss))
    return available


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` are free."""
    available = available_memory()
    if n_bytes > available:
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB are free. {remedy}"
        )
