"""The studies on which the whole command is timed, each with its design and flags."""

import subprocess
import tempfile
from pathlib import Path

import anndata
import common
import numpy as np
import pandas as pd

import annggm as ag


def leukaemia():
    """Chiaretti et al.'s 128 arrays of B- and T-cell leukaemias, from Debian's r-bioc-all."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "all.csv")
        table = "data.frame(lineage=substr(ALL$BT, 1, 1), t(Biobase::exprs(ALL)), check.names=FALSE)"
        code = f"suppressMessages(library(ALL)); data(ALL); write.csv({table}, '{path}')"
        subprocess.run(["Rscript", "-e", code], check=True, capture_output=True)
        values = pd.read_csv(path, index_col=0, dtype={0: str})
    obs = values[["lineage"]]
    return anndata.AnnData(values.drop(columns="lineage"), obs=obs)


def lymphoblastoid():
    """The raw counts of two laboratories' 129 cell lines."""
    parts = {name: anndata.read_h5ad(common.DATA / f"{name}.h5ad") for name in ("pickrell", "montgomery")}
    return anndata.concat(parts, label="laboratory", index_unique="_")


def simulated(n, p):
    """A cohort of logged values, of which 5% of the genes differ between two groups.

    Twenty factors of falling strength touch all genes, as tissue content and batches do. Each gene also
    follows one regulator, and the regulators' shares fall as 1 / rank, so that the first are large hubs.
    """
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((20, p)) * 0.5 / np.arange(1, 21)[:, None] ** 0.7
    values = rng.standard_normal((n, 20)) @ loadings + rng.standard_t(8, (n, p)) * 0.6
    n_regulators = p // 25
    shares = 1 / (10 + np.arange(n_regulators))
    leaders = rng.choice(n_regulators, p - n_regulators, p=shares / shares.sum())
    values[:, n_regulators:] += values[:, leaders] * rng.uniform(-0.8, 0.8, leaders.size)

    is_treated = np.arange(n) % 2 == 1
    values[is_treated] += rng.normal(0, 0.8, p) * (rng.random(p) < 0.05)
    values = values * rng.lognormal(-0.7, 0.3, p) + rng.normal(8, 1.5, p)
    obs = pd.DataFrame({"group": np.where(is_treated, "treated", "control")}).rename(index="s{}".format)
    var = pd.DataFrame(index=[f"gene_{number}" for number in range(p)])
    return anndata.AnnData(values.astype("f4"), obs=obs, var=var)


def airway():
    return ag.read_table(common.DATA / "airway/counts.csv.gz", common.DATA / "airway/samples.csv.gz")


def outside(name):
    return lambda: anndata.read_h5ad(common.DATA / f"{name}.h5ad")


TREATED = "--contrast group treated control"
STUDIES = {
    "leukaemia": (leukaemia, "~ lineage", "--contrast lineage T B"),
    "cohort": (lambda: simulated(100, 17_000), "~ group", TREATED),
    "hubs": (lambda: simulated(300, 15_000), "~ group", TREATED),
    "airway": (airway, "~ cell + dex", "--contrast dex trt untrt"),
    "bladder": (ag.datasets.bladder, "~ cancer", "--contrast cancer Cancer Normal"),
    "smoking": (common.smoking, "~ smoking", "--contrast smoking current never"),
    "lymphoblastoid": (lymphoblastoid, "~ laboratory + sex", "--contrast sex male female"),
    "prostate": (outside("tcga_prostate_counts"), "~ erg", "--contrast erg"),
    "mammary": (outside("mouse_mammary"), "~ group", "--each group --gene-sets go"),
    "screen": (outside("l1000_shrna"), "~ target", "--each target rest"),
}
