"""The edge test: its error rate in simulation and on nulls from real data, and its hits in E. coli."""

import functools
import itertools
import warnings

import anndata
import common
import numpy as np
import pandas as pd
from scipy import stats

import annggm as ag


def counts(z, rng, log_mean):
    return np.log1p(rng.poisson(np.exp(rng.normal(log_mean, 1, z.shape[1]) + z)))


COHORTS = ("ecoli", "bladder", "pickrell", "breast_er", "dream5_ecoli", "montgomery", "smoking")
SELECTORS = {"stepwise": {}, "lasso": {"method": "lasso"}, "lasso, 0.6": {"method": "lasso", "gamma": 0.6}}
DRAWS = {20: 12, 64: 4, 265: 2, 1000: 1}  # by sample size; small studies pass few edges, and need more
VALUES = {
    "Gaussian": lambda z, rng: z,
    "t(5), by sample": lambda z, rng: z / np.sqrt(rng.chisquare(5, (len(z), 1)) / 5),
    "t(5), by gene": lambda z, rng: stats.t.ppf(stats.norm.cdf(z), 5),
    "Poisson, 50 counts": lambda z, rng: counts(z, rng, np.log(50)),
    "Poisson, 5 counts": lambda z, rng: counts(z, rng, np.log(5)),
}


cohort_values = functools.cache(common.cohort_values)
monocytes = functools.cache(common.monocytes)


@functools.cache
def fitted_truth(name):
    """A precision matrix fitted to 500 variable genes of real data; or one from Kiiveri's generator."""
    if name == "generator":
        return ag.sim.precision(500, 6)
    adata = anndata.AnnData(common.cohort_values(name, 500))
    ag.tl.graph(adata)
    ag.tl.precision(adata)
    return adata.varp["ggm_precision"]


def judged_edges(adata, design="~ 1", **options):
    ag.tl.graph(adata, design, **options)
    ag.tl.edge_test(adata)
    return ag.get.edges_df(adata)


def against_truth(values, truth, **options):
    edges = judged_edges(anndata.AnnData(values), **options)
    is_false = truth.toarray()[edges["gene_a"].astype(int), edges["gene_b"].astype(int)] == 0
    row = {}
    for name, column in {"linked": "qval", "direct": "qval_direct"}.items():
        passes = edges[column] <= 0.05
        row[name] = passes.sum()
        row[f"{name}, false"] = (passes & is_false).sum() / max(passes.sum(), 1)
    return row


def direct_edges(names=(*COHORTS, "generator"), selectors=SELECTORS):
    for name in names:
        truth = fitted_truth(name)
        for n, n_draws in DRAWS.items():
            for seed, selector in itertools.product(range(100, 100 + n_draws), selectors):
                found = against_truth(ag.sim.sample(truth, n, rng=seed).X, truth, **SELECTORS[selector])
                yield {"truth": name, "n": n, "selector": selector} | found


def noisy_values():
    for name, n in itertools.product(COHORTS[:4], (64, 265, 1000)):
        truth = fitted_truth(name)
        for seed in range(DRAWS[n]):
            draws = stats.zscore(ag.sim.sample(truth, n, rng=seed).X)
            for kind, distort in VALUES.items():
                found = against_truth(distort(draws, np.random.default_rng(seed)), truth)
                yield {"values": kind, "truth": name, "n": n} | found


def recovery():
    settings = {"default": {}, "fdr": common.RECOMMENDED, "direct": common.RECOMMENDED | {"direct": True}}
    for seed in range(10):
        truth = ag.sim.precision(2000, 6, rng=seed)
        sample = ag.sim.sample(truth, 200, rng=seed)
        for name, options in settings.items():
            found = ag.sim.edge_metrics(ag.tl.graph(sample, copy=True, **options), truth)
            yield {"setting": name} | {key: found[key] for key in ("precision", "recall", "f1")}


def real_studies(rng):
    """Each study, its design, and the same with its genes made independent."""
    for name, sizes in {"bladder": (6, 10, 20, 57), "pickrell": (35,), "ecoli": (20, 278)}.items():
        values = cohort_values(name, 2000)
        for n in sizes:
            part = values[rng.permutation(len(values))[:n]]
            yield f"{name}, {n}", anndata.AnnData(part), "~ 1", rng.permuted(part, axis=0)
    for name, options in {"variable": {}, "middling": {"n_genes": 1200, "middling": True}}.items():
        cells = monocytes(**options)
        independent = common.null_cells(cells, rng, "sample").X
        yield f"monocytes, {name} genes", cells, "~ sample + log_depth", independent


def nulls(runs=20):
    for seed in range(runs):
        for name, study, design, independent in real_studies(np.random.default_rng(seed)):
            real = judged_edges(study, design)
            null = judged_edges(anndata.AnnData(independent, obs=study.obs), design)
            mixed = study.to_df().to_numpy(float, copy=True)
            mixed[:, ::2] = independent[:, ::2]
            half = judged_edges(anndata.AnnData(mixed, obs=study.obs), design).query("qval <= 0.05")
            is_false = (half[["gene_a", "gene_b"]].astype(int) % 2 == 0).any(axis=1)
            yield {
                "data": name,
                "selected": len(real),
                "linked": (real["qval"] <= 0.05).sum(),
                "direct": (real["qval_direct"] <= 0.05).sum(),
                "half shuffled: linked": len(half),
                "half shuffled: false": is_false.sum() / max(len(half), 1),
                "all shuffled: any edge": (null["qval"] <= 0.05).any(),
            }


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
        "annggm, default": {},
        "annggm, lasso": common.RECOMMENDED,
    }.items():
        judged_edges(adata, **options)
        scores[f"{name}, after edge_test"] = abs(adata.varp["ggm_edge_partial_corr"]).toarray()
        ag.tl.precision(adata)
        scores[f"{name}, by score"] = adata.varp["ggm_edge_score"].toarray()
        scores[f"{name}, by partial correlation"] = abs(adata.varp["ggm_partial_corr"]).toarray()
    tops = {name: np.argsort(-score[rows, columns])[:2000] for name, score in scores.items()}
    return {truth: {name: pairs[top].sum() for name, top in tops.items()} for truth, pairs in truths.items()}


def main():
    args = common.parser(__doc__, "direct", "noise", "recovery", "nulls", "operons").parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if common.wanted(args, "direct"):
        settings = pd.DataFrame(direct_edges()).groupby(["truth", "n", "selector"], sort=False).mean()
        common.report(settings, "edges_direct", args.out)
        common.report(settings.filter(like="false").agg(["mean", "max"]), "edges_rate", args.out)
    if common.wanted(args, "noise"):
        settings = pd.DataFrame(noisy_values()).groupby(["values", "n", "truth"], sort=False).mean()
        by_size = settings["direct, false"].groupby(["values", "n"], sort=False).agg(["mean", "max"])
        common.report(by_size.unstack(), "edges_noise", args.out)
    if common.wanted(args, "recovery"):
        common.report(pd.DataFrame(recovery()).groupby("setting").mean(), "edges_recovery", args.out)
    if common.wanted(args, "nulls"):
        common.report(pd.DataFrame(nulls()).groupby("data", sort=False).mean(), "edges_nulls", args.out)
    if common.wanted(args, "operons"):
        common.report(operons(), "edges_operons", args.out)


if __name__ == "__main__":
    main()
