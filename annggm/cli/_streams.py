"""Print to a stream whose encoding lacks some characters, as a file's does on Windows."""

import codecs
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from io import TextIOWrapper

_HANDLER = "annggm.spell_out"
_SPELLINGS = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "×": "x", "±": "+/-", "…": "...", "ρ": "rho"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Our own signs in ASCII. A user's letter becomes its escape, so that two names stay apart."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return _SPELLINGS.get(letter, letter.encode("ascii", "backslashreplace").decode()), error.start + 1


@contextmanager
def printing_anything() -> Iterator[None]:
    """Within it, no text makes `print` fail."""
    codecs.register_error(_HANDLER, _spell_out)
    earlier = {
        stream: stream.errors for stream in (sys.stdout, sys.stderr) if isinstance(stream, TextIOWrapper)
    }
    for stream in earlier:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in earlier.items():
            stream.reconfigure(errors=errors)
