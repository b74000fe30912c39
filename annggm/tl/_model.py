"""Find the network that a test is to use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.inference.connection import Model
from .._core.inference.refit import Learning
from .._core.linear.residuals import residualize
from .._inputs.design import build_design
from .._inputs.given import gene_matrix, symmetric_precision
from .._inputs.matrix import Mask
from .._inputs.study import Inputs, new_inputs
from .._store import slots
from .._store.network import (
    MOSTLY_CHANCE,
    Network,
    inherited_inputs,
    latest_design,
    load_network,
    own_network,
    restrict,
)
from .._util.messages import listing, warn


@dataclass(frozen=True)
class Source:
    """The precision matrix to test with: a stored network's, the one `given`, or none."""

    inputs: Inputs
    model: Model | None = None
    key: str | None = None
    network: Network | None = None
    given: sparse.csr_matrix | None = None

    def learnt(self, adata: AnnData, values: Floats, weights: Floats | None) -> Model | None:
        """The model with what refits must redo, once the values are known to be those of the fit."""
        if (network := self.network) is None or self.model is None:
            return self.model
        design = network.inputs.design
        network.require_same_values(adata, residualize(values, design.model.basis))
        if weights is None and design.same_as(self.inputs.design):
            return replace(self.model, learning=Learning(network.graph, network.selector))
        learning = Learning(
            network.graph, network.selector, design.model.basis, 1.0 if weights is None else weights
        )
        return replace(self.model, learning=learning)

    def fit_for_small_study(self, adata: AnnData) -> bool:
        """Whether a network that was selected from few samples can serve. If not, say so."""
        if self.network is None or self.network.selector is None:
            return True
        # A file of format 1 has no estimate, and a study this small seldom has a real network.
        share = adata.uns[self.key].get("chance_share", 1)
        if self.network.graph.nnz and share <= MOSTLY_CHANCE:
            return True
        warn(
            f"No gene is tested for DC, since the network of these {adata.n_obs} samples "
            f"{'is mostly chance' if self.network.graph.nnz else 'has no edges'}. DE needs none. For DC, "
            f"pass "
            "reference=, a network fitted to a larger study or to cells."
        )
        return False


def take_source(
    adata: AnnData,
    precision: Any,
    key: str,
    design: Any,
    layer: str | None,
    mask_var: Mask,
    *,
    has_reference: bool,
) -> Source:
    """The inputs and the network that the arguments name."""
    if has_reference and precision is not None:
        raise ValueError("Pass reference= or precision=, not both.")
    stored = key in slots.keys_of(adata, "network")
    if precision is None and not stored and design is None and not slots.keys_of(adata, "network"):
        raise ValueError(
            f".uns[{key!r}] holds no network result. Run tl.graph first, or pass design=, such as '~ group', "
            f"to test without one."
        )
    if has_reference or (precision is None and not stored and key == "ggm" and design is not None):
        return Source(
            inherited_inputs(adata, key, design, layer, mask_var, 1)
            if stored
            else new_inputs(adata, design, layer, mask_var, 1)
        )
    if precision is not None:
        given = gene_matrix(adata, precision, "precision")
        if (own := own_network(adata, given, "precision", key)) is None:
            inputs = inherited_inputs(adata, key, design, layer, mask_var, 1)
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
    if not network.graph.nnz and "fdr" in adata.uns[key]["params"]:
        warn("The network has no edges, so DC says no more than DE.")
    used = latest_design(adata.uns[key]) if design is None else build_design(adata, design)
    used.require_current(adata)
    return Source(replace(network.inputs, design=used), Model(network.included, estimate), key, network)


def _given_model(adata: AnnData, given: sparse.csr_matrix, inputs: Inputs) -> Source:
    included = given.diagonal()[inputs.genes] > 0
    positions = inputs.genes[included]
    part = restrict(given, positions)
    if (cut := np.diff(part.indptr) != np.diff(given.indptr)[positions]).any():
        raise ValueError(
            f"mask_var leaves out neighbours of {listing(adata.var_names[positions[cut]])}, and a slice of a "
            "precision matrix is not the subset's model. Give a matrix fitted to the masked genes."
        )
    return Source(inputs, Model(included, part), given=given)
