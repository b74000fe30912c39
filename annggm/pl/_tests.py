from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._inputs.lookup import Genes
from .._store import slots
from .._store.differential import differential_columns, tested_precision
from .._util import options
from .._util.docs import documented
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
def null_distribution(
    adata: AnnData,
    *,
    conditional: bool = False,
    key: str = "diff",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the overall statistic T against its permutation distribution.

    Parameters
    ----------
    adata
        With test results.
    conditional
        Draw the published test, whose p-value is too small, in place of the calibrated one.
    {key_of_test}
    {ax}
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.differential(adata, "cancer", n_perms=999, n_refits=20)
    >>> ax = ag.pl.null_distribution(adata, show=False)
    """
    stored = slots.record(adata, key, "differential")
    names = ("T", "null_conditional", "pval_conditional") if conditional else ("T_calibrated", "null", "pval")
    observed, null, pvalue = (stored[name] for name in names)
    low, high = min(null.min(), observed), max(null.max(), observed)
    margin = max(0.01 * (high - low), 1e-6 * abs(high), 1e-12)
    drawn = _style.axes(ax)
    drawn.hist(
        null, 80, range=(low - margin, high + margin), color=_style.SKY, label=f"{null.size:,} permutations"
    )
    drawn.axvline(observed, color=_style.VERMILION, lw=2, label=f"observed, p = {pvalue:.2g}")
    drawn.set(xlabel="T, given the fitted network" if conditional else "T", ylabel="Permutations")
    drawn.set_title(_style.as_label(stored["params"]["contrast"], 60))
    drawn.margins(y=0.2)
    drawn.legend(loc="upper center", ncols=2, fontsize=8, framealpha=1, edgecolor="none")
    return _style.finish(drawn, ax, show)


@documented
def connection(
    adata: AnnData,
    gene: str,
    *,
    max_genes: int = 12,
    gene_symbols: str | None = None,
    key: str = "diff",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a gene's contrast beside its neighbours', and the value that they predict for it.

    The gap between the observed and the predicted contrast is what the DC test measures. Boxes show each
    gene's contrast under permutation: the quartiles, with whiskers over the central 95%. Below each
    neighbour is its coefficient β.

    Parameters
    ----------
    adata
        With the results of a test of one degree of freedom.
    gene
        The gene.
    max_genes
        Beyond this many neighbours, only those that add most to the prediction are drawn.
    {gene_labels}
    {key_of_test}
    {ax}
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.differential(adata, ("cancer", "Cancer", "Normal"), n_perms=999, n_refits=20)
    >>> ax = ag.pl.connection(adata, "209016_s_at", show=False)
    """
    tests, stored, genes = (
        differential_columns(adata, key),
        adata.uns[key],
        Genes(adata, gene_symbols),
    )
    centre, scale = genes.find(gene), stored["effect_scale"]
    if np.isnan(scale):
        raise ValueError(
            "pl.connection needs a contrast of one degree of freedom, such as (factor, level, reference)."
        )
    if np.isnan(tests["dc_stat"][centre]):
        raise ValueError(f"{gene!r} is not in the network, so it was not tested for differential connection.")
    row = tested_precision(adata, key)[centre].toarray().ravel()
    effects, betas = tests["effect"].to_numpy(), -row / row[centre]
    neighbors = np.setdiff1d(np.flatnonzero(row), [centre])
    ranked = neighbors[np.argsort(-np.abs(betas * effects)[neighbors], kind="stable")]
    shown = np.concatenate([[centre], ranked[: options.whole("max_genes", max_genes, 1, 100)]])
    quantiles = slots.read(adata, "varm", key, "null_quantiles", "tl.differential")[shown] * scale
    predicted = effects[centre] - scale * tests["dc_stat"][centre]

    drawn, places = _style.axes(ax, (max(6, 0.95 * shown.size + 2.8), 4)), np.arange(shown.size)
    boxes = [dict(zip(("whislo", "q1", "med", "q3", "whishi"), values, strict=True)) for values in quantiles]
    drawn.bxp(
        boxes, positions=places, widths=0.45, showfliers=False, patch_artist=True, label="under permutation",
        boxprops={"facecolor": "0.9"}, medianprops={"color": "0.3"},
    )  # fmt: skip
    drawn.plot(places, effects[shown], "o", color=_style.VERMILION, label="observed", zorder=4)
    drawn.plot([0, 0], [effects[centre], predicted], ":", color=_style.BLUE, zorder=3)
    drawn.plot(0, predicted, "D", color=_style.BLUE, label="predicted by\nthe neighbours", zorder=3)
    drawn.axvline(0.5, color="0.5", ls="--", lw=0.8)
    notes = [f"σ² = {1 / row[centre]:.2g}", *(f"β = {betas[at]:.2f}" for at in shown[1:])]
    labels = [
        f"{_style.as_label(genes.labels[at], 13)}\n{note}" for at, note in zip(shown, notes, strict=True)
    ]
    drawn.set_xticks(places, labels, fontsize=8)
    drawn.set_ylabel(_style.as_label(stored["params"]["contrast"], 60))
    part = f"{shown.size - 1} of its {neighbors.size}" if shown.size <= neighbors.size else "its"
    name, pvalue = _style.as_label(genes.labels[centre]), tests["dc_pval"][centre]
    drawn.set_title(f"{name} and {part} neighbours (DC p = {pvalue:.2g})")
    _style.legend_beside(drawn)
    return _style.finish(drawn, ax, show)


@documented
def de_vs_dc(
    adata: AnnData,
    *,
    n_labels: int = 8,
    gene_symbols: str | None = None,
    key: str = "diff",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's DE score against its DC score, by class.

    Parameters
    ----------
    adata
        With test results.
    n_labels
        How many of the called genes to label, from the largest DC score down.
    gene_symbols
        A column of `.var` with which genes are labelled.
    {key_of_test}
    {ax}
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.differential(adata, "cancer", n_perms=999, n_refits=20)
    >>> ax = ag.pl.de_vs_dc(adata, show=False)
    """
    tests, stored = differential_columns(adata, key), adata.uns[key]
    names, n_labels = Genes(adata, gene_symbols).labels, options.whole("n_labels", n_labels, 0, 200)
    tests = tests[np.isfinite(tests["de_score"]) & np.isfinite(tests["dc_score"])]
    drawn, statistic = _style.axes(ax, (6.8, 4.5)), "F" if np.isnan(stored["effect_scale"]) else "t"
    for name, (colour, marker, label) in _style.CLASS_STYLES.items():
        part = tests[tests["class"] == name]
        legend = f"{label} ({len(part):,})"
        drawn.scatter(
            part["de_score"], part["dc_score"], 11, colour, marker=marker, lw=0, label=legend, rasterized=True
        )
    drawn.set(
        xlabel=f"Differential expression ({statistic})", ylabel=f"Differential connection ({statistic})"
    )
    drawn.set_title(_style.as_label(stored["params"]["contrast"], 60))
    drawn.margins(0.1)
    _style.legend_beside(drawn)
    called = tests[tests["class"] != "none"].sort_values("dc_score", key=abs, ascending=False)
    points = called[["de_score", "dc_score"]].to_numpy()[:2000]
    _style.place_labels(drawn, points, list(names[called.index[:n_labels]]), 2)
    return _style.finish(drawn, ax, show)
