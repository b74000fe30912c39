"""The stored comparison of networks between groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.graphs import embed, entries_at, restrict, symmetric
from .._core.inference.adjustment import Adjusted
from .._core.inference.rewiring import Rewiring
from .._inputs.compared_groups import MAX_GROUPS, ComparedGroups, ComparedValues, compared_groups
from .._inputs.matrix import Matrix
from .._util.messages import listing
from .._util.names import strings
from . import slots
from .network import load_network
from .records import NetworkRecord

ALWAYS_STORED = 1000  # pairs, whether or not they are called
# To describe a change, a correlation counts as absent if chance could give it and it is well below the other.
_WITHIN_CHANCE = 2.5  # standard errors, or p > 0.01
_WELL_BELOW = 0.5
slots.declare(
    "rewiring",
    "tl.rewiring",
    var=("score", "qval", "mean_change"),
    varp=("graph", "score", "qval", *(f"corr_{number + 1}" for number in range(MAX_GROUPS))),
)


@dataclass(frozen=True)
class ChangedPairs:
    """The stored pairs, strongest first, with their columns of a table."""

    rows: Ints
    columns: Ints
    values: dict[str, Any]


def store_rewiring(
    update: slots.Update,
    compared: ComparedValues,
    graph: sparse.csr_matrix,
    found: Rewiring,
    correlations: Floats,
    params: Mapping[str, Any],
) -> None:
    """Replace the stored comparison. The pairs are the strongest, as many as have `correlations`."""
    size = update.adata.n_vars
    genes = compared.genes
    top = slice(len(correlations))
    rows = genes[found.pairs.rows[top]]
    columns = genes[found.pairs.columns[top]]
    by_pair = {"score": found.pairs.scores[top], "qval": found.pair_qvalues[top]}
    for number, of_group in enumerate(correlations.T, start=1):
        by_pair[f"corr_{number}"] = of_group
    by_gene = {"score": found.genes.scores, "qval": found.genes.qvalues, "mean_change": compared.mean_change}

    update.start_afresh()
    update.set("varp", "graph", embed(graph, genes, size))
    for name, values in by_pair.items():
        update.set("varp", name, symmetric(rows, columns, values, size))
    for name, values in by_gene.items():
        update.set("var", name, spread(values, genes, size))
    levels = strings(compared.comparison.levels)
    update.set_record(slots.new_record("rewiring", params, levels=levels, dof=found.dof, pval=found.pvalue))


def _matrix(adata: AnnData, key: str, suffix: str) -> sparse.csr_matrix:
    return sparse.csr_matrix(slots.read(adata, "varp", key, suffix, "tl.rewiring"))


def stored_changes(adata: AnnData, key: str, max_q: float = 1) -> ChangedPairs:
    """The pairs with at most this q-value."""
    stored = slots.record(adata, key, "rewiring")
    upper = sparse.triu(_matrix(adata, key, "qval")).tocoo()
    scores = entries_at(_matrix(adata, key, "score"), upper.row, upper.col)
    order = np.argsort(-scores, kind="stable")
    order = order[upper.data[order] <= max_q]
    rows = upper.row[order]
    columns = upper.col[order]
    qvalues = upper.data[order]

    correlations = {
        f"corr_{level}": entries_at(_matrix(adata, key, f"corr_{number}"), rows, columns)
        for number, level in enumerate(stored["levels"], start=1)
    }
    mean_change = slots.read(adata, "var", key, "mean_change", "tl.rewiring").to_numpy()
    values = correlations | {
        "score": scores[order],
        "qval": qvalues,
        "called": qvalues <= stored["params"]["alpha"],
        "change": _kinds(np.array(list(correlations.values())), np.asarray(stored["dof"])),
        "mean_change_a": mean_change[rows],
        "mean_change_b": mean_change[columns],
    }
    return ChangedPairs(rows, columns, values)


def _kinds(correlations: Floats, dof: Floats) -> Any:
    """How the first group's correlation differs from the reference's, from groups x pairs."""
    if len(correlations) > 2:
        return np.full(correlations.shape[1], "varies", dtype=object)
    sizes = np.abs(correlations)
    within_chance = sizes * np.sqrt(dof)[:, None] < _WITHIN_CHANCE
    absent = within_chance & (sizes < _WELL_BELOW * sizes.max(axis=0, initial=0))
    cases = {
        "lost": absent[0],
        "gained": absent[1],
        "flipped": correlations[0] * correlations[1] < 0,
        "stronger": sizes[0] > sizes[1],
    }
    return np.select(list(cases.values()), list(cases), "weaker").astype(object)


def pair_samples(
    adata: AnnData, key: str, pairs: list[tuple[int, int]], *, adjusted: bool
) -> tuple[Ints, list[Floats]]:
    """The compared rows' groups, and rows x 2 values for each pair: as they stand, or as compared."""
    stored = slots.record(adata, key, "rewiring")
    params = stored["params"]
    network = NetworkRecord.load(adata, params["network"])
    layer = network.layer
    contrast = (params["groupby"], *stored["levels"])
    genes = np.unique(pairs)
    if not adjusted:
        _, _, groups = compared_groups(adata, contrast)
        values = Matrix(adata, layer, genes).by_gene().T[groups >= 0]
        return groups[groups >= 0], [values[:, np.searchsorted(genes, pair)] for pair in pairs]

    load_network(adata, params["network"])  # refuses a subset, whose design is another
    untested = slots.read(adata, "var", key, "score", "tl.rewiring").isna().to_numpy()[genes]
    if untested.any():
        raise ValueError(f"{listing(adata.var_names[genes[untested]])} was left out. Pass adjusted=False.")
    graph = _matrix(adata, key, "graph")
    genes = np.union1d(genes, graph[genes].indices)  # with their neighbours
    graph = restrict(graph, genes)
    design = network.latest_design.matrix
    comparison = ComparedGroups.of(adata, contrast, design, params.get("sample"), params.get("block"))
    matrix = Matrix(adata, layer, genes)
    means, _ = comparison.describe(matrix)
    data, _ = comparison.standardized(matrix, means)
    compared = Adjusted(data, graph, comparison.groups, comparison.units)
    return comparison.groups, [
        compared.for_partners(ends, ends[::-1]) for ends in np.searchsorted(genes, pairs)
    ]
