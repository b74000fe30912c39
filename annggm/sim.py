"""Simulated data with a known truth, and the comparison of an estimate with it."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from ._core.base.graphs import adjacency, rescale, symmetric
from ._core.base.resources import require_memory
from ._core.network.cholesky import factorize
from ._inputs.given import finite_matrix, symmetric_precision
from ._store import slots
from ._store.correp import layer_name
from ._util import options
from ._util.docs import documented

__all__ = ["edge_metrics", "precision", "replicates", "sample"]


@documented
def precision(p: int, degree: int, *, rng: options.Seed = 0) -> sparse.csr_matrix:
    """A random sparse precision matrix, by Kiiveri's generator.

    Each gene picks `degree` / 2 others at random, and edges get values from ±U(0.5, 1). Each diagonal entry
    is d times its row's absolute sum, with d the smallest multiple of 0.05 that leaves the matrix positive
    definite.

    Parameters
    ----------
    p
        Genes.
    degree
        The mean number of neighbours, which is about the median too.
    {rng}

    Returns
    -------
    A symmetric CSR matrix.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.sim.precision(100, 4).shape
    (100, 100)
    """
    p = options.whole("p", p, 2)
    degree = options.whole("degree", degree, 1, p - 1)
    require_memory(200.0 * p * degree, f"A graph of {p:,} genes and degree {degree}", "Lower either.")
    generator = np.random.default_rng(options.seed(rng))
    counts = degree // 2 + (degree % 2) * (generator.permutation(p) % 2)
    rows = np.repeat(np.arange(p), counts)
    steps = np.concatenate([1 + generator.choice(p - 1, count, replace=False) for count in counts])
    upper = sparse.triu(
        adjacency(sparse.coo_matrix((np.ones(rows.size), (rows, (rows + steps) % p)), (p, p)))
    ).tocoo()
    values = generator.uniform(0.5, 1, upper.nnz) * generator.choice([-1, 1], upper.nnz)
    edges = symmetric(upper.row, upper.col, values, p)
    sums = np.asarray(abs(edges).sum(axis=1)).ravel()
    sums[sums == 0] = 1
    # With rows scaled by their sums, the matrix is d I plus this one.
    scaled = rescale(edges, sums**-0.5)
    if p <= 500:
        smallest = np.linalg.eigvalsh(scaled.toarray())[0]
    else:
        smallest = eigsh(scaled, 1, which="SA", v0=generator.standard_normal(p), tol=1e-9)[0][0]
    return sparse.csr_matrix(edges + sparse.diags(sums * (np.floor(-smallest * 20 + 1e-6) + 1) / 20))


@documented
def sample(precision: Any, n: int, *, rng: options.Seed = 0) -> AnnData:
    """Exact draws from the Gaussian model with mean 0 and this precision matrix.

    Parameters
    ----------
    precision
        A positive definite matrix, sparse or dense.
    n
        Samples.
    {rng}

    Returns
    -------
    An AnnData with the draws in `X` and the matrix in ``.varp["true_precision"]``.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.sim.sample(ag.sim.precision(100, 4), 30).shape
    (30, 100)
    """
    matrix = finite_matrix(precision, "precision")
    n, p, seed = options.whole("n", n, 1), matrix.shape[0], options.seed(rng)
    var = pd.DataFrame(index=[f"gene_{k}" for k in range(p)])
    matrix = symmetric_precision(matrix, var.index)
    require_memory(32.0 * n * p, f"Drawing {n:,} samples of {p:,} genes", "Lower n.")
    factor, order, log_determinant = factorize(matrix)
    if log_determinant is None:
        raise ValueError("precision is not positive definite, so it defines no distribution.")
    # A stream of its own, so that one seed can serve for the matrix and for the draws.
    noise = np.random.default_rng([seed, 1]).standard_normal((p, n))
    values = np.ascontiguousarray(factor.correlate(noise)[np.argsort(order)].T)
    obs = pd.DataFrame(index=[f"sample_{k}" for k in range(n)])
    return AnnData(values, obs=obs, var=var, varp={"true_precision": matrix})


def edge_metrics(estimate: Any, truth: Any, *, key: str = "ggm") -> dict[str, float]:
    """How well one graph recovers the edges of another.

    Parameters
    ----------
    estimate
        A matrix whose non-zero entries off the diagonal are the edges, or an AnnData with a graph.
    truth
        Such a matrix, over the same genes in the same order.
    key
        The network's key, if `estimate` is an AnnData.

    Returns
    -------
    `precision`, `recall`, `f1`, `false_positive_rate` and `false_negative_rate`, NaN where undefined; and the
    counts `true_positives`, `false_positives` and `false_negatives`.

    Examples
    --------
    >>> import annggm as ag
    >>> truth = ag.sim.precision(100, 4)
    >>> adata = ag.sim.sample(truth, 500)
    >>> ag.tl.graph(adata)
    >>> ag.sim.edge_metrics(adata, truth)["f1"] > 0.9
    True
    """
    if isinstance(estimate, AnnData):
        estimate = slots.read(estimate, "varp", key, "graph", "tl.graph")
    found, true = adjacency(finite_matrix(estimate, "estimate")), adjacency(finite_matrix(truth, "truth"))
    if found.shape != true.shape:
        raise ValueError(f"estimate has shape {found.shape}, and truth has {true.shape}.")
    p, hits, n_found, n_true = true.shape[0], found.multiply(true).nnz // 2, found.nnz // 2, true.nnz // 2
    shares = {
        "precision": (hits, n_found),
        "recall": (hits, n_true),
        "f1": (2 * hits, n_found + n_true),
        "false_positive_rate": (n_found - hits, p * (p - 1) // 2 - n_true),
        "false_negative_rate": (n_true - hits, n_true),
    }
    counts = {"true_positives": hits, "false_positives": n_found - hits, "false_negatives": n_true - hits}
    return {name: part / whole if whole else np.nan for name, (part, whole) in shares.items()} | counts


def _both(value: Any, name: str) -> tuple[Any, Any]:
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"{name} must be one number, or one for each gene of a pair; got {value!r}.")
    return (value, value) if np.ndim(value) == 0 else tuple(value)


@documented
def replicates(
    n: int = 20,
    m: int | tuple[int, int] = 4,
    *,
    rho: float = 0.4,
    reliability: float | tuple[float, float] = 0.6,
    n_pairs: int = 1,
    rng: options.Seed = 0,
) -> AnnData:
    """Independent pairs of genes from the model of Zhu, Li and Li.

    Parameters
    ----------
    n
        Conditions.
    m
        Replicates of each gene, or of the first and second gene of a pair.
    rho
        The correlation between a measurement of one gene and a measurement of its partner.
    reliability
        The correlation between two replicates of a gene, or one value for each gene of a pair.
    n_pairs
        Pairs.
    {rng}

    Returns
    -------
    An AnnData of the genes ``x_0``, ``y_0``, ``x_1`` and so on, with the layers ``rep_1`` to ``rep_m`` and
    their mean in `X`. Every measurement has mean 0 and variance 1.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.sim.replicates(20, 4, n_pairs=3).layers["rep_4"].shape
    (20, 6)
    """
    n, n_pairs = options.whole("n", n, 1), options.whole("n_pairs", n_pairs, 1)
    sizes = [options.whole("m", size, 1, 1000) for size in _both(m, "m")]
    within = [options.between("reliability", value, -1, 1) for value in _both(reliability, "reliability")]
    require_memory(48.0 * n * n_pairs * max(sizes), f"Drawing {n_pairs:,} pairs", "Lower n_pairs.")
    gene = np.repeat([0, 1], sizes)
    correlation = np.where(
        gene[:, None] == gene, np.repeat(within, sizes), options.between("rho", rho, -1, 1)
    )
    np.fill_diagonal(correlation, 1)
    if linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ValueError(
            f"rho={rho} is too large for reliability={reliability}: the model is not positive definite."
        )
    noise = np.random.default_rng(options.seed(rng)).standard_normal((n, n_pairs, gene.size))
    draws = (noise @ linalg.cholesky(correlation)).transpose(2, 0, 1)
    stacked = np.full((max(sizes), n, 2 * n_pairs), np.nan)
    stacked[: sizes[0], :, ::2], stacked[: sizes[1], :, 1::2] = draws[: sizes[0]], draws[sizes[0] :]
    return AnnData(
        np.nanmean(stacked, axis=0),
        obs=pd.DataFrame(index=[f"condition_{k}" for k in range(n)]),
        var=pd.DataFrame(index=[f"{side}_{k}" for k in range(n_pairs) for side in "xy"]),
        layers={layer_name(k): values for k, values in enumerate(stacked)},
    )
