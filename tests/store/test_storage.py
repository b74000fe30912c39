"""Results in h5ad, results that have gone stale, and interruptions."""

from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import GROUPS, QUICK, assert_same, dense, pipeline, reloaded, snapshot, toy
from scipy import sparse

import annggm as ag
from annggm._core.base.parallel import Runner
from annggm._store import slots

FIRST_GENES = {"first": ["g000", "g001", "g002"]}
STEPS = {
    "graph": lambda a: ag.tl.graph(a, "~ group", kmax=1),
    "precision": lambda a: ag.tl.precision(a, method="regression"),
    "differential": lambda a: ag.tl.differential(a, "group", **QUICK),
    "intervene": lambda a: ag.tl.intervene(a, {"g001": 2}),
    "correp": lambda a: ag.tl.correp(a, top_k=2),
    "correp_test": lambda a: ag.tl.correp_test(a, method="lrt"),
    "correp_ci": lambda a: ag.tl.correp_ci(a, n_boot=80),
    "correp_cluster": lambda a: ag.tl.correp_cluster(a, 2),
}


NEW_STEPS = {
    "edge_test": lambda adata: ag.tl.edge_test(adata, n_subsamples=2),
    "modules": lambda adata: ag.tl.modules(adata, min_size=3),
    "rewiring": lambda adata: ag.tl.rewiring(adata, "group"),
    "drivers": lambda adata: ag.tl.drivers(adata, GROUPS),
}


def everything():
    """The object behind format_1.h5ad, which must never be written again."""
    adata, rng = toy(20, 10), np.random.default_rng(1)
    for k in (1, 2, 3):
        adata.layers[f"rep_{k}"] = adata.X + 0.5 * rng.normal(size=adata.shape)
    pipeline(adata, test="permutation")
    ag.tl.intervene(adata, {"g000": 1})
    ag.tl.correp(adata)
    ag.tl.correp_test(adata, n_perms=99)
    ag.tl.correp_ci(adata, n_boot=40)
    ag.tl.correp_cluster(adata, 3)
    return adata


def everything_2():
    """Likewise for format_2.h5ad."""
    adata = everything()
    for name in ("edge_test", "modules", "rewiring"):
        NEW_STEPS[name](adata)
    reference = ag.tl.graph(toy(40, 10, 1), copy=True)
    ag.tl.differential(
        adata, GROUPS, reference=reference, variance_by="group", method="moderated", key_added="small"
    )
    return adata


def everything_3():
    """Likewise for format_3.h5ad."""
    adata = everything_2()
    ag.pp.quantile_normalize(adata, key_added="even")
    ag.tl.drivers(adata, GROUPS, layer="even")
    return adata


def everything_4():
    """Likewise for format_4.h5ad."""
    adata = everything_3()
    adata.obs["kind"] = np.resize(["x", "y/z", "é"], adata.n_obs)
    contrasts = ag.get.contrasts(adata, "kind")
    ag.tl.differential(adata, contrasts, design="~ group + kind", key_added="pairs", **QUICK)
    ag.tl.drivers(adata, contrasts, design="~ group + kind", key_added="paired_drivers")
    ag.tl.gene_sets(adata, FIRST_GENES, key="pairs", min_size=3)

    adata.obs["donor"] = np.arange(adata.n_obs) // 4 * 2 + np.arange(adata.n_obs) % 2
    design = "~ group + kind + (1 | donor)"
    with pytest.warns(UserWarning, match="no test of DC"):
        ag.tl.differential(adata, ("group", "b", "a"), design=design, key_added="donors")

    cells = ag.sim.cells(n_genes=30)
    both_ways = {"up": ("condition", "treated", "control"), "down": ("condition", "control", "treated")}
    ag.tl.pseudobulk_de(
        cells, "cell_type", both_ways, sample="sample", design="~ donor + condition", weights="voom"
    )
    adata.uns["pseudobulk_de"] = cells.uns["pseudobulk_de"]
    return adata


def everything_5():
    """Likewise for format_5.h5ad."""
    adata = everything_4()
    ag.tl.partners(adata, "~ group", n_partners=5)
    ag.tl.precision(adata, graph="ggm_graph", method="sampler", shrinkage=0.1, key="shrunk")
    return adata


@pytest.mark.slow
def test_every_reader_opens_format_5(tmp_path):
    old, new = anndata.read_h5ad(Path(__file__).parents[1] / "format_5.h5ad"), everything_5()
    assert old.uns["partners"]["format_version"] == 5
    assert_same(snapshot(reloaded(new, tmp_path)), snapshot(new))
    for table, key in [(ag.get.partners_df, "partners"), (ag.get.edges_df, "shrunk")]:
        a, b = (table(adata, key=key).set_index(["gene_a", "gene_b"]) for adata in (old, new))
        np.testing.assert_allclose(a.astype(float), b.loc[a.index].astype(float), rtol=0.05, atol=0.02)
    ag.write_report(old, tmp_path / "report.html", keys=["shrunk"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "by the share 0.1." in page
    assert "were whitened" in page


@pytest.mark.slow
def test_every_reader_opens_format_4(tmp_path):
    old, new = anndata.read_h5ad(Path(__file__).parents[1] / "format_4.h5ad"), everything_4()
    assert old.uns["pairs"]["format_version"] == 4
    assert_same(snapshot(reloaded(new, tmp_path)), snapshot(new))
    for table, key in [
        (ag.get.differential_df, "diff"),
        (ag.get.differential_df, "pairs"),
        (ag.get.drivers_df, "paired_drivers"),
        (ag.get.gene_sets_df, "gene_sets"),
        (ag.get.pseudobulk_de_df, "pseudobulk_de"),
        (ag.get.coef_df, "pairs"),
        (ag.get.differential_df, "donors"),
        (ag.get.coef_df, "donors"),
    ]:
        a, b = without_new_columns(*(table(adata, key=key).reset_index() for adata in (old, new)))
        pd.testing.assert_frame_equal(a, b, rtol=1e-3, atol=1e-3, check_dtype=False, check_column_type=False)
    ag.tl.gene_sets(old, FIRST_GENES, key="pairs", min_size=3)
    ag.write_report(old, tmp_path / "report.html", keys=["pairs", "paired_drivers"])
    assert "The finding: y/z vs x" in (tmp_path / "report.html").read_text(encoding="utf-8")


def without_new_columns(before, after):
    """Formats 1 to 4 have these empty."""
    empty = [name for name in before.filter(["mean", "se", "ci_low", "ci_high"]) if before[name].isna().all()]
    return before.drop(columns=empty), after.drop(columns=empty)


def without_extended(before, after, adata):
    """Formats 1 and 2 stopped at the floor. Those p-values must be lower now, and no adjusted one higher."""
    before, after = without_new_columns(before, after)
    for test in ("de", "dc"):
        extended = adata.var.loc[after.index, f"diff_{test}_pval_extended"]
        assert (after[f"{test}_pval"] < before[f"{test}_pval"])[extended].all()
        assert (after[f"{test}_padj"] <= before[f"{test}_padj"] + 1e-9).all()
        columns = [f"{test}_pval", f"{test}_padj"]
        after.loc[extended, columns] = before.loc[extended, columns]
    return before, after


def test_every_reader_opens_format_3(tmp_path):
    old, new = anndata.read_h5ad(Path(__file__).parents[1] / "format_3.h5ad"), everything_3()
    assert old.uns["drivers"]["format_version"] == 3
    assert_same(snapshot(reloaded(new, tmp_path)), snapshot(new))
    a, b = (ag.get.drivers_df(adata).astype(float) for adata in (old, new))
    np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)
    del old.uns["diff"], old.uns["small"]
    ag.write_report(old, tmp_path / "report.html")
    assert "quantile-normalised" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_every_reader_opens_format_2(tmp_path):
    old, new = anndata.read_h5ad(Path(__file__).parents[1] / "format_2.h5ad"), everything_2()
    assert {entry["format_version"] for entry in old.uns.values()} == {2}
    assert_same(snapshot(reloaded(new, tmp_path)), snapshot(new))
    for where in ("var", "varm", "varp", "obsm", "uns"):
        assert set(getattr(old, where)) <= set(getattr(new, where))
    assert ag.get.rewiring_df(old).shape == ag.get.rewiring_df(new).shape  # its statistic has been corrected
    assert ag.pl.cluster(old, module=1, show=False).has_data()
    assert ag.pl.edge_fdr(old, show=False).has_data()
    with pytest.raises(ValueError, match="tl.edge_test"):
        ag.get.edges_df(old, direct=True)
    for name in ("differential_df", "edges_df", "modules_df", "module_summary"):
        a, b = (getattr(ag.get, name)(adata).select_dtypes("number") for adata in (old, new))
        if name == "differential_df":
            a, b = without_extended(a, b, new)
        if name == "edges_df":  # that release's decoys could not pass so few edges
            assert (b.pop("qval_direct") >= b["qval"]).all()
            assert b.pop("qval").min() < 0.05 < a.pop("qval").min()
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)
    ag.write_report(old, tmp_path / "report.html", keys=["small", "ggm"])
    assert "decoy genes" in (tmp_path / "report.html").read_text(encoding="utf-8")
    for step in (*STEPS.values(), *NEW_STEPS.values()):
        step(old.copy())


def test_every_result_survives_h5ad(tmp_path):
    adata = everything()
    assert_same(snapshot(reloaded(adata, tmp_path)), snapshot(adata))
    for name in ("precision", "partial_corr", "graph", "predictors"):
        matrix = adata.varp[f"ggm_{name}"]
        assert (matrix.format, matrix.dtype) == ("csr", np.float64)


@pytest.mark.parametrize("step", STEPS)
def test_every_step_runs_on_a_reloaded_file(step, tmp_path):
    adata = everything()
    again = reloaded(adata, tmp_path)
    STEPS[step](adata)
    STEPS[step](again)
    assert_same(snapshot(reloaded(again, tmp_path)), snapshot(adata))


@pytest.mark.parametrize("design", ["~ 1", "frame"])
def test_designs_without_variables_survive(design, tmp_path):
    adata = toy()
    ag.tl.graph(adata, adata.obs[[]].assign(one=1) if design == "frame" else design)
    again = reloaded(adata, tmp_path)
    np.testing.assert_array_equal(
        *(dense(ag.tl.precision(a, copy=True).varp["ggm_precision"]) for a in (adata, again))
    )


def test_every_reader_opens_format_1(tmp_path):
    old, new = anndata.read_h5ad(Path(__file__).parents[1] / "format_1.h5ad"), everything()
    assert {entry["format_version"] for entry in old.uns.values()} == {1}
    for where in ("var", "varm", "varp", "uns"):
        assert set(getattr(old, where)) <= set(getattr(new, where))
    for key, entry in old.uns.items():
        assert set(entry) <= set(new.uns[key])
        assert set(entry["params"]) <= set(new.uns[key]["params"])
    for name in ("differential_df", "edges_df", "coef_df", "correp_df"):
        a, b = (getattr(ag.get, name)(adata).select_dtypes("number") for adata in (old, new))
        if name == "differential_df":
            a, b = without_extended(a, b, new)
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
    for read in (
        lambda a: list(ag.get.neighborhood(a, "g001", 2).index),
        lambda a: list(ag.get.nearest(a, "g004").index),
        lambda a: ag.get.shortest_path(a, "g000", "g003"),
        lambda a: list(ag.get.to_networkx(a).edges),
        lambda a: list(sc.get.rank_genes_groups_df(a, None, key="diff")["names"]),
        ag.get.clusters,
        ag.get.cliques,
    ):
        assert read(old) == read(new)
    genes = {"neighborhood": ["g001"], "connection": ["g001"], "correp_pair": ["g001", "g002"]}
    for step in NEW_STEPS.values():
        step(old)
    genes |= {"gene_pair": ["g001", "g002"], "gene": ["g001"], "partners": ["g001"]}
    genes["replication"] = [toy(*old.shape, seed=1)]
    ag.tl.partners(old)
    ag.tl.gene_sets(old, {"first": old.var_names[:3]}, min_size=3)
    # These need the counts of cells, several comparisons, and the genes' means.
    for name in set(ag.pl.__all__) - {"pseudobulk_de", "similarity", "ma"}:
        assert getattr(ag.pl, name)(old, *genes.get(name, []), show=False).has_data()
        plt.close()
    ag.write_graphml(old, tmp_path / "old.graphml")
    for step in STEPS.values():
        step(old.copy())


def test_a_newer_format_is_refused():
    adata = pipeline(toy())
    adata.uns["ggm"]["format_version"] = slots.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade annggm"):
        ag.get.edges_df(adata)


@pytest.mark.parametrize("index", [np.s_[:, :8], np.s_[:, ::-1], np.s_[:16, :], np.s_[::-1, :]])
def test_after_subsetting_tests_refuse_but_looking_works(index):
    full = everything()
    adata = full[index].copy()
    for name in ("precision", "differential", "intervene", "correp_test", "correp_ci", "correp_cluster"):
        with pytest.raises(ValueError, match="Refit"):
            STEPS[name](adata)
    assert set(ag.get.neighborhood(adata, "g001").index) == set(
        ag.get.neighborhood(full, "g001").index
    ) & set(adata.var_names)
    assert ag.get.correp_df(adata, ["g001", "g002"]).equals(ag.get.correp_df(full, ["g001", "g002"]))
    for ax in (
        ag.pl.connection(adata, "g001", show=False),
        ag.pl.cluster(adata, show=False),
        ag.pl.correp_heatmap(adata, show=False),
    ):
        assert ax.has_data()


def test_changed_values_or_labels_are_noticed():
    adata = everything()
    adata.X[:, 4] *= 2
    adata.layers["rep_2"][0, 0] = 9
    for name in ("precision", "differential", "correp_test"):
        with pytest.raises(ValueError, match="have changed.*Refit"):
            STEPS[name](adata)
    adata = everything()
    adata.obs["group"] = adata.obs["group"].to_numpy()[::-1]
    with pytest.raises(ValueError, match="'group'.* has changed"):
        STEPS["differential"](adata)


def test_no_stale_result_survives_a_rerun():
    adata = everything()
    ag.tl.graph(adata, "~ group", key_added="other")
    ag.tl.precision(adata, key="other")
    ag.tl.differential(adata, GROUPS, key="other", key_added="kept", **QUICK)
    STEPS["precision"](adata)
    assert set(adata.uns) == {"ggm", "correp", "other", "kept"}
    assert not [name for name in (*adata.var, *adata.varm) if name.startswith(("diff", "intervene"))]
    STEPS["differential"](adata)
    ag.tl.precision(adata, graph=sparse.eye(10))
    assert "diff" not in adata.uns
    assert "ggm_predictors" not in adata.varp
    STEPS["graph"](adata)
    assert "fit" not in adata.uns["ggm"]
    assert {name for name in adata.varp if name.startswith("ggm")} == {"ggm_graph", "ggm_predictors"}
    ag.tl.correp(adata, axis="obs")
    assert not [name for name in (*adata.var, *adata.varp) if name.startswith("correp")]
    assert not {"test", "ci", "linkage"} & set(adata.uns["correp"])
    assert "kept_class" in adata.var


@pytest.mark.parametrize("step", STEPS)
def test_an_interruption_while_storing_changes_nothing(step, monkeypatch):
    adata, write = everything(), slots._write_mappings
    before = snapshot(adata)

    def interrupted(target, changes):
        monkeypatch.undo()
        write(target, dict(list(changes.items())[:-1]))
        raise KeyboardInterrupt

    monkeypatch.setattr(slots, "_write_mappings", interrupted)
    with pytest.raises(KeyboardInterrupt):
        STEPS[step](adata)
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize("step", sorted(set(STEPS) - {"precision", "intervene"}))
def test_an_interruption_while_computing_changes_nothing(step, monkeypatch):
    adata = everything()
    before = snapshot(adata)

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "map", interrupted)
    with pytest.raises(KeyboardInterrupt):
        STEPS[step](adata)
    assert_same(snapshot(adata), before)


def test_copy_leaves_the_original_alone():
    adata = toy()
    before = snapshot(adata)
    assert "ggm" in ag.tl.graph(adata, copy=True).uns
    assert_same(snapshot(adata), before)


def test_renaming_genes_is_harmless(tmp_path):
    adata = pipeline(toy())
    expected = ag.get.coef_df(adata).to_numpy(), adata.var["diff_de_pval"].to_numpy()
    adata.var.index = adata.var_names.str.upper()
    adata = reloaded(adata, tmp_path)
    ag.tl.differential(adata, GROUPS, **QUICK)
    np.testing.assert_array_equal(adata.varm["ggm_coef"]["Intercept"], expected[0][:, 0])
    np.testing.assert_array_equal(ag.get.coef_df(adata).loc[adata.var_names], expected[0])
    np.testing.assert_array_equal(adata.var["diff_de_pval"], expected[1])


def test_many_results_and_a_wide_sheet_leave_no_fragmented_frame(tmp_path):
    """pandas would warn, and a warning fails a test."""
    values = toy()
    values.to_df().T.to_csv(tmp_path / "table.csv")
    scores = {f"score_{number}": np.arange(30.0) * number for number in range(150)}
    values.obs.join(pd.DataFrame(scores, values.obs_names)).to_csv(tmp_path / "sheet.csv")
    adata = ag.read_table(tmp_path / "table.csv", tmp_path / "sheet.csv")
    for number in range(10):
        ag.tl.differential(adata, "group", design="~ group", key_added=f"test_{number}", n_perms=99)
    adata.obs["mine"] = adata.var["mine"] = 1
    assert min(adata.obs.shape[1], adata.var.shape[1]) > 150
