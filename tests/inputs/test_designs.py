"""The designs and contrasts that people bring."""

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, QUICK, assert_same, assert_same_results, pipeline, reloaded, snapshot, toy

import annggm as ag


def mean(adata, **levels):
    chosen = np.all([adata.obs[name] == level for name, level in levels.items()], axis=0)
    return adata.X[chosen].mean(axis=0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("wild type", "KO/+ é"),
        ("zebra", "aardvark"),
        (0, 1),
        (7, 3),
        (False, True),
        (2.0, 0.5),
        ("a]", "[T.b"),
    ],
)
@pytest.mark.parametrize("categorical", [False, True])
def test_levels_work_by_label(first, second, categorical, tmp_path):
    labels = [first, second] * 15
    if categorical:
        labels = pd.Categorical(labels, [second, first] + ["unused"] * isinstance(first, str))
    adata = toy(**{"my group": labels})
    expected = pipeline(toy())
    assert_same_results(expected, pipeline(adata, "~ `my group`", ("my group", second, first)))
    again = reloaded(adata, tmp_path)
    ag.tl.differential(again, ("my group", str(second), str(first)), **QUICK)
    np.testing.assert_allclose(again.var["diff_effect"], expected.var["diff_effect"])
    keys = []
    with h5py.File(tmp_path / "saved.h5ad") as file:
        file.visit(keys.append)
    assert not [key for key in keys for label in (first, second) if isinstance(label, str) and label in key]


def test_reversing_a_contrast_flips_signs_only():
    a, b = pipeline(toy()), pipeline(toy(), contrast=("group", "a", "b"))
    np.testing.assert_allclose(a.var["diff_effect"], mean(a, group="b") - mean(a, group="a"))
    for name in ("effect", "de_stat", "dc_stat", "dc_score"):
        np.testing.assert_allclose(a.var[f"diff_{name}"], -b.var[f"diff_{name}"])
    for name in ("de_pval", "dc_pval", "dc_pval_conditional", "t_component_pval_conditional"):
        np.testing.assert_array_equal(a.var[f"diff_{name}"], b.var[f"diff_{name}"])


@pytest.mark.parametrize(
    ("design", "contrast"),
    [
        ("~ group", "group"),
        ("group", ["group", "b", "a"]),
        ("~ group", {"group[T.b]": 1}),
        ("~ group", "group[T.b]"),
        ("~ group", [0, 1]),
        ("~ group", pd.DataFrame({"c": [1, 0]}, ["group[T.b]", "Intercept"])),
        ("~ 0 + group", "group"),
        ("~ 0 + group", {"group[b]": 1, "group[a]": -1}),
        ("~ C(group, contr.sum)", GROUPS),
        ("~ C(group)", "group"),
        ("~ group + one + I(one * 2)", GROUPS),
        ("~ treated.yes", "treated.yes"),
        (pd.DataFrame({"one": 1, "t": [0, 1] * 15}, [f"s{k:03}" for k in range(30)]).iloc[::-1], "t"),
    ],
)
def test_every_way_to_say_it_gives_one_result(design, contrast):
    expected, adata = (
        pipeline(toy()),
        pipeline(toy(one=1.0, **{"treated.yes": [0, 1] * 15}), design, contrast),
    )
    assert_same_results(expected, adata)
    np.testing.assert_allclose(adata.var["diff_effect"], expected.var["diff_effect"])


def test_interactions(tmp_path):
    adata = toy(36, sex=list("ffffmm") * 6)
    effects = {sex: mean(adata, group="b", sex=sex) - mean(adata, group="a", sex=sex) for sex in "fm"}
    adata = reloaded(pipeline(adata, "~ group * sex"), tmp_path)
    averaged = (2 * effects["f"] + effects["m"]) / 3
    for contrast, expected in (
        (GROUPS, averaged),
        ("group", averaged),
        ("sex:group", effects["m"] - effects["f"]),
        ({"group[T.b]": 1}, effects["f"]),
    ):
        ag.tl.differential(adata, contrast, **QUICK)
        np.testing.assert_allclose(adata.var["diff_effect"], expected)


def test_a_slope_is_in_the_covariates_units():
    adata = pipeline(
        toy(seconds=1.7e9 + 1e5 * np.random.default_rng(0).normal(size=30)), "~ seconds", "seconds"
    )
    np.testing.assert_allclose(
        adata.var["diff_effect"], np.polyfit(adata.obs["seconds"] - 1.7e9, adata.X, 1)[0], rtol=1e-6
    )


def test_a_numeric_batch_warns():
    with pytest.warns(UserWarning, match=r"C\(batch\)"):
        adata = ag.tl.graph(toy(batch=[1, 2, 3, 4, 5] * 6), "~ batch", copy=True)
    assert adata.varm["ggm_coef"].shape[1] == 2
    assert ag.tl.graph(adata, "~ C(batch)", copy=True).varm["ggm_coef"].shape[1] == 5


def test_no_intercept_warns():
    with pytest.warns(UserWarning, match="no intercept"):
        ag.tl.graph(toy(), pd.DataFrame({"t": [0, 1] * 15}))


@pytest.mark.parametrize(
    ("design", "contrast", "options", "message"),
    [
        ("~ batch + group", GROUPS, {}, "not estimable"),
        ("~ batch + group", "group", {}, "not estimable"),
        ("~ batch + group", "batch", {}, "not estimable"),
        ("~ batch + group", {"group[T.b]": 1}, {}, "not estimable"),
        ("~ gruop", GROUPS, {}, "no column 'gruop'. Did you mean 'group'"),
        ("~ C(gruop)", GROUPS, {}, "no column 'gruop'. Did you mean 'group'"),
        ("~ group", ("gruop", "b", "a"), {}, "Did you mean 'group'"),
        ("~ group", ("group", "B", "a"), {}, "Did you mean 'b'"),
        ("~ group", ("group", "a", "a"), {}, "itself"),
        ("~ group", ("group", "a"), {}, "factor, level, reference"),
        ("~ group", ("batch", "w", "x"), {}, "not in the design"),
        ("~ group", {"group[b]": 1}, {}, r"Did you mean 'group\[T.b\]'"),
        ("~ group", [0, 1, 0], {}, "2 coefficients"),
        ("~ group", [0, 0], {}, "zero"),
        ("~ group", [[0, 0], [1, 2]], {}, "not independent"),
        ("~ group", [1, 0], {}, "overall mean"),
        ("~ group + gap", GROUPS, {}, "missing for 's004'"),
        ("~ group + np.log(signed)", GROUPS, {}, "NaN or infinite for samples 's000'"),
        ("~ group +", GROUPS, {}, "cannot use"),
        ("y ~ group", GROUPS, {}, "right-hand side"),
        ("~ group", GROUPS, {"block": "batch"}, "does not vary within"),
        ("~ group", GROUPS, {"block": "gap"}, "missing for 's004'"),
        (pd.DataFrame({"one": 1}, ["s000"]), [1], {}, "no row for 's001'"),
        (pd.DataFrame({"t": ["a", "b"] * 16}), [1], {}, "must be numeric"),
    ],
)
def test_bad_designs_are_refused(design, contrast, options, message):
    adata = toy(
        32, batch=list("wxyz") * 8, gap=np.where(np.arange(32) == 4, np.nan, 1.5), signed=np.arange(32) - 0.5
    )
    before = snapshot(pipeline(adata))
    with pytest.raises(ValueError, match=message):
        ag.tl.differential(adata, contrast, design=design, **QUICK, **options)
    assert_same(snapshot(adata), before)


def test_a_stored_formula_is_never_run(tmp_path):
    adata, trap = pipeline(toy()), tmp_path / "trap"
    code = f"~ group + open({str(trap)!r}, 'w')"
    adata.uns["ggm"]["params"]["design"] = adata.uns["ggm"]["design"]["formula"] = code
    adata = reloaded(adata, tmp_path)
    ag.tl.precision(adata)
    ag.tl.differential(adata, GROUPS, **QUICK)
    assert_same_results(pipeline(toy()), adata)
    ag.tl.precision(adata, graph=np.eye(40))
    assert not trap.exists()


def test_integers_in_c_are_labels_in_an_interaction():
    time = np.arange(36) // 2 % 3
    adata = toy(36, 10, time=time, label=pd.Categorical(time))
    for contrast in (lambda name: name, lambda name: (name, 2, 1), lambda name: f"{name}:group"):
        found = pipeline(adata.copy(), "~ C(time) * group", contrast("time"))
        expected = pipeline(adata.copy(), "~ label * group", contrast("label"))
        np.testing.assert_allclose(found.var["diff_de_score"], expected.var["diff_de_score"])


def test_arithmetic_is_in_floats_and_names_may_hold_dots():
    n, flag, share = np.arange(970, 1000), np.arange(30) % 3 == 0, np.linspace(1, 9, 30)
    adata = toy(30, 5, size=n, flag=flag, few=n % 3, **{"percent.mt": share, "orig.ident": n % 2})
    for term, expected in {
        "I(size**7)": n.astype(float) ** 7,
        "I(size * flag)": n * flag,
        "I(flag + flag)": 2 * flag,
        "I(~flag)": ~flag,
        "log(percent.mt)": np.log(share),
        "C(orig.ident)": n % 2,
    }.items():
        pipeline(adata, f"~ {term}", term)
        np.testing.assert_allclose(adata.uns["ggm"]["design"]["matrix"][:, 1], expected)
    ag.tl.graph(adata, "~ C(few) + group:I(few**2)")
    assert "C(few)[T.2]" in ag.get.coef_df(adata)


@pytest.mark.parametrize(
    ("factor", "variables"),
    [
        ("center(age)", ["age"]),
        ("log(scale)", ["scale"]),
        ("I((age > 9).astype(int))", ["age"]),
        ("I((`my dose` > 9).astype(int) * scale)", ["scale", "my dose"]),
        ("Q('my dose')", ["my dose"]),
        ("np.log(n.cells)", ["n.cells"]),
        ("cr(age, df=3)", ["age"]),
    ],
)
def test_a_formulas_variables_are_found_wherever_they_stand(factor, variables):
    names = ["age", "scale", "my dose", "n.cells", "log"]
    adata = toy(**dict.fromkeys(names, np.arange(30) + 0.5))
    ag.tl.graph(adata, f"~ {factor}")
    assert list(adata.uns["ggm"]["design"]["variables"]) == variables


def test_rs_power_works():
    adata = toy(age=np.arange(30), **{"a^b": np.arange(30) % 3 == 0})
    ag.tl.differential(adata, "I(age^2)", design="~ `a^b` + age + I(age^2)")
    np.testing.assert_array_equal(adata.uns["diff"]["design"]["matrix"][:, -1], np.arange(30) ** 2)


@pytest.mark.parametrize(
    ("term", "ours"),
    [
        ("poly(age, 2, raw=TRUE)", "True and False"),
        ("I(age %% 2)", "x % 2"),
        ("I(!(age > 3))", "~"),
        ("I(age > 3 & age < 9)", "brackets"),
        ("log(age + 1, 2)", "log2"),
        ("ifelse(age > 3, 1, 0)", "np.where"),
        ("samples$age", "just x"),
    ],
)
def test_rs_other_syntax_gets_our_spelling(term, ours):
    with pytest.raises(ValueError, match=f"cannot use '~ .*'.*{ours}"):
        ag.tl.graph(toy(age=np.arange(30)), f"~ {term}")
