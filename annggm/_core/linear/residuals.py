"""Least-squares residuals of every gene, held as vectors or as their Gram matrix, whichever is smaller."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats, Ints, paired_rows, row_squares
from ..base.graphs import csr_arrays, degrees, row_numbers, with_values
from .least_squares import GeneSpace, Neighborhoods, Responses

# A residual sum of squares below these shares is rounding error.
_NOISE_OF_VARIATION = 1e-10  # of the sum of squares about the mean
_NOISE_OF_SIZE = 1e-24  # of the plain sum of squares, which decides for a constant gene


@dataclass(frozen=True)
class Residuals(ABC):
    """The residuals of p genes in n samples, scaled to unit length, as the rows of a `GeneSpace`.

    A gene that the design explains entirely has a row of zeros.
    """

    rows: Floats
    norms: Floats  # lengths before scaling
    n: int
    dof: int

    @property
    def p(self) -> int:
        return self.norms.size

    @property
    def sd(self) -> Floats:
        """The maximum-likelihood standard deviations."""
        return self.norms / np.sqrt(self.n)

    @property
    @abstractmethod
    def space(self) -> GeneSpace:
        """The form that kernels take."""

    @abstractmethod
    def products(self, rows: Floats, genes: slice | Ints) -> Floats:
        """Genes x rows: the inner products of some genes with weighted sums of `self.rows`."""

    @abstractmethod
    def paired_products(self, first: Ints, second: Ints) -> Floats:
        """The inner product of each gene in `first` with its partner in `second`."""

    @abstractmethod
    def gram_of(self, weights: sparse.csr_matrix) -> Floats:
        """The inner products among weighted sums of genes. `weights` is genes x sums."""

    @abstractmethod
    def projections(self, rng: np.random.Generator) -> Floats:
        """Each gene's inner product with one random vector of unit length."""

    @abstractmethod
    def _rows_of(self, keep: Bools) -> Floats: ...

    def subset(self, keep: Bools) -> Self:
        """Some of the genes."""
        if keep.all():
            return self
        return replace(self, rows=self._rows_of(keep), norms=self.norms[keep])

    def as_responses(self) -> Responses:
        """The genes, to be regressed on one another."""
        genes = np.arange(self.p)
        return Responses(self.rows, self.paired_products(genes, genes), genes)

    def on_edges(self, graph: sparse.csr_matrix) -> sparse.csr_matrix:
        """The correlation on each edge of `graph`."""
        return with_values(graph, self.paired_products(row_numbers(graph), graph.indices))

    def neighborhoods(self, graph: sparse.csr_matrix) -> Neighborhoods:
        """`graph` for `regress`. A gene that cannot use all its neighbours has the most correlated first."""
        genes = row_numbers(graph)
        crowded = np.flatnonzero(degrees(graph)[genes] >= self.dof)
        strengths = np.abs(self.paired_products(genes[crowded], graph.indices[crowded]))
        turns = np.arange(graph.nnz)
        turns[crowded] = crowded[np.lexsort((-strengths, genes[crowded]))]
        return Neighborhoods(*csr_arrays(graph), turns)


class ResidualVectors(Residuals):
    """The rows are the residuals themselves: genes x samples."""

    @property
    def space(self) -> GeneSpace:
        return GeneSpace(self.rows, is_gram=False)

    def products(self, rows: Floats, genes: slice | Ints) -> Floats:
        return self.rows[genes] @ rows.T

    def paired_products(self, first: Ints, second: Ints) -> Floats:
        return paired_rows(self.rows, first, second)

    def gram_of(self, weights: sparse.csr_matrix) -> Floats:
        sums = weights.T @ self.rows
        return sums @ sums.T

    def projections(self, rng: np.random.Generator) -> Floats:
        direction = rng.standard_normal(self.n)
        return self.rows @ direction / np.linalg.norm(direction)

    def _rows_of(self, keep: Bools) -> Floats:
        return self.rows[keep]


class ResidualGram(Residuals):
    """The rows are the residuals' correlations: genes x genes. It serves for more samples than genes."""

    @property
    def space(self) -> GeneSpace:
        return GeneSpace(self.rows, is_gram=True)

    def products(self, rows: Floats, genes: slice | Ints) -> Floats:
        return rows[:, genes].T

    def paired_products(self, first: Ints, second: Ints) -> Floats:
        return self.rows[first, second]

    def gram_of(self, weights: sparse.csr_matrix) -> Floats:
        return weights.T @ self.rows @ weights

    def projections(self, rng: np.random.Generator) -> Floats:
        weights = rng.standard_normal(self.p)  # the vector is this sum of the genes
        products = self.rows @ weights
        length = np.sqrt(abs(weights @ products))
        return products / length if length else products

    def _rows_of(self, keep: Bools) -> Floats:
        return self.rows[np.ix_(keep, keep)]


def residual_norms(rss: Floats, sums: Floats, squares: Floats, n: int) -> Floats:
    """√rss, or zero where only rounding error is left of values with these `sums` and sums of `squares`."""
    about_mean = np.maximum(squares - sums**2 / n, 0)
    noise = _NOISE_OF_VARIATION * about_mean + _NOISE_OF_SIZE * squares
    return np.where(rss > noise, np.sqrt(rss), 0.0)


def reciprocal(norms: Floats) -> Floats:
    """1 / norms, and 0 for 0."""
    return np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)


def residualize(values: Floats, basis: Floats) -> ResidualVectors:
    """Remove the span of the orthonormal `basis` (n x rank) from `values` (p x n)."""
    n, rank = basis.shape
    fitted = (values @ basis) @ basis.T
    residuals = np.subtract(values, fitted, out=fitted)
    norms = residual_norms(row_squares(residuals), values.sum(axis=1), row_squares(values), n)
    residuals *= reciprocal(norms)[:, None]
    return ResidualVectors(residuals, norms, n, dof=n - rank)
