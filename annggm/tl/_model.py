"""Find the network that a test is to use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats
from .._core.inference.connection import Model
from .._core.inference.refit import Learning
from .._core.linear.residuals import residualize
from .._inputs.design import build_design
from .._inputs.given import gene_matrix, symmetric_precision
from .._inputs.matrix import Mask
from .._inputs.study import Inputs
from .._store import slots
from .._store.network import Network, inherited_inputs, latest_design, load_network, own_network, restrict
from .._util.messages import listing, warn


@dataclass(frozen=True)
class Source:
    """The precision matrix to test with: a stored network's, or else the one `given`."""

    inputs: Inputs
    included: Bools
    precision: sparse.csr_matrix
    key: str | None = None
    network: Network | None = None
    given: sparse.csr_matrix | None = None

    def model(self, adata: AnnData, values: Floats) -> Model:
        """The model with what refits must redo, once the values are known to be those of the fit."""
        if (network := self.network) is None:
            return Model(self.included, self.precision)
        learnt_with = network.inputs.design
        network.require_same_values(adata, residualize(values, learnt_with.model.basis))
        basis = None if learnt_with.same_as(self.inputs.design) else learnt_with.model.basis
        return Model(self.included, self.precision, Learning(network.graph, network.selector, basis))


def take_source(
    adata: AnnData, precision: Any, key: str, design: Any, layer: str | None, mask_var: Mask
) -> Source:
    if precision is not None:
        given = gene_matrix(adata, precision, "precision")
        if (own := own_network(adata, given, "precision", key)) is None:
            inputs = inherited_inputs(adata, key, design, layer, mask_var)
            return _given_model(adata, symmetric_precision(given, adata.var_names), inputs)
        key = own
    network = load_network(adata, key)
    network.require_inputs(adata, layer, mask_var)
    estimate = network.restrict(slots.read(adata, "varp", key, "precision", "tl.precision"))
    if not adata.uns[key]["fit"]["converged"]:
        warn(
            "The precision matrix did not converge, so T, dc_stat and the conditional p-values are "
            "approximate."
        )
    used = latest_design(adata.uns[key]) if design is None else build_design(adata, design)
    used.require_current(adata)
    return Source(replace(network.inputs, design=used), network.included, estimate, key, network)


def _given_model(adata: AnnData, given: sparse.csr_matrix, inputs: Inputs) -> Source:
    included = given.diagonal()[inputs.genes] > 0
    positions = inputs.genes[included]
    part = restrict(given, positions)
    if (cut := np.diff(part.indptr) != np.diff(given.indptr)[positions]).any():
        raise ValueError(
            f"mask_var leaves out neighbours of {listing(adata.var_names[positions[cut]])}, and a slice of a "
            "precision matrix is not the subset's model. Give a matrix fitted to the masked genes."
        )
    return Source(inputs, included, part, given=given)
