"""Size and power in seeded simulation. Bounds are three standard errors from the nominal rate."""

import numpy as np
import pytest
from helpers import GROUPS, correlated, pipeline, wrap

import annggm as ag

N, P, RUNS = 24, 60, 200


def null_data(case, rng):
    values, treated = correlated(rng, N, P), np.arange(N) % 2
    if case == "two groups":
        return wrap(values), "~ group", GROUPS, None
    if case == "three groups":
        return wrap(values, three=list("xyz") * 8), "~ three", "three", None
    if case == "two of three groups":
        values[2::3] += 3 * rng.normal(size=P)
        return wrap(values, three=list("xyz") * 8), "~ three", ("three", "x", "y"), None
    if case == "covariate":
        age = 1.5 * treated + rng.normal(size=N)
        return wrap(values + np.outer(age, 2 * rng.normal(size=P)), age=age), "~ age + group", GROUPS, None
    values += np.repeat(3 * rng.normal(size=(N // 2, P)), 2, axis=0)
    return wrap(values, pair=[f"p{k // 2}" for k in range(N)]), "~ pair + group", GROUPS, "pair"


@pytest.mark.parametrize("case", ["two groups", "three groups", "two of three groups", "covariate", "pairs"])
@pytest.mark.simulation
def test_pvalues_hold_their_size(case):
    rng, rates, overall = np.random.default_rng(0), [], []
    for run in range(RUNS):
        adata, design, contrast, block = null_data(case, rng)
        pipeline(adata, design, contrast, method="regression", block=block, n_perms=99, rng=run, n_jobs=1)
        rates.append((adata.var[["diff_de_pval", "diff_dc_pval"]] <= 0.05).mean())
        overall.append(adata.uns["diff"]["pval"])
    errors = np.std(rates, axis=0) / np.sqrt(RUNS)
    assert (np.abs(np.mean(rates, axis=0) - 0.05) < 3 * errors).all()
    for level in (0.05, 0.5):
        assert abs(np.mean(np.array(overall) <= level) - level) < 3 * np.sqrt(level * (1 - level) / RUNS)


@pytest.fixture(scope="module")
def cancer_arrays():
    adata = ag.datasets.bladder()
    return adata.X[adata.obs["cancer"] == "Cancer", :2000].astype(float)


@pytest.mark.simulation
def test_shuffled_labels_give_the_allowed_dc_calls_only_with_refits(cancer_arrays):
    rng, calibrated, published = np.random.default_rng(0), [], []
    for run in range(25):
        adata = pipeline(
            wrap(rng.permutation(cancer_arrays)), method="regression", n_perms=2000, n_refits=20, rng=run
        )
        calibrated.append(adata.var["diff_dc"].sum())
        with pytest.warns(UserWarning, match="too small"):
            ag.tl.differential(adata, GROUPS, n_perms=2000, n_refits=0)
        published.append(adata.var["diff_dc"].sum())
    assert abs(np.mean(calibrated) - 4) < 3 * np.std(calibrated) / 5
    assert np.mean(published) > 5 * 4


def test_planted_shifts_are_found(cancer_arrays):
    rng = np.random.default_rng(1)
    values, planted = rng.permutation(cancer_arrays), rng.choice(2000, 60, replace=False)
    values[1::2, planted] += 2 * values[:, planted].std(axis=0)
    adata = pipeline(wrap(values), n_perms=5000, n_refits=None)
    assert adata.var["diff_de"].iloc[planted].mean() >= 0.9
    assert adata.var["diff_dc"].iloc[planted].mean() >= 0.9


def test_the_overall_test_finds_a_real_difference():
    adata = ag.datasets.bladder()[:, :2000].copy()
    pipeline(adata, "~ cancer", ("cancer", "Cancer", "Normal"), method="regression", n_perms=999)
    assert adata.uns["diff"]["pval"] <= 0.01


def test_chance_edges_to_changed_genes_are_noticed_and_the_remedy_works():
    values = np.random.default_rng(0).normal(size=(40, 2000))
    values[1::2, :400] += 6
    options = {"method": "regression", "n_perms": 999, "empirical_null": False}
    with pytest.warns(UserWarning, match="joined by chance.*fdr=0.05.*tl.drivers"):
        adata = pipeline(wrap(values), **options)
    assert adata.var["diff_dc"][400:].sum() > 20
    with pytest.warns(UserWarning, match="[Nn]o edge"):
        pipeline(adata, graph={"fdr": 0.05}, **options)
    assert adata.var["diff_dc"][400:].sum() < 10
    ag.tl.drivers(adata, GROUPS, n_perms=20)
    assert adata.var["drivers_called"][:400].all()
    assert adata.var["drivers_called"][400:].sum() < 10
