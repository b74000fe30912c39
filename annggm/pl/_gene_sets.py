from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._store.gene_sets import distinct_sets, most_telling
from .._store.results import SetsResult
from .._util import options
from .._util.docs import documented
from . import _style
from ._style import Palette, Panel
from ._tests import contrast_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME_WIDTH = 42  # letters in each of two lines
_N_GENES = 4


@documented
def gene_sets(
    adata: AnnData,
    *,
    n_sets: int = 12,
    distinct: bool = True,
    comparison: str | None = None,
    group: str | None = None,
    key: str = "gene_sets",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the strongest gene sets as bars, each with its leading genes.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.gene_sets`.
    n_sets
        How many sets to draw.
    distinct
        Leave out a set if it has mostly the genes of a stronger one, whose label then counts it as "+1".
    {one_test}
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli()
    >>> adata = adata[adata.obs["project"] == "fur"].copy()
    >>> ag.tl.differential(adata, "condition", design="~ condition")
    >>> ag.tl.gene_sets(adata, adata.var.groupby("operon").groups)
    >>> ax = ag.pl.gene_sets(adata, show=False)
    """
    test = SetsResult.load(adata, key).one(comparison, group)
    table = test.table
    n_sets = options.whole("n_sets", n_sets, 1, 60)
    shown = distinct_sets(table) if distinct else table.iloc[most_telling(table)].assign(n_similar=0)
    shown = shown.head(n_sets)
    has_sign = shown["effect"].notna().all()
    ways = np.where(shown["effect"] < 0, "down", "up")
    is_called = shown["called"].to_numpy()
    lengths = shown["score"].abs().to_numpy()

    panel = Panel(title, legend_loc, palette, ax, show, scale=(1.4, max(0.5, 0.2 + len(shown) / 14)))
    colours = panel.colours(_style.DIRECTION_COLOURS)
    for way in ("down", "up"):
        name = way if has_sign else "called"
        if (rows := np.flatnonzero(is_called & (ways == way))).size:
            panel.ax.barh(rows, lengths[rows], color=colours[way], alpha=0.45, label=name)
        if (rows := np.flatnonzero(~is_called & (ways == way))).size:
            # A grey bar still shows its direction, by its outline.
            outline = (
                {"edgecolor": colours[way], "lw": 1.5, "ls": "--" if way == "down" else "-"}
                if has_sign
                else {}
            )
            label = f"{way}, not called" if has_sign else "not called"
            panel.ax.barh(rows, lengths[rows], color=colours["none"], alpha=0.6, label=label, **outline)
    for row, genes in enumerate(shown["leading_genes"]):
        leading = _style.as_label(", ".join(genes.split(", ")[:_N_GENES]), 44)
        place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        panel.ax.annotate(leading, (0, row), fontsize="small", clip_on=True, **place)
    labels = [_label(name, n_similar) for name, n_similar in shown["n_similar"].items()]
    if len(set(labels)) < len(labels):  # long names may differ only at their end
        labels = [_label(name, n_similar, None) for name, n_similar in shown["n_similar"].items()]
    panel.ax.set_yticks(range(len(shown)), labels, fontsize="small")
    panel.ax.set(xlabel="Size of the score (t), with the leading genes", ylim=(len(shown) - 0.4, -0.6))
    panel.ax.grid(visible=False, axis="y")
    panel.legend(inside="lower")
    return panel.finish(contrast_label(test))


def _label(name: str, n_similar: int, most_lines: int | None = 2) -> str:
    lines = textwrap.wrap(name.replace("_", " "), _NAME_WIDTH, max_lines=most_lines, placeholder="…")
    label = "\n".join(_style.as_label(line, _NAME_WIDTH) for line in lines)
    return f"{label} (+{n_similar})" if n_similar else label
