"""Write files so that they appear whole or not at all."""

import os
import platform
import re
import secrets
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from .._util.progress import progress

_HIDDEN = re.compile(r"\.(?P<stem>.*)-\d+-(?:(?P<host>\w{8})p(?P<pid>\d+)n)?\w{8}\.(?:partial|old)")
_LONGEST_WRITE = 24 * 3600  # seconds, after which another machine's draft counts as abandoned


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _hidden(paths: Sequence[Path], suffix: str) -> dict[Path, Path]:
    """The names say who made them, so that a later run can tell whether that process is gone."""
    token = f"{_host()}p{os.getpid()}n{secrets.token_hex(4)}"
    return {path: path.with_name(f".{path.stem}-{at}-{token}.{suffix}") for at, path in enumerate(paths)}


def _remove_abandoned(paths: Sequence[Path]) -> None:
    """Remove what a killed process has left of these files."""
    stems = {path.stem for path in paths}
    for file in (file for folder in {path.parent for path in paths} for file in folder.glob(".*")):
        name = _HIDDEN.fullmatch(file.name)
        if name is None or name["stem"] not in stems:
            continue
        is_dead = name["host"] == _host() and not psutil.pid_exists(int(name["pid"]))
        with suppress(OSError):  # another run may be doing the same
            if is_dead or time.time() - file.lstat().st_ctime > _LONGEST_WRITE:
                file.unlink()


def _rename_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """If one fails, as for a file that is open on Windows, those before it are undone."""
    n_started = 0
    try:
        for source, target in moves:
            n_started += 1
            source.replace(target)
    except BaseException as error:
        for source, target in reversed(moves[:n_started]):
            if not source.exists():
                with suppress(OSError):  # the others must still go back
                    target.replace(source)
        if not isinstance(error, OSError):
            raise
        name = next(path for path in moves[n_started - 1] if path.suffix not in (".partial", ".old"))
        raise OSError(
            f"Cannot replace {name} ({error.strerror or error}), so the earlier files were kept. "
            "If it is open in another program, close it."
        ) from None


def write_together(
    writers: Mapping[Path, Callable[[Path], object]], replaces: Sequence[Path] = (), last: Path | None = None
) -> None:
    """Write every file under a hidden name, set aside `replaces`, and rename them, ending with `last`."""
    for path in writers:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    drafts = _hidden(list(writers), "partial")
    try:
        for path, write in progress(writers.items(), len(writers), "writing files"):
            write(drafts[path])
            with drafts[path].open("r+b") as file:
                os.fsync(file.fileno())
        set_aside = _hidden([path for path in replaces if os.path.lexists(path)], "old")
        in_order = sorted(writers, key=lambda path: path == last)
        _rename_all([*set_aside.items(), *((drafts[path], path) for path in in_order)])
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    for old in set_aside.values():
        with suppress(OSError):  # the new set is whole, and that is what matters
            old.unlink()
    _remove_abandoned([*writers, *replaces])
