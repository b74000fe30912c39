import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.wording import option, setting
from .._text.cells import annotation, are_row_numbers, is_missing, sample_annotation
from .._text.grid import Grid, read_grid, require_names, require_unique_samples
from .._text.layout import Layout, check_header, find_layout
from .._text.rows import Row, read_bytes, read_rows
from .._text.workbook import Workbook, is_workbook
from .._util import options
from .._util.messages import agreeing, counted, listing, warn
from .._util.names import unique_keys
from ._aside import only_genes
from ._columns import Columns, choose_columns, numbers_the_rows, positions, with_names_first
from ._geo import looks_like_geo
from ._orientation import genes_are_rows, warn_of_strays
from ._samples import SampleSheet, file_stem
from ._shapes import describe_samples, refuse_long, split_label_rows, warn_of_constant_labels
from ._stores import is_store, read_store

_FEATURECOUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_OVER_ROW_NUMBERS = ("", "#", "Unnamed: 0", "index")


class _Choices(NamedTuple):
    """What the user has said of a plain table."""

    genes_in: str | None
    samples: str | re.Pattern[str] | Sequence[str] | None
    annotation: Sequence[str] | None
    decimal: str | None
    marks: Collection[str]  # of missing values
    has_marks: bool  # also if the list is empty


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
    sample_columns: str | re.Pattern[str] | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    samples_sheet: str | None = None,
) -> AnnData:
    r"""Read an expression table: delimited text, xlsx, GCT, featureCounts or MaxQuant, compressed or not.

    The first column names the rows, unless it is a known sample. Names always stay text. Whatever is not
    given is worked out from the file, and what cannot be is refused with the option that would settle it.

    Parameters
    ----------
    path
        The table. An h5ad, a zarr store, or 10x Genomics' folder or HDF5 file goes to anndata or scanpy.
    samples
        A sample sheet, as a file, a GEO series matrix or a DataFrame, with the samples' names in any column.
        It must list every sample, in any order. Columns that it does not list are annotation.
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
    sample_columns
        The columns that are samples: a list of names, or a regular expression to search them with.
    missing
        Marks for a missing value, besides empty cells and ``NA``. The default is 0 in a table of protein
        abundances, and otherwise none.
    samples_sheet
        The sheet of a workbook of `samples`. The default is the one that lists them.

    Returns
    -------
    An AnnData of samples × genes in float64, with NaN for empty cells, and the annotation in `.obs` and
    `.var`. Totals and a counter's summary rows go to `.obs`, and decoys to ``.uns["set_aside"]``.

    See Also
    --------
    annggm.read_geo : For GEO's files.
    anndata.io.read_h5ad : For saved results.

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
    listed = None if samples is None else SampleSheet(samples, samples_sheet, encoding, decimal)
    given_marks = np.ravel(np.array([] if missing is None else missing, dtype=object))
    marks = [str(mark).strip() for mark in given_marks]

    layout = None if is_store(path) else _layout(path, sep, encoding, sheet)
    if layout is None:
        adata = only_genes(read_store(path), path, covariates=False)
    elif layout.is_gct:
        _warn_of_unused({"sample_columns": sample_columns, "annotation_columns": annotation_columns}, "GCT")
        adata = only_genes(_read_gct(layout, decimal, marks), path, covariates=False)
    else:
        choices = _Choices(genes_in, sample_columns, annotation_columns, decimal, marks, missing is not None)
        adata = _read_plain(layout, listed, choices)
    if listed is not None:
        listed.annotate(adata)
    return adata


def _warn_of_unused(given: Mapping[str, object], kind: str) -> None:
    for name, value in given.items():
        if value is not None:
            warn(f"{option(name)} has no effect on {kind}.")


def _layout(path: Path, separator: str | None, encoding: str | None, sheet: str | None) -> Layout:
    content = read_bytes(path)
    if is_workbook(content):
        _warn_of_unused({"sep": separator}, "a workbook")
        return find_layout(Workbook(content, path).rows(sheet, "sheet"), path, "")
    if looks_like_geo(path):
        raise ValueError(f"{path} is a GEO file. Read it with read_geo.")
    _warn_of_unused({"sheet": sheet}, "a text file")
    rows, separator = read_rows(content, path, separator, encoding)
    return find_layout(rows, path, separator)


def _is_featurecounts(layout: Layout) -> bool:
    return layout.header[: len(_FEATURECOUNTS)] == _FEATURECOUNTS


def _columns(
    layout: Layout,
    listed: SampleSheet | None,
    genes_in: str | None,
    samples: str | re.Pattern[str] | Sequence[str] | None,
    annotated: Sequence[str] | None,
    marks: Collection[str],
) -> Columns:
    check_header(layout)
    if samples is not None and genes_in == "columns":
        raise ValueError(
            f"{setting('sample_columns')} says that the samples are the columns, "
            f"and {setting('genes_in')} that the genes are."
        )
    given = None if annotated is None else positions(layout, annotated, "annotation_columns")
    if _is_featurecounts(layout):
        given = [*range(1, len(_FEATURECOUNTS)), *(given or ())]
    sheet = None if genes_in == "columns" else listed
    columns = choose_columns(layout, sheet, samples=samples, annotation=given, missing=marks)
    if not _is_featurecounts(layout):
        return columns
    # Samples are named by their files: without folder or suffix, where that tells them apart.
    stems = {at: file_stem(name) for at, name in columns.names.items()}
    are_distinct = len(set(stems.values())) == len(stems)
    return Columns(stems if are_distinct else columns.names, are_samples=True)


def _names_first(layout: Layout, listed: SampleSheet | None, choices: _Choices) -> tuple[Layout, _Choices]:
    """A column of names that the user has called annotation is none, once it stands first."""
    samples = [] if listed is None else list(listed.listed(layout.header))
    if isinstance(choices.samples, list | tuple):
        samples = list(choices.samples)
    moved = with_names_first(layout, samples, choices.marks)
    if moved is layout or choices.annotation is None:
        return moved, choices
    others = [name for name in options.as_list(choices.annotation) if name != moved.header[0]]
    return moved, choices._replace(annotation=others)


def _read_plain(layout: Layout, listed: SampleSheet | None, choices: _Choices) -> AnnData:
    path = layout.path
    layout, choices = _names_first(layout, listed, choices)
    layout, label_rows = split_label_rows(layout, choices.marks)
    columns = _columns(layout, listed, choices.genes_in, choices.samples, choices.annotation, choices.marks)
    marks = ["0"] if columns.are_abundances and not choices.has_marks else choices.marks
    grid = _named(read_grid(layout, list(columns.names), choices.decimal, marks), layout)
    if choices.samples is None:
        refuse_long(grid, path)

    labels = _labels(label_rows, layout, columns, choices.decimal)
    warn_of_constant_labels(labels, path)
    if choices.genes_in is not None:
        by_rows = choices.genes_in == "rows"
    else:
        by_rows = columns.are_samples or describe_samples(labels, grid) or genes_are_rows(grid, listed, path)
    adata = _from_grid(grid, layout, labels, choices.decimal, by_rows=by_rows)

    may_guess = choices.annotation is None
    adata = only_genes(adata, path, covariates=may_guess)
    if may_guess and not columns.are_samples:
        warn_of_strays(adata, path, by_rows=by_rows, annotated=bool(grid.annotation))
    return adata


def _from_grid(
    grid: Grid, layout: Layout, labels: pd.DataFrame, decimal: str | None, *, by_rows: bool
) -> AnnData:
    """`labels` describe the columns of values, and `by_rows` says that those are the samples."""
    if by_rows:
        require_unique_samples(labels.index, layout.path)
        if _is_featurecounts(layout):
            labels["file"] = grid.column_names
        return _from_rows(grid, labels)
    typed = {
        name: annotation(cells, name, layout.separator, decimal) for name, cells in grid.annotation.items()
    }
    obs = pd.DataFrame(typed, index=require_unique_samples(grid.row_names, layout.path))
    return AnnData(grid.values, obs=obs, var=labels)


def _labels(rows: list[Row], layout: Layout, columns: Columns, decimal: str | None) -> pd.DataFrame:
    """What rows of labels say of each column of values."""
    table = pd.DataFrame(index=list(columns.names.values()))
    for name, row in zip(unique_keys(row.cells[0].strip() or "label" for row in rows), rows, strict=True):
        cells = row.padded(len(layout.header))
        table[name] = annotation([cells[at] for at in columns.names], name, layout.separator, decimal)
    return table


def _from_rows(grid: Grid, obs: pd.DataFrame) -> AnnData:
    var = pd.DataFrame(grid.annotation, index=grid.row_names)
    return AnnData(np.ascontiguousarray(grid.values.T), obs=obs, var=var)


def _without_row_numbers(grid: Grid, layout: Layout) -> Grid:
    """If the first column only counts the rows, the next column of text names them."""
    is_no_name = grid.corner in _OVER_ROW_NUMBERS or numbers_the_rows(layout)
    if not (is_no_name and grid.annotation and are_row_numbers(grid.row_names)):
        return grid
    corner, *others = grid.annotation
    remaining = {name: grid.annotation[name] for name in others}
    return replace(grid, corner=corner, row_names=grid.annotation[corner], annotation=remaining)


def _named(grid: Grid, layout: Layout) -> Grid:
    """With a name for every row: the first column may be row numbers, or symbols with gaps."""
    path = layout.path
    grid = _without_row_numbers(grid, layout)
    names = grid.row_names
    # One NA may be a gene's name; several are R's gaps.
    blanks = {"", "NA"} if names.count("NA") > 1 else {""}
    gaps = [at for at, name in enumerate(names) if name in blanks]
    if not gaps:
        return grid
    for label, cells in grid.annotation.items():
        stand_ins = {at: cells[at] for at in gaps}
        mostly_distinct = len(set(cells)) > len(cells) / 2
        if mostly_distinct and not any(map(is_missing, stand_ins.values())):
            fault = agreeing(len(gaps), "has no name, and takes", "have no name, and take")
            warn(
                f"{path}: {counted(len(gaps), 'row')} {fault} it from {label!r}: "
                f"{listing(stand_ins.values())}."
            )
            return replace(grid, row_names=[stand_ins.get(at, name) for at, name in enumerate(names)])
    require_names(grid, path)
    return grid


def _gct_sizes(layout: Layout) -> list[int]:
    """The numbers of genes, of samples, of columns that describe genes, and of rows that describe samples."""
    cells = [cell.strip() for row in layout.preamble[1:2] for cell in row.cells[: row.width]]
    if len(cells) not in (2, 4) or not all(re.fullmatch("[0-9]{1,12}", cell) for cell in cells):
        raise ValueError(f"{layout.path}: the second line of a GCT file must give its dimensions.")
    sizes = [int(cell) for cell in cells]
    return sizes if len(sizes) == 4 else [*sizes, 1, 0]  # version 1.2 has only a description of each gene


def _read_gct(layout: Layout, decimal: str | None, marks: Collection[str]) -> AnnData:
    n_genes, n_samples, n_gene_fields, n_sample_fields = _gct_sizes(layout)
    sample_fields = layout.preview[:n_sample_fields]
    layout = replace(layout, preview=layout.preview[n_sample_fields:])
    if not layout.preview:
        raise ValueError(f"{layout.path} has a header but no rows of values.")
    first_sample = 1 + n_gene_fields
    grid = read_grid(layout, range(first_sample, len(layout.header)), decimal, marks)
    require_names(grid, layout.path)
    require_unique_samples(grid.column_names, layout.path)
    if grid.values.shape != (n_genes, n_samples):
        raise ValueError(
            f"{layout.path} declares {n_genes:,} × {n_samples:,} values but has {grid.values.shape}. "
            "Is it cut short?"
        )
    columns = {row.cells[0]: row.padded(first_sample + n_samples)[first_sample:] for row in sample_fields}
    return _from_rows(grid, sample_annotation(columns, grid.column_names))
