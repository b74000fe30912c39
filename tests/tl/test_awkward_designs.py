"""Designs and levels in which the plain reading of a contrast would be a wrong one."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, wrap

import annggm as ag
from annggm.cli._parser import build_parser


def crossing(replicates=3, **levels):
    """A study with every combination of the levels, in which no gene differs."""
    rows = [row for row in itertools.product(*levels.values()) for _ in range(replicates)]
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.3, (len(rows), 200)) + rng.uniform(6, 14, 200)
    return wrap(values, **dict(zip(levels, map(list, zip(*rows, strict=True)), strict=True)))


def run(adata, contrast, design, **options):
    ag.tl.differential(adata, contrast, design=design, method="moderated", n_perms=19, **options)
    return adata.var


def direction(adata):
    return adata.uns["diff"]["params"]["direction"]


def test_subjects_that_are_nested_as_fixed_terms_are_named():
    adata = crossing(1, group="ab", nth="vwxyz", visit=["pre", "post"])
    design = "~ group + group:nth + group:visit"
    run(adata, GROUPS, design)
    adata.X += np.repeat(np.random.default_rng(1).normal(0, 0.5, (10, 200)), 2, axis=0)
    with pytest.warns(UserWarning, match=r"'nth' numbers subjects.*group \+ \(1 \| subject\)"):
        run(adata, GROUPS, design)
    run(adata, "group:visit", design)  # this one lies within subjects


def test_a_true_factor_within_groups_is_not_taken_for_subjects():
    adata = crossing(group="ab", time=["0h", "1h", "2h"])
    rng = np.random.default_rng(1)
    adata.X += rng.normal(0, 2, (3, 200))[pd.factorize(adata.obs["time"])[0]]
    adata.X += np.repeat(rng.normal(0, 0.4, (6, 200)), 3, axis=0)
    assert run(adata, GROUPS, "~ group + group:time")["diff_de_pval"].notna().all()


@pytest.mark.filterwarnings("ignore:.*look paired")
def test_a_type_that_lacks_the_baseline_keeps_only_contrasts_that_do_without_it():
    cells = ag.sim.cells(8, n_genes=40)
    cells.obs["arm"] = "arm" + (pd.factorize(cells.obs["sample"])[0] % 4).astype(str).astype(object)
    cells = cells[(cells.obs["arm"] != "arm0") | (cells.obs["cell_type"] != "B")].copy()
    contrasts = {
        "drugs": {"arm[T.arm2]": 0.5, "arm[T.arm3]": 0.5},
        "difference": {"arm[T.arm2]": 1, "arm[T.arm3]": -1},
    }
    with pytest.warns(UserWarning, match="Skipped 1 of 6.*'B: drugs'.*mean something else"):
        ag.tl.pseudobulk_de(cells, "cell_type", contrasts, sample="sample", design="~ arm", n_perms=9999)


def test_a_number_that_is_held_at_a_level_is_questioned():
    adata = crossing(group="ab", minute=[0, 15, 30, 60, 240])
    with pytest.warns(UserWarning, match=r"effect at 30 is read off one straight line.*C\(minute\)"):
        run(adata, (*GROUPS, {"minute": 30}), "~ group * minute")
    run(adata, (*GROUPS, {"minute": 30}), "~ group * C(minute)")
    run(adata, (*GROUPS, {"minute": 30}), "~ group * I(minute)")


def test_a_variable_is_tested_with_all_its_terms():
    adata = crossing(1, age=np.linspace(60, 90, 30))
    adata.X[:, :20] += 0.0025 * (adata.obs[["age"]].to_numpy() - 60) ** 2
    found = run(adata, "age", "~ age + I(age^2)").copy()
    assert found["diff_effect"].isna().all()
    assert found["diff_de"][:20].all()
    np.testing.assert_allclose(found["diff_de_pval"], run(adata, "age", "~ poly(age, 2)")["diff_de_pval"])
    for part in ({"age": 1}, "I(age^2)"):  # neither is the trend
        run(adata, part, "~ age + I(age^2)")
        assert direction(adata).startswith("The effect is +1 ×")


@pytest.mark.parametrize("contrast", [GROUPS, "group"])
def test_an_empty_cell_leaves_the_levels_that_both_sides_have(contrast):
    adata = crossing(group="ab", time=["0h", "24h", "48h"])
    adata = adata[(adata.obs["group"] == "a") | (adata.obs["time"] != "0h")].copy()
    with pytest.warns(UserWarning, match="only over those that all sides have: time = '24h', '48h'"):
        effects = run(adata, contrast, "~ group * time")["diff_effect"]
    means = adata.to_df()[adata.obs["time"] != "0h"].groupby(adata.obs["group"]).mean()
    np.testing.assert_allclose(effects, means.loc["b"] - means.loc["a"])
    assert direction(adata).endswith("higher in b than in a, averaged over time = '24h', '48h'.")


def test_an_averaged_effect_says_so():
    adata = crossing(group="ab", genotype=["WT", "KO"])
    run(adata, GROUPS, "~ genotype * group")
    assert direction(adata).endswith("averaged over the samples' genotype.")
    run(adata, GROUPS, "~ genotype + group")
    assert direction(adata).endswith("than in a.")


@pytest.mark.parametrize("step", [ag.pp.median_normalize, ag.pp.quantile_normalize, ag.pp.nonparanormal])
def test_zeros_that_mean_missing_are_named_before_they_are_moved(step):
    adata = crossing(group="ab")
    adata.X += 14
    adata.X[3:, :50] = 0
    with pytest.warns(UserWarning, match="probably mean 'not measured'"):
        step(adata)


@pytest.mark.parametrize("design", ["~ group", "~ C(group)", "~ I(group == 'b') + I(group == '__none')"])
def test_a_level_may_start_with_underscores(design):
    adata = crossing(group=["a", "b", "__none"])
    adata.obs["group"] = pd.Categorical(adata.obs["group"], ["a", "b", "__none"])
    adata.X[6:] += 4
    effects = run(adata, GROUPS, design)["diff_effect"]
    np.testing.assert_allclose(effects, adata.X[3:6].mean(axis=0) - adata.X[:3].mean(axis=0))
    assert any("__none" in name for name in ag.get.coef_df(adata))
    assert all(name.isascii() for name in adata.uns["diff"]["design"]["terms"])


def test_a_level_named_rest_without_samples_is_not_all_the_others():
    adata = crossing(group="abc")
    adata.obs["group"] = pd.Categorical(adata.obs["group"], ["a", "b", "c", "rest"])
    with pytest.raises(ValueError, match="no sample has group = 'rest'"):
        run(adata, ("group", "b", "rest"), "~ group")


def test_odd_levels_get_names_that_can_be_seen():
    adata = crossing(group=["", "KO\xa01", "two\nlines"])
    contrasts = ag.get.contrasts(adata, "group", against="rest")
    assert list(contrasts) == ["(blank) vs rest", "KO\xa01 vs rest", r"two\nlines vs rest"]
    run(adata, contrasts, "~ group")
    assert adata.uns["diff"]["comparisons"]["contrast"][0] == "group: (blank) vs rest"


def test_a_level_is_matched_exactly_before_it_is_matched_as_a_number():
    adata = crossing(group=["1.0", "1", "2"])
    effects = run(adata, ("group", "1", "2"), "~ group")["diff_effect"]
    np.testing.assert_allclose(effects, adata.X[3:6].mean(axis=0) - adata.X[6:].mean(axis=0))


def test_samples_without_a_level_are_not_among_the_rest():
    adata = crossing(group=["a", "b", "c", None], sex="fm")
    adata.obs["cell"] = adata.obs["group"].fillna("unknown") + adata.obs["sex"]
    effects = run(adata, ("group", "a", "rest", {"sex": "f"}), "~ cell")["diff_effect"]
    means = adata.to_df().groupby(adata.obs["cell"]).mean()
    np.testing.assert_allclose(effects, means.loc["af"] - means.loc[["bf", "cf"]].mean())


def test_the_command_takes_levels_that_start_with_a_dash():
    words = "run in.h5ad --contrast geno -/- +/+ --each virus -ve --design ~geno --out out"
    args = build_parser().parse_args(words.split())
    assert (args.contrast, args.each) == ([["geno", "-/-", "+/+"]], [["virus", "-ve"]])


def test_advice_can_be_pasted_into_a_formula():
    adata = crossing(group="ab", **{"Age (weeks)": [1, 2, 3]})
    with pytest.warns(UserWarning, match=r"write C\(`Age \(weeks\)`\)"):
        run(adata, GROUPS, "~ `Age (weeks)` + group")
    run(adata, GROUPS, "~ C(`Age (weeks)`) + group")
    with pytest.raises(ValueError, match=r"Put the column 'Age \(weeks\)' in backticks"):
        run(adata, GROUPS, "~ C(Age (weeks)) + group")


def test_a_small_error_rate_is_not_rounded_to_zero(tmp_path):
    adata = crossing(8, group="ab")
    ag.tl.drivers(adata, GROUPS, correction="fdr_bh", alpha=0.001, n_perms=5)
    ag.write_report(adata, tmp_path / "report.html")
    assert "Up to 0.1% of the calls" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("design", "limit"),
    [
        ("~ I(x0" + "+x0" * 3000 + ")", "over 1,000 letters"),
        ("~ (group + x0 + x1)^20", "over 20,000 terms"),
        ("~ " + "*".join(f"x{at}" for at in range(22)), "over 20,000 terms"),
        ("~ " + "*".join(f"x{at}" for at in range(10)), "the limit is 1,000"),
        ("~ " + ":".join(f"x{at}" for at in range(22)), "more than 10 factors"),
    ],
    ids=range(5),
)
def test_a_formula_that_would_not_end_is_refused(design, limit):
    adata = wrap(np.ones((12, 3)), **{f"x{at}": np.arange(12.0) for at in range(22)})
    with pytest.raises(ValueError, match=limit):
        run(adata, GROUPS, design)
