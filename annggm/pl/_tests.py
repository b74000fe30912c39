from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from anndata import AnnData

from .._inputs.lookup import Genes
from .._store import slots
from .._store.differential import (
    OVERALL,
    differential_columns,
    directions,
    effect_name,
    overall_verdict,
    tested_precision,
)
from .._util import options
from .._util.docs import documented
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
def null_distribution(
    adata: AnnData,
    *,
    conditional: bool = False,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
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
    {figure}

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
    observed, null, pvalue = (
        stored[name] for name in OVERALL["conditional" if conditional else "calibrated"]
    )
    if not null.size:
        raise ValueError(f"There is nothing to draw: {overall_verdict(stored)}.")
    low, high = min(null.min(), observed), max(null.max(), observed)
    margin = max(0.01 * (high - low), 1e-6 * abs(high), 1e-12)
    panel = Panel(title, legend_loc, palette, ax, show)
    colours = panel.colours({"null": _style.SKY, "observed": _style.VERMILION})
    span, verdict = (
        (low - margin, high + margin),
        "too few to test" if np.isnan(pvalue) else f"p = {pvalue:.2g}",
    )
    panel.ax.hist(null, 80, range=span, color=colours["null"], label=f"{null.size:,} permutations")
    panel.ax.axvline(observed, ymax=0.85, color=colours["observed"], lw=2, label=f"observed, {verdict}")
    panel.ax.set(xlabel="T, given the fitted network" if conditional else "T", ylabel="Permutations")
    panel.legend()
    return panel.finish(_style.as_label(stored["params"]["contrast"], 60))


@documented
def connection(
    adata: AnnData,
    gene: str,
    *,
    max_genes: int = 12,
    gene_symbols: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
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
    {figure}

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
    predicted = betas[neighbors] @ effects[neighbors]

    panel = Panel(title, legend_loc, palette, ax, show, (max(1, 0.14 * shown.size + 0.35), 1))
    drawn, places = panel.ax, np.arange(shown.size)
    colours = panel.colours({"observed": _style.VERMILION, "predicted": _style.BLUE})
    boxes = [dict(zip(("whislo", "q1", "med", "q3", "whishi"), values, strict=True)) for values in quantiles]
    drawn.bxp(
        boxes, positions=places, widths=0.45, showfliers=False, patch_artist=True, label="under permutation",
        boxprops={"facecolor": "0.9"}, medianprops={"color": "0.3"},
    )  # fmt: skip
    drawn.plot(places, effects[shown], "o", color=colours["observed"], label="observed", zorder=4)
    drawn.plot([0, 0], [effects[centre], predicted], ":", color=colours["predicted"], zorder=3)
    drawn.plot(0, predicted, "D", color=colours["predicted"], label="predicted by\nthe neighbours", zorder=3)
    drawn.axvline(0.5, color="0.5", ls="--", lw=0.8)
    notes = [f"σ² = {1 / row[centre]:.2g}", *(f"β = {betas[at]:.2f}" for at in shown[1:])]
    labels = [
        f"{_style.as_label(genes.labels[at], 13)}\n{note}" for at, note in zip(shown, notes, strict=True)
    ]
    crowded = drawn.bbox.width / drawn.figure.dpi < 0.7 * shown.size
    drawn.set_xticks(places, labels, fontsize="x-small", rotation=90 * crowded)
    drawn.set_ylabel(_style.as_label(stored["params"]["contrast"], 60))
    part = f"{shown.size - 1} of its {neighbors.size}" if shown.size <= neighbors.size else "its"
    name, pvalue = _style.as_label(genes.labels[centre]), tests["dc_pval"][centre]
    panel.legend()
    return panel.finish(f"{name} and {part} neighbours (DC p = {pvalue:.2g})")


@documented
def de_vs_dc(
    adata: AnnData,
    *,
    n_labels: int = 8,
    gene_symbols: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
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
    {figure}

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
    if tests.empty:
        raise ValueError("No gene was tested for DC. pl.volcano draws DE alone.")
    panel, statistic = (
        Panel(title, legend_loc, palette, ax, show),
        "F" if np.isnan(stored["effect_scale"]) else "t",
    )
    for (name, colour), marker in zip(panel.colours(_style.CLASS_COLOURS).items(), "os^D", strict=True):
        part = tests.loc[tests["class"] == name, ["de_score", "dc_score"]].to_numpy()
        _points(panel, part, colour, marker=marker, label=f"{_style.CLASS_LABELS[name]} ({len(part):,})")
    panel.ax.set(
        xlabel=f"Differential expression ({statistic})", ylabel=f"Differential connection ({statistic})"
    )
    panel.ax.margins(0.1)
    panel.legend()
    called = tests[tests["class"] != "none"].sort_values("dc_score", key=abs, ascending=False)
    panel.labels(called[["de_score", "dc_score"]].to_numpy()[:2000], names[called.index[:n_labels]], 2)
    return panel.finish(_style.as_label(stored["params"]["contrast"], 60))


def _points(panel: Panel, points: Any, colour: Any, **style: Any) -> None:
    # Thousands of vector points make a PDF slow to open.
    panel.ax.scatter(
        points[:, 0], points[:, 1], 11, color=colour, lw=0, rasterized=len(points) > 1000, **style
    )


@documented
def volcano(
    adata: AnnData,
    *,
    test: Literal["de", "dc"] = "de",
    n_labels: int = 10,
    color: str | None = None,
    gene_symbols: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's effect against its p-value.

    Permutation p-values have a floor, so the strongest genes may lie on one line.

    Parameters
    ----------
    adata
        With the results of a test of one degree of freedom.
    test
        Whose p-values and calls to draw: those of differential expression, or of connection.
    n_labels
        How many of the called genes to label, from the largest score down.
    {color}
    gene_symbols
        A column of `.var` with which genes are labelled.
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    scanpy.pl.rank_genes_groups : Draws the same test with ``key="diff"``.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, "tissue", design="~ tissue")
    >>> ax = ag.pl.volcano(adata, show=False)
    """
    tests, stored = differential_columns(adata, key), adata.uns[key]
    names, n_labels = Genes(adata, gene_symbols).labels, options.whole("n_labels", n_labels, 0, 200)
    options.one_of("test", test, ("de", "dc"))
    if np.isnan(stored["effect_scale"]):
        raise ValueError(
            "pl.volcano needs a contrast of one degree of freedom, such as (factor, level, reference)."
        )
    tests = tests.dropna(subset=["effect", f"{test}_pval"])
    if tests.empty:
        raise ValueError(f"No gene was tested for {test.upper()}.")
    tests = tests.sort_values(f"{test}_score", key=abs, ascending=False)
    points = np.column_stack([tests["effect"], -np.log10(tests[f"{test}_pval"].clip(lower=1e-300))])
    panel, ways, called = (
        Panel(title, legend_loc, palette, ax, show),
        directions(tests, test),
        tests[test].to_numpy(),
    )
    keys = None
    if color is None:
        for way, colour in panel.colours(_style.DIRECTION_COLOURS).items():
            label = f"{'not called' if way == 'none' else way} ({(ways == way).sum():,})"
            _points(panel, points[ways == way], colour, label=label)
    else:
        colours, keys = _drawing.by_column(panel, adata, color, tests.index.to_numpy())
        _points(panel, points[::-1], colours[::-1])
    panel.ax.set(xlabel=effect_name(stored), ylabel=f"−log10 p ({test.upper()})")
    panel.ax.margins(0.1)
    panel.legend(keys)
    panel.labels(points[called][:2000], names[tests.index[called][:n_labels]], 2)
    return panel.finish(_style.as_label(stored["params"]["contrast"], 60))
