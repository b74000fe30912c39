"""The cores, memory and folders that this process may use, and refusal of work that would not fit.

Containers and cluster jobs are capped by control groups, often by an ancestor of the process's own.
psutil sees none of those, and joblib and Dask look at one level only.
"""

import ctypes
import math
import os
import platform
import secrets
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_TRIFLE = 10**6  # bytes, for which reading the limits would take longer than the work


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in some files. "max" and -1, which mean no limit, are not among them."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdecimal()]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and its ancestors, in version 2 and version 1."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2 has one hierarchy, which hybrid systems mount apart
            mounts = {"", "unified"}
        elif controller in controllers.split(","):
            mounts = {controllers, controller}
        else:
            continue
        own = Path(path.lstrip("/"))
        for mount in mounts:
            for group in (own, *own.parents):
                yield _CGROUPS / mount / group


def cpu_count() -> int:
    """Cores that this process may use."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    for group in _groups("cpu"):
        limit = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(limit) == 2:
            quota, period = limit
            count = min(count, math.ceil(quota / period))
    return max(count, 1)


def _room_in_groups(own_use: int) -> Iterator[int]:
    """The bytes left under each control group's limit."""
    for group in _groups("memory"):
        # Above memory.high a job is not killed, but is throttled almost to a halt.
        limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
        if not limits:
            continue
        # The group's other processes and shared memory count too; its file cache gives way, and does not.
        usage = dict(line.split() for line in _text(group / "memory.stat").splitlines())
        group_use = int(usage.get("anon", usage.get("total_rss", 0)))
        shared = int(usage.get("total_shmem", usage.get("shmem", 0)))
        yield min(limits) - max(own_use, group_use + shared)


def _room_in_process(process: psutil.Process) -> Iterator[int]:
    """The bytes left under each limit of `ulimit`."""
    if not hasattr(process, "rlimit"):
        return
    used = process.memory_info()
    held = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: getattr(used, "data", 0)}
    for resource, n_bytes in held.items():
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            yield limit - n_bytes


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    process = psutil.Process()
    room = [
        psutil.virtual_memory().available,
        *_room_in_groups(process.memory_info().rss),
        *_room_in_process(process),
    ]
    return max(int(min(room)), 0)


class NoRoomError(MemoryError):
    """Work was refused before it started, with a remedy."""


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` are free."""
    if n_bytes < _TRIFLE:
        return
    available = available_memory()
    if n_bytes > available:
        raise NoRoomError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB are free. {remedy}"
        )


def require_writable(folder: Path) -> None:
    """Raise `OSError` unless a file can be made there.

    `tempfile` will not do: on Windows it takes a refusal for a name that is in use, and tries thousands more.
    """
    trial = folder / f".annggm-{secrets.token_hex(4)}"
    trial.touch(exist_ok=False)
    trial.unlink()


def release_freed_memory() -> None:
    """Give freed memory back to the system. glibc would keep it, even that of threads which have ended."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
