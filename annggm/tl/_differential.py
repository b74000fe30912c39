from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.inference.differential import permutation_tests
from .._core.inference.permutation import QUANTILES
from .._core.inference.refit import default_refits
from .._inputs.contrast import ContrastSpec, build_contrast, build_scheme
from .._inputs.logarithm import fold_changes, stated_log_base
from .._inputs.matrix import Mask
from .._store import slots
from .._store.differential import CLASSES, COLUMNS, overall_entries, ranked_entries
from .._util import options
from .._util.docs import documented
from .._util.messages import info, warn
from ._calls import Rule
from ._model import take_source

_PSEUDOBULK = "Cells are not independent samples: test on pseudobulk, from sc.get.aggregate."


@documented
def differential(
    adata: AnnData,
    contrast: ContrastSpec,
    *,
    design: str | pd.DataFrame | None = None,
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
    independent samples: sum them to pseudobulk with `scanpy.get.aggregate`, then normalise and log.

    Parameters
    ----------
    adata
        With a matrix from :func:`~annggm.tl.precision`, unless `precision` is given.
    contrast
        ``(factor, level, reference)``; a term's name, for all its degrees of freedom; a dict of
        coefficient weights; or a matrix with a row for each coefficient. The effect of a factor that is
        in an interaction is averaged over the samples.
    design
        As in :func:`~annggm.tl.graph`. The default is the network's.
    n_perms
        Freedman–Lane permutations. If there are no more distinct arrangements, all are used.
    n_refits
        Permuted data sets on which the network is learnt again, to calibrate the DC p-values. The
        default gives 200,000 null scores. With 0, calls use the published p-values, which are too small.
    block
        A column of `.obs`, such as the patient. Samples are permuted only within its levels.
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
        With your own precision, a layer to use in place of `X`. The default is the network's.
    mask_var
        With your own precision, the genes to use. The default is the network's.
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
    - ``.varm["diff_null_quantiles"]``, for plots; ``.varp["diff_given_precision"]``, if you gave one.
    - ``.uns["diff"]``, with `T`, the overall `pval`, the null draws, and the tables that
      `scanpy.get.rank_genes_groups_df` reads.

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
    options.one_of("correction", correction, ("pfer", "fdr_bh"))
    rule = Rule(
        correction,
        options.between("max_false", max_false, 0, np.inf),
        options.between("alpha", alpha, 0, 1),
    )
    n_perms = options.whole("n_perms", n_perms, 1, options.MAX_DRAWS)
    n_refits = None if n_refits is None else options.whole("n_refits", n_refits, 0, options.MAX_DRAWS)
    seed, runner = options.seed(rng), options.runner(n_jobs, client)
    source = take_source(adata, precision, key, design, layer, mask_var)
    inputs = source.inputs
    tested = build_contrast(adata, inputs.design, contrast)
    scheme = build_scheme(adata, inputs.design, tested, block)
    values = inputs.matrix(adata, first_look=source.network is None).by_gene(7, _PSEUDOBULK)
    model, base = source.model(adata, values), stated_log_base(adata, inputs.layer, log_base)
    if n_refits is None:
        n_refits = default_refits(int(model.included.sum()), n_perms)
    elif n_refits == 0 and model.learning is not None:
        warn(
            "With n_refits=0 the DC calls and the overall test use the published p-values, which are too "
            "small."
        )

    info(f"testing {tested.label} in {len(values):,} genes")
    tests = permutation_tests(
        values, model, scheme, n_perms=n_perms, n_refits=n_refits, seed=seed, runner=runner
    )
    tests.genes["fold_change"] = fold_changes(tests.genes["effect"], values, tested.sides, base)
    columns = {name: slots.spread(column, inputs.genes, adata.n_vars) for name, column in tests.genes.items()}
    columns |= rule.apply("de", columns["de_pval"], tests.smallest["de"], tests.exact)
    columns |= rule.apply("dc", columns["dc_pval"], tests.smallest["dc"], tests.exact)
    columns["class"] = pd.Categorical.from_codes(columns["de"] + 2 * columns["dc"], CLASSES)
    info(f"    {columns['de'].sum():,} genes are DE and {columns['dc'].sum():,} are DC")

    params = {
        **{"contrast": tested.label, "design": inputs.design.formula, "block": block, "rng": seed},
        **{"n_perms": tests.n_perms, "n_refits": tests.n_refits, "exact": tests.exact},
        **{"correction": correction, "max_false": rule.max_false, "alpha": rule.alpha},
        **{"network": source.key, "layer": inputs.layer, "mask_var": inputs.mask_var},
        **{"log_base": base.value, "log_base_source": base.source},
        **{"groupby": tested.groupby, "reference": tested.reference, "method": "annggm", "use_raw": False},
    }
    entries = {
        "contrast": tested.matrix,
        "effect_scale": scheme.hypothesis.effect_scale,
        "quantiles": np.array(QUANTILES),
        **overall_entries(tests.overall),
        **ranked_entries(adata, columns, tested),
    }
    update = slots.Update(adata, key_added)
    update.start_afresh()
    for name in COLUMNS:
        update.set("var", name, columns[name])
    update.set("varm", "null_quantiles", slots.spread(tests.null_quantiles, inputs.genes, adata.n_vars))
    update.set("varp", "given_precision", source.given)
    update.set("uns", "", slots.new_record("differential", params, **entries))
    return update.commit(copy)
