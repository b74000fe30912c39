"""The genes of the page: their names, their neighbours, and those that were never tested."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spans, spread
from .._core.base.graphs import degrees, row_numbers
from .._genes.study_genes import recorded_organism
from .._genes.symbols import shipped_symbols
from .._inputs.lookup import Genes
from .._inputs.steps import steps_behind
from .._store import slots
from .._store.correp import stored_correlations
from .._store.partners import PartnersView
from .._store.records import CorrepRecord, NetworkRecord
from .._store.results import Result
from .._store.view import View
from .network import LINKED, edge_kinds, is_chance
from .packing import packed, packed_positions

_MOST_NEIGHBORS = 15
_MOST_LINKS = 120_000
_LONGEST_SYMBOL = 40
_NO_STRENGTH = -128  # the page knows this code too


def listed_genes(adata: AnnData, keys: Mapping[str, str], tested: Sequence[pd.Index]) -> Ints:
    """The genes that have any result: the `tested` in their order, and then the best connected first."""
    parts = [genes.to_numpy() for genes in tested]
    if "network" in keys:
        order = np.argsort(-degrees(View(adata, keys["network"]).graph), kind="stable")
        is_included = slots.read(adata, "var", keys["network"], "included", "tl.graph").to_numpy()
        parts.append(order[is_included[order]])
    if "partners" in keys:
        parts.append(PartnersView(adata, keys["partners"]).included)
    if "correp" in keys and CorrepRecord.load(adata, keys["correp"]).axis == "var":
        parts.append(np.flatnonzero(slots.read(adata, "var", keys["correp"], "n_replicates", "tl.correp")))
    return pd.unique(np.concatenate(parts))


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


def gene_data(
    adata: AnnData, keys: Mapping[str, str], names: Genes, genes: Ints, places: Ints
) -> dict[str, Any]:
    """What the page knows of `genes` in every chapter. `places` has each gene's among them, or -1."""
    links = _links(adata, keys)
    symbols = None
    if names.symbols is not None:
        symbols = [symbol[:_LONGEST_SYMBOL] for symbol in names.symbols[genes]]
    data: dict[str, Any] = {
        "names": names.names[genes].tolist(),
        "symbols": symbols,
        "neighbors": None if links is None else _neighbors(links, places, genes.size),
    }
    if "modules" in keys:
        modules = slots.read(adata, "var", keys["modules"], "", "tl.modules").cat
        codes = spread(modules.codes.to_numpy(), np.arange(adata.n_vars), names.names.size, -1)
        data["modules"] = {"names": modules.categories.tolist(), "codes": packed(codes[genes], "int16")}
    return data


def _with_reason(reason: str, names: Sequence[str], symbols: Sequence[str] | None) -> dict[str, str]:
    """The names and symbols as lines of one text, which takes far less room than a list."""
    known = dict.fromkeys([*names, *(() if symbols is None else symbols)])
    return {"reason": reason, "names": "\n".join(known)}


def untested_genes(
    adata: AnnData, layer: str | None, names: Genes, listed: Ints, *, by_type: bool
) -> list[dict[str, str]]:
    """Those that have no result, by the reason, which follows "It is not among the tested genes:"."""
    found = []
    for step in steps_behind(adata, layer):
        if step.dropped is None:
            continue
        dropped = list(step.dropped["genes"])
        symbols = step.dropped.get("symbols")
        if symbols is None and (organism := recorded_organism(adata)):  # they were named after the filter
            symbols = shipped_symbols(organism).of(dropped)
        reason = (
            f"it was filtered out, since too few samples have about {step.params['min_count']:g} counts of it"
        )
        found.append(_with_reason(reason, dropped, symbols))

    others = np.setdiff1d(np.arange(names.names.size), listed)
    reason = "it is constant, has too few values, or was not among the genes that were chosen"
    if by_type:
        reason = "it has too few counts in every cell type that was tested"
    symbols = None if names.symbols is None else names.symbols[others]
    return [*found, _with_reason(reason, names.names[others], symbols)]
