"""Write ecoli.npz from PRECISE, as the wheel of pymodulon 0.2.1 holds it. Give the wheel's path."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

with zipfile.ZipFile(sys.argv[1]) as wheel:
    values, genes, samples = (
        pd.read_csv(wheel.open(f"pymodulon/data/ecoli/{name}.csv"), index_col=0)
        for name in ("log_tpm", "gene_table", "sample_table")
    )
genes, samples = genes.loc[values.index], samples.loc[values.columns]
labels = {
    "project": "project", "condition": "condition", "strain": "Strain Description", "medium": "Base Media",
    "carbon_source": "Carbon Source (g/L)", "evolved": "Evolved Sample",
}  # fmt: skip

np.savez_compressed(
    Path(__file__).with_name("ecoli.npz"),
    X=np.ascontiguousarray(values.to_numpy(np.float32).T),
    genes=values.index.to_numpy(str),
    samples=samples.index.to_numpy(str),
    **{name: samples[column].fillna("").to_numpy(str) for name, column in labels.items()},
    **{
        f"var_{name}": genes[column].fillna("").to_numpy(str)
        for name, column in {"symbol": "gene_name", "operon": "operon", "cog": "COG"}.items()
    },
)
