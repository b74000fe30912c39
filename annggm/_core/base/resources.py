"""The cores and memory that this process may use, and refusal of work that would not fit.

Containers and cluster jobs are capped by control groups, often by an ancestor of the process's own.
psutil sees none of those, and joblib and Dask look at one level only.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in some files. "max" and -1, which mean no limit, are not among them."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdecimal()]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and its ancestors, in version 2 and version 1."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for mount in {controllers, controller} if controllers else ("", "unified"):
                yield from (_CGROUPS / mount / part for part in (own, *own.parents))


def cpu_count() -> int:
    """Cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        if len(quota := _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")) == 2:
            count = min(count, math.ceil(quota[0] / quota[1]))
    return max(count, 1)


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for group in _groups("memory"):
        if limits := _numbers(group, "memory.max", "memory.limit_in_bytes"):
            # The group's other processes count too; its file cache does not, since that gives way.
            stat = dict(line.split() for line in _text(group / "memory.stat").splitlines())
            room.append(limits[0] - max(used.rss, int(stat.get("anon", stat.get("total_rss", 0)))))
    if hasattr(process, "rlimit"):
        for name, held in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
            if (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
                room.append(limit - held)
    return max(int(min(room)), 0)


class NoRoomError(MemoryError):
    """Work was refused before it started, with a remedy."""


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` are free."""
    available = available_memory()
    if n_bytes > available:
        raise NoRoomError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB are free. {remedy}"
        )
