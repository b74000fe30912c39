"""Warn of samples that are copies of others."""

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, thinned
from .._core.linear.copied_samples import ENOUGH_GENES, first_matches
from .._inputs.fit import Means
from .._inputs.study import Study
from .._util.messages import agreeing, counted, info, warn

_MOST_SAMPLES = 5000  # all pairs are compared, which would be slow for cells
_MOST_NAMED = 5
_HARMLESS_SHARE = 0.01  # of the samples; so few copies move a standard error by about a percent


def _warn_of(values: Floats, names: pd.Index, harm: str) -> None:
    """`values` are of some complete genes x samples."""
    samples = np.ascontiguousarray(values.T)
    originals = first_matches(samples, samples)
    copies = np.flatnonzero((originals >= 0) & (originals != np.arange(originals.size)))
    if not copies.size:
        return
    pairs = ", ".join(f"{names[at]!r} of {names[originals[at]]!r}" for at in copies[:_MOST_NAMED])
    if copies.size > _MOST_NAMED:
        pairs += f" and {copies.size - _MOST_NAMED:,} more"
    fault = agreeing(copies.size, "is a copy of another", "are copies of others")
    found = f"{counted(copies.size, 'sample')} {fault}: {pairs}"
    if copies.size < _HARMLESS_SHARE * originals.size:
        info(found)
    else:
        warn(f"{found}. Identical samples are not replicates, and {harm}. Keep one of each.", topic="copies")


def warn_of_copies(study: Study) -> None:
    """Warn of copies among the samples of a test."""
    if study.n_samples <= _MOST_SAMPLES and not study.are_cells:
        genes = thinned(np.flatnonzero(study.complete), ENOUGH_GENES)
        _warn_of(study.values[genes], study.obs.index, "make the p-values too small")


def warn_of_copies_in_network(means: Means) -> None:
    """Warn of copies among the samples from which a graph is to be selected."""
    matrix = means.matrix
    n, p = matrix.shape
    if n <= min(p, _MOST_SAMPLES):  # otherwise the values are only ever streamed
        genes = thinned(np.flatnonzero(~means.incomplete), ENOUGH_GENES)
        values = matrix.subset(np.isin(np.arange(p), genes)).by_gene()
        _warn_of(values, matrix.adata.obs_names, "give false edges")
