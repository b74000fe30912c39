"""Take a study's network from another data set."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints
from .._core.inference.connection import Model
from .._core.linear.residuals import row_squares
from .._core.network.transfer import shared_rows
from .._inputs.logarithm import find_log_base
from .._inputs.matrix import Matrix
from .._inputs.study import Means
from .._store import slots
from .._store.network import MOSTLY_CHANCE, load_network
from .._util.messages import info, listing, warn


@dataclass(frozen=True)
class Reference:
    """A reference's model of the study's genes."""

    model: Model
    sd: Floats  # of each gene in the reference, in log2 units; NaN for one that it lacks
    overlap: dict[str, int]


def _opened(reference: Any) -> AnnData:
    if isinstance(reference, AnnData):
        return reference
    if not isinstance(reference, str | Path):
        raise TypeError(f"reference must be a fitted AnnData or its path, not {type(reference).__name__}.")
    try:
        return anndata.read_h5ad(reference)
    except (OSError, KeyError, TypeError) as error:
        raise ValueError(f"reference: cannot read {reference} as an h5ad ({error}).") from None


def take_reference(reference: Any, key: str, matrix: Matrix, values: Floats) -> Reference:
    """Match the reference to the study's `values`, which came from `matrix`."""
    other = _opened(reference)
    try:
        network = load_network(other, key)
        means = network.refit(other)
    except ValueError as error:
        raise ValueError(f"reference: {error}") from None
    theirs, ours = other.var_names[network.positions], matrix.adata.var_names[matrix.genes]
    included = ours.isin(theirs) & ~matrix.incomplete
    if repeated := [*theirs[theirs.duplicated() & theirs.isin(ours)], *ours[ours.duplicated() & included]]:
        raise ValueError(
            f"reference: genes are matched by name, and {listing(repeated)} is repeated. Make the names "
            f"unique."
        )
    count, fewer = int(included.sum()), min(theirs.size, ours.size)
    if count < max(0.1 * fewer, min(10, fewer / 2)):
        raise ValueError(
            f"reference: only {count:,} of its {theirs.size:,} genes are among the study's {ours.size:,}, "
            f"with all their values. It has "
            f"names such as {listing(theirs[:3])}, and the study {listing(ours[:3])}. Use the same kind of "
            f"name in both."
        )
    # Both lists are in order of name, so the shared genes are in one order too.
    shared = theirs.isin(ours[included])
    within = np.flatnonzero(network.included)[shared]
    _require_like_scales(means, within, matrix, values[included])
    _require_other_samples(means, within, matrix.adata, values[included])
    report = (
        f"the reference has {count:,} of the study's {ours.size:,} genes, and {theirs.size - count:,} others"
    )
    info(report)
    if count < fewer / 2:
        warn(f"Few genes are shared: {report}. The rest get no DC test.")
    if (share := other.uns[key].get("chance_share", 0)) > MOSTLY_CHANCE:
        warn(
            f"reference: about {share:.0%} of its edges are chance, which weakens DC. Fit it again with "
            f"tl.graph(fdr=0.05)."
        )

    stored = other.varp.get(slots.name(key, "precision"))
    rows = shared_rows(
        means.residuals.subset(network.included),
        network.graph,
        None if stored is None else network.restrict(stored),
        shared,
    )
    in_log2 = means.sd[within] * np.log2(find_log_base(other, network.inputs.layer).value)
    overlap = {"shared": count, "study_only": ours.size - count, "reference_only": theirs.size - count}
    return Reference(
        Model(included, sparse.csr_matrix(rows)),
        slots.spread(in_log2, np.flatnonzero(included), ours.size),
        overlap,
    )


def _are_standardized(mean: Floats, sd: Floats, n: int) -> bool:
    return bool(np.mean((np.abs(mean) < 1e-4) & (np.abs(sd - 1) < 1 / n)) > 0.3)


def _require_like_scales(means: Means, genes: Ints, matrix: Matrix, values: Floats) -> None:
    """A common factor cancels from the coefficients; a logarithm or a factor for each gene does not."""
    n, coordinates = means.residuals.n, means.coordinates[:, genes]
    mean = means.design.model.basis.mean(axis=0) @ coordinates
    sd = np.sqrt(
        np.maximum((means.residuals.norms[genes] ** 2 + row_squares(coordinates.T)) / n - mean**2, 0)
    )
    own_sd, fault = values.std(axis=1), None
    if means.matrix.survey.are_unlogged != matrix.survey.are_unlogged:
        fault = f"only the {'study' if means.matrix.survey.are_unlogged else 'reference'} looks logged"
    elif _are_standardized(mean, sd, n) != _are_standardized(values.mean(axis=1), own_sd, values.shape[1]):
        fault = "only one of them has each gene scaled to unit variance"
    elif not np.median(sd) / 30 < np.median(own_sd) < 30 * np.median(sd):
        fault = f"a typical gene's SD is {np.median(sd):.2g} there, and {np.median(own_sd):.2g} in the study"
    if fault:
        raise ValueError(
            f"reference: the scales differ, since {fault}. Give both as logged, unscaled values."
        )


def _require_other_samples(means: Means, genes: Ints, study: AnnData, values: Floats) -> None:
    """A network that was fitted to these samples has seen their labels, and its test would be liberal."""
    theirs = means.matrix.adata.obs_names
    if not theirs.is_unique or (rows := theirs.get_indexer(study.obs_names)).max() < 0:
        return
    head = np.isin(np.arange(means.matrix.genes.size), genes[:50])
    same: Bools = np.isclose(means.matrix.subset(head).by_gene()[:, rows], values[:50], rtol=1e-4).all(
        axis=0
    ) & (rows >= 0)
    if same.any():
        raise ValueError(
            f"reference: it holds the study's own samples {listing(study.obs_names[same])}. Fit it without "
            f"them."
        )
