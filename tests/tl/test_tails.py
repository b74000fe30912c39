"""P-values below the floor of the permutations."""

import anndata
import numpy as np
import pytest
from helpers import outside, pipeline, toy, wrap
from simulated import calls, counts, logged, study, warned

import annggm as ag


@pytest.mark.parametrize("groups", ["ab" * 7, "abc" * 3, "ab" * 10])
def test_the_floor_loses_no_obvious_gene(groups):
    adata = logged(study(list(groups), changed=20, fold=8, genes=2000))
    calls(adata, correction="fdr_bh", n_perms=20_000, method="permutation" if "c" in groups else "auto")
    assert adata.var["diff_de"][:20].all()
    assert adata.var["diff_de"][20:].sum() <= 5


def test_a_covariate_does_not_lift_obvious_genes_off_the_floor():
    age = np.random.default_rng(3).normal(size=16)
    adata = logged(study(list("ab" * 8), changed=3, fold=30, genes=6000, age=age))
    calls(adata, "~ age + group", correction="fdr_bh", n_perms=20_000, method="permutation")
    assert adata.uns["diff"]["params"]["test"] == "permutation"
    assert adata.var["diff_de"][:3].all()


@pytest.mark.parametrize(("males", "females"), [(5, 5), (10, 10), (20, 20), (29, 40)])
def test_more_samples_keep_the_y_genes(males, females):
    adata = anndata.read_h5ad(outside("pickrell.h5ad"))
    rows = [np.flatnonzero(adata.obs["sex"] == sex) for sex in ("male", "female")]
    adata = ag.pp.normalize_counts(adata[[*rows[0][:males], *rows[1][:females]]], "~ sex", copy=True)
    calls(adata, "~ sex", ("sex", "male", "female"), correction="fdr_bh", n_perms=20_000)
    assert adata.var.loc["ENSG00000129824", "diff_de"]


def test_only_pvalues_at_the_floor_are_extended_and_they_follow_the_scores():
    adata = toy(40, 200)
    adata.X[1::2, :10] += np.arange(10)
    var = pipeline(adata, n_perms=999, test="permutation").var
    counted = var["diff_de_pval"] * 1000
    assert (np.isclose(counted, counted.round()) & (counted > 0.99) == ~var["diff_de_pval_extended"]).all()
    for test in ("de", "dc"):
        extended = var[var[f"diff_{test}_pval_extended"]].sort_values(f"diff_{test}_score", key=abs)
        assert len(extended) > 1
        assert (np.diff(extended[f"diff_{test}_pval"]) < 0).all()
        assert (extended[f"diff_{test}_pval"] < 1 / 1000).all()
    assert var["diff_dc_pval_conditional"].min() == 1 / 1000


@pytest.mark.parametrize("sizes", [(10, 10), (4, 26)])
@pytest.mark.simulation
def test_the_extended_tail_holds_on_skewed_counts(sizes):
    rng, found = np.random.default_rng(0), []
    for run in range(40):
        values = np.log2(counts(rng, np.zeros((sum(sizes), 2000)), level=1, dispersion=2) + 1)
        adata = wrap(values, group=np.repeat(["a", "b"], sizes))
        with warned():
            calls(adata, n_perms=49, method="permutation", log_base=2, rng=run)
        found.append([(adata.var["diff_de_pval"] <= allowed / 2000).sum() for allowed in (0.5, 4)])
    assert (np.mean(found, axis=0) <= np.array([0.5, 4]) + 3 * np.sqrt(np.array([0.5, 4]) / 40)).all()
    assert np.mean(found, axis=0)[1] > 1
