"""Transformations by rank. Values have a gene in each row, and tied values share their mean rank."""

import numpy as np
from scipy.special import ndtri

from ..base.arrays import Floats, mean_ranks


def _ranks(values: Floats, axis: int) -> Floats:
    return mean_ranks(values.T).T if axis == 0 else mean_ranks(values)


def quantile_normalize(values: Floats) -> Floats:
    """Give every sample the mean of the samples' sorted values. NaN stays, and has no rank."""
    p = len(values)
    ranks = _ranks(values, axis=0)
    n_present = (~np.isnan(values)).sum(axis=0)
    if (n_present == p).all():
        reference = np.sort(values, axis=0).mean(axis=1)
        return np.interp(ranks, np.arange(1, p + 1), reference)
    # A sample with gaps spreads the values that it has over the whole range of quantiles.
    levels = np.linspace(0, 1, p)
    reference = np.nanquantile(values, levels, axis=0).mean(axis=1)
    return np.interp((ranks - 1) / np.maximum(n_present - 1, 1), levels, reference)


def normal_scores(values: Floats) -> Floats:
    """Each gene's truncated normal scores (Liu, Lafferty and Wasserman 2009), standardised."""
    n = values.shape[1]
    tail = 1 / (4 * n**0.25 * np.sqrt(np.pi * np.log(n)))  # their δₙ
    scores = ndtri(np.clip(_ranks(values, axis=1) / n, tail, 1 - tail))
    varies = np.ptp(scores, axis=1, keepdims=True) > 0
    scores -= scores.mean(axis=1, keepdims=True)
    sd = scores.std(axis=1, ddof=1, keepdims=True)
    return np.divide(scores, sd, out=np.zeros_like(scores), where=varies)
