"""From counts, a gene in each row, to log2 counts per million."""

import numpy as np

from ..base.arrays import Bools, Floats


def well_expressed(counts: Floats, basis: Floats, min_count: float) -> Bools:
    """The genes with enough counts in as many samples as the smallest group (Chen, Lun and Smyth 2016)."""
    totals = counts.sum(axis=0)
    needed = 1 / (basis**2).sum(axis=1).max()
    if needed > 10:  # in a large group, not every sample has to show the gene
        needed = 10 + 0.7 * (needed - 10)
    enough = (counts / totals >= min_count / np.median(totals) * (1 - 1e-14)).sum(axis=1) >= needed - 1e-9
    return enough & (counts.sum(axis=1) >= min(15, 1.5 * min_count))


def _untrimmed(values: Floats, share: float) -> Bools:
    """Those left after cutting `share` from each end. Ties go by their mean rank."""
    _, which, sizes = np.unique(values, return_inverse=True, return_counts=True)
    ranks, cut = (np.cumsum(sizes) - (sizes - 1) / 2)[which], np.floor(values.size * share)
    return (ranks >= cut + 1) & (ranks <= values.size - cut)


def _trimmed_mean(sample: Floats, baseline: Floats) -> float:
    both = (sample > 0) & (baseline > 0)
    x, y, size_x, size_y = sample[both], baseline[both], sample.sum(), baseline.sum()
    ratios, levels = np.log2((x / size_x) / (y / size_y)), (np.log2(x / size_x) + np.log2(y / size_y)) / 2
    keep = _untrimmed(ratios, 0.3) & _untrimmed(levels, 0.05)
    variances = ((size_x - x) / size_x / x + (size_y - y) / size_y / y)[keep]
    return float(np.average(ratios[keep], weights=1 / variances)) if keep.any() and variances.all() else 0.0


def tmm_factors(counts: Floats) -> Floats:
    """Trimmed means of log ratios (Robinson and Oshlack 2010), with a product of one."""
    counts = counts[counts.any(axis=1)]
    quartiles = np.quantile(counts, 0.75, axis=0) / counts.sum(axis=0)
    # The baseline is the most typical sample, or among mostly empty ones the fullest.
    typical = (
        -np.abs(quartiles - quartiles.mean()) if np.median(quartiles) > 0 else np.sqrt(counts).sum(axis=0)
    )
    logs = np.array([_trimmed_mean(sample, counts[:, typical.argmax()]) for sample in counts.T])
    return 2 ** (logs - logs.mean())


def log_cpm(counts: Floats, sizes: Floats, prior_count: float) -> Floats:
    """The prior count grows with a sample's size, so that a zero has one value in all samples."""
    prior = prior_count * sizes / sizes.mean()
    return np.log2((counts + prior) / (sizes + 2 * prior) * 1e6)
