"""The mean model X = DB + noise, and linear hypotheses about B."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..base.arrays import Floats

_RANK_TOLERANCE = 1e-10


class LinearModel:
    """A design matrix of any rank, decomposed once."""

    def __init__(self, design: Floats) -> None:
        # Unit columns, so that the rank does not depend on a covariate's units.
        lengths = np.linalg.norm(design, axis=0)
        self._scale = 1 / np.where(lengths > 0, lengths, 1)
        left, values, right = np.linalg.svd(design * self._scale, full_matrices=False)
        self.rank = int((values > _RANK_TOLERANCE * values.max(initial=0)).sum())
        self.basis: Floats = np.ascontiguousarray(left[:, : self.rank])
        self._row_space = right[: self.rank]
        # Takes coordinates in `basis` to coefficients.
        self.to_coefficients: Floats = self._scale[:, None] * self._row_space.T / values[: self.rank]

    def estimable(self, contrast: Floats) -> bool:
        """Whether every solution of the normal equations gives these contrasts the same value."""
        scaled = contrast * self._scale[:, None]
        return lies_in(self._row_space.T, scaled)


def lies_in(basis: Floats, vectors: Floats) -> bool:
    """Whether the columns of `vectors` lie in the span of the orthonormal `basis`."""
    outside = np.linalg.norm(vectors - basis @ (basis.T @ vectors), axis=0)
    return bool(np.all(outside <= 1e-7 * np.linalg.norm(vectors, axis=0)))


def has_intercept(basis: Floats) -> bool:
    """Whether the model can fit a constant."""
    return lies_in(basis, np.ones((basis.shape[0], 1)))


@dataclass(frozen=True)
class Hypothesis:
    """C'B = 0, as a split of the design's span into a tested part and a null model."""

    weights: Floats  # s x n with orthonormal rows: the whitened contrast is weights @ X
    null_basis: Floats  # n x (rank - s), orthonormal
    effect_scale: float  # takes the whitened contrast to the data's units; NaN when s > 1

    @property
    def basis(self) -> Floats:
        return np.hstack([self.null_basis, self.weights.T])

    @property
    def dof(self) -> int:
        """Residual degrees of freedom of the full model."""
        return self.weights.shape[1] - self.weights.shape[0] - self.null_basis.shape[1]


def hypothesis(model: LinearModel, contrast: Floats) -> Hypothesis:
    """Whiten an estimable r x s contrast matrix of full rank."""
    s = contrast.shape[1]
    rotation, triangle = linalg.qr(model.to_coefficients.T @ contrast)
    signs = np.sign(triangle.diagonal())
    weights = (model.basis @ (rotation[:, :s] * signs)).T
    scale = abs(triangle[0, 0]) if s == 1 else np.nan
    return Hypothesis(np.ascontiguousarray(weights), model.basis @ rotation[:, s:], scale)


def term_contrast(design: Floats, columns: list[int]) -> Floats:
    """The contrast that asks what `columns` add to the other columns and a constant."""
    model = LinearModel(design)
    rest = np.delete(design, columns, axis=1)
    if has_intercept(model.basis):
        rest = np.column_stack([rest, np.ones(len(design))])
    null = LinearModel(rest)
    added = np.linalg.svd(model.basis.T @ null.basis)[0][:, null.rank :]
    contrast = design.T @ (model.basis @ added)
    if added.shape[1] == 1:
        # One degree of freedom has a natural unit and sign: those of the last coefficient.
        weights = contrast[columns, 0]
        last = weights[np.abs(weights) > 1e-8 * np.abs(weights).max()][-1]
        contrast /= last
    return contrast
