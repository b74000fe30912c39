"""The samples of the groups that are compared, and their values with all but correlation taken out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints, spans
from .._core.base.resources import require_memory
from .._core.inference.permutation import within_blocks
from .._core.inference.rewiring import effective_dof, standardize
from .._core.linear.linear_model import LinearModel, lies_in
from .._util.messages import listing
from .contrast import block_codes, level_members
from .groups import level_codes
from .matrix import Matrix, complete_column

MAX_GROUPS = 20
_MIN_SAMPLES = 5
MIN_DETECTED = 0.1


@dataclass(frozen=True)
class Comparison:
    """Some rows of an AnnData in groups. Cells are sorted by their biological sample."""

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
    ) -> "Comparison":
        factor, levels, groups = compared_groups(adata, contrast)
        rows, blocks, units = np.flatnonzero(groups >= 0), block_codes(adata, block), None
        if sample is not None:
            units = level_codes(complete_column(adata, "obs", sample, "sample"))
            rows = rows[np.argsort(units[rows], kind="stable")]
            units = np.unique(units[rows], return_inverse=True)[1]
            for name, codes in ((factor, groups), (block, blocks)):
                if (np.diff(codes[rows])[np.diff(units) == 0] != 0).any():
                    raise ValueError(
                        f"sample: {name!r} varies within a level of {sample!r}. Give a column with one level "
                        f"for each "
                        "donor in each condition, and the donor as block=."
                    )
        groups, blocks, design = groups[rows], pd.factorize(blocks[rows])[0], design[rows]
        if (
            block is not None
            and units is None
            and lies_in(LinearModel(design).basis, np.eye(blocks.max() + 1)[blocks])
        ):
            # Taking out each pair's mean would make one group the mirror image of the other.
            design = design[:, np.abs(within_blocks(design, blocks)).max(axis=0) > 1e-9]
        centred = groups if units is None else units
        found = cls(
            factor,
            levels,
            rows,
            groups,
            units,
            blocks,
            LinearModel(np.hstack([design, np.eye(centred.max() + 1)[centred]])).basis,
        )
        found._require_enough()
        return found

    def _require_enough(self) -> None:
        sizes = np.bincount(self.groups)
        if (small := sizes < _MIN_SAMPLES).any():
            raise ValueError(
                f"Correlations need at least {_MIN_SAMPLES} samples in each group, and some tens to show "
                f"much; "
                f"{self.levels[sizes.argmin()]!r} has {sizes.min()}. Compare means instead, or larger groups."
            )
        dof = [effective_dof(self.basis, np.flatnonzero(self.groups == group)) for group in range(small.size)]
        if min(dof) < 3 or self.basis.shape[1] > self.rows.size / 2:
            raise ValueError(
                f"The design takes {self.basis.shape[1]} of {self.rows.size} degrees of freedom, which "
                f"leaves too little to "
                "compare correlations. If it holds pairs, name them with block=; otherwise use fewer terms."
            )

    def per_unit(self, codes: Ints) -> Ints:
        """Codes of the rows, once for each thing that is permuted."""
        return codes if self.units is None else codes[np.flatnonzero(np.diff(self.units, prepend=-1))]

    def describe(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Groups x genes: the means, and the share of values that are not zero."""
        members = np.zeros((len(self.levels), matrix.shape[0]))
        members[self.groups, self.rows] = 1 / np.bincount(self.groups)[self.groups]
        means, detected = np.zeros((2, len(members), matrix.shape[1]))
        for rows, band in matrix.native_bands():
            means += members[:, rows] @ band
            detected += members[:, rows] @ (band != 0)
        return means, detected

    def standardized(self, matrix: Matrix, means: Floats) -> tuple[Floats, Bools]:
        """Rows x genes in float32, as residuals scaled within groups; and the genes that vary in each."""
        n, p = self.rows.size, matrix.shape[1]
        require_memory(
            12.0 * n * p, f"Comparing {p:,} genes in {n:,} rows", "Choose fewer genes with mask_var."
        )
        data, place = np.empty((n, p), np.float32, order="F"), np.full(matrix.shape[0], -1)
        place[self.rows] = np.arange(n)
        for rows, band in matrix.bands():
            at = place[rows][place[rows] >= 0]
            data[at] = band[place[rows] >= 0] - means[self.groups[at]]
        varies, members = np.empty(p, bool), np.eye(len(self.levels))[self.groups].T
        for first, last in spans(p, 2**22 // n):
            part = data[:, first:last].astype(float)
            before = members @ part**2
            data[:, first:last] = part = part - self.basis @ (self.basis.T @ part)
            varies[first:last] = (
                (before > 1e-20 * n * means[:, first:last] ** 2) & (members @ part**2 > 1e-9 * before)
            ).all(axis=0)
        standardize(data, self.groups)
        return data, varies


def compared_groups(adata: AnnData, contrast: Any) -> tuple[str, list[str], Ints]:
    """The factor, its compared levels, and each row's number among those or -1."""
    if not (isinstance(contrast, str) or (isinstance(contrast, tuple | list) and len(contrast) >= 3)):
        raise ValueError(
            f"contrast must be (factor, level, reference) or a column of .obs; got {contrast!r}."
        )
    factor, *levels = [contrast] if isinstance(contrast, str) else contrast
    values = complete_column(adata, "obs", factor, "contrast")
    if not levels:
        # The first level is the reference, and goes last as in (factor, level, reference).
        levels = list(
            np.roll(values.to_numpy(object)[np.unique(level_codes(values), return_index=True)[1]], -1)
        )
    if not 2 <= len(levels) <= MAX_GROUPS:
        raise ValueError(
            f"contrast: {factor!r} has {len(levels):,} levels, and 2 to {MAX_GROUPS} groups can be compared."
        )
    members = np.array([level_members(values, level) for level in levels])
    if members.sum(axis=0).max() > 1:
        raise ValueError(f"contrast names a level twice: {listing(levels)}.")
    return factor, list(map(str, levels)), np.where(members.any(axis=0), members.argmax(axis=0), -1)
