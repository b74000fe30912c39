"""From counts, a gene in each row, to log2 counts per million. The tests compare the results with edgeR's."""

import numpy as np

from ..base.arrays import Bools, Floats, row_squares

# The filter of Chen, Lun and Smyth (2016).
_LARGE_GROUP = 10  # beyond this size, not every sample has to show the gene
_SHARE_OF_LARGE_GROUP = 0.7
_LEAST_TOTAL = 15  # counts of a gene, at the default min_count of 10

# The shares that Robinson and Oshlack (2010) trim from each end.
_TRIMMED_RATIOS = 0.3
_TRIMMED_LEVELS = 0.05


def well_expressed(counts: Floats, basis: Floats, min_count: float) -> Bools:
    """The genes that have `min_count`, at the median depth, in as many samples as the smallest group."""
    # In a design of groups, a sample's leverage is one over its group's size.
    n_needed = 1 / row_squares(basis).max()
    if n_needed > _LARGE_GROUP:
        n_needed = _LARGE_GROUP + _SHARE_OF_LARGE_GROUP * (n_needed - _LARGE_GROUP)
    depths = counts.sum(axis=0)
    least_share = min_count / np.median(depths)
    # The margins keep a count or a group's size that equals its limit from being lost to rounding.
    n_expressing = (counts / depths >= least_share * (1 - 1e-14)).sum(axis=1)
    least_total = _LEAST_TOTAL * min(1, min_count / 10)
    return (n_expressing >= n_needed - 1e-9) & (counts.sum(axis=1) >= least_total)


def _untrimmed(values: Floats, share: float) -> Bools:
    """Those left after cutting `share` from each end. Ties go by their mean rank."""
    if not values.size:
        return np.zeros(0, bool)
    n_cut = int(values.size * share)
    rising = np.sort(values)
    low = rising[n_cut]
    high = rising[-1 - n_cut]
    keep = (values > low) & (values < high)
    # Only the values that equal a limit need their rank.
    for limit in (low, high):
        first_rank = np.searchsorted(rising, limit) + 1
        last_rank = np.searchsorted(rising, limit, "right")
        mean_rank = (first_rank + last_rank) / 2
        keep[values == limit] = n_cut + 1 <= mean_rank <= values.size - n_cut
    return keep


def _trimmed_mean(sample: Floats, baseline: Floats) -> float:
    """The mean log2 ratio of the genes' shares in two samples, weighted by its binomial precision."""
    in_both = (sample > 0) & (baseline > 0)
    own_shares = sample[in_both] / sample.sum()
    baseline_shares = baseline[in_both] / baseline.sum()
    ratios = np.log2(own_shares / baseline_shares)
    levels = (np.log2(own_shares) + np.log2(baseline_shares)) / 2
    variances = (1 - own_shares) / sample[in_both] + (1 - baseline_shares) / baseline[in_both]
    keep = _untrimmed(ratios, _TRIMMED_RATIOS) & _untrimmed(levels, _TRIMMED_LEVELS)
    if not (keep.any() and variances[keep].all()):
        return 0.0
    return float(np.average(ratios[keep], weights=1 / variances[keep]))


def _baseline(counts: Floats) -> Floats:
    """The sample with the most typical upper quartile; or among mostly empty samples, the fullest."""
    by_sample = counts.T.copy()  # contiguous rows are quicker to partition
    quartiles = np.quantile(by_sample, 0.75, axis=1, overwrite_input=True) / counts.sum(axis=0)
    if np.median(quartiles) > 0:
        return counts[:, np.abs(quartiles - quartiles.mean()).argmin()]
    return counts[:, np.sqrt(counts).sum(axis=0).argmax()]


def tmm_factors(counts: Floats) -> Floats:
    """Trimmed means of log ratios (Robinson and Oshlack 2010), with a product of one."""
    counts = counts[counts.any(axis=1)]
    baseline = _baseline(counts)
    # A sample is read several times, which is quicker from a contiguous copy.
    logs = np.array([_trimmed_mean(sample.copy(), baseline) for sample in counts.T])
    return 2 ** (logs - logs.mean())


def log_cpm(counts: Floats, sizes: Floats, prior_count: float) -> Floats:
    """The prior count grows with a sample's size, so that a zero has one value in all samples."""
    prior = prior_count * sizes / sizes.mean()
    return np.log2((counts + prior) / (sizes + 2 * prior) * 1e6)
