from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats
from .._inputs.lookup import Genes
from .._store.records import RewiringRecord
from .._store.results import optional_test
from .._store.rewiring import pair_samples, stored_changes
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "o^sDv"
_CHANGES = {
    "gained": (_style.VERMILION, "-"),
    "lost": (_style.BLUE, "--"),
    "flipped": (_style.PURPLE, "-."),
    "stronger": (_style.ORANGE, "-"),
    "weaker": (_style.SKY, "--"),
    "varies": ("0.35", "-"),
}


@documented
def rewiring(
    adata: AnnData,
    gene: str | None = None,
    *,
    n_pairs: int = 20,
    color: str | None = None,
    gene_symbols: str | None = None,
    key: str = "rewiring",
    diff_key: str | None = "diff",
    comparison: str | None = None,
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the pairs that change most, by the kind of change. Those that are not called are faint.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.rewiring`.
    gene
        Draw this gene's pairs. The default is the strongest of all.
    n_pairs
        The most pairs to draw.
    {color}
    {gene_labels}
    {key_of_rewiring}
    {diff_key}
    {comparison}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.rewiring(adata, ("cancer", "Cancer", "Normal"))
    >>> ax = ag.pl.rewiring(adata, show=False)
    """
    pairs = stored_changes(adata, key)
    genes = Genes(adata, gene_symbols)
    table = pd.DataFrame(pairs.values).assign(a=pairs.rows, b=pairs.columns)
    asked_for = [] if gene is None else [genes.find(gene)]
    if asked_for:
        table = table[table["a"].isin(asked_for) | table["b"].isin(asked_for)]
    if table.empty:
        raise ValueError(f"None of the {pairs.rows.size:,} stored pairs, the strongest, holds {gene!r}.")
    found = counted(table["called"].sum(), "pair")
    table = table.head(options.whole("n_pairs", n_pairs, 1, _drawing.MAX_GENES // 2))
    # The gene that was asked for is the first node.
    codes, nodes = pd.factorize(np.array([*asked_for, *table[["a", "b"]].to_numpy().ravel()]))
    ends = codes[len(asked_for) :].reshape(-1, 2)
    points = _drawing.layout(nodes.size, ends)
    test = optional_test(adata, diff_key, comparison)
    tests = None if test is None else test.table
    record = RewiringRecord.load(adata, key)
    alpha = record.alpha

    panel = Panel(title, legend_loc, palette, ax, show, _drawing.size_for(nodes.size))
    line_keys = _draw_changes(panel, table, points[ends], alpha)
    radius, node_keys = _drawing.draw_nodes(panel, adata, nodes, points, tests, color)
    _drawing.draw_labels(panel, points, genes.labels[nodes], radius, points[ends], mark_first=bool(asked_for))
    panel.legend(line_keys + node_keys, inside="lower")
    groups = " vs ".join(_style.as_labels(record.levels[:4]))
    if asked_for:
        found += f" of {_style.as_label(genes.labels[asked_for[0]])}"
    return panel.finish(f"{groups}: {found} with q ≤ {alpha:g}")


def _draw_changes(panel: Panel, table: pd.DataFrame, segments: Floats, alpha: float) -> list[Any]:
    """Return the legend's entries."""
    colours = panel.colours({change: colour for change, (colour, _) in _CHANGES.items()})
    keys = []
    for change, (_, dashes) in _CHANGES.items():
        chosen = (table["change"] == change).to_numpy()
        if chosen.any():
            _drawing.draw_lines(panel, segments[chosen], colours[change], dashes, 2, ~table["called"][chosen])
            keys.append(_style.key(change, colours[change], ls=dashes, lw=2))
    if not table["called"].all():
        keys.append(_style.key(f"q > {alpha:g}", "0.35", lw=2, alpha=_drawing.FAINT))
    return keys


@documented
def gene_pair(
    adata: AnnData,
    gene_a: str,
    gene_b: str,
    *,
    adjusted: bool = True,
    gene_symbols: str | None = None,
    key: str = "rewiring",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the samples behind one pair, with each group's line and correlation.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.rewiring`.
    gene_a
        The gene that goes across.
    gene_b
        The gene that goes up.
    adjusted
        Draw what was compared: the values less the design and, in a partial test, the neighbours. Otherwise
        draw them as they stand, which shows changes of mean, and zeros.
    {gene_labels}
    {key_of_rewiring}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.rewiring(adata, ("cancer", "Cancer", "Normal"))
    >>> ax = ag.pl.gene_pair(adata, *ag.get.rewiring_df(adata).iloc[0, :2], show=False)
    """
    genes = Genes(adata, gene_symbols)
    pair = (genes.find(gene_a), genes.find(gene_b))
    if pair[0] == pair[1]:
        raise ValueError(f"{gene_a!r} and {gene_b!r} are one gene.")
    groups, [values] = pair_samples(adata, key, [pair], adjusted=adjusted)
    record = RewiringRecord.load(adata, key)
    factor = record.factor

    panel = Panel(title, legend_loc, palette, ax, show)
    # All levels take a colour, so that each has the one that scanpy gives it.
    all_levels = getattr(adata.obs[factor].dtype, "categories", record.levels)
    colours = panel.category_colours(list(all_levels), adata.uns.get(f"{factor}_colors", ()))
    area = float(np.clip(1500 / groups.size, 4, 24))
    keys = []
    for group, level in enumerate(record.levels):
        x, y = values[groups == group].T
        marker = _MARKERS[group % len(_MARKERS)]
        colour = colours.get(level, "0.3")
        panel.ax.scatter(x, y, area, color=colour, marker=marker, lw=0, alpha=0.7, rasterized=x.size > 1000)
        label = _style.as_label(level)
        if x.size > 2 and np.ptp(x) and np.ptp(y):
            ends = np.array([x.min(), x.max()])
            panel.ax.plot(ends, np.polyval(np.polyfit(x, y, 1), ends), color=colour)
            label += f" (r = {np.corrcoef(x, y)[0, 1]:.2f})"
        keys.append(_style.key(label, colour, marker))
    across, up = _style.as_labels(genes.labels[gene] for gene in pair)
    note = ", adjusted" if adjusted else ""
    panel.ax.set(xlabel=across + note, ylabel=up + note)
    panel.legend(keys)
    return panel.finish(f"{across} and {up}")
