"""The mean model X = DB + noise, and linear hypotheses about B.

There are n samples. The design D has r columns, and a contrast C has s.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..base.arrays import Floats, Ints, indicators

# Both are far above rounding error, and far below any difference that a design is meant to hold.
_RANK_TOLERANCE = 1e-10  # of a singular value, relative to the largest
_SPAN_TOLERANCE = 1e-7  # of a vector's distance from a span, relative to its length


class LinearModel:
    """A design matrix of any rank, decomposed once.

    `basis` (n x rank) is orthonormal and spans the design. `to_coefficients` (r x rank) takes coordinates in
    that basis to the design's coefficients.
    """

    def __init__(self, design: Floats) -> None:
        # Unit columns, so that the rank does not depend on a covariate's units.
        lengths = np.linalg.norm(design, axis=0)
        self._scale = 1 / np.where(lengths > 0, lengths, 1)
        left, singular_values, right = np.linalg.svd(design * self._scale, full_matrices=False)
        self.rank = int((singular_values > _RANK_TOLERANCE * singular_values.max(initial=0)).sum())
        self.basis: Floats = np.ascontiguousarray(left[:, : self.rank])
        self._row_space = right[: self.rank].T
        self.to_coefficients: Floats = self._scale[:, None] * self._row_space / singular_values[: self.rank]

    def estimable(self, contrast: Floats) -> bool:
        """Whether every solution of the normal equations gives these contrasts the same value."""
        return lies_in(self._row_space, contrast * self._scale[:, None])


def lies_in(basis: Floats, vectors: Floats) -> bool:
    """Whether the columns of `vectors` lie in the span of the orthonormal `basis`."""
    outside = np.linalg.norm(vectors - basis @ (basis.T @ vectors), axis=0)
    return bool(np.all(outside <= _SPAN_TOLERANCE * np.linalg.norm(vectors, axis=0)))


def has_intercept(basis: Floats) -> bool:
    """Whether the model can fit a constant."""
    return lies_in(basis, np.ones((basis.shape[0], 1)))


def within_blocks(columns: Floats, blocks: Ints) -> Floats:
    """Each of the samples' `columns`, less its mean within each block."""
    n = blocks.size
    members = sparse.csr_matrix((np.ones(n), (blocks, np.arange(n))))
    means = members @ columns / np.bincount(blocks)[:, None]
    return columns - means[blocks]


def with_block_means(design: Floats, blocks: Ints) -> Floats:
    """The design and then each block's distance from their mean, unless the design already has those."""
    members = indicators(blocks)
    model = LinearModel(design)
    if lies_in(model.basis, members):
        return design
    contrasts = members[:, 1:] - members[:, :1] if has_intercept(model.basis) else members
    return np.hstack([design, contrasts])


def padded(contrast: Floats, n_columns: int) -> Floats:
    """A contrast matrix for a design that has been widened to `n_columns`."""
    return np.pad(contrast, [(0, n_columns - len(contrast)), (0, 0)])


@dataclass(frozen=True)
class Hypothesis:
    """CᵀB = 0, as a split of the design's span into a tested part and a null model."""

    weights: Floats  # s x n with orthonormal rows: the whitened contrast is weights @ X
    null_basis: Floats  # n x (rank - s), orthonormal
    effect_scale: float  # takes the whitened contrast to the data's units; NaN when s > 1

    @classmethod
    def of(cls, model: LinearModel, contrast: Floats) -> "Hypothesis":
        """Whiten an estimable r x s contrast matrix of full rank."""
        s = contrast.shape[1]
        # In the model's basis, the first s columns of `rotation` span the contrast and the others the rest.
        rotation, triangle = linalg.qr(model.to_coefficients.T @ contrast)
        tested = rotation[:, :s] * np.sign(triangle.diagonal())
        return cls(
            weights=np.ascontiguousarray((model.basis @ tested).T),
            null_basis=model.basis @ rotation[:, s:],
            effect_scale=abs(triangle[0, 0]) if s == 1 else np.nan,
        )

    @property
    def basis(self) -> Floats:
        """An orthonormal basis of the full model."""
        return np.hstack([self.null_basis, self.weights.T])

    @property
    def dof(self) -> int:
        """Residual degrees of freedom of the full model."""
        s, n = self.weights.shape
        return n - s - self.null_basis.shape[1]


def term_contrast(design: Floats, columns: list[int]) -> Floats:
    """The contrast that asks what `columns` add to the other columns and a constant."""
    model = LinearModel(design)
    others = np.delete(design, columns, axis=1)
    if has_intercept(model.basis):
        others = np.column_stack([others, np.ones(len(design))])
    null_model = LinearModel(others)
    added = np.linalg.svd(model.basis.T @ null_model.basis).U[:, null_model.rank :]
    contrast = design.T @ (model.basis @ added)
    if added.shape[1] == 1:
        # One degree of freedom has a natural unit and sign: those of the last coefficient.
        weights = contrast[columns, 0]
        non_zero = weights[np.abs(weights) > 1e-8 * np.abs(weights).max()]
        contrast /= non_zero[-1]
    return contrast
