from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, members_of
from .._core.linear.sample_checks import principal_components, variable_genes
from .._de.analysis import Analysis, Group, groups_to_draw
from .._inputs.annotation import column
from .._inputs.groups import is_amount, level_codes, levels_of
from .._inputs.logarithm import is_unlogged
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._store.side_by_side import SideBySide
from .._util import options
from .._util.docs import documented
from .._util.messages import TooLittleDataError, warn
from ..get._grouping import as_groups, pairing, usual_groups
from . import _drawing, _style
from ._style import NewPanel, Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SAMPLES = 5000  # of a PCA, which decomposes samples x samples
_MOST_NAMED = 30
_MOST_KEYS = 20
_JITTER = 0.18  # of the distance between two groups, to either side
_GOLDEN_RATIO = 0.618  # its multiples spread evenly between whole numbers, however few there are


def groups_of(source: Group, groupby: str | None) -> pd.Series:
    """Each sample's group."""
    if groupby is None:
        return usual_groups(source)
    return as_groups(column(source.adata, "obs", groupby, "groupby"))


def group_colours(panel: Panel, adata: AnnData, groups: pd.Series) -> dict[str, Any]:
    """By level, and as in scanpy's plots if those have given the column colours."""
    factor = groups.name
    stored = adata.uns.get(f"{factor}_colors", ())
    has_all = isinstance(groups.dtype, pd.CategoricalDtype) and len(stored) == groups.cat.categories.size
    levels = [str(level) for level in levels_of(groups)]
    if not has_all:
        return panel.category_colours(levels)
    by_level = dict(zip(map(str, groups.cat.categories), stored, strict=True))
    return panel.category_colours(levels, [by_level[level] for level in levels])


def group_keys(colours: dict[str, Any], marker: str) -> list[Any]:
    """A legend's entries, unless there are too many to tell apart."""
    if len(colours) > _MOST_KEYS:
        return []
    return [_style.key(_style.as_label(level), colour, marker) for level, colour in colours.items()]


def _area(n_points: int) -> float:
    """Of each point, in square points. The more there are, the smaller they get."""
    return float(np.clip(180 / np.sqrt(n_points), 4, 45))


@documented
def samples(
    adata: AnnData,
    *,
    color: str | None = None,
    components: Sequence[int] = (1, 2),
    layer: str | None = None,
    group: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the samples on the principal components of the 2,000 most variable genes.

    Similar samples lie close together, so it shows batches, outliers and swapped labels. Up to 30 are named.

    Parameters
    ----------
    adata
        Logged values, with or without a test.
    color
        The column of `.obs` by which to colour the samples. The default is what was compared.
    components
        The two components to draw, counted from 1.
    {layer_of_plot}
    {group}
    {key_if_tested}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    scanpy.pl.pca : The same for single cells.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ax = ag.pl.samples(adata, color="cancer", show=False)
    """
    [source] = groups_to_draw("pl.samples", adata, key, group, layer, only_one=True)
    return draw_samples(source, partial(Panel, title, legend_loc, palette, ax, show), color, components)


def draw_samples(
    source: Group, new_panel: NewPanel, color: str | None = None, components: Sequence[int] = (1, 2)
) -> Axes | None:
    """Draw `pl.samples` of a group that is already loaded."""
    chosen = [options.whole("components", each, 1) - 1 for each in options.as_list(components)]
    if len(chosen) != 2:
        raise ValueError(f"components must be two numbers, such as (1, 2); not {components!r}.")
    values = usual_groups(source) if color is None else column(source.adata, "obs", color, "color")
    points, shares = _components(source, chosen)

    panel = new_panel((1, 1))
    if is_amount(values):
        colours, keys = _drawing.by_number(panel, values), []
    else:
        groups = as_groups(values)
        by_level = group_colours(panel, source.holder, groups)
        colours, keys = [by_level[str(level)] for level in groups], group_keys(by_level, "o")
    panel.ax.scatter(*points.T, _area(len(points)), colours, edgecolors="white", lw=0.3)
    across, up = (
        f"PC{at + 1} ({share:.0%} of the variance)" for at, share in zip(chosen, shares, strict=True)
    )
    panel.ax.set(xlabel=across, ylabel=up)
    panel.ax.margins(0.15)
    panel.legend(keys)
    if len(points) <= _MOST_NAMED:
        panel.labels(points, list(source.adata.obs_names), radius=4)
    of_type = "" if source.name is None else f" of {_style.as_label(source.name)}"
    return panel.finish(f"{len(points):,} samples{of_type}, by {_style.as_label(values.name, 40)}")


def _components(source: Group, chosen: list[int]) -> tuple[Floats, Floats]:
    """The samples' places on those, and each one's share of the variance."""
    if source.adata.n_obs > MOST_SAMPLES:
        raise ValueError(f"{source.adata.n_obs:,} rows are too many. For cells, use sc.pp.pca and sc.pl.pca.")
    matrix = Matrix(source.adata, source.layer, missing="keep")
    centred = variable_genes(matrix.by_gene(4))
    if not source.tests and is_unlogged(matrix):  # a test has said so already
        warn("The values do not look logged, so a few high genes decide the plot. See pp.normalize_counts.")
    found = principal_components(centred, max(*chosen, 1) + 1)
    if found is None or found.shares.size <= max(chosen):
        raise TooLittleDataError(
            f"There are too few samples or complete genes for component {max(chosen) + 1}."
        )
    return found.points[:, chosen], found.shares[chosen]


@documented
def gene(
    adata: AnnData,
    gene: str,
    *,
    groupby: str | None = None,
    layer: str | None = None,
    gene_symbols: str | None = None,
    group: str | None = None,
    key: str = "diff",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw one gene's value in every sample, by group, with the samples of a pair or donor joined.

    A bar marks each group's mean. Cell types are drawn side by side, if the gene was tested in them.

    Parameters
    ----------
    adata
        With or without a test. The pairs and donors are those of the test's design.
    gene
        The gene.
    {groupby_of_plot}
    {layer_of_plot}
    {gene_labels}
    {group_or_all}
    {key_if_tested}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    scanpy.pl.violin : The same for single cells.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ax = ag.pl.gene(adata, "209016_s_at", groupby="cancer", show=False)
    """
    sources = groups_to_draw("pl.gene", adata, key, group, layer)
    new_panel = partial(Panel, title, legend_loc, palette, ax, show)
    return draw_gene(sources, new_panel, gene, gene_symbols, groupby, group)


def draw_gene(
    sources: Analysis,
    new_panel: NewPanel,
    gene: str,
    gene_symbols: str | None,
    groupby: str | None = None,
    group: str | None = None,
) -> Axes | None:
    """Draw `pl.gene` of groups that are already loaded."""
    adata = sources[0].holder
    tests = [test for source in sources for test in source.tests]
    known = SideBySide(adata, tests, gene_symbols)
    position = known.genes.find(gene)
    found = _values_in_each(sources, known.genes, position)
    if not found:
        raise ValueError(f"{gene!r} was not tested in {group or 'any cell type'}, for too few counts.")
    groups = [groups_of(source, groupby) for source, _ in found]
    everyone = pd.concat(groups)
    levels = [str(level) for level in levels_of(everyone)]

    width = len(found) * (len(levels) + 1)
    panel = new_panel((float(np.clip(0.4 + width / 25, 0.6, 2.5)), 1))
    colours = group_colours(panel, adata, everyone)
    for number, ((source, values), own) in enumerate(zip(found, groups, strict=True)):
        codes = pd.Index(levels).get_indexer(own.map(str))
        places = number * (len(levels) + 1) + codes
        _draw_values(panel, places, values, [colours[levels[code]] for code in codes], pairing(source, own))
    if len(sources) == 1:
        _name_ticks(panel, np.arange(len(levels)), levels)
        panel.ax.set(xlabel=_style.as_label(everyone.name, 40), xlim=(-0.6, len(levels) - 0.4))
    else:
        middles = np.arange(len(found)) * (len(levels) + 1) + (len(levels) - 1) / 2
        _name_ticks(panel, middles, [str(source.name) for source, _ in found])
        panel.legend(group_keys(colours, "o"))
    panel.ax.set_ylabel(sources[0].value_name)

    heading = _style.as_label(known.genes.labels[position], 40)
    if group is not None:
        heading += f" in {_style.as_label(group)}"
    adjusted = known.table(tests[0])["de_padj"].get(position, np.nan) if len(tests) == 1 else np.nan
    if sources[0].has_changed(np.array([position])):
        warn(
            "The gene's values were changed after the test. They are drawn as they are now, without its FDR."
        )
    elif not np.isnan(adjusted):
        heading += f" (FDR {adjusted:.2g})"
    return panel.finish(heading)


def _values_in_each(sources: Sequence[Group], genes: Genes, position: int) -> list[tuple[Group, Floats]]:
    """A cell type has only the genes that passed its filter."""
    found = []
    for source in sources:
        columns = source.columns(genes, np.array([position]))
        if columns[0] >= 0:
            found.append((source, Matrix(source.adata, source.layer, columns, missing="keep").by_gene()[0]))
    return found


def _draw_values(
    panel: Panel, places: Ints, values: Floats, colours: list[Any], donors: pd.Series | None
) -> None:
    """A donor's samples are all moved aside by the same amount, so that the slopes of the lines are true."""
    units = np.arange(values.size) if donors is None else level_codes(donors)
    golden_steps = units * _GOLDEN_RATIO % 1
    x = places + _JITTER * (2 * golden_steps - 1)
    is_known = ~np.isnan(values)
    if donors is not None:
        for members in members_of(units):
            joined = members[is_known[members]]
            joined = joined[np.argsort(places[joined], kind="stable")]
            panel.ax.plot(x[joined], values[joined], color="0.7", lw=0.7, zorder=1)
    panel.ax.scatter(x, values, _area(values.size), colours, lw=0, zorder=2, rasterized=values.size > 1000)
    means = pd.Series(values).groupby(places).mean()
    panel.ax.hlines(means, means.index - 0.3, means.index + 0.3, color="0.15", lw=1.5, zorder=3)


def _name_ticks(panel: Panel, places: Any, names: Sequence[str]) -> None:
    labels = [_style.as_label(name) for name in names]
    inches_each = panel.inches[0] / len(labels)
    if 0.1 * max(map(len, labels)) < inches_each:
        panel.ax.set_xticks(places, labels)
    elif inches_each > 0.25:
        panel.ax.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        panel.ax.set_xticks(places, labels, rotation=90, fontsize="x-small")
