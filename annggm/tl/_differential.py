from pathlib import Path
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from .._de.bulk import analyse_study
from .._de.network import choose_network
from .._de.settings import Settings
from .._inputs.annotation import Mask
from .._inputs.contrast import ContrastSpec
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import keeps_warnings


@keeps_warnings
@documented
def differential(
    adata: AnnData,
    contrast: ContrastSpec,
    *,
    design: str | pd.DataFrame | None = None,
    method: Literal["auto", "permutation", "moderated"] = "auto",
    min_effect: float = 0,
    trend: bool = True,
    weights: Literal["auto", "voom"] | None = "auto",
    reference: AnnData | str | Path | None = None,
    variance_by: str | None = None,
    n_perms: int = 20_000,
    n_refits: int | None = None,
    empirical_null: bool = True,
    block: str | None = None,
    correction: Literal["pfer", "fdr_bh"] = "pfer",
    max_false: float = 4,
    alpha: float = 0.05,
    precision: Any = None,
    log_base: float | None = None,
    layer: str | None = None,
    mask_var: Mask = None,
    key: str = "ggm",
    key_added: str = "diff",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Test a contrast overall, and in each gene for differential expression and connection.

    With γ the whitened contrast and Ω the precision matrix, differential expression (DE) tests γᵢ,
    differential connection (DC) tests (Ωγ)ᵢ/ωᵢᵢ, and the overall statistic is T = γᵀΩγ. DC is a
    shift in a gene's mean that its neighbours do not explain. It is not a change of edges.

    A gene that moved can still get its own neighbours called as DC. A graph with ``fdr=0.05`` has no chance
    edges for that. To find the genes that moved on their own, use :func:`~annggm.tl.drivers`.

    The samples must be independent, within blocks if `block` is given. Cells from one donor are not
    independent samples: sum them with :func:`~annggm.pp.pseudobulk` first.

    Parameters
    ----------
    adata
        Logged values, with a matrix from :func:`~annggm.tl.precision` unless `reference` or `precision` is
        given. With `design` and no network, only DE is tested. A gene with missing values gets a moderated DE
        test.
    contrast
        ``(factor, level, reference)``; a sum of levels, as in ``(factor, "(a + b) / 2 - c")``; a term's name,
        for all its degrees of freedom; a dict of coefficient weights; or a matrix with a row for each
        coefficient. A column's name stands for all its own terms. The effect of a factor that is
        in an interaction is averaged over the samples. The reference ``"rest"`` stands for all other levels.
        A dict of such contrasts by name, as from :func:`~annggm.get.contrasts`, tests them all on one fit.
        Error rates hold within each.
    design
        As in :func:`~annggm.tl.graph`. The default is the network's. A term ``(1 | donor)`` names repeated
        measures. A contrast that lies within donors then gives each its own mean. Any other also uses the
        differences between donors. One that lies mostly between them tests DE alone.
    method
        ``"auto"`` tests DE by moderated t or F tests, which borrow variance across genes. Without voom's
        weights, it permutes instead above 50 residual degrees of freedom, or if one group is about four times
        the other, provided that the design has enough arrangements for a lone gene to reach p ≤ 4 / genes. DC
        is permuted wherever it has that many.
    min_effect
        Test whether each effect exceeds this in size, in log2 units, so that 1 means twofold (McCarthy and
        Smyth 2009). The test of DE is then moderated. Scores, intervals and gene sets stay the ordinary ones.
    trend
        In moderated tests, let the prior variance depend on a gene's mean, as it does in counts.
    weights
        ``"voom"`` gives each value a weight from its fitted count, in a moderated test of DE. It needs the
        values of :func:`~annggm.pp.normalize_counts`. ``"auto"`` does so if the library sizes differ more
        than threefold, unless `method`, `variance_by` or ``trend=False`` ask for another test.
    reference
        Other samples with a graph, or their h5ad, whose network is used for DC. Genes are matched by name.
    variance_by
        A column of `.obs` whose levels differ in variance. Samples are weighted accordingly.
    n_perms
        Freedman–Lane permutations. If there are no more distinct arrangements, all are used.
    n_refits
        Permuted data sets on which the network is learnt again, to calibrate the DC p-values. The
        default is at least 3, and gives 30,000 null scores; without the empirical null, 10 and 200,000. With
        0, calls use the published p-values, which are too small.
    empirical_null
        Judge each DC score against the median of all genes' scores, which real changes widen. It needs 200
        genes, and never applies to the published p-values. Turn it off for genes that were chosen because
        they changed.
    block
        A column of `.obs`, such as the patient. Samples are permuted only within its levels; in moderated
        tests each level has its own mean.
    correction
        ``"pfer"`` calls at p ≤ `max_false` / genes, and at most 0.05. ``"fdr_bh"`` calls at a
        Benjamini–Hochberg adjusted p ≤ `alpha`.
    max_false
        The expected number of false calls that ``"pfer"`` allows, in each of DE and DC.
    alpha
        The false discovery rate that ``"fdr_bh"`` allows.
    precision
        Your own precision matrix, or its `.varp` key. It must not have been learnt from these samples.
    log_base
        The base of the values' logarithm, from which scanpy's `logfoldchanges` are converted to log2. The
        default is what the values prove or an earlier step recorded; the result's `params` state it.
    layer
        Without a fitted network, a layer to use in place of `X`. The default is the network's.
    mask_var
        Without a fitted network, the genes to use. The default is the network's.
    {key}
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    rng
        A seed or generator for the permutations.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.var["diff_effect"]``, in the data's units, and ``["diff_class"]``: none, DE, DC or both.
    - ``.var["diff_se"]``, the effect's standard error; its 95% interval, ``["diff_ci_low"]`` and
      ``["diff_ci_high"]``; and ``["diff_mean"]``. Beside permutations, the interval assumes normal errors.
    - ``.var["diff_de_stat"]``, ``["diff_de_score"]``, ``["diff_de_pval"]``, ``["diff_de_padj"]`` and
      the call ``["diff_de"]``; the same for ``dc``; and ``["diff_dc_pval_conditional"]``.
    - ``.var["diff_de_pval_extended"]`` and ``["diff_dc_pval_extended"]``: whether the gene is beyond its
      permutations, so that its p-value was extended below their floor.
    - ``.var["diff_t_component"]`` and ``["diff_t_component_pval_conditional"]``.
    - ``.var["diff_n_neighbors"]``: with none, DC says no more than DE. With a reference,
      ``["diff_effect_per_sd"]``, the effect over the gene's SD there.
    - ``.var["diff_n_present"]`` and ``["diff_n_present_reference"]``, if values are missing and two levels
      are compared: the samples of each that have one.
    - ``.varm["diff_null_quantiles"]``, for plots; ``["diff_checksums"]``, by which changed values are seen;
      and ``.varp["diff_given_precision"]``, if you gave one.
    - ``.uns["diff"]``, with `T`, the overall `pval` and `pval_adaptive`, `dc_inflation`, the null draws, and
      the tables that `scanpy.get.rank_genes_groups_df` reads. Its `params` name the `test` and the `weights`.

    With several comparisons, those columns are arrays of genes × comparisons in `.varm`, and
    ``.uns["diff"]["comparisons"]`` has a row for each. They get no adaptive test.

    See Also
    --------
    annggm.get.differential_df : The results as a table.
    annggm.tl.drivers : Finds the genes that moved on their own.
    annggm.tl.rewiring : Tests whether edges change.
    scanpy.get.rank_genes_groups_df : Reads the DE results with ``key="diff"``.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.differential(adata, ("cancer", "Cancer", "Normal"), n_perms=999, n_refits=20)
    >>> adata.uns["diff"]["pval"] < 0.01
    True
    """
    slots.check_writable(adata, key_added, "differential", copy)
    settings = Settings(
        method=method,
        weights=weights,
        min_effect=min_effect,
        trend=trend,
        block=block,
        variance_by=variance_by,
        log_base=log_base,
        n_perms=n_perms,
        n_refits=n_refits,
        empirical_null=empirical_null,
        correction=correction,
        max_false=max_false,
        alpha=alpha,
        rng=rng,
        n_jobs=n_jobs,
        client=client,
    )
    source = choose_network(
        adata, precision, key, design, layer, mask_var, has_reference=reference is not None
    )
    [study] = analyse_study(adata, contrast, settings, source, reference, key, key_added, copy=copy)
    return study.adata if copy else None
