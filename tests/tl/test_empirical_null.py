"""The scores of DC and drivers, judged against their own median."""

import warnings

import anndata
import numpy as np
import pytest
from helpers import GROUPS, correlated, outside, wrap
from scipy import stats

import annggm as ag


def with_followers(n=40, p=400, seed=0):
    """Every gene moves a little, in a way that no other predicts; and three move far."""
    rng = np.random.default_rng(seed)
    adata = wrap(correlated(rng, n, p))
    adata.X[1::2] += 0.35 * rng.normal(size=p)
    adata.X[1::2, :15:5] += 5
    return adata


def with_network(adata):
    ag.tl.graph(adata, "~ group")
    ag.tl.precision(adata, method="regression")
    return adata


def test_pvalues_are_ranks_of_the_scores_over_their_medians():
    adata = wrap(correlated(np.random.default_rng(2), 15, 200))
    sizes = []
    for sample in range(15):
        adata.obs["group"] = np.where(np.arange(15) == 14 - sample, "b", "a")
        ag.tl.drivers(adata, GROUPS)
        sizes.append(adata.var["drivers_score"].abs().to_numpy())
    medians = np.median(sizes, axis=1)
    *null, observed = sizes / medians[:, None]
    expected = (1 + (np.ravel(null) >= observed[:, None] - 1e-9).sum(axis=1)) / (1 + 14 * 200)
    inside = ~adata.var["drivers_pval_extended"]
    np.testing.assert_allclose(adata.var["drivers_pval"][inside], expected[inside])
    assert adata.uns["drivers"]["inflation"] == pytest.approx(medians[-1] / medians[:-1].mean())


@pytest.mark.parametrize("contrast", [GROUPS, "three"])
def test_only_pvalues_and_calls_change(contrast):
    adata = with_followers()
    adata.obs["three"] = np.where(np.arange(40) % 4 == 0, "c", adata.obs["group"])
    if contrast == "three":
        adata.X[::4] += 0.45 * np.random.default_rng(5).normal(size=400)
    design = "~ three" if contrast == "three" else "~ group"
    with_network(adata)
    for key, is_on in (("on", True), ("off", False)):
        options = {"design": design, "empirical_null": is_on}
        ag.tl.differential(adata, contrast, n_perms=499, n_refits=10, key_added=key, **options)
        ag.tl.drivers(adata, contrast, key_added=f"{key}_drivers", **options)
    var = adata.var
    for name in ("dc_score", "dc_pval_conditional", "de_pval", "drivers_score"):
        np.testing.assert_array_equal(var[f"on_{name}"], var[f"off_{name}"])
    for calls in ("dc", "drivers_called"):
        assert var[f"on_{calls}"][:15:5].all()
        assert var[f"on_{calls}"][15:].sum() <= 8
    assert var["off_dc"][15:].sum() > 8
    assert (var["on_drivers_pval"] != var["off_drivers_pval"]).mean() > 0.9
    assert adata.uns["on"]["dc_inflation"] > 1.15
    assert "dc_inflation" not in adata.uns["off"]


def test_the_published_pvalues_stay():
    adata = with_network(with_followers())
    pvalues = []
    for is_on in (True, False):
        with pytest.warns(UserWarning, match="published p-values|joined by chance"):
            ag.tl.differential(adata, GROUPS, n_perms=499, n_refits=0, empirical_null=is_on)
        pvalues.append(adata.var["diff_dc_pval"].to_numpy())
    np.testing.assert_array_equal(*pvalues)


@pytest.mark.parametrize("n", [8, 40])
def test_dc_from_a_reference_is_deflated_too(n):
    reference = ag.tl.graph(wrap(correlated(np.random.default_rng(1), 100, 400)), copy=True)
    adata = with_followers(n)
    adata.X[1::2] += 0.4 * np.random.default_rng(3).normal(size=400)
    for key, is_on in (("on", True), ("off", False)):
        options = {"reference": reference, "n_perms": 999, "empirical_null": is_on}
        ag.tl.differential(adata, GROUPS, design="~ group", key_added=key, **options)
    assert (adata.var["on_dc_pval"] >= adata.var["off_dc_pval"]).all()
    assert adata.var["on_dc"][:15:5].all()
    assert adata.var["on_dc"][15:].sum() <= 8 < adata.var["off_dc"][15:].sum()
    assert stats.kstest(adata.var["on_dc_pval"][15:], "uniform").pvalue > 0.01


def test_a_short_list_modules_and_called_genes_are_not_scaled():
    def is_scaled(adata, **options):
        ag.tl.drivers(adata, GROUPS, n_perms=20, **options)
        return adata.uns["drivers"]["params"]["empirical_null"]

    adata = wrap(correlated(np.random.default_rng(0), 60, 1500))
    assert is_scaled(adata[:, :200].copy())
    assert not is_scaled(adata[:, :199].copy())

    ag.tl.graph(adata, "~ group")
    ag.tl.modules(adata, min_size=3)
    scores = ag.get.module_scores(adata)
    assert scores.n_vars > 200
    assert not is_scaled(scores)

    adata = with_followers(p=600)
    adata.X[1::2, :300] += 4
    ag.tl.differential(adata, GROUPS, design="~ group")
    assert is_scaled(adata)
    assert not is_scaled(adata, mask_var="diff_de")
    assert not is_scaled(adata[:, adata.var["diff_de"]].copy())


@pytest.mark.simulation
@pytest.mark.parametrize(("labels", "most"), [("from one gene", 8), ("shuffled", 6)])
def test_false_calls_on_real_arrays(labels, most):
    values = ag.datasets.bladder(n_genes=1000).X.astype(float)
    calls = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        gene = rng.integers(1000)
        cause = values[:, gene] / values[:, gene].std() + 0.5 * rng.normal(size=57)
        if labels == "shuffled":
            cause = rng.permutation(cause)
        adata = wrap(values, group=np.where(cause > np.median(cause), "b", "a"))
        with warnings.catch_warnings(action="ignore"):
            ag.tl.differential(with_network(adata), GROUPS, n_perms=199, n_refits=5)
            ag.tl.drivers(adata, GROUPS, n_perms=40)
        calls.append(adata.var[["diff_dc", "drivers_called"]].drop(adata.var_names[gene]).sum())
    assert (np.mean(calls, axis=0) <= most).all()
    assert (np.mean(calls, axis=0) > 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_esr1_stays_a_dc_call():
    adata = anndata.read_h5ad(outside("breast_er.h5ad"))
    ag.tl.graph(adata, "~ er")
    ag.tl.precision(adata, method="regression")
    ag.tl.differential(adata, ("er", "ER+", "ER-"), n_perms=999, n_refits=5)
    assert adata.var["diff_dc"]["ESR1"]
    assert adata.var["diff_dc"].sum() < 20
