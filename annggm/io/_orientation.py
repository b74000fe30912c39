"""Without the user's word: which way round a table is, and whether its columns are all of one kind."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import thinned
from .._core.base.wording import setting
from .._text.grid import Grid
from .._text.layout import GENE_LABEL, SAMPLE_LABEL
from .._util.messages import listing, warn
from ._aside import at_margins
from ._columns import name_form
from ._samples import SampleSheet

_LOPSIDED = 2  # times as many of one as of the other
_MORE_THAN_SAMPLES = 1000  # so many are most likely genes
# Rank correlations with the typical sample: what samples usually reach, and what a stray falls short of.
_USUAL_AGREEMENT = 0.8
_STRAY_AGREEMENT = 0.4
_FEW = 0.2  # a share of the values or columns


def genes_are_rows(grid: Grid, sheet: SampleSheet | None, path: Path) -> bool:
    """By the sample sheet, else by the shape and the first cell."""
    if sheet is not None:
        n_in_columns = len(sheet.listed(grid.column_names))
        n_in_rows = len(sheet.listed(grid.row_names))
        if n_in_columns != n_in_rows:
            return n_in_columns > n_in_rows

    n_rows, n_columns = grid.values.shape
    is_tall = n_rows >= n_columns
    is_lopsided = max(n_rows, n_columns) >= _LOPSIDED * min(n_rows, n_columns)
    is_large = max(n_rows, n_columns) >= _MORE_THAN_SAMPLES
    if GENE_LABEL.fullmatch(grid.corner) or SAMPLE_LABEL.fullmatch(grid.corner):
        guess = bool(GENE_LABEL.fullmatch(grid.corner))
        is_sure = guess == is_tall
        # A transposed table keeps its first cell, so against a clear shape the label proves nothing.
        is_usable = not (is_lopsided and is_large)
    else:
        guess = is_tall
        is_sure = is_tall and is_lopsided
        is_usable = is_tall or is_large
    if is_sure:
        return guess

    doubt = f"{path} has {n_rows:,} rows and {n_columns:,} columns under the label {grid.corner!r}"
    if not is_usable:
        raise ValueError(
            f"{doubt}, so it is ambiguous which are the genes. Pass {setting('genes_in')}, or a sample sheet."
        )
    warn(
        f"{doubt}. The genes are taken to be the {'rows' if guess else 'columns'}; "
        f"pass {setting('genes_in')} to say so."
    )
    return guess


def warn_of_strays(adata: AnnData, path: Path, *, by_rows: bool, annotated: bool) -> None:
    """Name the columns that were read as values, but may be annotation."""
    if by_rows:
        strays = _unlike_the_samples(adata)
    else:
        strays = _unlike_the_genes(adata)
        if annotated and not strays and not _common_form(list(adata.var_names)):
            strays = list(adata.var_names[:3])
    if strays:
        warn(
            f"{path}: the columns {listing(strays, 10)} are taken as {'samples' if by_rows else 'genes'}, "
            "but may be annotation. "
            f"Name any that are in {setting('annotation_columns')}, or give it empty if none is."
        )


def _unlike_the_samples(adata: AnnData) -> list[str]:
    """Samples agree in which genes are high. A column that does not is something else, or has failed.

    Ratios, which are often negative, need not agree.
    """
    can_tell = adata.n_vars >= 50 and 4 < adata.n_obs <= 2000
    if not can_tell or (adata.X < 0).mean() > _FEW:
        return []
    ranks = pd.DataFrame(thinned(adata.X.T, 1000)).rank(pct=True)
    typical = ranks.median(axis=1).fillna(0.5)
    with np.errstate(all="ignore"):
        agreement = ranks.fillna(0.5).corrwith(typical)
    if not agreement.median() > _USUAL_AGREEMENT:
        return []
    return list(adata.obs_names[agreement < _STRAY_AGREEMENT])


def _common_form(names: list[str]) -> str:
    """What nearly all names are without their digits, as identifiers are."""
    [(form, count)] = Counter(map(name_form, names)).most_common(1)
    return form if count > max(0.9 * len(names), 10) else ""


def _unlike_the_genes(adata: AnnData) -> list[str]:
    """The first and last columns, if they are named differently from the rest or have fewer decimals."""
    names = list(adata.var_names)
    head = adata.X[:200]
    is_rounded = (np.round(head, 1) == head).all(axis=0) & (head != head[0]).any(axis=0)
    odd = is_rounded & (is_rounded.mean() < _FEW)
    form = _common_form(names)
    if form:
        odd |= np.array([name_form(name) != form for name in names])
    return list(adata.var_names[at_margins(odd)])
