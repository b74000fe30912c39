"""Each gene's closest partners by whitened correlation, with q-values over all pairs of genes.

The strongest pairs overall are tested, and the others count as failures. So the q-values do not depend on how
many partners are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints, Span, spans, thinned
from ..base.parallel import Runner
from .links import Pairs, pair_qvalues
from .whitening import WhitenedGenes, Whitening

# About so many pairs are tested: all the positive ones of 2,000 genes, or some for each of many.
_FEWEST_TESTED = 2**20
_TESTED_PER_GENE = 50
_GENES_FOR_THRESHOLD = 256
_BAND_VALUES = 2**21
_FEWEST_IN_BAND = 64  # genes; with fewer, the products are slow
_PAIRS_PER_TASK = 2**16
# A row is searched through the maxima of groups of its entries. These set only the time.
_LARGEST_GROUP = 32
_GROUPS_PER_PLACE = 8  # so that two of the closest partners seldom share a group


class Partners(NamedTuple):
    """Pairs, of which at least one gene has the other among its closest."""

    pairs: Pairs
    qvalues: Floats


class _Search(NamedTuple):
    genes: WhitenedGenes
    n_partners: int
    threshold: float  # above which every pair is tested


def _threshold(genes: WhitenedGenes) -> float:
    """The correlation above which there are about as many pairs as can be tested."""
    share = max(_FEWEST_TESTED, _TESTED_PER_GENE * genes.p) / math.comb(genes.p, 2)
    if share >= 0.5:
        return 0.0
    some = thinned(np.arange(genes.p), _GENES_FOR_THRESHOLD)
    return max(float(np.quantile(genes.rows(some), 1 - share)), 0.0)


def _bound_on_place(band: Floats, place: int) -> Floats:
    """For each row, a value that at least `place` entries reach, and seldom many more.

    The maxima of small groups of entries give it several times faster than a search of the whole row.
    """
    height, width = band.shape
    group_size = int(np.clip(width // (_GROUPS_PER_PLACE * place), 1, _LARGEST_GROUP))
    n_groups = width // group_size
    maxima = band[:, : n_groups * group_size].reshape(height, group_size, n_groups).max(axis=1)
    last = max(n_groups - place, 0)
    return np.partition(maxima, last)[:, last]


def _places_in_rows(rows: Ints, correlations: Floats) -> Ints:
    """From 0 for the strongest of each row. The rows must be in order."""
    order = np.argsort(4.0 * rows - correlations, kind="stable")  # no two correlations differ by as much as 4
    places = np.empty(rows.size, np.int64)
    places[order] = np.arange(rows.size) - np.searchsorted(rows, rows)
    return places


def _found_in_band(search: _Search, span: Span) -> tuple[Ints, Floats, Bools]:
    """For some genes, their closest pairs and those to be tested.

    It gives the pairs, each coded as smaller * p + larger; their correlations; and which are the closest.
    """
    top, bottom = span
    p = search.genes.p
    band = search.genes.rows(slice(top, bottom))
    np.fill_diagonal(band[:, top:], -1)  # no gene is its own partner
    least_close = np.maximum(_bound_on_place(band, search.n_partners), np.finfo(band.dtype).tiny)
    limits = np.minimum(least_close, search.threshold, dtype=band.dtype)
    rows, columns = np.divmod(np.flatnonzero(band >= limits[:, None]), p)
    correlations = band[rows, columns]
    is_close = correlations >= least_close[rows]
    is_close[is_close] = _places_in_rows(rows[is_close], correlations[is_close]) < search.n_partners

    rows += top
    is_kept = is_close | (rows < columns)  # a pair that is only tested is needed from one side
    codes = np.minimum(rows, columns) * p + np.maximum(rows, columns)
    return codes[is_kept], correlations[is_kept], is_close[is_kept]


def _qvalues(tested: Floats, wanted: Floats, n_genes: int) -> Floats:
    """Of the `wanted` p-values. One that is not among the rising `tested` takes its place, and moves none."""
    of_tested = np.append(pair_qvalues(tested, n_genes), 1)
    order = np.argsort(wanted)  # a search in order stays in the cache
    n_stronger = np.empty(wanted.size, np.int64)
    n_stronger[order] = np.searchsorted(tested, wanted[order])
    own_rates = wanted * math.comb(n_genes, 2) / (n_stronger + 1)
    of_next_weaker = of_tested[n_stronger]
    of_first_link = of_tested[0]  # no q-value is below it
    return np.maximum(np.minimum(own_rates, of_next_weaker), of_first_link)


def _found(search: _Search, runner: Runner) -> tuple[Ints, Floats, Bools]:
    """What `_found_in_band` gives, for all genes. Each pair stands once, and they are in order."""
    p = search.genes.p
    tasks = spans(p, max(_BAND_VALUES // p, _FEWEST_IN_BAND))
    bands = runner.map(_found_in_band, search, tasks, "partners")
    codes, correlations, is_close = map(np.concatenate, zip(*bands, strict=True))
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return codes[starts], correlations[order[starts]], np.logical_or.reduceat(is_close[order], starts)


def _pairs(codes: Ints, correlations: Floats, p: int) -> Pairs:
    return Pairs(*np.divmod(codes, p), np.minimum(correlations, 1, dtype=float))


def find_partners(whitening: Whitening, n_partners: int, runner: Runner) -> Partners:
    """Only genes that correlate positively are partners."""
    genes = whitening.genes
    search = _Search(genes, n_partners, _threshold(genes))
    codes, correlations, is_close = _found(search, runner)
    pvalues = np.empty(codes.size)

    def fill(_shared: None, span: Span) -> None:
        some = slice(*span)
        pvalues[some] = whitening.pvalues(_pairs(codes[some], correlations[some], genes.p))

    # The tests stay on this machine, since they are quick beside sending what they need.
    Runner(runner.n_jobs).run(fill, None, spans(codes.size, _PAIRS_PER_TASK))
    tested = np.sort(pvalues[correlations >= np.float64(search.threshold)])
    qvalues = _qvalues(tested, pvalues[is_close], genes.p)
    return Partners(_pairs(codes[is_close], correlations[is_close], genes.p), qvalues)
