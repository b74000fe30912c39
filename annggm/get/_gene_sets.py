from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.pvalues import benjamini_hochberg
from .._core.inference.gene_sets import over_representation
from .._genes.matching import MatchedSets, checked_sizes, match_sets, summarize_matches
from .._genes.sets import Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._inputs.annotation import check_adata, masked_genes
from .._inputs.lookup import Genes
from .._store import slots
from .._store.modules import stored_members
from .._store.records import ModulesRecord
from .._store.results import SetsResult
from .._util import options
from .._util.docs import documented
from .._util.messages import keeps_warnings, listing, warn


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
    organism: str | None = None,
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
    {organism}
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
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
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
    matched = _matched(StudyGenes(adata, gene_symbols, organism), sets, included, (min_size, max_size), sd)
    members["place"] = spread(np.arange(matched.genes.size), matched.genes, adata.n_vars, -1)[members["gene"]]
    by_module = members[members["place"] >= 0].groupby("module", observed=False)["place"]

    tables = [
        _enrichment(matched, places.to_numpy(), matched.labels[places]).assign(module=str(module))
        for module, places in by_module
    ]
    none = _enrichment(matched, np.empty(0, int), matched.labels[:0]).assign(module="")
    table = pd.concat([each[each["overlap"] > 0] for each in tables or [none]]).reset_index()
    table["padj"] = benjamini_hochberg(table["pval"].to_numpy(), matched.names.size * len(tables))
    table = table.rename(columns={"list_size": "module_size"})
    table.insert(0, "module", table.pop("module"))
    table.attrs = summarize_matches([matched])
    return table


@keeps_warnings
@documented
def enrichment_df(
    adata: AnnData,
    genes: str | Iterable[Any],
    sets: Sets,
    *,
    gene_symbols: str | None = None,
    organism: str | None = None,
    min_size: int = 5,
    max_size: int = 500,
) -> pd.DataFrame:
    """Find the gene sets that a list of genes holds more of than chance would give it.

    The list is compared with all the genes of `adata`, by Fisher's exact test, one-sided. So leave only those
    in `adata` that could have been on the list.

    This test takes genes for independent, which those of a pathway are not. Its p-values are too small for
    that reason, and serve to describe a list. To test whether a pathway responded, use
    :func:`~annggm.tl.gene_sets`.

    Parameters
    ----------
    adata
        With the genes that were measured. It needs no results.
    genes
        Names or symbols, such as the drivers or a cluster; or a Boolean mask of `.var`.
    {sets}
    {gene_symbols_of_sets}
    {organism}
    {set_sizes}

    Returns
    -------
    A row for each set, indexed by its name, with the best first: its `overlap` with the list, its `size` and
    the `list_size` among the genes that could be matched, the `fold_enrichment`, `pval`, `padj`, and the
    shared `genes` in the list's order. ``.attrs`` has the `organism`, and any `orthologue_share` of the
    genes.

    See Also
    --------
    annggm.get.module_enrichment_df : The same for each module.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.annotate_genes(adata)
    >>> ag.get.enrichment_df(adata, ["C1QA", "C1QB", "C1QC", "C8A", "C8B"], "go").index[0]
    'complement activation, classical pathway'
    """
    check_adata(adata)
    study = StudyGenes(adata, gene_symbols, organism)
    listed = _listed(adata, study.known, genes)
    # Where probes or paralogues count as one gene, any of them puts it on the list.
    matched = _matched(study, sets, np.arange(adata.n_vars), (min_size, max_size), None)
    listed = listed[matched.places[listed] >= 0]
    listed = listed[~pd.Index(matched.places[listed]).duplicated()]
    if not listed.size:
        raise ValueError("None of these genes has a symbol or an orthologue by which it could be in a set.")
    table = _enrichment(matched, matched.places[listed], study.known.labels[listed])
    table.attrs = summarize_matches([matched])
    return table


def _listed(adata: AnnData, known: Genes, genes: str | Iterable[Any]) -> Ints:
    """Their positions."""
    given = options.as_list(genes)
    if given and all(isinstance(each, bool | np.bool_) for each in given):
        return masked_genes(adata, genes if isinstance(genes, pd.Series) else np.array(given))
    if not given:
        raise ValueError("genes is empty.")
    absent = [gene for gene in given if not known.matches(gene)]
    if len(absent) == len(given):
        known.find(absent[0])  # raises the error that suggests other names
    if absent:
        warn(
            f"{len(absent):,} of the {len(given):,} genes are not in adata, and are left out: "
            f"{listing(absent)}."
        )
    return np.array([at for gene in given for at in known.matches(gene)])


def _matched(
    study: StudyGenes, sets: Sets, genes: Ints, sizes: tuple[int, int], preference: Floats | None
) -> MatchedSets:
    return match_sets(study, read_sets(sets, study.is_gene), genes, checked_sizes(*sizes), preference)


def _enrichment(matched: MatchedSets, places: Ints, labels: Any) -> pd.DataFrame:
    """Each set's test for the list of these `places` among the matched genes, with the best first."""
    shared = matched.members[:, places].sorted_indices()
    overlaps = np.diff(shared.indptr).astype(np.int64)
    sizes = np.diff(matched.members.indptr).astype(np.int64)
    n_genes = matched.genes.size
    pvalues = over_representation(overlaps, sizes, places.size, n_genes)
    names = np.full(sizes.size, "", dtype=object)
    for row in np.flatnonzero(overlaps):
        names[row] = ", ".join(labels[shared.indices[shared.indptr[row] : shared.indptr[row + 1]]])
    columns = {
        "overlap": overlaps,
        "size": sizes,
        "list_size": places.size,
        "fold_enrichment": overlaps * n_genes / (sizes * max(places.size, 1)),
        "pval": pvalues,
        "padj": benjamini_hochberg(pvalues),
        "genes": names,
    }
    table = pd.DataFrame(columns, pd.Index(matched.names, dtype=object, name="set"))
    return table.sort_values(["pval", "size"], kind="stable")
