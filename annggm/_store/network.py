"""The fitted network, on its way into and out of AnnData."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints
from .._core.base.graphs import adjacency, embed, entries_at, symmetric
from .._core.linear.residuals import Residuals, first_copies
from .._core.network.selection import Selector
from .._inputs.design import Design
from .._inputs.matrix import Mask, by_name, masked_genes
from .._inputs.study import Inputs, Means, new_inputs
from .._util.messages import listing, warn
from . import slots

STATUSES = ("included", "masked", "no_residual", "duplicate", "incomplete")
EDGE_RESULTS = ("score", "qval", "stability")
# Above this share of chance edges, a graph is not to be trusted.
MANY_BY_CHANCE = 0.2
MOSTLY_CHANCE = 0.5
DOUBTFUL = 0.05  # an edge with a higher q-value
slots.declare(
    "network",
    "tl.graph",
    var=("included", "status", "degree", "neighbors", "residual_sd"),
    varm=("coef",),
    varp=("graph", "predictors", "precision", "partial_corr", *(f"edge_{name}" for name in EDGE_RESULTS)),
)


class NoNetworkError(ValueError):
    """No gene can be in a network."""


def inherited_inputs(
    adata: AnnData,
    key: str,
    design: str | pd.DataFrame | None,
    layer: str | None,
    mask_var: Mask,
    min_dof: int = 2,
) -> Inputs:
    """Inputs for the user's own graph or precision: what is not given comes from the network `key`."""
    if key not in adata.uns or (
        design is not None and slots.changed_axes(adata, slots.record(adata, key, "network"))
    ):
        return new_inputs(adata, "~ 1" if design is None else design, layer, mask_var, min_dof)
    stored = _stored_inputs(adata, key)
    if design is None:
        stored.design.require_current(adata)
    inputs = new_inputs(
        adata, stored.design if design is None else design, layer or stored.layer, mask_var, min_dof
    )
    return inputs if mask_var is not None else replace(inputs, genes=stored.genes, mask_var=stored.mask_var)


def _stored_inputs(adata: AnnData, key: str) -> Inputs:
    stored = slots.require_current(adata, key, "network")
    kept = np.flatnonzero(slots.read(adata, "var", key, "status", "tl.graph") != "masked")
    params = stored["params"]
    design = Design.from_record(stored["design"])
    return Inputs(design, params.get("layer"), by_name(adata.var_names, kept), params.get("mask_var"))


def screen_genes(adata: AnnData, means: Means) -> Any:
    """The status of each gene. Those that cannot be in a network are named in a warning."""
    genes, residuals = means.matrix.genes, means.residuals
    names = adata.var_names[genes]
    status = np.full(genes.size, "included", dtype=object)
    gaps, originals = means.matrix.incomplete, first_copies(residuals)
    flat, copies = (
        (residuals.norms == 0) & ~gaps,
        (originals != np.arange(genes.size)) & ~gaps & ~gaps[originals],
    )
    status[flat], status[copies], status[gaps] = "no_residual", "duplicate", "incomplete"
    if (flat | gaps).all():
        cause = "has missing values" if gaps.any() else "is constant or explained entirely by the design"
        raise NoNetworkError(
            f"Every gene {cause}, so there is no network to fit. tl.differential can test expression without "
            f"one."
        )
    if gaps.any():
        warn(
            f"{gaps.sum():,} genes have missing values, and are left out of the network: "
            f"{listing(names[gaps])}."
        )
    if flat.any():
        warn(
            f"{flat.sum():,} genes are constant or explained entirely by the design, and are left out of the "
            f"network: {listing(names[flat])}."
        )
    if copies.any():
        pairs = (f"{names[at]} (like {names[originals[at]]})" for at in np.flatnonzero(copies))
        warn(f"{copies.sum():,} genes duplicate another, and are left out of the network: {listing(pairs)}.")
    return status


@dataclass(frozen=True)
class Network:
    """A graph over the included genes, in order of name, and how it came about."""

    inputs: Inputs
    status: Any  # of each of inputs.genes
    residual_sd: Floats  # likewise; it reveals a change to the values
    graph: sparse.csr_matrix
    predictors: sparse.csr_matrix | None  # None, like `selector`, for the user's own graph
    selector: Selector | None

    @property
    def included(self) -> Bools:
        return np.asarray(self.status == "included")

    @property
    def positions(self) -> Ints:
        return self.inputs.genes[self.included]

    def restrict(self, matrix: Any) -> sparse.csr_matrix:
        """The part of a `.varp` matrix that is in the network."""
        return restrict(matrix, self.positions)

    def require_inputs(self, adata: AnnData, layer: str | None, mask_var: Mask) -> None:
        """Refuse a layer or mask other than the one that the network was fitted to."""
        if layer is not None and layer != self.inputs.layer:
            raise ValueError(f"layer: the network was not fitted to {layer!r}. Pass the layer to tl.graph.")
        if mask_var is not None and not np.array_equal(
            masked_genes(adata, mask_var), np.sort(self.inputs.genes)
        ):
            raise ValueError("mask_var: the network was fitted to other genes. Pass the mask to tl.graph.")

    def refit(self, adata: AnnData) -> Means:
        """The means, fitted again to values that are checked to be the same."""
        means = self.inputs.fit(adata, first_look=False)
        self.require_same_values(adata, means.residuals)
        return means

    def require_same_values(self, adata: AnnData, residuals: Residuals) -> None:
        """Refuse residuals of the network's design that are not those it was fitted to."""
        changed = self.included & ~np.isclose(residuals.sd, self.residual_sd, rtol=1e-3, atol=0)
        if changed.any():
            raise ValueError(
                f"The values of {listing(adata.var_names[self.inputs.genes[changed]])} have changed since "
                "the network was fitted. Refit: run tl.graph again."
            )


def restrict(matrix: Any, positions: Ints) -> sparse.csr_matrix:
    """The rows and columns `positions`, with sorted indices."""
    return sparse.csr_matrix(matrix)[positions][:, positions].sorted_indices()


def load_network(adata: AnnData, key: str) -> Network:
    """The stored network, provided that its genes, samples and labels are unchanged."""
    inputs = _stored_inputs(adata, key)
    inputs.design.require_current(adata)
    status, sd = (
        np.asarray(slots.read(adata, "var", key, suffix, "tl.graph"))[inputs.genes]
        for suffix in ("status", "residual_sd")
    )
    positions, params = inputs.genes[status == "included"], adata.uns[key]["params"]
    graph = adjacency(restrict(slots.read(adata, "varp", key, "graph", "tl.graph"), positions))
    if params["graph"] == "given":
        return Network(inputs, status, sd, graph, None, None)
    predictors = restrict(slots.read(adata, "varp", key, "predictors", "tl.graph"), positions)
    selector = Selector(
        **{
            option.name: np.asarray(params[option.name]).item()
            for option in fields(Selector)
            if option.name in params
        }
    )
    return Network(inputs, status, sd, graph, predictors, selector)


def _neighbor_lists(names: pd.Index, graph: sparse.csr_matrix) -> list[str]:
    # Quoted as in CSV where a name holds the separator.
    cells = np.array(
        ['"' + n.replace('"', '""') + '"' if ";" in n or '"' in n else n for n in names], dtype=object
    )
    listed = cells[graph.indices].tolist()
    return [";".join(listed[a:b]) for a, b in pairwise(graph.indptr.tolist())]


def store_network(
    update: slots.Update,
    network: Network,
    means: Means,
    params: Mapping[str, Any] | None = None,
    *,
    same_graph: bool = False,
    **entries: Any,
) -> None:
    """Replace the stored network; `entries` join the record.

    With `same_graph`, what rests on the graph alone is kept.
    """
    adata, inputs, design = update.adata, network.inputs, means.design
    size, genes = adata.n_vars, inputs.genes
    graph = embed(network.graph, network.positions, size)
    status = slots.spread(network.status, genes, size, "masked")
    if same_graph:
        update.remove_later_steps(("differential", "intervention"))
        earlier = adata.uns[update.key]
        entries |= {name: earlier[name] for name in ("chance_share", "edge_test") if name in earlier}
        if len(warned := earlier.get("graph_warnings" if "fit" in earlier else "warnings", ())):
            entries["graph_warnings"] = warned
        params = {**earlier["params"], **(params or {})}
    else:
        update.start_afresh()
    update.set("varp", "graph", graph)
    if network.predictors is not None:
        update.set("varp", "predictors", embed(network.predictors, network.positions, size))
    update.set("var", "included", status == "included")
    update.set("var", "status", pd.Categorical(status, STATUSES))
    update.set("var", "degree", np.diff(graph.indptr).astype(np.int64))
    update.set("var", "neighbors", _neighbor_lists(adata.var_names, graph))
    update.set("var", "residual_sd", sd := slots.spread(network.residual_sd, genes, size))
    table = pd.DataFrame(slots.spread(means.coefficients, genes, size), adata.var_names, design.slot_names)
    update.set("varm", "coef", table)
    options = {
        "design": inputs.design.formula,
        "layer": inputs.layer,
        "mask_var": inputs.mask_var,
        "graph": "given" if network.selector is None else "selected",
        **({} if network.selector is None else asdict(network.selector)),
        **(params or {}),
    }
    if design is not inputs.design:
        entries["precision_design"] = design.to_record()
    fingerprint = slots.fingerprint(adata) | slots.anchor(slots.name(update.key, "residual_sd"), sd)
    entries |= {"design": inputs.design.to_record(), "fingerprint": fingerprint}
    update.set("uns", "", slots.new_record("network", options, **entries))


def store_edges(update: slots.Update, network: Network, results: Mapping[str, sparse.csr_matrix]) -> None:
    """Replace the `EDGE_RESULTS`, given on the upper triangle, by their values on the graph's edges."""
    edges, positions = sparse.triu(network.graph).tocoo(), network.positions
    for name in EDGE_RESULTS:
        stored = None
        if name in results:
            values = entries_at(results[name], edges.row, edges.col)
            stored = symmetric(positions[edges.row], positions[edges.col], values, update.adata.n_vars)
        update.set("varp", f"edge_{name}", stored)


def latest_design(stored: Mapping[str, Any]) -> Design:
    """The design of the precision matrix and the coefficients: the graph's, unless overridden."""
    return Design.from_record(stored.get("precision_design", stored["design"]))


def own_network(adata: AnnData, matrix: sparse.csr_matrix, suffix: str, preferred: str) -> str | None:
    """The key of a network whose slot `suffix` is `matrix`.

    Such a matrix was learnt with the labels even if the user hands it in, and tests must know.
    """
    for key in sorted(slots.keys_of(adata, "network"), key=lambda key: key != preferred):
        stored = adata.varp.get(slots.name(key, suffix))
        learnt = suffix == "precision" or adata.uns[key]["params"]["graph"] == "selected"
        if learnt and stored is not None and matrix.nnz and (sparse.csr_matrix(stored) != matrix).nnz == 0:
            return key
    return None
