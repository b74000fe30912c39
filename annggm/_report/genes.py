"""The genes of the page: their names, their modules, and those that were never tested."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints, spread
from .._core.base.graphs import degrees
from .._genes.study_genes import recorded_organism
from .._genes.symbols import shipped_symbols
from .._inputs.lookup import Genes
from .._inputs.steps import steps_behind
from .._store import slots
from .._store.partners import PartnersView
from .._store.records import CorrepRecord
from .._store.view import View
from .packing import packed

_LONGEST_SYMBOL = 40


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


def gene_data(adata: AnnData, keys: Mapping[str, str], names: Genes, genes: Ints) -> dict[str, Any]:
    """What the page knows of `genes` in every chapter."""
    symbols = None
    if names.symbols is not None:
        symbols = [symbol[:_LONGEST_SYMBOL] for symbol in names.symbols[genes]]
    data: dict[str, Any] = {"names": names.names[genes].tolist(), "symbols": symbols}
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
