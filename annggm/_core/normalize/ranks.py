"""Transformations by rank. Values have a gene in each row, and tied values share their mean rank."""

import numpy as np
from scipy.special import ndtri

from ..base.arrays import Floats


def _ranks(values: Floats, axis: int) -> Floats:
    from scipy.stats import rankdata  # slow to import

    return rankdata(values, axis=axis, nan_policy="omit" if np.isnan(values).any() else "propagate")


def quantile_normalize(values: Floats) -> Floats:
    """Give every sample the mean of the samples' sorted values. NaN stays, and has no rank."""
    if np.isnan(values).any():
        ranks, places = _ranks(values, 0), np.linspace(0, 1, len(values))
        reference = np.nanquantile(values, places, axis=0).mean(axis=1)
        return np.interp((ranks - 1) / np.maximum((~np.isnan(values)).sum(axis=0) - 1, 1), places, reference)
    reference = np.sort(values, axis=0).mean(axis=1)
    return np.interp(_ranks(values, 0), np.arange(1, len(values) + 1), reference)


def normal_scores(values: Floats) -> Floats:
    """Each gene's truncated normal scores (Liu, Lafferty and Wasserman 2009), standardised."""
    n = values.shape[1]
    tail = 1 / (4 * n**0.25 * np.sqrt(np.pi * np.log(n)))
    scores = ndtri(np.clip(_ranks(values, 1) / n, tail, 1 - tail))
    varies = np.ptp(scores, axis=1, keepdims=True) > 0
    scores -= scores.mean(axis=1, keepdims=True)
    return np.divide(
        scores, scores.std(axis=1, ddof=1, keepdims=True), out=np.zeros_like(scores), where=varies
    )
