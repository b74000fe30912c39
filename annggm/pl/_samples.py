from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.linear.sample_checks import principal_components, variable_genes
from .._de.analysis import Group, groups_to_draw
from .._inputs.annotation import column
from .._inputs.groups import is_amount, levels_of
from .._inputs.logarithm import is_unlogged
from .._inputs.matrix import Matrix
from .._util import options
from .._util.docs import documented
from .._util.messages import TooLittleDataError, warn
from ..get._grouping import as_groups, usual_groups
from . import _drawing, _style
from ._style import NewPanel, Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SAMPLES = 5000  # of a PCA, which decomposes samples x samples
_MOST_NAMED = 30
_MOST_KEYS = 20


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
    return _style.keys(colours, marker)


def with_adjustment(text: str, source: Group) -> str:
    """A title or an axis's name, with a second line if terms were taken out of the values."""
    adjustment = source.adjustment
    return f"{text}\n{_style.as_label(adjustment, 60)}" if adjustment else text


def point_area(n_points: int) -> float:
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
    panel.ax.scatter(*points.T, point_area(len(points)), colours, edgecolors="white", lw=0.3)
    across, up = (
        f"PC{at + 1} ({share:.0%} of the variance)" for at, share in zip(chosen, shares, strict=True)
    )
    panel.ax.set(xlabel=across, ylabel=up)
    panel.ax.margins(0.15)
    panel.legend(keys)
    if len(points) <= _MOST_NAMED:
        panel.labels(points, list(source.adata.obs_names), radius=4)
    of_type = "" if source.name is None else f" of {_style.as_label(source.name)}"
    heading = f"{len(points):,} samples{of_type}, by {_style.as_label(values.name, 40)}"
    return panel.finish(with_adjustment(heading, source))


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
