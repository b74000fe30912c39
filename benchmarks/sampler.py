"""The sampler beside exact maximum likelihood, and the false DC calls of few refits beside many."""

import warnings

import anndata
import common
import numpy as np
import pandas as pd
import studies
from scipy import sparse

import annggm as ag


def yeast():
    adata = ag.read_table(common.DATA / "yeast48/counts.csv.gz", common.DATA / "yeast48/samples.csv.gz")
    ag.pp.normalize_counts(adata)
    return adata[:, :3000].copy()


def compendium():
    adata = ag.datasets.ecoli(n_genes=2000)
    largest = adata.obs["project"].value_counts().index[0]
    adata.obs["group"] = np.where(adata.obs["project"] == largest, "treated", "control")
    return adata


def cases():
    """The data, a factor to test, and the options of the graph. The last three are pressed to have hubs."""
    yield "bladder arrays", ag.datasets.bladder(), "cancer", {}
    yield "breast arrays", common.cohort("breast_er"), "er", {}
    yield "simulated", studies.simulated(300, 4000), "group", {}
    yield "bladder arrays, hubs", ag.datasets.bladder(n_genes=3000), "cancer", {"kmax": 10, "gamma": 0}
    yield "yeast counts, hubs", yeast(), "condition", {"kmax": 12, "gamma": 0.3}
    yield "E. coli compendium, hubs", compendium(), "group", {"kmax": 25, "gamma": 0.7}


def _compared(adata, factor):
    fits, found = {}, {"largest degree": adata.var["ggm_degree"].max()}
    hub = adata.var["ggm_degree"].idxmax()
    for method in ("mle", "sampler"):
        fits[method] = fit = adata.copy()
        found[f"{method} s"] = common.seconds(ag.tl.precision, fit, method=method)
        ag.tl.differential(fit, factor, n_perms=2000)
        ag.tl.intervene(fit, {hub: 1})
    exact, sampled = fits.values()
    errors = sparse.triu(sampled.varp["ggm_partial_corr"] - exact.varp["ggm_partial_corr"], 1).data
    return found | {
        "converged": exact.uns["ggm"]["fit"]["converged"],
        "RMS error": np.sqrt(np.mean(errors**2)),
        "largest error": np.abs(errors).max(),
        "DC calls": exact.var["diff_dc"].sum(),
        "that differ": (exact.var["diff_dc"] != sampled.var["diff_dc"]).sum(),
        "r of dc_stat": exact.var["diff_dc_stat"].corr(sampled.var["diff_dc_stat"]),
        "ratio of T": sampled.uns["diff"]["T"] / exact.uns["diff"]["T"],
        "error of shifts": np.linalg.norm(sampled.var["intervene_shift"] - exact.var["intervene_shift"])
        / np.linalg.norm(exact.var["intervene_shift"]),
    }


def accuracy():
    rows = {}
    for name, adata, factor, options in cases():
        ag.tl.graph(adata, f"~ {factor}", **options)
        rows[name] = _compared(adata, factor)
    return pd.DataFrame(rows).T


def refits(n_runs=30):
    """False DC calls, of the 4 that are allowed, with the labels of real arrays drawn at random."""
    rows = []
    for name in ("bladder", "smoking"):
        values = common.cohort_values(name, 3000)
        for seed in range(n_runs):
            labels = np.random.default_rng(seed).permutation(len(values)) % 2
            adata = anndata.AnnData(values, obs=pd.DataFrame({"group": labels}).astype(str).rename(index=str))
            ag.tl.graph(adata, "~ group")
            ag.tl.precision(adata, method="regression")
            for n_refits, is_empirical in ((3, True), (10, True), (10, False)):
                options = {"n_refits": n_refits, "empirical_null": is_empirical, "n_perms": 200, "rng": seed}
                ag.tl.differential(adata, "group", **options)
                rows.append({"data": name, **options, "calls": adata.var["diff_dc"].sum()})
    calls = pd.DataFrame(rows).groupby(["data", "empirical_null", "n_refits"])["calls"]
    return calls.agg(["mean", "std", "max"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"accuracy": accuracy, "refits": refits}
    common.report_parts(common.parser(__doc__, *parts).parse_args(), parts, "sampler")
