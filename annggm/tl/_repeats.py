"""Warn where a network takes rows for independent that are visits, replicates or cells of fewer samples."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._core.base.arrays import Bools, Floats, Ints, thinned
from .._core.base.wording import either, in_formula, quoted
from .._core.linear.likeness import Likeness, Remainder
from .._core.linear.means import Watch
from .._core.linear.sparse_products import ResidualBand
from .._de.calls import excess_of_false_calls
from .._de.independence import (
    FEWEST_GENES,
    SHARE_OF_REPLICATES,
    STANDARD_ERRORS,
    TOO_MANY_FALSE,
    n_genes_to_judge,
)
from .._inputs.fit import Inputs, Means
from .._inputs.groups import grouping_columns, is_named_like_samples
from .._inputs.provenance import are_cells
from .._store.network import DOUBTFUL
from .._util.messages import NetworkWarning, warn

_ENOUGH_ROWS = 20_000  # of more, evenly spaced ones are judged
_UNEVEN_SIZES = 2  # the largest level over the median one; donors give about as many rows each
_FEWEST_UNNAMED = 3  # levels; two are a treatment, unless the column's name says otherwise


def _may_be_samples(name: str, codes: Ints, likeness: Likeness) -> bool:
    """Subtypes and projects make their rows alike too. But they are few or uneven, and share less."""
    sizes = np.bincount(codes)
    are_many_and_even = sizes.size > sizes.mean() and sizes.max() <= _UNEVEN_SIZES * np.median(sizes)
    are_replicates = likeness.share_beyond_chance >= SHARE_OF_REPLICATES
    by_shape = sizes.size >= _FEWEST_UNNAMED and (are_many_and_even or are_replicates)
    return is_named_like_samples(name) or bool(by_shape)


def _gives_false_links(likeness: Likeness, dof: int, n_genes: int) -> bool:
    """`dof` is that of all rows, of which the likeness may have seen only some.

    If the levels take the share e of the degrees of freedom, and ρ of the variance beyond chance, then the
    variance of two independent genes' correlation is 1 + ρ²(1 - e) / e times too large.
    """
    expected = likeness.dof_between / dof
    inflation = 1 + likeness.share_beyond_chance**2 * (1 - expected) / expected
    too_many = excess_of_false_calls(DOUBTFUL / math.comb(n_genes, 2), inflation) > TOO_MANY_FALSE
    return too_many and likeness.standard_errors() > STANDARD_ERRORS


def _remedy(means: Means, column: str) -> str:
    name = in_formula(column)
    if are_cells(means.matrix):
        return f"Add C({name}) to the design."
    term = f"C({name})" if means.design.donor else f"(1 | {name})"
    to_average = either(f"pp.average_replicates(adata, {column!r})", f"--average {quoted(column)}")
    return (
        f"If they are replicates, use their means, with {to_average}. "
        f"If they are repeated measures, add {term} to the design."
    )


class Repeats:
    """Some genes' residuals in some rows. With more rows than genes, its `watchers` must have seen them."""

    def __init__(self, obs: pd.DataFrame, inputs: Inputs) -> None:
        # Samples that are numbered enter a design as a slope, which does not allow for them.
        allowed_for = [name for name in inputs.design.variables if not is_named_like_samples(name)]
        self._columns = grouping_columns(obs.drop(columns=allowed_for))
        self._rows = np.arange(0, len(obs), math.ceil(len(obs) / _ENOUGH_ROWS))
        self._genes = thinned(np.arange(inputs.genes.size), n_genes_to_judge(self._rows.size))
        self._watched: list[Floats] = []
        self._n_seen = 0

    @property
    def watchers(self) -> list[Watch]:
        """None are needed if no column could name samples."""
        return [self._watch] if self._columns else []

    def _watch(self, band: ResidualBand) -> None:
        """Keep a part of the next band, so that the cells need not be read again."""
        in_band = np.isin(self._n_seen + np.arange(len(band.basis)), self._rows)
        self._n_seen += in_band.size
        self._watched.append(band.columns(self._genes)[in_band])

    def _likeness_by_column(self, means: Means, included: Bools) -> Iterator[tuple[str, Likeness]]:
        """Of the columns that could name the samples, as far as the design has not allowed for them."""
        if not self._columns or included[self._genes].sum() < FEWEST_GENES:
            return
        if self._watched:
            residuals = np.vstack(self._watched)
        else:
            residuals = means.residuals.rows[self._genes][:, self._rows].T
        residuals = residuals[:, included[self._genes]]
        basis = means.design.model.basis[self._rows]
        coarse = Remainder.of(residuals, basis, np.zeros(self._rows.size, np.int64))
        for name, codes in self._columns.items():
            in_rows, _ = pd.factorize(codes[self._rows])
            likeness = Likeness.between(coarse, Remainder.of(residuals, basis, in_rows))
            if likeness is not None and _may_be_samples(name, codes, likeness):
                yield name, likeness

    def warn(self, means: Means, included: Bools) -> None:
        """Before links among the genes `included` are sought."""
        shares = {
            name: likeness.share_beyond_chance
            for name, likeness in self._likeness_by_column(means, included)
            if _gives_false_links(likeness, means.residuals.dof, int(included.sum()))
        }
        if not shares:
            return
        column = max(shares, key=lambda name: shares[name])  # the true samples leave the least unexplained
        codes = self._columns[column]
        warn(
            f"The rows are nested in {column!r}, and those of one level are not independent: the network "
            f"counts {codes.size:,} samples where there are {codes.max() + 1:,}. That gives false links "
            f"between genes, which no q-value can see. {_remedy(means, column)}",
            NetworkWarning,
        )
