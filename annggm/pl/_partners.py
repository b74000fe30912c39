from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._store.network import DOUBTFUL
from .._store.partners import PartnersView
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"partner": "0.3", "among": _style.SKY}


@documented
def partners(
    adata: AnnData,
    gene: str,
    *,
    max_genes: int = 15,
    color: str | None = None,
    gene_symbols: str | None = None,
    key: str = "partners",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a gene's closest partners, and how they are linked among themselves.

    A line's width shows the whitened correlation. Lines to the gene are faint and dashed if their q-value is
    above 0.05. Among the partners, only the stored pairs that pass are drawn.

    Parameters
    ----------
    adata
        With the result of :func:`~annggm.tl.partners`.
    gene
        The centre.
    max_genes
        The most partners to draw.
    color
        A column of `.var` by which to colour the genes.
    {gene_labels}
    {key_of_partners}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli(n_genes=500)
    >>> ag.tl.partners(adata)
    >>> ax = ag.pl.partners(adata, "thiC", show=False)
    """
    view = PartnersView(adata, key, None, gene_symbols)
    centre = view.find(gene)
    others = view.closest(centre)[: options.whole("max_genes", max_genes, 1, _drawing.MAX_GENES)]
    nodes = np.concatenate([[centre], others])
    to_centre = view.edge_columns(np.full(others.size, centre), others)
    view.keep_edges(DOUBTFUL)
    rows, columns = view.edges(others)

    place = np.zeros(adata.n_vars, int)
    place[nodes] = np.arange(nodes.size)
    spokes = np.column_stack([np.zeros(others.size, int), place[others]])
    rim = np.column_stack([place[rows], place[columns]])
    points = _ring(others.size, rim - 1)
    panel = Panel(title, legend_loc, palette, ax, show, _drawing.size_for(nodes.size))
    colours = panel.colours(_COLOURS)
    # These are many, so they are thinner, and lie under the lines to the gene.
    widths = _width(view.edge_columns(rows, columns)["corr"]) / 2
    _drawing.draw_lines(panel, points[rim], colours["among"], "-", widths, np.zeros(len(rim), bool))
    keys = _draw_spokes(panel, points[spokes], to_centre, colours["partner"])
    if rim.size:
        keys.append(_style.key("among the partners", colours["among"]))
    radius, node_keys = _drawing.draw_nodes(panel, adata, nodes, points, None, color)
    segments = points[np.vstack([spokes, rim])]
    _drawing.draw_labels(panel, points, view.genes.labels[nodes], radius, segments, mark_first=True)
    panel.legend(node_keys + keys, inside="lower")
    n_passing = (to_centre["qval"] <= DOUBTFUL).sum()
    name = _style.as_label(view.genes.labels[centre])
    return panel.finish(
        f"{counted(others.size, 'closest partner')} of {name}; {n_passing} with q ≤ {DOUBTFUL}"
    )


def _ring(count: int, links: Ints) -> Floats:
    """The centre, and then `count` points around it, of which those that are linked stand together."""
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(links.tolist())
    order = list(nx.utils.cuthill_mckee_ordering(graph))
    angles = np.pi / 2 - 2 * np.pi * np.argsort(order) / max(count, 1)
    return np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])


def _width(correlations: Floats) -> Floats:
    return 0.3 + 3.5 * correlations


def _draw_spokes(panel: Panel, segments: Floats, values: dict[str, Floats], colour: Any) -> list[Any]:
    """Return the legend's entries."""
    keys = []
    passes = values["qval"] <= DOUBTFUL
    for chosen, dashes, relation in ((passes, "-", "≤"), (~passes, "--", ">")):
        if not chosen.any():
            continue
        correlations = values["corr"][chosen]
        _drawing.draw_lines(panel, segments[chosen], colour, dashes, _width(correlations), ~passes[chosen])
        label = f"q {relation} {DOUBTFUL}; r = {correlations.min():.2f} to {correlations.max():.2f}"
        keys.append(_style.key(label, colour, ls=dashes, alpha=1 if dashes == "-" else _drawing.FAINT))
    return keys
