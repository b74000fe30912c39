"""Read symbols from whichever source the user has, and match them to a study's genes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from .._inputs.lookup import NO_SYMBOL, without_false_nans
from .._text.geo import is_platform, platform_symbols
from .._text.rows import Row, read_bytes
from .._text.workbook import rows_of_any_table
from .._util.messages import listing
from .gtf import gtf_symbols, is_gtf
from .identifiers import NUMBERS, kind_of, without_version
from .organisms import HUMAN, ORIGINS, find_organism, not_shipped, organism_of_ids
from .shipped import gene_table
from .symbol_columns import choose_columns, symbol_headings

Source: TypeAlias = str | Path | pd.DataFrame | pd.Series | Mapping[Any, Any] | None
MOST_TITLES = 10  # a table's header is looked for among this many first rows


@dataclass(frozen=True)
class Annotation:
    """The symbol of each ID, and where they are from."""

    symbols: Mapping[str, str]
    origin: str

    def of(self, names: Sequence[str]) -> list[str]:
        """Each name's symbol, or "". A name that already is one of the symbols stays."""
        known = {name: symbol for name, symbol in self.symbols.items() if symbol not in NO_SYMBOL}
        by_plain_name = {symbol: symbol for symbol in known.values()}
        by_plain_name.update((without_version(name), symbol) for name, symbol in known.items())
        found = [known.get(name) or by_plain_name.get(without_version(name), "") for name in names]
        return without_false_nans(found)

    def mismatch(self, names: Sequence[str]) -> str:
        """Sentences on why few of the names may have a symbol."""
        theirs = [name for name, symbol in self.symbols.items() if symbol not in NO_SYMBOL]
        if not theirs:
            return "Its column of symbols is empty."
        ours = f"The genes are named by {kind_of(names)}, such as {listing(names[:3])}."
        if self.origin in ORIGINS.values():
            return f"{ours} {not_shipped()} Probes need their GEO platform."
        return f"{ours} The annotation has {kind_of(theirs)}, such as {listing(theirs[:3])}."


def read_annotation(source: Source, names: Sequence[str], organism: str | None) -> Annotation:
    """The study's gene `names` decide which column of a table holds the IDs, or which table is shipped."""
    if source is None:
        return _shipped(names, organism)
    if isinstance(source, str | Path):
        return Annotation(_from_file(Path(source), names), Path(source).name)
    if isinstance(source, pd.Series | Mapping):
        source = pd.Series(source, dtype=object).to_frame("symbol")
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"source must be a path, a DataFrame or a dict, not {type(source).__name__}.")
    columns = [as_texts(source.iloc[:, at]) for at in range(source.shape[1])]
    header = list(source.columns)
    if not isinstance(source.index, pd.RangeIndex):
        columns.append(as_texts(source.index))
        header.append(source.index.name)
    return Annotation(_from_columns(header, columns, names, "The table"), "a table")


def as_texts(values: Any) -> list[str]:
    """Names as text, with "" for a missing one. A gap makes pandas hold whole numbers as floats."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()

    return [text(value) for value in values]


def _shipped(names: Sequence[str], organism: str | None) -> Annotation:
    """Many small numbers happen to be Entrez IDs, and would get the symbols of unrelated genes."""
    if kind_of(names) == NUMBERS and organism_of_ids(names) is None:
        raise ValueError(
            f"The genes are numbered, as in {listing(names[:3])}, but these look like row numbers or another "
            f"species' IDs. {not_shipped()}"
        )
    return shipped_symbols(find_organism([names], organism) or HUMAN)


def shipped_symbols(organism: str) -> Annotation:
    """Those of an organism's shipped table."""
    table = gene_table(organism)
    return Annotation({symbol: symbol for symbol in table.symbols} | table.by_id, ORIGINS[organism])


def _without_titles(rows: list[Row]) -> list[Row]:
    """The rows from the header on; or all of them, if none names a column of symbols."""
    for at, row in enumerate(rows[:MOST_TITLES]):
        if row.width > 1 and symbol_headings(row.cells):
            return rows[at:]
    return rows


def _from_file(path: Path, names: Sequence[str]) -> dict[str, str]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if is_gtf(path):
        return _joined(gtf_symbols(path))
    if is_platform(read_bytes(path, 2**16)):
        return platform_symbols(path, str(path))
    rows = rows_of_any_table(path, "source")
    # A header may itself start with "#", as NCBI's does.
    rows = [row for row in rows if not (row.is_comment and row.width == 1)]
    if not rows:
        raise ValueError(f"{path} is empty.")
    rows = _without_titles(rows)
    width = max(row.width for row in rows)
    header = rows[0].cells[: rows[0].width]
    if len(rows) > 1 and all(len(row.cells) == len(rows[0].cells) + 1 for row in rows[1:]):
        header = ["", *header]  # R writes no heading over the row names
    columns = [list(cells) for cells in zip(*(row.padded(width) for row in rows), strict=True)]
    if symbol_headings(header):
        columns = [cells[1:] for cells in columns]
    return _from_columns(header, columns, names, str(path))


def _from_columns(
    header: Sequence[Any], columns: Sequence[list[str]], names: Sequence[str], subject: str
) -> dict[str, str]:
    of_ids, of_symbols = choose_columns(header, columns, names, subject)
    found: dict[str, dict[str, None]] = {}
    for name, symbol in zip(columns[of_ids], columns[of_symbols], strict=True):
        found.setdefault(name, {})[symbol] = None
    return _joined(found)


def _joined(found: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """An ID's several symbols are joined, as GEO writes a probe that stands for several genes."""
    return {
        name: " /// ".join(symbol for symbol in symbols if symbol not in NO_SYMBOL)
        for name, symbols in found.items()
        if name
    }
