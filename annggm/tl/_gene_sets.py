import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.base.pvalues import benjamini_hochberg
from .._core.inference.gene_sets import GeneEvidence, SetTests, compare_sets, leading_genes, representatives
from .._genes.matching import MatchedSets, checked_sizes, match_sets
from .._genes.sets import Sets, read_sets
from .._store import slots
from .._store.gene_sets import most_telling, store_gene_sets
from .._util import options
from .._util.docs import documented
from .._util.messages import counted, info, keeps_warnings
from .._util.names import strings
from ._fitted import FittedTest

_N_LEADING = 10
_ALWAYS_COMPARED = 200  # the best sets, which are checked for repeats even if they are not called


@keeps_warnings
@documented
def gene_sets(
    adata: AnnData,
    sets: Sets,
    *,
    key: str = "diff",
    gene_symbols: str | None = None,
    min_size: int = 10,
    max_size: int = 500,
    alpha: float = 0.05,
    key_added: str = "gene_sets",
    copy: bool = False,
) -> AnnData | None:
    """Test whether the genes of each set, such as a pathway, went up or down more than the other genes did.

    The genes of a pathway rise and fall together from sample to sample, so they are not independent evidence.
    This test allows for that, and for the genes' real effects being spread widely when a treatment is strong.
    It uses the design, blocks and weights of :func:`~annggm.tl.differential`.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.differential`, and all the genes that it tested.
    {sets}
    {key_of_test}
    {gene_symbols_of_sets}
    {set_sizes}
    alpha
        The false discovery rate at which sets are called.
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.uns["gene_sets"]``, whose `table` is that of
    :func:`~annggm.get.gene_sets_df`, and the sets' genes in ``.varm["gene_sets_members"]``.

    See Also
    --------
    annggm.pl.gene_sets : Draws the best sets.
    annggm.datasets.go_human : Sets for human genes.
    annggm.get.module_enrichment_df : Finds the sets in each module.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.annotate_genes(adata)
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, ("tissue", "Liver", "Kidney"), design="~ tissue")
    >>> ag.tl.gene_sets(adata, ag.datasets.go_human())
    >>> bool(ag.get.gene_sets_df(adata).loc["complement activation", "effect"] > 0)
    True
    """
    slots.check_writable(adata, key_added, "gene_sets", copy)
    sizes = checked_sizes(min_size, max_size)
    alpha = options.between("alpha", alpha, 0, 1)
    test = FittedTest.load(adata, key)
    given = read_sets(sets)
    info(f"testing gene sets from {given.origin}")
    matched = match_sets(adata, given, test.genes, gene_symbols, sizes, preference=test.means)

    rows = np.searchsorted(test.genes, matched.genes)
    columns = test.columns.iloc[rows]
    # A permutation p-value has a floor, which would flatten the strongest genes.
    pvalues = columns["de_pval"].to_numpy() if test.is_moderated else None
    evidence = GeneEvidence.of(test.values[rows], test.design, test.contrast, pvalues)
    found = compare_sets(matched.members, evidence)
    table = _table(matched, found, columns["effect"].to_numpy(), alpha)
    order = np.lexsort((-np.abs(found.statistics), found.pvalues))
    table = table.iloc[order].copy()
    ways = np.sign(found.statistics) * (found.directions + 1)
    table["similar_to"] = _similar_to(table, matched.members[order], ways[order])
    info(f"    called {counted(table['called'].sum(), 'set')}")

    params = {
        "differential": key,
        "contrast": adata.uns[key]["params"]["contrast"],
        "direction": adata.uns[key]["params"].get("direction"),
        "sets": given.origin,
        "gene_symbols": gene_symbols,
        "min_size": sizes[0],
        "max_size": sizes[1],
        "alpha": alpha,
    }
    update = slots.Update(adata, key_added)
    store_gene_sets(update, table, matched.members[order], matched.genes, params)
    return update.commit(copy)


def _table(matched: MatchedSets, found: SetTests, effects: Floats, alpha: float) -> pd.DataFrame:
    sizes = np.diff(matched.members.indptr)
    adjusted = benjamini_hochberg(found.pvalues)
    leading = leading_genes(matched.members, found, _N_LEADING)
    has_sign = found.scores.shape[1] == 1
    columns = {
        "size": sizes.astype(np.int64),
        "effect": found.differences if has_sign else np.nan,
        "score": found.statistics if has_sign else np.abs(found.statistics),
        "pval": found.pvalues,
        "padj": adjusted,
        "called": adjusted <= alpha,
        "mean_effect": matched.members @ effects / sizes,
        "leading_genes": strings(", ".join(dict.fromkeys(matched.labels[genes])) for genes in leading),
    }
    return pd.DataFrame(columns, pd.Index(matched.names, dtype=object, name="set"))


def _similar_to(table: pd.DataFrame, members: sparse.csr_matrix, ways: np.ndarray) -> np.ndarray:
    """For each row, the stronger set that it repeats, or "". Sets that go different `ways` never do."""
    best = most_telling(table)[: max(table["called"].sum(), _ALWAYS_COMPARED)]
    stronger = best[representatives(members[best], ways[best])]
    repeats = stronger != best
    names = np.full(len(table), "", dtype=object)
    names[best[repeats]] = table.index.to_numpy(object)[stronger[repeats]]
    return names
