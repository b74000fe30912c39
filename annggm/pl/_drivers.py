from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._inputs.lookup import Genes
from .._store.gene_tables import by_score
from .._store.results import DriversResult
from .._util import options
from .._util.docs import documented
from . import _drawing
from ._style import Palette, Panel
from ._tests import contrast_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
def drivers(
    adata: AnnData,
    *,
    n_labels: int = 10,
    color: str | None = None,
    gene_symbols: str | None = None,
    comparison: str | None = None,
    key: str = "drivers",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's shift against its driver score: how far that is from what the other genes predict.

    A gene that only followed the others lies near the dashed line, however far it moved. A driver lies above
    or below the cloud. For a test of several groups, both axes give a size without a direction.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.drivers`.
    n_labels
        How many of the called genes to label, from the largest score down.
    {color}
    gene_symbols
        A column of `.var` with which genes are labelled.
    {comparison}
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.drivers(adata, ("cancer", "Cancer", "Normal"))
    >>> ax = ag.pl.drivers(adata, show=False)
    """
    test = DriversResult.load(adata, key).one(comparison)
    table = by_score(test.table).dropna(subset="score")
    names = Genes(adata, gene_symbols).labels[table.index]
    n_labels = options.whole("n_labels", n_labels, 0, 200)
    if table.empty:
        raise ValueError("None of these genes was tested as a driver.")
    points = table[["shift", "score"]].to_numpy()
    called = table["called"].to_numpy()

    panel = Panel(title, legend_loc, palette, ax, show)
    keys = None
    if color is None:
        ways = np.select([~called, table["score"] < 0], ["none", "down"], "up")
        way_names = {"up": "above prediction" if test.is_signed else "called", "down": "below prediction"}
        _drawing.draw_by_direction(panel, points, ways, way_names, called_area=26)
    else:
        colours, keys = _drawing.by_column(panel, adata, color, table.index.to_numpy())
        _drawing.draw_points(panel, points[::-1], colours[::-1])  # the strongest on top
    panel.ax.axhline(0, color="0.4", ls="--", lw=0.8)
    what = "Shift" if test.is_signed else "Size of the shift"
    units = " (log2)" if test.result.is_in_log2 else ""
    panel.ax.set(xlabel=f"{what} observed{units}", ylabel="Driver score: the part left unexplained")
    panel.ax.margins(0.1)
    panel.legend(keys)
    _drawing.label_points(panel, points[called], names[called][:n_labels])
    return panel.finish(contrast_label(test))
