"""Whether the default precision matrix exists on every real study, and whether the overall test holds."""

import warnings

import anndata
import common
import defaults
import numpy as np
import pandas as pd
import scanpy as sc

import annggm as ag
from annggm._core.network.precision import definiteness


def normalized(adata, design):
    return ag.pp.normalize_counts(adata, design, copy=True), design


def logged(adata):
    """Intensities, of which any that is not positive counts as missing."""
    adata.X = np.log2(np.where(adata.X > 0, adata.X, np.nan))
    return adata, "~ 1"


def logged_cells(name, *factors):
    """As scanpy's tutorials prepare them."""
    cells = defaults.stored(name)
    cells.obs["total_counts"] = np.ravel(cells.X.sum(axis=1))
    cells.X = cells.X.astype("f4")
    sc.pp.filter_genes(cells, min_cells=20)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=min(2000, cells.n_vars), subset=True)
    return cells, "~ " + " + ".join([*factors, "log(total_counts)"])


def real_studies():
    """Each one's name, logged values and design."""
    for name, adata, design, _ in defaults.studies_of_counts():
        yield name, *normalized(adata, design)
    for name, adata, design, _ in defaults.studies_of_logs():
        yield name, adata.copy(), design
    yield "fission yeast", *normalized(defaults.stored("fission_timecourse"), "~ strain * C(minute)")
    yield "prostate", *normalized(defaults.stored("tcga_prostate_counts"), "~ erg")
    yield "B. subtilis", defaults.stored("bsub_compendium"), "~ 1"
    yield "PRECISE", ag.datasets.ecoli(), "~ 1"
    yield "L1000", defaults.stored("l1000_shrna"), "~ 1"
    yield "galactose", ag.datasets.galactose(path=common.DATA / "galactose.csv"), "~ 1"
    probes = pd.read_csv(common.DATA / "u95_probe_level.csv")
    intensities = probes.pivot(index="array", columns=["probe_set", "probe"], values="pm")
    yield "spike-ins", *logged(anndata.AnnData(intensities.to_numpy(float)))
    yield "Kang, 8 donors' cells", *logged_cells("kang_8donors", "sample", "cell_type")
    yield "Kang, unstimulated cells", *logged_cells("kang_ctrl_12k", "sample_id", "cluster_id")
    yield "sorted blood cells", *logged_cells("pbmc_facs", "celltype")
    yield "CRISPR screen", *logged_cells("papalexi_crisprko", "bio_rep")
    formats = common.DATA / "formats"
    yield "GDS507", *logged(ag.read_geo(formats / "GDS507.soft.gz"))
    yield "GDS100", ag.read_geo(formats / "GDS100.soft.txt.gz"), "~ 1"
    yield "GSE285754", ag.read_geo(formats / "GSE285754_series_matrix.txt.gz"), "~ 1"
    yield "leukaemia, Golub", *logged(ag.read_table(formats / "all_aml_train.gct"))
    yield "featureCounts", *normalized(ag.read_table(formats / "featurecounts_counts.txt"), "~ 1")


def precision_matrices():
    """The command's estimator, with the defaults."""
    for name, adata, design in real_studies():
        if name == "Kang, CD8 T":  # one residual degree of freedom gives no network
            continue
        ag.tl.graph(adata, design)
        seconds = common.seconds(ag.tl.precision, adata, method="auto")
        fit = adata.uns["ggm"]["fit"]
        included = adata.var["ggm_included"].to_numpy()
        is_definite, _ = definiteness(adata.varp["ggm_precision"][included][:, included])
        yield {
            "study": name,
            "samples": adata.n_obs,
            "genes": included.sum(),
            "edges": adata.varp["ggm_graph"].nnz // 2,
            "estimator": adata.uns["ggm"]["params"]["estimator"],
            "shrinkage": fit["shrinkage"],
            "converged or settled": fit["converged"] or fit["settled"],
            "positive definite": is_definite,
            "seconds": seconds,
        }


def compendium():
    """The one study that needs shrinkage: the whole time, in which finding that out is counted."""
    adata = ag.tl.graph(defaults.stored("bsub_compendium"), copy=True)
    fits = {"mle": adata, "sampler": adata.copy()}
    for method, fit in fits.items():
        times = [common.seconds(ag.tl.precision, fit, method=method) / common.unit() for _ in range(3)]
        errors = (fit.varp["ggm_partial_corr"] - adata.varp["ggm_partial_corr"]).data
        error = np.sqrt(np.mean(errors**2)) if errors.size else 0
        yield {"method": method, "U": np.median(times), "RMS error": error, **fit.uns["ggm"]["fit"]}


def overall_pvalue(adata, design, contrast, fdr, seed=0):
    ag.tl.graph(adata, design, fdr=fdr)
    ag.tl.precision(adata, method="regression")  # the overall test fits its own
    ag.tl.differential(adata, contrast, n_perms=999, n_refits=1, rng=seed)
    return adata.uns["diff"]["pval"]


def overall_power():
    """Of 999 permutations, so that 0.001 is the smallest p-value."""
    of_counts = [
        (name, *normalized(adata, design), contrast)
        for name, adata, design, contrast in defaults.studies_of_counts()
        if name != "Kang, CD8 T"
    ]
    fission = normalized(defaults.stored("fission_timecourse"), "~ strain + C(minute)")
    prostate = normalized(defaults.stored("tcga_prostate_counts"), "~ erg")
    others = [("fission yeast", *fission, ("minute", 30, 0)), ("prostate", *prostate, "erg")]
    for name, given, design, contrast in (*of_counts, *defaults.studies_of_logs(), *others):
        adata = given.copy()
        pvalues = {f"p, fdr={fdr}": overall_pvalue(adata, design, contrast, fdr) for fdr in (None, 0.05)}
        yield {"study": name, "samples": adata.n_obs, "DE": adata.var["diff_de"].sum(), **pvalues}


def overall_size(n_runs=1000):
    """With labels drawn at random. In the tumours, ER's real effect stays, as a covariate."""
    tumours = defaults.stored("breast_er")[::5, ::8].copy()
    pools = {"bladder": (ag.datasets.bladder(n_genes=300), "~ group"), "breast": (tumours, "~ er + group")}
    for name, (adata, design) in pools.items():
        for fdr in (None, 0.05):
            pvalues = np.empty(n_runs)
            for seed in range(n_runs):
                labels = np.resize(["a", "b"], adata.n_obs)
                adata.obs["group"] = np.random.default_rng(seed).permutation(labels)
                pvalues[seed] = overall_pvalue(adata, design, "group", fdr, seed)
            yield {"data": name, "fdr": fdr, "p ≤ 0.05": (pvalues <= 0.05).mean(), "mean p": pvalues.mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "matrices": precision_matrices,
        "compendium": compendium,
        "power": overall_power,
        "size": overall_size,
    }
    common.report_parts(common.parser(__doc__, *parts).parse_args(), parts, "existence")
