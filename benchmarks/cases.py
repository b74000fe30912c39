"""The timed cases. speed.py runs each in a process of its own, so that peak memory is the case's."""

import gzip
import json
import resource
import subprocess
import sys
from functools import partial
from pathlib import Path

import anndata
import common
import numpy as np
import pandas as pd
import studies
from common import seconds
from scipy import sparse

import annggm as ag

CANCER = ("cancer", "Cancer", "Normal")


def warm_up():
    """Compile, or load from the cache, so that the times leave compilation out."""
    adata = ag.datasets.bladder(n_genes=300)
    ag.tl.graph(adata, "~ cancer")
    ag.tl.precision(adata)
    ag.tl.differential(adata, CANCER, n_perms=200, n_refits=2)


def fit(adata, design="~ 1", method="mle", **options):
    found = {"graph s": seconds(ag.tl.graph, adata, design, **options)}
    found["precision s"] = seconds(ag.tl.precision, adata, method=method)
    record = adata.uns["ggm"]["fit"]
    return (
        found
        | {"edges": int(adata.var["ggm_degree"].sum() // 2)}
        | {name: record[name] for name in ("n_iter", "max_error", "converged")}
    )


def warm_up_command(folder):
    """The same for all that the command runs."""
    small = folder / "small"
    small.mkdir(exist_ok=True)
    studies.simulated(60, 1000).write_h5ad(small / "cohort.h5ad")
    return command(small, "cohort")


def first_call(_folder):
    return {"first s": seconds(warm_up), "second s": seconds(warm_up)}


def bladder(_folder):
    adata = ag.datasets.bladder()
    return fit(adata, "~ cancer", kmax=3) | {"differential s": seconds(ag.tl.differential, adata, CANCER)}


def ecoli(_folder):
    return fit(ag.datasets.ecoli())


def smoking(_folder):
    return fit(common.smoking(), "~ smoking", kmax=2)


def pbmc(_folder):
    import scanpy as sc

    return fit(sc.datasets.pbmc68k_reduced().raw.to_adata())


def simulated(_folder, p, n):
    adata = ag.sim.sample(ag.sim.precision(p, 10), n)
    ag.tl.graph(adata[:, : n + 1].copy())
    return fit(adata, kmax=25)


def write_cells(path, n=100_000, p=5000):
    """Poisson counts at about 10% density, with a library size and 50 gene programmes.

    `path` gets their logarithms. A file beside it gets the counts, with donors and cell types.
    """
    rng = np.random.default_rng(0)
    base, programme = rng.normal(-2.95, 1, p), rng.integers(50, size=p)
    loading, bands = rng.uniform(0, 1, p), []
    for _ in range(n // 2000):
        rates = np.exp(
            base + rng.normal(0, 0.3, (2000, 1)) + rng.normal(size=(2000, 50))[:, programme] * loading + 0.1
        )
        bands.append(sparse.csr_matrix(rng.poisson(rates).astype("f4")))
    counts = sparse.vstack(bands, format="csr")
    anndata.AnnData(counts.log1p()).write_h5ad(path)
    donors = rng.integers(40, size=n)
    labels = {"donor": donors, "condition": donors % 2, "cell_type": rng.integers(20, size=n)}
    obs = pd.DataFrame(labels).astype(str).astype("category").rename(index=str)
    anndata.AnnData(counts, obs=obs).write_h5ad(path.with_suffix(".counts.h5ad"))


def cells(folder, storage):
    adata = anndata.read_h5ad(folder / "cells.h5ad", backed=None if storage == "memory" else "r")
    held = sum(part.nbytes for part in (adata.X.data, adata.X.indices)) / 1e9 if storage == "memory" else 0
    density = adata.X.nnz / np.prod(adata.shape) if storage == "memory" else None
    if storage == "dask":
        lazy = anndata.experimental.read_elem_lazy(adata.file["X"], chunks=(5000, adata.n_vars))
        found = fit(anndata.AnnData(lazy, obs=adata.obs, var=adata.var))
    else:
        found = fit(adata)
    if storage == "backed":
        found["edge test s"] = seconds(ag.tl.edge_test, adata)
    return found | {"X GB": held, "density": density}


def million(folder):
    adata = anndata.read_h5ad(folder / "million.h5ad", backed="r")
    return fit(adata, fdr=0.05) | {
        "partners s": seconds(ag.tl.partners, adata),
        "modules s": seconds(ag.tl.modules, adata),
        "modules": adata.var["modules"].nunique(),
    }


def million_by_type(folder):
    adata = anndata.read_h5ad(folder / "million.counts.h5ad", backed="r")
    elapsed = seconds(
        ag.tl.pseudobulk_de, adata, "cell_type", "condition", sample="donor", design="~ condition"
    )
    return {"pseudobulk_de s": elapsed, "tests": len(ag.get.pseudobulk_de_df(adata))}


def leukaemia(_folder):
    return fit(studies.leukaemia(), kmax=3)


def pairs(_folder):
    rng, found = np.random.default_rng(0), {}
    for n_donors in (15, 50, 100, 200):  # the first compiles
        obs = pd.DataFrame({"donor": np.arange(2 * n_donors) // 2, "group": ["a", "b"] * n_donors})
        adata = anndata.AnnData(rng.normal(8, 1, (2 * n_donors, 2000)), obs=obs.astype(str).rename(index=str))
        options = {"design": "~ donor + group", "method": "permutation"}
        found[f"{n_donors} donors s"] = seconds(ag.tl.differential, adata, "group", **options)
    return found


def command(folder, study):
    """`annggm run` at its defaults, in a process of its own, on the file that speed.py has written."""
    _, design, flags = studies.STUDIES[study]
    run = ["run", f"{study}.h5ad", "--design", design, *flags.split(), "--out", study, "--overwrite"]
    options = {"cwd": folder, "check": True, "capture_output": True}
    elapsed = seconds(subprocess.run, [sys.executable, "-m", "annggm", *run], **options)
    return {
        "command s": elapsed,
        "peak GB": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9,
    }


def bladder_extras(_folder):
    ag.tl.modules(adata := ag.tl.graph(ag.datasets.bladder(n_genes=300), "~ cancer", fdr=0.05, copy=True))
    ag.tl.rewiring(adata, CANCER)
    found = {"graph s": seconds(ag.tl.graph, adata := ag.datasets.bladder(), "~ cancer")}
    found |= {"modules s": seconds(ag.tl.modules, adata), "GB so far": common.peak_gb()}
    return found | {
        "edge test s": seconds(ag.tl.edge_test, adata),
        "rewiring s": seconds(ag.tl.rewiring, adata, CANCER),
    }


def growth(_folder, n, p):
    adata = independent_runs(n, p)
    return fit(adata, "~ group", "regression", kmax=3) | {
        "differential s": seconds(ag.tl.differential, adata, "group")
    }


def independent_runs(n, p):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n, p), "f4") + np.repeat(rng.standard_normal((n, p // 5), "f4"), 5, axis=1)
    return anndata.AnnData(values, obs=pd.DataFrame({"group": ["a", "b"] * (n // 2)}).rename(index=str))


def wide(_folder):
    adata = independent_runs(100, 200_000)
    # The threshold is 4 / 200,000, which 20,000 permutations cannot reach.
    return fit(adata, "~ group") | {
        "differential s": seconds(ag.tl.differential, adata, "group", n_perms=100_000),
        "partners s": seconds(ag.tl.partners, adata, "~ group"),
    }


def voom(_folder):
    """The prostate cohort's depths differ enough for the weights. A first call leaves the imports out."""
    adata = studies.STUDIES["prostate"][0]()
    ag.pp.normalize_counts(adata, "~ erg")
    times = [seconds(ag.tl.differential, adata, "erg", design="~ erg") for _ in range(4)]
    return {"differential s": np.median(times[1:])}


def warm_up_correp():
    adata = ag.tl.correp(ag.sim.replicates(n_pairs=3), copy=True)
    ag.tl.correp_test(adata)
    ag.tl.correp_test(adata, method="lrt")
    ag.tl.correp_ci(adata, n_boot=40)
    ag.tl.correp_cluster(adata, 2)


def correp_dense(_folder):
    adata = ag.sim.replicates(20, 4, n_pairs=10_000)
    times = [(seconds(ag.tl.correp, adata, copy=True), seconds(np.corrcoef, adata.X.T)) for _ in range(3)]
    return dict(zip(("correp s", "corrcoef s"), np.median(times, axis=0), strict=True))


def correp_top_k(_folder):
    return {"correp s": seconds(ag.tl.correp, ag.sim.replicates(20, 4, n_pairs=10_000), top_k=50)}


def correp_inference(_folder):
    adata = ag.tl.correp(common.galactose(), copy=True)
    found = {
        f"{method} s": seconds(ag.tl.correp_test, adata, method=method) for method in ("lrt", "permutation")
    }
    return found | {
        f"{method} s": seconds(ag.tl.correp_ci, adata, method=method) for method in ("jackknife", "bootstrap")
    }


def correp_diana(folder):
    adata = ag.tl.correp(ag.sim.replicates(20, 4, n_pairs=2500), copy=True)
    (1 - adata.varp["correp"]).tofile(folder / "distances.bin")
    return {"diana s": seconds(ag.tl.correp_cluster, adata, 4)}


def write_tables(folder):
    """GSE994's table, and ten copies of it: stacked, and side by side."""
    table = pd.read_csv(common.DATA / "GSE994_series_matrix.txt.gz", sep="\t", comment="!", index_col=0)
    tall = pd.concat([table.add_suffix(f"_{k}", axis=0) for k in range(10)])
    broad = pd.concat([table.add_suffix(f"_{k}", axis=1) for k in range(10)], axis=1)
    for name, frame in (("single", table), ("tall", tall), ("broad", broad)):
        with gzip.open(folder / f"{name}.txt.gz", "wt", compresslevel=1) as file:
            frame.to_csv(file, sep="\t", float_format="%.3f")


def reading(folder, name, reader):
    before = common.peak_gb()
    return {
        "read s": seconds(getattr(ag, reader), folder / f"{name}.txt.gz"),
        "added GB": common.peak_gb() - before,
    }


NETWORK = {
    "bladder": bladder,
    "bladder, extras": bladder_extras,
    "leukaemia": leukaemia,
    "smoking": smoking,
    "pairs": pairs,
    "ecoli": ecoli,
    "pbmc68k_reduced": pbmc,
    "simulated 5,000": partial(simulated, p=5000, n=500),
    "simulated 20,000": partial(simulated, p=20_000, n=500),
    **{f"cells, {storage}": partial(cells, storage=storage) for storage in ("memory", "backed", "dask")},
    "million": million,
    "million, cell types": million_by_type,
    "wide": wide,
    "voom": voom,
    **{f"growth, {n} x {p}": partial(growth, n=n, p=p) for n, p in ((60, 3000), (60, 30_000), (600, 3000))},
}
COMMANDS = {f"command, {study}": partial(command, study=study) for study in studies.STUDIES}
CORREP = {case.__name__: case for case in (correp_dense, correp_top_k, correp_inference, correp_diana)}
READING = {
    f"{reader}, {name}": partial(reading, name=name, reader=reader)
    for reader in ("read_table", "read_geo")
    for name in ("single", "tall", "broad")
}

if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    if name in NETWORK:
        warm_up()
        if not name.startswith("bladder"):
            thin = anndata.AnnData(sparse.random(21_000, 1000, 0.01, format="csr", rng=0))
            ag.tl.graph(
                thin if name.startswith(("cells", "million")) else ag.sim.sample(np.eye(10), 200), fdr=0.05
            )
    elif name in CORREP:
        warm_up_correp()
    found = (
        NETWORK | COMMANDS | CORREP | READING | {"first call": first_call, "first command": warm_up_command}
    )[name](folder)
    print(json.dumps({"peak GB": common.peak_gb()} | found))
