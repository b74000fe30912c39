from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.cluster import hierarchy

from .._core.base.arrays import Floats, Ints, members_of, thinned
from .._core.base.parallel import SERIAL
from .._core.correp import clustering, matrix
from .._core.correp.profiles import profiles
from .._inputs.courses import course_codes
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import current_values, stored_correlations, stored_estimator
from .._store.records import CorrepRecord
from .._store.samples import require_same_samples
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_GENES = 5000
_MOST_LABELS = 60
_MOST_CONDITIONS = 40  # that are named
_MOST_COURSES = 100
_ROW_HEIGHT = 6  # standard deviations


@documented
def correp_heatmap(
    adata: AnnData,
    genes: Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "correp",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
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
    {figure}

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
    names = Genes(adata, gene_symbols, axis)
    used = np.flatnonzero(slots.read(adata, axis, key, "n_replicates", "tl.correp") > 0)
    items = used if genes is None else np.intersect1d(names.find_all(genes), used)
    if items.size > MAX_GENES:
        raise ValueError(
            f"{items.size:,} genes are too many to read. Choose at most {MAX_GENES:,} with genes=."
        )
    correlations = _correlations(adata, key, items)
    defined = ~np.isnan(correlations.diagonal())
    items = items[defined]
    correlations = correlations[np.ix_(defined, defined)]
    if items.size < 2:
        raise ValueError("A heat map needs at least two genes that have correlations.")
    tree = _tree(adata, key, correlations, of_all=items.size == used.size)
    order = hierarchy.leaves_list(tree)

    panel = Panel(title, legend_loc, palette, ax, show, (1.2, 1.55))
    _draw_matrix(panel, correlations[np.ix_(order, order)], names.labels[items[order]])
    panel.ax.set_xlabel(f"{items.size:,} {'genes' if axis == 'var' else 'samples'}")
    _draw_tree(panel.ax.inset_axes((0, 1.04, 1, 0.2)), tree, order)
    clusters = getattr(adata, axis).get(slots.name(key, "cluster"))
    if clusters is not None:
        _draw_clusters(panel, pd.Categorical(clusters.iloc[items[order]]))
    return panel.finish(y=1.25)


def _tree(adata: AnnData, key: str, correlations: Floats, *, of_all: bool) -> Floats:
    """The stored tree if it covers these genes, and else a new one."""
    record = CorrepRecord.load(adata, key)
    if of_all and record.linkage is not None and not record.changed_axes:
        return record.linkage
    return clustering.linkage(correlations.copy(), record.cluster_method or "diana")


def _draw_matrix(panel: Panel, correlations: Floats, names: Any) -> None:
    ax = panel.ax
    ax.grid(False)
    image = ax.imshow(correlations, cmap=panel.colour_map("RdBu_r"), vmin=-1, vmax=1, aspect="auto")
    labels = _style.as_labels(names) if len(names) <= _MOST_LABELS else []
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize="x-small")
    ax.set_yticks(range(len(labels)), labels, fontsize="x-small")
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.03, 0.45)), label="Correlation ρ")


def _correlations(adata: AnnData, key: str, items: Ints) -> Floats:
    """All pairs among `items`. Those that a sparse matrix dropped are not zero, so they are recomputed."""
    _, stored = stored_correlations(adata, key)
    if not sparse.issparse(stored):
        return np.asarray(stored[np.ix_(items, items)])
    scaled, _ = profiles(current_values(adata, key, items), stored_estimator(adata, key))
    return matrix.dense(scaled, SERIAL, "Choose fewer genes.")


def _draw_tree(ax: Axes, tree: Floats, order: Ints) -> None:
    # SciPy's dendrogram recurses, and overflows the stack on the long chains that DIANA can give.
    from matplotlib.collections import LineCollection

    x = np.argsort(order).astype(float).tolist()
    y = [0.0] * order.size
    brackets = []
    for (a, b), height in zip(tree[:, :2].astype(int), tree[:, 2], strict=True):
        brackets.append([(x[a], y[a]), (x[a], height), (x[b], height), (x[b], y[b])])
        x.append((x[a] + x[b]) / 2)
        y.append(height)
    ax.add_collection(LineCollection(brackets, colors="0.25", linewidths=0.7))
    ax.set(xlim=(-0.5, order.size - 0.5), ylim=(0, 1.05 * max(*y, 0.01)), xticks=[], ylabel="1 − ρ")
    ax.grid(False)
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def _draw_clusters(panel: Panel, clusters: Any) -> None:
    colours = _style.CYCLE
    _drawing.draw_strip(panel, [colours[code % len(colours)] for code in clusters.codes])
    if len(clusters.categories) <= len(colours):
        keys = zip(clusters.categories, colours, strict=False)
        panel.legend([_style.key(f"cluster {name}", colour, "s") for name, colour in keys], inside=None)


@documented
def correp_pair(
    adata: AnnData,
    gene_a: str,
    gene_b: str,
    *,
    gene_symbols: str | None = None,
    key: str = "correp",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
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
    {figure}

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
    require_same_samples(adata, key)
    values = current_values(adata, key, pair)
    rho = _correlations(adata, key, pair)[0, 1]
    reliabilities = slots.read(adata, axis, key, "reliability", "tl.correp").to_numpy()[pair]

    panel = Panel(title, legend_loc, palette, ax, show, (1.25, 1))
    places = np.arange(values.shape[2])
    colours = panel.colours({"gene_a": _style.BLUE, "gene_b": _style.ORANGE})
    styles = [(colours["gene_a"], "o", "-", -0.12), (colours["gene_b"], "^", "--", 0.12)]
    for at, (colour, marker, dashes, offset) in enumerate(styles):
        scaled = (values[at] - np.nanmean(values[at])) / np.nanstd(values[at])
        label = f"{_style.as_label(names.labels[pair[at]])}\nreliability {reliabilities[at]:.2f}"
        x = np.tile(places + offset, len(scaled))
        panel.ax.scatter(x, scaled.ravel(), 16, color=colour, marker=marker, lw=0, alpha=0.75, label=label)
        panel.ax.plot(places + offset, np.nanmean(scaled, axis=0), color=colour, ls=dashes, lw=1.2)
    _name_conditions(panel, adata, axis)
    panel.ax.set_ylabel("Standardised value")
    panel.legend()
    return panel.finish(f"ρ = {rho:.2f}")


@documented
def correp_profiles(
    adata: AnnData,
    *,
    max_clusters: int = 10,
    groupby: str | None = None,
    key: str = "correp",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each cluster's course across the conditions: its genes as thin lines, and their mean.

    A gene's replicates are averaged, and then standardised. A cluster's dashed line is at zero, and the next
    is 6 standard deviations below. At most 100 genes of a cluster are drawn, and all count in the mean.

    Parameters
    ----------
    adata
        With the clusters of :func:`~annggm.tl.correp_cluster`.
    max_clusters
        Draw only this many of the largest.
    groupby
        A column of `.obs`, such as the strain, whose levels each get their own line. By default, the line is
        parted where the columns show several courses over the same times or doses.
    {key_of_correp}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(n_pairs=10)
    >>> ag.tl.correp(adata)
    >>> ag.tl.correp_cluster(adata, 4)
    >>> ax = ag.pl.correp_profiles(adata, show=False)
    """
    axis, _ = stored_correlations(adata, key)
    clusters = slots.read(adata, axis, key, "cluster", "tl.correp_cluster")
    require_same_samples(adata, key)
    sizes = clusters.value_counts(sort=False).loc[lambda counts: counts > 0]
    largest = sizes.nlargest(options.whole("max_clusters", max_clusters, 1, 50))
    shown = sizes[sizes.index.isin(largest.index)]  # in the clusters' own order
    if shown.empty:
        raise ValueError("None of these genes is in a cluster.")
    if groupby is not None and axis != "var":
        raise ValueError("groupby parts the conditions, and these courses of samples run across the genes.")
    lines: list[Any] = members_of(course_codes(adata, groupby)) if axis == "var" else [slice(None)]

    panel = Panel(title, legend_loc, palette, ax, show, (1.1, max(0.7, 0.25 + shown.size / 5)))
    baselines = -_ROW_HEIGHT * np.arange(shown.size)
    colours = panel.category_colours(list(shown.index))
    for name, baseline in zip(shown.index, baselines, strict=True):
        courses = _standard_courses(current_values(adata, key, np.flatnonzero(clusters == name)))
        panel.ax.axhline(baseline, color="0.6", ls="--", lw=0.6)
        _draw_courses(panel, [baseline + courses[:, line] for line in lines], colours[str(name)], name)
    noun = "gene" if axis == "var" else "sample"
    panel.ax.set_yticks(baselines, [f"Cluster {name}\n{counted(size, noun)}" for name, size in shown.items()])
    _name_conditions(panel, adata, axis, lines)
    panel.ax.margins(0.02)
    which = "" if shown.size == sizes.size else f"the {shown.size} largest of "
    return panel.finish(f"Standardised courses of {which}{counted(sizes.size, 'cluster')}")


def _draw_courses(panel: Panel, parts: list[Floats], colour: Any, cluster: str) -> None:
    """Each part is genes x conditions. They stand side by side, and no line joins one to the next."""
    start = 0
    for part in parts:
        places = start + np.arange(part.shape[1])
        marker = "o" if places.size == 1 else ""  # a line of one point would not show
        panel.ax.plot(places, thinned(part, _MOST_COURSES).T, color=colour, lw=0.6, alpha=0.35)
        panel.ax.plot(places, part.mean(axis=0), color="0.1", lw=1.6, marker=marker, gid=f"mean of {cluster}")
        start += places.size


def _standard_courses(values: Floats) -> Floats:
    """Genes x conditions, from genes x replicates x conditions."""
    means = np.ma.masked_invalid(values).mean(axis=1)
    return (means - means.mean(axis=1, keepdims=True)) / means.std(axis=1, keepdims=True)


def _name_conditions(panel: Panel, adata: AnnData, axis: str, lines: Sequence[Any] = (slice(None),)) -> None:
    """In the order of the `lines`, each of which selects some of them."""
    if axis == "var" and adata.n_obs <= _MOST_CONDITIONS:
        conditions = _style.as_labels(name for line in lines for name in adata.obs_names[line])
        panel.ax.set_xticks(range(adata.n_obs), conditions, rotation=90, fontsize="small")
    panel.ax.set_xlabel("Condition" if axis == "var" else "Gene")


@documented
def reliability(
    adata: AnnData,
    *,
    key: str = "correp",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the distribution of the genes' reliabilities: the correlation between two replicates.

    Parameters
    ----------
    adata
        With correlations.
    {key_of_correp}
    {figure}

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
    panel = Panel(title, legend_loc, palette, ax, show)
    drawn = panel.ax
    median = float(np.median(values))
    colours = panel.colours({"genes": _style.SKY, "median": _style.VERMILION})
    drawn.hist(values, 30, range=(min(values.min(), 0), max(values.max(), 1)), color=colours["genes"])
    drawn.axvline(median, ymax=0.9, color=colours["median"], ls="--", label=f"median {median:.2f}")
    drawn.set(
        xlabel="Reliability (correlation between two replicates)",
        ylabel="Genes" if axis == "var" else "Samples",
    )
    panel.legend()
    return panel.finish()
