import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.wording import either, option
from .._text.cells import decimal_marks, sample_annotation
from .._text.geo import Sections, platform_symbols, sections, table_start, unquoted, with_line_feeds
from .._text.grid import Grid, read_grid, require_names, require_unique_samples
from .._text.layout import find_layout
from .._text.rows import read_bytes, split_rows
from .._util.messages import listing, warn

_SAMPLE_FIELDS = ("title", "source_name_ch1", "source_name_ch2", "organism_ch1", "platform_id", "description")

_SIGNATURE = re.compile(rb'(?im)^"?(?:!series_|!sample_|\^database|\^dataset)')


_CHARACTERISTIC = re.compile(r"(.+?):(?:\s+|$|(?!//))(.*)")  # "name: value", but no URL


def read_geo(path: str | Path, *, platform: str | Path | None = None) -> AnnData:
    r"""Read a GEO series matrix or a GDS SOFT file, compressed or not.

    Parameters
    ----------
    path
        A ``GSE…_series_matrix.txt`` or ``GDS….soft`` file.
    platform
        The platform's table (``GPL….txt``, ``.soft`` or ``.annot``), for gene symbols.

    Returns
    -------
    An AnnData of samples × probes in float64, with the values as submitted: NaN where missing, and not
    necessarily logged. `.obs` has the titles and a column for each characteristic or kind of subset.
    ``.var["symbol"]`` comes from `platform`, or from a GDS file's identifiers.

    See Also
    --------
    annggm.read_table : For a series' supplementary tables.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import annggm as ag
    >>> lines = ["!Sample_characteristics_ch1\tsex: F\tsex: M", "ID_REF\tGSM1\tGSM2", "117_at\t1.5\t2"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "series_matrix.txt")
    ...     _ = path.write_text("\n".join(lines))
    ...     ag.read_geo(path).obs["sex"].tolist()
    ['F', 'M']
    """
    path = Path(path)
    metadata, table = _expression_sections(path)
    if not re.search(rb"\n\s*\S", table):
        raise _no_values(path, metadata)
    rows = split_rows(table, "\t", path, first_line=len(metadata))
    layout = replace(find_layout(rows, path, "\t"), has_notes=False)
    is_dataset = layout.header[1] == "IDENTIFIER"
    numeric = list(range(1, len(layout.header)))
    if is_dataset:
        numeric = [at for at in numeric if layout.header[at].startswith("GSM")]
    # GEO writes decimal points. Only a spreadsheet that has saved the file again leaves proof of commas.
    marks = decimal_marks(cell for at in numeric for cell in layout.column(at))
    grid = read_grid(layout, numeric, "," if list(marks.proof) == [","] else ".", offer_options=False)
    require_names(grid, path)
    require_unique_samples(grid.column_names, path)

    if is_dataset:
        columns = _subsets(metadata, grid, path)
    else:
        columns = _characteristics(metadata, grid.column_names, path)
    obs = sample_annotation(columns, grid.column_names)
    var = pd.DataFrame(grid.annotation, index=grid.row_names).rename(columns={"IDENTIFIER": "symbol"})
    if platform is not None:
        var["symbol"] = _symbols(Path(platform), grid.row_names)
    return AnnData(np.ascontiguousarray(grid.values.T), obs=obs, var=var)


def _accessions(metadata: list[str]) -> list[str]:
    cells = dict(_fields(metadata, "!sample_")).get("geo_accession", [])
    return [cell for cell in cells if cell]


def series_samples(path: Path) -> dict[str, list[str]]:
    """The metadata of a series matrix as columns of text, whether or not it has values."""
    metadata = _expression_sections(path).metadata
    listed = _accessions(metadata)
    if not listed:
        raise ValueError(f"{path} is a GEO file without a line !Sample_geo_accession. Use the series matrix.")
    return {"geo_accession": listed} | _characteristics(metadata, listed, path)


def looks_like_geo(path: Path) -> bool:
    """Whether the file is one for `read_geo`."""
    return bool(_SIGNATURE.search(with_line_feeds(read_bytes(path, 2**16))))


def _fields(metadata: list[str], prefix: str) -> Iterator[tuple[str, list[str]]]:
    """The name and cells of the tab-separated lines that start with `prefix`."""
    # A line break inside a value continues on a line that does not start with "!".
    for line in re.split(r'\n(?="?!)', "\n".join(metadata)):
        if line.lstrip('"').lower().startswith(prefix):
            name, *cells = map(unquoted, line.strip("\n ").replace("\n", " ").split("\t"))
            yield name[len(prefix) :].lower(), cells


def _expression_sections(path: Path) -> Sections:
    content = with_line_feeds(read_bytes(path))
    start = table_start(content, b"ID_REF")
    if start == len(content) and not _SIGNATURE.search(content):
        raise ValueError(f"{path} is not a GEO series matrix or GDS file. For other tables, use read_table.")
    if re.search(rb"(?im)^\^(sample|series) *=", content[:start]):
        raise ValueError(
            f"{path} is a SOFT family file, with a table for each sample. Download the series matrix."
        )
    return sections(content, start, path)


def _no_values(path: Path, metadata: list[str]) -> ValueError:
    urls = [
        cells[0] for name, cells in _fields(metadata, "!series_") if name == "supplementary_file" and cells
    ]
    which = f" ({listing(url.rsplit('/')[-1] for url in urls)})" if urls else ""
    remedy = either(
        "Give read_table those, with this file as samples=.",
        "Give those as the input, with this file as --samples.",
    )
    return ValueError(
        f"{path} has no expression values. "
        f"As usual for sequencing, they are in the series' supplementary files{which}. {remedy}"
    )


def _named_value(line_name: str, cell: str) -> tuple[str, str]:
    """A cell's column and value. A characteristic names its own column."""
    parts = _CHARACTERISTIC.fullmatch(cell) if line_name.startswith("characteristics") else None
    if parts is None:
        return line_name, cell
    channel = "_ch2" if line_name.endswith("ch2") else ""
    return parts[1].strip() + channel, parts[2]


def _as_columns(by_sample: dict[str, dict[str, str]], samples: list[str]) -> dict[str, list[str]]:
    return {name: [values.get(sample, "") for sample in samples] for name, values in by_sample.items()}


def _characteristics(metadata: list[str], samples: list[str], path: Path) -> dict[str, list[str]]:
    """Each sample's fields. A line may hold different characteristics for different samples."""
    listed = _accessions(metadata) or samples
    if sorted(listed) != sorted(samples):
        differing = set(listed) ^ set(samples)
        raise ValueError(f"{path}: the table and the metadata differ in the samples {listing(differing)}.")
    found: dict[str, dict[str, str]] = {}
    for line_name, cells in _fields(metadata, "!sample_"):
        if line_name not in _SAMPLE_FIELDS and not line_name.startswith("characteristics"):
            continue
        if len(cells) < len(listed) or any(cells[len(listed) :]):
            raise ValueError(
                f"{path}: a line !Sample_{line_name} has {len(cells)} values for {len(listed)} samples."
            )
        for sample, cell in zip(listed, cells, strict=False):
            name, value = _named_value(line_name, cell)
            if value:
                values = found.setdefault(name, {})
                values[sample] = f"{values[sample]}; {value}" if sample in values else value
    return _as_columns(found, samples)


def _subsets(metadata: list[str], grid: Grid, path: Path) -> dict[str, list[str]]:
    """Each sample's description, and its subset of each kind."""
    found: dict[str, dict[str, str]] = {}
    for block in re.split(r"(?m)^\^", "\n".join(metadata)):
        assignments = re.findall(r"(?m)^[!#](\w+) *= *(.*)$", block)
        entries = {name.lower(): value.strip() for name, value in assignments}
        kind = entries.get("subset_type", "subset")
        for sample in re.findall(r"\w+", entries.get("subset_sample_id", "")):
            found.setdefault(kind, {})[sample] = entries.get("subset_description", "")
        for sample in grid.column_names:
            if sample.lower() in entries:
                description = entries[sample.lower()].removeprefix(f"Value for {sample}:")
                found.setdefault("description", {})[sample] = description
        # Without table markers, only this count can show that the file was cut short.
        declared = entries.get("dataset_feature_count") or entries.get("dataset_maximum_probes", "")
        if declared.isdecimal() and int(declared) > len(grid.row_names):
            warn(f"{path} declares {declared} probes but has {len(grid.row_names)}. Is it cut short?")
    return _as_columns(found, grid.column_names)


def _symbols(path: Path, probes: list[str]) -> list[str]:
    """Each probe's symbol in a platform's table, or ""."""
    subject = f"{option('platform')}: {path}"
    symbols = platform_symbols(path, subject)
    unknown = [probe for probe in probes if probe not in symbols]
    if len(unknown) > len(probes) / 2:
        raise ValueError(
            f"{subject} lacks most of the probes, such as {listing(unknown)}. Is it the right platform?"
        )
    if unknown:
        warn(f"{subject} lacks the probes {listing(unknown)}.")
    return [symbols.get(probe, "") for probe in probes]
