"""Take out of the values what is no change of an edge: the groups' means and variances, and the neighbours.

`data` is rows x genes throughout.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from ..base.arrays import Floats, Ints, indicators, members_of, spans
from ..base.graphs import neighbors_of
from ..base.parallel import Runner
from ..linear.means import fit_means
from ..linear.sources import InMemory
from ..network.selection import Selector, select_graph

_OUTLIER_LEVEL = 0.01  # the chance that a Gaussian gene is taken to have one
_CLIPPINGS = 4  # an outlier inflates the SD by which it is judged, and each clipping uncovers more of it
_LEAST_TYPICAL_SCALE = 0.1  # for a gene that is silent in most units

_ROWS_PER_PREDICTOR = 3  # so that a hub's regression leaves two thirds of the degrees of freedom
_RIDGE = 1e-9  # only keeps collinear neighbours solvable

# A changed edge shows more in plain correlations, so a share of the gene is added back to its residual. That
# falls as 1 / √n, so that the indirect changes which it lets through do not grow significant.
# benchmarks/constants.md shows the power with and without it.
_ADDED_BACK_BY_ROOT_N = 4
_MOST_ADDED_BACK = 0.3


def _standardized(part: Floats) -> Floats:
    centred = part - part.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-30)


def _draw_in_outliers(part: Floats) -> None:
    """In place. Standardised columns without an outlier, by Grubbs's (1950) test, stay as they are.

    The others are left with no value further out than one sample of a Gaussian group is expected to lie.
    """
    n = len(part)
    t = special.stdtrit(n - 2, _OUTLIER_LEVEL / (2 * n))
    has_outlier = np.abs(part).max(axis=0) > np.sqrt((n - 1) * t**2 / (n - 2 + t**2))
    limit = -special.ndtri(0.5 / n)
    columns = part[:, has_outlier]
    for _ in range(_CLIPPINGS):
        columns = _standardized(columns.clip(-limit, limit))
    part[:, has_outlier] = columns


def _typical_scale(part: Floats, units: Ints) -> Floats:
    """The median over the units of each standardised column's root mean square."""
    scales = [np.sqrt(np.mean(part[rows] ** 2, axis=0)) for rows in members_of(units)]
    return np.maximum(np.median(scales, axis=0), _LEAST_TYPICAL_SCALE)


def standardize(data: Floats, groups: Ints, units: Ints | None) -> None:
    """Centre and scale each column within each group, in place.

    Outliers are drawn in, since one or two can make a correlation of their own. Where whole `units` of rows
    are permuted, the scale is that of a typical one. Otherwise one odd unit would shrink the rest of its
    group, and stand out more there than in any permuted group.
    """
    for members in members_of(groups):
        for first, last in spans(data.shape[1], 2**22 // members.size):
            part = _standardized(data[members, first:last].astype(float))
            _draw_in_outliers(part)
            if units is not None:
                part /= _typical_scale(part, units[members])
            data[members, first:last] = part


def pooled_graph(data: Floats, basis: Floats, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """Select again from the standardised values. Otherwise the noisier group would choose a gene's edges."""
    residuals, _ = fit_means(InMemory(data), basis)
    return select_graph(residuals, selector, replace(runner, frugal=True))


@dataclass(frozen=True)
class Adjusted:
    """The values whose correlations are compared: each gene, less what its neighbours explain in all groups.

    Their correlations change where the precision matrices do. Two neighbours are not adjusted for each other.
    """

    data: Floats
    graph: sparse.csr_matrix
    groups: Ints
    units: Ints | None

    def _without(self, gene: int, neighbors: Ints) -> Floats:
        """Of too many neighbours, the most correlated are used."""
        n = len(self.data)
        values = self.data[:, gene].astype(float)
        predictors = self.data[:, neighbors].astype(float)
        most = n // _ROWS_PER_PREDICTOR
        if neighbors.size > most:
            predictors = predictors[:, np.argsort(-np.abs(values @ predictors), kind="stable")[:most]]
        gram = predictors.T @ predictors + _RIDGE * n * np.eye(predictors.shape[1])
        residual = values - predictors @ np.linalg.solve(gram, values @ predictors)
        added_back = min(_MOST_ADDED_BACK, _ADDED_BACK_BY_ROOT_N / np.sqrt(n))
        return residual + added_back * residual.std() * values

    def for_partners(self, genes: Ints, partners: Ints) -> Floats:
        """Rows x genes: each gene as it is compared with its partner."""
        if not self.graph.nnz:
            return self.data[:, genes]
        adjusted = np.empty((len(self.data), genes.size), self.data.dtype, order="F")
        for column, (gene, partner) in enumerate(zip(genes.tolist(), partners.tolist(), strict=True)):
            neighbors = neighbors_of(self.graph, gene)
            adjusted[:, column] = self._without(gene, neighbors[neighbors != partner])
        standardize(adjusted, self.groups, self.units)
        return adjusted

    def all_genes(self) -> Floats:
        """Rows x genes: each gene as it is compared with any that is not its neighbour."""
        genes = np.arange(self.data.shape[1])
        return self.for_partners(genes, genes)

    def pairs(self, rows: Ints, columns: Ints) -> Iterator[Floats]:
        """Some pairs at a time: the first genes of the pairs, and then beside them the second ones."""
        for first, last in spans(rows.size, min(2**21 // len(self.data), 2048)):
            ends = rows[first:last], columns[first:last]
            yield self.for_partners(np.concatenate(ends), np.concatenate(ends[::-1]))

    def correlations(self, rows: Ints, columns: Ints) -> Floats:
        """Pairs x groups."""
        members = indicators(self.groups)
        found = []
        for values in self.pairs(rows, columns):
            x, y = np.split(values.T.astype(float), 2)  # centred within groups
            squares = (x**2 @ members) * (y**2 @ members)
            found.append((x * y) @ members / np.sqrt(np.maximum(squares, 1e-300)))
        return np.vstack(found)
