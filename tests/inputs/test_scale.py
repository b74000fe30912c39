"""Whether values are logged, and to which base."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import CASES, clean_counts, pipeline, toy, wrap

import annggm as ag
from annggm._inputs.logarithm import find_log_base

COUNTS = clean_counts().T.astype(float)


def fold_changes(adata, **options):
    pipeline(
        adata,
        contrast=("group", "drug", "ctrl"),
        graph={"kmax": 0, "layer": options.pop("layer", None)},
        n_perms=999,
        **options,
    )
    return sc.get.rank_genes_groups_df(adata, None, key="diff").set_index("names")["logfoldchanges"][
        COUNTS.columns
    ]


def study(values):
    return anndata.AnnData(values.copy(), obs=pd.read_csv(CASES / "samples.csv", index_col=0))


@pytest.mark.parametrize("values", [COUNTS + 0.5, COUNTS / 37, COUNTS * 1e4 + 0.1, COUNTS - 100.5])
def test_unlogged_values_are_recognised(values):
    with pytest.warns(UserWarning, match="not logged"):
        ag.tl.graph(study(values))


@pytest.mark.parametrize("base", [2, np.e, 10])
@pytest.mark.parametrize("scaled", [False, True])
def test_the_base_is_proven_by_the_values(base, scaled):
    values = COUNTS.div(COUNTS.sum(axis=1), axis=0) * 1e5 if scaled else COUNTS
    adata = study(np.log1p(values) / np.log(base))
    adata.uns["log1p"] = {"base": 5}  # left over from something else
    np.testing.assert_allclose(
        fold_changes(adata), np.log2(values[6:] + 1).mean() - np.log2(values[:6] + 1).mean()
    )
    assert adata.uns["diff"]["params"]["log_base_source"] == "inferred"


def test_the_base_is_given_recorded_or_assumed():
    values = np.log(COUNTS + np.random.default_rng(0).random(COUNTS.shape))
    expected = (values[6:].mean() - values[:6].mean()) / np.log(2)
    np.testing.assert_allclose(fold_changes(study(values), log_base=np.e), expected)
    adata = study(values)
    assert find_log_base(adata, None)[:2] == (2, "assumed")
    adata.uns["log1p"] = {"base": None}
    np.testing.assert_allclose(fold_changes(adata), expected)
    with pytest.warns(UserWarning, match="assumed to be natural.*log_base="):
        fold_changes(study(values - values.min().min()))


def test_real_arrays_prove_no_base():
    arrays = ag.datasets.bladder()
    for values in (arrays.X, arrays.X.round(3), arrays.X.round(1), arrays.X[:, :50], toy().X):
        assert find_log_base(wrap(values), None)[:2] == (2, "assumed")


@pytest.mark.filterwarnings(
    "ignore:.*duplicates? another", "ignore:No DE p-value", "ignore:.*not independent"
)
def test_fold_changes_agree_with_scanpys_on_its_own_cells():
    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    adata = adata[adata.obs["bulk_labels"].isin(["Dendritic", "CD14+ Monocyte"])].copy()
    adata = adata[:, adata.to_df().std() > 0].copy()
    with pytest.warns(UserWarning, match=r"follow sequencing depth.*log\(n_counts\)"):
        pipeline(adata, "~ bulk_labels", ("bulk_labels", "Dendritic", "CD14+ Monocyte"), graph={"kmax": 0})
    sc.tl.rank_genes_groups(adata, "bulk_labels", groups=["Dendritic"], reference="CD14+ Monocyte")
    ours, theirs = (
        sc.get.rank_genes_groups_df(adata, "Dendritic", key=key).set_index("names")["logfoldchanges"][
            adata.var_names
        ]
        for key in ("diff", "rank_genes_groups")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("depth", [1, 0.02])
def test_means_of_cells_are_refused_with_advice_to_sum(depth):
    cells = ag.sim.cells()
    counts = pd.DataFrame(np.random.default_rng(0).binomial(cells.X.toarray().astype(int), depth))
    counts[0] *= 1 + 3000 * (depth < 1)  # real cells have a few genes beyond any logarithm
    means = counts.groupby(cells.obs["sample"].to_numpy()).mean()
    with pytest.raises(ValueError, match="not whole counts.*sum the cells") as raised:
        ag.pp.normalize_counts(wrap(means.to_numpy()))
    assert "logged" not in str(raised.value)
