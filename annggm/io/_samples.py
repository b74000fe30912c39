"""Sample sheets, matched to a table by name."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._util.messages import info, listing, warn
from .._util.names import unique_keys
from ._aside import keep_aside
from ._geo import looks_like_geo, series_samples
from ._text.cells import annotation, clean
from ._text.layout import Layout, find_layout
from ._text.rows import read_bytes, read_rows
from ._text.workbook import Workbook, is_workbook

_FILE_SUFFIX = re.compile(
    r"(?i)([._]?Aligned\.(sortedByCoord\.)?out)?\.([bs]am|cram|cel|raw|mzml|d|wiff|dia|fastq|fq)(\.gz)?$"
)


def file_stem(name: str) -> str:
    """A sample's name, from the path of its file."""
    return _FILE_SUFFIX.sub("", re.split(r"[/\\]", name)[-1]) if _FILE_SUFFIX.search(name) else name


def _as_in_r(name: str) -> str:
    """A name as R's readers rewrite a column's."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


# Names are compared in the first of these spellings that matches the most.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, file_stem, _as_in_r)


@dataclass(frozen=True)
class _Page:
    """One table of a sheet, before it is known which of its columns names the samples."""

    source: str
    table: pd.DataFrame  # of text, unless `separator` is None
    separator: str | None

    @classmethod
    def of(cls, layout: Layout, source: str) -> "_Page":
        cells = [[clean(cell) for cell in row.cells] for row in layout.rows()]
        columns = unique_keys(name or "name" for name in layout.header)
        return cls(source, pd.DataFrame(cells, columns=columns, dtype=object), layout.separator)

    @cached_property
    def texts(self) -> list[list[str]]:
        """Every column that could name the samples; last the index, if it has labels."""
        index = [] if isinstance(self.table.index, pd.RangeIndex) else [self.table.index]
        return [
            [clean(str(cell)) for cell in values]
            for values in [self.table[name] for name in self.table] + index
        ]


@dataclass(frozen=True)
class _Match:
    page: _Page
    column: int
    spelling: Callable[[str], str]
    names: dict[str, str]  # the sheet's name for each of the table's that it has


class SampleSheet:
    """A DataFrame, a table, the sheets of a workbook, or the metadata of a GEO series."""

    def __init__(
        self,
        samples: str | Path | pd.DataFrame,
        title: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self._decimal = decimal
        if isinstance(samples, pd.DataFrame):
            self._pages = [
                _Page("The sample sheet", samples.set_axis(unique_keys(map(str, samples)), axis=1), None)
            ]
            return
        path = Path(samples)
        if is_workbook(content := read_bytes(path)):
            self._pages = _workbook_pages(Workbook(content, path), path, title)
        elif title is not None:
            raise ValueError(f"samples_sheet: {path} is not a workbook.")
        elif looks_like_geo(path):
            columns = series_samples(path)
            self._pages = [
                _Page(
                    str(path),
                    pd.DataFrame(columns, dtype=object).set_axis(unique_keys(columns), axis=1),
                    "\t",
                )
            ]
        else:
            rows, separator = read_rows(content, path, None, encoding)
            self._pages = [_Page.of(find_layout(rows, path, separator), str(path))]

    def identifiers(self) -> list[list[str]]:
        """The columns in which no name is repeated."""
        return [texts for page in self._pages for texts in page.texts if len(set(texts)) == len(texts) > 1]

    def _best(self, names: Sequence[str]) -> list[_Match]:
        """The columns that hold the most of `names`."""
        best: list[_Match] = []
        for spelling in _SPELLINGS:
            wanted = _by_spelling(names, spelling)
            found = [
                _Match(
                    page,
                    at,
                    spelling,
                    {
                        wanted[key]: name
                        for key, name in _by_spelling(texts, spelling).items()
                        if key in wanted
                    },
                )
                for page in self._pages
                for at, texts in enumerate(page.texts)
            ]
            most = max((len(match.names) for match in found), default=0)
            if not best or most > len(best[0].names):
                best = [match for match in found if len(match.names) == most]
            if most == len(set(names)):
                break
        return best

    def listed(self, names: Sequence[str]) -> set[str]:
        """Those of `names` that the best column holds."""
        return {name for match in self._best(names)[:1] for name in match.names}

    def annotate(self, adata: AnnData) -> None:
        """Add the sheet's columns to `.obs`. They win where both have one."""
        names = list(adata.obs_names)
        match = self._match(names)
        page, texts = match.page, match.page.texts[match.column]
        rows = [match.names[name] for name in names]
        table = (
            page.table.drop(columns=page.table.columns[match.column : match.column + 1])
            .set_axis(texts)
            .loc[rows]
        )
        if not table.index.is_unique:
            table = _merged(table, page.source, adata)
        for name, cells in table.items():
            typed = page.separator is not None
            adata.obs[name] = (
                annotation(cells.tolist(), name, page.separator or "", self._decimal)
                if typed
                else cells.array
            )
        if rows != names:
            pairs = listing(
                (f"{name} is {row}" for name, row in zip(names, rows, strict=True) if name != row), 3
            )
            if match.spelling is _as_in_r:
                warn(f"{page.source} is matched through R's renaming of columns: {pairs}.")
            else:
                info(f"samples are matched by their files' names: {pairs}")
            adata.obs_names = rows

    def _match(self, names: list[str]) -> _Match:
        if not (fitting := self._best(names)):
            raise ValueError(f"{self._pages[0].source} is empty.")
        match = fitting[0]
        source, texts, known = match.page.source, match.page.texts[match.column], set(match.names.values())
        extra = [name for name in dict.fromkeys(texts) if name not in known and not name.startswith("#")]
        if missing := [name for name in names if name not in match.names]:
            unused = f" Its rows that match no sample are {listing(extra, 10)}." if extra else ""
            raise ValueError(
                f"{source} has no row for the samples {listing(missing, 10)}.{unused} Add or correct those "
                f"rows, or "
                "choose a table's samples with sample_columns=."
            )
        if len(pages := dict.fromkeys(each.page.source for each in fitting)) > 1:
            raise ValueError(f"{' and '.join(pages)} all list the samples. Choose one with samples_sheet=.")
        if len({tuple(each.page.texts[each.column]) for each in fitting}) > 1:
            raise ValueError(
                f"{source} is ambiguous: several columns hold the samples' names, in different orders."
            )
        if extra:
            warn(f"{source} lists samples that the table lacks: {listing(extra, 10)}.")
        return match


def _by_spelling(names: Sequence[str], spelling: Callable[[str], str]) -> dict[str, str]:
    """Each name under its spelling; none, if that would confuse two of them."""
    distinct = set(names)
    spelt = {spelling(name): name for name in distinct}
    return spelt if len(spelt) == len(distinct) else {}


def _workbook_pages(book: Workbook, path: Path, title: str | None) -> list[_Page]:
    if title is not None or len(book.titles) < 2:
        return [_Page.of(find_layout(book.rows(title, "samples_sheet"), path, ""), str(path))]
    pages = []
    for each in book.titles:
        with suppress(ValueError):  # a sheet of notes is no table
            pages.append(
                _Page.of(find_layout(book.rows(each, "samples_sheet"), path, ""), f"{path}, sheet {each!r}")
            )
    if not pages:
        raise ValueError(
            f"No sheet of {path} could be read as a table. Name one with samples_sheet= to see why."
        )
    return pages


def _merged(table: pd.DataFrame, source: str, adata: AnnData) -> pd.DataFrame:
    """One row for each sample, from a table with one for each of its runs."""
    repeated = listing(table.index[table.index.duplicated()].unique())
    differs = table.groupby(level=0).nunique(dropna=False).max() > 1
    if differs.all():
        raise ValueError(f"{source} has samples that share a name and agree in nothing else: {repeated}.")
    left_out = (
        f" These columns differ between them, and are left out: {listing(table.columns[differs], 20)}."
        * bool(differs.any())
    )
    warn(f"{source} has several rows for {repeated}, which are merged.{left_out}")
    keep_aside(adata, "sample_rows", table.astype(str).rename_axis("_sample").reset_index())
    return table.loc[~table.index.duplicated(), ~differs]
