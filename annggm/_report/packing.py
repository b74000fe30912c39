"""Numbers and tables in the forms that the page takes."""

import base64
import json
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

BASE64_GROWTH = 4 / 3  # it writes three bytes as four letters
BITS_PER_LETTER = 6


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
    table: pd.DataFrame, links: tuple[str, Sequence[Any]] | None = None, minor: Collection[str] = ()
) -> dict[str, Any]:
    """For the template's `listing`. A phone leaves out the `minor` columns.

    `links` has a key of the page's state, and the value that a click on each row gives it.
    """
    link, targets = links or (None, [None] * len(table))
    return {
        "head": [str(name) for name in table.columns],
        "minor": [name in minor for name in table.columns],
        "rows": [[as_cell(value) for value in row] for row in table.itertuples(index=False)],
        "link": link,
        "targets": list(targets),
        "bars": None,
    }


def histogram(pvalues: Any) -> list[int]:
    """The counts of p-values in twenty bins."""
    return np.histogram(pvalues[~np.isnan(pvalues)], 20, (0, 1))[0].tolist()


def size_of(data: Any) -> int:
    """Its bytes on the page."""
    return len(json.dumps(data, separators=(",", ":")))
