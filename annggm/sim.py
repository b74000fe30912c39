"""Simulated data with a known truth, and the comparison of an estimate with it."""

import math
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg, sparse

from ._core.base.graphs import adjacency, n_edges, smallest_eigenvalue, symmetric
from ._core.base.resources import require_memory
from ._core.network.cholesky import factorize
from ._inputs.given import finite_matrix, symmetric_precision
from ._store import slots
from ._store.correp import layer_name
from ._util import options
from ._util.docs import documented

__all__ = ["cells", "edge_metrics", "precision", "replicates", "sample"]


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
    upper = sparse.triu(_random_graph(p, degree, generator)).tocoo()
    values = generator.uniform(0.5, 1, upper.nnz) * generator.choice([-1, 1], upper.nnz)
    edges = symmetric(upper.row, upper.col, values, p)

    row_sums = np.ravel(abs(edges).sum(axis=1))
    row_sums[row_sums == 0] = 1
    # With rows and columns scaled by those sums, the smallest eigenvalue is d plus this.
    smallest = smallest_eigenvalue(edges + sparse.diags(row_sums), generator, tol=1e-9) - 1
    twentieths = np.floor(-smallest * 20 + 1e-6) + 1
    return sparse.csr_matrix(edges + sparse.diags(row_sums * twentieths / 20))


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
    n = options.whole("n", n, 1)
    p = matrix.shape[0]
    seed = options.seed(rng)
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


def _random_graph(p: int, degree: int, generator: np.random.Generator) -> sparse.csr_matrix:
    """Each gene picks `degree` / 2 others. For an odd degree, half of the genes pick one more."""
    n_picks = degree // 2 + (degree % 2) * (generator.permutation(p) % 2)
    rows = np.repeat(np.arange(p), n_picks)
    steps = np.concatenate([1 + generator.choice(p - 1, count, replace=False) for count in n_picks])
    columns = (rows + steps) % p
    return adjacency(sparse.coo_matrix((np.ones(rows.size), (rows, columns)), (p, p)))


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
    found = adjacency(finite_matrix(estimate, "estimate"))
    true = adjacency(finite_matrix(truth, "truth"))
    if found.shape != true.shape:
        raise ValueError(f"estimate has shape {found.shape}, and truth has {true.shape}.")
    n_found = n_edges(found)
    n_true = n_edges(true)
    n_hits = n_edges(found.multiply(true))
    n_absent = math.comb(true.shape[0], 2) - n_true

    def share(part: int, whole: int) -> float:
        return part / whole if whole else np.nan

    return {
        "precision": share(n_hits, n_found),
        "recall": share(n_hits, n_true),
        "f1": share(2 * n_hits, n_found + n_true),
        "false_positive_rate": share(n_found - n_hits, n_absent),
        "false_negative_rate": share(n_true - n_hits, n_true),
        "true_positives": n_hits,
        "false_positives": n_found - n_hits,
        "false_negatives": n_true - n_hits,
    }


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
    n = options.whole("n", n, 1)
    n_pairs = options.whole("n_pairs", n_pairs, 1)
    sizes = [options.whole("m", size, 1, 1000) for size in _both(m, "m")]
    reliabilities = [
        options.between("reliability", each, -1, 1) for each in _both(reliability, "reliability")
    ]
    rho = options.between("rho", rho, -1, 1)
    require_memory(48.0 * n * n_pairs * max(sizes), f"Drawing {n_pairs:,} pairs", "Lower n_pairs.")

    gene_of = np.repeat([0, 1], sizes)  # each measurement of a pair
    correlation = np.where(gene_of[:, None] == gene_of, np.repeat(reliabilities, sizes), rho)
    np.fill_diagonal(correlation, 1)
    if linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ValueError(
            f"rho={rho} is too large for reliability={reliability}: the model is not positive definite."
        )
    noise = np.random.default_rng(options.seed(rng)).standard_normal((n, n_pairs, gene_of.size))
    draws = (noise @ linalg.cholesky(correlation)).transpose(2, 0, 1)  # measurements x conditions x pairs
    stacked = np.full((max(sizes), n, 2 * n_pairs), np.nan)
    for gene, size in enumerate(sizes):
        stacked[:size, :, gene::2] = draws[gene_of == gene]
    return AnnData(
        np.nanmean(stacked, axis=0),
        obs=pd.DataFrame(index=[f"condition_{number}" for number in range(n)]),
        var=pd.DataFrame(index=[f"{side}_{number}" for number in range(n_pairs) for side in "xy"]),
        layers={layer_name(number): values for number, values in enumerate(stacked)},
    )


@documented
def cells(n_donors: int = 4, n_cells: int = 40, n_genes: int = 200, *, rng: options.Seed = 0) -> AnnData:
    """Raw counts of cells of three types, from donors who each gave a control and a treated sample.

    The treatment triples the first 20 genes in type A and the first 5 in type B. It does nothing in type C.
    Donors and samples also differ a little by chance, as real ones do.

    Parameters
    ----------
    n_donors
        Donors.
    n_cells
        The cells of each type in each sample.
    n_genes
        Genes.
    {rng}

    Returns
    -------
    An AnnData of sparse Poisson counts, with `donor`, `condition`, `sample` and `cell_type` in `.obs`.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.sim.cells().shape
    (960, 200)
    """
    n_donors = options.whole("n_donors", n_donors, 1)
    n_cells = options.whole("n_cells", n_cells, 1)
    n_genes = options.whole("n_genes", n_genes, 20)
    n_responding = {"A": 20, "B": 5, "C": 0}
    shape = (n_donors, 2, len(n_responding), n_cells, n_genes)
    require_memory(24.0 * math.prod(shape), "Drawing the cells", "Ask for fewer.")
    generator = np.random.default_rng(options.seed(rng))

    of_type = generator.normal(0, 1, (1, 1, len(n_responding), 1, n_genes))
    of_donor = generator.normal(0, 0.2, (n_donors, 1, 1, 1, n_genes))
    of_sample = generator.normal(0, 0.1, (n_donors, 2, 1, 1, n_genes))
    rates = np.exp(of_type + of_donor + of_sample)
    for at, count in enumerate(n_responding.values()):
        rates[:, 1, at, :, :count] *= 3
    counts = generator.poisson(rates, shape).reshape(-1, n_genes)

    donors = [f"donor_{number + 1}" for number in range(n_donors)]
    levels = {"donor": donors, "condition": ["control", "treated"], "cell_type": list(n_responding)}
    obs = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).repeat(n_cells).to_frame()
    obs["sample"] = obs["donor"] + "_" + obs["condition"]
    obs.index = [f"cell_{number}" for number in range(len(obs))]
    var = pd.DataFrame(index=[f"gene_{number}" for number in range(n_genes)])
    return AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs=obs.astype("category"), var=var)
