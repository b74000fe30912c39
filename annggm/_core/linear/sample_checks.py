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
# A handful of samples gives too rough a z-score, and the distance must then speak for itself.
_FAR = 1.5
_FAR_AMONG_FEW = 2
_FEW = 12
_NEAR = 0.25  # of the way between two groups
_MOST_MOVED = 4  # more hardly matter, in a study large enough to have more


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
    partners = np.where(np.eye(n, dtype=bool), np.inf, between).argmin(axis=1)
    nearest = between[np.arange(n), partners]
    usual = np.full(n, np.median(nearest))
    for sample in range(n):
        # Tumours differ more than healthy tissues do, and a lone treated sample has no peer to be near.
        peers = np.delete(nearest, sample)[np.delete(groups, sample) == groups[sample]]
        usual[sample] = max(usual[sample], np.median(peers)) if peers.size else np.inf
    ratios = nearest / np.maximum(usual, np.finfo(float).tiny)
    is_far = (ratios > (_FAR_AMONG_FEW if n < _FEW else _FAR)) & _stand_out(ratios)
    # Where samples come in close pairs, an outlier leaves its partner alone too.
    remoteness = between.sum(axis=1)
    is_bereft = is_far[partners] & (remoteness < remoteness[partners]) & ~_stand_out(remoteness)
    return is_far & ~is_bereft


def _places(centred: Floats, groups: Ints, covariates: Floats, pair: tuple[int, int]) -> Floats:
    """Each sample's place on the line from its own group, at 0, to the other of the `pair`, at 1.

    The groups' means are fitted without the sample, beside the `covariates`. NaN is where that cannot be
    done.
    """
    design = np.column_stack([indicators(groups), covariates])
    model = LinearModel(design)
    contrast = np.zeros((design.shape[1], 1))
    contrast[list(pair), 0] = (-1, 1)
    leverages = row_squares(model.basis)
    samples = np.flatnonzero(np.isin(groups, pair) & (leverages < 1 - 1e-8))
    places = np.full(groups.size, np.nan)
    if not model.estimable(contrast):
        return places
    residuals = centred[samples] - model.basis[samples] @ (model.basis.T @ centred)
    surprises = residuals / (1 - leverages[samples, None])
    weights = model.basis @ (model.to_coefficients.T @ contrast[:, 0])
    differences = weights @ centred - weights[samples, None] * surprises
    towards_other = np.where(groups[samples] == pair[0], 1, -1)
    along = towards_other * np.einsum("ij,ij->i", surprises, differences)
    places[samples] = along / np.maximum(row_squares(differences), np.finfo(float).tiny)
    return places


def _undiluted_places(centred: Floats, groups: Ints, covariates: Floats, pair: tuple[int, int]) -> Floats:
    """The same, with the worst samples moved. In a small study, one swap all but hides the difference."""
    moved = groups.copy()
    places = _places(centred, moved, covariates, pair)
    for _ in range(min(np.isin(groups, pair).sum() // 3, _MOST_MOVED)):
        worst = np.argmax(np.where(moved == groups, np.nan_to_num(places), 0))
        if not places[worst] > 0.5 or (moved == moved[worst]).sum() <= 2:
            break
        moved[worst] = sum(pair) - moved[worst]
        places = _places(centred, moved, covariates, pair)
    return np.where(moved == groups, places, 1 - places)


def misplaced(centred: Floats, groups: Ints, covariates: Floats, compared: Ints) -> Ints:
    """For each sample, the other group among `compared` that it sits with, or -1.

    It must be most of the way there, and stand out from the other samples: where groups overlap, many are
    past the middle and none is misplaced.
    """
    found = np.full(groups.size, -1)
    for pair in combinations(compared.tolist(), 2):
        places = _undiluted_places(centred, groups, covariates, pair)
        samples = np.flatnonzero(~np.isnan(places))
        places = places[samples]
        # Without a real difference, the places gather around the middle.
        if samples.size >= _FEWEST_SAMPLES and np.median(places) < _NEAR:
            odd = samples[(places > 1 - _NEAR) & _stand_out(places)]
            found[odd] = sum(pair) - groups[odd]
    return found
