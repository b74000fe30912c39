from __future__ import annotations

import heapq
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from .._core.base.arrays import Floats, Ints
from .._core.base.graphs import degrees, n_edges, neighbors_of
from .._store import slots
from .._store.gene_tables import by_evidence
from .._store.modules import module_genes, stored_links
from .._store.network import DOUBTFUL
from .._store.view import View
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Edges: TypeAlias = tuple[Ints, Ints]

_LINK_COLOUR = "#cfe3f2"
_MOST_IN_FULL = 20  # genes, among which every edge is drawn
_NODES_AN_EXTRA_EDGE = 5  # with more genes, one edge for so many is drawn beyond those that join them


@documented
def neighborhood(
    adata: AnnData,
    gene: str,
    radius: int = 1,
    *,
    max_genes: int = 60,
    color: str | None = None,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the genes within `radius` edges of a gene.

    A node's colour is its call, and it points up or down with its effect. Edges show the sign and size of the
    partial correlation, and are faint if their q-value is above 0.05.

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
    {color}
    {gene_labels}
    {key}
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
    >>> ag.tl.precision(adata)
    >>> ax = ag.pl.neighborhood(adata, "209016_s_at", radius=2, show=False)
    """
    view = View(adata, key, diff_key, gene_symbols, comparison=comparison, or_borrowed=True)
    centre = view.find(gene)
    members = view.within(centre, options.whole("radius", radius, 0))
    nodes = _nearest(view, members, centre, max_genes)
    panel = Panel(title, legend_loc, palette, ax, show, _drawing.size_for(nodes.size))
    _draw(panel, adata, view, nodes, view.edges(nodes), color, mark_first=True)
    name = _style.as_label(view.genes.labels[centre])
    if centre not in view.included:
        return panel.finish(f"{name} was left out of the network")
    return panel.finish(f"Neighbourhood of {name}, radius {radius} ({_count(nodes, members)})")


@documented
def cluster(
    adata: AnnData,
    gene: str | None = None,
    *,
    among: str | Iterable[str] = "DE",
    module: str | int | None = None,
    max_genes: int = 60,
    color: str | None = None,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
    modules_key: str = "modules",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a connected cluster of called genes, or a module.

    Of a large one, it draws the strongest edges that hold the genes together and a few more, and the title
    says how many. A module is held together by correlations, of which the graph's edges are only a few. So
    pale lines also join each gene to the more central ones that it follows best, and the hub is ringed.

    Parameters
    ----------
    adata
        With a graph and test results.
    gene
        A gene of the cluster. The default is the largest cluster.
    among
        As in :func:`~annggm.get.nearest`.
    module
        A module of :func:`~annggm.tl.modules`, to draw in place of a cluster.
    max_genes
        Beyond this many, it draws a module's most central genes. In a cluster it follows the strongest edges
        from `gene`, or from the gene with the most evidence.
    {color}
    {gene_labels}
    {key}
    {diff_key}
    {comparison}
    modules_key
        The modules' key in `.uns`.
    {figure}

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
    view = View(adata, key, diff_key, gene_symbols, comparison=comparison, or_borrowed=True)
    centre = None if gene is None else view.find(gene)
    links = None
    if module is None:
        members = _component(view, among, centre)
        first = _leading(view, members) if centre is None else centre
        nodes = _nearest(view, members, first, max_genes, step=0)
        kind = _style.as_label(among) if isinstance(among, str) else "chosen"
        own_title = f"{'Largest' if gene is None else 'A'} cluster of {kind} genes"
    else:
        members = module_genes(adata, modules_key, module)
        if centre is not None and centre not in members:
            raise ValueError(f"{gene!r} is not in module {module}.")
        links = stored_links(adata, modules_key)
        nodes = _most_central(members, links, centre, max_genes)
        if nodes.size > _MOST_IN_FULL:
            links = _best_links(links)
        own_title = f"Module {module}"
    panel = Panel(title, legend_loc, palette, ax, show, _drawing.size_for(nodes.size))
    edges = view.edges(nodes)
    kept = _backbone(view, nodes, edges, links)
    _draw(panel, adata, view, nodes, kept, color, links, mark_first=gene is not None or module is not None)
    of_edges = "" if kept[0].size == edges[0].size else f"; {kept[0].size} of their {edges[0].size:,} edges"
    return panel.finish(f"{own_title} ({_count(nodes, members)}{of_edges})")


def _best_links(links: sparse.csr_matrix) -> sparse.csr_matrix:
    """Only the strongest of each gene's."""
    entries = links.tocoo()
    is_best = entries.data == links.max(axis=1).toarray().ravel()[entries.row]
    return sparse.csr_matrix(
        (entries.data[is_best], (entries.row[is_best], entries.col[is_best])), links.shape
    )


def _leading(view: View, members: Ints) -> int:
    """The gene with the most evidence, or without a test the hub."""
    if view.tests is None:
        return int(members[degrees(view.graph[members][:, members]).argmax()])
    return int(members[by_evidence(view.tests.iloc[members])[0]])


def _backbone(view: View, nodes: Ints, edges: Edges, links: sparse.csr_matrix | None) -> Edges:
    """All edges among a few genes. Among many, the strongest that join them, and a few more."""
    if nodes.size <= _MOST_IN_FULL:
        return edges
    rows, columns = edges
    parts = DisjointSet(nodes.tolist())
    if links is not None:  # they join their genes already
        for first, second in zip(*links[nodes][:, nodes].nonzero(), strict=True):
            parts.merge(nodes[first], nodes[second])
    order = np.argsort(-_strengths(view, rows, columns), kind="stable")
    joins = np.array([parts.merge(rows[at], columns[at]) for at in order], bool)
    kept = np.sort(np.r_[order[joins], order[~joins][: nodes.size // _NODES_AN_EXTRA_EDGE]])
    return rows[kept], columns[kept]


def _strengths(view: View, rows: Ints, columns: Ints) -> Floats:
    """All edges are alike in a graph that has no precision matrix."""
    partial_corr = view.on_edges("partial_corr", rows, columns)
    return np.zeros(rows.size) if partial_corr is None else np.abs(partial_corr)


def _component(view: View, among: str | Iterable[str], centre: int | None) -> Ints:
    for part in view.components(view.choose(among)):
        if centre is None or centre in part:
            return part
    kind = among if isinstance(among, str) else "chosen"
    if centre is None:
        raise ValueError(f"There are no {kind} genes to draw.")
    raise ValueError(f"{view.genes.labels[centre]!r} is not among the {kind} genes.")


@documented
def degree(
    adata: AnnData,
    *,
    key: str = "ggm",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how many genes have each number of neighbours.

    Parameters
    ----------
    adata
        With a graph.
    {key}
    {figure}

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
    n_neighbors, counts = np.unique(degrees(view.graph)[view.included], return_counts=True)
    panel = Panel(title, legend_loc, palette, ax, show)
    panel.ax.bar(n_neighbors, counts, color=panel.colours({"genes": _style.BLUE})["genes"])
    panel.ax.set(yscale="log", xlabel="Neighbours", ylabel="Genes")
    panel.ax.set_ylim(bottom=0.7)
    panel.ax.locator_params(axis="x", integer=True)
    return panel.finish(f"{view.included.size:,} genes, {n_edges(view.graph):,} edges")


@documented
def edge_fdr(
    adata: AnnData,
    *,
    key: str = "ggm",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how many edges pass at each false discovery rate, as not chance and as direct.

    Parameters
    ----------
    adata
        With q-values from :func:`~annggm.tl.edge_test`.
    {key}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.edge_test(adata)
    >>> ax = ag.pl.edge_fdr(adata, show=False)
    """
    slots.record(adata, key, "network")
    qvalues = sparse.triu(slots.read(adata, "varp", key, "edge_qval", "tl.edge_test")).data
    of_direct = adata.varp.get(slots.name(key, "edge_qval_direct"))
    panel = Panel(title, legend_loc, palette, ax, show)
    colours = panel.colours({"edges": _style.BLUE, "level": _style.VERMILION, "direct": _style.ORANGE})
    _draw_passing(panel, qvalues, colours["edges"], "not chance")
    found = f"{(qvalues <= DOUBTFUL).sum():,} of {qvalues.size:,} edges have q ≤ {DOUBTFUL}"
    if of_direct is not None:
        direct_qvalues = sparse.triu(of_direct).data
        _draw_passing(panel, direct_qvalues, colours["direct"], "direct")
        found += f"; {(direct_qvalues <= DOUBTFUL).sum():,} direct"
    panel.ax.axvline(DOUBTFUL, color=colours["level"], ls="--", lw=1, label=f"q = {DOUBTFUL}")
    panel.ax.set(xlabel="Estimated false discovery rate (q)", ylabel="Edges that pass")
    panel.ax.set(xlim=(0, 1.05 * qvalues.max(initial=1.5 * DOUBTFUL)), ylim=(0, 1.05 * max(qvalues.size, 1)))
    panel.ax.locator_params(axis="y", integer=True)
    panel.legend()
    return panel.finish(found if qvalues.size else "No edges")


def _draw_passing(panel: Panel, qvalues: Floats, colour: Any, label: str) -> None:
    rates, counts = np.unique(qvalues[qvalues < 1], return_counts=True)  # a q-value of 1 is no pass
    passing = np.r_[0, counts.cumsum()]
    panel.ax.step(np.r_[0, rates, 1], np.r_[passing, passing[-1]], where="post", color=colour, label=label)


def _nearest(view: View, members: Ints, centre: int, most: int, step: int = 1) -> Ints:
    """Up to `most` members that stay connected: the nearest first, then the most strongly linked.

    `step` is an edge's length. With 0 only the strengths count, and a hub's weak edges cannot fill the
    figure.
    """
    most = options.whole("max_genes", most, 1, _drawing.MAX_GENES)
    unvisited = {centre, *members.tolist()}
    kept: list[int] = []
    frontier = [(0, 0.0, centre)]  # distance, minus the link's strength, gene
    while frontier and len(kept) < most:
        distance, _, gene = heapq.heappop(frontier)
        if gene not in unvisited:
            continue
        unvisited.remove(gene)
        kept.append(gene)
        neighbors = neighbors_of(view.graph, gene)
        strengths = _strengths(view, np.full(neighbors.size, gene), neighbors)
        for neighbor, strength in zip(neighbors.tolist(), strengths, strict=True):
            if neighbor in unvisited:
                heapq.heappush(frontier, (distance + step, -strength, neighbor))
    return np.array(kept)


def _most_central(members: Ints, links: sparse.csr_matrix, first: int | None, most: int) -> Ints:
    """A module's hubs, from the top down. Before them go `first` and the genes that join it to the top."""
    path = [] if first is None else [first]
    while path and (closer := links[path[-1]]).nnz:
        path.append(int(closer.indices[closer.data.argmax()]))
    in_order = np.array(list(dict.fromkeys([*path, *members.tolist()])))
    return in_order[: options.whole("max_genes", most, 1, _drawing.MAX_GENES)]


def _count(nodes: Ints, members: Ints) -> str:
    total = counted(members.size, "gene")
    return total if nodes.size == members.size else f"{nodes.size} of {total}"


def _width(partial_corr: Any) -> Any:
    return 0.4 + 3.5 * np.abs(partial_corr)


def _draw_edges(panel: Panel, segments: Floats, values: dict[str, Floats]) -> list[Any]:
    """Return the legend's entries."""
    doubtful = values.get("qval", np.zeros(len(segments))) > DOUBTFUL
    partial_corr = values.get("partial_corr")
    keys = []
    if partial_corr is None:
        _drawing.draw_lines(panel, segments, "0.5", "-", 1, doubtful)
    else:
        for chosen, colour, dashes, sign in (
            (partial_corr >= 0, "0.35", "-", "positive"),
            (partial_corr < 0, _style.VERMILION, "--", "negative"),
        ):
            widths = _width(partial_corr[chosen])
            _drawing.draw_lines(panel, segments[chosen], colour, dashes, widths, doubtful[chosen])
            keys.append(_style.key(f"{sign} partial corr.", colour, ls=dashes))
        keys.append(_style.key("of size 0.8", "0.35", lw=_width(0.8)))
    if doubtful.any():
        keys.append(_style.key(f"q > {DOUBTFUL}", "0.35", alpha=_drawing.FAINT))
    return keys


def _draw_links(panel: Panel, points: Floats, links: sparse.coo_matrix) -> list[Any]:
    """Return the legend's entries."""
    if not links.nnz:
        return []
    segments = points[np.column_stack([links.row, links.col])]
    _drawing.draw_lines(panel, segments, _LINK_COLOUR, "-", 2.5, np.zeros(links.nnz, bool))
    label = f"correlated, r = {links.data.min():.2f} to {links.data.max():.2f}"
    return [_style.key(label, _LINK_COLOUR, lw=2.5)]


def _draw(
    panel: Panel,
    adata: AnnData,
    view: View,
    nodes: Ints,
    edges: Edges,
    color: str | None,
    links: sparse.csr_matrix | None = None,
    *,
    mark_first: bool,
) -> None:
    rows, columns = edges
    place = np.zeros(view.graph.shape[0], int)
    place[nodes] = np.arange(nodes.size)
    ends = np.column_stack([place[rows], place[columns]])
    among_nodes = sparse.coo_matrix((nodes.size, nodes.size) if links is None else links[nodes][:, nodes])
    all_ends = np.vstack([ends, np.column_stack([among_nodes.row, among_nodes.col])])
    points = _drawing.layout(nodes.size, all_ends)

    link_keys = _draw_links(panel, points, among_nodes)
    edge_keys = _draw_edges(panel, points[ends], view.edge_columns(rows, columns))
    radius, keys = _drawing.draw_nodes(panel, adata, nodes, points, view.tests, color)
    labels = view.genes.labels[nodes]
    _drawing.draw_labels(panel, points, labels, radius, points[all_ends], mark_first=mark_first)
    panel.legend(keys + link_keys + edge_keys, inside="lower")
