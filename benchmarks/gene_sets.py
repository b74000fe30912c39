"""Gene sets beside decoupler and limma's camera: shuffled labels, random sets, interferon, and time."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata
import common
import decoupler as dc
import numpy as np
import pandas as pd
from scipy import stats

import annggm as ag
from annggm._genes.sets import read_sets

ANTIVIRAL = ["defense response to virus", "response to type I interferon", "response to interferon-beta"]
PEERS = ("decoupler ULM", "decoupler ORA", "camera, correlation 0.01", "camera, correlation estimated")


def by_symbol(adata):
    """One row for each symbol, so that every method sees the same genes."""
    order = np.argsort(-adata.X.mean(axis=0))
    symbols = adata.var["symbol"].iloc[order]
    usable = ~symbols.duplicated() & (symbols != "") & ~symbols.str.contains("///")
    kept = adata[:, order[usable.to_numpy()]]
    return anndata.AnnData(
        np.array(kept.X, float), obs=kept.obs, var=pd.DataFrame(index=kept.var["symbol"].tolist())
    )


def cohorts():
    pickrell = common.cohort("pickrell")
    ag.pp.annotate_genes(pickrell)
    bladder = ag.datasets.bladder()
    ag.pp.annotate_genes(bladder, common.DATA / "GPL96.txt.gz")
    return {
        "pickrell": by_symbol(pickrell),
        "bladder": by_symbol(bladder),
        "breast": common.cohort("breast_er"),
    }


def responses():
    """Studies with a real response, each with its design and contrast."""
    airway = ag.read_table(common.DATA / "airway/counts.csv.gz", common.DATA / "airway/samples.csv.gz")
    ag.pp.annotate_genes(airway)
    ag.pp.normalize_counts(airway, "~ cell + dex")
    cells = anndata.read_h5ad(common.DATA / common.KANG)
    monocytes = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == "CD14 Mono"], "sample")
    ag.pp.normalize_counts(monocytes, "~ donor + condition")
    bladder = cohorts()["bladder"]
    return {
        "monocytes": (monocytes, "~ donor + condition", ("condition", "stim", "ctrl")),
        "airway": (by_symbol(airway), "~ cell + dex", ("dex", "trt", "untrt")),
        "bladder": (
            bladder[bladder.obs["cancer"] != "Biopsy"].copy(),
            "~ cancer",
            ("cancer", "Cancer", "Normal"),
        ),
    }


def ours(adata, design, contrast, sets):
    ag.tl.differential(adata, contrast, design=design, n_perms=99, method="moderated", log_base=2)
    ag.tl.gene_sets(adata, sets)
    return ag.get.gene_sets_df(adata)


def peers(adata):
    """The adjusted p-values of the sets that `tl.gene_sets` has just tested."""
    names = ag.get.gene_sets_df(adata).index
    members = adata.varm["gene_sets_members"].tocoo()
    net = pd.DataFrame({"source": names[members.col], "target": adata.var_names[members.row]})
    scores = adata.var[["diff_de_score"]].fillna(0).T
    ulm = dc.mt.ulm(scores, net)[1].iloc[0]
    # decoupler's ORA takes the top 5% of the genes.
    ora = dc.mt.ora(scores, net, n_up=round(0.05 * adata.n_vars), n_bg=adata.n_vars)[1].iloc[0]
    return dict(zip(PEERS, [ulm, ora, *(pd.Series(row, names) for row in camera(adata))], strict=True))


def camera(adata):
    design = adata.uns["diff"]["design"]["matrix"]  # its last column is the treatment
    by_set = adata.varm["gene_sets_members"].T.tolil().rows
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "values"), adata.X.T, "%.6g", ",")
        np.savetxt(Path(folder, "design"), design, "%g", ",")
        Path(folder, "sets.txt").write_text(
            "".join(" ".join(str(at + 1) for at in row) + "\n" for row in by_set)
        )
        printed = subprocess.check_output(
            ["Rscript", Path(__file__).with_name("camera.R"), folder], text=True
        )
    return [np.array(line.split(), float) for line in printed.splitlines()]


def shuffled(go, n_runs, n_peer_runs):
    """Random samples get random labels. The bladder has only 57, of three kinds of tissue."""
    for name, cohort in cohorts().items():
        for n, n_groups in ((6, 2), (20, 2), (60, 2), (9, 3)):
            for seed in range(n_runs):
                adata = cohort[np.random.default_rng(seed).permutation(cohort.n_obs)[:n]].copy()
                adata.obs["group"] = np.resize(list("abc")[:n_groups], adata.n_obs)
                found = {"annggm": ours(adata, "~ group", "group", go)["padj"]}
                if seed < n_peer_runs and n_groups == 2 and name == "pickrell":
                    found |= peers(adata)
                for method, adjusted in found.items():
                    count = (adjusted <= 0.05).sum()
                    yield {"data": name, "n": n, "method": method, "any call": count > 0, "calls": count}


def shuffled_mice(go, n_runs):
    """GO through orthologues. The labels are drawn anew within each real group, so they mean nothing."""
    for name, strata in (("mouse_cerebellum_flu", ["sex", "time"]), ("mouse_mammary", ["group"])):
        cohort = anndata.read_h5ad(common.DATA / f"{name}.h5ad")
        ag.pp.normalize_counts(cohort)
        cohort.obs["stratum"] = cohort.obs.groupby(strata, observed=True).ngroup().astype(str)
        for seed in range(n_runs):
            adata = cohort[np.random.default_rng(seed).permutation(cohort.n_obs)].copy()
            adata.obs["label"] = (adata.obs.groupby("stratum").cumcount() % 2).astype(str)
            table = ours(adata, "~ stratum + label", "label", go)
            yield {
                "data": name,
                "any call": table["called"].any(),
                "p ≤ 0.05": (table["pval"] <= 0.05).mean(),
            }


def real(go):
    """GO's sets, and a hundred draws of 1,000 random ones."""
    for name, (adata, design, contrast) in responses().items():
        found = {"annggm": ours(adata, design, contrast, go)["padj"]} | peers(adata)
        for method, adjusted in found.items():
            antiviral = (adjusted[ANTIVIRAL] <= 0.05).sum() if name == "monocytes" else np.nan
            yield {
                "data": name,
                "method": method,
                "GO calls": (adjusted <= 0.05).sum(),
                "antiviral": antiviral,
            }
        for seed in range(100):
            rng = np.random.default_rng(seed)
            sizes = stats.loguniform(10, 500).rvs(1000, rng).astype(int)
            sets = {
                f"set {at}": rng.choice(adata.var_names, size, replace=False) for at, size in enumerate(sizes)
            }
            found = {"annggm": ours(adata, design, contrast, sets)["padj"]} | (
                peers(adata) if seed < 2 else {}
            )
            for method, adjusted in found.items():
                count = (adjusted <= 0.05).sum()
                yield {"data": name, "method": method, "random calls": count, "any random call": count > 0}


def times():
    adata, design, contrast = responses()["bladder"]
    go = ag.datasets.go_human()
    n_sets = len(ours(adata, design, contrast, go))
    seconds = np.median([common.seconds(ag.tl.gene_sets, adata, go) for _ in range(3)])
    return [{"sets": n_sets, "seconds": seconds, "U": seconds / common.unit()}]


def main():
    parser = common.parser(__doc__, "shuffled", "mice", "real", "time")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--peer-runs", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    go = read_sets("go")
    parts = {
        "shuffled": lambda: (
            pd.DataFrame(shuffled(go, args.runs, args.peer_runs)).groupby(["data", "n", "method"]).mean()
        ),
        "mice": lambda: pd.DataFrame(shuffled_mice(go, args.runs)).groupby("data").mean(),
        "real": lambda: pd.DataFrame(real(go)).groupby(["data", "method"]).mean(),
        "time": times,
    }
    common.report_parts(args, parts, "gene_sets")


if __name__ == "__main__":
    main()
