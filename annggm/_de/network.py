"""Find the network that a test is to use: the study's own, a given precision matrix, or none."""

from dataclasses import dataclass, replace
from typing import Any

from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints
from .._core.base.graphs import degrees, restrict
from .._core.base.wording import either, option, setting
from .._core.inference.connection import Model
from .._core.inference.empirical_null import FEWEST_GENES
from .._core.inference.refit import Learning
from .._core.linear.residuals import residualize
from .._inputs.annotation import Mask
from .._inputs.design import build_design
from .._inputs.fit import Inputs, new_inputs
from .._inputs.given import gene_matrix, symmetric_precision
from .._inputs.provenance import are_module_scores
from .._inputs.study import Study
from .._store import slots
from .._store.called import were_called
from .._store.network import (
    MOSTLY_CHANCE,
    Network,
    inherited_inputs,
    load_network,
    own_network,
)
from .._store.records import NetworkRecord
from .._util.messages import NetworkWarning, info, listing, warn


@dataclass(frozen=True)
class Connection:
    """What DC is tested with."""

    model: Model
    empirical_null: bool = True
    # These two are known only of a reference's network.
    reference_sd: Floats | None = None  # of each gene, in log2 units; NaN for one that it lacks
    overlap: dict[str, int] | None = None


@dataclass(frozen=True)
class OwnNetwork:
    """A network that was fitted to the study's samples, with its precision matrix."""

    key: str
    network: Network
    precision: sparse.csr_matrix
    chance_share: float  # NaN if it is unknown, as in a file of format 1

    def model(self, study: Study) -> Model:
        """The model and what its refits must redo, once the values are known to be those of the fit."""
        network = self.network
        basis = network.inputs.design.model.basis
        network.require_same_values(residualize(study.values, basis), study.gene_names)
        learning = Learning(network.graph, network.selector)
        if study.weights is not None:
            learning = replace(learning, basis=basis, weights=study.weights)
        elif not network.inputs.design.same_as(study.design):
            learning = replace(learning, basis=basis)
        return Model(network.included, self.precision, learning)

    def serves_small_study(self, study: Study) -> bool:
        """Whether a network that was selected from few samples can serve. If not, say so."""
        has_edges = self.network.graph.nnz > 0
        # An unknown share fails too, since a study that is too small to permute seldom has a real network.
        if self.network.selector is None or (has_edges and self.chance_share <= MOSTLY_CHANCE):
            return True
        fault = "is mostly chance" if has_edges else "has no edges"
        warn(
            f"No gene is tested for DC, since the network of these {study.n_samples} samples {fault}. "
            "DE needs none. "
            f"For DC, pass {setting('reference')}, a network fitted to a larger study or to cells.",
            NetworkWarning,
        )
        return False

    def warn_of_chance_edges(self, de: Bools, dc: Bools, allowed: float) -> None:
        """Warn if chance edges to DE genes explain more of the study's DC calls than are allowed."""
        network = self.network
        if network.selector is None or network.selector.fdr is not None:
            return
        de = de[network.included]
        dc = dc[network.included]
        n_beside = (dc & ~de & (network.graph @ de > 0)).sum()
        if not n_beside:
            return
        # Every gene draws about as many chance edges, so they are a larger share for those with few edges.
        counts = degrees(network.graph)
        share = min(1.0, self.chance_share * counts.mean() / counts[de].mean())
        if self.chance_share > 0 and share * n_beside > allowed:
            warn(
                f"About {share * n_beside:.0f} of the {dc.sum():,} DC calls may be genes that did not move, "
                "but are joined by chance to one that did. "
                f"Fit the graph with {either('fdr=0.05', '--edge-fdr 0.05')}, which drops such edges; "
                f"or read {either('tl.drivers', 'the drivers')}, which {either('needs', 'need')} no graph.",
                NetworkWarning,
                topic="chance edges",
            )


@dataclass(frozen=True)
class NetworkSource:
    """The inputs of a test, and the source of its precision matrix if it has one."""

    inputs: Inputs
    own: OwnNetwork | None = None
    independent: Connection | None = None  # a network that owes nothing to these samples
    given: sparse.csr_matrix | None = None  # its matrix, over all genes of `.var`

    def connection(self, study: Study, *, is_small: bool, empirical_null: bool) -> Connection | None:
        """What the DC test is to use, if there can be one."""
        connection = self.independent if self.own is None else Connection(self.own.model(study))
        if connection is None or (self.own and is_small and not self.own.serves_small_study(study)):
            return None
        included = connection.model.included
        if (included & ~study.complete).any():
            raise ValueError(
                f"precision: it covers {listing(study.gene_names[included & ~study.complete])}, "
                f"which have missing values. Use {setting('reference')}, which leaves such genes out."
            )
        is_wanted = empirical_null and connection.empirical_null
        genes = study.inputs.genes[included]
        return replace(
            connection,
            empirical_null=is_wanted and allows_empirical_null(study.adata, study.inputs.layer, genes),
        )


def allows_empirical_null(adata: AnnData, layer: str | None, genes: Ints) -> bool:
    """Whether the median of these genes can stand for one that did not move on its own."""
    if genes.size < FEWEST_GENES:
        return False
    are_modules = are_module_scores(adata, layer)
    if are_modules or were_called(adata, genes):
        what = "modules" if are_modules else "genes that an earlier test called"
        info(f"    there is no empirical null, since these are {what}")
        return False
    return True


def choose_network(
    adata: AnnData,
    precision: Any,
    key: str,
    design: Any,
    layer: str | None,
    mask_var: Mask,
    *,
    has_reference: bool,
) -> NetworkSource:
    """The inputs and the network that the arguments name."""
    if has_reference and precision is not None:
        raise ValueError(f"Pass {setting('reference')} or precision=, not both.")
    if precision is not None:
        given = gene_matrix(adata, precision, "precision")
        own_key = own_network(adata, given, "precision", key)
        if own_key is not None:
            return _own(adata, own_key, design, layer, mask_var)
        inputs = inherited_inputs(adata, key, design, layer, mask_var, min_dof=1)
        return _given(adata, symmetric_precision(given, adata.var_names), inputs)

    networks = slots.keys_of(adata, "network")
    if design is None and not networks:
        raise ValueError(
            f".uns[{key!r}] holds no network result. "
            f"Run tl.graph first, or pass {setting('design')}, such as '~ group', to test without one."
        )
    # A key other than the default was typed on purpose, so its absence is an error.
    wants_none = key not in networks and key == "ggm" and design is not None
    if has_reference or wants_none:
        return NetworkSource(study_inputs(adata, key, design, layer, mask_var))
    return _own(adata, key, design, layer, mask_var)


def study_inputs(
    adata: AnnData, key: str, design: Any, layer: str | None, mask_var: Mask, min_dof: int = 1
) -> Inputs:
    """The inputs of a test that takes from the network `key` only what the user leaves out."""
    if key in slots.keys_of(adata, "network"):
        return inherited_inputs(adata, key, design, layer, mask_var, min_dof)
    return new_inputs(adata, design, layer, mask_var, min_dof)


def _own(adata: AnnData, key: str, design: Any, layer: str | None, mask_var: Mask) -> NetworkSource:
    network = load_network(adata, key)
    network.require_inputs(adata, layer, mask_var)
    precision = network.restrict(slots.read(adata, "varp", key, "precision", "tl.precision"))
    record = NetworkRecord.load(adata, key)
    if record.has_failed and record.estimator != "sampler":  # which has warned
        warn(
            "The precision matrix did not converge, so T, "
            "dc_stat and the conditional p-values are approximate.",
            NetworkWarning,
        )
    if not network.graph.nnz and record.fdr is not None:
        warn("The network has no edges, so DC says no more than DE.", NetworkWarning)
    tested_design = record.latest_design if design is None else build_design(adata, design)
    tested_design.require_current(adata)
    own = OwnNetwork(key, network, precision, record.chance_share)
    return NetworkSource(replace(network.inputs, design=tested_design), own=own)


def _given(adata: AnnData, given: sparse.csr_matrix, inputs: Inputs) -> NetworkSource:
    included = given.diagonal()[inputs.genes] > 0
    positions = inputs.genes[included]
    precision = restrict(given, positions)
    lost_neighbors = degrees(precision) != degrees(given)[positions]
    if lost_neighbors.any():
        raise ValueError(
            f"{option('mask_var')} leaves out neighbours "
            f"of {listing(adata.var_names[positions[lost_neighbors]])}, "
            "and a slice of a precision matrix is not the subset's model. "
            "Give a matrix fitted to the masked genes."
        )
    return NetworkSource(
        inputs, given=given, independent=Connection(Model(included, precision), empirical_null=False)
    )
