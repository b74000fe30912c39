"""Write files so that they appear whole or not at all."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path


def write_together(writers: Mapping[Path, Callable[[Path], object]], replaces: tuple[Path, ...] = ()) -> None:
    """Write every file under a hidden name, then remove `replaces` and rename the files in order."""
    for path in writers:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    token = secrets.token_hex(4)
    drafts = {path: path.with_name(f".{path.stem}-{at}-{token}.partial") for at, path in enumerate(writers)}
    try:
        for path, write in writers.items():
            write(drafts[path])
            with drafts[path].open("r+b") as file:
                os.fsync(file.fileno())
        for path in replaces:
            path.unlink(missing_ok=True)
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
