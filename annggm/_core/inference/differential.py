"""Statistics and p-values of differential expression (DE) and differential connection (DC)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats
from ..base.graphs import embed
from ..base.parallel import Runner
from ..linear.residuals import residualize, row_squares
from ..network.nodewise import connection_scores
from .permutation import Scheme, gene_pvalues, null_quantiles, overall_null, summarize
from .refit import Learning, null_precision, pooled_pvalues


@dataclass(frozen=True)
class Overall:
    """An overall statistic and its null draws."""

    observed: float
    null: Floats


@dataclass(frozen=True)
class Tests:
    """The outcome of a test. Per-gene arrays are NaN where a gene was not tested."""

    genes: dict[str, Floats]
    null_quantiles: Floats
    conditional: Overall
    calibrated: Overall
    n_perms: int
    n_refits: int
    exact: bool
    smallest_de_pval: float
    smallest_dc_pval: float


def run_tests(
    values: Floats,
    in_network: Bools,
    precision: sparse.csr_matrix,
    scheme: Scheme,
    learning: Learning | None,
    *,
    n_perms: int,
    n_refits: int,
    seed: int,
    runner: Runner,
) -> Tests:
    """Test every gene (row) of `values` for DE, and those `in_network` for DC.

    `precision` and `learning` cover the genes in the network. Without `learning` the precision
    owes nothing to the data, and the published tests are the calibrated ones.
    """
    hypothesis = scheme.hypothesis
    s = len(hypothesis.weights)
    null = residualize(values, hypothesis.null_basis)
    residuals, varies = null.data, null.norms > 0
    residuals *= null.norms[:, None]
    padded = embed(precision, np.flatnonzero(in_network), len(values))
    diagonal = np.where(in_network, padded.diagonal(), 1)
    gamma = residuals @ hypothesis.weights.T
    weighted = padded @ gamma
    rss = np.maximum(null.norms**2 - row_squares(gamma), 1e-12 * null.norms**2)
    error_sd = np.where(varies, np.sqrt(rss / hypothesis.dof), 1)

    arrangements = scheme.arrangements(n_perms, seed)
    pvalues, smallest = gene_pvalues(residuals, padded, scheme, arrangements, runner)
    quantiles = null_quantiles(residuals, scheme, arrangements)
    conditional = calibrated = Overall(*overall_null(residuals, padded, scheme, arrangements))
    scores, dc_pval = summarize(weighted / np.sqrt(diagonal)[:, None]) / s, pvalues[1].copy()
    n_refitted, smallest_dc = 0, smallest

    if learning is not None:
        # Where the null model explains a gene there is nothing to test, or to learn from.
        usable = in_network & varies
        keep = usable[in_network]
        learning = Learning(learning.graph[keep][:, keep].sorted_indices(), learning.selector, learning.basis)
        network = values if usable.all() else values[usable]
        scores[usable] = connection_scores(
            residualize(network, hypothesis.basis), gamma[usable], learning.graph
        )
        if n_refits and usable.any():
            refitted = null_precision(network, hypothesis, learning, runner)
            refitted = embed(refitted, np.flatnonzero(usable), len(values))
            calibrated = Overall(*overall_null(residuals, refitted, scheme, arrangements))
            del residuals, null
            draws = scheme.arrangements(n_refits, seed)
            dc_pval[usable] = pooled_pvalues(network, scores[usable], hypothesis, learning, draws, runner)
            n_refitted, smallest_dc = draws.count, 1 / (draws.count * len(network) + 1)

    expression = {
        "effect": gamma[:, 0] * hypothesis.effect_scale,
        "de_stat": summarize(gamma),
        "de_score": summarize(gamma / error_sd[:, None]) / s,
        "de_pval": pvalues[0],
    }
    connection = {
        "dc_stat": summarize(weighted / diagonal[:, None]),
        "dc_score": scores,
        "dc_pval": dc_pval,
        "dc_pval_conditional": pvalues[1],
        "t_component": np.einsum("ij,ij->i", gamma, weighted),
        "t_component_pval_conditional": pvalues[2],
    }
    genes = {name: np.where(varies, column, np.nan) for name, column in expression.items()}
    genes |= {name: np.where(varies & in_network, column, np.nan) for name, column in connection.items()}
    quantiles[~varies] = np.nan
    exact = arrangements.table is not None
    return Tests(
        genes,
        quantiles,
        conditional,
        calibrated,
        arrangements.count,
        n_refitted,
        exact,
        smallest,
        smallest_dc,
    )
