"""The stored test of gene sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints
from . import slots

slots.declare("gene_sets", "tl.gene_sets", varm=("members",))


def store_gene_sets(
    update: slots.Update,
    table: pd.DataFrame,
    members: sparse.csr_matrix,
    genes: Ints,
    params: Mapping[str, Any],
) -> None:
    """Replace the stored test. `members` has the sets of `table` in its rows, and `genes` in its columns."""
    entries = members.tocoo()
    shape = (update.adata.n_vars, len(table))
    by_gene = sparse.csr_matrix((np.ones(entries.nnz, bool), (genes[entries.col], entries.row)), shape)
    update.start_afresh()
    update.set("varm", "members", by_gene)
    update.set_record(slots.new_record("gene_sets", params, table=table, n_genes=genes.size))


def stored_sets(adata: AnnData, key: str) -> pd.DataFrame:
    """The table, with the strongest evidence first."""
    return slots.record(adata, key, "gene_sets")["table"].copy()


def stored_set_members(adata: AnnData, key: str) -> sparse.csr_matrix:
    """Sets x genes, in the table's order."""
    return sparse.csr_matrix(slots.read(adata, "varm", key, "members", "tl.gene_sets").T)


def most_telling(table: pd.DataFrame) -> Ints:
    """The order in which to show the sets: the called ones by the size of their score, and then the others.

    The smallest p-values go to broad sets, such as "cellular amide metabolic process", where the largest
    score goes to "cytoplasmic translation". Of sets with the same genes, the shortest name is usually the
    plainest.
    """
    strength = np.where(table["called"], -table["score"].abs(), table["pval"])
    return np.lexsort((table.index.str.len(), strength))


def distinct_sets(table: pd.DataFrame) -> pd.DataFrame:
    """In that order, without repeats. `n_similar` counts the called sets that each stands for."""
    distinct = table.iloc[most_telling(table)].query("similar_to == ''")
    n_similar = table.loc[table["called"], "similar_to"].value_counts()
    return distinct.assign(n_similar=n_similar.reindex(distinct.index, fill_value=0))
