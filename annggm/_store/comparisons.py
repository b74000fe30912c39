"""How a result holds its comparisons.

One has its columns in `.var`, and what is known of it in the record itself. Several have arrays of genes x
comparisons in `.varm`, and a table with a row for each. A name is never a key, since it may hold a "/".
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import anndata
import numpy as np
import pandas as pd

from .._core.base.arrays import Ints
from .._inputs.contrast import Contrast
from .._util.messages import info
from . import slots

_SCANPYS_COLUMNS = {"logfoldchanges": "fold_change", "pvals": "de_pval", "pvals_adj": "de_padj"}


def _blank(shape: tuple[int, ...], dtype: Any) -> Any:
    """What an untested gene has. Each comparison's column lies in one piece."""
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype, order="F")


class GeneColumns:
    """Arrays of genes x comparisons, which are filled one comparison at a time."""

    def __init__(self, n_genes: int, n_comparisons: int) -> None:
        self._shape = (n_genes, n_comparisons)
        self.arrays: dict[str, Any] = {}

    def add(self, number: int, genes: Ints, columns: Mapping[str, Any]) -> None:
        """The `columns` of one comparison, which cover these genes."""
        for name, values in columns.items():
            if name not in self.arrays:
                self.arrays[name] = _blank((*self._shape, *values.shape[1:]), values.dtype)
            self.arrays[name][genes, number] = values

    def store(self, update: slots.Update, dtypes: Mapping[str, Any], optional: Sequence[str] = ()) -> None:
        """In `.var`, all but the `optional` columns are always there. In `.varm`, only those with content."""
        n_genes, n_comparisons = self._shape
        for name, dtype in dtypes.items():
            array = self.arrays.get(name)
            if n_comparisons > 1:
                update.set("varm", name, array)
            elif array is not None:
                update.set("var", name, array[:, 0])
            elif name not in optional:
                update.set("var", name, _blank((n_genes,), dtype))


def stored_columns(adata: Any, key: str, names: Iterable[str], number: int | None) -> dict[str, Any]:
    """Those that are stored, of comparison `number` or of the only one."""
    held = adata.var if number is None else adata.varm  # anndata checks all of `.varm` at each access
    present = {name: held[slots.name(key, name)] for name in names if slots.name(key, name) in held}
    if number is None:
        return {name: column.array for name, column in present.items()}
    return {name: np.array(array[:, number]) for name, array in present.items()}


def blank_column(n_genes: int, dtype: Any) -> Any:
    """That of a statistic which no comparison has."""
    return _blank((n_genes,), dtype)


def contrast_params(contrast: Contrast) -> dict[str, Any]:
    """What is stored of any contrast."""
    return {
        "contrast": contrast.label,
        "direction": contrast.direction,
        "groupby": contrast.groupby,
        "level": contrast.level,
        "level_sum": contrast.level_sum,
        "reference": contrast.reference,
    }


def comparison_table(names: Sequence[str | None], rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame | None:
    """The record's `comparisons`, or None for a lone contrast. What a row lacks is "" or NaN."""
    if names[0] is None:
        return None
    table = pd.DataFrame([{"comparison": name, **row} for name, row in zip(names, rows, strict=True)])
    table = table.dropna(axis=1, how="all")
    return table.fillna({name: "" for name in table if not pd.api.types.is_numeric_dtype(table[name])})


def _allow_colons_in_zarr() -> None:
    """A field whose name has a colon fails midway in zarr's format 2, which anndata 0.12 writes by default.

    Programs ask scanpy for the fields by those names, so it is the format that gives way.
    """
    if getattr(anndata.settings, "zarr_write_format", 3) == 2:
        with suppress(ValueError):  # zarr 2 is installed, which has no other
            anndata.settings.zarr_write_format = 3
            info("anndata now writes zarr's format 3, since format 2 cannot hold these comparisons' names")


def ranked_entries(genes: pd.Index, columns: Mapping[str, Any], fields: Sequence[str]) -> dict[str, Any]:
    """Arrays of genes x comparisons as the record arrays of `scanpy.tl.rank_genes_groups`.

    All fields are equally long, so one has NaN for the genes that only others tested. Those stand in its
    middle, since scanpy draws the genes at either end, and h5ad cannot store a missing name.
    """
    if any(":" in field for field in fields):
        _allow_colons_in_zarr()
    scores = columns["de_score"]
    tested = np.flatnonzero(~np.isnan(scores).all(axis=1))
    sources = {"scores": scores} | {theirs: columns[ours] for theirs, ours in _SCANPYS_COLUMNS.items()}
    entries = {name: np.recarray(tested.size, [(field, float) for field in fields]) for name in sources}
    entries["names"] = np.recarray(tested.size, [(field, object) for field in fields])
    names = genes.to_numpy(object)
    for number, field in enumerate(fields):
        order = tested[np.argsort(-scores[tested, number], kind="stable")]  # NaN sorts last
        n_own = np.count_nonzero(~np.isnan(scores[:, number]))
        middle = (n_own + 1) // 2
        order = np.concatenate([order[:middle], order[n_own:], order[middle:n_own]])
        entries["names"][field] = names[order]
        for name, source in sources.items():
            entries[name][field] = source[order, number]
    return entries


def scanpy_params(contrasts: Sequence[Contrast]) -> dict[str, Any]:
    """What scanpy's readers need beside those."""
    references = {contrast.reference for contrast in contrasts}
    return {
        "groupby": contrasts[0].groupby,
        "reference": references.pop() if len(references) == 1 else "its reference",
        "method": "annggm",
        "use_raw": False,
    }
