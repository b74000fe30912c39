"""Ten comparisons or more share their permutations and refits. Each is checked against a call of its own."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, correlated, snapshot, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import annggm as ag
from annggm._core.inference import family, joint, overall
from annggm._core.inference.scheme import Scheme
from annggm._core.linear.linear_model import Hypothesis, LinearModel
from annggm._core.linear.residuals import residualize

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNTED = ["de_pval", "de_pval_extended", "dc_pval_conditional", "t_component_pval_conditional"]


def screen(n_levels=24, n_wells=3, p=140, seed=0):
    rng = np.random.default_rng(seed)
    n = n_levels * n_wells
    levels = np.arange(n) % n_levels
    values = correlated(rng, n, p)
    values[np.arange(n), 5 * levels % p] -= 4
    obs = {"target": [f"t{level:02}" for level in levels], "plate": np.arange(n) // n_levels}
    adata = wrap(values, **obs, dose=rng.normal(size=n))
    adata.obs["plate"] = adata.obs["plate"].astype(str)
    return adata


def permuted(adata, contrast, **options):
    options = {"method": "permutation", "n_perms": 300, "n_refits": 20} | options
    return ag.tl.differential(adata, contrast, copy=True, **options)


def counted_calls(monkeypatch, module, name):
    calls = []
    real = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(1) or real(*args, **options))
    return calls


@pytest.mark.parametrize(
    ("design", "against", "options"),
    [
        ("~ target", "rest", {}),
        ("~ target + dose", "t00", {}),
        ("~ target", "t00", {"block": "plate", "variance_by": "plate"}),
    ],
)
def test_shared_permutations_give_each_comparison_its_own_pvalues(design, against, options, monkeypatch):
    adata = screen()
    adata.X[:, 1] = 7
    adata.X[:, 2] = adata.obs["target"] == "t01"  # the design leaves nothing of it
    adata.X[0, 3] = np.nan
    ag.tl.graph(adata, design, kmax=2)
    ag.tl.precision(adata, method="regression")
    contrasts = ag.get.contrasts(adata, "target", against=against)
    passes = counted_calls(monkeypatch, family, "joint_pvalues")
    refits = counted_calls(monkeypatch, family, "pooled_pvalues")
    together = permuted(adata, contrasts, **options)
    assert (len(passes), len(refits)) == (1, 1)

    records = together.uns["diff"]["comparisons"].set_index("comparison")
    for name in list(contrasts)[1::11]:
        alone = permuted(adata, contrasts[name], **options)
        found = ag.get.differential_df(together, comparison=name).sort_index()
        expected = ag.get.differential_df(alone).sort_index()
        exact = expected.columns.intersection([*COUNTED, "dc_score"])
        pd.testing.assert_frame_equal(found[exact], expected[exact], rtol=1e-8)
        # Each pool has 2,700 draws, so its shares have a standard error of 0.01 at most.
        np.testing.assert_allclose(found["dc_pval"], expected["dc_pval"], atol=0.05)
        for entry in ("T", "pval", "pval_conditional", "smallest_pval"):
            assert records.loc[name, entry] == pytest.approx(alone.uns["diff"][entry])


def test_ties_survive_single_precision(monkeypatch):
    adata = screen(p=60)
    adata.X = (np.random.default_rng(0).random(adata.shape) < 0.05) * 0.7 + 5.1
    contrasts = ag.get.contrasts(adata, "target", against="rest")
    double = permuted(adata, contrasts, design="~ target").varm["diff_de_pval"]
    monkeypatch.setattr(joint, "MANY_DRAWS", 0)
    single = permuted(adata, contrasts, design="~ target").varm["diff_de_pval"]
    np.testing.assert_allclose(single, double, rtol=1e-9)


def test_neither_threads_nor_the_size_of_a_family_change_anything(monkeypatch):
    adata = screen(p=60)
    ag.tl.graph(adata, "~ target", kmax=2)
    ag.tl.precision(adata)
    contrasts = ag.get.contrasts(adata, "target", against="rest")
    whole = permuted(adata, contrasts, n_jobs=1)
    assert_same(snapshot(permuted(adata, contrasts, n_jobs=3))["varm"], snapshot(whole)["varm"])
    monkeypatch.setattr(family, "_MOST_TESTS", 0)
    passes = counted_calls(monkeypatch, family, "joint_pvalues")
    split = permuted(adata, contrasts)
    assert len(passes) == 3
    for name in ("diff_de_pval", "diff_dc_pval"):
        np.testing.assert_allclose(split.varm[name], whole.varm[name], rtol=1e-8)


def test_a_graph_that_saw_the_effects_gets_refits_for_each_comparison(monkeypatch):
    adata = screen(n_levels=10, p=30)
    ag.tl.graph(adata, "~ plate", kmax=2)
    ag.tl.precision(adata)
    refits = counted_calls(monkeypatch, family, "pooled_pvalues")
    contrasts = ag.get.contrasts(adata, "target", against="rest")
    together = permuted(adata, contrasts, design="~ plate + target", n_refits=3)
    alone = permuted(adata, contrasts["t01 vs rest"], design="~ plate + target", n_refits=3)
    assert not refits
    np.testing.assert_allclose(together.varm["diff_dc_pval"][:, 1], alone.var["diff_dc_pval"])


@given(st.integers(0, 1000), st.integers(1, 4), st.booleans())
def test_t_by_lookup_equals_its_definition(seed, n_wells, has_covariate):
    rng = np.random.default_rng(seed)
    n, p = 60, 9
    columns = [np.arange(n) < n_wells, np.ones(n), *([np.arange(n) % 7 == 6] if has_covariate else [])]
    model = LinearModel(np.column_stack(columns).astype(float))
    contrast = np.eye(len(columns))[:, :1]
    hypothesis = Hypothesis.of(model, contrast)
    scheme = Scheme.build(hypothesis, np.zeros(n, int))
    residuals = residualize(rng.normal(size=(p, n)), hypothesis.null_basis).rows
    precision = sparse.diags([-0.4, 1, -0.4], [-1, 0, 1], (p, p), format="csr")
    permutations = scheme.arrangements(20, seed).all()

    weights = residualize(hypothesis.weights[0, permutations], hypothesis.null_basis).rows
    contrasts = residuals @ weights.T
    expected = (contrasts * (precision @ contrasts)).sum(axis=0)
    for method in (overall._by_lookup, overall._by_products):
        np.testing.assert_allclose(method(residuals, precision @ residuals, scheme)(permutations), expected)


@pytest.mark.simulation
def test_false_calls_of_each_comparison_while_others_really_change():
    adata = screen(n_levels=30, n_wells=4, p=400)
    rng = np.random.default_rng(1)
    adata.X = correlated(rng, *adata.shape)
    is_active = adata.obs["target"] < "t10"
    shifts = rng.normal(0, 4, (30, adata.n_vars)) * (rng.random((30, adata.n_vars)) < 0.1)
    adata.X += shifts[np.arange(adata.n_obs) % 30] * is_active.to_numpy()[:, None]
    ag.tl.graph(adata, "~ target")
    ag.tl.precision(adata)
    found = permuted(adata, ag.get.contrasts(adata, "target", against="t29"), n_perms=2000, n_refits=None)
    for test in ("de", "dc"):
        calls = found.varm[f"diff_{test}"].sum(axis=0)
        assert calls[:10].mean() > 20
        assert 1.5 < calls[10:].mean() < 6  # four are allowed, and all share one reference
