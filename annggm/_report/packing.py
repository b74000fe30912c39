"""Numbers and tables in the forms that the page takes."""

import base64
import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats

BASE64_GROWTH = 4 / 3  # it writes three bytes as four letters
BITS_PER_LETTER = 6
_NO_VALUE = 255  # the page knows this code too


def packed(values: Any, kind: str) -> dict[str, str]:
    """An array for the page, where `kind` is numpy's name of a JavaScript typed array."""
    little_endian = np.asarray(values).astype(np.dtype(kind).newbyteorder("<"))
    return {"kind": kind, "data": base64.b64encode(little_endian.tobytes()).decode()}


def packed_positions(positions: Any) -> dict[str, str]:
    """In as few bytes as they need."""
    return packed(positions, "uint16" if np.asarray(positions).max(initial=0) < 2**16 else "int32")


def packed_pvalues(values: Any) -> dict[str, str]:
    """As -log10 p, since single precision ends at 1e-38."""
    return packed(-np.log10(np.clip(values, 1e-300, 1)), "float32")


def packed_rows(values: Floats) -> dict[str, Any]:
    """A byte for each value, in even steps from its row's lowest to its highest."""
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    step = np.maximum(high - low, 1e-30) / (_NO_VALUE - 1)
    codes = np.rint((values - low[:, None]) / step[:, None])
    return {
        "low": packed(low, "float32"),
        "step": packed(step, "float32"),
        "codes": packed(np.nan_to_num(codes, nan=_NO_VALUE), "uint8"),
    }


def rounded(values: Any) -> list[float | None]:
    """Numbers as short JSON, which has no NaN."""
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]


def as_cell(value: Any) -> str:
    """A value as a table shows it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not pd.api.types.is_scalar(value):
        return str(value)
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.3g}"
    return str(value)


def as_table(
    table: pd.DataFrame, links: Sequence[Mapping[str, Any]] = (), minor: Collection[str] = ()
) -> dict[str, Any]:
    """For the template's `listing`. A phone leaves out the `minor` columns.

    `links` has what a click on each row opens, such as its "gene" or its "comparison".
    """
    return {
        "head": [str(name) for name in table.columns],
        "minor": [name in minor for name in table.columns],
        "rows": [[as_cell(value) for value in row] for row in table.itertuples(index=False)],
        "links": list(links) or [{}] * len(table),
        "bars": None,
    }


def histogram(pvalues: Any) -> list[int]:
    """The counts of p-values in twenty bins."""
    return np.histogram(pvalues[~np.isnan(pvalues)], 20, (0, 1))[0].tolist()


def size_of(data: Any) -> int:
    """Its bytes on the page."""
    return len(json.dumps(data, separators=(",", ":")))
