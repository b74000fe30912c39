"""Without the user's word: which way round a table is, and whether its columns are all of one kind."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._util.messages import listing, warn
from ._samples import SampleSheet
from ._text.grid import Grid
from ._text.layout import GENE_LABEL, SAMPLE_LABEL


def genes_are_rows(grid: Grid, sheet: SampleSheet | None, path: Path) -> bool:
    """By the sample sheet, else by the shape and the first cell."""
    if sheet is not None and (
        lead := len(sheet.listed(grid.column_names)) - len(sheet.listed(grid.row_names))
    ):
        return lead > 0
    n_rows, n_columns = grid.values.shape
    by_shape = n_rows >= n_columns
    lopsided, large = max(n_rows, n_columns) >= 2 * min(n_rows, n_columns), max(n_rows, n_columns) >= 1000
    if GENE_LABEL.fullmatch(grid.corner) or SAMPLE_LABEL.fullmatch(grid.corner):
        guess = bool(GENE_LABEL.fullmatch(grid.corner))
        # A transposed table keeps its first cell, so against a clear shape the label proves nothing.
        sure, usable = guess == by_shape, not (lopsided and large)
    else:
        guess, sure, usable = by_shape, by_shape and lopsided, by_shape or large
    if not sure:
        doubt = f"{path} has {n_rows:,} rows and {n_columns:,} columns under the label {grid.corner!r}"
        if not usable:
            raise ValueError(
                f"{doubt}, so it is ambiguous which are the genes. Pass genes_in=, or a sample sheet."
            )
        warn(
            f"{doubt}. The genes are taken to be the {'rows' if guess else 'columns'}; pass genes_in= to say "
            f"so."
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
            f"but may "
            "be annotation. Name any that are in annotation_columns=, or give it empty if none is."
        )


def _unlike_the_samples(adata: AnnData) -> list[str]:
    """Samples agree in which genes are high. A column that does not is something else, or has failed.

    Ratios, which are often negative, need not agree.
    """
    if adata.n_vars < 50 or not 4 < adata.n_obs <= 2000 or (adata.X < 0).mean() > 0.2:
        return []
    ranks = pd.DataFrame(adata.X[:, :: -(-adata.n_vars // 1000)].T).rank(pct=True)
    with np.errstate(all="ignore"):
        agreement = ranks.fillna(0.5).corrwith(ranks.median(axis=1).fillna(0.5))
    return list(adata.obs_names[agreement < 0.4]) if agreement.median() > 0.8 else []


def _form(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _common_form(names: list[str]) -> str:
    """What nearly all names are without their digits, as identifiers are."""
    form, count = Counter(map(_form, names)).most_common(1)[0]
    return form if count > max(0.9 * len(names), 10) else ""


def _unlike_the_genes(adata: AnnData) -> list[str]:
    """The first and last columns, if they are named differently from the rest or have fewer decimals."""
    names, head = list(adata.var_names), adata.X[:200]
    rounded = (np.round(head, 1) == head).all(axis=0) & (head != head[0]).any(axis=0)
    odd = rounded & (rounded.mean() < 0.2)
    if form := _common_form(names):
        odd |= np.array([_form(name) != form for name in names])
    at_margin = np.logical_and.accumulate(odd) | np.logical_and.accumulate(odd[::-1])[::-1]
    return list(adata.var_names[at_margin])
