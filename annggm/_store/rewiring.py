"""The stored comparison of networks between groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._core.base.graphs import entries_at
from .._core.inference.rewiring import pair_values
from .._inputs.comparison import MAX_GROUPS, Comparison, compared_groups
from .._inputs.matrix import Matrix
from .._util.messages import listing
from . import slots
from .network import latest_design, load_network, restrict

slots.declare(
    "rewiring",
    "tl.rewiring",
    var=("score", "qval", "mean_change"),
    varp=("graph", "score", "qval", *(f"corr_{number + 1}" for number in range(MAX_GROUPS))),
)


@dataclass(frozen=True)
class Pairs:
    """The stored pairs, strongest first, with their columns of a table."""

    rows: Ints
    columns: Ints
    values: dict[str, Any]


def stored_changes(adata: AnnData, key: str, max_q: float = 1) -> Pairs:
    """The pairs with at most this q-value."""
    stored = slots.record(adata, key, "rewiring")

    def matrix(suffix: str) -> sparse.csr_matrix:
        return sparse.csr_matrix(slots.read(adata, "varp", key, suffix, "tl.rewiring"))

    upper = sparse.triu(matrix("qval")).tocoo()
    scores = entries_at(matrix("score"), upper.row, upper.col)
    order = np.argsort(-scores, kind="stable")
    order = order[upper.data[order] <= max_q]
    rows, columns, qvalues = upper.row[order], upper.col[order], upper.data[order]
    correlations = {
        f"corr_{level}": entries_at(matrix(f"corr_{at + 1}"), rows, columns)
        for at, level in enumerate(stored["levels"])
    }
    means = slots.read(adata, "var", key, "mean_change", "tl.rewiring").to_numpy()
    values = correlations | {
        "score": scores[order],
        "qval": qvalues,
        "called": qvalues <= stored["params"]["alpha"],
        "change": _kinds(np.array(list(correlations.values())), np.asarray(stored["dof"])),
        "mean_change_a": means[rows],
        "mean_change_b": means[columns],
    }
    return Pairs(rows, columns, values)


def _kinds(correlations: Floats, dof: Floats) -> Any:
    """How the first group's correlation differs from the reference's."""
    if len(correlations) > 2:
        return np.full(correlations.shape[1], "varies", dtype=object)
    sizes = np.abs(correlations)
    # A correlation counts as absent if chance could give it, and it is well below the other.
    absent = (sizes * np.sqrt(dof)[:, None] < 2.5) & (sizes < sizes.max(axis=0, initial=0) / 2)
    cases = [absent[0], absent[1], correlations[0] * correlations[1] < 0, sizes[0] > sizes[1]]
    return np.select(cases, ["lost", "gained", "flipped", "stronger"], "weaker").astype(object)


def pair_samples(
    adata: AnnData, key: str, pairs: list[tuple[int, int]], *, adjusted: bool
) -> tuple[Ints, list[Floats]]:
    """The compared rows' groups, and rows x 2 values for each pair: as they stand, or as compared."""
    stored = slots.record(adata, key, "rewiring")
    params, genes = stored["params"], np.unique(pairs)
    contrast, network = (
        (params["groupby"], *stored["levels"]),
        slots.record(adata, params["network"], "network"),
    )
    layer = network["params"].get("layer")
    if not adjusted:
        groups = compared_groups(adata, contrast)[2]
        values = Matrix(adata, layer, genes).by_gene()[:, groups >= 0].T
        return groups[groups >= 0], [values[:, np.searchsorted(genes, pair)] for pair in pairs]
    load_network(adata, params["network"])  # refuses a subset, whose design is another
    if (untested := slots.read(adata, "var", key, "score", "tl.rewiring").isna().to_numpy()[genes]).any():
        raise ValueError(f"{listing(adata.var_names[genes[untested]])} was left out. Pass adjusted=False.")
    graph = sparse.csr_matrix(slots.read(adata, "varp", key, "graph", "tl.rewiring"))
    genes = np.union1d(genes, graph[genes].indices)
    design, matrix = latest_design(network).matrix, Matrix(adata, layer, genes)
    compared = Comparison.of(adata, contrast, design, params.get("sample"), params.get("block"))
    data, graph = compared.standardized(matrix, compared.describe(matrix)[0])[0], restrict(graph, genes)
    return compared.groups, [pair_values(data, graph, *np.searchsorted(genes, pair)) for pair in pairs]
