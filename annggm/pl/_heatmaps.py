from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData
from scipy.cluster import hierarchy

from .._core.base.arrays import Floats, Ints
from .._de.analysis import Group, groups_to_draw
from .._inputs.groups import level_codes
from .._inputs.matrix import Matrix
from .._store.results import Result, StoredTest
from .._store.side_by_side import SideBySide, title_of
from .._util import options
from .._util.docs import documented
from .._util.messages import listing, warn
from . import _drawing, _style
from ._samples import group_colours, group_keys, groups_of, with_adjustment
from ._style import NewPanel, Palette, Panel
from ._tests import contrast_label, effect_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_SAMPLES = 40
_MOST_NAMED_GENES = 100
_MOST_COMPARISONS = 100
_LARGEST_Z = 2.5
_ROWS_AN_INCH = 7
_BAR_WIDTH = 62  # points that the colour bar takes with its words, which a long legend would cover


def _chosen_genes(
    known: SideBySide, tests: Sequence[StoredTest], genes: Iterable[str] | None, n_genes: int
) -> Ints:
    """The user's, or else the leading ones."""
    n_genes = options.whole("n_genes", n_genes, 1, _drawing.MAX_GENES)
    if genes is None and not tests:
        raise ValueError("There is no test to choose the genes. Pass genes=, or run tl.differential first.")
    if genes is None:
        chosen = known.leading([known.table(test) for test in tests], n_genes)
    else:
        chosen = known.genes.find_all(genes)
    if not 0 < chosen.size <= _drawing.MAX_GENES:
        raise ValueError(f"There are {chosen.size:,} genes to draw, and 1 to {_drawing.MAX_GENES} can be.")
    return chosen


def _similar_together(rows: Floats) -> Ints:
    if len(rows) < 3:
        return np.arange(len(rows))
    return hierarchy.leaves_list(hierarchy.linkage(np.nan_to_num(rows), "average", optimal_ordering=True))


def _height(n_genes: int) -> float:
    """As a multiple of the default figure's."""
    inches = min(n_genes, _MOST_NAMED_GENES) / _ROWS_AN_INCH
    return max(0.6, 0.35 + inches / _style.DEFAULT_HEIGHT)


def _draw_squares(panel: Panel, values: Floats, limit: float, genes: Any, scale_name: str) -> None:
    """Genes x columns around zero. A missing value is grey."""
    ax = panel.ax
    ax.grid(False)
    colours = panel.colour_map("RdBu_r")
    image = ax.imshow(values, colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.03, 0.4)), label=scale_name)
    labels = _style.as_labels(genes) if len(genes) <= _MOST_NAMED_GENES else []
    ax.set_yticks(range(len(labels)), labels, fontsize="small")


def _standard_scores(source: Group, known: SideBySide, genes: Ints) -> Floats:
    """Genes x samples."""
    columns = source.columns(known.genes, genes)
    if (columns < 0).any():
        absent = listing(known.genes.labels[genes[columns < 0]])
        raise ValueError(f"genes: {absent} had too few counts to be tested in {source.name!r}.")
    if source.has_changed(columns):
        warn("The values were changed after the test. They are drawn as they are now.")
    values = np.ma.masked_invalid(Matrix(source.adata, source.layer, columns, missing="keep").by_gene())
    spreads = values.std(axis=1, keepdims=True)
    return ((values - values.mean(axis=1, keepdims=True)) / np.where(spreads > 0, spreads, 1)).filled(np.nan)


@documented
def heatmap(
    adata: AnnData,
    genes: Iterable[str] | None = None,
    *,
    n_genes: int = 30,
    groupby: str | None = None,
    layer: str | None = None,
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
    """Draw the top genes in every sample, each in standard deviations from its own mean.

    The genes were chosen for differing, so the pattern is no further evidence. A missing value is grey.

    Parameters
    ----------
    adata
        With a test, unless `genes` are given.
    genes
        The genes to draw, in this order. The default is the strongest of those that were called, with similar
        ones together.
    n_genes
        How many of those to draw.
    {groupby_of_plot}
    {layer_of_plot}
    {gene_labels}
    comparison
        The comparison whose genes to draw. By default each gives its best in turn.
    {group}
    {key_if_tested}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    scanpy.pl.heatmap : The same for single cells.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, "tissue", design="~ tissue")
    >>> ax = ag.pl.heatmap(adata, show=False)
    """
    [source] = groups_to_draw("pl.heatmap", adata, key, group, layer, only_one=True)
    tests = Result.load(adata, key).tests(comparison, source.name) if source.tests or comparison else []
    new_panel = partial(Panel, title, legend_loc, palette, ax, show)
    return draw_heatmap(source, new_panel, tests, gene_symbols, genes, n_genes, groupby)


def draw_heatmap(
    source: Group,
    new_panel: NewPanel,
    tests: Sequence[StoredTest],
    gene_symbols: str | None,
    genes: Iterable[str] | None = None,
    n_genes: int = 30,
    groupby: str | None = None,
) -> Axes | None:
    """Draw `pl.heatmap` of a group that is already loaded. The `tests` choose the genes."""
    adata = source.holder
    known = SideBySide(adata, tests, gene_symbols)
    chosen = _chosen_genes(known, tests, genes, n_genes)
    groups = groups_of(source, groupby)
    by_group = np.argsort(level_codes(groups), kind="stable")
    scores = _standard_scores(source, known, chosen)[:, by_group]
    order = _similar_together(scores) if genes is None else np.arange(chosen.size)

    panel = new_panel((1.15 if len(groups) <= 20 else 1.4, _height(chosen.size)))
    _draw_squares(
        panel, scores[order], _LARGEST_Z, known.genes.labels[chosen[order]], "SD from the gene's mean"
    )
    names = source.adata.obs_names[by_group] if len(groups) <= _MOST_NAMED_SAMPLES else []
    panel.ax.set_xticks(range(len(names)), _style.as_labels(names), rotation=90, fontsize="x-small")
    panel.ax.set_xlabel(
        with_adjustment(f"{len(groups):,} samples, by {_style.as_label(groups.name, 40)}", source)
    )

    colours = group_colours(panel, adata, groups)
    _drawing.draw_strip(panel, [colours[str(level)] for level in groups.iloc[by_group]])
    panel.legend(group_keys(colours, "s"), inside=None, gap=_BAR_WIDTH)
    if genes is not None:
        return panel.finish(y=1.035)
    return panel.finish(contrast_label(tests[0]) if len(tests) == 1 else "The leading genes", y=1.035)


@documented
def comparisons(
    adata: AnnData,
    genes: Iterable[str] | None = None,
    *,
    n_genes: int = 30,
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
    """Draw the effects of the leading genes in every comparison or cell type.

    A dot marks a call, and a gene that was not tested is grey. A gene with one dot need not be specific: the
    other tests may have had less power. Of more than 100 tests, those with the most calls are drawn.

    Parameters
    ----------
    adata
        With tests of one degree of freedom. Others are left out.
    genes
        The genes to draw, in this order. By default each test gives its best called gene in turn.
    n_genes
        How many of those to draw.
    {gene_labels}
    comparison
        Draw only this comparison, in each cell type.
    group
        Draw only the comparisons of this cell type.
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.differential(adata, ag.get.contrasts(adata, "cancer"), design="~ cancer", method="moderated")
    >>> ax = ag.pl.comparisons(adata, show=False)
    """
    result = Result.load(adata, key)
    signed = [test for test in result.tests(comparison, group) if test.is_signed]
    if not signed:
        raise ValueError(
            "pl.comparisons needs contrasts of one degree of freedom, such as (factor, level, reference)."
        )
    most_called = sorted(signed, key=lambda test: -test.table["de"].sum())[:_MOST_COMPARISONS]
    tests = [test for test in signed if test in most_called]
    known = SideBySide(adata, tests, gene_symbols)
    chosen = _chosen_genes(known, tests, genes, n_genes)
    tables = [known.table(test).reindex(chosen) for test in tests]
    effects = np.column_stack([table["effect"].where(table["de_pval"].notna()) for table in tables])
    called = np.column_stack([table["de"].eq(True) for table in tables])
    order = _similar_together(effects) if genes is None else np.arange(chosen.size)

    size = (max(0.95, 0.65 + len(tests) / 40), 0.15 + _height(chosen.size))
    panel = Panel(title, legend_loc, palette, ax, show, size)
    limit = np.nan_to_num(np.abs(effects)).max() or 1
    _draw_squares(panel, effects[order], limit, known.genes.labels[chosen[order]], effect_label(result))
    _drawing.draw_dots(panel, called[order])
    names = _style.as_labels((title_of(test, tests) for test in tests), 40)
    panel.ax.set_xticks(
        range(len(tests)), names, rotation=90, fontsize="small" if len(tests) < 40 else "x-small"
    )
    keys = [_style.key("called", "black", "o", ms=3)]
    if np.isnan(effects).any():
        keys.append(_style.key("not tested", _style.GREY, "s"))
    panel.legend(keys, inside=None, gap=_BAR_WIDTH)
    if len(tests) < len(signed):
        return panel.finish(f"The {len(tests)} of {len(signed):,} tests that have the most calls")
    is_one_comparison = len({test.comparison for test in tests}) == 1
    return panel.finish(
        contrast_label(tests[0], with_group=False) if is_one_comparison else "The leading genes"
    )
