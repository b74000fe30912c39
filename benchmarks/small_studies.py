"""Small studies: yeast replicates, E. coli knock-outs, false calls on real arrays, and time on airway."""

import itertools
import subprocess
import warnings

import anndata
import common
import numpy as np
import pandas as pd

import annggm as ag

GROUPS = ("group", "b", "a")
LIMMA = """
suppressMessages(library(edgeR)); folder <- commandArgs(TRUE)[1]
counts <- read.csv(file.path(folder, "counts.csv.gz"), row.names = 1)
design <- model.matrix(~ cell + dex, read.csv(file.path(folder, "samples.csv.gz")))
cat(system.time({
  y <- calcNormFactors(DGEList(counts)[filterByExpr(counts, design), , keep.lib.sizes = FALSE])
  found <- topTable(eBayes(lmFit(cpm(y, log = TRUE), design), trend = TRUE), ncol(design), Inf)
})[["elapsed"]], sum(found$adj.P.Val <= 0.05))
"""


def counts(name):
    return ag.read_table(common.DATA / name / "counts.csv.gz", common.DATA / name / "samples.csv.gz")


def labelled(values, n_first, var=None):
    obs = pd.DataFrame({"group": ["a"] * n_first + ["b"] * (len(values) - n_first)})
    return anndata.AnnData(values, obs=obs.rename(index="study_{}".format), var=var)


def called(adata, design="~ group", contrast=GROUPS):
    ag.pp.normalize_counts(adata, design)
    ag.tl.differential(adata, contrast, design=design, method="moderated", correction="fdr_bh", n_perms=999)
    return set(adata.var_names[adata.var["diff_de"]])


def yeast():
    adata, rng = counts("yeast48"), np.random.default_rng(0)
    adata = adata[adata.obs["bad"].astype(str) == "False"]
    mutant = (adata.obs["condition"] == "Snf2").to_numpy()
    wild, deleted = adata.X[~mutant], adata.X[mutant]
    full = called(labelled(np.vstack([wild, deleted]), len(wild), adata.var))
    for _ in range(50):
        found = called(
            labelled(np.vstack([rng.permutation(each)[:3] for each in (wild, deleted)]), 3, adata.var)
        )
        null = called(labelled(rng.permutation(wild)[:6], 3, adata.var))
        yield {
            "calls": len(found),
            "outside the full": len(found - full) / len(found),
            "none, wild types": not null,
        }


def knockouts():
    """The pairs in knockouts.csv are model-labelled from PRECISE's strain names (Sastry et al. 2019)."""
    everything, path = ag.datasets.ecoli(), common.ROOT / "benchmarks/knockouts.csv"
    for project, rows in pd.read_csv(path).groupby("project"):
        own = everything.obs["project"] == project
        graph = ag.tl.graph(everything[~own], copy=True)
        references = {
            "graph alone": graph,
            "with tl.precision": ag.tl.precision(graph, method="regression", copy=True),
            "fdr=0.05": ag.tl.graph(graph, fdr=0.05, copy=True),
        }
        for row, (name, reference) in itertools.product(rows.itertuples(), references.items()):
            conditions = everything.obs["condition"]
            parts = [everything.X[own & (conditions == each)] for each in (row.control, row.condition)]
            study = labelled(np.vstack(parts), len(parts[0]), everything.var)
            ag.tl.differential(study, GROUPS, design="~ group", reference=reference, log_base=2)
            sizes = study.var[["diff_de_score", "diff_effect", "diff_dc_score", "diff_effect_per_sd"]].abs()
            yield {"reference": name} | (sizes.idxmax() == row.deleted).to_dict()


def false_calls(runs=400, with_network=40):
    """Four are allowed in each. DE calls come in bursts, and so need many runs for their mean."""
    arrays, ecoli = ag.datasets.bladder(n_genes=3000), ag.datasets.ecoli(n_genes=2000)
    values = arrays.to_df().astype(float)
    left = (values - values.groupby(arrays.obs["cancer"], observed=True).transform("mean")).to_numpy()
    pools = {
        "arrays": arrays.X[arrays.obs["cancer"] == "Cancer"],
        "E. coli": np.unique(ecoli.X[~ecoli.obs["condition"].duplicated()], axis=0),  # one is a copy
    }
    for run in range(runs):
        rng, studies, fit = np.random.default_rng(run), {}, run < with_network
        for name, pool in pools.items():
            study, others = np.split(rng.permutation(pool), [6])
            reference = ag.tl.graph(anndata.AnnData(others), copy=True) if fit else None
            studies[f"3 v 3 {name}, reference"] = labelled(study, 3), {"reference": reference}
        noisy = labelled(rng.permutation(left)[:50] * np.repeat([1, 1.5], [40, 10])[:, None], 40)
        if fit:
            ag.tl.graph(noisy, "~ group")
            ag.tl.precision(noisy, method="regression")
            studies["10 v 40, 1.5-fold SD"] = noisy, {}
        studies["10 v 40, 1.5-fold SD, variance_by"] = noisy, {"variance_by": "group"}
        for name, (adata, options) in studies.items():
            ag.tl.differential(adata, GROUPS, design="~ group", n_perms=1499, n_refits=10, rng=run, **options)
            yield {
                "study": name,
                "DE": adata.var["diff_de"].sum(),
                "DC": adata.var["diff_dc"].sum() if fit else np.nan,
            }


def airway():
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    adata, design, contrast, found = counts("airway"), "~ cell + dex", ("dex", "trt", "untrt"), {}

    def ours():
        ag.pp.normalize_counts(own := adata.copy(), design)
        ag.tl.differential(own, contrast, design=design, correction="fdr_bh")
        found["annggm"] = own.var["diff_de"].sum()

    def deseq():
        kept = adata.to_df().astype(int)[ag.pp.normalize_counts(adata, design, copy=True).var_names]
        fit = DeseqDataSet(counts=kept, metadata=adata.obs, design=design, quiet=True, n_cpus=2)
        fit.deseq2()
        (tests := DeseqStats(fit, list(contrast), quiet=True, n_cpus=2)).summary()
        found["PyDESeq2"] = (tests.padj <= 0.05).sum()

    times = {"annggm": common.seconds(ours), "PyDESeq2": common.seconds(deseq)}
    answer = subprocess.check_output(["Rscript", "-e", LIMMA, common.DATA / "airway"], text=True)
    times["limma"], found["limma"] = map(float, answer.split())
    return {"seconds": times, "calls": found}


def main():
    args = common.parser(__doc__, "airway", "yeast", "knockouts", "false").parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "airway": airway,
        "yeast": lambda: pd.DataFrame(yeast()).mean(),
        "knockouts": lambda: pd.DataFrame(knockouts()).groupby("reference").sum(),
        "false": lambda: pd.DataFrame(false_calls()).groupby("study").agg(["mean", "sem", "median"]),
    }
    common.report_parts(args, parts, "small")


if __name__ == "__main__":
    main()
