"""Several comparisons on one fit: each equals a call of its own, and every reader can show it."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import QUICK, assert_same, outside, reloaded, snapshot, toy, wrap
from hypothesis import given
from hypothesis import strategies as st

import annggm as ag

LEVELS = ["wild type", "BCR/ABL", "Ångström"]
SETS = {f"from {at}": [f"g{gene:03}" for gene in range(at, at + 10)] for at in range(0, 40, 5)}


def study(n=36, p=40, seed=0):
    kind = pd.Categorical(np.resize(LEVELS, n), LEVELS)
    adata = toy(n, p, seed, kind=kind, sex=np.resize(list("ffffffmmmmmm"), n))
    adata.X[kind == "BCR/ABL", 10:20] += 3
    adata.X[(kind == "Ångström") & (adata.obs["sex"] == "m"), 25:35] -= 4
    return adata


def mixed(adata):
    return ag.get.contrasts(adata, "kind") | {
        "any": "kind",
        "one against all": ("kind", "BCR/ABL", "rest"),
        "by weights": {"kind[T.BCR/ABL]": 1, "kind[T.Ångström]": -0.5},
    }


def assert_equal_tables(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12, check_index_type=False)
    assert found.attrs == expected.attrs


@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize(
    "setting", ["plain", "permuted", "blocks and weights", "gaps", "network", "reference"]
)
def test_each_comparison_equals_a_call_of_its_own(setting, tmp_path):
    adata, options = study(), {"design": "~ group + kind", **QUICK}
    if setting == "permuted":
        options["method"] = "permutation"
    elif setting == "blocks and weights":
        options |= {"block": "sex", "variance_by": "group"}
    elif setting == "gaps":
        adata.X[adata.obs["kind"] == "Ångström", 3] = adata.X[0, 12] = np.nan
    elif setting == "network":
        ag.tl.graph(adata, options["design"])
        ag.tl.precision(adata)
    elif setting == "reference":
        options["reference"] = ag.tl.graph(toy(60, 40, 1), copy=True)
    together = ag.tl.differential(adata, mixed(adata), copy=True, **options)
    ag.tl.gene_sets(together, SETS, min_size=5)
    assert not together.var.columns.str.startswith("diff").any()
    assert together.varm["diff_de_pval"].shape == (40, 6)
    assert_same(snapshot(reloaded(together, tmp_path)), snapshot(together))
    together = reloaded(together, tmp_path)

    overall = together.uns["diff"]["comparisons"].set_index("comparison")
    for name, contrast in mixed(adata).items():
        alone = ag.tl.differential(adata, contrast, copy=True, **options)
        ag.tl.gene_sets(alone, SETS, min_size=5)
        for table in (ag.get.differential_df, ag.get.gene_sets_df):
            assert_equal_tables(table(together, comparison=name), table(alone))
        for entry in ("T", "pval", "pval_conditional"):
            assert overall.loc[name, entry] == pytest.approx(alone.uns["diff"][entry])
        pd.testing.assert_frame_equal(
            sc.get.rank_genes_groups_df(together, name, key="diff").dropna(
                subset="scores", ignore_index=True
            ),
            sc.get.rank_genes_groups_df(alone, None, key="diff"),
        )


@pytest.mark.parametrize("p", [40, 200])
@pytest.mark.parametrize("block", [None, "sex"])
def test_drivers_of_each_comparison_equal_a_call_of_its_own(p, block, tmp_path):
    adata = study(p=p)
    contrasts = mixed(adata) | ag.get.contrasts(adata, "kind", against="rest")
    options = {"design": "~ group + kind", "block": block, "n_perms": 30}
    together = reloaded(ag.tl.drivers(adata, contrasts, copy=True, **options), tmp_path)
    for name, contrast in contrasts.items():
        alone = ag.tl.drivers(adata, contrast, copy=True, **options)
        assert_equal_tables(ag.get.drivers_df(together, comparison=name), ag.get.drivers_df(alone))


@pytest.mark.parametrize("p", [40, 200])
def test_for_drivers_the_rest_is_one_group(p):
    adata = study(p=p)
    adata.obs["is_fused"] = adata.obs["kind"] == "BCR/ABL"
    expected = ag.get.drivers_df(ag.tl.drivers(adata, ("is_fused", True, False), copy=True))
    ag.tl.drivers(adata, ag.get.contrasts(adata, "kind", against="rest"))
    pd.testing.assert_frame_equal(ag.get.drivers_df(adata, comparison="BCR/ABL vs rest"), expected)


def test_a_screen_without_replicates_shares_one_model(monkeypatch):
    adata = toy(30, 200, target=[f"g{at:03}" for at in range(30)])
    adata.X[range(30), range(30)] -= 12
    decompositions, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: decompositions.append(1) or eigh(matrix))
    ag.tl.drivers(adata, ag.get.contrasts(adata, "target", against="rest"))
    first = ag.get.drivers_df(adata).groupby("comparison").head(1)
    assert (first["comparison"] == first.index + " vs rest").all()
    assert len(first) == 30
    assert len(decompositions) == 1


@given(st.integers(0, 999), st.sampled_from(["~ kind", "~ kind * sex", "~ 0 + kind", "~ cell"]))
def test_effects_are_the_differences_of_the_means(seed, design):
    rng = np.random.default_rng(seed)
    adata = study(p=8)[np.r_[:24, 24 + rng.choice(12, rng.integers(12), replace=False)]].copy()
    obs, values = adata.obs, adata.to_df()
    obs["cell"] = obs["kind"].astype(str) + obs["sex"]
    is_within = design in ("~ kind * sex", "~ cell")
    contrasts = ag.get.contrasts(adata, "kind", against="rest", within="sex" if is_within else None)
    contrasts |= ag.get.contrasts(adata, "kind", within="sex" if is_within else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("annggm._de.testing.warn_of_dependence", lambda _: None)
        ag.tl.differential(adata, contrasts, design=design, method="moderated", n_perms=9, log_base=2)
    for number, (_, level, reference, *within) in enumerate(contrasts.values()):
        inside = obs["sex"] == within[0]["sex"] if within else True
        others = obs["kind"] != level if reference == "rest" else obs["kind"] == reference
        expected = values[inside & (obs["kind"] == level)].mean() - values[inside & others].mean()
        np.testing.assert_allclose(adata.varm["diff_effect"][:, number], expected, atol=1e-9)


def test_the_rest_is_averaged_over_an_interaction_unless_a_level_has_that_name():
    adata = study()
    ag.tl.differential(adata, ("kind", "BCR/ABL", "rest"), design="~ kind * sex")
    is_fused = (adata.obs["kind"] == "BCR/ABL").to_numpy()
    np.testing.assert_allclose(
        adata.var["diff_effect"], adata.X[is_fused].mean(0) - adata.X[~is_fused].mean(0)
    )
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"wild type": "rest"})
    assert list(ag.get.contrasts(adata, "kind", against="rest")) == ["BCR/ABL vs rest", "Ångström vs rest"]
    ag.tl.differential(adata, ("kind", "BCR/ABL", "rest"), design="~ kind * sex")
    np.testing.assert_allclose(adata.var["diff_effect"], adata.X[1::3].mean(0) - adata.X[::3].mean(0))


def test_the_names_of_contrasts():
    adata = wrap(np.zeros((6, 1)), dose=[0, 10, 2, 0, 10, 0], sex=list("fffmmx"))
    assert list(ag.get.contrasts(adata, "dose")) == ["2 vs 0", "10 vs 0", "10 vs 2"]
    assert list(ag.get.contrasts(adata, "dose", against="2")) == ["0 vs 2", "10 vs 2"]
    assert list(ag.get.contrasts(adata, "dose", against=0, within="sex")) == [
        "2 vs 0 in f",
        "10 vs 0 in f",
        "10 vs 0 in m",
    ]
    with pytest.raises(ValueError, match="against: no sample has dose = 3"):
        ag.get.contrasts(adata, "dose", against=3)
    with pytest.raises(ValueError, match="no two levels"):
        ag.get.contrasts(adata[[0, 3]], "dose")
    many = wrap(np.zeros((1000, 1)), target=np.arange(1000))
    with pytest.raises(ValueError, match="499,500 comparisons.*at most 600"):
        ag.get.contrasts(many, "target")


@pytest.mark.parametrize("step", [ag.tl.differential, ag.tl.drivers])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (("kind", "wildtype", "BCR/ABL"), "comparison 'bad': .*Did you mean 'wild type'"),
        (("copy", "f", "m"), "comparison 'bad': .*not estimable"),
        (("kind", "BCR/ABL", "wild type", {"sex": "m"}), "comparison 'bad': .*add kind:sex to the design"),
        (1, "mixes numbers with contrasts"),
    ],
)
def test_a_bad_comparison_is_refused_by_name_before_any_work(step, bad, message, monkeypatch):
    adata = study()
    adata.obs["copy"] = adata.obs["sex"]
    before = snapshot(adata)
    monkeypatch.setattr("annggm._inputs.matrix.Matrix.bands", lambda _: pytest.fail("the values were read"))
    with pytest.raises(ValueError, match=message):
        step(adata, {"good": "kind", "bad": bad}, design="~ sex + copy + kind")
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize("length", [4, 36])
@pytest.mark.slow
def test_as_many_comparisons_as_are_allowed_can_be_saved(length, tmp_path):
    adata = toy(6, 3)
    contrasts = {f"{at:0{length}}": ("group", "b", "a") for at in range(600)}
    ag.tl.differential(adata, contrasts, design="~ group", log_base=2)
    assert len(reloaded(adata, tmp_path).uns["diff"]["names"].dtype.names) == 600
    with pytest.raises(ValueError, match="601 comparisons"):
        ag.tl.differential(adata, contrasts | {"more": "group"}, design="~ group")
    with pytest.raises(ValueError, match="names this long"):
        ag.tl.differential(adata, {name + "é" * 20: "group" for name in contrasts}, design="~ group")


def test_a_warning_is_given_once_with_its_comparisons():
    adata = toy(46, 400, kind=["small"] * 6 + ["x", "y"] * 20)
    adata.X[:6] *= 2
    with pytest.warns(UserWarning, match="^In 'x vs small'.*variance_by='kind'") as found:
        ag.tl.differential(adata, ag.get.contrasts(adata, "kind"), design="~ kind", n_perms=199)
    assert len(found) == 1
    assert "'y vs x'" not in str(found[0].message)


@pytest.fixture(scope="module")
def everything():
    adata = study()
    contrasts = ag.get.contrasts(adata, "kind", against="wild type")
    ag.tl.graph(adata, "~ group + kind")
    ag.tl.precision(adata)
    ag.tl.modules(adata, min_size=3)
    ag.tl.rewiring(adata, "group")
    alone = adata.copy()
    for each, contrast in ((adata, contrasts), (alone, contrasts["Ångström vs wild type"])):
        ag.tl.differential(each, contrast, **QUICK)
        ag.tl.drivers(each, contrast)
        ag.tl.gene_sets(each, SETS)
    return adata, alone


TABLES = {
    "differential_df": (),
    "drivers_df": (),
    "gene_sets_df": (),
    "module_summary": (),
    "neighborhood": ("g026", 2),
    "nearest": ("g029",),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_long_without_a_choice(everything, name):
    table, (adata, alone) = getattr(ag.get, name), everything
    long, expected = table(adata, *TABLES[name]), table(alone, *TABLES[name])
    assert len(expected)
    part = long[long.pop("comparison") == "Ångström vs wild type"]
    for found in (part, table(adata, *TABLES[name], comparison="Ångström vs wild type")):
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match="no comparison 'BCR vs wild type'. Did you mean 'BCR/ABL vs"):
        table(adata, *TABLES[name], comparison="BCR vs wild type")


def drawn(ax):
    points = [each.get_offsets().tolist() for each in ax.collections]
    bars = [(bar.get_width(), bar.get_height()) for bar in ax.patches if hasattr(bar, "get_width")]
    lines = [np.round(line.get_xydata(), 6).tolist() for line in ax.lines]
    return [np.round(each, 6).tolist() for each in (*points, bars)], lines, ax.get_title()


FIGURES = {
    **dict.fromkeys(["volcano", "de_vs_dc", "null_distribution", "drivers", "gene_sets"], ()),
    **dict.fromkeys(["cluster", "modules", "rewiring"], ()),
    **dict.fromkeys(["connection", "neighborhood"], ("g026",)),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_draws_the_chosen_comparison_or_names_the_choices(everything, name):
    plot, (adata, alone) = getattr(ag.pl, name), everything
    with pytest.raises(ValueError, match="one of 'BCR/ABL vs wild type', 'Ångström vs wild type'"):
        plot(adata, *FIGURES[name], show=False)
    chosen = plot(adata, *FIGURES[name], comparison="Ångström vs wild type", show=False)
    assert drawn(chosen) == drawn(plot(alone, *FIGURES[name], show=False))


def test_the_graph_takes_one_comparison_or_none(everything):
    adata, alone = everything
    with pytest.raises(ValueError, match="holds several tests"):
        ag.get.to_networkx(adata)
    chosen = ag.get.to_networkx(adata, comparison="Ångström vs wild type")
    assert chosen.nodes["g026"] == pytest.approx(ag.get.to_networkx(alone).nodes["g026"])
    assert "effect" not in ag.get.to_networkx(adata, diff_key=None).nodes["g026"]
    assert ag.pl.module_traits(adata, show=False).has_data()


@pytest.mark.parametrize("plot", ["", "_dotplot", "_heatmap", "_matrixplot"])
def test_scanpy_draws_the_ranked_genes(everything, plot):
    adata = everything[0].copy()
    assert getattr(sc.pl, f"rank_genes_groups{plot}")(adata, key="diff", n_genes=3, show=False)


def test_a_new_test_replaces_all_of_the_old(everything):
    adata, alone = everything[0].copy(), everything[1]
    ag.tl.differential(adata, ("kind", "Ångström", "wild type"), **QUICK)
    left = [name for name in adata.varm if name.startswith(("diff", "gene_sets"))]
    assert left == ["diff_null_quantiles", "diff_checksums"]
    assert_same(adata.uns["diff"], alone.uns["diff"])


def test_a_dict_of_one_keeps_its_name_and_its_columns():
    adata = study()
    ag.tl.differential(adata, {"mine": ("kind", "BCR/ABL", "wild type")}, design="~ group + kind")
    assert adata.var["diff_de"][10:20].all()
    assert (ag.get.differential_df(adata)["comparison"] == "mine").all()
    assert len(sc.get.rank_genes_groups_df(adata, "mine", key="diff")) == 40
    assert ag.pl.volcano(adata, show=False).get_title() == "mine\nkind: BCR/ABL vs wild type"


@pytest.mark.parametrize(
    ("weights", "title"),
    [
        ({"kind[T.BCR/ABL]": 1, "kind[T.Ångström]": -1}, "kind: BCR/ABL vs Ångström"),
        ({"kind[T.BCR/ABL]": 1, "kind[T.Ångström]": -0.5}, "kind[BCR/ABL] − 0.5 × kind[Ångström]"),
    ],
)
def test_a_contrast_of_coefficients_has_a_title(weights, title):
    adata = ag.tl.differential(study(), weights, design="~ group + kind", copy=True)
    assert ag.pl.volcano(adata, show=False).get_title().splitlines()[0] == title
    assert len(sc.get.rank_genes_groups_df(adata, "contrast", key="diff")) == 40


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_coefficients_need_no_network():
    adata = study()
    adata.X[0, 0] = adata.X[1::3, 1] = np.nan
    ag.tl.differential(adata, mixed(adata), design="~ group + kind")
    found = ag.get.coef_df(adata[:, :30])
    design = np.column_stack([np.ones(36), np.arange(36) % 2, np.tile(np.eye(3)[:, 1:], (12, 1))])
    assert list(found) == ["Intercept", "group[T.b]", "kind[T.BCR/ABL]", "kind[T.Ångström]"]
    np.testing.assert_allclose(found[2:], np.linalg.lstsq(design, adata.X[:, 2:30])[0].T, atol=1e-9)
    np.testing.assert_allclose(found.iloc[0], np.linalg.lstsq(design[1:], adata.X[1:, 0])[0], atol=1e-9)
    assert found.iloc[1].isna().all()
    adata.X[:, 5] *= 2
    with pytest.raises(ValueError, match="values .* changed"):
        ag.get.coef_df(adata)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_screen_of_hairpins_finds_its_targets():
    wells = anndata.read_h5ad(outside("l1000_shrna.h5ad"))
    ag.tl.drivers(wells, ag.get.contrasts(wells, "target", against="rest"))
    first = ag.get.drivers_df(wells).groupby("comparison").head(1)
    assert (first["comparison"] == first.index + " vs rest").sum() >= 50
