from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._de.similarity import likeness_order
from .._util.docs import documented
from ..get import similarity_df
from . import _style
from ._style import NewPanel, Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 120
_ROWS_AN_INCH = 8


@documented
def similarity(
    adata: AnnData,
    *,
    group: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how alike the comparisons are, with those that act alike side by side.

    Parameters
    ----------
    adata
        With several comparisons, as of a screen.
    {group}
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    annggm.get.similarity_df : The numbers, and what they mean.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.differential(adata, ag.get.contrasts(adata, "cancer"), design="~ cancer", method="moderated")
    >>> ax = ag.pl.similarity(adata, show=False)
    """
    table = similarity_df(adata, group=group, key=key)
    return draw_similarity(table, partial(Panel, title, legend_loc, palette, ax, show))


def draw_similarity(table: pd.DataFrame, new_panel: NewPanel) -> Axes | None:
    """Draw `pl.similarity` from its table."""
    order = likeness_order(table)
    inches = 2 + min(len(table), _MOST_NAMED) / _ROWS_AN_INCH
    panel = new_panel((max(1, (inches + 1) / _style.DEFAULT_WIDTH), max(1, inches / _style.DEFAULT_HEIGHT)))
    ax = panel.ax
    ax.grid(False)
    image = ax.imshow(table.to_numpy()[np.ix_(order, order)], panel.colour_map("RdBu_r"), vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.03, 0.5)), label="Similarity")
    labels = _style.as_labels(table.index[order], 32) if len(table) <= _MOST_NAMED else []
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize="x-small")
    ax.set_yticks(range(len(labels)), labels, fontsize="x-small")
    return panel.finish(f"How alike {len(table):,} comparisons are")
