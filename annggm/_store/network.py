"""The fitted network, on its way into and out of AnnData."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints, spread
from .._core.base.graphs import (
    adjacency,
    degrees,
    embed,
    entries_at,
    partial_correlations,
    restrict,
    symmetric,
)
from .._core.base.wording import option
from .._core.linear.residuals import Residuals
from .._core.network.precision import Estimate
from .._core.network.selection import Selector
from .._inputs.annotation import Mask, by_name, masked_genes
from .._inputs.design import Design
from .._inputs.fit import Inputs, Means, new_inputs
from .._inputs.provenance import applied_steps
from .._inputs.screening import STATUSES
from .._util.messages import listing
from .._util.names import strings
from . import slots
from .called import note_if_called

EDGE_RESULTS = ("partial_corr", "score", "qval", "qval_direct", "stability")
# Shares of chance edges: above the first a graph is not to be trusted, and above the second not to be used.
MANY_BY_CHANCE = 0.2
MOSTLY_CHANCE = 0.5
DOUBTFUL = 0.05  # an edge with a higher q-value
_SAME_SD = 1e-3  # relative; values that were saved in float32 or rounded still pass for the same
slots.declare(
    "network",
    "tl.graph",
    var=("included", "status", "degree", "neighbors", "residual_sd"),
    varm=("coef",),
    varp=("graph", "predictors", "precision", "partial_corr", *(f"edge_{name}" for name in EDGE_RESULTS)),
)


@dataclass(frozen=True)
class Network:
    """A graph over the included genes, in order of name, and how it came about."""

    inputs: Inputs
    status: Any  # of each of inputs.genes
    residual_sd: Floats  # likewise; it reveals a change to the values
    graph: sparse.csr_matrix
    predictors: sparse.csr_matrix | None = None  # None, like `selector`, for the user's own graph
    selector: Selector | None = None

    @property
    def included(self) -> Bools:
        """Over inputs.genes."""
        return np.asarray(self.status == "included")

    @property
    def positions(self) -> Ints:
        """Of the included genes in `.var`."""
        return self.inputs.genes[self.included]

    def restrict(self, matrix: Any) -> sparse.csr_matrix:
        """The part of a `.varp` matrix that is in the network."""
        return restrict(matrix, self.positions)

    def require_inputs(self, adata: AnnData, layer: str | None, mask_var: Mask) -> None:
        """Refuse a layer or mask other than the one that the network was fitted to."""
        if layer is not None and layer != self.inputs.layer:
            raise ValueError(
                f"{option('layer')}: the network was not fitted to {layer!r}. Pass the layer to tl.graph."
            )
        if mask_var is None:
            return
        if not np.array_equal(masked_genes(adata, mask_var), np.sort(self.inputs.genes)):
            raise ValueError(
                f"{option('mask_var')}: the network was fitted to other genes. Pass the mask to tl.graph."
            )

    def refit(self, adata: AnnData) -> Means:
        """The means, fitted again to values that are checked to be the same."""
        means = self.inputs.fit(adata)
        self.require_same_values(means.residuals, means.matrix.gene_names)
        return means

    def require_same_values(self, residuals: Residuals, gene_names: pd.Index) -> None:
        """Refuse residuals of the network's design that are not those it was fitted to."""
        changed = self.included & ~np.isclose(residuals.sd, self.residual_sd, rtol=_SAME_SD, atol=0)
        if changed.any():
            raise ValueError(
                f"The values of {listing(gene_names[changed])} have changed since the network was fitted. "
                "Refit: run tl.graph again."
            )


def _stored_inputs(adata: AnnData, key: str) -> Inputs:
    stored = slots.require_current(adata, key, "network")
    unmasked = np.flatnonzero(slots.read(adata, "var", key, "status", "tl.graph") != "masked")
    return Inputs(
        design=Design.from_record(stored["design"]),
        layer=stored["params"].get("layer"),
        genes=by_name(adata.var_names, unmasked),
        mask_var=stored["params"].get("mask_var"),
    )


def inherited_inputs(
    adata: AnnData,
    key: str,
    design: str | pd.DataFrame | None,
    layer: str | None,
    mask_var: Mask,
    min_dof: int = 2,
) -> Inputs:
    """Inputs as the user names them. What is not given comes from the network `key`, if there is one."""
    if key not in adata.uns:
        return new_inputs(adata, "~ 1" if design is None else design, layer, mask_var, min_dof)
    if design is not None and slots.changed_axes(adata, slots.record(adata, key, "network")):
        return new_inputs(adata, design, layer, mask_var, min_dof)  # the network was another study's

    stored = _stored_inputs(adata, key)
    if design is None:
        stored.design.require_current(adata)
    chosen_design = stored.design if design is None else design
    inputs = new_inputs(adata, chosen_design, layer or stored.layer, mask_var, min_dof)
    if mask_var is None:
        return replace(inputs, genes=stored.genes, mask_var=stored.mask_var)
    return inputs


def load_network(adata: AnnData, key: str) -> Network:
    """The stored network, provided that its genes, samples and labels are unchanged."""

    def read(where: str, suffix: str) -> Any:
        return slots.read(adata, where, key, suffix, "tl.graph")

    inputs = _stored_inputs(adata, key)
    inputs.design.require_current(adata)
    status = np.asarray(read("var", "status"))[inputs.genes]
    residual_sd = np.asarray(read("var", "residual_sd"))[inputs.genes]
    positions = inputs.genes[status == "included"]
    graph = adjacency(restrict(read("varp", "graph"), positions))
    params = adata.uns[key]["params"]
    if params["graph"] == "given":
        return Network(inputs, status, residual_sd, graph)

    predictors = restrict(read("varp", "predictors"), positions)
    stored_options = [entry.name for entry in fields(Selector) if entry.name in params]
    selector = Selector(**{name: np.asarray(params[name]).item() for name in stored_options})
    return Network(inputs, status, residual_sd, graph, predictors, selector)


def own_network(adata: AnnData, matrix: sparse.csr_matrix, suffix: str, preferred: str) -> str | None:
    """The key of a network whose slot `suffix` is `matrix`.

    Such a matrix was learnt with the labels even if the user hands it in, and tests must know.
    """
    if not matrix.nnz:
        return None
    for key in sorted(slots.keys_of(adata, "network"), key=lambda key: key != preferred):
        stored = adata.varp.get(slots.name(key, suffix))
        learnt = suffix == "precision" or adata.uns[key]["params"]["graph"] == "selected"
        if learnt and stored is not None and (sparse.csr_matrix(stored) != matrix).nnz == 0:
            return key
    return None


def _quoted(name: str) -> str:
    """As in CSV, where a name holds the separator."""
    if ";" in name or '"' in name:
        return '"' + name.replace('"', '""') + '"'
    return name


def _neighbor_lists(names: pd.Index, graph: sparse.csr_matrix) -> list[str]:
    listed = strings(map(_quoted, names))[graph.indices].tolist()
    return [";".join(listed[first:last]) for first, last in pairwise(graph.indptr.tolist())]


def store_network(
    update: slots.Update, network: Network, means: Means, params: Mapping[str, Any], **entries: Any
) -> None:
    """Write the graph, its genes' columns and the record, which gains `params` and `entries`."""
    adata = update.adata
    inputs = network.inputs
    size = adata.n_vars
    graph = embed(network.graph, network.positions, size)
    status = spread(network.status, inputs.genes, size, "masked")
    residual_sd = spread(network.residual_sd, inputs.genes, size)
    coefficients = spread(means.coefficients, inputs.genes, size)

    update.set("varp", "graph", graph)
    if network.predictors is not None:
        update.set("varp", "predictors", embed(network.predictors, network.positions, size))
    update.set("var", "included", status == "included")
    update.set("var", "status", pd.Categorical(status, STATUSES))
    update.set("var", "degree", degrees(graph))
    update.set("var", "neighbors", _neighbor_lists(adata.var_names, graph))
    update.set("var", "residual_sd", residual_sd)
    update.set("varm", "coef", pd.DataFrame(coefficients, adata.var_names, means.design.slot_names))

    own_params = {"design": inputs.design.formula, "layer": inputs.layer, "mask_var": inputs.mask_var}
    if network.selector is None:
        own_params["graph"] = "given"
    else:
        own_params |= {"graph": "selected", **asdict(network.selector)}
    anchor = slots.anchor(slots.name(update.key, "residual_sd"), residual_sd)
    record = slots.new_record(
        "network",
        {**own_params, **params},
        **entries,
        **note_if_called(adata, network.positions),
        steps=strings(step.name for step in applied_steps(means.matrix)),
        design=inputs.design.to_record(),
        precision_design=None if means.design is inputs.design else means.design.to_record(),
        fingerprint=slots.fingerprint(adata) | anchor,
    )
    update.set_record(record)


def edge_test_record(seed: int, n_subsamples: int) -> dict[str, Any]:
    """The record's `edge_test`. One without a `method` is from the decoys of format 2."""
    return {"method": "correlation", "rng": seed, "n_subsamples": n_subsamples}


def store_edges(update: slots.Update, network: Network, results: Mapping[str, sparse.csr_matrix]) -> None:
    """Replace the `EDGE_RESULTS`, given on the upper triangle, by their values on the graph's edges."""
    edges = sparse.triu(network.graph).tocoo()
    rows = network.positions[edges.row]
    columns = network.positions[edges.col]
    for name in EDGE_RESULTS:
        matrix = None
        if name in results:
            values = entries_at(results[name], edges.row, edges.col)
            matrix = symmetric(rows, columns, values, update.adata.n_vars)
        update.set("varp", f"edge_{name}", matrix)


def store_precision(
    update: slots.Update,
    network: Network,
    means: Means,
    estimate: Estimate,
    params: Mapping[str, Any],
    *,
    same_graph: bool,
) -> None:
    """Write an estimate with its network. With `same_graph`, what rests on the graph alone is kept."""
    entries: dict[str, Any] = {"fit": asdict(estimate.fit)}
    if same_graph:
        update.remove_later_steps(("differential", "intervention"))
        earlier = update.adata.uns[update.key]
        params = {**earlier["params"], **params}
        entries["chance_share"] = earlier.get("chance_share")
        entries["edge_test"] = earlier.get("edge_test")
        entries["network_warnings"] = earlier.get("network_warnings", ())
        entries["graph_warnings"] = earlier.get("graph_warnings" if "fit" in earlier else "warnings")
    else:
        update.start_afresh()
    store_network(update, network, means, params, **entries)
    size = update.adata.n_vars
    precision = estimate.precision
    update.set("varp", "precision", embed(precision, network.positions, size))
    update.set("varp", "partial_corr", embed(partial_correlations(precision), network.positions, size))
