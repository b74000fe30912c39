from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.cluster import hierarchy

from .._core.base.arrays import Floats, Ints
from .._core.base.parallel import SERIAL
from .._core.correp import clustering, matrix
from .._core.correp.profiles import profiles
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import current_values, stored_correlations, stored_estimator
from .._util.docs import documented
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_GENES = 5000
_CLUSTER_COLOURS = (
    _style.ORANGE,
    _style.SKY,
    _style.GREEN,
    _style.PURPLE,
    _style.BLUE,
    _style.VERMILION,
    "#F0E442",
    "black",
)


@documented
def correp_heatmap(
    adata: AnnData,
    genes: Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "correp",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the correlations as a heat map, ordered by a dendrogram.

    The tree is that of :func:`~annggm.tl.correp_cluster` if it covers these genes, and is otherwise grown for
    the plot. Up to 60 genes are labelled.

    Parameters
    ----------
    adata
        With correlations.
    genes
        The genes to draw, at most 5,000. The default is all.
    {gene_labels}
    {key_of_correp}
    {ax}
    {show}

    Returns
    -------
    The heat map's axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(n_pairs=10)
    >>> ag.tl.correp(adata)
    >>> ax = ag.pl.correp_heatmap(adata, show=False)
    """
    axis, _ = stored_correlations(adata, key)
    stored, names, frame = adata.uns[key], Genes(adata, gene_symbols, axis), getattr(adata, axis)
    used = np.flatnonzero(slots.read(adata, axis, key, "n_replicates", "tl.correp") > 0)
    items = used if genes is None else np.intersect1d(names.find_all(genes), used)
    if items.size > MAX_GENES:
        raise ValueError(
            f"{items.size:,} genes are too many to read. Choose at most {MAX_GENES:,} with genes=."
        )
    correlations = _correlations(adata, key, items)
    defined = ~np.isnan(correlations.diagonal())
    items, correlations = items[defined], correlations[np.ix_(defined, defined)]
    if items.size < 2:
        raise ValueError("A heat map needs at least two genes that have correlations.")
    method = stored.get("cluster", {}).get("method", "diana")
    reusable = "linkage" in stored and items.size == used.size and not slots.changed_axes(adata, stored)
    tree = stored["linkage"] if reusable else clustering.linkage(correlations.copy(), method)
    order = hierarchy.leaves_list(tree)

    drawn = _style.axes(ax, (7.5, 7.5))
    image = drawn.imshow(correlations[np.ix_(order, order)], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    labels = [_style.as_label(label) for label in names.labels[items[order]]] if items.size <= 60 else []
    drawn.set_xticks(range(len(labels)), labels, rotation=90, fontsize=7)
    drawn.set_yticks(range(len(labels)), labels, fontsize=7)
    drawn.set_xlabel(f"{items.size:,} {'genes' if axis == 'var' else 'samples'}")
    drawn.figure.colorbar(image, drawn.inset_axes((1.03, 0, 0.03, 0.45)), label="Correlation ρ")
    _draw_tree(drawn.inset_axes((0, 1.04, 1, 0.2)), tree, order)
    if (column := slots.name(key, "cluster")) in frame:
        _draw_clusters(drawn, pd.Categorical(frame[column].iloc[items[order]]))
    return _style.finish(drawn, ax, show)


def _correlations(adata: AnnData, key: str, items: Ints) -> Floats:
    """All pairs among `items`. Those that a sparse matrix dropped are not zero, so they are recomputed."""
    stored = stored_correlations(adata, key)[1]
    if not sparse.issparse(stored):
        return np.asarray(stored[np.ix_(items, items)])
    scaled = profiles(current_values(adata, key, items), stored_estimator(adata.uns[key]))[0]
    return matrix.dense(scaled, SERIAL, "Choose fewer genes.")


def _draw_tree(ax: Axes, tree: Floats, order: Ints) -> None:
    # SciPy's dendrogram recurses, and overflows the stack on the long chains that DIANA can give.
    from matplotlib.collections import LineCollection

    x, y = np.argsort(order).astype(float).tolist(), [0.0] * order.size
    brackets = []
    for (a, b), height in zip(tree[:, :2].astype(int), tree[:, 2], strict=True):
        brackets.append([(x[a], y[a]), (x[a], height), (x[b], height), (x[b], y[b])])
        x.append((x[a] + x[b]) / 2)
        y.append(height)
    ax.add_collection(LineCollection(brackets, colors="0.25", linewidths=0.7))
    ax.set(xlim=(-0.5, order.size - 0.5), ylim=(0, 1.05 * max(*y, 0.01)), xticks=[], ylabel="1 − ρ")
    _style.axes(ax).spines["bottom"].set_visible(False)


def _draw_clusters(ax: Axes, clusters: Any) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    palette = np.array([to_rgb(colour) for colour in _CLUSTER_COLOURS])
    strip = ax.inset_axes((0, 1.008, 1, 0.025))
    strip.imshow(palette[clusters.codes[None] % len(palette)], aspect="auto", interpolation="nearest")
    strip.set_axis_off()
    if len(clusters.categories) <= len(palette):
        _style.legend_beside(
            ax,
            [
                Patch(color=_CLUSTER_COLOURS[k], label=f"cluster {name}")
                for k, name in enumerate(clusters.categories)
            ],
        )


@documented
def correp_pair(
    adata: AnnData,
    gene_a: str,
    gene_b: str,
    *,
    gene_symbols: str | None = None,
    key: str = "correp",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw every replicate of two genes across the conditions, with lines through their means.

    Each gene is standardised, so that the two share an axis.

    Parameters
    ----------
    adata
        With correlations.
    gene_a
        One gene.
    gene_b
        The other.
    {gene_labels}
    {key_of_correp}
    {ax}
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates()
    >>> ag.tl.correp(adata)
    >>> ax = ag.pl.correp_pair(adata, "x_0", "y_0", show=False)
    """
    axis, _ = stored_correlations(adata, key)
    names = Genes(adata, gene_symbols, axis)
    pair = np.array([names.find(gene_a), names.find(gene_b)])
    if not slots.read(adata, axis, key, "n_replicates", "tl.correp").iloc[pair].all():
        raise ValueError(f"{gene_a!r} or {gene_b!r} was left out of tl.correp.")
    values, rho = current_values(adata, key, pair), _correlations(adata, key, pair)[0, 1]
    reliabilities = slots.read(adata, axis, key, "reliability", "tl.correp").to_numpy()[pair]
    drawn, places = _style.axes(ax, (8, 4)), np.arange(values.shape[2])
    for k, (colour, marker, dashes) in enumerate(((_style.BLUE, "o", "-"), (_style.ORANGE, "^", "--"))):
        scaled, x = (values[k] - np.nanmean(values[k])) / np.nanstd(values[k]), places + 0.24 * (k - 0.5)
        label = f"{_style.as_label(names.labels[pair[k]])}\nreliability {reliabilities[k]:.2f}"
        drawn.scatter(
            np.tile(x, len(scaled)), scaled.ravel(), 16, colour, marker=marker, lw=0, alpha=0.75, label=label
        )
        drawn.plot(x, np.nanmean(scaled, axis=0), color=colour, ls=dashes, lw=1.2)
    if axis == "var" and places.size <= 40:
        drawn.set_xticks(places, [_style.as_label(name) for name in adata.obs_names], rotation=90, fontsize=8)
    drawn.set(
        xlabel="Condition" if axis == "var" else "Gene", ylabel="Standardised value", title=f"ρ = {rho:.2f}"
    )
    _style.legend_beside(drawn)
    return _style.finish(drawn, ax, show)


@documented
def reliability(
    adata: AnnData, *, key: str = "correp", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw the distribution of the genes' reliabilities: the correlation between two replicates.

    Parameters
    ----------
    adata
        With correlations.
    {key_of_correp}
    {ax}
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(n_pairs=100)
    >>> ag.tl.correp(adata)
    >>> ax = ag.pl.reliability(adata, show=False)
    """
    axis, _ = stored_correlations(adata, key)
    values = slots.read(adata, axis, key, "reliability", "tl.correp").dropna().to_numpy()
    if not values.size:
        raise ValueError("No gene has a reliability: that takes at least two replicates.")
    drawn, median = _style.axes(ax), float(np.median(values))
    drawn.hist(values, 30, range=(min(values.min(), 0), max(values.max(), 1)), color=_style.SKY)
    drawn.axvline(median, color=_style.VERMILION, ls="--", label=f"median {median:.2f}")
    drawn.set(
        xlabel="Reliability (correlation between two replicates)",
        ylabel="Genes" if axis == "var" else "Samples",
    )
    drawn.legend(frameon=False)
    return _style.finish(drawn, ax, show)
