"""The term (1 | donor)."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, QUICK, dummies, reference, reloaded, wrap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import annggm as ag
from annggm._core.linear.donor_fits import DonorFits, consensus_correlation
from annggm._core.linear.linear_model import LinearModel
from annggm._inputs.random_term import split_random_term
from annggm.cli import main

DESIGN = "~ group * time + (1 | donor)"
TIMES = ("time", "t1", "t0")


def visits(n_donors=8, n_genes=300, seed=0, n_lost=0, n_changed=0):
    """Three visits of each donor. The genes differ in how much of their variance lies between donors."""
    rng = np.random.default_rng(seed)
    donors = np.repeat(np.arange(n_donors), 3)
    shares = rng.uniform(0, 0.95, n_genes)
    values = rng.normal(size=(n_donors, n_genes))[donors] * np.sqrt(shares)
    values += rng.normal(size=values.shape) * np.sqrt(1 - shares)
    values[donors % 2 == 1, :n_changed] += 3
    adata = wrap(
        values + 8,
        group=np.where(donors % 2, "b", "a"),
        donor=[f"d{donor}" for donor in donors],
        time=np.resize(["t0", "t1", "t2"], donors.size),
    )
    return adata[np.sort(rng.permutation(donors.size)[n_lost:])].copy()


def table_of(adata, contrast=GROUPS, design=DESIGN, **options):
    ag.tl.differential(adata, contrast, design=design, log_base=2, n_perms=199, **options)
    return ag.get.differential_df(adata)


def inverse_root(matrix):
    """SciPy's fractional power draws unseeded random numbers, which now and then overflow."""
    values, vectors = linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def covariance(donors, correlation):
    return np.where(np.eye(donors.size), 1, correlation * (donors[:, None] == donors))


def slow_cr2(values, roots, design, donors, correlation, contrast):
    """The effect, its variance and the degrees of freedom, with every matrix written out."""
    whiten = inverse_root(covariance(donors, correlation)) * roots
    design, values = whiten @ design, whiten @ values
    estimator = contrast @ np.linalg.pinv(design)
    left = np.eye(donors.size) - design @ np.linalg.pinv(design)
    rows = []
    for own in (donors == donor for donor in np.unique(donors)):
        rows.append(estimator[own] @ inverse_root(left[own][:, own]) @ left[own])
    rows = np.array(rows)
    gram = rows @ rows.T
    return estimator @ values, ((rows @ values) ** 2).sum(), np.trace(gram) ** 2 / (gram**2).sum()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), correlation=st.floats(0, 0.9), each_value=st.booleans())
def test_variances_and_degrees_of_freedom_are_those_of_cr2(seed, correlation, each_value):
    rng = np.random.default_rng(seed)
    donors = rng.permutation(np.repeat(np.arange(8), rng.integers(1, 5, 8)))
    design = np.column_stack([np.ones(donors.size), donors % 2, rng.normal(size=donors.size)])
    values = rng.normal(size=(4, donors.size))
    values[0, :2] = np.nan
    roots = rng.lognormal(0, 0.5, values.shape if each_value else donors.size)
    contrast = np.array([0, 1.0, 0])
    fits = DonorFits(values, roots, LinearModel(design), donors, correlation)
    fit = fits.of_contrast(contrast[:, None])
    for gene, own_roots in enumerate(np.broadcast_to(roots, values.shape)):
        has = ~np.isnan(values[gene])
        effect, variance, dof = slow_cr2(
            values[gene, has], own_roots[has], design[has], donors[has], correlation, contrast
        )
        t = fit.found.gamma[gene, 0] / np.sqrt(fit.variances[gene])
        found = [fit.found.effects[gene], fits.coefficients()[gene, 1], t, fit.dof[gene]]
        np.testing.assert_allclose(found, [effect, effect, effect / np.sqrt(variance), dof], rtol=1e-6)


@pytest.mark.simulation
def test_the_prior_is_recovered_where_the_arms_are_unequal():
    rng = np.random.default_rng(0)
    donors = np.repeat(np.arange(9), 2)
    sd = np.sqrt(5 / rng.chisquare(5, 20_000))
    values = (rng.normal(size=(9, sd.size))[donors] + rng.normal(size=(18, sd.size))) * sd
    adata = wrap(values, group=np.where(donors < 2, "a", "b"), donor=donors)
    table_of(adata, design="~ group + (1 | donor)", trend=False)
    assert adata.uns["diff"]["prior_dof"] == pytest.approx(5, abs=0.4)
    assert adata.var["diff_de"].sum() <= 8
    # A prior that is too large would pass the check above, with p-values that are too timid.
    assert (adata.var["diff_de_pval"] < 0.05).mean() == pytest.approx(0.05, abs=0.006)


def test_voom_with_donors_is_cr2_on_limmas_weights():
    adata = ag.datasets.kidney_liver()[[0, 1, 2, 3, 4, 6, 7]].copy()
    adata.X = adata.X // np.array([1, 3, 20, 9, 2, 14, 5])[:, None]
    ag.pp.normalize_counts(adata, "~ run + tissue")
    donors = np.array([0, 1, 2, 3, 0, 1, 4])
    adata.obs["donor"] = adata.obs["tissue"].astype(str) + donors.astype(str)
    donors = pd.factorize(adata.obs["donor"])[0]
    assert np.bincount(donors).max() > 1
    with warnings.catch_warnings(action="ignore"):
        table = table_of(adata, ("tissue", "Liver", "Kidney"), "~ run + tissue + (1 | donor)")
    stored = adata.uns["diff"]
    assert stored["params"]["weights"] == "voom"
    weights = reference("voom_kidney_liver")[adata.obs_names].to_numpy()
    sizes = (adata.obs["library_size"] * adata.obs["norm_factor"]).to_numpy()
    values = np.log2((adata.layers["counts"].T + 0.5) / (sizes + 1) * 1e6)
    design, contrast = stored["design"]["matrix"][:, :3], stored["contrast"][:3, 0]
    correlation = stored["params"]["donor_correlation"]
    for gene in range(0, adata.n_vars, 50):
        whiten = inverse_root(covariance(donors, correlation)) * np.sqrt(weights[gene])
        effect = contrast @ np.linalg.lstsq(whiten @ design, whiten @ values[gene])[0]
        assert table["effect"][adata.var_names[gene]] == pytest.approx(effect, abs=1e-4)


@pytest.mark.simulation
def test_voom_with_donors_is_neither_bold_nor_timid():
    rng = np.random.default_rng(0)
    donors = np.repeat(np.arange(12), 2)
    means = np.outer(rng.permutation(np.geomspace(1, 20, 24)), rng.lognormal(3, 1, 8000))
    means *= rng.lognormal(0, 0.2, (12, 8000))[donors]
    adata = wrap(rng.poisson(means).astype(float), group=np.where(donors % 2, "b", "a"), donor=donors)
    ag.pp.normalize_counts(adata, "~ group")
    pvalues = table_of(adata, design="~ group + (1 | donor)")["de_pval"]
    assert (pvalues < 0.05).mean() == pytest.approx(0.05, abs=0.008)


def partly_paired(n_pairs, seed=0, n_genes=500):
    """Twelve against twelve, in which a tenth of the genes rise."""
    rng = np.random.default_rng(seed)
    donors = np.r_[:12, :n_pairs, 12 : 24 - n_pairs]
    values = rng.normal(size=(24, n_genes)) * rng.uniform(0.3, 0.6, n_genes) + rng.uniform(6, 14, n_genes)
    values += rng.normal(0, 0.3, (24, n_genes))[donors]
    values[12:, : n_genes // 10] += 1
    return wrap(values, group=np.repeat(["a", "b"], 12), donor=[f"d{donor}" for donor in donors])


@pytest.mark.parametrize("n_pairs", [1, 2, 5, 10, 12])
def test_any_share_of_pairs_finds_the_genes(n_pairs):
    adata = partly_paired(n_pairs)
    table = table_of(adata, design="~ group + (1 | donor)", correction="fdr_bh").sort_index()
    assert table["de"][:50].sum() >= 45
    assert table["de"][50:].sum() <= 6
    np.testing.assert_allclose(ag.get.coef_df(adata)["group[T.b]"], table["effect"])
    assert ("donor_correlation" in adata.uns["diff"]["params"]) == (n_pairs < 12)
    # With most of the information within donors, permutations there still give the overall test.
    assert (adata.uns["diff"]["pval"] < 0.05) == (n_pairs >= 10)


@pytest.mark.simulation
@pytest.mark.parametrize("n_pairs", [1, 2, 6, 11])
def test_size_with_any_share_of_pairs(n_pairs):
    tables = [table_of(partly_paired(n_pairs, seed), design="~ group + (1 | donor)") for seed in range(30)]
    nulls = pd.concat(tables).query("index >= 'g050'")
    assert 2 <= nulls["de"].sum() / 30 <= 6
    assert (nulls["de_pval"] < 0.05).mean() == pytest.approx(0.05, abs=0.01)


def test_a_covariate_that_hardly_varies_within_donors_is_tested_between_them():
    rng = np.random.default_rng(3)
    age = np.repeat(rng.uniform(20, 80, 30), 2) + np.tile([0, 0.3], 30)
    values = np.repeat(rng.normal(10, 0.3, (30, 300)), 2, axis=0) + rng.normal(0, 0.3, (60, 300))
    values[:, :30] += 0.03 * age[:, None]
    adata = wrap(values, age=age, donor=np.arange(60) // 2)
    table_of(adata, "age", "~ age + (1 | donor)")
    assert adata.var["diff_de"][:30].all()
    assert np.isnan(adata.uns["diff"]["pval"])


def test_the_correlation_is_the_mean_of_restricted_likelihood_estimates():
    adata = visits(n_genes=200, n_lost=3)
    donors, design = pd.factorize(adata.obs["donor"])[0], dummies(adata.obs["group"])

    def deviance(correlation, values):
        inverse = np.linalg.inv(covariance(donors, correlation))
        information = design.T @ inverse @ design
        left = inverse - inverse @ design @ np.linalg.solve(information, design.T @ inverse)
        determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return (donors.size - 2) * np.log(values @ left @ values) + determinants

    each = [optimize.minimize_scalar(deviance, bounds=(-0.495, 0.99), args=(gene,)).x for gene in adata.X.T]
    expected = np.tanh(stats.trim_mean(np.arctanh(each), 0.15))
    assert consensus_correlation(adata.X.T, design, donors) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("contrast", [GROUPS, "arm"])
def test_a_balanced_study_gives_the_test_of_the_donors_means(contrast):
    adata = visits(12)
    adata.obs["arm"] = np.repeat(list("xyz"), 12)
    found = table_of(adata, contrast, "~ group + arm + time + (1 | donor)")
    means = ag.pp.average_replicates(adata, "donor")
    expected = table_of(means, contrast, "~ group + arm")
    np.testing.assert_allclose(found["effect"], expected["effect"][found.index])
    # Each donor's variance is its own here, and so a term of several columns agrees only roughly.
    assert np.corrcoef(found["de_score"], expected["de_score"][found.index])[0, 1] > 0.99
    if contrast == GROUPS:
        found = table_of(adata, design="~ group + time + (1 | donor)")
        np.testing.assert_allclose(found["de_pval"], table_of(means, design="~ group")["de_pval"])


@pytest.mark.parametrize("method", ["auto", "permutation"])
def test_within_donors_each_has_a_mean(method):
    adata = visits(n_lost=3)
    found = table_of(adata, TIMES, "~ group + time + (1 | donor)", method=method)
    expected = table_of(adata, TIMES, "~ donor + time", block="donor", method=method)
    pd.testing.assert_frame_equal(found, expected)
    adata = visits()
    expected = table_of(adata, "group:time", "~ donor + group * time")
    np.testing.assert_allclose(table_of(adata, "group:time")["de_pval"], expected["de_pval"])


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:.*missing values", "ignore:The groups' SDs")
@pytest.mark.parametrize(("n_donors", "n_lost", "gaps"), [(6, 1, 0), (11, 4, 0), (11, 2, 0.1)])
def test_size_and_power(n_donors, n_lost, gaps):
    contrasts = {
        "between": GROUPS,
        "at one visit": (*GROUPS, {"time": "t1"}),
        "within": TIMES,
        "interaction": "group:time",
    }
    tables = []
    for seed in range(15):
        adata = visits(n_donors, 500, seed, n_lost, n_changed=20)
        adata.X[np.random.default_rng(seed).random(adata.shape) < gaps] = np.nan
        tables.append(table_of(adata, contrasts))
    table = pd.concat(tables).dropna(subset="de_pval")
    is_changed = table.index < "g020"
    sizes = (table["de_pval"] < 0.01)[~is_changed].groupby(table["comparison"][~is_changed]).mean()
    assert sizes.between(0.003, 0.015).all(), sizes
    assert table[is_changed].query("comparison == 'between'")["de"].mean() > 0.6


def test_the_warning_offers_the_term_and_is_quiet_with_it():
    adata = visits()
    with pytest.warns(UserWarning, match=r"add \(1 \| donor\) to the design"):
        assert table_of(adata, design="~ group + time")["de"].sum() > 12
    assert table_of(adata)["de"].sum() < 8


@pytest.mark.parametrize(
    ("formula", "fixed", "donor"),
    [
        ("~ (1|d)", "~ 1", "d"),
        ("~ (1 | orig.ident) + a", "~ 1 + a", "orig.ident"),
        ("a + ( 1 || `my (d|e)` ) + b - 1", "a + b - 1", "my (d|e)"),
        ("~ I((a > 1) | (b > 1)) + I(a | b)", "~ I((a > 1) | (b > 1)) + I(a | b)", ""),
    ],
)
def test_the_term_is_found(formula, fixed, donor):
    assert split_random_term(formula) == (fixed, donor)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("~ group + (1 | donor) + (1 | time)", {}, "one random term.*ordinary term"),
        ("~ group + (time | donor)", {}, r"no random slopes. Write \(1 \| donor\)"),
        ("~ group + (1 + C(time) | donor)", {}, "no random slopes"),
        ("~ group + (1 | group/donor)", {}, "takes one column"),
        ("~ group * (1 | donor)", {}, "with a plus"),
        ("~ group + donor + (1 | donor)", {}, "both as a random and as an ordinary"),
        ("~ group + (1 | doner)", {}, "donor"),
        (DESIGN, {"method": "permutation"}, "cannot be permuted, since it compares the levels of donor"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises(ValueError, match=message):
        table_of(visits(), design=design, **options)


def test_a_term_that_lies_both_within_and_between_donors_is_refused():
    adata = visits()
    adata.obs["cell"] = adata.obs["group"] + adata.obs["time"]
    with pytest.raises(ValueError, match="mixes differences within and between"):
        table_of(adata, "cell", "~ cell + (1 | donor)")
    found = table_of(adata, ("cell", "bt1", "at1"), "~ cell + (1 | donor)")
    np.testing.assert_allclose(found["de_pval"], table_of(adata, (*GROUPS, {"time": "t1"}))["de_pval"])


def test_one_donor_an_arm_has_no_replicates():
    with pytest.raises(ValueError, match="no replicates among those"):
        table_of(visits(2), design="~ group + (1 | donor)")


@pytest.mark.filterwarnings("ignore:No DC p-value", "ignore:With .* permutations")
def test_other_steps_count_donors_or_refuse(tmp_path):
    adata = visits(12, 100, n_changed=15)
    ag.tl.graph(adata, DESIGN, kmax=2)
    fixed = ag.tl.graph(adata, "~ donor + group * time", kmax=2, copy=True)
    assert (adata.varp["ggm_graph"] != fixed.varp["ggm_graph"]).nnz == 0
    ag.tl.precision(adata)
    with pytest.warns(UserWarning, match="gets no test of DC"):
        ag.tl.differential(adata, {"arms": GROUPS, "visits": TIMES}, log_base=2, **QUICK)
    adata = reloaded(adata, tmp_path)
    n_tested = ag.get.differential_df(adata).groupby("comparison")["dc_pval"].count()
    assert n_tested.to_dict() == {"arms": 0, "visits": 100}
    coefficients = ag.get.coef_df(adata, key="diff")
    averaged = coefficients["group[T.b]"] + coefficients.filter(like=":").sum(axis=1) / 3
    np.testing.assert_allclose(averaged, adata.varm["diff_effect"][:, 0])

    sets = {"changed": list(adata.var_names[:15]), "other": list(adata.var_names[40:70])}
    ag.tl.gene_sets(adata, sets)
    means = ag.pp.average_replicates(adata, "donor")
    table_of(means, design="~ group")
    ag.tl.gene_sets(means, sets)
    np.testing.assert_allclose(
        ag.get.gene_sets_df(adata, comparison="arms")["pval"], ag.get.gene_sets_df(means)["pval"], rtol=1e-6
    )
    with pytest.raises(ValueError, match=r"pp.average_replicates\(adata, 'donor'\)"):
        ag.tl.drivers(adata, GROUPS)
    for contrast, role in ((GROUPS, "sample"), (TIMES, "block")):
        ag.tl.rewiring(adata, contrast)
        assert adata.uns["rewiring"]["params"][role] == "donor"
    ag.write_report(adata, tmp_path / "report.html")
    assert "CR2" in (tmp_path / "report.html").read_text("utf-8")


def test_cell_types_take_the_term():
    cells = ag.sim.cells(n_genes=100)
    cells.obs["group"] = np.where(cells.obs["donor"].isin(["donor_1", "donor_2"]), "a", "b")
    design, sets = "~ group + condition + (1 | donor)", {"first": list(cells.var_names[:20])}
    contrasts = {"arms": GROUPS, "treatment": ("condition", "treated", "control")}
    ag.tl.pseudobulk_de(cells, "cell_type", contrasts, sample="sample", design=design, gene_sets=sets)
    sums = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == "B"], "sample")
    ag.pp.normalize_counts(sums, design)
    found = ag.get.pseudobulk_de_df(cells, group="B")
    np.testing.assert_allclose(found["pval"], table_of(sums, contrasts, design)["de_pval"])
    ag.tl.gene_sets(cells, sets, key="pseudobulk_de")
    pd.testing.assert_frame_equal(ag.get.gene_sets_df(cells), ag.get.gene_sets_df(cells, key="pseudobulk_de"))


@pytest.mark.parametrize("flags", ["--kmax 2 --modules", "--contrast time t1 t0"])
@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._figures._DPI", 40)
    adata = visits(12, 60, n_lost=2, n_changed=5)
    adata.copy().write_h5ad("visits.h5ad")
    words = f"--contrast group b a --n-perms 199 --n-refits 5 --log-base 2 --out out {flags}".split()
    assert main(["run", "visits.h5ad", "--design", DESIGN, *words]) == 0
    found = pd.read_csv("out/differential.csv").query("contrast == 'group: b vs a'")
    np.testing.assert_allclose(found["de_pval"], table_of(adata)["de_pval"])
    assert (tmp_path / "out/drivers.csv").exists() == ("time" in flags)
