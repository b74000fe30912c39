"""Modules beside WGCNA's: known regulons and classes, planted modules, noise, cells and time."""

import itertools
import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata
import common
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import annggm as ag

METHODS = ("annggm", "WGCNA", "WGCNA, tuned")


def find(adata, method):
    """Each gene's module, with 0 for none; and the seconds that took."""
    if method == "annggm":
        seconds = common.seconds(ag.tl.graph, adata) + common.seconds(ag.tl.modules, adata)
        return adata.var["modules"].cat.codes.to_numpy() + 1, seconds
    with tempfile.NamedTemporaryFile() as file:
        np.ascontiguousarray(adata.X, float).tofile(file.name)
        command = [
            "Rscript",
            Path(__file__).with_name("wgcna.R"),
            file.name,
            str(adata.n_vars),
            *method.split(", ")[1:],
        ]
        seconds, *labels = subprocess.check_output(command, text=True).splitlines()[-1].split()
    return np.array(labels, int), float(seconds)


def known_regulons(adata):
    """Regulons x genes, for those with at least five of the genes."""
    targets = pd.read_csv(common.DATA / "precise/trn.csv.gz").groupby("regulator")["gene_id"]
    known = np.array([adata.var_names.isin(genes) for _, genes in targets], float)
    return known[known.sum(axis=1) >= 5]


def regulon_scores(known, labels):
    found = labels == np.arange(1, labels.max() + 1)[:, None]
    shared = known @ found.T
    jaccard = shared / (known.sum(axis=1)[:, None] + found.sum(axis=1) - shared)
    recovery = jaccard.max(axis=1).mean()
    relevance = jaccard.max(axis=0).mean()
    return {
        "modules": len(found),
        "recovery": recovery,
        "relevance": relevance,
        "F": 2 / (1 / recovery + 1 / relevance),
    }


def regulons(methods):
    adata = ag.datasets.ecoli(n_genes=2000)
    known = known_regulons(adata)
    for method in methods:
        labels, _ = find(adata, method)
        yield {"method": method} | regulon_scores(known, labels)


def planted(n, seed=0):
    """Twelve modules of 10 to 200 genes, which follow their factors with r of 0.5 to 0.95; 1,000 others."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(13), [1000, *np.geomspace(10, 200, 12).astype(int)])
    loadings = rng.uniform(0.5, 0.95, labels.size) * (labels > 0)
    values = rng.normal(size=(n, 13))[:, labels] * loadings + rng.normal(size=(n, labels.size)) * np.sqrt(
        1 - loadings**2
    )
    return anndata.AnnData(values), labels


def classes(methods):
    studies = {f"planted, n = {n}": planted(n) for n in (30, 100, 300)}
    if (common.DATA / "galactose.csv").exists():
        arrays = ag.datasets.galactose(path=common.DATA / "galactose.csv")
        studies["galactose"] = arrays, arrays.var["class"]
    return {
        name: {method: adjusted_rand_score(truth, find(adata, method)[0]) for method in methods}
        for name, (adata, truth) in studies.items()
    }


def noise():
    """The runs of twenty that find a module, on real values whose genes were made independent."""
    arrays, rng = ag.datasets.bladder(n_genes=3000).X, np.random.default_rng(0)
    makers = {
        f"arrays, n = {n}": lambda n=n: anndata.AnnData(rng.permuted(arrays, axis=0)[:n])
        for n in (4, 6, 10, 20, 57)
    }
    cultures = ag.datasets.ecoli(n_genes=2000).X[:10]
    makers["skewed cultures, n = 10"] = lambda: anndata.AnnData(rng.permuted(cultures, axis=0))
    makers["Gaussian, n = 500"] = lambda: anndata.AnnData(rng.normal(size=(500, 1000)))
    return {
        name: {"runs with any": sum(find(make(), "annggm")[0].any() for _ in range(20))}
        for name, make in makers.items()
    }


def fine_and_broad(values):
    adata = anndata.AnnData(np.array(values))
    ag.tl.graph(adata)
    for merge in (None, 0.5):
        ag.tl.modules(adata, merge=merge)
        yield adata.var["modules"].cat.codes.to_numpy()


def agreement(name, setting, first, second):
    placed = (first >= 0) & (second >= 0)
    return {
        "data": name,
        "modules": setting,
        "count": first.max() + 1,
        "share placed by both": placed.mean(),
        "placed by both": adjusted_rand_score(first[placed], second[placed]),
        "all genes": adjusted_rand_score(first, second),
    }


def broad():
    """How well two halves of a cohort agree, and how well the galactose classes are found."""
    for name, seed in itertools.product(("pickrell", "breast_er"), range(5)):
        values = np.random.default_rng(seed).permutation(common.cohort_values(name, 2000))
        for found in zip(
            ("fine", "broad"), fine_and_broad(values[::2]), fine_and_broad(values[1::2]), strict=True
        ):
            yield agreement(name, *found)
    arrays = ag.datasets.galactose(path=common.DATA / "galactose.csv")
    classes = pd.factorize(arrays.var["class"])[0]
    means = arrays.to_df().groupby(arrays.obs["condition"], observed=True).mean()
    for name, values in {"galactose, arrays": arrays.X, "galactose, means": means}.items():
        for setting, labels in zip(("fine", "broad"), fine_and_broad(values), strict=True):
            yield agreement(name, setting, labels, classes)


def interferon():
    cells, design = common.monocytes(), "~ sample + log_depth"
    null = common.null_cells(cells, np.random.default_rng(0), "sample")
    for each in (cells, null):
        ag.tl.graph(each, design)
        ag.tl.modules(each)
    print("modules in the null cells:", null.var["modules"].nunique())
    bulk = ag.pp.pseudobulk(cells, "sample", layer="counts")
    ag.pp.normalize_counts(bulk, "~ condition")
    scores = ag.get.module_scores(cells, bulk)
    ag.tl.differential(scores, ("condition", "stim", "ctrl"), design="~ donor + condition", block="donor")
    return ag.get.module_summary(cells, n_hubs=8).join(scores.var[["diff_effect", "diff_de_pval"]])


def main():
    parser = common.parser(__doc__, "regulons", "classes", "broad", "noise", "cells", "time")
    parser.add_argument("--alone", action="store_true", help="leave WGCNA out")
    args = parser.parse_args()
    methods = METHODS[: 1 if args.alone else None]
    warnings.simplefilter("ignore", UserWarning)
    find(ag.datasets.ecoli(n_genes=100), "annggm")
    parts = {
        "regulons": lambda: list(regulons(methods)),
        "classes": lambda: classes(methods),
        "broad": lambda: pd.DataFrame(broad()).groupby(["data", "modules"], sort=False).agg(["mean", "min"]),
        "noise": noise,
        "cells": interferon,
        "time": lambda: {
            "seconds": {
                method: find(ag.datasets.bladder(n_genes=10_000), method)[1] for method in methods[:2]
            }
        },
    }
    common.report_parts(args, parts, "modules")


if __name__ == "__main__":
    main()
