"""What the benchmarks share: their data, their output, and the unit of time."""

import argparse
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import annggm as ag

ROOT = Path(__file__).parents[1]
# The folder with the files that cannot be redistributed; docs/contributing.md lists them.
DATA = Path(os.environ.get("ANNGGM_DATA", ROOT / "outside-data"))
OUTPUT = ROOT / "benchmarks" / "output"


def parser(description):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=OUTPUT, help="the folder for tables and figures")
    return made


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


def report(table, name, folder):
    """Print a table and save it."""
    table = pd.DataFrame(table)
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv")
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
