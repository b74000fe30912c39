"""Take a study's network from another data set."""

from typing import Any

import numpy as np
from scipy import sparse

from .._core.base.arrays import spread
from .._core.base.wording import either
from .._core.inference.connection import Model
from .._core.network.transfer import shared_rows
from .._inputs.logarithm import find_log_base
from .._inputs.reference import blaming_reference, match_reference, open_reference
from .._inputs.study import Study
from .._store import slots
from .._store.network import MOSTLY_CHANCE, load_network
from .._store.records import NetworkRecord
from .._util.messages import warn
from .network import Connection


def borrow_network(reference: Any, key: str, study: Study) -> Connection:
    """The network `key` of a reference, among the genes that it shares with the study."""
    other = open_reference(reference)
    with blaming_reference():
        network = load_network(other, key)
        means = network.refit(other)
    overlap = match_reference(study, means, network.included, "DC")
    chance_share = NetworkRecord.load(other, key).chance_share
    if chance_share > MOSTLY_CHANCE:
        warn(
            f"About {chance_share:.0%} of the reference's edges are chance, which weakens DC. "
            f"Fit it again with {either('tl.graph(fdr=0.05)', '--edge-fdr 0.05')}."
        )

    precision = other.varp.get(slots.name(key, "precision"))
    rows = shared_rows(
        means.residuals.subset(network.included),
        network.graph,
        precision=None if precision is None else network.restrict(precision),
        shared=overlap.in_reference[network.included],
    )
    sd = means.sd[overlap.in_reference] * find_log_base(other, network.inputs.layer).to_log2
    return Connection(
        model=Model(overlap.in_study, sparse.csr_matrix(rows)),
        reference_sd=spread(sd, np.flatnonzero(overlap.in_study), study.n_genes),
        overlap=overlap.counts(),
    )
