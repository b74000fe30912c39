"""The results of Zhu, Li and Li, and the size and coverage of each procedure."""

from itertools import combinations, product

import common
import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import annggm as ag

LEVELS = {"L": 0.2, "M": 0.4, "H": 0.7}  # the middles of the paper's ranges of reliability
ESTIMATORS = ("paper", "pearson")


def partners(adata):
    return adata.var_names.to_numpy().reshape(-1, 2)


def mse_ratios():
    rows = []
    cells = product((5, 10, 20, 50), (3, 4, 5), ("LL", "LM", "LH", "MM", "MH", "HH"), (0.2, 0.4, 0.6))
    for seed, (n, m, levels, rho) in enumerate(cells):
        try:
            adata = ag.sim.replicates(
                n, m, rho=rho, reliability=[LEVELS[k] for k in levels], n_pairs=1000, rng=seed
            )
        except ValueError:  # not positive definite
            continue
        paper, pearson = (
            ag.tl.correp(adata, estimator=name, copy=True).varp["correp"].diagonal(1)[::2]
            for name in ESTIMATORS
        )
        rows.append(
            {
                "n": n,
                "m": m,
                "levels": levels,
                "rho": rho,
                "ratio": np.mean((pearson - rho) ** 2) / np.mean((paper - rho) ** 2),
            }
        )
    return pd.DataFrame(rows)


def rand_indices(adata):
    rows = []
    for estimator, m in product(ESTIMATORS, (2, 3, 4)):
        for layers in combinations([f"rep_{k}" for k in (1, 2, 3, 4)], m):
            ag.tl.correp(adata, layers=layers, estimator=estimator)
            for method in ("diana", "complete", "average"):
                ag.tl.correp_cluster(adata, 4, method=method)
                score = adjusted_rand_score(adata.var["class"], adata.var["correp_cluster"])
                rows.append({"estimator": estimator, "method": method, "m": m, "score": score})
    return pd.DataFrame(rows).pivot_table("score", ["estimator", "method"], "m")


def sensitivity(adata):
    ag.tl.correp(adata)
    rows = {}
    for method in ("lrt", "lrt_paper", "fisher_z"):
        ag.tl.correp_test(adata, method=method)
        table = ag.get.correp_df(adata).sort_values("pval", kind="stable")
        same = np.equal(*(adata.var["class"][table[end]].to_numpy() for end in ("gene_a", "gene_b")))
        for percent in range(1, 16):
            called = np.arange(same.size) < same.size * percent / 100
            rows.setdefault(percent, {}).update(
                {
                    (method, "sensitivity"): called[same].mean(),
                    (method, "specificity"): (~called[~same]).mean(),
                }
            )
    return pd.DataFrame(rows).T


def spike_in():
    table = pd.read_csv(common.DATA / "u95_probe_level.csv")
    wide = table.pivot(index="array", columns=["probe_set", "probe"], values="pm")
    var = wide.columns.to_frame(index=False)
    var.index = var["probe_set"] + "_" + var["probe"].astype(str)
    probes = AnnData(np.log2(wide.to_numpy()), obs=pd.DataFrame(index=wide.index), var=var)
    adata = ag.pp.probes_as_replicates(probes, "probe_set")
    nominal = (
        np.log2(table.pivot_table("conc_pM", "array", "probe_set")[adata.var_names] + 0.125).corr().to_numpy()
    )
    upper = np.triu_indices(adata.n_vars, 1)
    errors = {
        name: ag.tl.correp(adata, estimator=name, copy=True).varp["correp"] - nominal for name in ESTIMATORS
    }
    return pd.Series({name: np.mean(error[upper] ** 2) for name, error in errors.items()}, name="MSE")


def size_and_coverage(n, ragged, count=4000):
    found = {}
    for rho in (0, 0.4):
        adata = ag.sim.replicates(n, 3, rho=rho, reliability=0.6, n_pairs=count, rng=n)
        if ragged:
            adata.layers["rep_2"][::2] = adata.layers["rep_3"][::2] = np.nan
        ag.tl.correp(adata, min_abs=1, estimator="mle" if ragged else "paper")
        if rho:
            for method in ("jackknife", "bootstrap"):
                ag.tl.correp_ci(adata, pairs=partners(adata), method=method)
                table = ag.get.correp_df(adata)
                estimated = rho if ragged else rho * (n - 1) / n
                found[method] = ((table["ci_low"] <= estimated) & (estimated <= table["ci_high"])).mean()
            continue
        for method in ("permutation", "fisher_z", *(("lrt", "lrt_paper") if n > 6 and not ragged else ())):
            ag.tl.correp_test(adata, method=method, pairs=partners(adata), n_perms=999)
            found[method] = (ag.get.correp_df(adata)["pval"] <= 0.05).mean()
    return found


def main():
    args = common.parser(__doc__, "paper", "size").parse_args()
    if common.wanted(args, "paper"):
        paper(args.out)
    if common.wanted(args, "size"):
        sizes(args.out)


def paper(out):
    ratios, adata = mse_ratios(), common.galactose()
    out.mkdir(parents=True, exist_ok=True)
    ratios.to_csv(out / "correp_mse_cells.csv", index=False)
    for factor in ("n", "m", "levels", "rho"):
        summary = ratios.groupby(factor, sort=False)["ratio"].agg(
            ["size", "min", "median", "max", lambda r: (r > 1).sum()]
        )
        common.report(summary.rename(columns={"<lambda_0>": "above 1"}), f"correp_mse_by_{factor}", out)
    common.report(rand_indices(adata), "correp_rand_index", out)
    common.report(sensitivity(adata), "correp_sensitivity", out)
    common.report(adata.var["correp_reliability"].quantile([0.25, 0.5, 0.75]), "correp_reliability", out)
    common.report(spike_in(), "correp_spike_in", out)


def sizes(out):
    cases = [(n, False) for n in (6, 8, 12, 20, 50, 100)] + [(20, True)]
    common.report(
        pd.DataFrame({f"n={n}{', unequal' * ragged}": size_and_coverage(n, ragged) for n, ragged in cases}).T,
        "correp_size",
        out,
    )


if __name__ == "__main__":
    main()
