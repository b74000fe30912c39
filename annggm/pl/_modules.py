from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special

from .._core.base.arrays import Floats, Ints
from .._inputs.annotation import column, complete_column
from .._inputs.groups import level_codes, levels_of, likeliest_samples
from .._store.gene_tables import directions
from .._store.modules import stored_members
from .._store.results import optional_test
from .._util import options
from .._util.docs import documented
from .._util.messages import counted
from ..get import module_scores, module_summary
from ..get._modules import has_cells
from . import _drawing, _style
from ._style import Palette, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 12
_DOTTED = 0.001  # the p-value that earns a dot, where there is no room for numbers


def _largest(summary: pd.DataFrame, max_modules: int) -> tuple[pd.DataFrame, str]:
    """The modules to draw, and how many those are in words."""
    if summary.empty:
        raise ValueError("There are no modules to draw.")
    shown = summary.head(options.whole("max_modules", max_modules, 1, 200))
    total = counted(len(summary), "module")
    return shown, total if len(shown) == len(summary) else f"The {len(shown)} largest of {total}"


def _label_rows(panel: Panel, summary: pd.DataFrame) -> None:
    labels = [f"{name}: {_style.as_label(hubs, 30)}" for name, hubs in summary["hubs"].items()]
    panel.ax.set_yticks(range(len(labels)), labels, fontsize="small")


@documented
def modules(
    adata: AnnData,
    *,
    max_modules: int = 20,
    gene_symbols: str | None = None,
    key: str = "modules",
    diff_key: str | None = "diff",
    comparison: str | None = None,
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the modules' sizes and hubs, and how many of their genes went up or down.

    Parameters
    ----------
    adata
        With modules.
    max_modules
        Draw only this many of the largest.
    gene_symbols
        A column of `.var` with which to name the hubs.
    {key_of_modules}
    {diff_key}
    {comparison}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> ax = ag.pl.modules(adata, show=False)
    """
    summary = module_summary(adata, n_hubs=3, gene_symbols=gene_symbols, key=key, diff_key=None)
    summary, own_title = _largest(summary, max_modules)
    members = stored_members(adata, key)
    test = optional_test(adata, diff_key, comparison)
    ways = np.full(adata.n_vars, "none") if test is None else directions(test.table)
    if test is None:
        labels = {"none": ""}
    elif test.is_signed:
        labels = {"up": "DE, up", "down": "DE, down", "none": "not DE"}
    else:
        labels = {"up": "DE", "none": "not DE"}

    panel = Panel(title, legend_loc, palette, ax, show, (1, max(1, len(summary) / 22)))
    colours = panel.colours(_style.DIRECTION_COLOURS)
    left = np.zeros(len(summary))
    for way, label in labels.items():
        chosen = members.loc[ways[members["gene"]] == way, "module"]
        counts = chosen.value_counts()[summary.index].to_numpy()
        panel.ax.barh(range(len(summary)), counts, left=left, color=colours[way], label=label)
        left += counts
    _label_rows(panel, summary)
    panel.ax.set(xlabel="Genes", ylim=(len(summary) - 0.4, -0.6))
    panel.ax.locator_params(axis="x", integer=True)
    panel.legend()
    return panel.finish(own_title)


def _as_numbers(values: pd.Series) -> dict[str, pd.Series]:
    """A numeric column as it is; and for labels an indicator of each level."""
    if values.dtype.kind in "iufb":
        return {str(values.name): values.astype(float)}
    levels = levels_of(values.dropna())
    return {
        f"{values.name}: {level}": (values.astype(object) == level).astype(float).where(values.notna())
        for level in levels
    }


@documented
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    sample: str | None = None,
    max_modules: int = 20,
    gene_symbols: str | None = None,
    key: str = "modules",
    title: str | None = None,
    legend_loc: str | None = "auto",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the correlation of each module's eigengene with columns of `.obs`.

    Each correlation has its p-value in brackets, or where the squares are small, a dot if p ≤ 0.001. Those
    are not adjusted, and take the samples as independent. To allow for covariates and pairs, pass
    :func:`~annggm.get.module_scores` to :func:`~annggm.tl.differential`.

    Parameters
    ----------
    adata
        With modules.
    traits
        Columns of `.obs`. Each level of a label is compared with the rest. The default is every column of
        numbers, or of at most 12 levels.
    sample
        The column of `.obs` whose levels are the replicates. For cells, the default is one with a name such
        as `donor`, and without one there are no p-values. A trait of whole samples is correlated with their
        means.
    max_modules
        Draw only this many of the largest.
    gene_symbols
        A column of `.var` with which to name the hubs.
    {key_of_modules}
    {figure}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> ax = ag.pl.module_traits(adata, ["evolved", "medium"], show=False)
    """
    summary = module_summary(adata, n_hubs=2, gene_symbols=gene_symbols, key=key, diff_key=None)
    summary, own_title = _largest(summary, max_modules)
    numbers: dict[str, pd.Series] = {}
    for name in default_traits(adata) if traits is None else options.as_list(traits):
        numbers |= _as_numbers(column(adata, "obs", name, "traits").reset_index(drop=True))
    numbers = {name: values for name, values in numbers.items() if values.nunique() > 1}
    if not 0 < len(numbers) <= 200:
        raise ValueError(f"traits: they give {len(numbers):,} columns that vary, and 1 to 200 can be drawn.")
    scores = module_scores(adata, key=key).to_df()[summary.index].reset_index(drop=True)
    are_cells = has_cells(adata, key)
    if sample is None and are_cells:
        sample = likeliest_samples(adata.obs)
    units = None if sample is None else level_codes(complete_column(adata, "obs", sample, "sample"))
    tested = [_correlated(scores, values, units) for values in numbers.values()]
    correlations, pvalues = (np.column_stack(part) for part in zip(*tested, strict=True))

    columns_an_inch = 1 if len(numbers) <= _MOST_LEVELS else 3
    width = 0.5 + len(numbers) / columns_an_inch / _style.DEFAULT_WIDTH
    height = 0.35 + len(summary) / 24
    size = (max(1, width), max(1, height))
    panel = Panel(title, legend_loc, palette, ax, show, size)
    panel.ax.grid(False)
    image = panel.ax.imshow(correlations, panel.colour_map("RdBu_r"), vmin=-1, vmax=1, aspect="auto")
    panel.ax.figure.colorbar(image, ax=panel.ax, label="Correlation", shrink=0.6)
    labels = _style.as_labels(numbers, 30)
    panel.ax.set_xticks(
        range(len(labels)), labels, rotation=45, ha="right", rotation_mode="anchor", size="small"
    )
    _label_rows(panel, summary)
    if units is not None:
        _write_in_cells(
            panel, correlations, pvalues, f", from {units.max() + 1:,} levels of {_style.as_label(sample)}"
        )
    elif are_cells:
        panel.ax.set_xlabel("Cells are no replicates. For p-values, pass sample=.")
    else:
        _write_in_cells(panel, correlations, pvalues)
    return panel.finish(own_title)


def _correlated(scores: pd.DataFrame, trait: pd.Series, units: Ints | None) -> tuple[Floats, Floats]:
    """Each module's correlation with a trait, and its two-sided p-value with the `units` as replicates."""
    is_known = trait.notna().to_numpy()
    scores = scores[is_known]
    trait = trait[is_known]
    if units is not None and trait.groupby(units[is_known]).nunique().max() > 1:
        # The trait varies within samples, so each sample gives one covariance, and those get a t test.
        products = (scores - scores.mean()).mul(trait - trait.mean(), axis=0).groupby(units[is_known]).sum()
        t = (products.mean() / products.sem()).abs().to_numpy()
        return scores.corrwith(trait).to_numpy(), 2 * special.stdtr(len(products) - 1, -t)
    if units is not None:
        scores, trait = (each.groupby(units[is_known]).mean() for each in (scores, trait))
    correlations = scores.corrwith(trait).to_numpy()
    # Without a true correlation, 1 − r² has a beta distribution.
    dof = len(trait) - 2 or np.nan
    return correlations, special.betainc(dof / 2, 0.5, (1 - correlations**2).clip(0, 1))


def _write_in_cells(panel: Panel, correlations: Floats, pvalues: Floats, origin: str = "") -> None:
    """The numbers if the cells are large enough, and else dots."""
    cell_inches = panel.inches / correlations.shape[::-1]
    if (cell_inches <= (0.8, 0.13)).any():
        _drawing.draw_dots(panel, pvalues <= _DOTTED)
        panel.ax.set_xlabel(f"A dot marks p ≤ {_DOTTED}{origin}")
        return
    for (row, place), value in np.ndenumerate(correlations):
        colour = "white" if abs(value) > 0.6 else "black"
        pvalue = pvalues[row, place]
        text = f"{value:.2f}" if np.isnan(pvalue) else f"{value:.2f} ({max(pvalue, 1e-300):.2g})"
        panel.ax.text(place, row, text, ha="center", va="center", size="x-small", color=colour)
    panel.ax.set_xlabel(f"Correlation (p-value{origin})")


def default_traits(adata: AnnData) -> list[str]:
    """The columns of `.obs` that vary, and are numbers or have few levels; at most 15."""
    few = min(_MOST_LEVELS, adata.n_obs - 1)
    traits = []
    for name, values in adata.obs.items():
        n_levels = values.nunique()
        if n_levels > 1 and (values.dtype.kind in "iuf" or n_levels <= few):
            traits.append(name)
    return traits[:15]
