"""Read symbols from whichever source the user has, and match them to a study's genes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from .._core.base.wording import either
from .._inputs.lookup import NO_SYMBOL, symbols_among
from .._text.geo import is_platform, platform_symbols
from .._text.rows import Row, read_bytes
from .._text.workbook import rows_of_any_table
from .._util.messages import listing
from .gtf import gtf_symbols, is_gtf
from .identifiers import NUMBERS, kind_of, without_version
from .shipped import SYMBOLS_RELEASE, human_symbols

Source: TypeAlias = str | Path | pd.DataFrame | pd.Series | Mapping[Any, Any] | None
# Nearly all real Entrez IDs are in the table. Of the numbers up to 20,000, under half happen to be.
_LEAST_SHARE_OF_ENTREZ = 0.7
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
        return [known.get(name) or by_plain_name.get(without_version(name), "") for name in names]

    def mismatch(self, names: Sequence[str]) -> str:
        """Sentences on why few of the names may have a symbol."""
        theirs = [name for name in self.symbols if name]
        ours = f"The genes are named by {kind_of(names)}, such as {listing(names[:3])}."
        if self.origin != SYMBOLS_RELEASE:
            return f"{ours} The annotation has {kind_of(theirs)}, such as {listing(theirs[:3])}."
        remedy = either("source=", "--annotation")
        return (
            f"{ours} The shipped table has only human Ensembl and Entrez IDs. "
            f"Pass a GTF, a table or a GEO platform as {remedy}."
        )


def read_annotation(source: Source, names: Sequence[str]) -> Annotation:
    """The study's gene `names` decide which column of a table holds the IDs."""
    if source is None:
        shipped = Annotation(human_symbols(), SYMBOLS_RELEASE)
        _refuse_row_numbers(shipped, names)
        return shipped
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


def _refuse_row_numbers(shipped: Annotation, names: Sequence[str]) -> None:
    """Many small numbers happen to be Entrez IDs, and would get the symbols of unrelated genes."""
    if kind_of(names) != NUMBERS:
        return
    numbers = [name for name in names if name.isdecimal()]
    n_known = sum(name in shipped.symbols for name in numbers)
    are_dense = max(map(int, numbers)) <= 2 * len(numbers)
    if are_dense or n_known < _LEAST_SHARE_OF_ENTREZ * len(numbers):
        raise ValueError(
            f"The genes are numbered, as in {listing(names[:3])}, but these look like row numbers or another "
            "species' IDs, and not like human Entrez IDs. Give a table of their symbols."
        )


def _without_titles(rows: list[Row]) -> list[Row]:
    """The rows from the header on; or all of them, if none names a column of symbols."""
    for at, row in enumerate(rows[:MOST_TITLES]):
        if row.width > 1 and symbols_among(row.cells):
            return rows[at:]
    return rows


def _from_file(path: Path, names: Sequence[str]) -> dict[str, str]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if is_gtf(path):
        return gtf_symbols(path)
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
    if symbols_among(header) is not None:
        columns = [cells[1:] for cells in columns]
    return _from_columns(header, columns, names, str(path))


def _from_columns(
    header: Sequence[Any], columns: Sequence[list[str]], names: Sequence[str], subject: str
) -> dict[str, str]:
    """The IDs are the column that holds most of `names`. The symbols go by their heading."""
    heading = symbols_among(header)
    is_10x = len(columns) == 3 and "Gene Expression" in columns[2]
    if len(columns) < 2 or (heading is None and len(columns) > 2 and not is_10x):
        raise ValueError(
            f"{subject} needs a column of IDs and one with a name such as 'symbol' or 'gene_name'. "
            f"Its columns are {listing(header, 8)}."
        )
    wanted = set(map(without_version, names))
    n_found = [len(wanted.intersection(map(without_version, cells))) for cells in columns]
    if heading is None:
        of_ids = int(n_found[1] > n_found[0] and not is_10x)
        of_symbols = 1 - of_ids
    else:
        of_symbols = list(header).index(heading)
        of_ids = max((at for at in range(len(columns)) if at != of_symbols), key=lambda at: n_found[at])

    found: dict[str, dict[str, None]] = {}
    for name, symbol in zip(columns[of_ids], columns[of_symbols], strict=True):
        if name and symbol not in NO_SYMBOL:
            found.setdefault(name, {})[symbol] = None
    # As GEO writes a probe that stands for several genes.
    return {name: " /// ".join(symbols) for name, symbols in found.items()}
