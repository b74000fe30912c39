import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._util import options
from .._util.messages import listing, suggest, warn
from ._samples import SampleSheet, annotate, sample_annotation
from ._text.cells import annotation, is_number
from ._text.grid import (
    GENE_LABEL,
    SAMPLE_LABEL,
    Grid,
    Layout,
    check_header,
    find_layout,
    labels_names,
    read_grid,
    require_unique_samples,
    text_columns,
)
from ._text.rows import read_rows

_FEATURECOUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_NOT_EXPRESSION = re.compile(
    r"(?i)chr|chrom(osome)?|start|end|strand|(gene.?|effective.?)?length|entrez.?(gene)?.?(id)?|gene.?id|age|batch|total"
)
_NOT_A_GENE = re.compile(
    r"(?i)(grand )?totals?:?|sum:?|__(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)"
)


def read_table(
    path: str | Path,
    samples: str | Path | pd.DataFrame | None = None,
    *,
    genes_in: Literal["rows", "columns"] | None = None,
    annotation_columns: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> AnnData:
    r"""Read an expression table: delimited text, xlsx, GCT or featureCounts, compressed or not.

    The first column names the rows. Names always stay text. Whatever is not given is worked out from the
    file, and what cannot be is refused with the option that would settle it.

    Parameters
    ----------
    path
        The table.
    samples
        A sample sheet, as a file or DataFrame, with the samples' names in any column. It must list every
        sample of the table, in any order.
    genes_in
        Which way round the table is. The default goes by the sample sheet, the first header cell and the
        shape.
    annotation_columns
        Columns of numbers that describe the rows and are not expression values. The default takes those
        with names such as ``length`` or ``batch``, and says so. Columns of text are always annotation.
    sep
        The delimiter.
    decimal
        The decimal mark.
    encoding
        The text encoding. The default is what a byte-order mark says, else UTF-8, else cp1252 with a warning.
    sheet
        The sheet of a workbook that has several.

    Returns
    -------
    An AnnData of samples × genes in float64, with NaN for empty cells, and the annotation in `.obs` and
    `.var`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import annggm as ag
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table.csv")
    ...     _ = path.write_text("gene;001;002\nNA;1,5;2\n1-Mar;3;4,25\n")
    ...     ag.read_table(path).to_df()
          NA  1-Mar
    001  1.5   3.00
    002  2.0   4.25
    """
    path = Path(path)
    if genes_in is not None:
        options.one_of("genes_in", genes_in, ("rows", "columns"))
    if decimal is not None:
        options.one_of("decimal", decimal, (".", ","))
    listed = None if samples is None else SampleSheet.read(samples, encoding, decimal)
    rows, separator = read_rows(path, sep, encoding, sheet)
    layout = find_layout(rows, path, separator)
    if any(
        row.cells[0].lower().startswith(("!series_", "^database"))
        for row in layout.preamble + layout.preview[:1]
    ):
        raise ValueError(f"{path} is a GEO file. Read it with read_geo.")

    if layout.preamble and layout.preamble[0].cells[0].strip() in ("#1.2", "#1.3"):
        grid, obs = _read_gct(layout, decimal)
    elif layout.header[:6] == _FEATURECOUNTS:
        grid, obs = _read_featurecounts(layout, decimal, listed)
    else:
        check_header(layout)
        grid = _tidied(read_grid(layout, _annotated(layout, annotation_columns), decimal), path)
        if (genes_in or _genes_in(grid, listed, path)) == "columns":
            typed = {
                name: annotation(cells, name, separator, decimal) for name, cells in grid.annotation.items()
            }
            obs = pd.DataFrame(typed, index=grid.row_names)
            grid = Grid(grid.corner, grid.column_names, grid.row_names, grid.values.T, {})
        else:
            obs = pd.DataFrame(index=grid.column_names)
    require_unique_samples(obs.index, path)
    obs = obs if listed is None else annotate(obs, listed.match(list(obs.index)))
    return AnnData(
        np.ascontiguousarray(grid.values.T), obs=obs, var=pd.DataFrame(grid.annotation, index=grid.row_names)
    )


def _annotated(layout: Layout, given: Sequence[str] | None) -> set[int]:
    header, text = layout.header, set(text_columns(layout))
    named = {at for at in range(1, len(header)) if _NOT_EXPRESSION.fullmatch(header[at])}
    first_value = min(set(range(1, len(header))) - text - named, default=len(header))
    _refuse_misplaced_names(layout, [at for at in text if at > first_value])
    if given is None:
        if doubtful := sorted((named - text) | {at for at in text if at > first_value}):
            warn(
                f"{layout.path}: the columns {listing((header[at] for at in doubtful), 10)} are taken as "
                "annotation, not as values. Pass annotation_columns= to say which are."
            )
        return text | named
    given = [given] if isinstance(given, str) else given
    for name in set(given) - set(header[1:]):
        raise ValueError(
            f"annotation_columns: {layout.path} has no column {name!r}. {suggest(name, header[1:])}"
        )
    return text | {at for at in range(1, len(header)) if header[at] in given}


def _refuse_misplaced_names(layout: Layout, late_text: list[int]) -> None:
    """Numbers first and text last: the first column may be values that would be taken for names."""
    corner = layout.header[0]
    if not late_text or labels_names(corner) or _NOT_EXPRESSION.fullmatch(corner):
        return
    if all(is_number(row.cells[0]) for row in layout.preview[:200]):
        raise ValueError(
            f"{layout.path}: the first column, {corner!r}, holds numbers, and the names may be in "
            f"{layout.header[max(late_text)]!r}. Put the names first, under 'gene' or 'sample'."
        )


def _tidied(grid: Grid, path: Path) -> Grid:
    """Without a column of row numbers before the names, or rows of totals after the genes."""
    count, names, notes = len(grid.row_names), grid.row_names, dict(grid.annotation)
    numbered = any(names == [str(k + first) for k in range(count)] for first in (0, 1))
    if numbered and notes and grid.corner in ("", "#", "Unnamed: 0", "index"):
        corner = next(iter(notes))
        grid = replace(grid, corner=corner, row_names=notes.pop(corner), annotation=notes)
    while count > 1 and _NOT_A_GENE.fullmatch(grid.row_names[count - 1]):
        count -= 1
    if count == len(names):
        return grid
    warn(f"{path}: the last rows are totals, and are left out: {listing(grid.row_names[count:])}.")
    notes = {name: cells[:count] for name, cells in notes.items()}
    return replace(grid, row_names=grid.row_names[:count], values=grid.values[:count], annotation=notes)


def _genes_in(grid: Grid, listed: SampleSheet | None, path: Path) -> str:
    if listed is not None and (lead := listed.overlap(grid.column_names) - listed.overlap(grid.row_names)):
        return "rows" if lead > 0 else "columns"
    n_rows, n_columns = grid.values.shape
    by_shape = "rows" if n_rows >= n_columns else "columns"
    by_label = (
        "rows"
        if GENE_LABEL.fullmatch(grid.corner)
        else "columns"
        if SAMPLE_LABEL.fullmatch(grid.corner)
        else None
    )
    lopsided, large = max(n_rows, n_columns) >= 2 * min(n_rows, n_columns), max(n_rows, n_columns) >= 1000
    if by_label == by_shape or (by_label is None and by_shape == "rows" and lopsided):
        return by_shape
    # A transposed table keeps its first cell, so against a clear shape the label proves nothing.
    guess = (
        (None if lopsided and large else by_label)
        if by_label
        else by_shape
        if by_shape == "rows" or large
        else None
    )
    doubt = f"{path} has {n_rows:,} rows and {n_columns:,} columns under the label {grid.corner!r}"
    if guess is None:
        raise ValueError(
            f"{doubt}, so it is ambiguous which are the genes. Pass genes_in=, or a sample sheet."
        )
    warn(f"{doubt}. The genes are taken to be the {guess}; pass genes_in= to say so.")
    return guess


def _read_gct(layout: Layout, decimal: str | None) -> tuple[Grid, pd.DataFrame]:
    sizes = [cell.strip() for row in layout.preamble[1:2] for cell in row.cells[: row.width]]
    if len(sizes) not in (2, 4) or not all(re.fullmatch("[0-9]{1,12}", size) for size in sizes):
        raise ValueError(f"{layout.path}: the second line of a GCT file must give its dimensions.")
    n_genes, n_samples, gene_fields, sample_fields = [*map(int, sizes), 1, 0][:4]
    described, layout = (
        layout.preview[:sample_fields],
        replace(layout, preview=layout.preview[sample_fields:]),
    )
    if not layout.preview:
        raise ValueError(f"{layout.path} has a header but no rows of values.")
    grid = read_grid(layout, range(1, min(1 + gene_fields, len(layout.header))), decimal)
    if grid.values.shape != (n_genes, n_samples):
        raise ValueError(
            f"{layout.path} declares {n_genes:,} × {n_samples:,} values but has {grid.values.shape}. "
            "Is it cut short?"
        )
    cells = {row.cells[0]: (row.cells[1 + gene_fields :] + [""] * n_samples)[:n_samples] for row in described}
    return grid, sample_annotation(cells, grid.column_names)


def _read_featurecounts(
    layout: Layout, decimal: str | None, listed: SampleSheet | None
) -> tuple[Grid, pd.DataFrame]:
    """Samples are named by their files: without folder or suffix, where that tells them apart."""
    grid = _tidied(read_grid(layout, range(1, 6), decimal), layout.path)
    files = [re.split(r"[/\\]", name)[-1] for name in grid.column_names]
    stems = [re.sub(r"[._]?(Aligned\.(sortedByCoord\.)?out)?\.[bs]am$", "", name) for name in files]
    options = [names for names in (stems, files, grid.column_names) if len(set(names)) == len(names)] or [
        stems
    ]
    names = options[0] if listed is None else max(options, key=listed.overlap)
    return grid, pd.DataFrame({"file": grid.column_names}, index=names)
