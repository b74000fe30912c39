"""The pairs that a test or an interval of stored correlations is for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.graphs import entries_at, symmetric, with_values
from .._core.correp.matrix import pair_products
from .._inputs.lookup import Genes
from .._util.messages import listing
from . import slots
from .correp import Replicates, load_replicates, stored_correlations, stored_pairs


@dataclass(frozen=True)
class ChosenPairs:
    """Pairs as indices rows < columns into the replicates' items."""

    replicates: Replicates
    profiles: Floats
    rows: Ints
    columns: Ints
    n_tests: int  # with the pairs that a sparse matrix dropped, unless the user named some
    dense: bool  # whether they are all pairs

    @classmethod
    def take(cls, adata: AnnData, key: str, pairs: Any, gene_symbols: str | None) -> "ChosenPairs":
        """Those that the user named, or else all that are stored."""
        replicates = load_replicates(adata, key)
        axis, matrix = stored_correlations(adata, key)
        profiles = replicates.profiles()
        defined = np.flatnonzero(~np.isnan(profiles[:, 0]))
        if pairs is None:
            rows, columns = stored_pairs(matrix, replicates.items)
            n_tests = math.comb(defined.size, 2)
            return cls(replicates, profiles, rows, columns, n_tests, dense=not sparse.issparse(matrix))

        positions = _named_pairs(pairs, Genes(adata, gene_symbols, axis))
        index_of = spread(defined, replicates.items[defined], len(replicates.all_names), -1)
        indices = index_of[positions]
        if (indices < 0).any():
            names = replicates.all_names[np.unique(positions[indices < 0])]
            raise ValueError(f"pairs: tl.correp gave no correlation for {listing(names)}.")
        rows, columns = np.unique(np.sort(indices, axis=1), axis=0).T
        return cls(replicates, profiles, rows, columns, rows.size, dense=False)

    @property
    def n_conditions(self) -> int:
        return self.replicates.values.shape[2]

    def store(self, update: slots.Update, results: Mapping[str, Floats]) -> None:
        """Write a matrix for each result, and add the correlations that a sparse matrix lacks."""
        axis, correlations = stored_correlations(update.adata, update.key)
        size = correlations.shape[0]
        rows = self.replicates.items[self.rows]
        columns = self.replicates.items[self.columns]
        for suffix, values in results.items():
            if self.dense:
                matrix = np.full((size, size), np.nan)
                matrix[rows, columns] = values
                matrix[columns, rows] = values
            else:
                matrix = symmetric(rows, columns, values, size)
            update.set(f"{axis}p", suffix, matrix)

        new = np.isnan(stored_entries(correlations, rows, columns))
        if sparse.issparse(correlations) and new.any():
            added = pair_products(self.profiles, self.rows[new], self.columns[new])
            update.set(f"{axis}p", "", correlations + symmetric(rows[new], columns[new], added, size))


def stored_entries(matrix: Any, rows: Ints, columns: Ints) -> Floats:
    """Entries of a matrix, NaN where a sparse one stores nothing."""
    if not sparse.issparse(matrix):
        return entries_at(matrix, rows, columns)
    matrix = sparse.csr_matrix(matrix)
    is_stored = entries_at(with_values(matrix, np.ones(matrix.nnz)), rows, columns) > 0
    return np.where(is_stored, entries_at(matrix, rows, columns), np.nan)


def _named_pairs(pairs: Any, genes: Genes) -> Ints:
    """Pairs x 2 positions."""
    if isinstance(pairs, pd.DataFrame):
        pairs = pairs[["gene_a", "gene_b"]] if {"gene_a", "gene_b"} <= set(pairs) else pairs.iloc[:, :2]
    table = np.asarray(pairs if hasattr(pairs, "shape") else list(pairs), dtype=object)
    if table.shape == (2,) and isinstance(table[0], str):  # one pair on its own
        table = table[None]
    if table.ndim != 2 or table.shape[1] != 2 or not table.size:
        raise ValueError("pairs must hold at least one pair of names, such as [('A', 'B')].")
    positions = np.array([[genes.find(first), genes.find(second)] for first, second in table])
    with_itself = positions[:, 0] == positions[:, 1]
    if with_itself.any():
        raise ValueError(f"pairs: {listing(table[with_itself, 0])} is paired with itself.")
    return positions
