from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import spread
from .._core.base.graphs import embed
from .._core.base.wording import option, setting
from .._core.inference.connection import Model
from .._core.inference.differential import Question, Tests, answer
from .._core.inference.refit import default_refits
from .._inputs.annotation import Mask
from .._inputs.contrast import ContrastSpec, with_blocks
from .._inputs.logarithm import fold_changes
from .._inputs.study import Study, take_study
from .._store import slots
from .._store.differential import CLASSES, COLUMNS, neighbor_counts, store_differential
from .._util import options
from .._util.docs import documented
from .._util.messages import NetworkWarning, agreeing, counted, info, keeps_warnings, listing, warn
from ._assumptions import smallest_within_pairs, warn_of_pairs, warn_of_slopes, warn_of_variances
from ._calls import Rule, can_permute
from ._copies import warn_of_copies
from ._independence import warn_of_dependence
from ._model import choose_network
from ._reference import BorrowedNetwork, borrow_network
from ._route import Route, allows_empirical_null, choose_route


@keeps_warnings
@documented
def differential(
    adata: AnnData,
    contrast: ContrastSpec,
    *,
    design: str | pd.DataFrame | None = None,
    method: Literal["auto", "permutation", "moderated"] = "auto",
    trend: bool = True,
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
        ``(factor, level, reference)``; a term's name, for all its degrees of freedom; a dict of
        coefficient weights; or a matrix with a row for each coefficient. The effect of a factor that is
        in an interaction is averaged over the samples.
    design
        As in :func:`~annggm.tl.graph`. The default is the network's.
    method
        ``"auto"`` tests DE by moderated t or F tests, which borrow variance across genes. It permutes instead
        above 50 residual degrees of freedom, or if one group is about four times the other, provided that
        the design has enough arrangements for a lone gene to reach p ≤ 4 / genes. DC is permuted wherever it
        has that many.
    trend
        In moderated tests, let the prior variance depend on a gene's mean, as it does in counts.
    reference
        Other samples with a graph, or their h5ad, whose network is used for DC. Genes are matched by name.
    variance_by
        A column of `.obs` whose levels differ in variance. Samples are weighted accordingly.
    n_perms
        Freedman–Lane permutations. If there are no more distinct arrangements, all are used.
    n_refits
        Permuted data sets on which the network is learnt again, to calibrate the DC p-values. The
        default gives 200,000 null scores. With 0, calls use the published p-values, which are too small.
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
    - ``.var["diff_de_stat"]``, ``["diff_de_score"]``, ``["diff_de_pval"]``, ``["diff_de_padj"]`` and
      the call ``["diff_de"]``; the same for ``dc``; and ``["diff_dc_pval_conditional"]``.
    - ``.var["diff_de_pval_extended"]`` and ``["diff_dc_pval_extended"]``: whether the gene is beyond its
      permutations, so that its p-value was extended below their floor.
    - ``.var["diff_t_component"]`` and ``["diff_t_component_pval_conditional"]``.
    - ``.var["diff_n_neighbors"]``: with none, DC says no more than DE. With a reference,
      ``["diff_effect_per_sd"]``, the effect over the gene's SD there.
    - ``.varm["diff_null_quantiles"]``, for plots; ``.varp["diff_given_precision"]``, if you gave one.
    - ``.uns["diff"]``, with `T`, the overall `pval` and `pval_adaptive`, ``params["test"]``, `dc_inflation`,
      the null draws, and the tables that `scanpy.get.rank_genes_groups_df` reads.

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
    options.one_of("method", method, ("auto", "permutation", "moderated"))
    rule = Rule.checked(correction, max_false, alpha)
    n_perms = options.whole("n_perms", n_perms, 1, options.MAX_DRAWS)
    if n_refits is not None:
        n_refits = options.whole("n_refits", n_refits, 0, options.MAX_DRAWS)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)

    choice = choose_network(
        adata, precision, key, design, layer, mask_var, has_reference=reference is not None
    )
    is_new = choice.own is None  # otherwise tl.graph has seen these values, and warned of them
    study = take_study(
        adata,
        choice.inputs,
        contrast,
        block=block,
        variance_by=variance_by,
        log_base=log_base,
        warn_of_scale=is_new,
    )
    route = choose_route(study, method)
    _check_samples(study, route)
    borrowed = None if reference is None else borrow_network(reference, key, study)
    model = borrowed.model if borrowed else choice.model(study, is_small=route.is_small)
    if is_new:
        _name_incomplete(study)

    _announce(study, route)
    is_published = n_refits == 0 or choice.given is not None
    is_scaled = (
        bool(empirical_null)
        and model is not None
        and not is_published
        and allows_empirical_null(adata, study.inputs.layer, study.inputs.genes[model.included])
    )
    n_refits = _usable_refits(n_refits, n_perms, model)
    question = _question(study, route, n_perms, n_refits, seed, trend=trend, empirical_null=is_scaled)
    tests = answer(question, model, runner)
    columns = _columns(study, tests, model, borrowed, adata.n_vars)
    columns |= _calls(study, tests, columns, rule)
    if choice.own:
        choice.own.warn_of_chance_edges(columns["de"], columns["dc"], rule.max_false)

    params = asdict(rule) | {
        "test": "moderated" if route.moderates_de else "permutation",
        "empirical_null": tests.dc_inflation is not None,
        "trend": bool(trend),
        "network": choice.own.key if choice.own else None,
        "rng": seed,
    }
    given = embed(borrowed.model.padded, study.inputs.genes, adata.n_vars) if borrowed else choice.given
    overlap = borrowed.overlap if borrowed else None
    smallest = smallest_within_pairs(study) if route.is_small else study.smallest_pvalue
    update = slots.Update(adata, key_added)
    store_differential(
        update,
        study,
        tests,
        columns,
        params,
        smallest,
        is_small=route.is_small,
        given_precision=given,
        reference_overlap=overlap,
    )
    return update.commit(copy)


def _check_samples(study: Study, route: Route) -> None:
    warn_of_copies(study)
    warn_of_dependence(study)
    warn_of_slopes(study)
    warn_of_pairs(study, out_of_reach=not route.moderates_de and not can_permute(study))
    warn_of_variances(study)


def _name_incomplete(study: Study) -> None:
    names = study.gene_names[~study.complete]
    if len(names):
        fault = agreeing(len(names), "has missing values, and gets", "have missing values, and get")
        warn(
            f"{counted(len(names), 'gene')} {fault} only a moderated DE test from the rest: {listing(names)}."
        )


def _usable_refits(n_refits: int | None, n_perms: int, model: Model | None) -> int:
    if model is None or model.learning is None:
        return 0
    if n_refits is None:
        return default_refits(int(model.included.sum()), n_perms)
    if n_refits == 0:
        warn(
            f"With {setting('n_refits', 0)} the DC calls and the overall test use the published p-values, "
            "which are too small."
        )
    return n_refits


def _announce(study: Study, route: Route) -> None:
    how = "moderated tests" if route.moderates_de else "permutation"
    if route.reason:
        how += f", since {route.reason}"
    info(f"testing {study.contrast.label} in {study.n_genes:,} genes by {how}")
    if study.contrast.direction is not None:
        info(f"    {study.contrast.direction}")


def _question(
    study: Study, route: Route, n_perms: int, n_refits: int, seed: int, *, trend: bool, empirical_null: bool
) -> Question:
    design = study.design.matrix
    contrast = study.contrast.matrix
    if route.moderates_de or not study.complete.all():  # then some gene gets a moderated test
        design, contrast = with_blocks(design, study.contrast, study.blocks)
    return Question(
        values=study.weighted_values,
        design=study.weighted_rows(design),
        contrast=contrast,
        scheme=study.scheme,
        gene_means=study.gene_means if trend else None,
        n_perms=n_perms,
        n_refits=n_refits,
        seed=seed,
        moderates_de=route.moderates_de,
        moderates_dc=route.is_small,
        empirical_null=empirical_null,
    )


def _columns(
    study: Study, tests: Tests, model: Model | None, borrowed: BorrowedNetwork | None, size: int
) -> dict[str, Any]:
    """The statistics, over all `size` genes of `.var`."""
    effects = tests.columns["effect"]
    found = dict(tests.columns)
    found["fold_change"] = fold_changes(effects, study.values, study.contrast.sides, study.base)
    if borrowed is not None:
        found["effect_per_sd"] = effects * study.base.to_log2 / borrowed.sd

    genes = study.inputs.genes
    columns: dict[str, Any] = {name: np.full(size, np.nan) for name in COLUMNS}
    columns |= {name: spread(values, genes, size) for name, values in found.items()}
    for test, extended in tests.extended.items():
        columns[f"{test}_pval_extended"] = spread(extended, genes, size, False)
    columns["n_neighbors"] = np.zeros(size, np.int64)
    if model is not None:
        columns["n_neighbors"][genes] = neighbor_counts(model.padded)
    return columns


def _calls(study: Study, tests: Tests, columns: dict[str, Any], rule: Rule) -> dict[str, Any]:
    """The adjusted p-values, the calls and each gene's class."""
    calls: dict[str, Any] = {}
    for test in ("de", "dc"):
        pvalues = columns[f"{test}_pval"]
        _warn_of_reach(study, test, tests.smallest_pvalues.get(test, 0), rule.threshold(pvalues))
        calls[f"{test}_padj"], calls[test] = rule.apply(pvalues)
    calls["class"] = pd.Categorical.from_codes(calls["de"] + 2 * calls["dc"], CLASSES)
    n_de = calls["de"].sum()
    found = f"{counted(n_de, 'gene')} {agreeing(n_de, 'is', 'are')} DE"
    if "dc_pval" in tests.columns:
        n_dc = calls["dc"].sum()
        found += f" and {n_dc:,} {agreeing(n_dc, 'is', 'are')} DC"
    info(f"    {found}")
    return calls


def _warn_of_reach(study: Study, test: str, smallest: float, threshold: float) -> None:
    if smallest <= threshold:
        return
    if study.smallest_pvalue > threshold:
        remedy = (
            f"The design has too few samples for permutations; {setting('method', 'moderated')} needs none."
        )
    else:
        remedy = f"Raise {option('n_perms')}, {option('n_refits')} or {option('max_false')}."
    warn(
        f"No {test.upper()} p-value can reach the threshold {threshold:.2g} by counting permutations: "
        f"the smallest attainable is {smallest:.2g}. So only the most extreme genes can be called. {remedy}",
        NetworkWarning if test == "dc" else UserWarning,
    )
