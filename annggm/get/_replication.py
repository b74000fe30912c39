from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints, members_of
from .._core.base.pvalues import benjamini_hochberg
from .._core.network.preservation import coherence, preservation
from .._core.network.profiles import with_own_profile
from .._inputs.annotation import by_name
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._inputs.second_cohort import SecondCohort, second_cohort
from .._inputs.whitened import whiten
from .._store.modules import enough_genes, stored_members
from .._store.network import DOUBTFUL, load_network
from .._store.partners import PartnersView
from .._store.records import ModulesRecord, Record
from .._store.samples import require_same_samples
from .._store.view import View
from .._util import options
from .._util.docs import documented
from ._tables import pair_table

_FEWEST_FOR_WEIGHTS = 3  # genes; two weights always agree or disagree perfectly


class _Finding(Record):
    """Any result that can be checked in other samples."""

    KINDS = ("modules", "network", "partners")


@documented
def replication_df(
    adata: AnnData,
    other: AnnData,
    *,
    key: str,
    design: str | pd.DataFrame = "~ 1",
    layer: str | None = None,
    gene_symbols: str | None = None,
    rng: options.Seed = 0,
) -> pd.DataFrame:
    """Which modules, edges or partners hold in other samples.

    A pair holds if its whitened correlation there, as in :func:`~annggm.tl.partners`, is beyond chance and
    has the same sign. A module holds if its genes correlate more there than random genes with like means do.

    Parameters
    ----------
    adata
        With the result, and the values that it came from.
    other
        Another study, with logged values and none of the same samples. It needs no results. Genes are matched
        by name, and otherwise by a symbol that has one gene on each side.
    key
        The key in `.uns` of modules, a network or partners: by default those are ``"modules"``, ``"ggm"`` and
        ``"partners"``.
    design
        The design of `other`, as in :func:`~annggm.tl.graph`.
    layer
        A layer of `other` to use in place of `X`.
    {gene_symbols_of_two}
    rng
        A seed or generator for the random sets of genes.

    Returns
    -------
    A table with `pval` and `qval`, and the number of shared genes in ``.attrs["shared_genes"]``.

    - For a network, a row for each edge whose genes are shared; for partners, for each that passed too.
      It has the pair's own `partial_corr` or `corr`, and then `corr_other` and `plain_corr_other`.
    - For modules, a row for each, indexed by it, with its `size` and the shared `size_other`. One with too
      few shared genes has NaN in the other columns.
    - A module's `coherence`, `coherence_other` and `coherence_random` are the mean correlation here, there
      and in random sets. Its `score` is the z of the last two.
    - Its `kme_agreement` is the correlation of the genes' weights in the two studies.

    See Also
    --------
    annggm.pl.replication : Draws it for modules.
    annggm.get.module_scores : Scores the modules in the other samples.

    Examples
    --------
    >>> import annggm as ag
    >>> tumours = ag.datasets.bladder(n_genes=300)
    >>> first, second = tumours[::2].copy(), tumours[1::2].copy()
    >>> ag.tl.partners(first, "~ cancer")
    >>> table = ag.get.replication_df(first, second, key="partners", design="~ cancer")
    >>> bool((table["qval"] <= 0.05).mean() > 0.8)
    True
    """
    finding = _Finding.load(adata, key)
    seed = options.seed(rng)

    def cohort_for(study: Matrix) -> SecondCohort:
        return second_cohort(study, other, design, layer, gene_symbols)

    if finding.kind == "modules":
        return _of_modules(adata, key, cohort_for, seed)
    require_same_samples(adata, key)  # or `other` could hold those that have since been dropped
    own_symbols = gene_symbols if gene_symbols in adata.var else None
    if finding.kind == "partners":
        view: View = PartnersView(adata, key, None, own_symbols)
        view.keep_edges(DOUBTFUL)
    else:
        view = View(adata, key, None, own_symbols)
    study = Matrix(adata, finding.layer, by_name(adata.var_names, view.included), missing="zero")
    cohort = cohort_for(study)
    first, second = view.edges(np.sort(cohort.genes))
    return _of_pairs(view.genes, first, second, _strengths(adata, key, view, first, second), cohort)


def _strengths(adata: AnnData, key: str, view: View, first: Ints, second: Ints) -> pd.Series:
    """What the study found of some pairs, under the name of its column."""
    columns = view.edge_columns(first, second)
    for name in ("corr", "partial_corr"):
        if name in columns:
            return pd.Series(columns[name], name=name)
    # A graph that has no strengths yet still has its values.
    network = load_network(adata, key)
    fitted = pd.Index(network.inputs.genes)
    residuals = network.refit(adata).residuals
    correlations = residuals.paired_products(fitted.get_indexer(first), fitted.get_indexer(second))
    return pd.Series(correlations, name="corr")


def _of_pairs(
    genes: Genes, first: Ints, second: Ints, strengths: pd.Series, cohort: SecondCohort
) -> pd.DataFrame:
    whitening = whiten(cohort.means, cohort.usable)
    pairs = whitening.genes.pairs(cohort.places[first], cohort.places[second])
    pvalues = whitening.pvalues(pairs, np.sign(strengths.to_numpy()))
    columns = {
        str(strengths.name): strengths.to_numpy(),
        "corr_other": pairs.correlations,
        "plain_corr_other": whitening.residuals.paired_products(pairs.first, pairs.second),
        "pval": pvalues,
        "qval": benjamini_hochberg(pvalues),
    }
    table = pair_table(genes, first, second, columns)
    table = table.sort_values(strengths.name, key=np.abs, ascending=False, kind="stable", ignore_index=True)
    table.attrs["shared_genes"] = cohort.genes.size
    return table


def _of_modules(
    adata: AnnData, key: str, cohort_for: Callable[[Matrix], SecondCohort], seed: int
) -> pd.DataFrame:
    members = stored_members(adata, key)
    if members.empty:
        raise ValueError("There are no modules to check.")
    network = load_network(adata, ModulesRecord.load(adata, key).network)
    own = network.refit(adata)
    cohort = cohort_for(own.matrix.subset(network.included))

    members["place"] = cohort.places[members["gene"]]
    by_module = members.groupby("module", observed=True)["place"]
    table = by_module.agg(size="size", size_other=lambda places: (places >= 0).sum()).rename(index=str)
    tested = table.index[enough_genes(table["size_other"].to_numpy(), table["size"].to_numpy())]
    if tested.empty:
        raise ValueError("other has too few genes of any module.")
    members = members[(members["place"] >= 0) & members["module"].isin(tested)]
    labels = np.full(cohort.genes.size, -1)
    labels[members["place"]] = tested.get_indexer(members["module"].astype(str))

    ours = own.residuals.subset(np.isin(network.inputs.genes, cohort.genes))
    theirs = cohort.means.residuals.subset(cohort.usable)
    found = preservation(theirs, labels, cohort.means.levels[cohort.usable], seed)
    weights = pd.DataFrame(
        {"ours": with_own_profile(ours, labels), "theirs": with_own_profile(theirs, labels)}
    )
    columns = {
        "coherence": coherence(ours, labels),
        "coherence_other": found.coherence,
        "coherence_random": found.of_random_sets,
        "score": found.scores,
        "kme_agreement": [_agreement(weights.iloc[genes]) for genes in members_of(labels)[-tested.size :]],
        "pval": found.pvalues,
        "qval": benjamini_hochberg(found.pvalues),
    }
    table = table.join(pd.DataFrame(columns, tested))
    table.attrs["shared_genes"] = cohort.genes.size
    return table


def _agreement(weights: pd.DataFrame) -> float:
    return weights.corr(min_periods=_FEWEST_FOR_WEIGHTS).loc["ours", "theirs"]
