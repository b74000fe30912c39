"""One fit for many comparisons: its time beside a call for each, a screen's targets, and 500 comparisons."""

import json
import subprocess
import sys
import tempfile
import warnings

import anndata
import cases
import common
import numpy as np
import pandas as pd

import annggm as ag

LIMMA = """
counts <- as.matrix(read.csv(commandArgs(TRUE)[1], row.names = 1, check.names = FALSE))
design <- cbind(1, as.numeric(colnames(counts)))
cat(system.time(limma::eBayes(limma::lmFit(limma::voom(counts, design), design)))[["elapsed"]])
"""


def together_and_apart(step, contrasts):
    """Seconds for one call and for a call of each contrast. A first call leaves the imports out."""
    step(next(iter(contrasts.values())))
    apart = sum(common.seconds(step, contrast) for contrast in contrasts.values())
    together = common.seconds(step, contrasts)
    return {
        "comparisons": len(contrasts),
        "one call": together,
        "a call each": apart,
        "ratio": together / apart,
    }


def mammary():
    adata = anndata.read_h5ad(common.DATA / "mouse_mammary.h5ad")
    ag.pp.normalize_counts(adata, "~ group")
    adata.var["symbol"] = adata.var["symbol"].astype(str).str.upper()  # enough to match human sets
    contrasts = ag.get.contrasts(adata, "group")
    de = together_and_apart(lambda contrast: ag.tl.differential(adata, contrast, design="~ group"), contrasts)

    sets = ag.datasets.go_human()
    together = common.seconds(ag.tl.gene_sets, adata, sets)
    apart = 0
    for contrast in contrasts.values():
        ag.tl.differential(adata, contrast, design="~ group")
        apart += common.seconds(ag.tl.gene_sets, adata, sets)
    of_sets = {
        "comparisons": len(contrasts),
        "one call": together,
        "a call each": apart,
        "ratio": together / apart,
    }
    return pd.DataFrame({"DE": de, "gene sets": of_sets}).T


def screen():
    wells = anndata.read_h5ad(common.DATA / "l1000_shrna.h5ad")
    contrasts = ag.get.contrasts(wells, "target", against="rest")
    del contrasts["(blank) vs rest"]  # the controls
    times = together_and_apart(lambda contrast: ag.tl.drivers(wells, contrast), contrasts)
    first = ag.get.drivers_df(wells).groupby("comparison").head(1)
    return [times | {"target first": (first["comparison"] == first.index + " vs rest").sum()}]


def false_calls():
    """The plate's control wells are dealt into groups of four, which are tested beside the real targets.

    Each such group is set against the other controls, so nothing in it changed while the targets did.
    """
    rows = {}
    wells = anndata.read_h5ad(common.DATA / "l1000_shrna.h5ad")
    labels = wells.obs["target"].astype(str).to_numpy()
    controls = np.random.default_rng(0).permutation(np.flatnonzero(labels == ""))
    n_groups = controls.size // 4
    labels[controls] = [f"idle{at % n_groups}" for at in range(controls.size)]
    wells.obs["target"] = pd.Categorical(labels)
    idle = [f"idle{at}" for at in range(n_groups)]
    contrasts = {}
    for name in idle:
        others = " + ".join(other for other in idle if other != name)
        contrasts[name] = ("target", f"{name} - ({others}) / {n_groups - 1}")
    of_controls = wells[np.sort(controls)].copy()
    ag.tl.graph(wells, "~ target")
    ag.tl.precision(wells, method="auto")
    ag.tl.differential(wells, contrasts)
    for number, (name, contrast) in enumerate(contrasts.items()):
        alone = ag.tl.differential(wells, contrast, copy=True).var
        apart = ag.tl.differential(of_controls, contrast, design="~ target", copy=True).var
        rows[name] = {
            "DE, shared": wells.varm["diff_de"][:, number].sum(),
            "DE, alone": alone["diff_de"].sum(),
            "DE, controls alone": apart["diff_de"].sum(),
            "DC, shared": wells.varm["diff_dc"][:, number].sum(),
            "DC, alone": alone["diff_dc"].sum(),
        }
    return pd.DataFrame(rows).T.agg(["count", "mean", "sem", "max"])


def growth():
    """Seconds for each comparison and 100 samples, as a screen of four wells a level grows."""
    rows = {}
    for n_levels in (20, 20, 40, 80, 160):  # the first compiles
        adata = cases.independent_runs(4 * n_levels, 500)
        adata.obs["target"] = [f"t{at % n_levels}" for at in range(adata.n_obs)]
        ag.tl.graph(adata, "~ target", kmax=4)
        ag.tl.precision(adata)
        contrasts = ag.get.contrasts(adata, "target", against="rest")
        seconds = common.seconds(ag.tl.differential, adata, contrasts)
        rows[n_levels] = {"seconds": seconds, "each": 100 * seconds / n_levels / adata.n_obs}
    return pd.DataFrame(rows).T


def voom():
    """The prostate cohort, from normalised counts to p-values. annggm also tests the study as a whole."""
    import pylimma

    adata = anndata.read_h5ad(common.DATA / "tcga_prostate_counts.h5ad")
    ag.pp.normalize_counts(adata, "~ erg")
    counts = adata.to_df("counts").T.astype(float)
    design = np.column_stack([np.ones(adata.n_obs), pd.factorize(adata.obs["erg"])[0]])

    def ported():
        weighted = pylimma.voom(counts.to_numpy(), design)
        pylimma.e_bayes(pylimma.lm_fit(weighted, design))

    steps = {"annggm": lambda: ag.tl.differential(adata, "erg", design="~ erg"), "pylimma": ported}
    times = {name: min(common.seconds(step) for _ in range(2)) for name, step in steps.items()}
    with tempfile.TemporaryDirectory() as folder:
        counts.set_axis(design[:, 1].astype(int), axis=1).to_csv(f"{folder}/counts.csv")
        times["limma"] = float(subprocess.check_output(["Rscript", "-e", LIMMA, f"{folder}/counts.csv"]))
    return {"seconds": times}


def many(count):
    """Pairs among 33 groups of three, in 20,000 genes."""
    obs = pd.DataFrame({"group": np.arange(99) // 3}).astype(str).rename(index=str)
    adata = anndata.AnnData(np.random.default_rng(0).normal(8, 1, (99, 20_000)), obs=obs)
    contrasts = dict(list(ag.get.contrasts(adata, "group").items())[:count])
    seconds = common.seconds(ag.tl.differential, adata, contrasts, design="~ group", method="moderated")
    return {"seconds": seconds, "each": seconds / count, "peak GB": common.peak_gb()}


def scaling():
    """Each in a process of its own, so that the peak memory is its own."""
    runs = {
        count: subprocess.check_output([sys.executable, __file__, "--count", count])
        for count in ("50", "500")
    }
    return pd.DataFrame({count: json.loads(printed) for count, printed in runs.items()}).T


def main():
    parts = {
        "mammary": mammary,
        "screen": screen,
        "scaling": scaling,
        "false": false_calls,
        "growth": growth,
        "voom": voom,
    }
    parser = common.parser(__doc__, *parts)
    parser.add_argument("--count", type=int, help="time only this many comparisons, and print the result")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.count:
        print(json.dumps(many(args.count)))
        return
    common.report_parts(args, parts, "comparisons")


if __name__ == "__main__":
    main()
