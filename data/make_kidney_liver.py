"""Write kidney_liver.npz from Bioconductor's NOISeq (Debian: r-bioc-noiseq)."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

EXPORT = 'data(Marioni, package = "NOISeq"); write.csv(mycounts)'
counts = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", EXPORT])), index_col=0)
labels = counts.columns.str.extract(r"(?P<run>R\d)L\d(?P<tissue>\w+)")

np.savez_compressed(
    Path(__file__).with_name("kidney_liver.npz"),
    X=np.ascontiguousarray(counts.to_numpy(np.int32).T),
    genes=counts.index.to_numpy(str),
    samples=counts.columns.to_numpy(str),
    **{name: labels[name].to_numpy(str) for name in ("tissue", "run")},
)
