"""Every guess at what scale values are on, for where no step has recorded it.

benchmarks/constants.md sets the limits beside what real data show.
"""

import numpy as np

from ..base.arrays import Floats, thinned
from .survey import Survey, coverage_of

_BASES = (2.0, np.e, 10.0)
_LARGEST_LOG = 50  # 2⁵⁰ is 10¹⁵, beyond any count or intensity
_LARGEST_LOG1P = 12  # e¹² is 160,000, beyond one gene in a cell that scanpy has scaled
_LARGEST_COUNT = 1e8  # mass spectrometers give whole numbers too, but larger ones
_LARGEST_CODE = 2  # whole numbers up to here are calls or genotypes, and not counts
_CENTRED_MEDIAN = 5  # below it, values with negatives are ratios or scores, and not intensities less a blank

# Logged expression is nearly symmetric, and expression itself has a long right tail.
_SKEW_IF_LARGE = 1  # enough for "not logged" where values also exceed any logarithm
_SKEW_OF_LOGS = 1.5  # small values with less skew are plainly logged
_SKEW_OF_UNLOGGED = 7  # and with more, plainly not

# Cells are many, and detect a minority of genes. So may samples, in a table that lists every known gene.
# But what one sample detects, nearly all do, whereas a cell misses most of what the other cells show.
_FEWEST_CELLS = 100
_DENSEST_CELLS = 0.6
_COVERAGE_OF_SAMPLES = 0.75
_COVERAGE_OF_CELLS = 0.6  # between the two, rows may be either
_COUNT_IN_CELLS = 2  # the median of those above zero; with more, shallow samples look the same
_COUNT_IN_MEANS = 0.5  # likewise; estimated counts are seldom below 1, and the means of cells' counts mostly

_ENOUGH_GENES = 200
_ROUNDED_SD = 1e-4  # under a million samples, chance moves an SD by more
_GAP_ABOVE_ZERO = 5  # 2⁵ is 32, and counts or TPM with zeros also have values below that

_EQUAL_TOTALS = 1e-3  # relative; values printed to three decimals change a total by less
# Counts that were logged and printed to four decimals come back within 0.05 of whole, up to this size.
_LARGEST_WHOLE = 1000
_WHOLE_TOLERANCE = 0.06
_FEWEST_WHOLE = 10  # distinct values, which chance makes all whole once in 10⁹ times

# Scaled counts lie on a lattice: the gaps between a row's values are multiples of the smallest gap.
_LOWEST_VALUES = 100  # of a row; the lattice is fullest at its bottom
_LARGEST_MULTIPLE = 6  # the smallest gap's rounding error grows with each multiple
_LATTICE_TOLERANCE = 0.04  # times the root of the multiple, which chance meets a tenth to a fifth of the time
_FEWEST_GAPS = 20
_ON_LATTICE = 0.85  # the share of gaps that the right base must fit,
_OFF_LATTICE = 0.6  # and that no other reading may


def are_counts(survey: Survey) -> bool:
    """Whether the values are whole and not negative."""
    return bool(survey.whole and survey.low >= 0 and survey.high > _LARGEST_CODE)


def are_cells(survey: Survey) -> bool:
    """Whether there are many rows, mostly of zeros, that each show other genes."""
    is_sparse = survey.density < _DENSEST_CELLS and survey.coverage < _COVERAGE_OF_SAMPLES
    return bool(survey.detected.size >= _FEWEST_CELLS and survey.low >= 0 and is_sparse)


def may_be_cells_or_samples(survey: Survey) -> bool:
    """Whether counts that look like cells could as well be of shallow or very diverse samples."""
    if not are_cells(survey):
        return False
    return bool(survey.coverage > _COVERAGE_OF_CELLS or np.median(survey.sample) > _COUNT_IN_CELLS)


def are_fractions(survey: Survey) -> bool:
    """Whether most values are so far below one that they cannot be counts, even estimated ones."""
    return bool(survey.sample.size and np.median(survey.sample) < _COUNT_IN_MEANS)


def are_scaled_cells(values: Floats) -> bool:
    """Whether genes (rows) have many values, of which as many are their lowest as cells have zeros."""
    some = thinned(values, _ENOUGH_GENES)
    above_lowest = some > some.min(axis=1, keepdims=True)
    varies = above_lowest.any(axis=1)
    has_many = values.shape[1] >= _FEWEST_CELLS and varies.any()
    if not (has_many and some[varies].min() < 0):
        return False
    shares = above_lowest[varies].mean(axis=1)
    return bool(shares.mean() < _DENSEST_CELLS and coverage_of(shares) < _COVERAGE_OF_SAMPLES)


def have_unit_variance(values: Floats) -> bool:
    """Whether most genes (rows) have an SD of one, more exactly than chance would give."""
    some = thinned(values, _ENOUGH_GENES)
    some = some[np.ptp(some, axis=1) > 0]
    shares = [np.mean(np.abs(some.std(axis=1, ddof=ddof) - 1) < _ROUNDED_SD) for ddof in (0, 1) if len(some)]
    return bool(max(shares, default=0) > 0.5)


def are_centred_scores(survey: Survey) -> bool:
    """Whether the values lie about zero, with an SD near one."""
    return bool(survey.low < 0 and abs(survey.sample.mean()) < 0.5 and 0.5 < survey.sample.std() < 1.5)


def zeros_stand_apart(survey: Survey) -> bool:
    """Whether logged values have zeros so far below the rest that they can only mean "not measured"."""
    if survey.low != 0 or survey.sample.size < 3 or are_unlogged(survey):
        return False
    return bool(np.quantile(survey.sample, 0.001) > max(_GAP_ABOVE_ZERO, 2 * survey.sample.std()))


def could_be_natural(survey: Survey) -> bool:
    """Whether the values are positive and small, as natural logarithms are and log2 intensities are not."""
    return bool(survey.low >= 0 and survey.high < _LARGEST_LOG1P and not survey.whole)


def are_read_counts(survey: Survey) -> bool:
    """Whether they are counts from a sequencer."""
    from_spectrometer = survey.high >= _LARGEST_COUNT or survey.incomplete.any()
    return are_counts(survey) and not from_spectrometer


def are_unlogged(survey: Survey) -> bool:
    """Whether they are too large and skewed for logarithms, or very skewed."""
    if are_counts(survey):
        return True
    if survey.sample.size < 3:
        return False
    if survey.low < 0 and np.median(survey.sample) < _CENTRED_MEDIAN:  # centred scores can be either
        return False
    if survey.high <= _LARGEST_LOG:
        return survey.skew > _SKEW_OF_UNLOGGED
    # A few genes of like abundance are not skewed, but still vary by more than logarithms can.
    too_spread = survey.low >= 0 and survey.sample.std() > _LARGEST_LOG / 2
    return bool(survey.skew > _SKEW_IF_LARGE or too_spread)


def may_be_logged(survey: Survey) -> bool:
    """Whether nothing speaks against logarithms."""
    return not (are_unlogged(survey) or survey.whole or survey.high > _LARGEST_LOG)


def are_plainly_logged(survey: Survey) -> bool:
    """Whether they also lack the skew of small ratios and TPM."""
    return may_be_logged(survey) and survey.skew < _SKEW_OF_LOGS


def look_like_log1p(rows: Floats) -> bool:
    """Whether some rows have the mark of scanpy's log1p: zeros at the bottom of a short range."""
    known = rows[~np.isnan(rows)]
    return bool(known.size and known.min() == 0 and known.max() < _LARGEST_LOG1P and (known % 1).any())


def too_large_for_log1p(rows: Floats) -> bool:
    """Whether some rows go beyond the logarithms of scanpy's cells."""
    return bool(np.nanmax(rows, initial=0) >= _LARGEST_LOG1P)


def are_mostly_zeros(rows: Floats) -> bool:
    """Whether some rows have as many zeros as cells, where the 1 of log1p decides the fold change."""
    return bool((rows != 0).mean() < _DENSEST_CELLS)


def proven_base(rows: Floats) -> float | None:
    """The one base b for which b^x - 1 has equal totals, or is counts, scaled or not."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not rows.size or rows.min() < 0 or rows.max() > _LARGEST_LOG:
        return None
    unlogged = {base: np.expm1(rows * np.log(base)) for base in _BASES}

    # Rows that have equal totals as they stand, as after quantile normalisation, prove nothing that way.
    proofs = [_are_whole] if _have_equal_totals(rows) else [_have_equal_totals, _are_whole]
    for proves in proofs:
        fitting = [base for base, values in unlogged.items() if proves(values)]
        if len(fitting) == 1:
            return fitting[0]

    shares = {base: _lattice_share(values) for base, values in unlogged.items()}
    best = max(shares, key=lambda base: shares[base])
    # The values as they stand compete too: rounding puts them on a lattice of its own.
    rivals = [_lattice_share(rows), *(share for base, share in shares.items() if base != best)]
    return best if shares[best] > _ON_LATTICE and max(rivals) < _OFF_LATTICE else None


def _have_equal_totals(rows: Floats) -> bool:
    totals = rows.sum(axis=1)
    return bool(len(rows) > 2 and np.ptp(totals) < _EQUAL_TOTALS * totals.mean())


def _are_whole(values: Floats) -> bool:
    small = np.unique(values[(values > 0.5) & (values < _LARGEST_WHOLE)])
    return bool(small.size >= _FEWEST_WHOLE and np.abs(small - np.rint(small)).max() < _WHOLE_TOLERANCE)


def _lattice_share(rows: Floats) -> float:
    """The share of small gaps between a row's values that are multiples of its smallest."""
    by_row = []
    for row in rows:
        gaps = np.sort(np.diff(np.unique(row)[:_LOWEST_VALUES]))
        by_row.append(gaps[1:] / gaps[:1])
    ratios = np.concatenate(by_row)
    ratios = ratios[np.rint(ratios) <= _LARGEST_MULTIPLE]
    if ratios.size < _FEWEST_GAPS:
        return 0.0
    multiples = np.rint(ratios)
    return float((np.abs(ratios - multiples) < _LATTICE_TOLERANCE * np.sqrt(multiples)).mean())
