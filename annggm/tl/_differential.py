from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.base.graphs import embed
from .._core.inference.connection import Model
from .._core.inference.differential import Question, Tests, run_tests
from .._core.inference.permutation import QUANTILES, Scheme
from .._core.inference.refit import default_refits
from .._core.linear.linear_model import LinearModel, hypothesis
from .._inputs.contrast import ContrastSpec, build_contrast, build_scheme, with_blocks
from .._inputs.logarithm import fold_changes, stated_log_base
from .._inputs.matrix import Mask, Matrix
from .._store import slots
from .._store.differential import (
    CLASSES,
    COLUMNS,
    WITH_REFERENCE,
    neighbor_counts,
    overall_entries,
    ranked_entries,
)
from .._util import options
from .._util.docs import documented
from .._util.messages import either, info, keeps_warnings, listing, warn
from . import _assumptions
from ._calls import DEFAULT, Rule
from ._model import take_source
from ._reference import take_reference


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
        ``"auto"`` permutes if the design has enough arrangements for a lone gene to reach p ≤ 4 / genes, and
        otherwise uses moderated t or F tests, which borrow variance across genes.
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
    - ``.var["diff_t_component"]`` and ``["diff_t_component_pval_conditional"]``.
    - ``.var["diff_n_neighbors"]``: with none, DC says no more than DE. With a reference,
      ``["diff_effect_per_sd"]``, the effect over the gene's SD there.
    - ``.varm["diff_null_quantiles"]``, for plots; ``.varp["diff_given_precision"]``, if you gave one.
    - ``.uns["diff"]``, with `T`, the overall `pval` and `pval_adaptive`, ``params["test"]``, the null draws,
      and the tables that `scanpy.get.rank_genes_groups_df` reads.

    See Also
    --------
    annggm.get.differential_df : The results as a table.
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
    options.one_of("correction", correction, ("pfer", "fdr_bh"))
    rule = Rule(
        correction,
        options.between("max_false", max_false, 0, np.inf),
        options.between("alpha", alpha, 0, 1),
    )
    n_perms = options.whole("n_perms", n_perms, 1, options.MAX_DRAWS)
    n_refits = None if n_refits is None else options.whole("n_refits", n_refits, 0, options.MAX_DRAWS)
    seed, runner = options.seed(rng), options.runner(n_jobs, client)
    source = take_source(adata, precision, key, design, layer, mask_var, has_reference=reference is not None)
    inputs, matrix = source.inputs, source.inputs.matrix(adata, first_look=source.network is None)
    tested = build_contrast(adata, inputs.design, contrast)
    scheme = build_scheme(adata, inputs.design, tested, block)
    values = matrix.by_gene(
        7, "Cells are not independent samples: sum them with " + either("pp.pseudobulk.", "--pseudobulk.")
    )
    base, complete = stated_log_base(adata, inputs.layer, log_base), ~matrix.incomplete
    limit, threshold = scheme.smallest_pvalue(len(values)), DEFAULT.threshold(len(values))
    moderated = method == "moderated" or (method == "auto" and limit > threshold * (1 + 1e-12))

    _assumptions.warn_of_cells(matrix, tested)
    if block is None:
        _assumptions.warn_of_pairs(
            adata, values[complete], inputs.design, scheme, out_of_reach=not moderated and limit > threshold
        )
    weights = None
    if variance_by is None:
        _assumptions.warn_of_variances(adata, values[complete], inputs.design, tested, scheme, threshold)
    else:
        weights = _assumptions.sample_weights(adata, variance_by, values[complete], inputs.design)
        scheme = Scheme.build(
            hypothesis(LinearModel(inputs.design.matrix * weights[:, None]), tested.matrix), scheme.blocks
        )

    borrowed = None if reference is None else take_reference(reference, key, matrix, values)
    model = borrowed.model if borrowed else source.learnt(adata, values, weights)
    if moderated and not source.fit_for_small_study(adata):
        model = None
    _require_complete(matrix, model)
    if n_refits is None:
        n_refits = default_refits(int(model.included.sum()) if model else 1, n_perms)
    elif n_refits == 0 and model and model.learning:
        warn(
            "With n_refits=0 the DC calls and the overall test use the published p-values, which are too "
            "small."
        )

    why = f", since permutations could give no p-value below {limit:.2g}" * (moderated and method == "auto")
    info(
        f"testing {tested.label} in {len(values):,} genes by "
        f"{'moderated tests' if moderated else 'permutation'}{why}"
    )
    model_matrices = inputs.design.matrix, tested.matrix
    if moderated or not complete.all():
        model_matrices = with_blocks(inputs.design.matrix, tested, scheme.blocks)
    question = Question(
        values, *model_matrices, scheme, moderated, _means(values) if trend else None, n_perms, n_refits, seed
    )
    if weights is not None:
        question = replace(question, values=values * weights, design=question.design * weights[:, None])
    tests = run_tests(question, model, runner)
    tests.genes["fold_change"] = fold_changes(tests.genes["effect"], values, tested.sides, base)
    if borrowed:
        tests.genes["effect_per_sd"] = tests.genes["effect"] * np.log2(base.value) / borrowed.sd
    columns = _columns(tests, model, rule, limit, inputs.genes, adata.n_vars)

    params = {
        **{"contrast": tested.label, "design": inputs.design.formula, "block": block, "rng": seed},
        **{
            "test": "moderated" if moderated else "permutation",
            "trend": bool(trend),
            "variance_by": variance_by,
        },
        **{"n_perms": tests.n_perms, "n_refits": tests.n_refits, "exact": tests.exact},
        **{"correction": correction, "max_false": rule.max_false, "alpha": rule.alpha},
        **{"network": source.key, "layer": inputs.layer, "mask_var": inputs.mask_var},
        **{"log_base": base.value, "log_base_source": base.source},
        **{"groupby": tested.groupby, "reference": tested.reference, "method": "annggm", "use_raw": False},
    }
    optional = {
        "prior_dof": tests.prior_dof,
        "sample_weights": weights,
        "reference_overlap": borrowed and borrowed.overlap,
    }
    entries = {
        "contrast": tested.matrix,
        "effect_scale": scheme.hypothesis.effect_scale,
        "quantiles": np.array(QUANTILES),
        **{name: value for name, value in optional.items() if value is not None},
        **overall_entries(tests.overall, limit, moderated=moderated),
        **ranked_entries(adata, columns, tested),
    }
    update = slots.Update(adata, key_added)
    update.start_afresh()
    for name in (*COLUMNS, *WITH_REFERENCE):
        update.set("var", name, columns.get(name))
    update.set("varm", "null_quantiles", slots.spread(tests.null_quantiles, inputs.genes, adata.n_vars))
    update.set(
        "varp",
        "given_precision",
        embed(borrowed.model.padded, inputs.genes, adata.n_vars) if borrowed else source.given,
    )
    update.set("uns", "", slots.new_record("differential", params, **entries))
    return update.commit(copy)


def _means(values: Floats) -> Floats:
    return np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)


def _require_complete(matrix: Matrix, model: Model | None) -> None:
    """Name the incomplete genes, and refuse them in a precision matrix."""
    names, gaps = matrix.adata.var_names[matrix.genes], matrix.incomplete
    if model is not None and (used := gaps & model.included).any():
        raise ValueError(
            f"precision: it covers {listing(names[used])}, which have missing values. Use reference=, which "
            f"leaves such genes out."
        )
    if gaps.any() and matrix.expect_logs:  # otherwise tl.graph has named them
        warn(
            f"{gaps.sum():,} genes have missing values, and get only a moderated DE test from the rest: "
            f"{listing(names[gaps])}."
        )


def _columns(
    tests: Tests, model: Model | None, rule: Rule, limit: float, genes: Ints, size: int
) -> dict[str, Any]:
    """Every column of `.var`, with the calls."""
    columns: dict[str, Any] = {name: np.full(size, np.nan) for name in COLUMNS}
    columns |= {name: slots.spread(column, genes, size) for name, column in tests.genes.items()}
    for test in ("de", "dc"):
        columns |= rule.apply(test, columns[f"{test}_pval"], tests.smallest.get(test, 0), limit)
    columns["class"] = pd.Categorical.from_codes(columns["de"] + 2 * columns["dc"], CLASSES)
    columns["n_neighbors"] = (
        slots.spread(neighbor_counts(model.padded), genes, size, 0) if model else np.zeros(size, np.int64)
    )
    info(
        f"    {columns['de'].sum():,} genes are DE"
        + (f" and {columns['dc'].sum():,} are DC" if model else "")
    )
    return columns
