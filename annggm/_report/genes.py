"""Each gene's results, neighbours and values, packed so that a transcriptome fits in a few megabytes."""

import base64
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spans
from .._core.base.graphs import row_numbers
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import stored_correlations
from .._store.differential import differential_columns, effect_name, tested_precision
from .._store.network import DOUBTFUL, MANY_BY_CHANCE
from .._store.view import View
from .samples import Samples

_BYTES = 4_300_000  # with the plotting library and the tables, under 10 MB
_MOST_NEIGHBORS, _MOST_LINKS = 15, 120_000
_MISSING = 255


def _packed(values: Any, kind: str) -> dict[str, str]:
    """An array for the page, where `kind` is numpy's name of a JavaScript typed array."""
    data = np.asarray(values).astype(np.dtype(kind).newbyteorder("<")).tobytes()
    return {"kind": kind, "data": base64.b64encode(data).decode()}


def _pvalues(values: Any) -> dict[str, str]:
    """As -200 log10 p, which keeps two digits, with 65535 for none."""
    return _packed(np.nan_to_num(np.rint(-200 * np.log10(np.clip(values, 1e-300, 1))), nan=65535), "uint16")


def listed_genes(adata: AnnData, keys: Mapping[str, str]) -> Ints:
    """The genes that have any result, with the strongest evidence first."""
    known, order = np.zeros(adata.n_vars, bool), np.arange(adata.n_vars)
    if "network" in keys:
        known |= slots.read(adata, "var", keys["network"], "included", "tl.graph").to_numpy()
    if "correp" in keys and (name := slots.name(keys["correp"], "n_replicates")) in adata.var:
        known |= adata.var[name].to_numpy() > 0
    if "differential" in keys:
        tests = differential_columns(adata, keys["differential"])
        known |= tests["de_pval"].notna().to_numpy()
        order = np.lexsort((-tests["de_score"].abs(), tests["de_pval"]))
    return order[known[order]]


def _links(adata: AnnData, keys: Mapping[str, str]) -> tuple[str, Ints, Ints, Floats, Any] | None:
    """What a link's strength is; and each link's gene, neighbour, strength and whether it is doubtful."""
    test = keys.get("differential")
    if test and slots.name(test, "given_precision") in adata.varp:
        rows_of = tested_precision(adata, test)
        rows, columns, diagonal = row_numbers(rows_of), rows_of.indices, rows_of.diagonal()
        strengths = np.clip(-rows_of.data / np.sqrt(diagonal[rows] * diagonal[columns]), -1, 1)
        return "partial correlation in the reference", rows, columns, strengths, np.zeros(rows.size, bool)
    if "network" in keys:
        view = View(adata, keys["network"])
        rows, columns = row_numbers(view.graph), view.graph.indices
        values, share = view.edge_columns(rows, columns), adata.uns[keys["network"]].get("chance_share", 0)
        doubtful = (
            values["qval"] > DOUBTFUL if "qval" in values else np.full(rows.size, share > MANY_BY_CHANCE)
        )
        return (
            "partial correlation",
            rows,
            columns,
            values.get("partial_corr", np.full(rows.size, np.nan)),
            doubtful,
        )
    if "correp" not in keys or (stored := stored_correlations(adata, keys["correp"]))[0] != "var":
        return None
    largest = sparse.coo_matrix(stored[1] if sparse.issparse(stored[1]) else _largest(stored[1]))
    return "correlation", largest.row, largest.col, largest.data, np.zeros(largest.nnz, bool)


def _largest(matrix: Floats) -> sparse.csr_matrix:
    parts, count = [], min(len(matrix), _MOST_NEIGHBORS + 1)
    for top, bottom in spans(len(matrix), 256):
        band = np.nan_to_num(matrix[top:bottom])
        parts.append(
            sparse.csr_matrix(band * (np.abs(band) >= np.partition(np.abs(band), -count)[:, [-count]]))
        )
    return sparse.vstack(parts, format="csr")


def _neighbors(adata: AnnData, keys: Mapping[str, str], genes: Ints) -> dict[str, Any] | None:
    if (found := _links(adata, keys)) is None:
        return None
    name, rows, columns, strengths, doubtful = found
    place = slots.spread(np.arange(genes.size), genes, adata.n_vars, -1)
    rows, columns = place[rows], place[columns]
    order = np.lexsort((-np.abs(strengths), rows))
    order = order[((rows != columns) & (rows >= 0) & (columns >= 0))[order]]
    counts, most = np.bincount(rows[order], minlength=genes.size), _MOST_NEIGHBORS
    while most > 1 and np.minimum(counts, most).sum() > _MOST_LINKS:
        most -= 1
    order = order[np.arange(order.size) - (counts.cumsum() - counts)[rows[order]] < most]
    return {
        "name": name,
        "most": most,
        "counts": _packed(np.minimum(counts, 65535), "uint16"),
        "genes": _packed(columns[order], "uint16" if genes.size < 2**16 else "int32"),
        "strengths": _packed(np.nan_to_num(np.rint(100 * strengths[order].clip(-1, 1)), nan=-128), "int8"),
        "doubtful": _packed(doubtful[order], "uint8"),
    }


def _values(samples: Samples, room: float) -> dict[str, Any] | None:
    """A byte for each value. Without room for all, each group has some evenly spaced quantiles."""
    values, groups = samples.values, samples.groups
    if not values.size:
        return None
    each, whole = max(int(room / len(values)) // len(samples.levels), 3), values.size <= room
    if not whole:
        parts = [_quantiles(values[:, groups == group], each) for group in range(len(samples.levels))]
        values, groups = np.hstack(parts), np.repeat(range(len(parts)), [part.shape[1] for part in parts])
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    step = np.maximum(high - low, 1e-30) / (_MISSING - 1)
    codes = np.nan_to_num(np.rint((values - low[:, None]) / step[:, None]), nan=_MISSING)
    return {
        "whole": bool(whole),
        "groups": groups.tolist(),
        "low": _packed(low, "float32"),
        "step": _packed(step, "float32"),
        "codes": _packed(codes, "uint8"),
    }


def _quantiles(values: Floats, count: int) -> Floats:
    if values.shape[1] <= count:
        return values
    places = (np.arange(count) + 0.5) / count * (~np.isnan(values)).sum(axis=1, keepdims=True)
    return np.take_along_axis(np.sort(values), places.astype(int), axis=1)


def gene_data(
    adata: AnnData, keys: Mapping[str, str], names: Genes, genes: Ints, samples: Samples
) -> dict[str, Any]:
    """All that the page knows of `genes`."""
    data: dict[str, Any] = {
        "names": names.names[genes].tolist(),
        "symbols": None if names.symbols is None else [symbol[:40] for symbol in names.symbols[genes]],
        "neighbors": _neighbors(adata, keys, genes),
    }
    if key := keys.get("differential"):
        tests = differential_columns(adata, key).iloc[genes]
        has_effect = bool(tests["effect"].notna().any())
        data["tests"] = {
            "effectName": effect_name(adata.uns[key]) if has_effect else "F",
            "signed": has_effect,
            "effect": _packed(tests["effect" if has_effect else "de_score"], "float32"),
            "classes": _packed(tests["class"].cat.codes, "uint8"),
        }
        for name in ("de_pval", "de_padj", "dc_pval", "dc_padj"):
            data["tests"][name] = _pvalues(tests[name]) if tests[name].notna().any() else None
    if key := keys.get("modules"):
        modules = slots.read(adata, "var", key, "", "tl.modules").cat
        data["modules"] = {
            "names": modules.categories.tolist(),
            "codes": _packed(modules.codes.iloc[genes], "int16"),
        }
    room = (_BYTES - len(json.dumps(data))) * 3 / 4 - 8 * genes.size
    return data | {"values": _values(samples, room)}
