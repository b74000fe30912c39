"""Replicates in `.layers`, and the stored correlations computed from them."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.resources import require_memory
from .._core.base.wording import either, fewer_genes
from .._core.correp.profiles import Estimator, profiles, replicate_counts
from .._inputs.annotation import by_name
from .._inputs.matrix import Matrix, layer_names
from .._util import options
from .._util.messages import listing
from . import slots
from .records import CorrepRecord

PAIR_RESULTS = ("pval", "padj", "ci_low", "ci_high")
slots.declare("correp", "tl.correp", var=("reliability", "n_replicates", "cluster"), varp=("", *PAIR_RESULTS))


def layer_name(number: int) -> str:
    """The name of a replicate's layer, counting from 0."""
    return f"rep_{number + 1}"


def replicate_layers(adata: AnnData, layers: Sequence[str] | None) -> list[str]:
    """The layers given, or else rep_1, rep_2 and so on."""
    if layers is None:
        layers = natsorted(name for name in layer_names(adata) if re.fullmatch(r"rep_\d+", name))
    names = options.as_list(layers)
    if not names:
        raise ValueError(
            "There are no replicate layers (rep_1, rep_2, ...). "
            "Make them with pp.stack_replicates or pp.probes_as_replicates, or name them with layers=."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"layers names a layer twice: {listing(names, 10)}.")
    return names


def read_replicates(adata: AnnData, layers: Sequence[str], genes: Ints, axis: str) -> Floats:
    """Items x replicates x conditions, where the items are the genes, or the samples for "obs"."""
    n_bytes = 8.0 * len(layers) * adata.n_obs * genes.size
    require_memory(3 * n_bytes, f"Holding {len(layers)} replicates of {genes.size:,} genes", fewer_genes())
    replicates = [Matrix(adata, layer, genes, missing="keep").by_gene() for layer in layers]
    if axis == "obs":
        replicates = [replicate.T for replicate in replicates]
    return np.ascontiguousarray(np.stack(replicates, axis=1))


@dataclass(frozen=True)
class Replicates:
    """The values behind a correlation matrix. Items are in order of name."""

    values: Floats
    items: Ints  # their positions along `axis`
    all_names: pd.Index
    axis: str
    estimator: Estimator

    @classmethod
    def take(
        cls, adata: AnnData, layers: Sequence[str], genes: Ints, axis: str, estimator: Estimator
    ) -> "Replicates":
        genes = by_name(adata.var_names, genes)
        values = read_replicates(adata, layers, genes, axis)
        if axis == "var":
            return cls(values, genes, adata.var_names, axis, estimator)
        samples = by_name(adata.obs_names, np.arange(adata.n_obs))
        return cls(values[samples], samples, adata.obs_names, axis, estimator)

    @property
    def names(self) -> pd.Index:
        return self.all_names[self.items]

    @property
    def checksum(self) -> str:
        # NaN has many bit patterns, and infinity has been refused.
        return hashlib.sha256(np.nan_to_num(self.values, nan=np.inf).tobytes()).hexdigest()

    def profiles(self) -> Floats:
        return profiles(self.values, self.estimator)[0]


def store_correlations(
    update: slots.Update,
    replicates: Replicates,
    genes: Ints,
    correlations: Any,
    reliability: Floats,
    params: Mapping[str, Any],
) -> None:
    """Replace the stored correlations, which are over the whole axis and were computed from `genes`."""
    axis = replicates.axis
    size = len(replicates.all_names)
    update.start_afresh()
    update.set(f"{axis}p", "", correlations)
    update.set(axis, "reliability", spread(reliability, replicates.items, size))
    update.set(axis, "n_replicates", spread(replicate_counts(replicates.values), replicates.items, size, 0))
    record = slots.new_record(
        "correp",
        params,
        genes=genes,
        checksum=replicates.checksum,
        fingerprint=slots.fingerprint(update.adata),
        # A correlation of two samples does not depend on the others.
        n_samples=update.adata.n_obs if axis == "var" else None,
    )
    update.set_record(record)


def stored_estimator(adata: AnnData, key: str) -> Estimator:
    """That of the stored correlations."""
    record = CorrepRecord.load(adata, key)
    return Estimator(record.estimator, bool(record.disattenuate))


def current_values(adata: AnnData, key: str, items: Ints) -> Floats:
    """The replicates of some items as they are now, for plots, which must work on subsets."""
    stored = adata.uns[key]
    layers = list(stored["params"]["layers"])
    if stored["params"]["axis"] == "var":
        return read_replicates(adata, layers, items, "var")
    genes = np.arange(adata.n_vars) if "genes" in slots.changed_axes(adata, stored) else stored["genes"]
    return read_replicates(adata, layers, genes, "obs")[items]


def load_replicates(adata: AnnData, key: str) -> Replicates:
    """The values behind the stored correlations, provided that they are unchanged."""
    stored = slots.require_current(adata, key, "correp")
    params = stored["params"]
    replicates = Replicates.take(
        adata, list(params["layers"]), stored["genes"], params["axis"], stored_estimator(adata, key)
    )
    if replicates.checksum != stored["checksum"]:
        raise ValueError(
            f"The replicate layers have changed since {key!r} was computed. Refit: run tl.correp again."
        )
    return replicates


def stored_correlations(adata: AnnData, key: str) -> tuple[str, Any]:
    """The axis that was correlated, and the matrix."""
    axis = slots.record(adata, key, "correp")["params"]["axis"]
    return axis, slots.read(adata, f"{axis}p", key, "", "tl.correp")


def stored_pairs(matrix: Any, among: Ints) -> tuple[Ints, Ints]:
    """The pairs among some positions that have a correlation, as indices i < j into `among`."""
    if sparse.issparse(matrix):
        upper = sparse.triu(matrix.tocsr()[among][:, among], k=1).tocoo()
        return upper.row.astype(np.int64), upper.col.astype(np.int64)
    defined = np.flatnonzero(~np.isnan(matrix.diagonal()[among]))
    count = math.comb(defined.size, 2)
    remedy = either("Name the genes or pairs, or use top_k in tl.correp.", "Keep fewer with --top-k.")
    require_memory(150.0 * count, f"Listing all {count:,} pairs", remedy)
    rows, columns = np.triu_indices(defined.size, k=1)
    return defined[rows], defined[columns]
