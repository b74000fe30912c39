"""The pairs of genes that a reader can walk along: partners, edges, and correlations from replicates."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spans
from .._inputs.lookup import Genes
from .._store.correp import stored_correlations
from .._store.network import DOUBTFUL
from .._store.partners import PartnersView
from .._store.results import Result
from .._store.view import partial_correlations
from .network import is_chance, stored_edges
from .packing import packed, packed_positions

_MOST_PAIRS = 130_000  # of all kinds together, which take 1.5 MB
_N_LARGEST = 15  # of each gene's correlations from replicates
# The page knows these three too.
_STRENGTH_STEPS = 10_000
_NO_STRENGTH = -(2**15)
_Q_STEPS = 200  # for each power of ten


class _Pairs(NamedTuple):
    """The pairs of one kind. The table has `first`, `second`, `strength`, and any `qval` and `kind`."""

    title: str
    measure: str  # what a strength is
    meaning: str
    table: pd.DataFrame


def _upper_entries(matrix: Any) -> pd.DataFrame:
    upper = sparse.triu(matrix, 1, format="coo")
    return pd.DataFrame({"first": upper.row, "second": upper.col, "strength": upper.data})


def _partners(adata: AnnData, key: str) -> _Pairs:
    view = PartnersView(adata, key)
    view.keep_edges(DOUBTFUL)
    first, second = view.edges(view.included)
    values = view.edge_columns(first, second)
    table = pd.DataFrame(
        {"first": first, "second": second, "strength": values["corr"], "qval": values["qval"]}
    )
    meaning = f"Partners go together beyond the broad trends, and beyond chance (q ≤ {DOUBTFUL})."
    return _Pairs("Partners", "Correlation", meaning, table)


def _largest(matrix: Any) -> sparse.csr_matrix:
    """The largest entries of each row and each column."""
    count = min(matrix.shape[0], _N_LARGEST + 1)  # one is the diagonal's
    bands = []
    for top, bottom in spans(matrix.shape[0], 256):
        band: Floats = np.nan_to_num(matrix[top:bottom])
        least = np.partition(np.abs(band), -count)[:, [-count]]
        bands.append(sparse.csr_matrix(band * (np.abs(band) >= least)))
    by_row = sparse.vstack(bands, format="csr")
    return by_row.maximum(0).maximum(by_row.T) + by_row.minimum(0).minimum(by_row.T)


def _all_kinds(adata: AnnData, keys: Mapping[str, str]) -> Iterator[_Pairs]:
    if "partners" in keys:
        yield _partners(adata, keys["partners"])
    meaning = "An edge joins a gene to one of the few that predict it best."
    if "network" in keys and not is_chance(adata, keys["network"]):
        yield _Pairs("Edges", "Partial correlation", meaning, stored_edges(adata, keys["network"]))
    result = Result.find(adata, keys.get("differential", ""))
    if result is not None and result.has_given_precision:
        table = _upper_entries(partial_correlations(result.precision))
        yield _Pairs("Edges in the reference", "Partial correlation", meaning, table)
    if "correp" not in keys:
        return
    axis, matrix = stored_correlations(adata, keys["correp"])
    if axis == "var":
        table = _upper_entries(matrix if sparse.issparse(matrix) else _largest(matrix))
        yield _Pairs("Correlations", "Correlation", "Only each gene's largest are listed.", table)


def _best_first(table: pd.DataFrame, names: Genes) -> pd.DataFrame:
    """By how far they can be believed, and then by strength. Two probes of one gene come last."""
    is_one_gene = names.share_symbol(table["first"].to_numpy(), table["second"].to_numpy())
    kinds = table.get("kind", np.zeros(len(table)))
    return table.iloc[np.lexsort((-table["strength"].abs(), -kinds, is_one_gene))]


def _that_fit(ends: Ints, most: int) -> Ints:
    """The rows of each gene's best pair, then of each one's second, and so on, in their own order."""
    ranks = pd.Series(ends.ravel()).groupby(ends.ravel()).cumcount().to_numpy().reshape(ends.shape)
    return np.sort(np.argsort(ranks.min(axis=1), kind="stable")[:most])


def _packed_pairs(pairs: _Pairs, places: Ints, most: int) -> dict[str, Any]:
    ends = places[pairs.table[["first", "second"]].to_numpy()]
    kept = _that_fit(ends, most)
    table = pairs.table.iloc[kept]
    strengths = np.rint(_STRENGTH_STEPS * table["strength"].clip(-1, 1)).fillna(_NO_STRENGTH)
    data = {
        "title": pairs.title,
        "measure": pairs.measure,
        "meaning": pairs.meaning,
        "total": len(ends),
        "counts": packed_positions(np.bincount(ends.ravel(), minlength=places.max() + 1)),
        "first": packed_positions(ends[kept, 0]),
        "second": packed_positions(ends[kept, 1]),
        "strengths": packed(strengths, "int16"),
    }
    if "qval" in table:
        data["qvalues"] = packed(np.rint(-_Q_STEPS * np.log10(table["qval"].clip(1e-300, 1))), "uint16")
    if "kind" in table:
        data["kinds"] = packed(table["kind"], "uint8")
    return data


def link_data(adata: AnnData, keys: Mapping[str, str], names: Genes, places: Ints) -> list[dict[str, Any]]:
    """Each kind's pairs among the page's genes. `places` has each gene's among those, or -1."""
    kinds = []
    for pairs in _all_kinds(adata, keys):
        is_listed = (places[pairs.table[["first", "second"]].to_numpy()] >= 0).all(axis=1)
        if is_listed.any():
            kinds.append(pairs._replace(table=_best_first(pairs.table[is_listed], names)))
    # The kinds share the room equally, and one with fewer pairs leaves the rest to the others.
    room = _MOST_PAIRS
    allowed = {}
    for at, pairs in enumerate(sorted(kinds, key=lambda pairs: len(pairs.table))):
        allowed[pairs.title] = min(len(pairs.table), room // (len(kinds) - at))
        room -= allowed[pairs.title]
    return [_packed_pairs(pairs, places, allowed[pairs.title]) for pairs in kinds]
