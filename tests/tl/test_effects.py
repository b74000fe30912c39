"""Standard errors, intervals, tests against a fold change, and sums of levels."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, TESTS, reference, reloaded, toy, wrap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import annggm as ag
from annggm._inputs.level_sums import weights_of_levels
from annggm.cli import main

TISSUES, DESIGN = ("tissue", "Liver", "Kidney"), "~ run + tissue"


def table_of(adata, contrast=GROUPS, design="~ group", **options):
    ag.tl.differential(adata, contrast, design=design, n_perms=999, log_base=2, **options)
    return ag.get.differential_df(adata).sort_index()


@pytest.fixture
def lanes():
    return ag.pp.normalize_counts(ag.datasets.kidney_liver()[[0, 1, 2, 3, 4, 6, 7]], DESIGN, copy=True)


def test_intervals_means_and_treat_are_limmas(lanes):
    expected = reference("limma_intervals")
    table = table_of(lanes, TISSUES, DESIGN, min_effect=1).loc[expected.index]
    np.testing.assert_allclose(table[["ci_low", "ci_high"]], expected[["ci_low", "ci_high"]], atol=1e-5)
    np.testing.assert_allclose(table["de_pval"], expected["treat"], rtol=1e-4)
    np.testing.assert_allclose(table["mean"], reference("limma_kidney_liver")["mean"][table.index], atol=1e-5)


def counts_of_donors(seed, n_genes=1500):
    """Twelve donors at two visits, of uneven depth. A tenth of the genes double or halve in group b."""
    rng = np.random.default_rng(seed)
    donors = np.repeat(np.arange(12), 2)
    effects = np.where(np.arange(n_genes) % 10 == 0, np.resize([1, 1, 1, -1], n_genes), 0)
    effects[::20] *= -1
    means = np.outer(rng.permutation(np.geomspace(1, 10, 24)), rng.lognormal(4, 1, n_genes))
    means *= rng.lognormal(0, 0.15, (12, n_genes))[donors] * 2.0 ** np.outer(donors % 2, effects)
    counts = rng.negative_binomial(40, 40 / (40 + means)).astype(float)
    adata = wrap(counts, group=np.where(donors % 2, "b", "a"), donor=donors, visit=np.resize(["x", "y"], 24))
    ag.pp.normalize_counts(adata, min_count=0)
    return adata, pd.Series(effects, adata.var_names)


MODELS = {
    "plain": ("visit == 'x'", "~ group", {"weights": None}),
    "voom": ("visit == 'x'", "~ group", {"weights": "voom"}),
    "donors": ("donor >= 0", "~ group + (1 | donor)", {"weights": None}),
    "voom with donors": ("donor >= 0", "~ group + (1 | donor)", {"weights": "voom"}),
}


@pytest.mark.parametrize("model", MODELS)
def test_an_interval_excludes_zero_exactly_when_p_is_small(model):
    rows, design, options = MODELS[model]
    adata, _ = counts_of_donors(0, 300)
    table = table_of(adata[adata.obs.eval(rows)].copy(), design=design, **options)
    excludes_zero = (table["ci_low"] > 0) | (table["ci_high"] < 0)
    assert (excludes_zero == (table["de_pval"] < 0.05)).all()
    np.testing.assert_allclose(table["effect"] / table["se"], table["de_score"])


@pytest.mark.simulation
@pytest.mark.parametrize("model", MODELS)
def test_coverage(model):
    rows, design, options = MODELS[model]
    covered = []
    for seed in range(6):
        adata, effects = counts_of_donors(seed)
        table = table_of(adata[adata.obs.eval(rows)].copy(), design=design, **options)
        covered.append(effects.sort_index().between(table["ci_low"], table["ci_high"]))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.012)


def test_beside_permutations_the_interval_is_that_of_an_ordinary_t_test():
    adata = toy()
    table = table_of(adata, method="permutation")
    expected = stats.ttest_ind(adata.X[1::2], adata.X[::2]).confidence_interval()
    np.testing.assert_allclose(table[["ci_low", "ci_high"]].T, expected)


def test_an_older_file_has_these_columns_empty():
    old = anndata.read_h5ad(TESTS / "format_4.h5ad")
    for key in ("diff", "pairs", "pseudobulk_de"):
        assert ag.get.differential_df(old, key=key)[["se", "ci_low", "ci_high"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="earlier release"):
        ag.pl.ma(old, show=False)


@pytest.mark.simulation
def test_effects_at_the_threshold_are_called_as_often_as_allowed():
    rng = np.random.default_rng(0)
    adata = wrap(rng.normal(8, 0.3, (8, 20_000)))
    adata.X[1::2] += np.resize([1, -1], adata.n_vars)
    assert (table_of(adata, min_effect=1)["de_pval"] < 0.05).mean() == pytest.approx(0.05, abs=0.005)


def test_min_effect_is_in_log2_whatever_the_base():
    adata = toy(80)
    expected = table_of(adata, min_effect=1)
    assert adata.uns["diff"]["params"]["test"] == "moderated"
    adata.X *= np.log(2)
    ag.tl.differential(adata, GROUPS, design="~ group", min_effect=1, log_base=np.e, n_perms=99)
    np.testing.assert_allclose(adata.var["diff_de_pval"], expected["de_pval"])


def test_min_effect_is_stated_and_leaves_the_gene_sets_alone(lanes, tmp_path):
    sets = {str(at): list(lanes.var_names[at::40]) for at in range(5)}
    tables = []
    for min_effect in (0, 1):
        table_of(lanes, TISSUES, DESIGN, min_effect=min_effect)
        lanes = reloaded(lanes, tmp_path)
        ag.tl.gene_sets(lanes, sets)
        tables.append(ag.get.gene_sets_df(lanes))
    pd.testing.assert_frame_equal(*tables)
    assert "more than 2-fold" in ag.pl.volcano(lanes, show=False).get_xlabel()
    ag.write_report(lanes, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "differentially expressed by more than 2-fold" in page
    assert "for a change of more than 2-fold (1 in log2) (McCarthy and Smyth 2009)" in page


def test_cell_types_take_all_of_it():
    cells = ag.sim.cells(n_genes=60)
    sets = {"first": list(cells.var_names[:20])}
    options = {"sample": "sample", "design": "~ donor + condition", "gene_sets": sets}
    halved = ("condition", "(treated - control) / 2")
    ag.tl.pseudobulk_de(cells, "cell_type", halved, min_effect=0.25, **options)
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", min_effect=0.5, key_added="whole", **options)
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", key_added="plain", **options)
    half, whole = (ag.get.pseudobulk_de_df(cells, key=key) for key in ("pseudobulk_de", "whole"))
    columns = ["effect", "se", "ci_low", "ci_high"]
    np.testing.assert_allclose(2 * half[columns], whole[columns])
    np.testing.assert_allclose(half["pval"], whole["pval"])
    pd.testing.assert_frame_equal(*(ag.get.gene_sets_df(cells, key=key) for key in ("whole", "plain")))


@pytest.mark.parametrize(
    ("contrast", "options", "message"),
    [
        ("group", {}, "one effect for each gene, and 'group' tests 2"),
        (GROUPS, {"method": "permutation"}, "needs a moderated test"),
        (GROUPS, {"min_effect": -1}, "min_effect must be"),
    ],
)
def test_min_effect_refuses(contrast, options, message):
    with pytest.raises(ValueError, match=message):
        table_of(toy(group=list("abc") * 10), contrast, **({"min_effect": 1} | options))


def treatments():
    return toy(36, group=["ctl", "t1", "t-2"] * 12, sex=["f", "m"] * 18)


@pytest.mark.parametrize("design", ["~ group", "~ 0 + group", "~ group * sex"])
def test_a_sum_of_levels_is_that_sum_of_their_means(design):
    adata = treatments()
    means = adata.to_df().groupby(adata.obs["group"]).mean()
    table = table_of(adata, ("group", "(t1 + `t-2`) / 2 - ctl"), design)
    np.testing.assert_allclose(table["effect"], means.loc[["t1", "t-2"]].mean() - means.loc["ctl"])
    assert table.attrs["contrast"] == "group: (t1 + `t-2`) / 2 - ctl"
    plain = table_of(adata, ("group", "t1", "ctl"), design)
    pd.testing.assert_frame_equal(table_of(adata, ("group", "-ctl + t1"), design), plain)


def test_a_difference_of_differences_is_the_interaction():
    adata = toy(32, sex=["f", "f", "m", "m"] * 8)
    adata.obs["cell"] = adata.obs["group"] + adata.obs["sex"]
    found = table_of(adata, ("cell", "(bm - am) - (bf - af)"), "~ cell")
    expected = table_of(adata, "group:sex", "~ group * sex")
    np.testing.assert_allclose(found[["effect", "de_pval"]], expected[["effect", "de_pval"]])


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=3, max_size=3))
def test_the_weights_are_those_of_arithmetic(numbers):
    i, j, k = numbers
    text = f"({i} * a + b * {j}) / ({i} + {j}) - (`30` - (a - b) / {k})"
    expected = {"a": i / (i + j) + 1 / k, "b": j / (i + j) - 1 / k, "30": -1}
    found = weights_of_levels(pd.Series(["a", "b", "30"]), text)
    assert {name: found.get(name, 0) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (("group", "t1 - clt"), "No sample has group = 'clt'. Did you mean 'ctl'"),
        (("group", "t1 + `t-2` - ctl"), "weights sum to 1 and not to zero"),
        (("group", "t1 * ctl"), "multiplied or divided by a number"),
        (("group", "t1 / 0 - ctl"), "multiplied or divided by a number"),
        (("group", "t1 - ctl + 1"), "bare number"),
        (("group", "t1 - t1"), "no level a weight"),
        (("group", "t1 - ctl, ctl - t1"), "one sum for each"),
        (("group", "open('made', 'w') - ctl"), "No sample has"),
        (("group", ["t1", "t-2"], "ctl"), "a sum of levels such as"),
        ("(t1 + t2) / 2 - ctl", "If it is a sum of levels"),
    ],
)
def test_a_sum_that_is_no_contrast_is_refused(contrast, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        table_of(treatments(), contrast)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("held", [["m"], []])
def test_the_command_compares_within_levels(held, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._figures._DPI", 40)
    adata = treatments()
    adata.copy().write_h5ad("in.h5ad")
    text = "(t1 + `t-2`) / 2 - ctl"
    words = ["--contrast", "group", text, "--contrast", "group", "t1", "ctl", "--within", "sex", *held]
    flags = ["--min-effect", "0.5", "--log-base", "2", "--n-perms", "199", "--out", "out"]
    assert main(["run", "in.h5ad", "--design", "~ group * sex", *words, *flags]) == 0
    found = pd.read_csv("out/differential.csv", index_col="gene")
    names = [f"{name} in {sex}" for sex in held or "fm" for name in (text, "t1 vs ctl")]
    assert found["comparison"].unique().tolist() == names
    expected = table_of(adata, ("group", text, {"sex": "m"}), "~ group * sex", min_effect=0.5)
    columns = ["effect", "se", "ci_low", "ci_high", "mean", "de_pval"]
    own = found[found["comparison"] == f"{text} in m"].sort_index()
    np.testing.assert_allclose(own[columns], expected[columns], rtol=1e-5)
