"""Describe samples before anyone believes a test of them: their main axes, distances and oddities."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..base.arrays import Bools, Floats, Ints, indicators, row_squares
from .linear_model import LinearModel

N_VARIABLE = 2000  # genes
_FEWEST_SAMPLES = 4
_ROBUST_Z = 3.5  # the usual limit for a z-score from the median and the MAD
_MAD_TO_SD = 1.4826
# Among very even replicates a trifle has a large z-score, so an outlier must also be this many times as far.
_FAR = 1.5


def variable_genes(values: Floats) -> Floats:
    """Samples x the most variable of the complete genes, centred. `values` is genes x samples."""
    complete = values[~np.isnan(values).any(axis=1)]
    most_variable = np.argsort(-complete.var(axis=1), kind="stable")[:N_VARIABLE]
    chosen = complete[most_variable].T.astype(float)
    return chosen - chosen.mean(axis=0)


class Components(NamedTuple):
    """Principal components."""

    points: Floats  # samples x components
    shares: Floats  # of the variance


def principal_components(centred: Floats, count: int) -> Components | None:
    """At most `count`, or None if there are not two."""
    n = len(centred)
    count = min(count, n - 1, centred.shape[1])
    if count < 2 or not centred.any():
        return None
    gram = centred @ centred.T
    variances, vectors = linalg.eigh(gram, subset_by_index=(n - count, n - 1))
    variances = np.maximum(variances[::-1], 0)
    return Components(vectors[:, ::-1] * np.sqrt(variances), variances / np.trace(gram))


def distances(centred: Floats) -> Floats:
    """The root mean square difference between each two samples."""
    gram = centred @ centred.T
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    return np.sqrt(np.maximum(squares, 0) / centred.shape[1])


def _stand_out(values: Floats) -> Bools:
    """The values that are far above the others."""
    deviations = values - np.median(values)
    return deviations > _ROBUST_Z * _MAD_TO_SD * np.median(np.abs(deviations))


def outliers(between: Floats, groups: Ints) -> Bools:
    """The samples that have no other near them.

    The nearest sample is used, since a batch or a subtype sets samples far from the mean, but not from each
    other.
    """
    n = len(between)
    if n < _FEWEST_SAMPLES:
        return np.zeros(n, bool)
    nearest = np.where(np.eye(n, dtype=bool), np.inf, between).min(axis=1)
    usual = np.full(n, np.median(nearest))
    for sample in range(n):
        # Tumours differ more than healthy tissues do, and a lone treated sample has no peer to be near.
        peers = np.delete(nearest, sample)[np.delete(groups, sample) == groups[sample]]
        usual[sample] = max(usual[sample], np.median(peers)) if peers.size else np.inf
    ratios = nearest / np.maximum(usual, np.finfo(float).tiny)
    return (ratios > _FAR) & _stand_out(ratios)


def misplaced(centred: Floats, groups: Ints, covariates: Floats, compared: Ints) -> Ints:
    """For each sample, the other group among `compared` that it sits with, or -1.

    The groups' means are fitted without the sample, beside the `covariates`. The sample is then placed on the
    line from its own group, at 0, to the other, at 1. It must be past the middle, and stand out from the
    other samples: where groups overlap, many are past the middle and none is misplaced.
    """
    design = np.column_stack([indicators(groups), covariates])
    model = LinearModel(design)
    coordinates = model.basis.T @ centred
    leverages = row_squares(model.basis)
    can_be_left_out = leverages < 1 - 1e-8
    surprises = (centred - model.basis @ coordinates) / np.where(can_be_left_out, 1 - leverages, 1)[:, None]

    found = np.full(groups.size, -1)
    for first, second in combinations(compared, 2):
        contrast = np.zeros((design.shape[1], 1))
        contrast[[first, second], 0] = (-1, 1)
        samples = np.flatnonzero(np.isin(groups, (first, second)) & can_be_left_out)
        if samples.size < _FEWEST_SAMPLES or not model.estimable(contrast):
            continue
        weights = model.basis @ (model.to_coefficients.T @ contrast[:, 0])
        differences = weights @ centred - weights[samples, None] * surprises[samples]
        towards_other = np.where(groups[samples] == first, 1, -1)
        along = towards_other * np.einsum("ij,ij->i", surprises[samples], differences)
        places = along / np.maximum(row_squares(differences), np.finfo(float).tiny)
        # Without a real difference, the places gather around the middle.
        are_apart = np.median(places) < 0.25
        odd = samples[(places > 0.5) & _stand_out(places) & are_apart]
        found[odd] = first + second - groups[odd]
    return found
