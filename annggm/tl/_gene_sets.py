from anndata import AnnData

from .._de.analysis import load_analysis
from .._de.sets import SetOptions, analyse_sets
from .._genes.sets import Sets
from .._store import slots
from .._store.results import Result
from .._util.docs import documented
from .._util.messages import keeps_warnings


@keeps_warnings
@documented
def gene_sets(
    adata: AnnData,
    sets: Sets,
    *,
    key: str = "diff",
    gene_symbols: str | None = None,
    organism: str | None = None,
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
        With the results of :func:`~annggm.tl.differential`, and all the genes that it tested. Or with
        those of :func:`~annggm.tl.pseudobulk_de`, whose counts are then summed again. Every comparison and
        cell type of the result is tested.
    {sets}
    {key_of_test}
    {gene_symbols_of_sets}
    {organism}
    {set_sizes}
    alpha
        The false discovery rate at which sets are called.
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.uns["gene_sets"]``, whose `table` is that of
    :func:`~annggm.get.gene_sets_df`, and the sets' genes in ``.varm["gene_sets_members"]``. Its `params` have
    the `organism` and, if the sets came through orthologues, the `orthologue_share` of the genes.

    See Also
    --------
    annggm.pl.gene_sets : Draws the best sets.
    annggm.datasets.go_human : The shipped sets.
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
    result = Result.load(adata, key)
    set_options = SetOptions.checked(adata, sets, gene_symbols, organism, min_size, max_size, alpha)
    return analyse_sets(load_analysis(result, "tl.gene_sets"), set_options, key_added, copy=copy)
