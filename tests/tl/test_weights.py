"""voom's weights for counts of uneven depth."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, assert_same, outside, reference, reloaded, snapshot, wrap
from hypothesis import given, settings
from hypothesis import strategies as st

import annggm as ag
from annggm._core.linear import weighted_fits
from annggm._core.linear.weighted_fits import WeightedFits
from annggm._core.normalize.voom import Counts

TISSUES, DESIGN = ("tissue", "Liver", "Kidney"), "~ run + tissue"


@pytest.fixture
def lanes():
    adata = ag.datasets.kidney_liver()[[0, 1, 2, 3, 4, 6, 7]].copy()
    adata.X = adata.X // np.array([1, 3, 20, 9, 2, 14, 5])[:, None]
    ag.pp.normalize_counts(adata, DESIGN)
    return adata


def counts_of(depths, n_genes=600, seed=0, n_changed=0, **obs):
    rng = np.random.default_rng(seed)
    means = np.outer(depths, rng.lognormal(1.5, 1, n_genes))
    means[1::2, :n_changed] *= np.resize([2, 0.5], n_changed)
    adata = wrap(rng.negative_binomial(30, 30 / (30 + means)).astype(float), **obs)
    ag.pp.normalize_counts(adata, "~ group", min_count=0)
    return adata


def weights_used(adata, **options):
    ag.tl.differential(adata, GROUPS, design="~ group", n_perms=99, **options)
    return adata.uns["diff"]["params"]["weights"]


def test_weights_and_statistics_are_those_of_voom(lanes, monkeypatch):
    expected = reference("voom_kidney_liver")
    ag.tl.differential(lanes, TISSUES, design=DESIGN)
    assert list(lanes.var_names) == list(expected.index)
    np.testing.assert_allclose(lanes.var["diff_effect"], expected["effect"], rtol=1e-4, atol=1e-6)
    assert (lanes.var["diff_de_pval"] / expected["p"]).min() > 1 - 1e-4
    monkeypatch.setattr(WeightedFits, "excess", 0)
    ag.tl.differential(lanes, TISSUES, design=DESIGN)
    ratios = lanes.var["diff_de_pval"] / expected["p"]
    has_no_zeros = lanes.layers["counts"].all(axis=0)
    np.testing.assert_allclose(ratios[has_no_zeros], 1, rtol=1e-4)
    scores = lanes.var["diff_de_score"][has_no_zeros]
    np.testing.assert_allclose(scores, expected["t"][has_no_zeros], rtol=1e-4, atol=1e-6)
    sizes = (lanes.obs["library_size"] * lanes.obs["norm_factor"]).to_numpy()
    _, weights = Counts(lanes.layers["counts"].T, sizes).voom(lanes.uns["diff"]["design"]["matrix"])
    np.testing.assert_allclose(weights, expected[lanes.obs_names], rtol=1e-5)
    np.testing.assert_allclose(ag.get.coef_df(lanes)["tissue[T.Liver]"], lanes.var["diff_effect"])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), s=st.integers(1, 3), room=st.sampled_from([0, 10**6]))
def test_weighted_fits_are_least_squares_gene_by_gene(seed, s, room):
    rng = np.random.default_rng(seed)
    design, contrast = rng.normal(size=(12, 4)), rng.normal(size=(4, s))
    values, weights = rng.normal(size=(5, 12)), rng.lognormal(size=(5, 12))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("annggm._core.linear.weighted_fits._MOST_KEPT_VALUES", room)
        patch.setattr("annggm._core.linear.weighted_fits._BAND_VALUES", 100)
        patch.setattr("annggm._core.linear.weighted_fits._CACHED_VALUES", 100)
        fits = WeightedFits(values, weights, design)
        gamma = fits.estimates(contrast).gamma
    for gene, root in enumerate(np.sqrt(weights)):
        rows = design * root[:, None]
        coefficients, [rss], *_ = np.linalg.lstsq(rows, values[gene] * root)
        effects = contrast.T @ coefficients
        wald = effects @ np.linalg.solve(contrast.T @ np.linalg.inv(rows.T @ rows) @ contrast, effects)
        np.testing.assert_allclose([gamma[gene] @ gamma[gene], fits.variances[gene]], [wald, rss / 8])
        np.testing.assert_allclose(fits.coefficients()[gene], coefficients)


@pytest.mark.parametrize("room", [0, 10**6])
def test_fitted_variances_are_the_diagonal_of_their_covariance(room, monkeypatch):
    monkeypatch.setattr(weighted_fits, "_BAND_VALUES", room)
    rng = np.random.default_rng(0)
    basis, covariances = rng.normal(size=(9, 3)), rng.normal(size=(4, 3, 3))
    expected = [np.diag(basis @ each @ basis.T) for each in covariances]
    np.testing.assert_allclose(weighted_fits._fitted_variances(basis, covariances), expected)


@pytest.mark.simulation
@pytest.mark.parametrize("excess", [0, 0.5])
def test_weights_that_are_too_steep_are_allowed_for(excess):
    rng = np.random.default_rng(0)
    weights = np.tile([20.0, 3, 1], (20_000, 2))
    design = np.column_stack([np.ones(6), np.repeat([0, 1], 3)])
    fits = WeightedFits(rng.normal(size=weights.shape) * weights ** ((excess - 1) / 2), weights, design)
    found = fits.estimates(np.array([[0], [1.0]]))
    assert fits.excess == pytest.approx(excess, abs=0.1)
    assert np.mean(found.trusted_share * found.gamma[:, 0] ** 2) / fits.variances.mean() == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.filterwarnings("ignore:No DE p-value", "ignore:The groups' SDs")
def test_auto_takes_them_beyond_threefold_unless_another_test_is_asked_for():
    assert weights_used(counts_of(np.geomspace(4, 11, 8))) == "none"
    assert weights_used(counts_of(np.geomspace(4, 11, 8)), weights="voom") == "voom"
    assert weights_used(counts_of(np.geomspace(4, 14, 80))) == "voom"
    uneven = counts_of(np.geomspace(4, 14, 8))
    assert weights_used(uneven) == weights_used(uneven, method="moderated") == "voom"
    assert weights_used(uneven[2:].copy(), weights="voom") == "voom"
    for options in ({"weights": None}, {"trend": False}, {"variance_by": "group"}, {"method": "permutation"}):
        assert weights_used(uneven, **options) == "none"
    lopsided = counts_of(np.geomspace(4, 14, 40), group=["a"] * 35 + ["b"] * 5)
    assert weights_used(lopsided) == "voom"


def shallow_group(depth):
    """Five samples of the last of five groups are shallow, and no gene differs."""
    rng = np.random.default_rng(0)
    means = np.outer(np.repeat([1, depth], [20, 5]), 2 ** rng.uniform(3, 10, 1000))
    adata = wrap(rng.poisson(rng.gamma(10, means / 10)).astype(float), group=np.repeat(list("acdeb"), 5))
    ag.pp.normalize_counts(adata, "~ group")
    return adata


def test_a_studys_counts_get_one_model_so_that_effects_add_up():
    adata = shallow_group(0.25)
    contrasts = ag.get.contrasts(adata, "group", against="a") | {"rest": ("group", "b", "rest")}
    ag.tl.differential(adata, contrasts, design="~ group", n_perms=99)
    assert set(adata.uns["diff"]["comparisons"]["weights"]) == {"voom"}
    effects = pd.DataFrame(adata.varm["diff_effect"], adata.var_names, list(contrasts))
    np.testing.assert_allclose(effects["rest"], effects["b vs a"] - effects.iloc[:, 1:4].sum(axis=1) / 4)
    np.testing.assert_allclose(effects.iloc[:, :4], ag.get.coef_df(adata).iloc[:, 1:])
    assert adata.varm["diff_de"][:, -1].sum() <= 7


def test_a_side_with_too_few_reads_is_named():
    adata, contrast = shallow_group(0.02), ("group", "b", "rest")
    with pytest.warns(UserWarning, match="5. times fewer reads.*too low even for voom"):
        ag.tl.differential(adata, contrast, design="~ group", n_perms=99)
    with pytest.warns(UserWarning, match="5. times fewer reads.*without voom's weights"):
        ag.tl.differential(adata, contrast, design="~ group", method="moderated", variance_by="group")


def test_counts_do_not_stand_in_for_values_that_were_changed():
    adata = counts_of(np.geomspace(1, 20, 8))
    weights_used(adata)
    adata.X[0, 300] += 0.01  # as a correction for batches would, in one value only
    before = snapshot(adata)
    with pytest.raises(ValueError, match="needs the values as pp.normalize_counts left them"):
        weights_used(adata, weights="voom")
    with pytest.raises(ValueError, match="values or their counts changed after the test"):
        ag.tl.gene_sets(adata, {"first": list(adata.var_names[:20])})
    for options in ({"variance_by": "group"}, {"method": "permutation"}):
        with pytest.raises(ValueError, match="does not go with"):
            weights_used(adata, weights="voom", **options)
    with pytest.raises(ValueError, match="weights must be one of"):
        weights_used(adata, weights="zoom")
    assert_same(snapshot(adata), before)
    assert weights_used(adata) == "none"


def test_a_gene_without_counts_is_not_tested():
    adata = counts_of(np.geomspace(1, 20, 8))
    adata.layers["counts"][:, 0] = 0
    ag.pp.normalize_counts(adata, layer="counts", min_count=0)
    assert weights_used(adata) == "voom"
    assert adata.var["diff_de_pval"].isna().tolist() == [True] + [False] * 599


def test_sets_and_the_methods_follow_the_weights(tmp_path):
    adata = counts_of(np.geomspace(0.3, 20, 8), n_changed=40)
    sets = {"up": list(adata.var_names[:40:2]), "null": list(adata.var_names[100:130])}
    tables = {}
    for weights in (None, "auto"):
        weights_used(adata, weights=weights)
        adata = reloaded(adata, tmp_path)
        ag.tl.gene_sets(adata, sets)
        tables[weights] = ag.get.gene_sets_df(adata)
        ag.write_report(adata, tmp_path / "report.html")
        assert ("precision weights" in (tmp_path / "report.html").read_text("utf-8")) == (weights == "auto")
    assert tables["auto"]["called"].to_dict() == {"up": True, "null": False}
    assert tables["auto"].loc["up", "pval"] < tables[None].loc["up", "pval"]


def test_each_cell_type_decides_for_itself():
    cells = ag.sim.cells(n_genes=100)
    is_shallow = (cells.obs["cell_type"] == "A") & (cells.obs["donor"] == "donor_1")
    cells = cells[~is_shallow | (np.arange(cells.n_obs) % 8 == 0)].copy()
    contrast, design = ("condition", "treated", "control"), "~ donor + condition"
    sets = {"first": list(cells.var_names[:20])}
    ag.tl.pseudobulk_de(
        cells, "cell_type", contrast, sample="sample", design=design, min_cells=1, gene_sets=sets
    )
    assert ag.get.pseudobulk_de_summary(cells)["weights"].to_dict() == {"A": "voom", "B": "none", "C": "none"}
    sums = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == "A"], "sample", min_cells=1)
    ag.pp.normalize_counts(sums, design)
    ag.tl.differential(sums, contrast, design=design)
    np.testing.assert_allclose(
        ag.get.pseudobulk_de_df(cells, group="A")["pval"], ag.get.differential_df(sums)["de_pval"]
    )
    ag.tl.gene_sets(cells, sets, key="pseudobulk_de")
    pd.testing.assert_frame_equal(ag.get.gene_sets_df(cells), ag.get.gene_sets_df(cells, key="pseudobulk_de"))


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:The groups' SDs", "ignore:One side of the contrast")
@pytest.mark.parametrize("depths", [[20, 1] * 4, np.geomspace(1, 20, 8)], ids=["by group", "mixed"])
def test_size_and_power(depths):
    false, found = [], {"auto": 0, None: 0}
    for seed in range(40):
        adata = counts_of(depths, seed=seed, n_changed=40)
        for weights in (None, "auto"):
            weights_used(adata, weights=weights)
            found[weights] += adata.var["diff_de"][:40].sum()
        false.append(adata.var["diff_de"][40:].sum())
    assert 1 < np.mean(false) <= 6.5
    assert found["auto"] > found[None]


@pytest.mark.filterwarnings("ignore:One side of the contrast")
@pytest.mark.parametrize("design", ["~ group", "~ group + (1 | donor)"])
def test_the_zeros_of_shallow_samples_are_no_rise(design):
    rng = np.random.default_rng(0)
    means = np.outer([20, 1] * 8, np.repeat([50, 0.1], 300))
    adata = wrap(rng.poisson(means).astype(float), donor=[f"d{at % 8}" for at in range(16)])
    ag.pp.normalize_counts(adata, min_count=0)
    ag.tl.differential(adata, GROUPS, design=design, n_perms=99)
    weak = adata.var[300:]
    assert (weak["diff_effect"] > 1).sum() > 100  # voom's t would call these
    assert weak["diff_de"].sum() <= 4
    assert adata.var["diff_de_score"].abs().corr(adata.var["diff_de_pval"], method="spearman") < -0.999


@pytest.mark.filterwarnings("ignore")
def test_kangs_naive_t_cells():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    contrast = ("condition", "stim", "ctrl")
    ag.tl.pseudobulk_de(
        cells, "cell_type", contrast, sample="sample", design="~ donor + condition", correction="fdr_bh"
    )
    assert ag.get.pseudobulk_de_summary(cells).loc["CD4 Naive T", "n_called"] >= 220
