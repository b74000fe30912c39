"""Common studies that must get the right answer, or a warning that names the cause and the remedy."""

import contextlib
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import GROUPS, outside, pipeline, reference, reloaded, toy, wrap
from scipy import sparse

import annggm as ag
from annggm._report.genes import _links
from annggm.cli import main


@contextlib.contextmanager
def warned():
    """A list that holds the warnings' texts, once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts.extend(str(each.message) for each in caught if each.category is UserWarning)


def counts(rng, effects, level=5.0, dispersion=0.02):
    """Negative binomial counts, from samples x genes natural log fold changes."""
    means = np.exp(rng.normal(level, 1, effects.shape[1]) + effects)
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, effects.shape)).astype(float)


def study(group, changed=0, fold=4, genes=1000, seed=0, extra=0, **obs):
    rng = np.random.default_rng(seed)
    effects = np.zeros((len(group), genes)) + extra
    effects[np.asarray(group) == "b", :changed] += np.log(fold)
    return wrap(counts(rng, effects), group=list(group), **obs)


def logged(adata):
    return ag.pp.normalize_counts(adata, min_count=0, copy=True)


def calls(adata, design="~ group", contrast=GROUPS, **options):
    ag.tl.differential(adata, contrast, design=design, **({"n_perms": 2000} | options))
    return adata.var["diff_de"].sum()


def replicated(replicates, spread=0.3, name="line"):
    donors = np.repeat(range(6), replicates)
    extra = np.random.default_rng(1).normal(0, spread, (6, 1000))[donors]
    return study(np.where(donors < 3, "a", "b"), extra=extra, **{name: [f"d{k}" for k in donors]})


@pytest.mark.parametrize("replicates", [2, 3, 6])
def test_replicates_within_donors_are_named_and_both_remedies_work(replicates):
    raw = replicated(replicates)
    with pytest.warns(UserWarning, match=r"nested in 'line'.*average_replicates.*pseudobulk") as caught:
        assert calls(logged(raw)) > 10
    assert len(caught) == 1
    assert calls(logged(ag.pp.pseudobulk(raw, "line", min_cells=1))) <= 10
    means = ag.pp.average_replicates(logged(raw), "line")
    np.testing.assert_allclose(means.X[1], logged(raw).X[replicates : 2 * replicates].mean(axis=0))
    assert calls(means) <= 10
    assert means.uns["diff"]["params"]["log_base_source"] == "recorded"


def test_donors_that_are_numbered_within_their_groups_are_found_as_a_pair():
    adata = logged(replicated(3))
    adata.obs["line"] = np.tile(np.repeat([1, 2, 3], 3), 2)
    with pytest.warns(UserWarning, match=r"nested in 'line' and 'group'.*\['line', 'group'\]"):
        calls(adata)


def test_a_trait_of_the_donors_is_no_different():
    adata = logged(replicated(3))
    adata.obs["age"] = np.repeat([31.5, 40.2, 52.1, 45.7, 28.3, 60.9], 3)
    with pytest.warns(UserWarning, match="nested in 'line'"):
        calls(adata, "~ age", "age")


def test_columns_that_only_sound_like_samples_are_left_alone():
    assert calls(logged(replicated(12, spread=0, name="donor"))) <= 10


def test_the_number_of_averaged_replicates_names_no_sample():
    cultures = ag.datasets.ecoli(n_genes=1000)
    means = ag.pp.average_replicates(cultures[cultures.obs["evolved"] != "Midpoint"], "condition")
    with warned() as texts:
        ag.tl.differential(means, ("evolved", "Endpoint", "No"), design="~ evolved", variance_by="evolved")
    assert texts == []


def test_subtypes_and_projects_are_no_replicates():
    calls(ag.datasets.bladder(n_genes=500), "~ cancer", ("cancer", "Cancer", "Normal"))
    ecoli = ag.datasets.ecoli(n_genes=1000)
    one_each = ecoli[~ecoli.obs["condition"].duplicated() & (ecoli.obs["evolved"] != "Midpoint")].copy()
    calls(one_each, "~ evolved", "evolved", variance_by="evolved")


def test_a_change_within_donors_needs_no_warning():
    adata = logged(replicated(2))
    adata.obs["time"] = ["before", "after"] * 6
    assert calls(adata, "~ line + time", "time", block="line") <= 10


def test_a_real_interaction_in_some_genes_is_no_dependence():
    time = np.tile(np.repeat(["0h", "6h", "24h"], 3), 2)
    group = np.repeat(["a", "b"], 9)
    extra = np.outer((time == "6h") & (group == "b"), np.arange(1000) < 100)
    calls(logged(study(group, extra=extra, time=time)), "~ time + group")


def test_cell_types_do_not_hide_that_rows_share_a_sample():
    rng = np.random.default_rng(2)
    samples, kinds = np.repeat(range(8), 5), np.tile(range(5), 8)
    extra = rng.normal(0, 0.2, (8, 1000))[samples] + rng.normal(0, 1, (5, 1000))[kinds]
    adata = study(np.where(samples < 4, "a", "b"), extra=extra, tube=samples, kind=kinds.astype(str))
    with pytest.warns(UserWarning, match="nested in 'tube'.*differ by 'kind'"):
        calls(logged(adata))


def test_kangs_sums_by_cell_type_are_not_independent():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    with warned() as texts:
        sums = ag.pp.pseudobulk(cells, "sample", groupby="cell_type")
        calls(ag.pp.normalize_counts(sums, copy=True), "~ condition", "condition")
    assert any("nested in 'sample'" in text for text in texts)


def cells(donors, groups, spread=0.3, size=60):
    """`donors` and `groups` have an entry for each sample."""
    rng = np.random.default_rng(0)
    samples = np.repeat(range(len(donors)), size)
    values = counts(rng, rng.normal(0, spread, (len(donors), 300))[samples], level=-0.7, dispersion=0.3)
    labels = {"group": np.array(list(groups))[samples], "hash.ID": np.array(list(donors))[samples]}
    return wrap(sparse.csr_matrix(values), **labels)


def log1p(adata, **options):
    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, **options)
    return adata


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(
    ("donors", "groups", "design", "named"),
    [
        ("pqrspqrs", "aaaabbbb", "~ hash.ID + group", "nested in 'hash.ID' and 'group'"),
        ("pqrstu", "aaabbb", "~ group", "nested in 'hash.ID'"),
        ("pq", "ab", "~ group", "each tested group is one level of 'hash.ID'"),
    ],
)
def test_cells_are_no_samples(donors, groups, design, named, scaled):
    adata = log1p(cells(donors, groups))
    if scaled:
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, max_value=10)
    with warned() as texts:
        calls(adata, design, n_perms=99)
    assert sum(named in text and "pseudobulk" in text for text in texts) == 1


def test_cells_that_were_treated_one_by_one_are_left_alone():
    calls(log1p(cells("pqrspqrs", "aaaabbbb", spread=0)), "~ hash.ID + group")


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


@pytest.mark.parametrize(
    "batches", [(20230105, 20230312, 20230620), (230105.0, 230312.0, 230620.0), (1, 20, 300)]
)
def test_batches_written_as_numbers_are_not_one_slope(batches):
    batch = np.repeat([0, 1, 2, 0, 1, 2], [4, 1, 3, 1, 6, 1])
    extra = np.random.default_rng(1).normal(0, 0.4, (3, 1000))[batch]
    adata = logged(study(list("a" * 8 + "b" * 8), extra=extra, batch=np.array(batches)[batch]))
    with warned() as texts:
        calls(adata, "~ batch + group")
    assert sum("C(batch)" in text for text in texts) == 1
    assert calls(adata, "~ C(batch) + group") <= 10


def test_two_times_are_not_compared_along_a_line():
    time = np.repeat([0, 2, 6, 24], 3)
    adata = logged(study(np.where(time == 6, "b", "a"), changed=20, time=time))
    del adata.obs["group"]
    with pytest.warns(UserWarning, match=r"C\(time\)"):
        calls(adata, "~ time", ("time", 6, 0))
    calls(adata, "~ C(time)", ("time", 6, 0))
    assert adata.var["diff_effect"][:20].mean() == pytest.approx(2, abs=0.2)
    calls(adata, "~ time", "time")
    assert "rises with time" in adata.uns["diff"]["params"]["direction"]


@pytest.mark.parametrize(
    ("design", "contrast"),
    [("~ strain", "strain"), ("~ strain", "strain[T.WT]"), ("~ C(strain, contr.treatment('WT'))", "strain")],
)
def test_a_term_of_two_levels_says_which_way_it_runs(design, contrast):
    adata = logged(study(list("ab" * 3), changed=20, strain=["WT", "KO"] * 3))
    calls(adata, design, contrast)
    params = adata.uns["diff"]["params"]
    higher_in_ko = adata.var["diff_effect"][:20].mean() > 0
    assert params["contrast"].endswith("KO vs WT" if higher_in_ko else "WT vs KO")
    assert params["reference"] == ("WT" if higher_in_ko else "KO")
    assert ag.pl.volcano(adata, show=False).get_title() == params["contrast"]
    assert len(sc.get.rank_genes_groups_df(adata, contrast, key="diff")) == 1000


def test_every_output_of_a_command_has_the_direction(tmp_path, capsys):
    study(list("ab" * 3), changed=20, strain=["WT", "KO"] * 3).write_h5ad(tmp_path / "in.h5ad")
    words = ["run", str(tmp_path / "in.h5ad"), "--design", "~ strain", "--contrast", "strain"]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    texts = [(tmp_path / "out" / name).read_text("utf-8") for name in ("differential.csv", "report.html")]
    assert all("WT vs KO" in text for text in (*texts, *capsys.readouterr()))


@pytest.mark.parametrize("untreated", ["vehicle", "control"])
def test_an_interaction_is_spelt_out(untreated):
    genotype, drug = np.repeat(["KO", "WT"], 6), np.tile(np.repeat([untreated, "drug"], 3), 2)
    both = np.where((genotype == "WT") & (drug == "drug"), "b", "a")
    adata = logged(study(both, changed=20, genotype=genotype, drug=drug))
    calls(adata, "~ genotype * drug", "genotype:drug")
    first, second = ("drug", untreated) if adata.var["diff_effect"][:20].mean() > 0 else (untreated, "drug")
    expected = f"The effect is (WT − KO) in {first}, less (WT − KO) in {second}."
    assert adata.uns["diff"]["params"]["direction"] == expected


@pytest.mark.parametrize("typo", ["ctrl.", "Ctrl", "ctrl ", "crtl", "ctl", "cntrl"])
def test_a_mistyped_label_is_named(typo):
    adata = toy(9, arm=["ctrl"] * 3 + [typo] + ["drug"] * 5)
    with pytest.warns(UserWarning, match=f"level {typo!r} in 1 sample"):
        calls(adata, "~ arm", ("arm", "drug", "ctrl"))


@pytest.mark.parametrize(
    "labels",
    [
        "ER+ ER-",
        "drugA drugB",
        "day1 day10",
        "1.5 15",
        "AA Aa",
        "WT MT",
        "T_activated B_activated",
        "male female",
    ],
)
def test_labels_that_differ_on_purpose_are_not(labels):
    common, rare = labels.split()
    calls(toy(9, arm=[common] * 8 + [rare]), "~ arm", "arm")


@pytest.mark.parametrize(
    ("term", "ours"), [("factor(x)", "C(x)"), ("as.factor(x)", "C(x)"), ("ns(x, 3)", "cr(")]
)
def test_rs_functions_get_our_spelling_which_works(term, ours):
    adata = toy(x=np.arange(30) // 5)
    with pytest.raises(ValueError, match="is R's") as error:
        calls(adata, f"~ {term} + group")
    spelling = str(error.value).split("written ")[1].removesuffix(".")
    assert spelling.startswith(ours)
    assert calls(adata, f"~ {spelling} + group") >= 3


@pytest.mark.parametrize("name", ["site", "country", "illumina_run", "pathogenesis", "pct_counts_mt"])
def test_no_name_hides_unequal_depth(name):
    rng = np.random.default_rng(0)
    values = counts(rng, np.zeros((600, 150)) + rng.normal(0, 0.7, (600, 1)), level=-0.7)
    adata = wrap(np.log1p(values), **{name: rng.random(600) if "pct" in name else ["x", "y"] * 300})
    with pytest.warns(UserWarning, match="follow sequencing depth"):
        ag.tl.graph(adata, f"~ {name}", kmax=2)
    adata.obs["reads"] = values.sum(axis=1)
    ag.tl.graph(adata, f"~ {name} + log(reads)", kmax=2)


def fold_changes(adata, **options):
    calls(adata, **options)
    return (
        sc.get.rank_genes_groups_df(adata, "b", key="diff").set_index("names")["logfoldchanges"].sort_index()
    )


@pytest.mark.parametrize("keeps_record", [True, False])
@pytest.mark.parametrize("given", [None, 2])
def test_stating_the_right_base_changes_nothing(given, keeps_record):
    rng = np.random.default_rng(0)
    adata = log1p(
        wrap(counts(rng, np.outer(np.arange(80) % 2, np.arange(99) < 20) * 0.7, level=-0.7)), base=2
    )
    sc.tl.rank_genes_groups(adata, "group", groups=["b"], reference="a", method="t-test")
    scanpys = sc.get.rank_genes_groups_df(adata, "b").set_index("names")["logfoldchanges"].sort_index()
    if not keeps_record:
        del adata.uns["log1p"]
    np.testing.assert_allclose(fold_changes(adata, log_base=given), scanpys, atol=1e-4)


def test_scanpys_note_is_not_about_another_layer():
    adata = study(list("ab" * 4), changed=20)
    adata.layers["log2"] = np.log2(adata.X * np.random.default_rng(0).uniform(9, 11, adata.shape) + 0.5)
    before = fold_changes(adata, layer="log2")
    sc.pp.log1p(adata)
    np.testing.assert_array_equal(fold_changes(adata, layer="log2"), before)
    assert before[:20].mean() == pytest.approx(2, abs=0.15)


def test_a_lost_base_is_not_assumed_in_silence():
    adata = study(list("ab" * 4), changed=20)
    adata.X = np.log1p((adata.X + 1) * np.random.default_rng(0).uniform(0.04, 0.06, adata.shape))
    with pytest.warns(UserWarning, match="assumed to be logarithms to base 2.*log_base="):
        fold_changes(adata)


@pytest.mark.parametrize("options", [{}, {"max_value": 1.2}, {"zero_center": False}])
def test_scaled_values_have_no_fold_changes(options):
    adata = logged(study(list("ab" * 6), changed=20))
    adata.layers["logged"] = adata.X.copy()
    sc.pp.scale(adata, **options)
    with pytest.warns(UserWarning, match="sc.pp.scale"):
        assert fold_changes(adata).isna().all()
    assert "log2" not in ag.pl.volcano(adata, show=False).get_xlabel()
    assert fold_changes(adata, layer="logged")[:20].mean() == pytest.approx(2, abs=0.15)


def test_zeros_among_intensities_are_questioned(tmp_path, capsys):
    rng = np.random.default_rng(0)
    adata = wrap(
        2 ** rng.normal(20, 1.5, 500) * rng.lognormal(0, 0.2, (6, 500)) * (rng.random((6, 500)) > 0.1)
    )
    adata.to_df().T.rename_axis("gene").to_csv(tmp_path / "in.csv")
    adata.obs.to_csv(tmp_path / "samples.csv")
    words = [
        "run",
        str(tmp_path / "in.csv"),
        "--samples",
        str(tmp_path / "samples.csv"),
        "--normalize",
        "log2",
    ]
    words += ["--design", "~ group", "--contrast", "group", "--out", str(tmp_path / "out"), "--overwrite"]
    for extra, expected in (([], 1), (["--missing", "0"], 0)):
        assert main([*words, *extra]) == 0
        assert capsys.readouterr().err.count("not measured") == expected
    adata.X = np.log2(adata.X + 1)
    with pytest.warns(UserWarning, match="not measured.*missing=0"):
        calls(adata)


def from_cellxgene():
    adata = cells("pqrspqrs", "aaaabbbb", size=30)
    adata.obs.columns = ["disease", "donor_id"]
    adata.var["feature_name"] = [f"SYM{k}" for k in range(300)]
    adata.raw = adata.copy()
    return log1p(adata)[:, 50:].copy()


def test_the_counts_in_raw_can_be_used():
    adata = from_cellxgene()
    with pytest.raises(ValueError, match="layer='raw'"):
        ag.pp.pseudobulk(adata, "donor_id")
    sums = ag.pp.pseudobulk(adata, ["donor_id", "disease"], layer="raw")
    np.testing.assert_array_equal(sums.X[0], np.ravel(adata.raw.X[:30].sum(axis=0)))
    ag.pp.normalize_counts(adata, min_count=0, layer="raw")
    np.testing.assert_array_equal(adata.layers["counts"], adata.raw.X[:, 50:].toarray())


def test_a_command_takes_a_cellxgene_file(tmp_path, capsys):
    from_cellxgene().write_h5ad(tmp_path / "in.h5ad")
    rest = ["--design", "~ donor_id + disease", "--contrast", "disease", "--out", str(tmp_path / "out")]
    for words, advice in (([], "--layer raw"), (["--layer", "raw"], "--pseudobulk donor_id disease")):
        assert main(["run", "--pseudobulk", "donor_id", str(tmp_path / "in.h5ad"), *words, *rest]) == 1
        assert advice in capsys.readouterr().err
    assert (
        main(
            ["run", str(tmp_path / "in.h5ad"), "--layer", "raw", "--pseudobulk", "donor_id", "disease", *rest]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "out/differential.csv")["symbol"].str.startswith("SYM").all()


def test_a_command_names_its_own_remedy_for_replicates(tmp_path, capsys):
    logged(replicated(2)).write_h5ad(tmp_path / "in.h5ad")
    words = [
        "run",
        str(tmp_path / "in.h5ad"),
        "--design",
        "~ group",
        "--contrast",
        "group",
        "--n-perms",
        "999",
    ]
    assert main([*words, "--n-refits", "2", "--out", str(tmp_path / "rows")]) == 0
    assert capsys.readouterr().err.count("--average line") == 1
    assert main([*words, "--average", "line", "--out", str(tmp_path / "means")]) == 0
    assert "replicates were averaged" in (tmp_path / "means/report.html").read_text("utf-8")


def test_a_column_of_lists_is_dropped_from_the_sums():
    adata = replicated(2)
    adata.obs["files"] = [["x", "y"]] * 12
    assert list(ag.pp.pseudobulk(adata, "line", min_cells=1).obs) == ["group", "line", "n_cells"]


def test_samples_can_be_renamed_after_modules(tmp_path):
    adata = ag.tl.modules(ag.tl.graph(toy(60), copy=True), min_size=3, copy=True)
    adata.obs.index = [f"new{k}" for k in range(60)]
    scores = ag.get.module_scores(reloaded(adata, tmp_path))
    assert list(scores.obs_names) == list(adata.obs_names)
    np.testing.assert_array_equal(scores.X, adata.obsm["modules"])


def test_methods_tell_only_what_was_done(tmp_path):
    adata = ag.tl.graph(toy(n_cells=range(30), norm_factor=np.ones(30)), "~ group", copy=True)
    with pytest.warns(UserWarning, match="too few edges for a resolution of 1000"):
        ag.tl.modules(adata, resolution=1000, min_size=3)
    ag.tl.rewiring(adata, GROUPS)
    ag.write_report(adata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not [
        words for words in ("were summed", "TMM", "whole samples", "resolution 1000") if words in page
    ]
    again = ag.tl.modules(
        adata, resolution=adata.uns["modules"]["params"]["resolution"], min_size=3, copy=True
    )
    pd.testing.assert_series_equal(again.var["modules"], adata.var["modules"])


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


def test_the_manuals_recipe_for_testing_modules_runs():
    adata = ag.tl.modules(ag.tl.graph(toy(60), "~ group", copy=True), min_size=3, copy=True)
    scores = ag.get.module_scores(adata)
    ag.tl.differential(scores, GROUPS, design="~ group")
    assert scores.var["diff_de"].any()


def test_the_report_shows_no_links_of_a_network_that_the_test_set_aside():
    adata = logged(study(list("ab" * 4), changed=20, cell=np.repeat(list("wxyz"), 2)))
    with warned():
        pipeline(adata, "~ cell + group", method="regression")
    assert adata.varp["ggm_graph"].nnz > 0
    assert not adata.var["diff_n_neighbors"].any()
    assert _links(adata, {"network": "ggm", "differential": "diff"}) is None


def test_a_neighbourhood_can_be_the_references():
    small, others = toy(6, seed=1), ag.tl.graph(toy(80), copy=True)
    calls(small, reference=others)
    drawn = {text.get_text() for text in ag.pl.neighborhood(small, "g007", show=False).texts}
    assert drawn == {"g007", *others.var.loc["g007", "ggm_neighbors"].split(";")}
