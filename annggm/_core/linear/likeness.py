"""How much more alike the residuals are within groups of rows than independent rows would be.

Of a gene's d residual degrees of freedom, a mean for each group takes d₁. If the rows are independent, it is
expected to take the share d₁ / d of the sum of squares too. The ratio of the real share to that is the factor
by which a t² between such groups is too large.

Genes are correlated, so the mean share's standard error comes from their Gram matrix G, scaled to a trace of
one. Under a random rotation of the residuals, its variance is

    2 d₁ (d - d₁) (tr G² - 1/d) / (d (d - 1) (d + 2)).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..base.arrays import Floats, Ints, row_squares
from .linear_model import within_blocks

_NOTHING_LEFT = 1e-7  # of a unit vector's length


@dataclass(frozen=True)
class Remainder:
    """What is left of the genes, after a design and a mean for each of some groups of rows."""

    residuals: Floats  # rows x genes
    dof: int

    @classmethod
    def of(cls, values: Floats, basis: Floats, groups: Ints) -> "Remainder":
        """`values` are rows x genes, and `basis` is the design's. The groups may be too many for a matrix."""
        axes, lengths, _ = linalg.svd(
            within_blocks(basis, groups), full_matrices=False, lapack_driver="gesvd"
        )
        axes = axes[:, lengths > _NOTHING_LEFT]
        residuals = within_blocks(values, groups)
        residuals -= axes @ (axes.T @ residuals)
        return cls(residuals, len(values) - int(groups.max() + 1) - axes.shape[1])

    @property
    def squares(self) -> Floats:
        return row_squares(self.residuals.T)


@dataclass(frozen=True)
class Likeness:
    """What finer groups explain of a `Remainder`."""

    residuals: Floats  # rows x genes, each of unit length
    shares: Floats  # that the finer groups take of each gene
    dof_between: int
    dof: int

    @classmethod
    def between(cls, coarse: Remainder, fine: Remainder) -> "Likeness | None":
        """None, if the finer groups add nothing to the model or leave nothing within them."""
        squares = coarse.squares
        varies = squares > _NOTHING_LEFT**2 * squares.max(initial=0)
        if not (0 < fine.dof < coarse.dof and varies.any()):
            return None
        residuals = coarse.residuals[:, varies] / np.sqrt(squares[varies])
        shares = 1 - fine.squares[varies] / squares[varies]
        return cls(residuals, shares, coarse.dof - fine.dof, coarse.dof)

    @property
    def expected_share(self) -> float:
        return self.dof_between / self.dof

    @property
    def inflation(self) -> float:
        """Of t², on average over the genes."""
        return float(self.shares.mean() / self.expected_share)

    @property
    def typical_inflation(self) -> float:
        """That of the median gene, which a real effect in a minority of genes does not move."""
        return float(np.median(self.shares) / self.expected_share)

    @property
    def share_beyond_chance(self) -> float:
        """Of the residual variance."""
        return float((self.shares.mean() - self.expected_share) / (1 - self.expected_share))

    def standard_errors(self) -> float:
        """By how many the mean share exceeds the expected one."""
        n_rows, n_genes = self.residuals.shape
        narrow = self.residuals if n_genes < n_rows else self.residuals.T
        gram = narrow.T @ narrow / n_genes
        d = self.dof
        spread = max((gram**2).sum() - 1 / d, 1e-12)
        variance = 2 * self.dof_between * (d - self.dof_between) * spread / (d * (d - 1) * (d + 2))
        return float((self.shares.mean() - self.expected_share) / np.sqrt(variance))
