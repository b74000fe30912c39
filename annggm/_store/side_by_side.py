"""The genes of several tests in one list, so that comparisons and cell types can be set side by side."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._inputs.lookup import Genes
from .gene_tables import by_evidence
from .results import StoredTest


def _numbered(names: Sequence[str]) -> list[tuple[str, int]]:
    """Each name with its count so far, since a name may be repeated."""
    repeats = pd.Series(names).groupby(np.asarray(names), sort=False).cumcount()
    return list(zip(names, repeats.tolist(), strict=True))


def title_of(test: StoredTest, among: Sequence[StoredTest]) -> str:
    """What tells a test from the others."""
    if test.group is None:
        return test.comparison
    has_one_comparison = all(other.name == test.name for other in among)
    return test.group if has_one_comparison else f"{test.group}: {test.comparison}"


class SideBySide:
    """Its `genes` are those of `.var`, and then any that only a cell type has, as from `.raw`."""

    def __init__(self, adata: AnnData, tests: Sequence[StoredTest], gene_symbols: str | None) -> None:
        self.genes = Genes(adata, gene_symbols)
        self._n_vars = adata.n_vars
        self._rows: dict[StoredTest, Ints] = {}
        of_types = [test for test in tests if test.group is not None]
        if of_types:
            self._add_types(of_types, gene_symbols)

    def _add_types(self, tests: Sequence[StoredTest], gene_symbols: str | None) -> None:
        places = {entry: at for at, entry in enumerate(_numbered(self.genes.names))}
        symbols = {} if self.genes.symbols is None else dict(enumerate(self.genes.symbols))
        for test in tests:
            own = test.genes(gene_symbols)
            rows = [places.setdefault(entry, len(places)) for entry in _numbered(own.names)]
            self._rows[test] = np.array(rows, np.int64)
            if own.symbols is not None:
                symbols.update(zip(rows, own.symbols, strict=True))
        all_symbols = [symbols.get(at, "") for at in places.values()] if symbols else None
        self.genes = Genes.with_names([name for name, _ in places], all_symbols)

    def table(self, test: StoredTest) -> pd.DataFrame:
        """The test's table, indexed by position in `genes`."""
        return test.table.set_axis(self._rows.get(test, np.arange(self._n_vars)))

    def leading(self, tables: Sequence[pd.DataFrame], count: int) -> Ints:
        """Each table's best gene, then each one's second, and so on. If any are called, only those count."""
        ranked = [table[["de", "de_pval"]].iloc[by_evidence(table)].dropna() for table in tables]
        ranked.sort(key=lambda table: -table["de"].sum())
        if any(table["de"].any() for table in ranked):
            ranked = [table[table["de"]] for table in ranked]
        by_label: dict[str, int] = {}  # one probe of each gene
        for genes in zip_longest(*(table.index for table in ranked)):
            for gene in genes:
                if gene is not None:
                    by_label.setdefault(self.genes.labels[gene], gene)
            if len(by_label) >= count:
                break
        return np.array(list(by_label.values())[:count], np.int64)
