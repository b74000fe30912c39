from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.network import DOUBTFUL
from .._store.records import ModulesRecord
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from ..get import replication_df
from . import _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 20
_AREA_PER_ROOT = 8  # square points, times the root of a module's size


@documented
def replication(
    adata: AnnData,
    other: AnnData,
    *,
    key: str = "modules",
    design: str | pd.DataFrame = "~ 1",
    layer: str | None = None,
    gene_symbols: str | None = None,
    rng: options.Seed = 0,
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how well each module holds together in other samples, against how well it does here.

    Larger points are larger modules, and the largest are named. A dash marks what random genes reach in the
    other samples. Modules lie below the diagonal as a rule, since they were chosen to fit these samples.

    Parameters
    ----------
    adata
        With modules.
    other
        Another study, as in :func:`~annggm.get.replication_df`.
    {key_of_modules}
    design
        The design of `other`.
    layer
        A layer of `other` to use in place of `X`.
    {gene_symbols_of_two}
    {rng}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=300)
    >>> first, second = adata[::2].copy(), adata[1::2].copy()
    >>> ag.tl.graph(first, "~ cancer", fdr=0.05)
    >>> ag.tl.modules(first)
    >>> ax = ag.pl.replication(first, second, design="~ cancer", show=False)
    """
    ModulesRecord.load(adata, key)  # refuses the key of pairs
    table = replication_df(
        adata, other, key=key, design=design, layer=layer, gene_symbols=gene_symbols, rng=rng
    )
    tested = table.dropna(subset="qval")
    points = tested[["coherence", "coherence_other"]].to_numpy()
    areas = _AREA_PER_ROOT * np.sqrt(tested["size_other"].to_numpy())
    holds = (tested["qval"] <= DOUBTFUL).to_numpy()

    panel = Panel(title, legend_loc, palette, ax, show)
    colours = panel.colours({"holds": _style.BLUE, "does not": _style.VERMILION, "random genes": "0.5"})
    on_diagonal = points[:, 0].min()  # the axes grow to hold this point
    panel.ax.axline((on_diagonal, on_diagonal), slope=1, color="0.6", ls="--", lw=0.8)
    by_chance = tested[["coherence", "coherence_random"]].to_numpy().T
    panel.ax.scatter(*by_chance, marker="_", color=colours["random genes"], lw=1)
    keys = []
    for chosen, name, marker in ((holds, "holds", "o"), (~holds, "does not", "X")):
        panel.ax.scatter(
            *points[chosen].T, areas[chosen], color=colours[name], marker=marker, lw=0, alpha=0.7
        )
        keys.append(_style.key(f"{name} ({chosen.sum()})", colours[name], marker))
    keys.append(_style.key("random genes", colours["random genes"], "_"))
    panel.ax.set(xlabel="Mean correlation in these samples", ylabel="In the other samples")
    panel.legend(keys)
    panel.labels(points, list(tested.index[:_MOST_LABELS]), radius=np.sqrt(np.median(areas)) / 2 + 1)
    untested = "" if len(tested) == len(table) else f"; {len(table) - len(tested)} more lack genes there"
    return panel.finish(
        f"{holds.sum()} of {counted(len(tested), 'module')} hold, at q ≤ {DOUBTFUL}{untested}"
    )
