"""Take out of the values what is no change of an edge: the groups' means and variances, and the neighbours.

`data` is rows x genes throughout.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, indicators, members_of, spans
from ..base.graphs import degrees, neighbors_of
from ..base.parallel import Runner
from ..linear.means import fit_means
from ..linear.sources import InMemory
from ..network.selection import Selector, select_graph

_ROWS_PER_PREDICTOR = 3  # so that a hub's regression leaves two thirds of the degrees of freedom
_RIDGE = 1e-9  # only keeps collinear neighbours solvable

# A changed edge shows more in plain correlations, so a share of the gene is added back to its residual. That
# falls as 1 / √n, so that the indirect changes which it lets through do not grow significant.
# docs/constants.md shows the power with and without it.
_ADDED_BACK_BY_ROOT_N = 4
_MOST_ADDED_BACK = 0.3


def standardize(data: Floats, groups: Ints) -> None:
    """Centre and scale each column within each group, in place."""
    for members in members_of(groups):
        for first, last in spans(data.shape[1], 2**22 // members.size):
            part = data[members, first:last].astype(float)
            part -= part.mean(axis=0)
            data[members, first:last] = part / np.maximum(part.std(axis=0), 1e-30)


def pooled_graph(data: Floats, basis: Floats, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """Select again from the standardised values. Otherwise the noisier group would choose a gene's edges."""
    residuals, _ = fit_means(InMemory(data), basis)
    return select_graph(residuals, selector, replace(runner, frugal=True))


def _unexplained(data: Floats, genes: list[int], others: Ints) -> Floats:
    """The residuals of some columns on others. Of too many others, the most correlated are used."""
    n = len(data)
    values = data[:, genes].astype(float)
    predictors = data[:, others].astype(float)
    most = n // _ROWS_PER_PREDICTOR
    if others.size > most:
        strengths = np.abs(predictors.T @ values).max(axis=1)
        predictors = predictors[:, np.argsort(-strengths, kind="stable")[:most]]
    gram = predictors.T @ predictors + _RIDGE * n * np.eye(predictors.shape[1])
    return values - predictors @ np.linalg.solve(gram, predictors.T @ values)


def on_neighbors(data: Floats, graph: sparse.csr_matrix, groups: Ints) -> Floats:
    """Each gene's residual on its neighbours. Their correlations change where the precision matrices do."""
    adjusted = data.copy()
    added_back = min(_MOST_ADDED_BACK, _ADDED_BACK_BY_ROOT_N / np.sqrt(len(data)))
    for gene in np.flatnonzero(degrees(graph)).tolist():
        residual = _unexplained(data, [gene], neighbors_of(graph, gene))[:, 0]
        adjusted[:, gene] = residual + added_back * residual.std() * data[:, gene]
    standardize(adjusted, groups)
    return adjusted


def pair_values(data: Floats, graph: sparse.csr_matrix, first: int, second: int) -> Floats:
    """Rows x 2: two genes, less what the neighbours of either explain in all groups together."""
    pair = [first, second]
    around = np.union1d(neighbors_of(graph, first), neighbors_of(graph, second))
    return _unexplained(data, pair, around[(around != first) & (around != second)])


def group_correlations(
    data: Floats, graph: sparse.csr_matrix, groups: Ints, rows: Ints, columns: Ints
) -> Floats:
    """Pairs x groups, from `pair_values`. The data are centred within groups."""
    members = indicators(groups)
    correlations = np.empty((rows.size, members.shape[1]))
    for pair, (first, second) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
        x, y = pair_values(data, graph, first, second).T
        squares = (x**2 @ members) * (y**2 @ members)
        correlations[pair] = (x * y) @ members / np.sqrt(np.maximum(squares, 1e-300))
    return correlations
