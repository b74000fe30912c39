"""Warn where a design misses something: unequal variances or depths, pairs, or labels taken for amounts."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints, indicators, row_squares, thinned
from .._core.base.wording import either, in_formula, option, setting
from .._core.inference.scheme import Scheme
from .._core.linear.likeness import Likeness, Remainder
from .._core.linear.linear_model import LinearModel, lies_in, within_blocks
from .._core.linear.moderation import log_variance
from .._core.linear.residuals import residualize
from .._core.linear.weights import group_dof, variance_factors
from .._inputs.comparisons import Comparison
from .._inputs.contrast import Contrast, column_of_term
from .._inputs.counts import UNEVEN, library_sizes
from .._inputs.groups import label_columns
from .._inputs.labels import has_few_amounts, look_like_codes
from .._inputs.study import LEAST_GROUP_DOF, Study
from .._util.messages import warn
from .calls import excess_of_false_calls, usual_threshold
from .independence import FEWEST_GENES, TOO_MANY_FALSE
from .models import Model

_ENOUGH_GENES = 2000

_GENES_PER_INDEPENDENT = 4  # genes are correlated, so they count for less than their number
_STANDARD_ERRORS = 2
_MUCH_OF_THE_NOISE = 0.1  # with less, a slope in place of levels costs a t under 5%
# TMM leaves out zeros, and so scales a sample wrongly that has many. benchmarks/depth_and_donors.py shows it.
_MANY_MORE_ZEROS = 0.2

# A column pairs the samples if it has several small groups, within which most of the contrast lies.
_FEWEST_PAIRS = 3
_PAIR_SIZES = (2, 4)
_MOSTLY_WITHIN = 0.8


def _sides_by_depth(comparison: Comparison) -> tuple[float, Floats] | None:
    """How many times deeper one side of the contrast is, and the samples' shares in shallow less deep.

    It is None unless the values come from counts, and the sides differ much in depth.
    """
    kept = library_sizes(comparison.study.matrix)
    if kept is None:
        return None
    log_sizes = np.log(kept[0])
    weights = comparison.without_donors.weights
    # Of several directions, take the one along which the depth differs.
    towards_shallow = -(weights @ log_sizes) @ weights
    total = np.abs(towards_shallow).sum()
    if not total:
        return None
    shares = 2 * towards_shallow / total
    ratio = float(np.exp(-shares @ log_sizes))
    return (ratio, shares) if ratio > UNEVEN else None


def warn_of_noise(comparison: Comparison, model: Model, *, rules_out_voom: bool) -> None:
    """Warn if one side of the contrast is too noisy for the model, or has too few counts for it."""
    study = comparison.study
    # The variances of the donors' model assume nothing of the groups.
    noisy = None if model.name == "donors" else _noisier_side(comparison, model)
    by_depth = _sides_by_depth(comparison) if model.has_voom or rules_out_voom else None
    if by_depth is None:
        if noisy is not None:
            name = column_of_term(comparison.contrast.groupby)
            warn(f"{noisy} Pass {setting('variance_by', name)}.", topic=("variances", name))
        return
    ratio, shares = by_depth
    fault = f"One side of the contrast has {ratio:.0f} times fewer reads than the other"
    counts = study.counts
    if counts is None:
        rivals = f"{option('variance_by')} and {setting('method', 'permutation')}"
        rivals += either(", and keep trend=True", "")
        warn(
            f"{fault}, which gives false calls without voom's weights. For those, leave out {rivals}.",
            topic="depths",
        )
        return
    zeros = study.remembered("zeros", lambda: (counts.counts == 0).mean(axis=0))
    if noisy is not None or shares @ zeros > _MANY_MORE_ZEROS:
        warn(
            f"{fault}, and its counts are too low even for voom's weights. There may be too many false "
            f"calls. Leave those samples out, or raise {option('min_count')} to drop the weak genes.",
            topic="depths",
        )


def _noisier_side(comparison: Comparison, model: Model) -> str | None:
    """A sentence, if the groups that decide the contrast are so noisy as to double the false calls."""
    study = comparison.study
    name = column_of_term(comparison.contrast.groupby)
    n_genes = study.complete.sum()
    if study.variance_by is not None or name not in study.obs or n_genes < FEWEST_GENES:
        return None
    groups, _ = pd.factorize(study.obs[name], use_na_sentinel=False)
    basis = study.design.model.basis
    least_dof = group_dof(basis, groups).min()
    if least_dof < LEAST_GROUP_DOF:
        return None

    def measure() -> Floats:
        # voom's weights already allow for a group that is noisy for being shallow.
        values = model.fits(comparison.contrast.matrix).residuals if model.has_voom else study.values
        return variance_factors(values[study.complete], study.design.matrix, groups)

    factors = study.remembered(("variances", name, model.has_voom), measure)
    of_contrast = (comparison.scheme.hypothesis.weights**2 @ factors).mean()
    of_residuals = np.average(factors, weights=1 - row_squares(basis))
    inflation = of_contrast / of_residuals  # of the variance of t
    excess = excess_of_false_calls(usual_threshold(study), inflation)
    standard_error = np.sqrt(log_variance(least_dof) * _GENES_PER_INDEPENDENT / n_genes)
    if excess <= TOO_MANY_FALSE or np.log(inflation) <= _STANDARD_ERRORS * standard_error:
        return None
    return (
        f"The groups' SDs differ by a factor of {np.sqrt(factors.max() / factors.min()):.1f}, "
        f"and the contrast rests on the noisier, so there may be {excess:.0f} times the false calls allowed."
    )


def warn_of_slopes(study: Study, contrasts: Sequence[Contrast]) -> None:
    """Warn if a number has one slope in the design, and its levels explain much more than that."""
    genes = thinned(np.flatnonzero(study.complete), _ENOUGH_GENES)
    if genes.size < FEWEST_GENES:
        return
    basis = study.design.model.basis
    tested = {name for contrast in contrasts for name in contrast.variables}
    for name in sorted(set(study.design.terms) & set(study.design.variables) & set(study.obs)):
        column = study.obs[name]
        # Those that look like labels were named with the design, and a tested slope is meant as one.
        if name in tested or not has_few_amounts(column) or look_like_codes(column):
            continue
        levels, _ = pd.factorize(column)
        values = study.values[genes].T
        one_group = np.zeros_like(levels)
        likeness = Likeness.between(
            Remainder.of(values, basis, one_group), Remainder.of(values, basis, levels)
        )
        if likeness is None or likeness.share_beyond_chance < _MUCH_OF_THE_NOISE:
            continue
        if likeness.standard_errors() > _STANDARD_ERRORS:
            warn(
                f"{name!r} is taken as a number, with one slope over {levels.max() + 1} values, "
                f"and that misses {likeness.share_beyond_chance:.0%} of the genes' remaining variance. "
                f"Write C({in_formula(name)}) in the design, or I({in_formula(name)}) to silence this.",
                topic=("slope", name),
            )


def _pairs_the_samples(codes: Ints, contrast_weights: Floats) -> bool:
    sizes = np.bincount(codes)
    smallest, largest = _PAIR_SIZES
    if sizes.size < _FEWEST_PAIRS or not smallest <= np.median(sizes) <= largest:
        return False
    share_within = (within_blocks(contrast_weights.T, codes) ** 2).sum() / len(contrast_weights)
    return bool(share_within >= _MOSTLY_WITHIN)


def smallest_within_pairs(comparison: Comparison) -> float:
    """The smallest overall p-value, if pairs in the design are kept together as `block` would keep them."""
    study = comparison.study
    hypothesis = comparison.hypothesis
    if study.block is None and not study.design.donor:
        for codes in label_columns(study.obs.filter(list(study.design.variables))).values():
            is_paired = _pairs_the_samples(codes, hypothesis.weights)
            if is_paired and lies_in(study.design.model.basis, indicators(codes)):
                within_pairs = Scheme.build(hypothesis, codes).pattern().smallest_pvalue(study.n_genes)
                return max(comparison.smallest_pvalue, within_pairs)
    return comparison.smallest_pvalue


def _halves_the_noise(study: Study, codes: Ints) -> bool:
    """Whether a mean for each pair would halve the residual variance of most genes."""
    values = thinned(study.values[study.complete], _ENOUGH_GENES)
    basis = study.design.model.basis
    without_pairs = residualize(values, basis)
    with_pairs = residualize(values, LinearModel(np.hstack([basis, indicators(codes)])).basis)
    if len(values) < FEWEST_GENES or not with_pairs.dof:
        return False
    halved = with_pairs.norms**2 / with_pairs.dof < without_pairs.norms**2 / without_pairs.dof / 2
    return bool(halved.mean() > 0.5)


def warn_of_pairs(comparison: Comparison, *, out_of_reach: bool) -> None:
    """Warn if a column pairs the samples, and the test suffers for not knowing.

    `out_of_reach` says that permutations will be used, though they cannot reach the threshold.
    """
    study = comparison.study
    if study.block is not None or study.design.donor:
        return
    for name, codes in study.labels.items():
        if not _pairs_the_samples(codes, comparison.hypothesis.weights):
            continue
        if lies_in(study.design.model.basis, indicators(codes)):
            if out_of_reach:
                warn(
                    f"The samples are paired by {name!r}, and permutations mix the pairs. "
                    f"Pass {setting('block', name)}, with {setting('method', 'auto')}."
                )
            return
        if study.remembered(("pairs", name), partial(_halves_the_noise, study, codes)):
            warn(
                f"The samples look paired by {name!r}, "
                "which explains most of a typical gene's noise and so limits the p-values. "
                f"Add it to the design, and pass {setting('block', name)}."
            )
            return
