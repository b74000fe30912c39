"""Find samples that are copies of one another, also after rounding or another normalisation.

Scaling, logarithms and quantile normalisation all keep the order of a sample's genes. No two measurements
give the same order, so a copy is a sample whose genes rank all but exactly as another's do.
"""

import numpy as np

from ..base.arrays import Floats, Ints, spans, unit_rows

ENOUGH_GENES = 500
# Of 1 - r. The closest real replicates that we have seen are at 0.003.
_SAME = 1e-4
_FEWEST_DETECTED = 20  # genes above a sample's lowest value; cells with fewer can coincide
_FEWEST_FOR_RANKS = 100  # genes; fewer can fall in the same order by chance, so their values must agree too
_BAND_VALUES = 2**22


def _profiles(samples: Floats) -> list[Floats]:
    """Rows whose inner products are the correlations that must all be one."""
    ranks = np.empty(samples.shape)
    np.put_along_axis(ranks, np.argsort(samples, axis=1, kind="stable"), np.arange(samples.shape[1]), axis=1)
    forms = [ranks] if samples.shape[1] >= _FEWEST_FOR_RANKS else [ranks, samples]
    n_detected = (samples > samples.min(axis=1, keepdims=True)).sum(axis=1, keepdims=True)
    is_telling = n_detected >= _FEWEST_DETECTED
    return [unit_rows(form - form.mean(axis=1, keepdims=True)) * is_telling for form in forms]


def first_matches(samples: Floats, others: Floats) -> Ints:
    """For each row of `samples`, the first row of `others` that it copies, or -1. Columns are genes."""
    found = np.full(len(samples), -1)
    if samples.shape[1] < _FEWEST_DETECTED:
        return found
    ours = _profiles(samples)
    theirs = ours if others is samples else _profiles(others)
    for top, bottom in spans(len(samples), _BAND_VALUES // len(others)):
        agreements = [own[top:bottom] @ other.T > 1 - _SAME for own, other in zip(ours, theirs, strict=True)]
        is_copy = np.all(agreements, axis=0)
        found[top:bottom] = np.where(is_copy.any(axis=1), is_copy.argmax(axis=1), -1)
    return found
