"""Turn a file into rows of text cells: compression, encoding and delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from .._core.base.resources import available_memory, require_memory
from .._core.base.wording import option, setting
from .._util.messages import warn

# Reading takes up to about this many bytes of memory for each byte of text.
_EXPANSION = 10
_PIECE = 2**24  # bytes that are read at a time
_LONGEST_LINE = 2**26  # bytes; the names of three million cells fit
_MOST_PACKED = 500  # counts of cells that are 99% zeros pack about a hundredfold
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TABLES = {
    b"\x89HDF": "an HDF5 file that is damaged or compressed; anndata.read_h5ad could not open it either",
    b"\xd0\xcf\x11\xe0": "an old .xls file; save it as .xlsx",
}


class Row(NamedTuple):
    """The cells of a line that is not blank."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")

    def padded(self, size: int) -> list[str]:
        """The cells, cut or filled up with empty ones to this number."""
        return self.cells[:size] + [""] * (size - len(self.cells))


class _Guarded(io.RawIOBase):
    """A file's content, refused as soon as it shows an endless line or unpacks beyond all reason."""

    def __init__(self, file: Any, path: Path) -> None:
        self._file = file
        self._path = path
        self._most_bytes = max(_LONGEST_LINE, _MOST_PACKED * path.stat().st_size)
        self._n_bytes = 0
        self._line_start = 0
        self._is_zip = False  # a workbook has no lines

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._file.read(min(len(buffer), _PIECE))
        self._is_zip |= not self._n_bytes and piece.startswith(b"PK\x03\x04")
        last_break = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        if last_break >= 0:
            self._line_start = self._n_bytes + last_break
        self._n_bytes += len(piece)
        if self._n_bytes - self._line_start > _LONGEST_LINE and not self._is_zip:
            raise ValueError(f"{self._path} has a line of over {_LONGEST_LINE >> 20} MB, and so is no table.")
        if self._n_bytes > self._most_bytes:
            raise ValueError(
                f"{self._path} unpacks to over {_MOST_PACKED} times its size, which real data do not. "
                "If it is sound, unpack it first."
            )
        buffer[: len(piece)] = piece
        return len(piece)


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """The file's bytes, decompressed. Every reader of a user's text goes through this guard."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as file:
            yield io.BufferedReader(_Guarded(file, path), 2**16)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Download or copy it again.") from None


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a text file that may be too large to hold."""
    encoding = marked_encoding(read_bytes(path, 400)) or "utf-8"
    with opened(path) as file, io.TextIOWrapper(file, encoding, errors="replace") as lines:
        yield from lines


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """The file's content, decompressed; or only its first bytes."""
    pieces = []
    size = 0
    room = available_memory()
    with opened(path) as file:
        if most is not None:
            return file.read(most)
        while piece := file.read(_PIECE):
            pieces.append(piece)
            size += len(piece)
            needed = _EXPANSION * max(size, path.stat().st_size)
            if needed > room:
                require_memory(needed, f"Reading {path}", "Convert it to h5ad, which can stay on disk.")
    return b"".join(pieces)


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:400]
    zeros_first = start[0::2].count(0)
    zeros_second = start[1::2].count(0)
    if max(zeros_first, zeros_second) > len(start) / 4:
        return "utf-16-be" if zeros_first > zeros_second else "utf-16-le"
    return None


def _word_at(text: str, position: int) -> str:
    """The cell around a position, or its nearest part."""
    before = re.split(r"[\t,;\r\n]", text[max(0, position - 30) : position])[-1]
    after = re.split(r"[\t,;\r\n]", text[position : position + 30])[0]
    return before + after


def _as_utf8(content: bytes, path: Path, encoding: str | None) -> bytes:
    known = encoding or marked_encoding(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"{option('encoding')}: {encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", errors="replace")
        # Valid accents before the fault show damaged UTF-8, which cp1252 would garble.
        if known or not content[: error.start].isascii() or "\ufffd" in text or "\0" in text:
            raise ValueError(
                f"{path}, line {line}: this is not {known or 'UTF-8'} text. Pass {setting('encoding')}."
            ) from None
        warn(
            f"{path} is not UTF-8, and was read as cp1252: line {line} has {_word_at(text, error.start)!r}. "
            f"If that is wrong, pass {setting('encoding')}."
        )
    if "\0" in text:
        raise ValueError(f"{path} is not a text table: it holds zero bytes.")
    return text.lstrip("\ufeff").rstrip("\x1a").encode()  # DOS ends a file with that character


def split_rows(content: bytes, separator: str, path: Path, first_line: int = 1) -> Iterator[Row]:
    """The rows of UTF-8 text, without the blank ones."""
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from None


def _agreement(content: bytes, separator: str, path: Path) -> float:
    """The largest share of the first rows that a delimiter splits into one number of cells."""
    try:
        widths = [len(row.cells) for row in islice(split_rows(content, separator, path), 50)]
    except ValueError:
        return 0
    counts = Counter(width for width in widths if width > 1)
    # R's header is one cell short, and must not count against its delimiter.
    agreeing = [count + min(1, counts[width - 1]) for width, count in counts.items()]
    if not agreeing:
        return 0
    # Programs that trim white space leave rows of any length under a full header.
    header_width = next(width for width in widths if width > 1)
    if separator == "\t" and header_width == max(widths):
        return counts.total() / len(widths)
    return max(agreeing) / len(widths)


def _separator(content: bytes, path: Path) -> str:
    """The delimiter that the first rows agree on. Spaces also stand in names, so they are the last resort."""
    scores = {separator: _agreement(content, separator, path) for separator in "\t;,|"}
    best = max(scores, key=lambda separator: scores[separator])
    return " " if scores[best] < 0.5 <= _agreement(content, " ", path) else best


def read_rows(
    content: bytes, path: Path, separator: str | None, encoding: str | None
) -> tuple[Iterator[Row], str]:
    """The rows of a delimited file, and the delimiter."""
    if content[:4] in _NOT_TABLES:
        raise ValueError(f"{path} is {_NOT_TABLES[content[:4]]}.")
    if separator is not None and (len(separator) != 1 or separator in '\r\n"'):
        raise ValueError(f"{option('sep')} must be one character, not {separator!r}.")
    content = _as_utf8(content, path, encoding)
    declared = re.match(rb'"?sep=([\t;,| ])"?(?=[\r\n])', content)  # a first line that Excel understands
    if declared:
        content = content[declared.end() :]
        separator = separator or declared[1].decode()
    separator = separator or _separator(content, path)
    return split_rows(content, separator, path), separator
