"""The parts of GEO's files: lines of metadata around one table."""

import re
from pathlib import Path
from typing import NamedTuple

from .cells import clean
from .rows import marked_encoding, read_bytes

_SYMBOL_COLUMNS = (
    "gene symbol",
    "gene_symbol",
    "genesymbol",
    "symbol",
    "ilmn_gene",
    "gene_assignment",
    "gene_name",
)


class Sections(NamedTuple):
    metadata: list[str]  # the lines before the table
    table: bytes


def with_line_feeds(content: bytes) -> bytes:
    """As UTF-8 if another encoding is marked, with line feeds between the lines."""
    encoding = marked_encoding(content)
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    # A carriage return ends a line only in a file without line feeds: it also turns up inside metadata.
    if b"\n" not in content:
        return content.replace(b"\r", b"\n")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b" ")


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def table_start(content: bytes, first_cell: bytes) -> int:
    """Where the header that starts with `first_cell` is, or the end of the file."""
    header = re.search(rb'(?m)^ *"?' + first_cell + rb'"? *\t', content)
    return header.start() if header else len(content)


def sections(content: bytes, start: int, path: Path) -> Sections:
    end = re.compile(rb'(?im)^ *"?!\w+_table_end').search(content, start)
    if end is None and re.search(rb"(?i)!\w+_table_begin", content[:start]):
        raise ValueError(f"{path} is cut short: its table has no end marker. Download it again.")
    metadata = [_decoded(line) for line in content[:start].split(b"\n")]
    return Sections(metadata, content[start : end.start() if end else None])


def unquoted(cell: str) -> str:
    # GEO does not escape the quotation marks inside a value, so a CSV parser would misread them.
    cell = clean(cell)
    return clean(cell[1:-1]) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _assigned(text: str) -> str:
    """The symbols in Affymetrix's "accession // symbol // title /// accession // ..."."""
    entries = (entry.split("//") for entry in text.split("///"))
    found = dict.fromkeys(entry[1].strip() for entry in entries if len(entry) > 1)
    return " /// ".join(symbol for symbol in found if symbol != "---")


def is_platform(start: bytes) -> bool:
    """Whether a file that starts so is a platform's table, with its metadata or Affymetrix's assignments."""
    content = with_line_feeds(start)
    return bool(
        re.search(rb'(?im)^"?(?:\^platform|\^annotation|!platform_|#ID =|ID\t.*gene_assignment)', content)
    )


def platform_symbols(path: Path, subject: str) -> dict[str, str]:
    """Each probe's symbol in a platform's table, or "". An error begins with `subject`."""
    content = with_line_feeds(read_bytes(path))
    table = sections(content, table_start(content, b"ID"), path).table
    # Split by hand: descriptions hold stray quotation marks, and can exceed the csv module's field size.
    rows = (_decoded(line).split("\t") for line in table.split(b"\n"))
    header = [unquoted(cell).lower() for cell in next(rows)]
    at = next((header.index(name) for name in _SYMBOL_COLUMNS if name in header), None)
    if at is None:
        raise ValueError(f"{subject} has no table with the columns 'ID' and 'Gene Symbol'.")
    symbols = {unquoted(cells[0]): unquoted(cells[at]) if at < len(cells) else "" for cells in rows}
    if header[at] == "gene_assignment":
        symbols = {probe: _assigned(text) for probe, text in symbols.items()}
    return {probe: "" if symbol == "---" else symbol for probe, symbol in symbols.items()}
