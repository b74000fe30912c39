"""The results of `tl.gene_sets`, on their way into AnnData; and the order in which sets are shown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Ints
from .._genes.matching import MatchedSets
from .._util.names import strings
from . import slots
from .cell_types import packed
from .comparisons import comparison_table
from .results import StoredTest

slots.declare("gene_sets", "tl.gene_sets", varm=("members",))


def _members(matches: Sequence[MatchedSets], sets: pd.Index, n_genes: int) -> sparse.csr_matrix:
    """Genes x sets. It holds ones, since R's anndataR cannot read a sparse matrix of Booleans."""
    members = sparse.csr_matrix((n_genes, sets.size), dtype=bool)
    for matched in {id(each): each for each in matches}.values():  # comparisons may share a match
        entries = matched.members.tocoo()
        places = (matched.genes[entries.col], sets.get_indexer(matched.names)[entries.row])
        members = members + sparse.csr_matrix((np.ones(entries.nnz, bool), places), members.shape)
    return members.astype(np.float32)


def store_gene_sets(
    update: slots.Update,
    tests: Sequence[StoredTest],
    tables: Sequence[pd.DataFrame],
    matches: Sequence[MatchedSets],
    params: Mapping[str, Any],
) -> None:
    """Replace the stored test. There is a table and a match for each of the `tests` of genes."""
    source = tests[0].result
    table = source.long(tests, tables)
    sets = table.index.unique()
    by_name = {
        test.name: {
            name: getattr(test, name) for name in ("contrast", "direction", "level", "level_sum", "reference")
        }
        for test in tests
    }
    rows = list(by_name.values())
    is_plain = table.columns.equals(tables[0].columns)
    record = slots.new_record(
        "gene_sets",
        {"differential": source.key, **(rows[0] if len(rows) == 1 else {}), **params},
        table=table if is_plain else packed(table),
        comparisons=comparison_table(list(by_name), rows),
        set_names=None if is_plain else strings(sets),
        n_genes=max(matched.genes.size for matched in matches),
    )
    update.start_afresh()
    if not source.has_groups:  # a cell type's genes need not be in `.var`
        update.set("varm", "members", _members(matches, sets, update.adata.n_vars))
    update.set_record(record)


def most_telling(table: pd.DataFrame) -> Ints:
    """The order in which to show the sets: the called ones by the size of their score, and then the others.

    The smallest p-values go to broad sets, such as "cellular amide metabolic process", where the largest
    score goes to "cytoplasmic translation". Of sets with the same genes, the shortest name is usually the
    plainest.
    """
    strength = np.where(table["called"], -table["score"].abs(), table["pval"])
    name_lengths = list(map(len, table.index.tolist()))
    return np.lexsort((name_lengths, strength))


def distinct_sets(table: pd.DataFrame) -> pd.DataFrame:
    """In that order, without repeats. `n_similar` counts the called sets that each stands for."""
    order = most_telling(table)
    is_distinct = table["similar_to"].to_numpy(object) == ""
    distinct = table.iloc[order[is_distinct[order]]]
    n_similar = table.loc[table["called"], "similar_to"].value_counts()
    return distinct.assign(n_similar=n_similar.reindex(distinct.index, fill_value=0))
