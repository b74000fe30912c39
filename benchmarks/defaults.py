"""The default test of DE: its calls beside limma's on every real study, and its false calls on real nulls."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata
import common
import numpy as np
import pandas as pd
from small_studies import GROUPS, counts, labelled

import annggm as ag
from annggm._core.base.pvalues import benjamini_hochberg


def stored(name):
    return anndata.read_h5ad(common.DATA / f"{name}.h5ad")


def studies_of_counts():
    """Each one's name, data, design and contrast."""
    yield "airway", counts("airway"), "~ cell + dex", ("dex", "trt", "untrt")
    yield "pasilla", counts("pasilla"), "~ type + condition", ("condition", "treated", "untreated")
    yeast = counts("yeast48")
    yield "yeast", yeast[yeast.obs["bad"].astype(str) == "False"], "~ condition", ("condition", "Snf2", "WT")
    for name in ("pickrell", "montgomery"):
        yield name, stored(name), "~ sex", ("sex", "male", "female")
    yield "mouse cerebellum", stored("mouse_cerebellum_flu"), "~ sex + time", ("time", "Day8", "Day0")
    lactation = ("group", "luminal.lactating", "luminal.pregnant")
    yield "mouse mammary", stored("mouse_mammary"), "~ group", lactation
    yield "shock", stored("shock_repeated"), "~ patient + time", ("time", "T3", "T1")
    cultures = stored("pdc_repeated")
    cultures = cultures[cultures.obs["experiment"] == "P259_2"]
    yield "dendritic cells", cultures, "~ donor + virus", ("virus", "HRV", "none")
    sums = ag.pp.pseudobulk(stored("kang_8donors"), "sample", groupby="cell_type")
    for name, obs in sums.obs.groupby("cell_type", observed=True):
        if (obs["donor"].value_counts() == 2).sum() >= 2:
            yield f"Kang, {name}", sums[obs.index], "~ donor + condition", ("condition", "stim", "ctrl")


def labelled_by(adata, in_b):
    adata.obs["group"] = np.where(in_b, "b", "a")
    return adata, "~ group", GROUPS


def studies_of_logs():
    yield "smoking", common.smoking(), "~ smoking", ("smoking", "current", "never")
    yield "bladder", ag.datasets.bladder(), "~ batch + cancer", ("cancer", "Cancer", "Normal")
    yield "breast, ER", stored("breast_er"), "~ er", ("er", "ER+", "ER-")
    tumours = stored("tcga_breast_mut")
    yield "breast, TP53", *labelled_by(tumours, tumours.obs["mut_TP53"])
    wells = stored("l1000_shrna")
    wells = wells[wells.obs["control"] | (wells.obs["target"] == wells.obs["target"].iloc[0])].copy()
    yield "L1000, first target", *labelled_by(wells, ~wells.obs["control"])
    conditions = stored("dream5_ecoli")
    yield "DREAM5, overexpression", *labelled_by(conditions, conditions.obs["overexpressed"] != "")
    cultures = ag.datasets.ecoli()
    yield (
        "PRECISE, crp",
        cultures[cultures.obs["project"] == "crp"],
        "~ condition",
        ("condition", "delcrp_fru", "wt_fru"),
    )
    proteins = ag.read_table(
        *(common.DATA / "ubilength" / name for name in ("proteinGroups.csv.gz", "design.csv.gz"))
    )
    proteins.X = np.log2(proteins.X)
    yield "proteins", proteins, "~ condition", ("condition", "Ubi6", "Ctrl")


def by_limma(adata, tested, kind):
    """The genes that each of limma's routes calls, with the design and the contrast of a stored test."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        adata.to_df().T.to_csv(folder / "values.csv")
        design = pd.DataFrame(tested["design"]["matrix"]).add_prefix("b")
        design.to_csv(folder / "design.csv")
        pd.DataFrame(tested["contrast"], design.columns).to_csv(folder / "contrast.csv")
        subprocess.run(["Rscript", Path(__file__).with_name("limma.R"), folder, kind], check=True)
        pvalues = pd.read_csv(folder / "pvalues.csv", index_col=0, keep_default_na=False, na_values="NA")
    genes = pvalues.index.astype(str)
    return {route: set(genes[benjamini_hochberg(pvalues[route].to_numpy()) <= 0.05]) for route in pvalues}


def beside_limma():
    for kind, studies in {"counts": studies_of_counts, "logs": studies_of_logs}.items():
        for name, given, design, contrast in studies():
            adata = ag.pp.normalize_counts(given, design, copy=True) if kind == "counts" else given.copy()
            called = {}
            for method in ("permutation", "moderated", "auto"):
                ag.tl.differential(adata, contrast, design=design, method=method, correction="fdr_bh")
                called[method] = set(adata.var_names[adata.var["diff_de"]])
            called |= by_limma(given, adata.uns["diff"], kind)
            about = {"study": name, "samples": adata.n_obs, "test": adata.uns["diff"]["params"]["test"]}
            shared = {"auto and limma": len(called["auto"] & called["limma"])}
            yield about | {route: len(genes) for route, genes in called.items()} | shared


def null_pools():
    arrays = ag.datasets.bladder(n_genes=3000)
    cultures = ag.datasets.ecoli(n_genes=2000)
    pools = {
        "bladder": arrays.X[arrays.obs["cancer"] == "Cancer"],
        "E. coli": cultures.X[~cultures.obs["condition"].duplicated()],
    }
    return pools | {name: common.cohort(name).X[:, ::3] for name in ("pickrell", "montgomery", "breast_er")}


def false_calls(runs=400):
    """Four are allowed. They come in bursts, and so need many runs for their mean."""
    for data, pool in null_pools().items():
        for first, second in [(2, 2), (3, 3), (5, 5), (12, 12), (20, 20), (30, 30), (5, 15), (5, 45)]:
            for run in range(runs if first + second <= len(pool) else 0):
                rows = np.random.default_rng(run).permutation(len(pool))[: first + second]
                adata = labelled(np.array(pool[rows], float), first)
                ag.tl.differential(adata, GROUPS, design="~ group", n_perms=1499, rng=run, log_base=2)
                yield {"data": data, "groups": f"{first:2} v {second}", "calls": adata.var["diff_de"].sum()}


def at_the_switch(runs=10):
    """A hundred genes shift by one SD. Real genes differ in variance, and in the other kind all are alike."""
    real = np.array(common.cohort("pickrell").X[:, ::3], float)
    for size in (10, 16, 20, 26, 27, 32):
        for run in range(runs):
            rng = np.random.default_rng(run)
            for data, pool in {"real": real, "alike": rng.normal(8, 1, real.shape)}.items():
                adata = labelled(rng.permutation(pool)[: 2 * size], size)
                adata.X[size:, :100] += pool[:, :100].std(axis=0) * np.resize([1, -1], 100)
                for method in ("auto", "moderated", "permutation"):
                    ag.tl.differential(adata, GROUPS, design="~ group", method=method, correction="fdr_bh")
                    yield {
                        "size": size,
                        "data": data,
                        "method": method,
                        "found": adata.var["diff_de"][:100].sum(),
                    }


def main():
    parts = {
        "limma": lambda: pd.DataFrame(beside_limma()).set_index("study"),
        "nulls": lambda: pd.DataFrame(false_calls()).pivot_table("calls", "groups", "data", ["mean", "sem"]),
        "switch": lambda: pd.DataFrame(at_the_switch()).pivot_table("found", "size", ["data", "method"]),
    }
    args = common.parser(__doc__, *parts).parse_args()
    warnings.simplefilter("ignore")
    common.report_parts(args, parts, "defaults")


if __name__ == "__main__":
    main()
