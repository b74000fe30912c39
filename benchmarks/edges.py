"""The edge test: its error rate in simulation and on nulls from real data, and its hits in E. coli."""

import itertools
import warnings

import anndata
import common
import numpy as np
import pandas as pd
from scipy import sparse, stats

import annggm as ag


def hubs(p, rng, size=20):
    """Stars of `size` genes, with one further random edge for every two genes."""
    leaves = np.flatnonzero(np.arange(p) % size)
    ends = np.hstack([[leaves // size * size, leaves], rng.integers(p, size=(2, p // 2))])
    rows, columns = np.unique(np.sort(ends[:, ends[0] != ends[1]], axis=0), axis=1)
    upper = sparse.csr_matrix(
        (rng.uniform(0.5, 1, rows.size) * rng.choice([-1, 1], rows.size), (rows, columns)), (p, p)
    )
    return upper + upper.T + sparse.diags(1.05 * np.ravel(abs(upper + upper.T).sum(axis=1)))


def counts(z, rng, log_mean):
    return np.log1p(rng.poisson(np.exp(rng.normal(log_mean, 1, z.shape[1]) + z)))


VALUES = {
    "Gaussian": lambda z, rng: z,
    "t(5), by sample": lambda z, rng: z / np.sqrt(rng.chisquare(5, (len(z), 1)) / 5),
    "t(5), by gene": lambda z, rng: stats.t.ppf(stats.norm.cdf(z), 5),
    "Poisson, 50 counts": lambda z, rng: counts(z, rng, np.log(50)),
    "Poisson, 5 counts": lambda z, rng: counts(z, rng, np.log(5)),
}


def grid(repeats, p=1000):
    for shape, seed in itertools.product((2, 6, 10, "hubs"), range(repeats)):
        rng = np.random.default_rng(seed)
        truth = hubs(p, rng) if shape == "hubs" else ag.sim.precision(p, shape, rng=seed)
        draws = stats.zscore(ag.sim.sample(truth, 1000, rng=seed).X)
        for n, values, method in itertools.product((30, 60, 100, 300, 1000), VALUES, ("stepwise", "lasso")):
            adata = anndata.AnnData(VALUES[values](draws[:n], rng))
            ag.tl.graph(adata, method=method, fdr=0.05, rng=seed)
            kept = adata.varp["ggm_graph"]
            false = 1 - kept.multiply(truth).count_nonzero() / kept.nnz if kept.nnz else 0
            yield {
                "graph": str(shape),
                "n": n,
                "values": values,
                "method": method,
                "false share": false,
                "edges": kept.nnz // 2,
            }


def recovery():
    for seed in range(10):
        truth = ag.sim.precision(2000, 6, rng=seed)
        for name, options in {"default": {}, "recommended": common.RECOMMENDED}.items():
            found = ag.sim.edge_metrics(
                ag.tl.graph(ag.sim.sample(truth, 200, rng=seed), copy=True, **options), truth
            )
            yield {"setting": name} | {key: found[key] for key in ("precision", "recall", "f1")}


def counted(adata, design, seed):
    selected = ag.tl.graph(adata, design, copy=True, rng=seed)
    ag.tl.edge_test(selected, rng=seed)
    qvalues = ag.get.edges_df(selected)["qval"]
    return {
        "selected": len(qvalues),
        "chance share": selected.uns["ggm"]["chance_share"],
        "q <= 0.05": (qvalues <= 0.05).sum(),
        "runs with none": 10 * (not (qvalues <= 0.05).any()),
    }


def nulls():
    arrays = ag.datasets.bladder(n_genes=5000)
    cells = common.monocytes() if (common.DATA / common.KANG).exists() else None
    for seed in range(10):
        rng = np.random.default_rng(seed)
        for n in (6, 10, 20, 57):
            part = arrays[rng.permutation(57)[:n]].copy()
            if not seed:
                yield {"data": f"arrays, n = {n}"} | counted(part, "~ 1", seed)
            part.X = rng.permuted(part.X, axis=0)
            yield {"data": f"arrays, n = {n}, shuffled"} | counted(part, "~ 1", seed)
        for design in () if cells is None else ("~ sample", "~ sample + log_depth"):
            if not seed:
                yield {"data": f"monocytes, {design}"} | counted(cells, design, seed)
            yield {"data": f"null cells, {design}"} | counted(common.null_cells(cells, rng), design, seed)


def operons():
    """Pairs of genes that are adjacent in an operon, among each method's top 2,000."""
    adata = ag.datasets.ecoli(n_genes=2000)
    operon, number = adata.var["operon"].to_numpy(), adata.var_names.str[1:].astype(int).to_numpy()
    rows, columns = np.triu_indices(2000, 1)
    same = operon[rows] == operon[columns]
    truths = {"adjacent": same & (np.abs(number[rows] - number[columns]) == 1), "same operon": same}
    z = stats.zscore(adata.X.astype(float), ddof=1)
    n, pearson = len(z), np.corrcoef(z.T)
    ranks = stats.rankdata(-pearson, axis=1)
    # Schäfer and Strimmer's (2005) analytic shrinkage towards the identity.
    variances = n / (n - 1) ** 3 * ((z**2).T @ z**2 - (n - 1) ** 2 / n * pearson**2)
    weight = variances[rows, columns].sum() / (pearson[rows, columns] ** 2).sum()
    inverse = np.linalg.inv((1 - weight) * pearson + weight * np.eye(2000))
    scores = {
        "Pearson": np.abs(pearson),
        "mutual rank": -ranks * ranks.T,
        "shrinkage": np.abs(inverse) / np.sqrt(np.outer(*[inverse.diagonal()] * 2)),
    }
    for name, options in {
        "annggm, default": {"fdr": 0.99},
        "annggm, recommended": common.RECOMMENDED,
    }.items():
        ag.tl.graph(adata, **options)
        ag.tl.precision(adata)
        scores[f"{name}, by score"] = adata.varp["ggm_edge_score"].toarray()
        scores[f"{name}, by partial correlation"] = abs(adata.varp["ggm_partial_corr"]).toarray()
    tops = {name: np.argsort(-score[rows, columns])[:2000] for name, score in scores.items()}
    return {truth: {name: pairs[top].sum() for name, top in tops.items()} for truth, pairs in truths.items()}


def main():
    parser = common.parser(__doc__, "grid", "recovery", "nulls", "operons")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if common.wanted(args, "grid"):
        cells = pd.DataFrame(grid(args.repeats)).groupby(["values", "graph", "n", "method"]).mean()
        common.report(cells, "edges_grid", args.out, quiet=True)
        common.report(
            cells["false share"].groupby("values").agg(["mean", "max", "idxmax"]), "edges_rate", args.out
        )
    if common.wanted(args, "recovery"):
        common.report(
            pd.DataFrame(recovery()).groupby("setting").agg(["median", "mean", "min"]),
            "edges_recovery",
            args.out,
        )
    if common.wanted(args, "nulls"):
        common.report(pd.DataFrame(nulls()).groupby("data").mean(), "edges_nulls", args.out)
    if common.wanted(args, "operons"):
        common.report(operons(), "edges_operons", args.out)


if __name__ == "__main__":
    main()
