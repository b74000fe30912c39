"""Each gene's results, neighbours and values, packed so that a transcriptome fits in a few megabytes."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, members_of, spans, spread
from .._core.base.graphs import degrees, row_numbers
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import stored_correlations
from .._store.gene_tables import by_evidence, by_score, on_one_side
from .._store.records import CorrepRecord, NetworkRecord
from .._store.results import Result, Test
from .._store.view import View
from .chapters import Chapter
from .lists import effect_heading, gene_lists
from .network import LINKED, edge_kinds, is_chance
from .packing import histogram, packed, packed_positions, packed_pvalues
from .samples import Samples

_BYTES = 4_300_000  # with the plotting library and the tables, under 10 MB
_MOST_NEIGHBORS = 15
_MOST_LINKS = 120_000
# The codes for no value, which the page knows too.
_NO_VALUE = 255

_NO_STRENGTH = -128


def _by_strength(chapter: Chapter) -> Ints | None:
    """All genes of `.var`, with the strongest evidence first."""
    if chapter.test is not None:
        return by_evidence(chapter.test.table)
    return None if chapter.drivers is None else by_score(chapter.drivers.table).index.to_numpy()


def listed_genes(adata: AnnData, keys: Mapping[str, str], chapters: Sequence[Chapter]) -> Ints:
    """The genes that have any result, with the first comparison's strongest first."""
    has_result = np.zeros(adata.n_vars, bool)
    order: Ints = np.arange(adata.n_vars)
    if "network" in keys:
        has_result |= slots.read(adata, "var", keys["network"], "included", "tl.graph").to_numpy()
        order = np.argsort(-degrees(View(adata, keys["network"]).graph), kind="stable")
    if "correp" in keys and CorrepRecord.load(adata, keys["correp"]).axis == "var":
        has_result |= slots.read(adata, "var", keys["correp"], "n_replicates", "tl.correp").to_numpy() > 0
    for chapter in chapters:
        for test, column in ((chapter.test, "de_pval"), (chapter.drivers, "score")):
            if test is not None:
                has_result |= test.table[column].notna().to_numpy()
        if chapter.test is not None:
            has_result[on_one_side(chapter.test.table)] = True
    strongest_first = _by_strength(chapters[0])
    if strongest_first is not None:
        order = strongest_first
    return order[has_result[order]]


class _Links(NamedTuple):
    """Links from genes to their neighbours."""

    measure: str  # what a strength is
    genes: Ints
    neighbors: Ints
    strengths: Floats
    kinds: Ints  # how far each can be believed


def _given_links(precision: sparse.csr_matrix) -> _Links:
    genes = row_numbers(precision)
    diagonal = precision.diagonal()
    strengths = -precision.data / np.sqrt(diagonal[genes] * diagonal[precision.indices])
    measure = "partial correlation in the reference"
    return _Links(measure, genes, precision.indices, strengths.clip(-1, 1), np.full(genes.size, LINKED))


def _network_links(adata: AnnData, key: str) -> _Links:
    view = View(adata, key)
    genes = row_numbers(view.graph)
    values = view.edge_columns(genes, view.graph.indices)
    strengths = values.get("partial_corr", np.full(genes.size, np.nan))
    kinds = edge_kinds(NetworkRecord.load(adata, key), values, genes.size)
    return _Links("partial correlation", genes, view.graph.indices, strengths, kinds)


def _largest(matrix: Floats) -> sparse.csr_matrix:
    """The largest entries of each row, with the diagonal."""
    count = min(len(matrix), _MOST_NEIGHBORS + 1)
    bands = []
    for top, bottom in spans(len(matrix), 256):
        band = np.nan_to_num(matrix[top:bottom])
        least = np.partition(np.abs(band), -count)[:, [-count]]
        bands.append(sparse.csr_matrix(band * (np.abs(band) >= least)))
    return sparse.vstack(bands, format="csr")


def _links(adata: AnnData, keys: Mapping[str, str]) -> _Links | None:
    """Those that the test used; else the network's; else the correlations."""
    result = Result.find(adata, keys.get("differential", ""))
    if result is not None and result.has_given_precision:
        return _given_links(result.precision)
    if "network" in keys:
        return None if is_chance(adata, keys["network"]) else _network_links(adata, keys["network"])
    if "correp" not in keys:
        return None
    axis, matrix = stored_correlations(adata, keys["correp"])
    if axis != "var":
        return None
    kept = sparse.coo_matrix(matrix if sparse.issparse(matrix) else _largest(matrix))
    return _Links("correlation", kept.row, kept.col, kept.data, np.full(kept.nnz, LINKED))


def _neighbors(links: _Links, places: Ints, n_listed: int) -> dict[str, Any]:
    """Each listed gene's strongest links. `places` gives a gene's place in the list, or -1."""
    genes = places[links.genes]
    neighbors = places[links.neighbors]
    both_listed = (genes != neighbors) & (genes >= 0) & (neighbors >= 0)
    order = np.lexsort((-np.abs(links.strengths), -links.kinds, genes))
    order = order[both_listed[order]]

    counts = np.bincount(genes[order], minlength=n_listed)
    most = _MOST_NEIGHBORS
    while most > 1 and np.minimum(counts, most).sum() > _MOST_LINKS:
        most -= 1
    starts = counts.cumsum() - counts
    rank_in_gene = np.arange(order.size) - starts[genes[order]]
    order = order[rank_in_gene < most]

    percents = np.rint(100 * links.strengths[order].clip(-1, 1))
    return {
        "name": links.measure,
        "most": most,
        "counts": packed(np.minimum(counts, 65535), "uint16"),
        "genes": packed_positions(neighbors[order]),
        "strengths": packed(np.nan_to_num(percents, nan=_NO_STRENGTH), "int8"),
        "kinds": packed(links.kinds[order], "uint8"),
    }


def _quantiles(values: Floats, count: int) -> Floats:
    """At most `count` evenly spaced order statistics of each row."""
    if values.shape[1] <= count:
        return values
    n_present = (~np.isnan(values)).sum(axis=1, keepdims=True)
    places = (np.arange(count) + 0.5) / count * n_present
    return np.take_along_axis(np.sort(values), places.astype(int), axis=1)


def _values(samples: Samples, room: float) -> dict[str, Any] | None:
    """A byte for each value. Without room for all, each group has some evenly spaced quantiles."""
    values = samples.values
    groups = samples.groups
    if not values.size:
        return None
    whole = values.size <= room
    if not whole:
        per_group = max(int(room / len(values)) // len(samples.levels), 3)
        parts = [_quantiles(values[:, members], per_group) for members in members_of(groups)]
        values = np.hstack(parts)
        groups = np.repeat(range(len(parts)), [part.shape[1] for part in parts])
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    step = np.maximum(high - low, 1e-30) / (_NO_VALUE - 1)
    codes = np.rint((values - low[:, None]) / step[:, None])
    return {
        "whole": bool(whole),
        "groups": groups.tolist(),
        "low": packed(low, "float32"),
        "step": packed(step, "float32"),
        "codes": packed(np.nan_to_num(codes, nan=_NO_VALUE), "uint8"),
    }


def _tests(test: Test, genes: Ints) -> dict[str, Any]:
    columns = test.table
    lists = gene_lists(columns["de_pval"], columns["de_padj"], test.result)
    tests = columns.iloc[genes]
    has_effect = bool(tests["effect"].notna().any())
    data: dict[str, Any] = {
        "effectName": effect_heading(test) if has_effect else "F",
        "signed": has_effect,
        "effect": packed(tests["effect" if has_effect else "de_score"], "float32"),
        "called": packed(tests["de"], "uint8"),
        "connected": packed(tests["dc"], "uint8") if tests["dc_pval"].notna().any() else None,
        "lists": [[each.name, packed(each.members[genes], "uint8")] for each in lists],
        "histogram": histogram(tests["de_pval"].to_numpy()),
    }
    for name in ("de_pval", "de_padj", "dc_pval"):
        data[name] = packed_pvalues(tests[name]) if tests[name].notna().any() else None
    return data


def _drivers(test: Test, genes: Ints) -> dict[str, Any]:
    table = test.table.iloc[genes]
    numbers = {name: packed(table[name], "float32") for name in ("shift", "predicted", "score")}
    return numbers | {"called": packed(table["called"], "uint8")}


def tested_gene_data(chapter: Chapter, genes: Ints, *, with_order: bool) -> dict[str, Any]:
    """What the page knows of `genes` in one comparison. They are in the first one's order of evidence."""
    data: dict[str, Any] = {}
    if chapter.test is not None:
        data["tests"] = _tests(chapter.test, genes)
    if chapter.drivers is not None:
        data["drivers"] = _drivers(chapter.drivers, genes)
    order = _by_strength(chapter)
    if with_order and order is not None:
        data["order"] = packed_positions(np.argsort(np.argsort(order)[genes]))
    return data


def gene_data(
    adata: AnnData, keys: Mapping[str, str], names: Genes, genes: Ints, samples: Samples, taken: int
) -> dict[str, Any]:
    """What the page knows of `genes` in every comparison. Its other parts have `taken` some of the bytes."""
    links = _links(adata, keys)
    places = spread(np.arange(genes.size), genes, adata.n_vars, -1)
    data: dict[str, Any] = {
        "names": names.names[genes].tolist(),
        "symbols": None if names.symbols is None else [symbol[:40] for symbol in names.symbols[genes]],
        "neighbors": None if links is None else _neighbors(links, places, genes.size),
    }
    if "differential" in keys and samples.values.size:
        data["means"] = packed(samples.means, "float32")
    if "modules" in keys:
        modules = slots.read(adata, "var", keys["modules"], "", "tl.modules").cat
        codes = packed(modules.codes.iloc[genes], "int16")
        data["modules"] = {"names": modules.categories.tolist(), "codes": codes}
    # The values get what is left: base64 holds three bytes in four, and each gene has two floats of its own.
    room = (_BYTES - taken - len(json.dumps(data))) * 3 / 4 - 8 * genes.size
    return data | {"values": _values(samples, room)}
