from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._inputs.lookup import Genes
from .._store.differential import optional_columns
from .._store.rewiring import pair_samples, stored_changes
from .._util import options
from .._util.docs import documented
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    diff_key: str = "diff",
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
    pairs, genes = stored_changes(adata, key), Genes(adata, gene_symbols)
    table = pd.DataFrame(pairs.values).assign(a=pairs.rows, b=pairs.columns)
    first = [] if gene is None else [genes.find(gene)]
    if first:
        table = table[(table["a"] == first[0]) | (table["b"] == first[0])]
    if table.empty:
        raise ValueError(f"None of the {pairs.rows.size:,} stored pairs, the strongest, holds {gene!r}.")
    n_called = table["called"].sum()
    table = table.head(options.whole("n_pairs", n_pairs, 1, _drawing.MAX_GENES // 2))
    codes, nodes = pd.factorize(np.array([*first, *table[["a", "b"]].to_numpy().ravel()]))
    ends = codes[len(first) :].reshape(-1, 2)
    points, tests = _drawing.layout(nodes.size, ends), optional_columns(adata, diff_key)

    panel, keys = Panel(title, legend_loc, palette, ax, show, _drawing.size_for(nodes.size)), []
    for name, colour in panel.colours({name: colour for name, (colour, _) in _CHANGES.items()}).items():
        if (chosen := (table["change"] == name).to_numpy()).any():
            dashes = _CHANGES[name][1]
            _drawing.draw_lines(panel, points[ends[chosen]], colour, dashes, 2, ~table["called"][chosen])
            keys.append(_style.key(name, colour, ls=dashes, lw=2))
    alpha = adata.uns[key]["params"]["alpha"]
    if not table["called"].all():
        keys.append(_style.key(f"q > {alpha:g}", "0.35", lw=2, alpha=_drawing.FAINT))
    radius, node_keys = _drawing.draw_nodes(panel, adata, nodes, points, tests, color)
    _drawing.draw_labels(panel, points, genes.labels[nodes], radius, points[ends], mark_first=bool(first))
    panel.legend(keys + node_keys, inside="lower")
    groups = " vs ".join(map(_style.as_label, adata.uns[key]["levels"][:4]))
    of = f" of {_style.as_label(genes.labels[first[0]])}" if first else ""
    return panel.finish(f"{groups}: {n_called:,} pair{'s' * int(n_called != 1)}{of} with q ≤ {alpha:g}")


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
    pair = genes.find(gene_a), genes.find(gene_b)
    if pair[0] == pair[1]:
        raise ValueError(f"{gene_a!r} and {gene_b!r} are one gene.")
    groups, values = pair_samples(adata, key, [pair], adjusted=adjusted)
    stored, panel = adata.uns[key], Panel(title, legend_loc, palette, ax, show)
    factor = stored["params"]["groupby"]
    levels = getattr(adata.obs[factor].dtype, "categories", stored["levels"])
    colours = panel.category_colours(list(levels), adata.uns.get(f"{factor}_colors", ()))
    size, keys = float(np.clip(1500 / groups.size, 4, 24)), []
    for group, level in enumerate(stored["levels"]):
        (x, y), marker, colour = values[0][groups == group].T, "o^sDv"[group % 5], colours.get(level, "0.3")
        panel.ax.scatter(x, y, size, color=colour, marker=marker, lw=0, alpha=0.7, rasterized=x.size > 1000)
        label = _style.as_label(level)
        if x.size > 2 and np.ptp(x) and np.ptp(y):
            span = np.array([x.min(), x.max()])
            panel.ax.plot(span, np.polyval(np.polyfit(x, y, 1), span), color=colour)
            label += f" (r = {np.corrcoef(x, y)[0, 1]:.2f})"
        keys.append(_style.key(label, colour, marker))
    names = [_style.as_label(genes.labels[at]) for at in pair]
    panel.ax.set(xlabel=names[0] + ", adjusted" * adjusted, ylabel=names[1] + ", adjusted" * adjusted)
    panel.legend(keys)
    return panel.finish(" and ".join(names))
