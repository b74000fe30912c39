from __future__ import annotations

import heapq
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._store.view import View
from .._util import options
from .._util.docs import documented
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_GENES = 500


@documented
def neighborhood(
    adata: AnnData,
    gene: str,
    radius: int = 1,
    *,
    max_genes: int = 60,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str = "diff",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the genes within `radius` edges of a gene: nodes by class, edges by sign and strength.

    Parameters
    ----------
    adata
        With a graph, and preferably a precision matrix and test results.
    gene
        The centre.
    radius
        The most edges between the centre and a gene.
    max_genes
        Beyond this many, only the nearest and most strongly linked are drawn, and the title says so.
    {gene_labels}
    {key}
    {diff_key}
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
    >>> ax = ag.pl.neighborhood(adata, "209016_s_at", radius=2, show=False)
    """
    view = View(adata, key, diff_key, gene_symbols)
    centre = view.genes.find(gene)
    members = np.flatnonzero(np.isfinite(view.distances(centre, options.whole("radius", radius, 0))[0]))
    title = f"Neighbourhood of {_style.as_label(view.genes.labels[centre])}, radius {radius}"
    return _style.finish(_draw(view, members, centre, max_genes, title, ax, mark_centre=True), ax, show)


@documented
def cluster(
    adata: AnnData,
    gene: str | None = None,
    *,
    among: str | Iterable[str] = "DE",
    max_genes: int = 60,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str = "diff",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a connected cluster of called genes.

    Parameters
    ----------
    adata
        With a graph and test results.
    gene
        A gene of the cluster. The default is the largest cluster.
    among
        As in :func:`~annggm.get.nearest`.
    max_genes
        Beyond this many, only those around `gene` or the best connected one are drawn, and the title says so.
    {gene_labels}
    {key}
    {diff_key}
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
    >>> ax = ag.pl.cluster(adata, among=adata.var_names[:100], show=False)
    """
    view = View(adata, key, diff_key, gene_symbols)
    centre, kind = (
        None if gene is None else view.genes.find(gene),
        _style.as_label(among) if isinstance(among, str) else "chosen",
    )
    members = next(
        (part for part in view.components(view.choose(among)) if centre is None or centre in part), None
    )
    if members is None:
        raise ValueError(
            f"There are no {kind} genes to draw."
            if gene is None
            else f"{gene!r} is not among the {kind} genes."
        )
    if centre is None:
        centre = int(members[np.diff(view.graph[members][:, members].indptr).argmax()])
    title = f"{'Largest cluster' if gene is None else 'A cluster'} of {kind} genes"
    return _style.finish(
        _draw(view, members, centre, max_genes, title, ax, mark_centre=gene is not None), ax, show
    )


@documented
def degree(
    adata: AnnData, *, key: str = "ggm", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw how many genes have each number of neighbours.

    Parameters
    ----------
    adata
        With a graph.
    {key}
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
    >>> ax = ag.pl.degree(adata, show=False)
    """
    view = View(adata, key)
    degrees, counts = np.unique(np.diff(view.graph.indptr)[view.included], return_counts=True)
    drawn = _style.axes(ax)
    drawn.bar(degrees, counts, color=_style.BLUE)
    drawn.set_yscale("log")
    drawn.set_ylim(bottom=0.7)
    drawn.locator_params(axis="x", integer=True)
    drawn.set(
        xlabel="Neighbours",
        ylabel="Genes",
        title=f"{view.included.size:,} genes, {view.graph.nnz // 2:,} edges",
    )
    return _style.finish(drawn, ax, show)


def _nearest(view: View, members: Ints, centre: int, most: int) -> Ints:
    """Up to `most` members that stay connected: the nearest first, then the most strongly linked."""
    allowed, kept, frontier = set(members.tolist()), dict[int, None](), [(0, 0.0, centre)]
    while frontier and len(kept) < most:
        distance, _, gene = heapq.heappop(frontier)
        if gene in kept:
            continue
        kept[gene] = None
        neighbors = view.graph[gene].indices
        partial = view.on_edges("partial_corr", np.full(neighbors.size, gene), neighbors)
        for at, other in enumerate(neighbors.tolist()):
            if other in allowed and other not in kept:
                heapq.heappush(frontier, (distance + 1, 0.0 if partial is None else -abs(partial[at]), other))
    return np.array(list(kept))


def _layout(view: View, nodes: Ints) -> Floats:
    import networkx as nx

    graph = nx.from_scipy_sparse_array(view.graph[nodes][:, nodes])
    start = nx.spring_layout(graph, seed=0, iterations=200)
    positions = nx.kamada_kawai_layout(graph, pos=start) if nodes.size > 1 else start
    points = np.array([positions[at] for at in range(nodes.size)])
    # The long axis goes across the page.
    points -= points.mean(axis=0)
    return points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]


def _draw_edges(ax: Axes, segments: Floats, partial: Floats | None) -> list[Any]:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    if partial is None:
        ax.add_collection(LineCollection(list(segments), colors="0.5", linewidths=1, zorder=1))
        return []

    def width(strength: Any) -> Any:
        return 0.4 + 3.5 * np.abs(strength)

    handles = []
    for sign, colour, dashes, name in (
        (1, "0.35", "-", "positive"),
        (-1, _style.VERMILION, "--", "negative"),
    ):
        chosen = (partial >= 0) == (sign > 0)
        if chosen.any():
            lines = LineCollection(list(segments[chosen]), linewidths=width(partial[chosen]), zorder=1)
            lines.set(color=colour, linestyle=dashes)
            ax.add_collection(lines)
        handles.append(Line2D([], [], color=colour, ls=dashes, label=f"{name} partial corr."))
    return handles + [
        Line2D([], [], color="0.35", lw=width(size), label=f"of size {size}") for size in (0.2, 0.8)
    ]


def _draw(
    view: View, members: Ints, centre: int, max_genes: int, title: str, ax: Axes | None, *, mark_centre: bool
) -> Axes:
    nodes = _nearest(view, members, centre, options.whole("max_genes", max_genes, 1, MAX_GENES))
    points, (rows, columns) = _layout(view, nodes), view.edges(nodes)
    place = np.zeros(view.graph.shape[0], int)
    place[nodes] = np.arange(nodes.size)
    side = float(np.clip(1.05 * np.sqrt(nodes.size), 3.8, 14))
    ax = _style.axes(ax, (1.2 * side + 1.7, side))
    segments = np.stack([points[place[rows]], points[place[columns]]], axis=1)
    edge_handles = _draw_edges(ax, segments, view.on_edges("partial_corr", rows, columns))
    classes = np.full(nodes.size, "none") if view.tests is None else view.tests["class"].to_numpy()[nodes]
    handles = []
    for name, (colour, marker, label) in _style.CLASS_STYLES.items():
        x, y = points[classes == name].T
        size = 60 if marker == "D" else 85
        handles.append(
            ax.scatter(x, y, size, colour, marker=marker, edgecolors="0.2", lw=0.6, label=label, zorder=2)
        )
    if mark_centre:
        ax.scatter(points[0, 0], points[0, 1], s=220, facecolors="none", edgecolors="black", lw=1, zorder=3)
    if handles := ([] if view.tests is None else handles) + edge_handles:
        _style.legend_beside(ax, handles)
    count = (
        f"{nodes.size} of {members.size:,} genes"
        if nodes.size < members.size
        else f"{nodes.size} gene{'s' * (nodes.size > 1)}"
    )
    ax.set_title(f"{title} ({count})")
    ax.margins(0.12)
    ax.set_axis_off()
    _style.place_labels(
        ax, points, list(view.genes.labels[nodes]), 6.5, bold_first=mark_centre, lines=segments
    )
    return ax
