"""Counts, moderated tests, gaps, references and unequal variances."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import (
    GROUPS,
    QUICK,
    assert_same,
    correlated,
    dense,
    outside,
    pipeline,
    reference,
    reloaded,
    residuals,
    snapshot,
    toy,
    wrap,
)
from scipy import sparse, stats
from simulated import calls, logged, study, warned

import annggm as ag
from annggm._report.links import _all_kinds

TISSUES, DESIGN = ("tissue", "Liver", "Kidney"), "~ run + tissue"


@pytest.fixture
def lanes():
    return ag.datasets.kidney_liver()[[0, 1, 2, 3, 4, 6, 7]].copy()


def scores(adata, contrast=TISSUES, design=DESIGN, **options):
    return ag.tl.differential(adata, contrast, design=design, copy=True, **options).var["diff_de_score"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_counts_match_edger(lanes, form):
    expected, genes, counts = reference("edger_kidney_liver"), reference("limma_kidney_liver"), lanes.to_df()
    lanes.X = form(lanes.X)
    ag.pp.normalize_counts(lanes, DESIGN)
    assert list(lanes.var_names) == list(genes.index)
    np.testing.assert_allclose(lanes.obs[["library_size", "norm_factor"]], expected, rtol=1e-9)
    np.testing.assert_allclose(lanes.X.mean(axis=0), genes["mean"], atol=1e-5)
    np.testing.assert_array_equal(dense(lanes.layers["counts"]), counts[lanes.var_names])
    before = snapshot(lanes)
    with pytest.raises(ValueError, match="logged already.*layer='counts'"):
        ag.pp.normalize_counts(lanes, DESIGN)
    assert_same(snapshot(lanes), before)
    ag.pp.normalize_counts(lanes, DESIGN, layer="counts", min_count=0)
    np.testing.assert_allclose(lanes.X, before["X"])


@pytest.mark.filterwarnings("ignore:.*missing values", "ignore:The groups' SDs")
def test_moderated_tests_match_limma(lanes):
    expected = reference("limma_kidney_liver")
    ag.pp.normalize_counts(lanes, DESIGN)
    np.testing.assert_allclose(scores(lanes, trend=False), expected["t_flat"], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(scores(lanes), expected["t_trend"], rtol=1e-5, atol=1e-6)
    lanes.obs["three"] = list("abcabca")
    ag.tl.differential(lanes, "three", design="~ three")
    np.testing.assert_allclose(
        lanes.var[["diff_de_score", "diff_de_pval"]], expected[["f_three", "p_three"]], rtol=1e-5
    )
    assert lanes.uns["diff"]["params"]["test"] == "moderated"
    sample, gene = np.indices(lanes.shape) + 1
    lanes.X[(gene * 7 + sample**2 * (gene % 5)) % 11 == 0] = np.nan
    found = scores(lanes, trend=False).where(expected["t_gaps"].notna())
    # Where the contrast is confounded, limma drops a coefficient and may report another quantity.
    assert found.notna().sum() > 0.97 * expected["t_gaps"].notna().sum()
    np.testing.assert_allclose(found.dropna(), expected["t_gaps"][found.notna()], rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The groups' SDs")
@pytest.mark.parametrize(
    ("study", "design", "contrast", "calls"),
    [
        ("airway", "~ cell + dex", ("dex", "trt", "untrt"), 5126),
        ("pasilla", "~ type + condition", ("condition", "treated", "untreated"), 1106),
    ],
)
def test_real_counts(study, design, contrast, calls):
    adata, expected = (
        ag.read_table(outside(f"{study}/counts.csv.gz"), outside(f"{study}/samples.csv.gz")),
        reference(f"limma_{study}"),
    )
    ag.pp.normalize_counts(adata, design)
    assert list(adata.var_names) == list(expected.index)
    np.testing.assert_allclose(adata.obs["norm_factor"], reference("edger_tmm").loc[study, "tmm"], rtol=1e-6)
    for trend, name in ((False, "t_flat"), (True, "t_trend")):
        ag.tl.differential(adata, contrast, design=design, trend=trend, correction="fdr_bh")
        np.testing.assert_allclose(adata.var["diff_de_score"], expected[name], rtol=1e-5, atol=1e-6)
    assert adata.var["diff_de"].sum() == calls


@pytest.mark.filterwarnings("ignore:.*decoys", "ignore:.*missing values", "ignore:The groups' SDs")
def test_real_proteins():
    adata = ag.read_table(outside("ubilength/proteinGroups.csv.gz"), outside("ubilength/design.csv.gz"))
    adata.X, expected = np.log2(adata.X), reference("limma_ubilength")["t_flat"]
    found = scores(
        adata, ("condition", "Ubi6", "Ctrl"), "~ condition", trend=False, method="moderated"
    ).dropna()
    assert len(found) == len(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def noise(n, p=2000, seed=0, **obs):
    rng = np.random.default_rng(seed)
    return wrap(rng.normal(size=(n, p)) * np.sqrt(6 / rng.chisquare(6, p)), **obs)


def test_size_and_power_of_three_against_three():
    adata = noise(6, 20_000)
    adata.X[1::2, :200] += 8
    ag.tl.differential(adata, GROUPS, design="~ group")
    assert stats.kstest(adata.var["diff_de_pval"][200:], "uniform").pvalue > 0.01
    assert adata.var["diff_de"][:200].mean() > 0.7
    assert adata.var["diff_de"][200:].sum() <= 10
    assert adata.var["diff_dc_pval"].isna().all()
    assert np.isnan([adata.uns["diff"][name] for name in ("pval", "pval_adaptive")]).all()


@pytest.mark.parametrize(
    ("n", "p", "test"),
    [(10, 180, "permutation"), (10, 181, "moderated"), (15, 1820, "permutation"), (15, 1900, "moderated")],
)
@pytest.mark.parametrize("correction", ["pfer", "fdr_bh"])
def test_auto_goes_by_the_arrangements_in_lopsided_groups(n, p, test, correction):
    adata = noise(n, p, group=np.where(np.arange(n) < n // 5, "b", "a"))
    ag.tl.differential(adata, GROUPS, design="~ group", correction=correction)
    assert adata.uns["diff"]["params"]["test"] == test


def test_de_is_the_same_without_a_network():
    alone, both = ag.tl.differential(toy(), GROUPS, design="~ group", copy=True, **QUICK), pipeline(toy())
    np.testing.assert_array_equal(alone.var["diff_de_pval"], both.var["diff_de_pval"])
    assert alone.uns["diff"]["pval_adaptive"] == both.uns["diff"]["pval_adaptive"] < 0.05
    assert (ag.get.differential_df(alone)["n_neighbors"] == 0).all()
    assert both.var["diff_n_neighbors"].tolist() == both.var["ggm_degree"].tolist()


def test_blocks_are_not_ignored_and_their_absence_is_noticed():
    adata = noise(8, pair=np.repeat(list("wxyz"), 2))
    adata.X += 3 * np.repeat(np.random.default_rng(1).normal(size=(4, 2000)), 2, axis=0)
    np.testing.assert_allclose(
        scores(adata, GROUPS, "~ group", block="pair"), scores(adata, GROUPS, "~ pair + group")
    )
    with pytest.warns(UserWarning, match="look paired.*block='pair'"):
        scores(adata, GROUPS, "~ group")
    with pytest.warns(UserWarning, match="No DE p-value"), pytest.warns(UserWarning, match="block='pair'"):
        scores(adata, GROUPS, "~ pair + group", method="permutation")


def test_incomplete_genes_stay_out_of_the_network_and_get_de(tmp_path):
    adata = toy()
    adata.X[[2, 5], 1], adata.X[1::2, 7] = np.nan, np.nan
    with pytest.warns(UserWarning, match="missing values.*'g001', 'g007'"):
        adata = reloaded(pipeline(adata, test="permutation"), tmp_path)
    expected = pipeline(toy()[:, ~adata.var_names.isin(["g001", "g007"])].copy(), test="permutation")
    for name in ("de_pval", "dc_pval"):
        np.testing.assert_allclose(
            adata.var[f"diff_{name}"][expected.var_names], expected.var[f"diff_{name}"]
        )
    gene = adata.var.loc["g001"]
    assert (gene["ggm_status"], gene["diff_class"]) == ("incomplete", "DE")
    assert gene["diff_effect"] == pytest.approx(np.nanmean(adata.X[1::2, 1]) - np.nanmean(adata.X[::2, 1]))
    assert np.isnan(adata.var["diff_de_pval"]["g007"])


def test_a_chance_network_gives_no_dc():
    with pytest.warns(UserWarning, match="mostly chance.*reference="):
        adata = pipeline(noise(6), graph={"kmax": 1})
    assert adata.var["diff_dc_pval"].isna().all()
    assert adata.var["diff_de_pval"].notna().all()


@pytest.fixture(scope="module")
def compendium():
    return ag.tl.graph(wrap(correlated(np.random.default_rng(99), 300, 500)), kmax=3, copy=True)


def small(seed):
    return wrap(correlated(np.random.default_rng(seed), 6, 500))


def test_a_reference_finds_the_source_of_a_shift_and_holds_the_error_rate(compendium, tmp_path):
    compendium.copy().write_h5ad(tmp_path / "reference.h5ad")
    adata = small(0)
    adata.X[1::2, 10:15] += 8 * 0.8 ** np.arange(5)
    adata.X[1::2, 22] += 5
    ag.tl.differential(adata, GROUPS, design="~ group", reference=tmp_path / "reference.h5ad")
    assert adata.var["diff_class"].iloc[[10, 12, 22]].tolist() == ["both", "DE", "both"]
    np.testing.assert_allclose(
        adata.var["diff_effect_per_sd"], adata.var["diff_effect"] / compendium.X.std(axis=0)
    )
    assert ag.pl.connection(reloaded(adata, tmp_path), "g022", show=False).has_data()
    calls = [
        ag.tl.differential(small(seed), GROUPS, design="~ group", reference=compendium, copy=True)
        .var[["diff_de", "diff_dc"]]
        .sum()
        for seed in range(1, 31)
    ]
    np.testing.assert_allclose(np.mean(calls, axis=0), 4, atol=1.5)


def test_a_lost_neighbour_is_refitted_not_sliced(compendium):
    fitted, adata = ag.tl.precision(compendium, copy=True), small(0)[:, np.arange(500) != 12][:, ::-1].copy()
    ag.tl.differential(adata, GROUPS, design="~ group", reference=fitted)
    rows = pd.DataFrame(dense(adata.varp["diff_given_precision"]), adata.var_names, adata.var_names)
    np.testing.assert_allclose(
        rows.loc["g101", fitted.var_names[13:]], dense(fitted.varp["ggm_precision"])[101, 13:]
    )
    row, values = rows.loc["g011"].loc[lambda row: row != 0], fitted.to_df() - fitted.to_df().mean()
    assert "g013" in row
    left = residuals(values["g011"], values[row.index.drop("g011")])
    np.testing.assert_allclose(values[row.index] @ row / row["g011"], left, atol=1e-10)
    assert adata.uns["diff"]["reference_overlap"] == {"shared": 499, "study_only": 0, "reference_only": 1}


@pytest.mark.filterwarnings("ignore:The values look like")
@pytest.mark.filterwarnings("ignore:The genes are scaled")
def test_an_unfit_reference_is_refused(compendium):
    renamed, unlogged, scaled = small(0), small(0), small(0)
    renamed.var_names, unlogged.X, scaled.X = (
        [*renamed.var_names[:9], *map(str, range(491))],
        np.exp(unlogged.X + 6),
        stats.zscore(scaled.X),
    )
    for adata, message in (
        (renamed, "only 9 of"),
        (unlogged, "only the reference looks logged"),
        (scaled, "unit variance"),
        (wrap(compendium.X[:6]), "own samples"),
    ):
        with pytest.raises(ValueError, match=message):
            ag.tl.differential(adata, GROUPS, design="~ group", reference=compendium)
    with pytest.raises(ValueError, match="reference: .*tl.graph"):
        ag.tl.differential(small(0), GROUPS, design="~ group", reference=small(1))


@pytest.mark.slow
def test_unequal_variances_are_noticed_and_weighted():
    calls = []
    for seed in range(10):
        adata = wrap(correlated(np.random.default_rng(seed), 50, 500), group=["b"] * 10 + ["a"] * 40)
        adata.X[:10] *= 1.5
        with pytest.warns(UserWarning, match="variance_by='group'"):
            unweighted = pipeline(adata.copy(), method="regression", n_perms=999, empirical_null=False)
        plain = unweighted.var[["diff_de", "diff_dc"]].sum()
        weighted = (
            pipeline(adata, method="regression", n_perms=999, variance_by="group")
            .var[["diff_de", "diff_dc"]]
            .sum()
        )
        calls.append([*plain, *weighted])
    weights = adata.uns["diff"]["sample_weights"]
    assert weights[-1] / weights[0] == pytest.approx(1.5, rel=0.05)
    assert np.mean(calls, axis=0)[:2].min() > 10
    assert np.mean(calls, axis=0)[2:].max() < 6


@pytest.mark.simulation
def test_the_adaptive_test_holds_its_size_and_sees_a_few_genes():
    def pvalues(shift, count):
        for seed in range(count):
            adata = wrap(np.random.default_rng(seed).normal(size=(30, 300)), age=np.arange(30.0))
            adata.X[1::2, :2] += shift
            stored = ag.tl.differential(adata, GROUPS, design="~ age + group", n_perms=99, copy=True).uns[
                "diff"
            ]
            yield stored["pval"], stored["pval_adaptive"]

    assert 0.01 < (np.array(list(pvalues(0, 200)))[:, 1] <= 0.05).mean() < 0.08
    plain, adaptive = (np.array(list(pvalues(2, 30))) <= 0.05).mean(axis=0)
    assert adaptive > max(0.8, plain + 0.2)


@pytest.mark.parametrize("backed", [False, True])
def test_pseudobulk(backed, tmp_path, monkeypatch):
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 3000)
    rng = np.random.default_rng(0)
    donor = np.append(rng.integers(6, size=399), 6)
    cells = wrap(
        sparse.csr_matrix(rng.poisson(0.5, (400, 30)).astype("u1") * 20),
        donor=donor.astype(str),
        group=np.where(donor % 2, "b", "a"),
        kind=rng.choice(["x", "y"], 400),
    )
    expected = cells.to_df().astype(int).groupby([cells.obs["donor"], cells.obs["kind"]]).sum()[:12]
    logged = cells.copy()
    if backed:
        cells.write_h5ad(tmp_path / "cells.h5ad")
        cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    with pytest.warns(UserWarning, match="fewer than 10 cells.*'6_"):
        bulk = ag.pp.pseudobulk(cells, "donor", groupby="kind")
    np.testing.assert_array_equal(bulk.X, expected)
    assert (list(bulk.obs), bulk.obs["n_cells"].sum()) == (["group", "donor", "kind", "n_cells"], 399)

    logged.X = logged.X.astype(float)
    sc.pp.log1p(logged)
    with pytest.raises(ValueError, match="logged already"):
        ag.pp.pseudobulk(logged, "donor")
    with warnings.catch_warnings(record=True, action="always") as caught:
        ag.tl.differential(logged, GROUPS, design="~ group", n_perms=99)
    assert any("nested in 'donor'" in str(each.message) for each in caught)


def test_a_covariate_does_not_hide_how_few_the_arrangements_are():
    rng = np.random.default_rng(0)
    adata = wrap(rng.normal(size=(10, 2000)), age=rng.normal(size=10))
    adata.X[1::2, :10] += 10
    ag.tl.differential(adata, GROUPS, design="~ age + group", n_perms=99)
    # There are 10! arrangements, but the groups can be split in only 252 / 2 ways.
    assert 4 / 2000 < adata.uns["diff"]["smallest_pval"] <= 2 / 252
    assert adata.uns["diff"]["params"]["test"] == "moderated"
    assert adata.var["diff_de"][:10].all()


def test_the_effect_per_sd_does_not_depend_on_either_base():
    study, reference = toy(6, seed=1), toy(60)
    expected = study.X[1::2].mean(axis=0) - study.X[::2].mean(axis=0)
    expected /= reference.X.std(axis=0)
    study.X *= np.log10(2)
    reference.X *= np.log(2)
    reference.uns["log1p"] = {"base": None}
    ag.tl.graph(reference)
    ag.tl.differential(study, GROUPS, design="~ group", reference=reference, log_base=10)
    np.testing.assert_allclose(study.var["diff_effect_per_sd"], expected)


def test_the_trend_of_a_few_genes_is_limmas():
    for _, table in reference("limma_few_genes").groupby("genes"):
        adata = wrap(table.filter(like="X").to_numpy().T.copy())
        calls(adata, method="moderated", log_base=2)
        np.testing.assert_allclose(adata.var["diff_de_pval"], table["p"], rtol=1e-6)


def test_four_pairs_have_no_overall_test_however_they_are_declared():
    adata = logged(study(list("ab" * 4), changed=200, cell=np.repeat(list("wxyz"), 2)))
    for block in (None, "cell"):
        calls(adata, "~ cell + group", block=block)
        assert np.isnan(adata.uns["diff"]["pval"])
        assert adata.uns["diff"]["smallest_pval"] == pytest.approx(2 / 16)


def test_the_report_shows_no_links_of_a_network_that_the_test_set_aside():
    adata = logged(study(list("ab" * 4), changed=20, cell=np.repeat(list("wxyz"), 2)))
    with warned():
        pipeline(adata, "~ cell + group", method="regression")
    assert adata.varp["ggm_graph"].nnz > 0
    assert not adata.var["diff_n_neighbors"].any()
    assert not list(_all_kinds(adata, {"network": "ggm", "differential": "diff"}))


def test_a_neighbourhood_can_be_the_references():
    small, others = toy(6, seed=1), ag.tl.graph(toy(80), copy=True)
    calls(small, reference=others)
    drawn = {text.get_text() for text in ag.pl.neighborhood(small, "g007", show=False).texts}
    assert drawn == {"g007", *others.var.loc["g007", "ggm_neighbors"].split(";")}
