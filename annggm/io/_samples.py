"""Sample sheets, matched to a table by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .._util.messages import listing, warn
from ._text.cells import annotation, clean
from ._text.grid import find_layout, require_unique_samples, unique_keys
from ._text.rows import read_rows


@dataclass(frozen=True)
class SampleSheet:
    """A sheet's columns, before it is known which of them names the samples."""

    source: str
    texts: list[list[str]]  # every column that could name the samples
    table: pd.DataFrame  # of text, unless `separator` is None
    separator: str | None
    decimal: str | None = None

    @classmethod
    def read(
        cls, samples: str | Path | pd.DataFrame, encoding: str | None = None, decimal: str | None = None
    ) -> "SampleSheet":
        if isinstance(samples, pd.DataFrame):
            columns = [values for _, values in samples.items()]
            index = [] if isinstance(samples.index, pd.RangeIndex) else [samples.index]
            texts = [[clean(str(cell)) for cell in values] for values in columns + index]
            return cls(
                "The sample sheet", texts, samples.set_axis(unique_keys(map(str, samples)), axis=1), None
            )
        path = Path(samples)
        rows, separator = read_rows(path, None, encoding, None)
        layout = find_layout(rows, path, separator)
        cells = [[clean(cell) for cell in row.cells] for row in layout.rows()]
        table = pd.DataFrame(
            cells, columns=unique_keys(name or "name" for name in layout.header), dtype=object
        )
        return cls(str(path), [table[name].tolist() for name in table], table, separator, decimal)

    def overlap(self, names: Sequence[str]) -> int:
        """How many of `names` the best column holds."""
        return max((len(set(names) & set(texts)) for texts in self.texts), default=0)

    def match(self, names: Sequence[str]) -> pd.DataFrame:
        """The sheet's rows in the order of `names`."""
        wanted, best = set(names), self.overlap(names)
        fitting = [at for at, texts in enumerate(self.texts) if len(wanted & set(texts)) == best]
        if not fitting:
            raise ValueError(f"{self.source} is empty.")
        if best == len(wanted) and len({tuple(self.texts[at]) for at in fitting}) > 1:
            raise ValueError(
                f"{self.source} is ambiguous: several columns hold the samples' names, in different orders."
            )
        index = require_unique_samples(self.texts[fitting[0]], self.source)
        extra, rows = [name for name in index if name not in wanted], index.get_indexer(names)
        if missing := [name for name, row in zip(names, rows, strict=True) if row < 0]:
            unused = f" Its rows that match no sample are {listing(extra, 10)}." if extra else ""
            raise ValueError(f"{self.source} has no row for the samples {listing(missing, 10)}.{unused}")
        if extra:
            warn(f"{self.source} lists samples that the table lacks: {listing(extra, 10)}.")
        table = self.table.iloc[rows].drop(columns=self.table.columns[fitting[0] : fitting[0] + 1])
        if self.separator is None:
            return table.set_axis(list(names))
        typed = {name: annotation(table[name].tolist(), name, self.separator, self.decimal) for name in table}
        return pd.DataFrame(typed, index=list(names))


def annotate(obs: pd.DataFrame, matched: pd.DataFrame) -> pd.DataFrame:
    """`obs` with the columns of a matched sheet, which win where both have one."""
    return obs.assign(**{name: matched[name].array for name in matched})


def sample_annotation(columns: Mapping[str, Sequence[str]], names: Sequence[str]) -> pd.DataFrame:
    """`.obs` from columns of text that a program wrote, with decimal points."""
    keyed = zip(unique_keys(columns), columns.values(), strict=True)
    return pd.DataFrame({key: annotation(cells, key, "\t", ".") for key, cells in keyed}, index=list(names))
