"""Sample sheets, matched to a table by name."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._core.base.wording import setting
from .._inputs.annotation import with_columns
from .._text.cells import annotation, is_number
from .._text.layout import labels_names
from .._util.messages import info, listing, warn
from .._util.names import unique_keys
from ._aside import keep_aside
from ._pages import Page, read_pages

_FILE_SUFFIX = re.compile(
    r"(?i)([._]?Aligned\.(sortedByCoord\.)?out)?\.([bs]am|cram|cel|raw|mzml|d|wiff|dia|fastq|fq)(\.gz)?$"
)


def file_stem(name: str) -> str:
    """A sample's name, from the path of its file."""
    if not _FILE_SUFFIX.search(name):
        return name
    file_name = re.split(r"[/\\]", name)[-1]
    return _FILE_SUFFIX.sub("", file_name)


def _as_in_r(name: str) -> str:
    """A name as R's readers rewrite a column's."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _as_number(name: str) -> str:
    """A number without the zeros that a spreadsheet drops, or the X that R adds."""
    number = re.fullmatch(r"X?0*(\d+)(\.0)?", name)
    return number[1] if number else name


def _number_in(name: str) -> str:
    """The one number in a name, such as 4 in S04."""
    number = re.fullmatch(r"\D*0*(\d+)\D*", name)
    return number[1] if number else name


# Names are compared in the first of these spellings that matches the most.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, file_stem, _as_in_r)
_MOST_FIELDS = 200  # of a sheet that has a column for each sample


@dataclass(frozen=True)
class _Match:
    """One column of a page, as the names of a table's samples."""

    page: Page
    column: int
    spelling: Callable[[str], str]
    names: dict[str, str]  # the sheet's name for each of the table's that it has

    @property
    def texts(self) -> list[str]:
        return self.page.texts[self.column]

    @cached_property
    def rows(self) -> dict[str, int]:
        """The sheet's row for each of the table's names."""
        row_of = {text: row for row, text in enumerate(self.texts)}
        return {name: row_of[text] for name, text in self.names.items()}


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
            table = samples.set_axis(unique_keys(map(str, samples)), axis=1)
            self._pages = [Page("The sample sheet", table, separator=None)]
        else:
            self._pages = read_pages(Path(samples), title, encoding)
            self._pages += [page.transposed() for page in self._pages if len(page.table) <= _MOST_FIELDS]

    def identifiers(self) -> list[list[str]]:
        """The columns in which no name is repeated."""
        upright = [texts for page in self._pages if not page.only_index for texts in page.texts]
        return [texts for texts in upright if len(set(texts)) == len(texts) > 1]

    def listed(self, names: Sequence[str]) -> set[str]:
        """Those of `names` that the best column holds."""
        best = self._best(names)
        return set(best[0].names) if best else set()

    def annotate(self, adata: AnnData) -> None:
        """Add the sheet's columns to `.obs`. They win where both have one."""
        names = list(adata.obs_names)
        match = self._not_by_row_number(self._match(names), names)
        page = match.page
        sheet_names = [match.names[name] for name in names]
        of_names = page.table.columns[match.column : match.column + 1]  # none, if they are the index
        table = page.table.drop(columns=of_names).set_axis(match.texts).loc[sheet_names]
        if not table.index.is_unique:
            table = _merged(table, page.source, adata)
        columns: dict[object, object] = {}
        for name, cells in table.items():
            if page.separator is None:
                columns[name] = cells.array
            else:
                columns[name] = annotation(cells.tolist(), name, page.separator, self._decimal)
        adata.obs = with_columns(adata.obs, columns)
        if sheet_names != names:
            _tell_of_renaming(match)
            adata.obs_names = sheet_names

    def _not_by_row_number(self, match: _Match, names: list[str]) -> _Match:
        """Samples that are called 1, 2, 3 match any column that counts, so the sheet's other names decide."""
        page = match.page
        if not all(_as_number(name).isdecimal() for name in names):
            return match
        rivals = [
            rival
            for rival in self._matches(names, _number_in)
            if rival.page is page and len(rival.names) == len(names) and rival.rows != match.rows
        ]
        # A rival of bare numbers, such as 04, is most likely the names before a spreadsheet saw them.
        bare = [each for each in rivals if all(_as_number(name).isdecimal() for name in each.names.values())]
        may_count = page.may_count_rows(match.column)
        if may_count and len(rivals) == len(bare) == 1:
            return bare[0]
        is_named = match.column >= page.table.shape[1] or labels_names(page.table.columns[match.column])
        if bare or (rivals and (may_count or not is_named)):
            raise _in_two_orders(match, (bare or rivals)[0])
        if not may_count:
            return match
        other_names = [texts[0] for texts in self.identifiers() if texts != match.texts]
        if any(name.isdecimal() or not is_number(name) for name in other_names):  # measurements name nothing
            warn(
                f"{page.source} is matched by its unnamed column of numbers, which may only count its rows. "
                "Check the samples' labels. If the numbers are their names, head that column 'sample'."
            )
        return match

    def _matches(self, names: Sequence[str], spelling: Callable[[str], str]) -> Iterator[_Match]:
        """Every column, with the names that it holds in this spelling."""
        wanted = _by_spelling(names, spelling)
        for page in self._pages:
            for at, texts in enumerate(page.texts):
                held = _by_spelling(texts, spelling)
                shared = {wanted[spelt]: held[spelt] for spelt in wanted if spelt in held}
                yield _Match(page, at, spelling, shared)

    def _best(self, names: Sequence[str]) -> list[_Match]:
        """The columns that hold the most of `names`."""
        best: list[_Match] = []
        for spelling in _SPELLINGS:
            matches = list(self._matches(names, spelling))
            most = max((len(match.names) for match in matches), default=0)
            if not best or most > len(best[0].names):
                best = [match for match in matches if len(match.names) == most]
            if most == len(set(names)):
                break
        return best

    def _match(self, names: list[str]) -> _Match:
        """The one column that holds all of `names`."""
        best = self._best(names)
        if not best:
            raise ValueError(f"{self._pages[0].source} is empty.")
        match = best[0]
        source = match.page.source
        matched = set(match.names.values())
        extra = [
            name for name in dict.fromkeys(match.texts) if name not in matched and not name.startswith("#")
        ]
        missing = [name for name in names if name not in match.names]
        if missing:
            unused = f" Its rows that match no sample are {listing(extra, 10)}." if extra else ""
            raise ValueError(
                f"{source} has no row for the samples {listing(missing, 10)}.{unused} "
                f"Add or correct those rows, or choose a table's samples with {setting('sample_columns')}."
            )
        sources = dict.fromkeys(each.page.source for each in best)
        if len(sources) > 1:
            raise ValueError(
                f"{' and '.join(sources)} all list the samples. Choose one with {setting('samples_sheet')}."
            )
        if any(each.texts != match.texts for each in best):
            raise ValueError(
                f"{source} is ambiguous: several columns hold the samples' names, in different orders."
            )
        if extra:
            warn(f"{source} lists samples that the table lacks: {listing(extra, 10)}.")
        return match


def _in_two_orders(match: _Match, rival: _Match) -> ValueError:
    name = next(name for name in match.names if match.names[name] != rival.names[name])
    return ValueError(
        f"{match.page.source} is ambiguous: the sample {name!r} may be its row {match.names[name]!r} "
        f"or its row {rival.names[name]!r}, since two columns number the samples in different orders. "
        "Delete the column that only counts, or give the table's samples the names that the sheet has."
    )


def _tell_of_renaming(match: _Match) -> None:
    changes = listing((f"{old} is {new}" for old, new in match.names.items() if old != new), 3)
    if match.spelling is _as_in_r:
        warn(f"{match.page.source} is matched through R's renaming of columns: {changes}.")
    elif match.spelling is file_stem:
        info(f"samples are matched by their files' names: {changes}")
    else:
        warn(f"{match.page.source} is matched by the samples' numbers: {changes}.")


def _by_spelling(names: Sequence[str], spelling: Callable[[str], str]) -> dict[str, str]:
    """Each name under its spelling; none, if that would confuse two of them."""
    distinct = dict.fromkeys(names)
    spelt = {spelling(name): name for name in distinct}
    return spelt if len(spelt) == len(distinct) else {}


def _merged(table: pd.DataFrame, source: str, adata: AnnData) -> pd.DataFrame:
    """One row for each sample, from a table with one for each of its runs."""
    repeated = listing(table.index[table.index.duplicated()].unique())
    differs = table.groupby(level=0).nunique(dropna=False).max() > 1
    if differs.all():
        raise ValueError(f"{source} has samples that share a name and agree in nothing else: {repeated}.")
    message = f"{source} has several rows for {repeated}, which are merged."
    if differs.any():
        left_out = listing(table.columns[differs], 20)
        message += f" These columns differ between them, and are left out: {left_out}."
    warn(message)
    keep_aside(adata, "sample_rows", table.astype(str).rename_axis("_sample").reset_index())
    return table.loc[~table.index.duplicated(), ~differs]
