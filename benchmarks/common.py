"""What the benchmarks share: their data, their output, and the unit of time."""

import argparse
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

import annggm as ag

ROOT = Path(__file__).parents[1]
# The folder with the files that cannot be redistributed; docs/contributing.md lists them.
DATA = Path(os.environ.get("ANNGGM_DATA", ROOT / "outside-data"))
OUTPUT = ROOT / "benchmarks" / "output"
KANG = "kang_8donors.h5ad"
RECOMMENDED = {"method": "lasso", "gamma": 0.6, "fdr": 0.05}


def parser(description, *parts):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=OUTPUT, help="the folder for tables and figures")
    if parts:
        made.add_argument("--only", nargs="+", choices=parts, help="the parts to run (default: all)")
    return made


def wanted(args, part):
    return args.only is None or part in args.only


def report_parts(args, parts, prefix):
    """Measure and report those that were asked for."""
    for name, measure in parts.items():
        if wanted(args, name):
            report(measure(), f"{prefix}_{name}", args.out)


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def unit():
    """U: the time of one 4,000 x 4,000 float64 matrix product, as the median of three."""
    matrix = np.random.default_rng(0).random((4000, 4000))
    other = matrix.copy()
    return float(np.median([seconds(np.matmul, matrix, other) for _ in range(3)]))


def peak_gb():
    """This process's peak resident memory. Unlike ru_maxrss, it does not include the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def hardware():
    model = Path("/proc/cpuinfo").read_text().split("model name")[1].split(":")[1].splitlines()[0].strip()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "anndata"))
    return f"{model}, {len(os.sched_getaffinity(0))} cores; Python {platform.python_version()}, {packages}"


def report(table, name, folder, quiet=False):
    """Print a table and save it."""
    table = pd.DataFrame(table)
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv")
    if not quiet:
        print(f"\n## {name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def smoking():
    """Current and never smokers: log2(x + 1), quantile-normalised."""
    adata = ag.datasets.smoking(path=DATA / "GSE994_series_matrix.txt.gz", platform=DATA / "GPL96.txt.gz")
    adata = adata[adata.obs["smoking"] != "former"].copy()
    adata.X = np.log2(adata.X + 1)
    ag.pp.quantile_normalize(adata)
    return adata


def galactose():
    arrays = ag.datasets.galactose(path=DATA / "galactose.csv")
    return ag.pp.stack_replicates(arrays, "condition", replicate_key="replicate")


def most_variable(values, count):
    return values[:, np.sort(np.argsort(-values.var(axis=0))[:count])]


def cohort(name):
    """A study of many samples, as logged values."""
    if name in ("bladder", "ecoli"):
        return getattr(ag.datasets, name)()
    if name == "smoking":
        return smoking()
    adata = anndata.read_h5ad(DATA / f"{name}.h5ad")
    if name in ("pickrell", "montgomery"):
        ag.pp.normalize_counts(adata)
    return adata


def cohort_values(name, n_genes):
    return most_variable(np.array(cohort(name).X, float), n_genes)


def monocytes(n_genes=1500, middling=False):
    """Kang's CD14 monocytes, log-normalised, with the most variable or middling genes and their counts."""
    import scanpy as sc

    cells = anndata.read_h5ad(DATA / KANG)
    cells = cells[cells.obs["cell_type"].str.contains("CD14")].copy()
    cells.obs["depth"] = np.ravel(cells.X.sum(axis=1))
    cells.obs["log_depth"] = np.log(cells.obs["depth"])
    sc.pp.filter_genes(cells, min_cells=20)
    cells.layers["counts"], cells.X = cells.X.copy(), cells.X.astype("f4")
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    if middling:
        first = (cells.n_vars - n_genes) // 2
        return cells[:, np.argsort(-np.ravel(cells.X.mean(axis=0)))[first : first + n_genes]].copy()
    sc.pp.highly_variable_genes(cells, n_top_genes=n_genes, subset=True)
    return cells


def null_cells(cells, rng, within=None):
    """Independent genes: each one's count / depth is permuted, and counts are drawn at the true depths."""
    depth = cells.obs["depth"].to_numpy(float)[:, None]
    rates = cells.layers["counts"].toarray() / depth
    for rows in (
        [np.arange(cells.n_obs)]
        if within is None
        else cells.obs.groupby(within, observed=True).indices.values()
    ):
        rates[rows] = rng.permuted(rates[rows], axis=0)
    return anndata.AnnData(
        np.log1p(rng.poisson(rates * depth) / depth * 1e4), obs=cells.obs, var=cells.var[[]]
    )
