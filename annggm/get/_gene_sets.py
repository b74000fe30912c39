import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import spread
from .._core.base.pvalues import benjamini_hochberg
from .._core.inference.gene_sets import over_representation
from .._genes.matching import checked_sizes, match_sets
from .._genes.sets import Sets, read_sets
from .._store import slots
from .._store.modules import stored_members
from .._store.records import ModulesRecord
from .._store.results import SetsResult
from .._util.docs import documented


@documented
def gene_sets_df(
    adata: AnnData, *, comparison: str | None = None, group: str | None = None, key: str = "gene_sets"
) -> pd.DataFrame:
    """The results of :func:`~annggm.tl.gene_sets`, with the strongest evidence first.

    Parameters
    ----------
    adata
        With a test of gene sets.
    {any_tests}
    key
        The test's key in `.uns`; or that of :func:`~annggm.tl.pseudobulk_de`, if it was given `gene_sets`.

    Returns
    -------
    A row for each set, indexed by its name. `size` counts its tested genes, and `effect` is their mean
    z-score less that of the other genes. `score` is the t of that, with `pval`, `padj` and `called`.
    `mean_effect` is the genes' mean effect in the data's units, and `leading_genes` names those that moved
    most. `similar_to` names a better set that has mostly the same genes. There is a row for each set in each
    `group` and `comparison`, if there are several.

    See Also
    --------
    annggm.pl.gene_sets : Draws it.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli()
    >>> adata = adata[adata.obs["project"] == "fur"].copy()
    >>> ag.tl.differential(adata, "condition", design="~ condition")
    >>> ag.tl.gene_sets(adata, adata.var.groupby("operon").groups)
    >>> list(ag.get.gene_sets_df(adata).columns[:5])
    ['size', 'effect', 'score', 'pval', 'padj']
    """
    return SetsResult.load(adata, key).table(lambda test: test.table, comparison, group)


@documented
def module_enrichment_df(
    adata: AnnData,
    sets: Sets,
    *,
    gene_symbols: str | None = None,
    min_size: int = 5,
    max_size: int = 500,
    key: str = "modules",
) -> pd.DataFrame:
    """Find the gene sets that each module holds more of than chance would give it.

    Each module is compared with all the genes of the network, by the hypergeometric test. The genome would be
    the wrong comparison, since only expressed or variable genes could enter a module.

    Parameters
    ----------
    adata
        With modules.
    {sets}
    {gene_symbols_of_sets}
    {set_sizes}
    {key_of_modules}

    Returns
    -------
    A row for each `module` and `set` that share a gene, with each module's best set first: their `overlap`,
    the set's `size` and the `module_size` among the network's genes, the `fold_enrichment`, `pval`, `padj`
    over all modules and sets, and the shared `genes` from the most central down.

    See Also
    --------
    annggm.tl.gene_sets : Tests whether sets respond to a treatment.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli(n_genes=300)
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> found = ag.get.module_enrichment_df(adata, adata.var.groupby("operon").groups)
    >>> bool(found["padj"].min() < 1e-6)
    True
    """
    members = stored_members(adata, key)
    network = ModulesRecord.load(adata, key).network
    included = np.flatnonzero(slots.read(adata, "var", network, "included", "tl.graph"))
    # A probe is chosen by its spread. To choose by its module would favour that module.
    sd = slots.read(adata, "var", network, "residual_sd", "tl.graph").to_numpy()[included]
    matched = match_sets(
        adata, read_sets(sets), included, gene_symbols, checked_sizes(min_size, max_size), sd
    )

    n_genes = matched.genes.size
    members["place"] = spread(np.arange(n_genes), matched.genes, adata.n_vars, -1)[members["gene"]]
    members = members[members["place"] >= 0]
    # A row for each member in each of its sets, with a module's most central members first.
    entries = sparse.coo_matrix(matched.members.T.tocsr()[members["place"].to_numpy()])
    shared = pd.DataFrame(
        {
            "module": members["module"].array[entries.row],
            "set": entries.col,
            "genes": matched.labels[members["place"].to_numpy()[entries.row]],
        }
    )
    by_pair = shared.groupby(["module", "set"], observed=True)["genes"]
    table = by_pair.agg(overlap="size", genes=", ".join).reset_index()

    module_sizes = members["module"].value_counts()
    table["size"] = np.diff(matched.members.indptr)[table["set"]].astype(np.int64)
    table["module_size"] = module_sizes[table["module"]].to_numpy()
    table["fold_enrichment"] = table["overlap"] * n_genes / (table["size"] * table["module_size"])
    table["pval"] = over_representation(table["overlap"], table["size"], table["module_size"], n_genes)
    table["padj"] = benjamini_hochberg(table["pval"].to_numpy(), matched.names.size * module_sizes.size)
    table["set"] = matched.names[table["set"]]
    table["genes"] = table.pop("genes")  # the long column goes last
    table = table.sort_values(["module", "pval", "size"], kind="stable", ignore_index=True)
    return table.astype({"module": str})
