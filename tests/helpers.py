"""Data and slow, obvious computations that tests share."""

import contextlib
import copy
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import strategies as st
from scipy import sparse

import annggm as ag

TESTS = Path(__file__).parent
GROUPS = ("group", "b", "a")
QUICK = {"n_perms": 199, "n_refits": 10}


def outside(name):
    """A public file that cannot be shipped. docs/contributing.md says where to get each."""
    if not os.environ.get("ANNGGM_DATA"):
        pytest.skip("needs outside data, in the folder that ANNGGM_DATA names")
    if not (path := Path(os.environ["ANNGGM_DATA"], name)).exists():
        pytest.skip(f"ANNGGM_DATA has no {name}")
    return path


def reference(name):
    return pd.read_csv(next((TESTS / "reference").glob(f"{name}.csv*")), index_col=0)


def correlated(rng, n, p):
    """Genes in correlated runs of five."""
    values = rng.normal(size=(n, p))
    for j in range(p):
        if j % 5:
            values[:, j] = 0.8 * values[:, j - 1] + 0.6 * values[:, j]
    return values


def wrap(values, **obs):
    n, p = values.shape
    obs = {"group": ["a", "b"] * (n // 2) + ["a"] * (n % 2)} | obs
    frame = pd.DataFrame(obs, index=[f"s{k:03}" for k in range(n)])
    return AnnData(values, obs=frame, var=pd.DataFrame(index=[f"g{k:03}" for k in range(p)]))


def toy(n=30, p=40, seed=0, **obs):
    adata = wrap(correlated(np.random.default_rng(seed), n, p), **obs)
    adata.X[1::2, : min(p, 3)] += 2.5
    return adata


def pipeline(adata, design="~ group", contrast=GROUPS, *, method="mle", graph=None, test="auto", **options):
    ag.tl.graph(adata, design, **({"kmax": 2} | (graph or {})))
    ag.tl.precision(adata, method=method)
    ag.tl.differential(adata, contrast, method=test, **(QUICK | options))
    return adata


def residuals(values, design):
    values, design = np.asarray(values, float), np.asarray(design, float)
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def dummies(*columns):
    return np.column_stack([pd.get_dummies(np.asarray(column)).to_numpy(float) for column in columns])


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def snapshot(adata):
    slots = {name: dict(getattr(adata, name)) for name in ("uns", "varp", "varm", "obsp", "layers")}
    return copy.deepcopy(slots | {"var": adata.var, "obs": adata.obs, "X": adata.X})


def assert_same(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, pd.DataFrame):
        assert list(a.index) == list(b.index)
        assert_same(*({name: frame[name].tolist() for name in frame} for frame in (a, b)))
    elif isinstance(a, np.ndarray) and a.dtype.names:
        assert a.dtype.names == b.dtype.names
        assert a.tolist() == b.tolist() or str(a.tolist()) == str(b.tolist())
    elif isinstance(a, list):
        np.testing.assert_equal(a, b)
    else:
        np.testing.assert_array_equal(dense(a), dense(b))


def assert_same_results(a, b, rtol=1e-5):
    """The same graph, statistics and p-values, gene by gene."""
    b = b[:, a.var_names]
    assert (a.varp["ggm_graph"] != b.varp["ggm_graph"]).nnz == 0
    for name in ("de_score", "dc_score", "t_component"):
        np.testing.assert_allclose(a.var[f"diff_{name}"], b.var[f"diff_{name}"], rtol=rtol, atol=10 * rtol)
    for name in ("de_pval", "dc_pval", "dc_pval_conditional"):
        np.testing.assert_allclose(a.var[f"diff_{name}"], b.var[f"diff_{name}"], atol=rtol * 100)
    assert a.uns["diff"]["pval"] == b.uns["diff"]["pval"]


def reloaded(adata, folder):
    import anndata

    adata.copy().write_h5ad(folder / "saved.h5ad")
    return anndata.read_h5ad(folder / "saved.h5ad")


def galactose():
    arrays = ag.datasets.galactose(path=outside("galactose.csv"))
    return ag.pp.stack_replicates(arrays, "condition", replicate_key="replicate")


def stacked(adata):
    """Replicates x conditions x genes."""
    return np.array([adata.layers[name] for name in sorted(filter(None, adata.layers))])


def simulated_in_r():
    """The replicates that tests/reference/make.R made, correlated."""
    table = reference("replicates")
    layers = {f"rep_{k + 1}": part for k, part in enumerate(table.to_numpy().T.reshape(3, 14, -1))}
    adata = AnnData(layers["rep_1"], var=table[[]], layers=layers)
    return ag.tl.correp(adata, copy=True)


PIECES = st.sampled_from(
    [*'\t,;"\n\r .#-\0', "gene", "1", "2,5", "NA", "é", "x", "#1.2\n", "sep=", "\n!", "ID_REF\t"]
)


@contextlib.contextmanager
def clear_errors(path):
    try:
        yield
    except ValueError as error:
        if path.name not in str(error) and "Column" not in str(error):
            raise


CASES = TESTS / "cases"


def clean_counts():
    """Genes x samples."""
    return pd.read_csv(CASES / "counts.tsv", sep="\t", index_col=0)
