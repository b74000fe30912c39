"""Whether modules hold together in other samples.

Nearly any set of real genes correlates a little, so a bare test would pass them all (Langfelder et al. 2011).
A module is therefore set beside random sets of genes whose means are like its own.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, members_of
from ..base.pvalues import from_counts
from ..linear.residuals import Residuals, ResidualVectors, reciprocal
from .profiles import membership

# Enough for a lone module to pass among a hundred.
_DRAWS = 1999
_MOST_STRATA = 10
_FEWEST_IN_STRATUM = 100  # genes; in fewer, a module would mostly draw its own


def coherence(residuals: Residuals, labels: Ints) -> Floats:
    """The mean correlation within each module. `labels` count from 0, and are -1 for a gene in none."""
    sizes = np.bincount(labels[labels >= 0])
    if isinstance(residuals, ResidualVectors):
        sums = np.square(membership(labels).T @ residuals.rows).sum(axis=1)
    else:
        modules = members_of(labels)[-sizes.size :]
        sums = np.array([residuals.rows[np.ix_(genes, genes)].sum() for genes in modules])
    return (sums - sizes) / (sizes * (sizes - 1))


class Preservation(NamedTuple):
    """Of each module."""

    coherence: Floats
    of_random_sets: Floats  # their mean
    scores: Floats  # the difference, in standard deviations of the random sets
    pvalues: Floats


def preservation(residuals: Residuals, labels: Ints, means: Floats, seed: int) -> Preservation:
    """Every module must have two genes or more."""
    rng = np.random.default_rng(seed)
    n_strata = int(np.clip(labels.size // _FEWEST_IN_STRATUM, 1, _MOST_STRATA))
    strata = np.array_split(np.argsort(means, kind="stable"), n_strata)
    observed = coherence(residuals, labels)
    null = np.empty((_DRAWS, observed.size))
    drawn = labels.copy()
    for draw in range(_DRAWS):
        for genes in strata:
            drawn[genes] = rng.permutation(labels[genes])
        null[draw] = coherence(residuals, drawn)
    expected = null.mean(axis=0)
    scores = (observed - expected) * reciprocal(null.std(axis=0))
    return Preservation(observed, expected, scores, from_counts((null >= observed).sum(axis=0), _DRAWS))
