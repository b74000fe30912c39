from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._store.results import for_each_comparison
from .._store.view import View, gene_table
from .._util import options
from .._util.docs import documented

MAX_CLIQUES = 1_000_000


@documented
def neighborhood(
    adata: AnnData,
    gene: str,
    radius: int = 1,
    *,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> pd.DataFrame:
    """The genes within `radius` edges of a gene, nearest first and the gene itself included.

    Parameters
    ----------
    adata
        With a graph.
    gene
        The centre.
    radius
        The most edges between the centre and a gene.
    gene_symbols
        A column of `.var` by which genes may be named, and to add as `symbol`.
    {key}
    {diff_key}
    {comparison_or_all}

    Returns
    -------
    A row for each gene, indexed by name, with its `distance` and the gene `via` which it is reached. Once
    computed, also the `partial_corr` of that edge, and the test's `class`, `effect`, `de_pval` and `dc_pval`.

    See Also
    --------
    annggm.pl.neighborhood : Draws it.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> int(ag.get.neighborhood(adata, "209016_s_at", radius=2)["distance"].max())
    2
    """
    radius = options.whole("radius", radius, 0)

    def of_comparison(name: str | None) -> pd.DataFrame:
        view = View(adata, key, diff_key, gene_symbols, comparison=name, or_borrowed=True)
        distances, previous = view.distances(view.find(gene), radius)
        return _reached(view, np.flatnonzero(np.isfinite(distances)), distances, previous)

    return for_each_comparison(adata, diff_key, comparison, of_comparison)


@documented
def nearest(
    adata: AnnData,
    gene: str,
    among: str | Iterable[str] = "DE",
    *,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> pd.DataFrame:
    """The called genes that are fewest edges away from a gene, other than the gene itself.

    Parameters
    ----------
    adata
        With a graph.
    gene
        Where to start.
    among
        ``"DE"``, ``"DC"``, ``"both"`` or ``"any"`` of the calls; a boolean column of `.var`; or a list of
        genes.
    gene_symbols
        A column of `.var` by which genes may be named, and to add as `symbol`.
    {key}
    {diff_key}
    {comparison_or_all}

    Returns
    -------
    All the genes that tie for nearest, as in :func:`~annggm.get.neighborhood`. It is empty if none can be
    reached.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> int(ag.get.nearest(adata, "209016_s_at", among=adata.var_names)["distance"].max())
    1
    """
    among = among if isinstance(among, str) else list(among)

    def of_comparison(name: str | None) -> pd.DataFrame:
        view = View(adata, key, diff_key, gene_symbols, comparison=name)
        distances, previous = view.distances(view.find(gene))
        candidates = view.choose(among)
        candidates = candidates[np.isfinite(distances[candidates]) & (distances[candidates] > 0)]
        closest = candidates[distances[candidates] == distances[candidates].min(initial=np.inf)]
        return _reached(view, closest, distances, previous)

    return for_each_comparison(adata, diff_key, comparison, of_comparison)


def _reached(view: View, positions: Ints, distances: Floats, previous: Ints) -> pd.DataFrame:
    """The table of some genes, from their `View.distances`."""
    positions = positions[np.argsort(distances[positions], kind="stable")]
    is_centre = distances[positions] == 0
    via = np.where(is_centre, 0, previous[positions])
    columns = {
        "distance": distances[positions].astype(np.int64),
        "via": np.where(is_centre, "", view.genes.names[via]),
    }
    partial_corr = view.on_edges("partial_corr", via, positions)
    if partial_corr is not None:
        columns["partial_corr"] = np.where(is_centre, np.nan, partial_corr)
    if view.tests is not None:
        for name in ("class", "effect", "de_pval", "dc_pval"):
            columns[name] = view.tests[name].array[positions]
    return gene_table(view.genes, positions, columns)


@documented
def shortest_path(
    adata: AnnData, source: str, target: str, *, gene_symbols: str | None = None, key: str = "ggm"
) -> list[str]:
    """A path with the fewest edges between two genes.

    Parameters
    ----------
    adata
        With a graph.
    source
        The first gene.
    target
        The last gene.
    {gene_symbols}
    {key}

    Returns
    -------
    The `var_names` along the path, both ends included, or an empty list if there is no path.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> a, b = ag.get.edges_df(adata).iloc[0]
    >>> ag.get.shortest_path(adata, a, b) == [a, b]
    True
    """
    view = View(adata, key, gene_symbols=gene_symbols)
    path = [view.find(source)]
    distances, following = view.distances(view.find(target))
    if np.isinf(distances[path[0]]):
        return []
    while distances[path[-1]] > 0:
        path.append(int(following[path[-1]]))
    return view.genes.names[path].tolist()


@documented
def clusters(
    adata: AnnData,
    among: str | Iterable[str] = "DE",
    *,
    min_size: int = 1,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> list[list[str]]:
    """The sets of called genes that are connected through one another.

    Parameters
    ----------
    adata
        With a graph.
    among
        As in :func:`~annggm.get.nearest`.
    min_size
        The fewest genes in a cluster.
    {gene_symbols}
    {key}
    {diff_key}
    {comparison}

    Returns
    -------
    The `var_names` of each cluster, largest first.

    See Also
    --------
    annggm.pl.cluster : Draws one.
    annggm.tl.modules : Groups all genes, called or not.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> sum(map(len, ag.get.clusters(adata, among=adata.var_names[:50])))
    50
    """
    view = View(adata, key, diff_key, gene_symbols, comparison=comparison)
    min_size = options.whole("min_size", min_size, 1)
    return [
        view.genes.names[members].tolist()
        for members in view.components(view.choose(among))
        if members.size >= min_size
    ]


@documented
def cliques(
    adata: AnnData,
    gene: str | None = None,
    *,
    min_size: int = 2,
    gene_symbols: str | None = None,
    key: str = "ggm",
) -> list[list[str]]:
    """The maximal sets of genes that are all neighbours of one another.

    Parameters
    ----------
    adata
        With a graph.
    gene
        Keep only the cliques that hold this gene.
    min_size
        The fewest genes in a clique. With 1, genes without neighbours count.
    {gene_symbols}
    {key}

    Returns
    -------
    The `var_names` of each clique, largest first.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> len(ag.get.cliques(adata, min_size=3)[-1])
    3
    """
    import networkx as nx

    view = View(adata, key, gene_symbols=gene_symbols)
    min_size = options.whole("min_size", min_size, 1)
    among = view.included
    if gene is not None:
        among = np.intersect1d(among, view.within(view.find(gene), 1))
    graph = nx.Graph()
    graph.add_edges_from(np.column_stack(view.edges(among)).tolist())
    graph.add_nodes_from(among.tolist())
    found = list(islice(nx.find_cliques(graph), MAX_CLIQUES + 1))
    if len(found) > MAX_CLIQUES:
        raise ValueError(f"The graph has over {MAX_CLIQUES:,} maximal cliques. Ask for those of one gene.")
    kept = view.largest_first(np.sort(members) for members in found if len(members) >= min_size)
    return [view.genes.names[members].tolist() for members in kept]
