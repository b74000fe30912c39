import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import outside, reloaded, wrap

import annggm as ag
from annggm.cli import main

LEVELS = ["control", "g000", "g001", "g002", "idle", "inert"]


def screen(seed=0, n_genes=1500):
    """Each of three targets falls. The first two set off one response, and two other levels do nothing."""
    rng = np.random.default_rng(seed)
    target = np.repeat(LEVELS, 4)
    values = rng.normal(8, 0.3, (target.size, n_genes))
    values[np.isin(target, LEVELS[1:3])] += rng.normal(0, 0.4, n_genes)
    values[target == LEVELS[3]] += rng.normal(0, 0.4, n_genes)
    for gene, level in enumerate(LEVELS[1:4]):
        values[target == level, gene] -= 6
    return wrap(values, target=target)


def analysed(adata, against="control"):
    contrasts = ag.get.contrasts(adata, "target", against=against)
    ag.tl.differential(adata, contrasts, design="~ target", method="moderated", n_perms=99, log_base=2)
    return adata


def test_targets_are_found_in_the_tables_of_de_and_drivers(tmp_path):
    adata = analysed(screen(n_genes=300))
    ag.tl.drivers(adata, ag.get.contrasts(adata, "target", against="rest"), design="~ target")
    table = ag.get.targets_df(reloaded(adata, tmp_path)).set_index("target")
    assert table["measured"].to_dict() == {level: level.startswith("g0") for level in LEVELS[1:]}
    assert table.loc[["idle", "inert"], ["effect", "de_rank", "driver_rank"]].isna().all(axis=None)
    for gene in LEVELS[1:4]:
        own = ag.get.differential_df(adata, comparison=f"{gene} vs control")
        drivers = ag.get.drivers_df(adata, comparison=f"{gene} vs rest")
        assert table.loc[gene, "effect"] == own.loc[gene, "effect"]
        assert table.loc[gene, "de_rank"] == own.index.get_loc(gene) + 1 == 1
        assert table.loc[gene, "driver_rank"] == drivers.index.get_loc(gene) + 1
        assert table.loc[gene, "top_driver"] == drivers.index[0]


def test_targets_can_be_named():
    adata = analysed(screen(n_genes=100))
    row = ag.get.targets_df(adata, {"idle": "g050"}).loc["idle vs control"]
    assert row["de_rank"] == ag.get.differential_df(adata, comparison=row.name).index.get_loc("g050") + 1
    with pytest.raises(ValueError, match="no comparison or level 'idel'.*idle"):
        ag.get.targets_df(adata, {"idel": "g050"})


@pytest.mark.parametrize("seed", range(3))
def test_a_shared_control_makes_no_perturbations_alike(seed):
    adata = analysed(screen(seed))
    assert np.corrcoef(adata.varm["diff_effect"].T)[3, 4] > 0.4
    similarity = ag.get.similarity_df(adata).to_numpy()
    # The shared response has the variance 0.16, an effect's error 0.045, and the one target adds 0.024.
    assert similarity[0, 1] == pytest.approx(0.16 / 0.229, abs=0.07)
    others = np.triu(similarity, 1)
    others[0, 1] = 0
    assert np.abs(others).max() < 0.1


def test_the_figure_sets_like_perturbations_side_by_side():
    adata = screen()
    adata.obs["target"] = adata.obs["target"].replace({"g001": "z$\\bad{$"})
    ax = ag.pl.similarity(analysed(adata), show=False)
    ax.figure.canvas.draw()
    initials = "".join(label.get_text()[0] for label in ax.get_yticklabels())
    assert "gz" in initials or "zg" in initials
    drawn = np.sort(ax.images[0].get_array(), axis=None)
    np.testing.assert_array_equal(drawn, np.sort(ag.get.similarity_df(adata), axis=None))


def test_one_comparison_has_no_similarity():
    adata = screen(n_genes=50)
    ag.tl.differential(adata, ("target", "idle", "control"), design="~ target", n_perms=99, log_base=2)
    with pytest.raises(ValueError, match="at least two comparisons"):
        ag.get.similarity_df(adata)


@pytest.mark.slow
def test_the_command_writes_a_screens_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    screen(n_genes=100).write_h5ad("screen.h5ad")
    flags = ["--design", "~ target", "--each", "target", "control", "--out", "out", "--quiet"]
    assert main(["run", "screen.h5ad", *flags]) == 0
    result = anndata.read_h5ad("out/result.h5ad")
    np.testing.assert_allclose(pd.read_csv("out/similarity.csv", index_col=0), ag.get.similarity_df(result))
    assert pd.read_csv("out/targets.csv")["de_rank"].dropna().tolist() == [1, 1, 1]
    assert (tmp_path / "out/similarity.png").exists()


@pytest.mark.slow
def test_the_guides_recipe_names_papalexis_targets():
    cells = anndata.read_h5ad(outside("papalexi_crisprko.h5ad"))
    with pytest.warns(UserWarning, match="1 sum has fewer than 10 cells"):
        sums = ag.pp.pseudobulk(cells, ["target", "bio_rep"])
    design = "~ bio_rep + target"
    ag.pp.normalize_counts(sums, design)
    ag.tl.differential(sums, ag.get.contrasts(sums, "target", against="non-targeting"), design=design)
    ag.tl.drivers(sums, ag.get.contrasts(sums, "target", against="rest"), design=design)
    assert ag.get.targets_df(sums).query("measured")["driver_rank"].tolist() == [1] * 9
    closest = ag.get.similarity_df(sums)["JAK2 vs non-targeting"].nlargest(4)
    assert {name.split()[0] for name in closest.index} == {"IFNGR1", "IFNGR2", "JAK2", "STAT1"}
