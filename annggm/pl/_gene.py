from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, members_of
from .._de.analysis import Analysis, Group, groups_to_draw
from .._inputs.annotation import column, complete_column
from .._inputs.groups import level_codes, levels_of
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._store.side_by_side import SideBySide
from .._util.docs import documented
from .._util.messages import warn
from ..get._grouping import as_groups, other_tested_factor, pairing
from . import _style
from ._samples import group_colours, group_keys, groups_of, point_area, with_adjustment
from ._style import NewPanel, Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JITTER = 0.18  # of the distance between two groups, to either side
_GOLDEN_RATIO = 0.618  # its multiples spread evenly between whole numbers, however few there are


@documented
def gene(
    adata: AnnData,
    gene: str,
    *,
    groupby: str | None = None,
    x: str | None = None,
    hue: str | None = None,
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
    With `x`, a line joins each group's means, for one cell type at a time.

    Parameters
    ----------
    adata
        With or without a test. The pairs and donors are those of the test's design.
    gene
        The gene.
    {groupby_of_plot}
    x
        A column of `.obs`, such as the time or the dose, over which to draw a course in place of groups.
    hue
        With `x`, the column whose levels each get a line. The default is the other factor that was tested.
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
    if x is None and hue is not None:
        raise ValueError("hue needs x, the column to draw a course over. For groups alone, pass groupby.")
    if x is not None and groupby is not None:
        raise ValueError("groupby does not go with x. To give each group a line, pass it as hue.")
    sources = groups_to_draw("pl.gene", adata, key, group, layer, only_one=x is not None)
    new_panel = partial(Panel, title, legend_loc, palette, ax, show)
    return draw_gene(sources, new_panel, gene, gene_symbols, groupby or hue, x, names_type=group is not None)


def draw_gene(
    sources: Analysis,
    new_panel: NewPanel,
    gene: str,
    gene_symbols: str | None,
    groupby: str | None = None,
    x: str | None = None,
    *,
    names_type: bool = False,
) -> Axes | None:
    """Draw `pl.gene` of groups that are already loaded."""
    adata = sources[0].holder
    tests = [test for source in sources for test in source.tests]
    known = SideBySide(adata, tests, gene_symbols)
    position = known.genes.find(gene)
    found = _values_in_each(sources, known.genes, position)
    if not found:
        where = sources[0].name if len(sources) == 1 else "any cell type"
        raise ValueError(f"{gene!r} was not tested in {where}, for too few counts.")
    if x is None:
        panel = _draw_groups(new_panel, found, groupby, side_by_side=len(sources) > 1)
    else:
        panel = _draw_course(new_panel((1, 0.85)), *found[0], x, groupby)
    panel.ax.set_ylabel(with_adjustment(sources[0].value_name, sources[0]))

    heading = _style.as_label(known.genes.labels[position], 40)
    if names_type:
        heading += f" in {_style.as_label(sources[0].name)}"
    adjusted = known.table(tests[0])["de_padj"].get(position, np.nan) if len(tests) == 1 else np.nan
    if sources[0].has_changed(np.array([position])):
        warn(
            "The gene's values were changed after the test. They are drawn as they are now, without its FDR."
        )
    elif not np.isnan(adjusted):
        heading += f" (FDR {adjusted:.2g})"
    return panel.finish(heading)


def _draw_groups(
    new_panel: NewPanel, found: Sequence[tuple[Group, Floats]], groupby: str | None, *, side_by_side: bool
) -> Panel:
    adata = found[0][0].holder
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
    if not side_by_side:
        _name_ticks(panel, np.arange(len(levels)), levels)
        panel.ax.set(xlabel=_style.as_label(everyone.name, 40), xlim=(-0.6, len(levels) - 0.4))
    else:
        middles = np.arange(len(found)) * (len(levels) + 1) + (len(levels) - 1) / 2
        _name_ticks(panel, middles, [str(source.name) for source, _ in found])
        panel.legend(group_keys(colours, "o"))
    return panel


def _draw_course(panel: Panel, source: Group, values: Floats, x: str, hue: str | None) -> Panel:
    """The samples as points, and a line through each group's means."""
    along = complete_column(source.adata, "obs", x, "x")
    numbers = pd.to_numeric(along.astype(object), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():  # labels such as "Day4" stand at even steps
        numbers = level_codes(along).astype(float)
        _name_ticks(panel, np.unique(numbers), [str(level) for level in levels_of(along)])
    hue = hue or other_tested_factor(source, x)
    groups = (
        pd.Series("all", along.index) if hue is None else as_groups(column(source.adata, "obs", hue, "hue"))
    )
    colours = group_colours(panel, source.holder, groups)
    for (level, colour), label in zip(colours.items(), _style.as_labels(colours), strict=True):
        members = (groups.map(str) == level).to_numpy(bool)
        panel.ax.scatter(
            numbers[members], values[members], point_area(values.size), [colour], lw=0, alpha=0.6
        )
        means = pd.Series(values[members]).groupby(numbers[members]).mean().dropna()
        panel.ax.plot(means.index, means, color=colour, label=label)
    panel.ax.set_xlabel(_style.as_label(x, 40))
    if hue is not None:
        panel.legend(group_keys(colours, ""))
    return panel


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
    panel.ax.scatter(
        x, values, point_area(values.size), colours, lw=0, zorder=2, rasterized=values.size > 1000
    )
    means = pd.Series(values).groupby(places).mean()
    panel.ax.hlines(means, means.index - 0.3, means.index + 0.3, color="0.15", lw=1.5, zorder=3)


def _name_ticks(panel: Panel, places: Any, names: Sequence[str]) -> None:
    labels = _style.as_labels(names)
    inches_each = panel.inches[0] / len(labels)
    if 0.1 * max(map(len, labels)) < inches_each:
        panel.ax.set_xticks(places, labels)
    elif inches_each > 0.25:
        panel.ax.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        panel.ax.set_xticks(places, labels, rotation=90, fontsize="x-small")
