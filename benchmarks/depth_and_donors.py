"""voom's weights and the term (1 | donor): false calls on real nulls, power, and time."""

import itertools
import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata
import common
import numpy as np
import pandas as pd
from defaults import stored
from scipy import sparse
from small_studies import GROUPS

import annggm as ag
from annggm._core.base.pvalues import benjamini_hochberg

OPTIONS = {"n_perms": 199, "log_base": 2}  # the overall test is of no interest here


def count_pools():
    """Real counts without groups."""
    for name in ("pickrell", "montgomery"):
        counts = stored(name).X
        counts = (counts.toarray() if sparse.issparse(counts) else counts).astype(int)
        yield name, counts[:, counts.mean(axis=0) > 1][:, ::3]


def thinned(pool, shares, rng):
    """Random samples, each thinned to a share of a depth that most samples have."""
    counts = rng.permutation(pool)[: len(shares)]
    depths = shares * np.quantile(pool.sum(axis=1), 0.1)
    kept = np.minimum(depths / counts.sum(axis=1), 1)
    return anndata.AnnData(rng.binomial(counts, kept[:, None]).astype(float))


def thinned_study(pool, size, layout, rng):
    """The depths differ twentyfold, and the deepest is one that most samples have."""
    shares = {
        "mixed": rng.permutation(np.geomspace(1, 1 / 20, 2 * size)),
        "by group": np.repeat([1, 1 / 20], size),
    }
    adata = thinned(pool, shares[layout], rng)
    adata.obs["group"] = np.repeat(["a", "b"], size)
    return adata


def uneven_depth(runs=100):
    """Four false calls are allowed. Without the filter, a fifth of the counts are zeros."""
    settings = itertools.product(count_pools(), (3, 5, 12), ("mixed", "by group"), (10, 0), range(runs))
    for (data, pool), size, layout, min_count, run in settings:
        adata = thinned_study(pool, size, layout, np.random.default_rng(1000 + run))
        ag.pp.normalize_counts(adata, "~ group", min_count=min_count)
        row = {"data": data, "size": size, "depths": layout, "min_count": min_count}
        yield row | {
            "zeros": (adata.layers["counts"] == 0).mean(),
            "default": calls(adata, GROUPS, "~ group").sum(),
            "no weights": calls(adata, GROUPS, "~ group", weights=None).sum(),
        }


def lopsided(runs=100):
    """A small group against a large one. Its depth is mixed like the other's, or a share of it."""
    sizes = ((3, 17), (5, 20), (5, 45))
    settings = itertools.product(count_pools(), sizes, ("mixed", 20, 100, 400), range(runs))
    for (data, pool), (few, many), fold, run in settings:
        rng = np.random.default_rng(2000 + run)
        if fold == "mixed":
            shares = rng.permutation(np.geomspace(1, 1 / 20, few + many))
        else:
            shares = np.repeat([1, 1 / fold], [many, few])
        adata = thinned(pool, shares, rng)
        adata.obs["group"] = np.repeat(["a", "b"], [many, few])
        ag.pp.normalize_counts(adata, "~ group")
        n_called = calls(adata, GROUPS, "~ group").sum()
        yield {
            "shallower": str(fold),
            "groups": f"{few} v {many}",
            "data": data,
            "zeros": (adata.layers["counts"][many:] == 0).mean(),
            "calls": n_called,
            "warned": any("fewer reads" in text for text in adata.uns["diff"].get("warnings", ())),
        }


def by_limma_with_blocks(adata):
    with tempfile.TemporaryDirectory() as name:
        adata.to_df().T.to_csv(Path(name, "values.csv"))
        adata.obs.to_csv(Path(name, "samples.csv"))
        subprocess.run(["Rscript", Path(__file__).with_name("limma_blocks.R"), name], check=True)
        return pd.read_csv(Path(name, "pvalues.csv"))["p"].to_numpy()


def partly_paired(runs=10):
    """Real visits, with one or both of each patient's labelled at random. A tenth of the genes then shift."""
    shock = ag.pp.normalize_counts(stored("shock_repeated"), "~ time", copy=True)
    shock = shock[shock.obs["time"] != "T1", ::10].copy()
    shock.X -= shock.to_df().groupby(shock.obs["time"], observed=True).transform("mean").to_numpy()
    shock.X += 8
    visits = [rows for rows in shock.obs.groupby("patient", observed=True).indices.values() if rows.size == 2]
    is_shifted = np.arange(shock.n_vars) % 10 == 0
    for n_pairs, shift, run in itertools.product((1, 3, 5, 7, 9, 11), (2, 3), range(runs)):
        rng = np.random.default_rng(run)
        drawn = rng.permuted(rng.permutation(visits), axis=1)
        rows = [*drawn[:n_pairs].ravel(), *drawn[n_pairs:, 0]]
        adata = shock[rows].copy()
        adata.obs["group"] = np.resize(["a", "b"], len(rows))
        adata.X += np.outer(adata.obs["group"] == "b", shift * is_shifted * shock.X.std(axis=0))
        calls(adata, GROUPS, "~ group + (1 | patient)")
        row = {"shift": shift, "pairs": n_pairs}
        for name, pvalues in {
            "ours": adata.var["diff_de_pval"],
            "limma": by_limma_with_blocks(adata),
        }.items():
            row[f"found, {name}"] = (benjamini_hochberg(np.asarray(pvalues)) <= 0.05)[is_shifted].mean()
            row[f"false, {name}"] = (pvalues <= 4 / adata.n_vars)[~is_shifted].sum()
        yield row


def random_arms(shock, n_patients, n_lost, rng):
    patients = rng.permutation(shock.obs["patient"].unique().tolist())[:n_patients]
    rows = np.flatnonzero(shock.obs["patient"].isin(patients))
    adata = shock[np.sort(rng.permutation(rows)[n_lost:])].copy()
    adata.obs["group"] = np.where(adata.obs["patient"].isin(patients[: n_patients // 2]), "a", "b")
    return adata


def calls(adata, contrast, design, **options):
    ag.tl.differential(adata, contrast, design=design, **OPTIONS, **options)
    return adata.var["diff_de"].to_numpy()


def repeated_measures(runs=200):
    """Arms are drawn among the patients. For power, every 50th gene then shifts by three SDs in one arm."""
    shock = ag.pp.normalize_counts(stored("shock_repeated"), "~ time", copy=True)
    is_shifted = np.arange(shock.n_vars) % 50 == 0
    random = "~ group * time + (1 | patient)"
    for n_patients, n_lost in ((6, 0), (6, 2), (11, 0), (11, 5)):
        for run in range(runs):
            adata = random_arms(shock, n_patients, n_lost, np.random.default_rng(run))
            if pd.crosstab(adata.obs["group"], adata.obs["time"]).min(axis=None) == 0:
                continue
            row = {"patients": n_patients, "lost": n_lost}
            row["ignored"] = calls(adata, GROUPS, "~ group + time").sum()
            row["between"] = calls(adata, GROUPS, "~ group + time + (1 | patient)").sum()
            row["with voom"] = calls(adata, GROUPS, random, weights="voom").sum()
            row["at one visit"] = calls(adata, (*GROUPS, {"time": "T1"}), random).sum()
            first_visit = adata[adata.obs["time"] == "T1"].copy()
            row["that visit alone"] = calls(first_visit, GROUPS, "~ group").sum()
            row["interaction"] = calls(adata, "group:time", random).sum()
            row["averaged"] = calls(ag.pp.average_replicates(adata, "patient"), GROUPS, "~ group").sum()
            adata.X += np.outer(adata.obs["group"] == "b", 3 * is_shifted * shock.X.std(axis=0))
            found = calls(adata, GROUPS, "~ group + time + (1 | patient)")
            row |= {"beside changes": found[~is_shifted].sum(), "power": found[is_shifted].mean()}
            means = ag.pp.average_replicates(adata, "patient")
            yield row | {"power, averaged": calls(means, GROUPS, "~ group")[is_shifted].mean()}


def voom_time():
    """100 samples and 10 coefficients. The overall test, which has no weights, is part of the call."""
    rng = np.random.default_rng(0)
    for n_genes in (500, 20_000, 40_000, 80_000):  # the first leaves the imports out of the others
        means = np.outer(np.geomspace(1, 20, 100), rng.lognormal(3, 1, n_genes))
        adata = anndata.AnnData(rng.negative_binomial(10, 10 / (10 + means)).astype(float))
        adata.obs["group"] = np.resize(list("abcdefghij"), 100)
        ag.pp.normalize_counts(adata, "~ group", min_count=0)
        seconds = common.seconds(ag.tl.differential, adata, GROUPS, design="~ group")
        yield {
            "genes": n_genes,
            "seconds": seconds,
            "U": seconds / common.unit(),
            "peak GB": common.peak_gb(),
        }


def main():
    by_depth = ["depths", "min_count", "size", "data"]
    parts = {
        "time": lambda: pd.DataFrame(voom_time()).set_index("genes"),
        "depth": lambda: pd.DataFrame(uneven_depth()).groupby(by_depth).mean(),
        "lopsided": lambda: pd.DataFrame(lopsided()).groupby(["shallower", "groups", "data"]).mean(),
        "pairs": lambda: pd.DataFrame(partly_paired()).groupby(["shift", "pairs"]).mean(),
        "donors": lambda: (
            pd.DataFrame(repeated_measures()).groupby(["patients", "lost"]).agg(["mean", "sem"]).T
        ),
    }
    args = common.parser(__doc__, *parts).parse_args()
    warnings.simplefilter("ignore")
    common.report_parts(args, parts, "depth_and_donors")


if __name__ == "__main__":
    main()
