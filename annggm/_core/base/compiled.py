"""The decorators that compile kernels, and the place where compiled code is kept.

numba checks only a kernel's own file for changes, though it builds in the kernels and constants that
the file imports. So each file's cache is a folder named by a hash of all the source that it rests on.

A first run waits for every kernel, so kernels are written to compile quickly. They loop in place of sorting
or assigning to slices, and multiply in place of squaring. They start counters as `np.int64(0)`, since a
literal compiles each callee once more.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from .resources import require_writable

Function = TypeVar("Function", bound=Callable[..., Any])
_config: Any = numba.config
_LONGEST_PATH = 259 if sys.platform == "win32" else None
_ADDED_BY_NUMBA = 120  # characters: a hash of the source's folder, the kernel's name, and a draft's ending
_REORDERING = {"reassoc", "contract", "nsz"}
# Nothing calls kernels from C, and they compile sooner without an entry for it.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so threads scale."""
    return _compiled(function)


def simd_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets the compiler vectorise them."""
    return _compiled(function, fastmath=_REORDERING)


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only compiled code calls. It is cached as part of its callers.

    It compiles sooner for having no entry from Python, so a call from Python would crash. A test forbids it.
    """
    options["no_cpython_wrapper"] = True
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def simd_helper(function: Function) -> Function:
    """A `helper` whose sums may be reordered."""
    return helper(function, fastmath=_REORDERING)


def inlined(function: Function) -> Function:
    """A `helper` that is compiled within each caller. With few callers, that takes less time."""
    return helper(function, inline="always")


def _compiled(function: Function, **options: Any) -> Function:
    folder = _cache_folder(Path(function.__code__.co_filename))
    usual_folder = _config.CACHE_DIR
    # numba reads this setting when it wraps a function, and not again.
    _config.CACHE_DIR = str(folder or "")
    try:
        wrap = numba.njit(cache=folder is not None, **_OPTIONS, **options)
        return cast(Function, wrap(function))
    finally:
        _config.CACHE_DIR = usual_folder


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A file, and the package's files that it imports, directly or not."""
    found = {path}
    for dots, module in re.findall(r"(?m)^from (\.+)([\w.]+) import", path.read_text(encoding="utf-8")):
        stem = path.parents[len(dots) - 1].joinpath(*module.split("."))
        found |= _sources(stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py"))
    return frozenset(found)


def _is_too_deep(folder: Path, source: Path) -> bool:
    """Whether the paths of numba's files there could be longer than the system allows."""
    longest = len(str(folder.absolute())) + len(source.parent.name) + len(source.stem) + _ADDED_BY_NUMBA
    return _LONGEST_PATH is not None and longest > _LONGEST_PATH


@cache
def _cache_folder(source: Path) -> Path | None:
    """The first place that can be written. Not a temporary folder: others could put code there."""
    if not source.is_file():
        return None
    code = b"".join(path.read_bytes() for path in sorted(_sources(source)))
    stamp = hashlib.sha256(code).hexdigest()[:12]
    for root in (_config.CACHE_DIR, source.parent / "__pycache__", platformdirs.user_cache_dir("annggm")):
        if not root or str(root).startswith("~"):  # "~" is left where there is no home
            continue
        folder = Path(root, f"{source.stem}-{stamp}")
        if _is_too_deep(folder, source):
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
            require_writable(folder)
        except OSError:
            continue
        return folder
    return None
