"""The samples of the groups that are compared, and their values with all but correlation taken out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints, indicators, spans, spread
from .._core.base.resources import require_memory
from .._core.base.wording import fewer_genes, option, setting
from .._core.inference.adjustment import standardize
from .._core.inference.rewiring import effective_dof
from .._core.linear.linear_model import LinearModel, lies_in, within_blocks
from .._core.linear.sources import dense_bands
from .._util import options
from .._util.messages import agreeing, counted, listing, warn
from .annotation import complete_column
from .design import Design
from .groups import block_codes, level_codes, level_members, levels_of
from .matrix import Matrix

MAX_GROUPS = 20
# Fisher's z has the variance 1 / (n - 3), so a group needs a few degrees of freedom.
_MIN_SAMPLES = 5
_MIN_DOF = 3
# A gene that is off in a group follows only depth there, as do all others that are off.
_MIN_DETECTED = 0.1


def sample_and_block(
    adata: AnnData, contrast: Any, design: Design, sample: str | None, block: str | None
) -> tuple[str | None, str | None]:
    """The donors of a term (1 | donor) are the samples if each is in one group, and otherwise the blocks."""
    if not design.donor or design.donor in (sample, block):
        return sample, block
    _, _, groups = compared_groups(adata, contrast)
    is_compared = groups >= 0
    if pd.Series(groups[is_compared]).groupby(design.donors[is_compared]).nunique().max() == 1:
        return sample or design.donor, block
    return sample, block or design.donor


@dataclass(frozen=True)
class ComparedGroups:
    """Some rows of an AnnData in groups. Cells are sorted by their unit, which is their biological sample."""

    factor: str
    levels: list[str]
    rows: Ints
    groups: Ints  # of those rows, like the rest
    units: Ints | None
    blocks: Ints
    basis: Floats  # of the covariates, the groups and the units

    @classmethod
    def of(
        cls, adata: AnnData, contrast: Any, design: Floats, sample: str | None, block: str | None
    ) -> "ComparedGroups":
        """The groups of `contrast`, checked to be large enough."""
        factor, levels, groups = compared_groups(adata, contrast)
        blocks = block_codes(adata, block)
        rows = np.flatnonzero(groups >= 0)
        units = None
        if sample is not None:
            samples = level_codes(complete_column(adata, "obs", sample, "sample"))
            rows = rows[np.argsort(samples[rows], kind="stable")]
            _, units = np.unique(samples[rows], return_inverse=True)
            _require_constant(groups[rows], factor, units, sample)
            _require_constant(blocks[rows], block, units, sample)
        groups = groups[rows]
        blocks, _ = pd.factorize(blocks[rows])
        design = design[rows]
        if block is not None and units is None:
            design = _without_block_means(design, blocks)
        own_means = indicators(groups if units is None else units)
        basis = LinearModel(np.hstack([design, own_means])).basis
        comparison = cls(factor, levels, rows, groups, units, blocks, basis)
        comparison._require_enough()
        return comparison

    def _require_enough(self) -> None:
        sizes = np.bincount(self.groups)
        if sizes.min() < _MIN_SAMPLES:
            raise ValueError(
                f"Correlations need at least {_MIN_SAMPLES} samples in each group, "
                "and some tens to show much; "
                f"{self.levels[sizes.argmin()]!r} has {sizes.min()}. Compare means instead, or larger groups."
            )
        n_rows, rank = self.basis.shape
        if effective_dof(self.basis, self.groups).min() < _MIN_DOF or rank > n_rows / 2:
            raise ValueError(
                f"The design takes {rank} of {n_rows} degrees of freedom, "
                "which leaves too little to compare correlations. "
                f"If it holds pairs, name them with {setting('block')}; otherwise use fewer terms."
            )

    def per_unit(self, codes: Ints) -> Ints:
        """Codes of the rows, once for each thing that is permuted."""
        if self.units is None:
            return codes
        _, first_rows = np.unique(self.units, return_index=True)
        return codes[first_rows]

    def describe(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Groups x genes: the means, and the share of values that are not zero."""
        n, p = matrix.shape
        averaging = np.zeros((len(self.levels), n))
        averaging[self.groups, self.rows] = 1 / np.bincount(self.groups)[self.groups]
        means = np.zeros((len(self.levels), p))
        detected = np.zeros((len(self.levels), p))
        for rows, band in matrix.bands():
            means += averaging[:, rows] @ band
            detected += averaging[:, rows] @ (band != 0)
        return means, detected

    def standardized(self, matrix: Matrix, means: Floats) -> tuple[Floats, Bools]:
        """Rows x genes in float32, as residuals scaled within groups; and the genes that vary in each."""
        data = self._centred(matrix, means)
        n, p = data.shape
        members = indicators(self.groups).T
        varies = np.empty(p, bool)
        for first, last in spans(p, 2**22 // n):
            genes = slice(first, last)
            centred = data[:, genes].astype(float)
            residuals = centred - self.basis @ (self.basis.T @ centred)
            data[:, genes] = residuals
            # What rounding leaves of a constant gene, or of one that the design explains, is no variation.
            squares = members @ centred**2
            not_constant = squares > 1e-20 * n * means[:, genes] ** 2
            not_explained = members @ residuals**2 > 1e-9 * squares
            varies[genes] = (not_constant & not_explained).all(axis=0)
        standardize(data, self.groups, self.units)
        return data, varies

    def _centred(self, matrix: Matrix, means: Floats) -> Floats:
        """The rows less their groups' `means`, which goes first so that float32 loses no digits to them."""
        n = self.rows.size
        n_obs, p = matrix.shape
        require_memory(12.0 * n * p, f"Comparing {p:,} genes in {n:,} rows", fewer_genes())
        data = np.empty((n, p), np.float32, order="F")
        places = spread(np.arange(n), self.rows, n_obs, fill=-1)
        for rows, band in dense_bands(matrix):
            compared = places[rows] >= 0
            targets = places[rows][compared]
            data[targets] = band[compared] - means[self.groups[targets]]
        return data


@dataclass(frozen=True)
class ComparedValues:
    """The genes that can be compared, and their standardised values."""

    comparison: ComparedGroups
    kept: Bools  # of the matrix's genes
    genes: Ints  # those, in `.var`
    data: Floats  # rows x genes
    mean_change: Floats  # from the reference; for more than two groups, the range of their means

    @classmethod
    def of(cls, comparison: ComparedGroups, matrix: Matrix) -> "ComparedValues":
        """Read the values. The genes that are left out are named in a warning."""
        means, detected = comparison.describe(matrix)
        kept = detected.min(axis=0) >= _MIN_DETECTED * (1 - 1e-9)
        data, varies = comparison.standardized(matrix.subset(kept), means[:, kept])
        if not varies.all():
            kept[kept] = varies
            data = data[:, varies]
        if kept.sum() < 2:
            raise ValueError(
                f"Fewer than two genes vary, and are detected in {_MIN_DETECTED:.0%} of every group."
            )
        if not kept.all():
            left_out = matrix.gene_names[~kept]
            verb = agreeing(len(left_out), "is", "are")
            warn(
                f"{counted(len(left_out), 'gene')} {verb} constant in a group "
                f"or detected in under {_MIN_DETECTED:.0%} of it, and {verb} left out: {listing(left_out)}."
            )
        mean_change = means[0] - means[1] if len(means) == 2 else np.ptp(means, axis=0)
        return cls(comparison, kept, matrix.genes[kept], data, mean_change[kept])


def _require_constant(codes: Ints, name: str | None, sorted_units: Ints, sample: str) -> None:
    same_unit = np.diff(sorted_units) == 0
    if np.diff(codes)[same_unit].any():
        raise ValueError(
            f"sample: {name!r} varies within a level of {sample!r}. "
            "Give a column with one level for each donor in each condition, "
            f"and the donor as {setting('block')}."
        )


def _without_block_means(design: Floats, blocks: Ints) -> Floats:
    """Taking out each pair's mean would make one group the mirror image of the other."""
    if not lies_in(LinearModel(design).basis, indicators(blocks)):
        return design
    varies_in_blocks = np.abs(within_blocks(design, blocks)).max(axis=0) > 1e-9
    return design[:, varies_in_blocks]


def compared_groups(adata: AnnData, contrast: Any) -> tuple[str, list[str], Ints]:
    """The factor, its compared levels, and each row's number among those or -1."""
    has_levels = isinstance(contrast, tuple | list) and len(contrast) >= 3
    if not (has_levels or isinstance(contrast, str)):
        raise ValueError(
            f"{option('contrast')} must be (factor, level, reference) or a column of .obs; got {contrast!r}."
        )
    factor, *levels = options.as_list(contrast)
    values = complete_column(adata, "obs", factor, "contrast")
    if not levels:
        # The first level is the reference, and goes last as in (factor, level, reference).
        reference, *others = levels_of(values)
        levels = [*others, reference]
    if not 2 <= len(levels) <= MAX_GROUPS:
        raise ValueError(
            f"{option('contrast')}: {factor!r} has {len(levels):,} levels, "
            f"and 2 to {MAX_GROUPS} groups can be compared."
        )
    members = np.array([level_members(values, level) for level in levels])
    if members.sum(axis=0).max() > 1:
        raise ValueError(f"{option('contrast')} names a level twice: {listing(levels)}.")
    groups = np.where(members.any(axis=0), members.argmax(axis=0), -1)
    return factor, [str(level) for level in levels], groups
