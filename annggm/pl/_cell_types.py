from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._util.docs import documented
from .._util.messages import counted
from ..get._cell_types import load_cell_types
from . import _style
from ._style import Palette, Panel
from ._tests import contrast_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
def pseudobulk_de(
    cells: AnnData,
    *,
    comparison: str | None = None,
    key: str = "pseudobulk_de",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how many genes go up and down in each cell type, and which types were skipped.

    A type with more cells and samples gives more calls for the same response, so each is labelled with both.

    Parameters
    ----------
    cells
        With the results of :func:`~annggm.tl.pseudobulk_de`.
    {comparison}
    {key_of_test}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    >>> ax = ag.pl.pseudobulk_de(cells, show=False)
    """
    result = load_cell_types(cells, key)
    test = result.one_comparison(comparison)
    types = result.summary(test.comparison).reset_index()
    types = types.sort_values(["n_called", "n_genes", "n_cells"], ascending=False, ignore_index=True)
    rows = np.arange(len(types))
    has_sign = (types["n_up"] + types["n_down"] == types["n_called"]).all()
    parts = {"up": types["n_up"], "down": types["n_down"]} if has_sign else {"called": types["n_called"]}

    panel = Panel(title, legend_loc, palette, ax, show, scale=(1.2, max(0.5, 0.2 + len(types) / 14)))
    colours = panel.colours({"up": _style.VERMILION, "down": _style.BLUE, "called": _style.ORANGE})
    left = np.zeros(rows.size)
    for name, counts in parts.items():
        panel.ax.barh(rows, counts, left=left, color=colours[name], label=name)
        left += counts.to_numpy()
    labels = []
    for row, each in enumerate(types.itertuples()):
        text = "skipped" if each.skipped else f"{each.n_called:,} of {each.n_genes:,}"
        place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        panel.ax.annotate(text, (each.n_called, row), fontsize="small", color="0.3", **place)
        sizes = f"{counted(each.n_cells, 'cell')}, {counted(each.n_samples, 'sample')}"
        labels.append(_style.as_label(each.group, 30) + ("" if each.skipped else f"\n{sizes}"))
    panel.ax.set_yticks(rows, labels, fontsize="small")
    panel.ax.set(
        xlabel=f"{result.noun.title()}s that change",
        xlim=(0, 1.3 * max(left.max(), 1)),
        ylim=(rows.size - 0.4, -0.6),
    )
    panel.ax.locator_params(axis="x", integer=True)
    panel.ax.grid(visible=False, axis="y")
    panel.legend(inside="lower")
    return panel.finish(contrast_label(test, with_group=False))
