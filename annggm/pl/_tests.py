from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._store.gene_tables import by_evidence, directions, has_floor
from .._store.results import Result, StoredTest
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
    comparison: str | None = None,
    group: str | None = None,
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
    {one_test}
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
    shown_test = Result.load(adata, key).one(comparison, group)
    overall, pvalue = shown_test.overall("conditional" if conditional else "calibrated")
    observed = overall.observed
    null = overall.null
    if not null.size:
        raise ValueError(f"There is nothing to draw: {shown_test.why_no_overall}.")
    low = min(null.min(), observed)
    high = max(null.max(), observed)
    margin = max(0.01 * (high - low), 1e-6 * abs(high), 1e-12)  # never zero, even if all draws are equal
    verdict = "too few to test" if np.isnan(pvalue) else f"p = {pvalue:.2g}"

    panel = Panel(title, legend_loc, palette, ax, show)
    colours = panel.colours({"null": _style.SKY, "observed": _style.VERMILION})
    span = (low - margin, high + margin)
    label = f"{null.size:,} permutations"
    panel.ax.hist(null, 80, range=span, histtype="stepfilled", color=colours["null"], label=label)
    panel.ax.axvline(observed, ymax=0.85, color=colours["observed"], lw=2, label=f"observed, {verdict}")
    panel.ax.set(xlabel="T, given the fitted network" if conditional else "T", ylabel="Permutations")
    panel.legend()
    return panel.finish(contrast_label(shown_test))


def contrast_label(test: StoredTest, *, with_group: bool = True) -> str:
    """What a test compared, for a title or an axis."""
    lines = [test.contrast] if test.described == test.contrast else [test.contrast, str(test.direction)]
    if test.name is not None and test.name not in lines[0]:
        lines = [test.name, lines[-1]]
    if with_group and test.group is not None:
        lines[0] = f"{test.group}, {lines[0]}"
    return "\n".join(_style.as_title(line, 80 if at else 60) for at, line in enumerate(lines))


def effect_label(result: Result) -> str:
    """For an axis."""
    return "Effect (log2)" if result.is_in_log2 else "Effect, in the data's units"


def _require_one_effect(test: StoredTest, plot: str) -> None:
    if not test.is_signed:
        raise ValueError(
            f"{plot} needs a contrast of one degree of freedom, such as (factor, level, reference)."
        )


@documented
def connection(
    adata: AnnData,
    gene: str,
    *,
    max_genes: int = 12,
    gene_symbols: str | None = None,
    comparison: str | None = None,
    group: str | None = None,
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
    {one_test}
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
    shown_test = Result.load(adata, key).one(comparison, group)
    tests = shown_test.table
    genes = shown_test.genes(gene_symbols)
    centre = genes.find(gene)
    max_genes = options.whole("max_genes", max_genes, 1, 100)
    _require_one_effect(shown_test, "pl.connection")
    if np.isnan(tests["dc_stat"][centre]):
        raise ValueError(f"{gene!r} is not in the network, so it was not tested for differential connection.")

    precision_row = shown_test.result.precision[centre].toarray().ravel()
    betas = -precision_row / precision_row[centre]
    effects = tests["effect"].to_numpy()
    neighbors = np.setdiff1d(np.flatnonzero(precision_row), [centre])
    contributions = betas[neighbors] * effects[neighbors]
    ranked = neighbors[np.argsort(-np.abs(contributions), kind="stable")]
    shown = np.concatenate([[centre], ranked[:max_genes]])
    quantiles = shown_test.null_quantiles[shown]

    panel = Panel(title, legend_loc, palette, ax, show, (max(1, 0.14 * shown.size + 0.35), 1))
    _draw_effects(panel, effects[shown], quantiles * shown_test.effect_scale, predicted=contributions.sum())
    notes = [f"σ² = {1 / precision_row[centre]:.2g}", *(f"β = {beta:.2f}" for beta in betas[shown[1:]])]
    names = _style.as_labels(genes.labels[shown], 13)
    labels = [f"{name}\n{note}" for name, note in zip(names, notes, strict=True)]
    crowded = panel.inches[0] < 0.7 * shown.size
    panel.ax.set_xticks(range(shown.size), labels, fontsize="x-small", rotation=90 if crowded else 0)
    panel.ax.set_ylabel(contrast_label(shown_test))
    panel.legend()
    which = "its" if neighbors.size <= max_genes else f"{max_genes} of its {neighbors.size}"
    name = _style.as_label(genes.labels[centre])
    return panel.finish(f"{name} and {which} neighbours (DC p = {tests['dc_pval'][centre]:.2g})")


def _draw_effects(panel: Panel, effects: Floats, null_quantiles: Floats, predicted: float) -> None:
    """A gene and then its neighbours, each on the box of its null quantiles."""
    ax = panel.ax
    places = np.arange(effects.size)
    colours = panel.colours({"observed": _style.VERMILION, "predicted": _style.BLUE})
    box_parts = ("whislo", "q1", "med", "q3", "whishi")
    ax.bxp(
        [dict(zip(box_parts, quantiles, strict=True)) for quantiles in null_quantiles],
        positions=places,
        widths=0.45,
        showfliers=False,
        patch_artist=True,
        label="under permutation",
        boxprops={"facecolor": "0.9"},
        medianprops={"color": "0.3"},
    )
    ax.plot(places, effects, "o", color=colours["observed"], label="observed", zorder=4)
    ax.plot([0, 0], [effects[0], predicted], ":", color=colours["predicted"], zorder=3)
    ax.plot(0, predicted, "D", color=colours["predicted"], label="predicted by\nthe neighbours", zorder=3)
    ax.axvline(0.5, color="0.5", ls="--", lw=0.8)


@documented
def de_vs_dc(
    adata: AnnData,
    *,
    n_labels: int = 8,
    gene_symbols: str | None = None,
    comparison: str | None = None,
    group: str | None = None,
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
    {one_test}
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
    shown_test = Result.load(adata, key).one(comparison, group)
    tests = shown_test.table
    names = shown_test.genes(gene_symbols).labels
    n_labels = options.whole("n_labels", n_labels, 0, 200)
    scores = ["de_score", "dc_score"]
    tests = tests[np.isfinite(tests[scores]).all(axis=1)]
    if tests.empty:
        raise ValueError("No gene was tested for DC. pl.volcano draws DE alone.")

    panel = Panel(title, legend_loc, palette, ax, show)
    for (name, colour), marker in zip(panel.colours(_style.CLASS_COLOURS).items(), "os^D", strict=True):
        points = tests.loc[tests["class"] == name, scores].to_numpy()
        label = f"{_style.CLASS_LABELS[name]} ({len(points):,})"
        _drawing.draw_points(panel, points, colour, marker=marker, label=label)
    statistic = "t" if shown_test.is_signed else "F"
    panel.ax.set_xlabel(f"Differential expression ({statistic})")
    panel.ax.set_ylabel(f"Differential connection ({statistic})")
    panel.ax.margins(0.1)
    panel.legend()
    called = tests[tests["class"] != "none"].sort_values("dc_score", key=abs, ascending=False)
    _drawing.label_points(panel, called[scores].to_numpy(), names[called.index[:n_labels]])
    return panel.finish(contrast_label(shown_test))


@documented
def volcano(
    adata: AnnData,
    *,
    test: Literal["de", "dc"] = "de",
    y: Literal["auto", "pval", "score"] = "auto",
    n_labels: int = 10,
    color: str | None = None,
    gene_symbols: str | None = None,
    comparison: str | None = None,
    group: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's effect against its evidence.

    Parameters
    ----------
    adata
        With the results of a test of one degree of freedom.
    test
        Whose p-values and calls to draw: those of differential expression, or of connection.
    y
        The evidence: −log10 p, or the size of the t score. ``"auto"`` takes the score if ten genes or more
        are beyond all their permutations, since their p-values would form a stripe.
    n_labels
        How many of the called genes to label, from the largest score down.
    {color}
    gene_symbols
        A column of `.var` with which genes are labelled.
    {one_test}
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
    shown_test = Result.load(adata, key).one(comparison, group)
    tests = shown_test.table
    names = shown_test.genes(gene_symbols).labels
    n_labels = options.whole("n_labels", n_labels, 0, 200)
    options.one_of("test", test, ("de", "dc"))
    options.one_of("y", y, ("auto", "pval", "score"))
    _require_one_effect(shown_test, "pl.volcano")
    tests = tests.dropna(subset=["effect", f"{test}_pval"])
    if tests.empty:
        raise ValueError(f"No gene was tested for {test.upper()}.")
    tests = tests.sort_values(f"{test}_score", key=abs, ascending=False)
    has_threshold = test == "de" and bool(shown_test.result.min_effect)
    if has_threshold:  # the scores are against no change, and so rank otherwise
        tests = tests.iloc[by_evidence(tests)]
    if y == "score" or (y == "auto" and has_floor(tests, test)):
        evidence, evidence_name = tests[f"{test}_score"].abs(), "|t|"
    else:
        evidence, evidence_name = -np.log10(tests[f"{test}_pval"].clip(lower=1e-300)), "−log10 p"
    points = np.column_stack([tests["effect"], evidence])

    panel = Panel(title, legend_loc, palette, ax, show)
    keys = None
    if color is None:
        _drawing.draw_by_direction(panel, points, directions(tests, test))
    else:
        colours, keys = _drawing.by_column(panel, adata, color, shown_test.positions[tests.index])
        _drawing.draw_points(panel, points[::-1], colours[::-1])  # the strongest on top
    panel.ax.set(xlabel=effect_label(shown_test.result), ylabel=f"{evidence_name} ({test.upper()})")
    panel.ax.margins(0.1)
    if has_threshold:
        _draw_threshold(panel, shown_test.result, "x")
    panel.legend(keys)
    called = tests[test].to_numpy()
    _drawing.label_points(panel, points[called], names[tests.index[called][:n_labels]])
    return panel.finish(contrast_label(shown_test))


def _draw_threshold(panel: Panel, result: Result, axis: str) -> None:
    """Mark the effects that a call must exceed, and say so beside the axis of effects."""
    size = result.min_effect / np.log2(result.log_base or 2)
    draw_line = panel.ax.axvline if axis == "x" else panel.ax.axhline
    for sign in (-1, 1):
        draw_line(sign * size, color="0.4", ls="--", lw=0.8)
    panel.ax.set(**{f"{axis}label": f"{effect_label(result)}\ntested for {result.threshold}"})


@documented
def ma(
    adata: AnnData,
    *,
    n_labels: int = 10,
    gene_symbols: str | None = None,
    comparison: str | None = None,
    group: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's effect against its mean.

    The cloud should lie along zero at every level. If it bends away, the samples are not well normalised.

    Parameters
    ----------
    adata
        With the results of a test of one degree of freedom.
    n_labels
        How many of the called genes to label, from the strongest down.
    gene_symbols
        A column of `.var` with which genes are labelled.
    {one_test}
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    annggm.pl.volcano : Draws the effects against their evidence.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, "tissue", design="~ tissue", min_effect=1)
    >>> ax = ag.pl.ma(adata, show=False)
    """
    result = Result.load(adata, key)
    shown_test = result.one(comparison, group)
    n_labels = options.whole("n_labels", n_labels, 0, 200)
    _require_one_effect(shown_test, "pl.ma")
    tests = shown_test.table.dropna(subset=["effect", "de_pval"])
    if tests["mean"].isna().all():
        raise ValueError(
            "This test is from an earlier release, which kept no means. Run tl.differential again."
        )
    tests = tests.iloc[by_evidence(tests)]
    points = tests[["mean", "effect"]].to_numpy()

    panel = Panel(title, legend_loc, palette, ax, show)
    _drawing.draw_by_direction(panel, points, directions(tests))
    panel.ax.axhline(0, color="0.3", lw=0.8)
    unit = " (log2)" if result.is_in_log2 else ""
    panel.ax.set(xlabel=f"Mean expression{unit}", ylabel=effect_label(result))
    if result.min_effect:
        _draw_threshold(panel, result, "y")
    panel.ax.margins(0.08)
    panel.legend()
    called = tests["de"].to_numpy()
    names = shown_test.genes(gene_symbols).labels
    _drawing.label_points(panel, points[called], names[tests.index[called][:n_labels]])
    return panel.finish(contrast_label(shown_test))
