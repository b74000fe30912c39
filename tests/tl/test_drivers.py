import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, assert_same, outside, reloaded, snapshot, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import annggm as ag


def with_factors(rng, n, p, **obs):
    """Genes that share five factors."""
    return wrap(rng.normal(size=(n, 5)) @ rng.normal(size=(5, p)) + rng.normal(size=(n, p)), **obs)


def slow_tests(values, untested, tested):
    """Each gene's F and coefficients, by generalised least squares with a kernel that leaves it out."""
    free = linalg.null_space(untested.T)
    genes, columns = free.T @ values, free.T @ tested
    (m, p), s = genes.shape, columns.shape[1]
    scales = np.sqrt((genes**2).mean(axis=0))
    found = []
    for gene in range(p):
        others = np.delete(genes / scales, gene, axis=1)
        fits = []
        for penalty in np.logspace(-3, 3, 13):
            root = np.linalg.cholesky(others @ others.T / p + penalty * np.eye(m))
            y, x = np.linalg.solve(root, genes[:, gene]), np.linalg.solve(root, columns)
            beta, [rss], *_ = np.linalg.lstsq(x, y)
            deviance = (
                (m - s) * np.log(rss) + 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(x.T @ x)[1]
            )
            fits.append((deviance, (y @ y - rss) / s / (rss / (m - s)), *beta))
        found.append(min(fits)[1:])
    return np.array(found)


@given(st.integers(0, 999), st.integers(15, 30), st.sampled_from([3, 12, 40]))
def test_scores_and_effects_equal_leaving_each_gene_out(seed, n, p):
    rng = np.random.default_rng(seed)
    adata = with_factors(rng, n, p, age=rng.normal(size=n))
    adata.X[1::2, 0] += 3
    ag.tl.drivers(adata, GROUPS, design="~ age + group", n_perms=3)
    untested, in_b = np.column_stack([np.ones(n), adata.obs["age"]]), np.arange(n)[:, None] % 2
    statistics, effects = slow_tests(adata.X, untested, in_b).T
    np.testing.assert_allclose(adata.var["drivers_score"], np.sign(effects) * np.sqrt(statistics), atol=1e-6)
    np.testing.assert_allclose(adata.var["drivers_effect"], effects, atol=1e-6)
    shifts = np.linalg.lstsq(np.hstack([untested, in_b]), adata.X)[0][-1]
    np.testing.assert_allclose(adata.var["drivers_shift"], shifts, atol=1e-9)
    np.testing.assert_allclose(adata.var["drivers_predicted"], shifts - effects, atol=1e-6)


def test_several_groups_and_blocks_equal_the_slow_version():
    adata = with_factors(
        np.random.default_rng(0), 24, 30, three=list("xyz") * 8, day=np.repeat(list("abcd"), 6)
    )
    ag.tl.drivers(adata, "three", block="day")
    expected = slow_tests(adata.X, np.eye(4).repeat(6, axis=0), np.tile(np.eye(3)[:, 1:], (8, 1)))
    np.testing.assert_allclose(adata.var["drivers_score"], expected[:, 0], rtol=1e-6)
    assert adata.var["drivers_effect"].isna().all()
    assert ag.pl.drivers(adata, show=False).get_xlabel() == "Size of the shift observed"


def test_weighted_samples_equal_the_slow_version():
    adata = with_factors(np.random.default_rng(0), 24, 30)
    adata.X[1::2] *= 3
    ag.tl.drivers(adata, GROUPS, variance_by="group")
    weights = adata.uns["drivers"]["sample_weights"][:, None]
    assert weights[0] > 2 * weights[1]
    expected = slow_tests(adata.X * weights, weights, weights * (np.arange(24)[:, None] % 2))
    np.testing.assert_allclose(adata.var["drivers_effect"], expected[:, 1], atol=1e-6)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_reference_is_stacked_under_the_study_with_its_own_design(fitted, tmp_path):
    both = with_factors(np.random.default_rng(1), 36, 30)
    study, reference = both[:6].copy(), both[6:, ::-1][:, 2:].copy()
    reference.X += 5 * np.arange(30)[:, None] % 2 + 7
    if fitted:
        ag.tl.graph(reference, "~ group")
    reference.write_h5ad(tmp_path / "reference.h5ad")
    ag.tl.drivers(study, GROUPS, reference=tmp_path / "reference.h5ad")

    own_means = np.tile(np.eye(2), (15, 1)) if fitted else np.ones((30, 1))
    values = np.vstack([study.X[:, :28], reference.X[:, ::-1]])
    in_b = np.r_[np.arange(6) % 2, np.zeros(30)][:, None]
    expected = slow_tests(values, linalg.block_diag(np.ones((6, 1)), own_means), in_b)
    np.testing.assert_allclose(study.var["drivers_effect"], [*expected[:, 1], np.nan, np.nan], atol=1e-6)
    assert study.uns["drivers"]["reference_overlap"] == {"shared": 28, "study_only": 2, "reference_only": 0}
    assert study.uns["drivers"]["params"]["n_perms"] == 18  # of 20, without the observed and its mirror image


def test_a_references_base_is_converted_to_the_studys():
    both = with_factors(np.random.default_rng(1), 36, 30)
    both.uns["log_base"] = {"X": 2.0}
    study, reference = both[:6].copy(), both[6:].copy()
    expected = ag.tl.drivers(study, GROUPS, reference=reference, copy=True).var["drivers_score"]
    reference.X *= np.log10(2)
    reference.uns["log_base"] = {"X": 10.0}
    ag.tl.drivers(study, GROUPS, reference=reference)
    np.testing.assert_allclose(study.var["drivers_score"], expected)


def test_pvalues_are_ranks_among_all_genes_under_the_other_labels():
    adata = with_factors(np.random.default_rng(2), 15, 40)
    sizes = []
    for sample in range(15):
        adata.obs["group"] = np.where(np.arange(15) == 14 - sample, "b", "a")
        ag.tl.drivers(adata, GROUPS)
        sizes.append(adata.var["drivers_score"].abs().to_numpy())
    *null, observed = sizes
    expected = (1 + (np.ravel(null) >= observed[:, None]).sum(axis=1)) / (1 + 14 * 40)
    inside = ~adata.var["drivers_pval_extended"]
    assert inside.sum() >= 38
    np.testing.assert_allclose(adata.var["drivers_pval"][inside], expected[inside])


def test_drivers_are_told_from_followers_and_from_one_another():
    rng = np.random.default_rng(0)
    adata = with_factors(rng, 60, 500)
    adata.X[1::2] += 2 * np.linalg.svd(adata.X).Vh[0] * np.sqrt(500)  # all follow a factor
    adata.X[1::2, :3] += [12, -9, 6]
    ag.tl.drivers(adata, GROUPS)
    ag.tl.differential(adata, GROUPS, design="~ group", n_perms=999)
    table = ag.get.drivers_df(adata)
    assert list(table.index[:3]) == ["g000", "g001", "g002"]
    np.testing.assert_allclose(table["effect"][:3], [12, -9, 6], atol=1.5)
    assert table["pval_extended"][:3].all()
    assert (np.diff(table["pval"][:4]) > 0).all()
    assert table["called"].sum() < 15 < 100 < adata.var["diff_de"].sum()
    ag.tl.drivers(adata, GROUPS, correction="fdr_bh")
    assert 3 <= adata.var["drivers_called"].sum() <= 5

    ax = ag.pl.drivers(adata, show=False)
    assert ax.texts[0].get_text() == "g000"
    assert ax.texts[0].xy == tuple(table.loc["g000", ["shift", "score"]])
    assert "below prediction (1)" in [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize(
    "labels", ["equal", "5 v the rest", "1 v the rest", "pairs", "covariate", "reference"]
)
@pytest.mark.filterwarnings("ignore:.* cop(y|ies) of")  # by chance, two sums can be of the same two arrays
@pytest.mark.simulation
def test_shuffled_real_arrays_give_the_allowed_calls(labels):
    arrays = ag.datasets.bladder(n_genes=500)
    values = arrays.X[arrays.obs["cancer"] == "Cancer"].astype(float)
    calls = []
    for run in range(25):
        rng = np.random.default_rng(run)
        adata, options = wrap(rng.permutation(values)), {}
        if labels.endswith("rest"):
            adata.obs["group"] = np.where(np.arange(40) < int(labels[0]), "b", "a")
        elif labels == "pairs":
            adata.obs["pair"] = (np.arange(40) // 2).astype(str)
            adata.X += rng.permutation(values)[:20].repeat(2, axis=0)
            options = {"block": "pair"}
        elif labels == "covariate":
            adata.obs["age"] = np.arange(40) % 2 + rng.normal(size=40)
            adata.X += np.outer(adata.obs["age"], rng.normal(size=500))
            options = {"design": "~ age + group"}
        elif labels == "reference":
            adata, options = adata[:6].copy(), {"reference": adata[6:]}
        ag.tl.drivers(adata, GROUPS, n_perms=20, rng=run, n_jobs=1, **options)
        calls.append(adata.var["drivers_called"].sum())
    assert abs(np.mean(calls) - 4) < 3 * np.std(calls) / 5


def test_results_survive_h5ad_and_ignore_threads_order_and_storage(tmp_path):
    adata = toy()
    adata.var["symbol"] = adata.var_names.str.upper()
    other = adata[:, ::-1].copy()
    other.X = sparse.csr_matrix(other.X)
    ag.tl.drivers(adata, GROUPS, n_jobs=1)
    ag.tl.drivers(other, GROUPS, n_jobs=2)
    again = reloaded(adata, tmp_path)
    assert_same(snapshot(again), snapshot(adata))
    pd.testing.assert_frame_equal(
        *(ag.get.drivers_df(each, gene_symbols="symbol") for each in (again, other))
    )
    assert ag.pl.drivers(again[:, :20], color="drivers_score", show=False).has_data()
    ag.write_report(again, tmp_path / "report.html")
    assert (
        ag.get.drivers_df(adata).index[0].upper()
        in (tmp_path / "report.html").read_text("utf-8").split("</dl>")[0]
    )


def test_the_design_and_mask_come_from_the_network_or_must_be_given():
    adata = toy(batch=list("xxy") * 10)
    mask = np.arange(40) < 30
    expected = ag.tl.drivers(adata, GROUPS, design="~ batch + group", mask_var=mask, copy=True)
    ag.tl.differential(adata, GROUPS, design="~ batch + group", n_perms=99)
    with pytest.raises(ValueError, match=r"was '~ batch \+ group'.*Pass design="):
        ag.tl.drivers(adata, GROUPS)
    ag.tl.graph(adata, "~ batch + group", mask_var=mask)
    ag.tl.drivers(adata, GROUPS)
    pd.testing.assert_frame_equal(ag.get.drivers_df(adata), ag.get.drivers_df(expected))
    assert ag.get.drivers_df(adata)["score"][30:].isna().all()


def test_missing_values_and_cells_are_named():
    adata = toy()
    adata.X[3, 5], adata.X[:, 6] = np.nan, 1
    with pytest.warns(UserWarning, match="missing values, and is not tested as a driver: 'g005'"):
        ag.tl.drivers(adata, GROUPS)
    assert list(adata.var_names[adata.var["drivers_pval"].isna()]) == ["g005", "g006"]
    cells = wrap(np.log1p(np.random.default_rng(0).poisson(0.3, (200, 30))))
    with pytest.warns(UserWarning, match="look like cells.*pp.pseudobulk"):
        ag.tl.drivers(cells, GROUPS, n_perms=10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda reference: None, "6 samples are too few.*Pass reference="),
        (lambda reference: reference[:4], "and the reference are too few"),
        (lambda reference: anndata.AnnData(reference.X), "reference: only 0 of its 40 genes"),
        (lambda reference: wrap(reference.X * 100 + 1e3), "reference: the scales differ"),
        (lambda reference: toy(40), "reference: it holds the study's own samples"),
        (lambda reference: "absent.h5ad", "cannot read absent.h5ad"),
    ],
)
def test_what_cannot_be_tested_is_refused_and_changes_nothing(change, message):
    study = toy(40)[:6].copy()
    before = snapshot(study)
    with pytest.raises(ValueError, match=message):
        ag.tl.drivers(study, GROUPS, reference=change(toy(seed=1)))
    assert_same(snapshot(study), before)


def test_esr1_drives_the_er_status_of_tumours():
    adata = anndata.read_h5ad(outside("breast_er.h5ad"))
    ag.tl.drivers(adata, ("er", "ER+", "ER-"))
    assert ag.get.drivers_df(adata).index[0] == "ESR1"
    assert adata.var["drivers_called"].sum() < 20
