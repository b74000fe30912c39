"""Chaining with scanpy."""

import numpy as np
import pytest
import scanpy as sc
from helpers import assert_same_results, pipeline, reloaded, wrap
from scipy import sparse

import annggm as ag


@pytest.fixture
def cells():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(12), 30)
    rates = np.exp(rng.normal(0.5, 1, 200) + 0.2 * rng.normal(size=(12, 200)))[donor]
    rates[donor % 2 == 1, :5] *= 4
    counts = sparse.csr_matrix(rng.poisson(rates).astype("f4"))
    return wrap(counts, donor=[f"d{k}" for k in donor], group=np.where(donor % 2, "b", "a"))


@pytest.mark.slow
def test_after_preprocessing(cells):
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=50)
    with pytest.warns(UserWarning, match="nested in 'donor'"):
        expected = pipeline(cells[:, cells.var["highly_variable"]].copy())
    with pytest.warns(UserWarning, match="nested in 'donor'"):
        assert_same_results(expected, pipeline(cells, graph={"mask_var": "highly_variable"}))


def test_from_pseudobulk_into_scanpys_readers(cells, tmp_path):
    bulk = sc.get.aggregate(cells, ["donor", "group"], "sum")
    with pytest.raises(ValueError, match="Pass layer=.*'sum'"):
        ag.tl.graph(bulk)
    bulk.X = bulk.layers["sum"].copy()
    sc.pp.normalize_total(bulk)
    sc.pp.log1p(bulk)
    bulk.layers["logged"], bulk.X = bulk.X, None
    bulk = reloaded(pipeline(bulk, graph={"layer": "logged", "kmax": 1}, n_perms=999), tmp_path)
    table = sc.get.rank_genes_groups_df(bulk, None, key="diff")
    assert set(table["names"][:5]) == set(bulk.var_names[:5])
    np.testing.assert_array_equal(table["pvals"], bulk.var["diff_de_pval"][table["names"]])
    np.testing.assert_allclose(table["logfoldchanges"][:5], 2, atol=0.6)
    assert sc.get.rank_genes_groups_df(bulk, "b", key="diff").equals(table)
    ax = sc.pl.rank_genes_groups(bulk, key="diff", n_genes=5, show=False)[0]
    assert (ax.get_title(), [text.get_text() for text in ax.texts]) == ("b vs. a", list(table["names"][:5]))


def test_the_most_lowered_genes_of_a_type_are_ones_that_it_tested():
    cells = ag.sim.cells(n_genes=60)
    counts = cells.X.toarray()
    counts[cells.obs["cell_type"] == "A", 50:] = 0
    cells.X = counts
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    ranked = sc.get.rank_genes_groups_df(cells, "A", key="pseudobulk_de")
    expected = ag.get.pseudobulk_de_df(cells, "A").sort_values("score", ascending=False)["gene"]
    assert len(ranked) > len(expected)
    assert ranked["names"][-20:].tolist() == expected[-20:].tolist()
    assert ranked["names"][:20].tolist() == expected[:20].tolist()
