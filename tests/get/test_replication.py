"""What holds in other samples."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, dense, snapshot, wrap
from scipy import sparse, stats

import annggm as ag

N_GENES = 240


def cohort(seed, n=60):
    """Four modules of twelve genes, and two genes that oppose each other."""
    rng = np.random.default_rng(seed)
    values = 0.7 * rng.normal(size=(n, N_GENES))
    values[:, :48] += np.repeat(rng.normal(size=(n, 4)), 12, axis=1) * np.tile(np.linspace(0.7, 2, 12), 4)
    values[:, 50] -= 2 * values[:, 49]
    return wrap(values + np.random.default_rng(0).uniform(6, 12, N_GENES))


@pytest.fixture(scope="module")
def study():
    adata = cohort(1)
    ag.tl.graph(adata, fdr=0.05)
    ag.tl.modules(adata)
    ag.tl.partners(adata)
    assert adata.var["modules"].nunique() == 4
    return adata


@pytest.mark.parametrize("n", [60, 400])
def test_modules_hold_unless_their_genes_were_shuffled(study, n):
    other = cohort(2, n)
    broken = study.var["modules"].iloc[0]
    is_broken = (study.var["modules"] == broken).to_numpy()
    other.X[:, is_broken] = np.random.default_rng(0).permuted(other.X[:, is_broken], axis=0)
    before = snapshot(study), snapshot(other)
    table = ag.get.replication_df(study, other, key="modules")
    assert list(table.index) == ["1", "2", "3", "4"]
    assert list(table.index[table["qval"] > 0.05]) == [broken]
    assert (table["kme_agreement"].drop(broken) > 0.6).all()
    for name, row in table.iterrows():
        genes = (study.var["modules"] == name).to_numpy()
        for column, adata in (("coherence", study), ("coherence_other", other)):
            assert row[column] == pytest.approx(
                np.corrcoef(adata.X[:, genes].T)[np.triu_indices(genes.sum(), 1)].mean()
            )
    assert_same(snapshot(study), before[0])
    assert_same(snapshot(other), before[1])


@pytest.mark.simulation
def test_a_trend_in_all_genes_makes_no_module_pass_and_the_pvalues_are_uniform(study):
    pvalues = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        other = wrap(rng.normal(size=(40, N_GENES)) + rng.normal(size=(40, 1)) + 8)
        table = ag.get.replication_df(study, other, key="modules")
        assert (table["coherence_other"] > 0.2).all()
        pvalues.extend(table["pval"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_batch_that_the_other_design_names_is_allowed_for(study):
    other = wrap(np.random.default_rng(0).normal(8, 1, (60, N_GENES)))
    other.X[1::2, :12] += 3
    n_passing = [
        (ag.get.replication_df(study, other, key="modules", design=design)["qval"] <= 0.05).sum()
        for design in ("~ 1", "~ group")
    ]
    assert n_passing == [1, 0]


def test_partners_that_passed_are_tested_by_the_other_studys_own_whitened_correlation(study):
    other = cohort(2)
    table = ag.get.replication_df(study, other, key="partners")
    found = ag.get.partners_df(study, max_q=0.05)
    pd.testing.assert_frame_equal(table[["gene_a", "gene_b", "corr"]], found[["gene_a", "gene_b", "corr"]])
    assert (table["qval"] <= 0.05).mean() > 0.8
    ag.tl.partners(other, n_partners=N_GENES)
    rows, columns = (other.var_names.get_indexer(table[end]) for end in ("gene_a", "gene_b"))
    expected = dense(other.varp["partners_corr"])[rows, columns]
    np.testing.assert_allclose(table["corr_other"].clip(0), expected, atol=1e-5)


@pytest.mark.parametrize("fdr", [None, 0.05])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_holds_only_with_its_own_sign(fdr, sign):
    adata = ag.tl.graph(cohort(1), fdr=fdr, copy=True)
    other = cohort(2)
    other.X[:, 50] = 8 + sign * (other.X[:, 50] - 8)
    table = ag.get.replication_df(adata, other, key="ggm").set_index(["gene_a", "gene_b"])
    assert len(table) == adata.varp["ggm_graph"].nnz // 2
    assert (table.loc[("g049", "g050"), "qval"] <= 0.05) == (sign == 1)


def test_random_pairs_of_real_genes_do_not_pass():
    arrays = ag.datasets.bladder()[:, ::20]
    first, second = arrays[::2].copy(), arrays[1::2].copy()
    ag.tl.precision(first, graph=sparse.random(first.n_vars, first.n_vars, 5e-4, random_state=0))
    table = ag.get.replication_df(first, second, key="ggm")
    assert (table["plain_corr_other"].abs() > 0.4).mean() > 0.2
    assert (table["qval"] <= 0.05).mean() < 0.01


@pytest.mark.parametrize("key", ["modules", "ggm", "partners"])
@pytest.mark.parametrize("symbols_in", ["ours", "theirs", "both"])
def test_genes_are_matched_by_symbol_in_any_order(study, key, symbols_in):
    expected = ag.get.replication_df(study, cohort(2), key=key)
    adata = study.copy()
    other = cohort(2)
    symbols = "S" + adata.var_names
    if symbols_in != "theirs":
        adata.var["hugo"] = symbols
    if symbols_in != "ours":
        other.var["hugo"] = symbols if symbols_in == "both" else adata.var_names
    other.var_names = symbols if symbols_in == "ours" else "other " + adata.var_names
    other = other[:, np.random.default_rng(0).permutation(N_GENES)].copy()
    table = ag.get.replication_df(adata, other, key=key, gene_symbols="hugo")
    np.testing.assert_allclose(table["qval"], expected["qval"])
    assert table.attrs["shared_genes"] == N_GENES
    scores = ag.get.module_scores(adata, other, gene_symbols="hugo")
    np.testing.assert_allclose(scores.X, ag.get.module_scores(study, cohort(2)).X, atol=1e-12)


def test_genes_that_the_other_study_lacks_are_counted_and_left_out(study):
    other = cohort(2)
    other.var["symbol"] = other.var_names
    other.var_names = "probe " + other.var_names
    other.var.iloc[12, 0] = "g013"  # neither probe of this symbol is taken
    other.X[0, 14] = np.nan
    other.X[:, 15] = 8
    other = other[:, 11:110].copy()
    with pytest.warns(UserWarning, match="share 95 of the study's 240 genes"):
        modules, pairs = (ag.get.replication_df(study, other, key=key) for key in ("modules", "partners"))
    lost, cut = study.var["modules"].iloc[[11, 23]]
    assert modules.loc[[lost, cut], "size_other"].tolist() == [1, (study.var["modules"][16:] == cut).sum()]
    assert list(modules.index[modules["qval"].isna()]) == [lost]
    assert pairs[["gene_a", "gene_b"]].min(axis=None) >= "g011"
    assert not pairs[["gene_a", "gene_b"]].isin(["g012", "g013", "g014", "g015"]).any(axis=None)


@pytest.mark.parametrize("key", ["modules", "ggm", "partners"])
def test_too_few_genes_and_shared_samples_are_refused(study, key):
    other = cohort(2)
    other.var_names = [*other.var_names[:5], *("x" + other.var_names[5:])]
    with pytest.raises(ValueError, match="other: only 5 of the study's 240 genes"):
        ag.get.replication_df(study, other, key=key)
    other = cohort(2)
    other.X[7] = study.X[3].round(2) * np.log(2)
    with pytest.raises(
        ValueError, match="other: it holds the study's own samples 's003', under the names 's007'"
    ):
        ag.get.replication_df(study, other, key=key)


@pytest.mark.parametrize("key", ["modules", "ggm", "partners"])
def test_a_result_of_all_samples_cannot_be_checked_between_their_halves(study, key):
    with pytest.raises(ValueError, match="samples were subset"):
        ag.get.replication_df(study[:30], study[30:], key=key)


def test_a_key_that_names_nothing_to_check_lists_those_that_do(study):
    with pytest.raises(ValueError, match="'modules', 'ggm', 'partners'"):
        ag.get.replication_df(study, cohort(2), key="edges")


def test_the_figure_shows_each_module_where_the_table_has_it(study):
    table = ag.get.replication_df(study, cohort(2), key="modules")
    ax = ag.pl.replication(study, cohort(2), show=False)
    assert ax.get_title() == "4 of 4 modules hold, at q ≤ 0.05"
    np.testing.assert_allclose(ax.collections[1].get_offsets(), table[["coherence", "coherence_other"]])
