"""Partners: their correlations, their q-values, and how they are stored, read and drawn."""

import math

import anndata
import networkx as nx
import numpy as np
import pytest
from helpers import GROUPS, assert_same, dense, dummies, outside, reloaded, residuals, snapshot, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import annggm as ag
from annggm._core.correp.permutation import all_permutations
from annggm._core.linear import spectrum
from annggm._core.linear.residuals import residualize
from annggm._core.network.links import t_pvalues
from annggm._core.network.whitening import WhitenedGenes, _correlation_of_same_order
from annggm.cli import main

# The programme of `sparse_cells` is a large part of what its cells show, and so passes for their depth.
pytestmark = pytest.mark.filterwarnings("ignore:.*residuals of 10 genes follow sequencing depth")


def unit_columns(values):
    return values / np.linalg.norm(values, axis=0)


def normal_scores(adata, design):
    """Samples x genes, of unit length."""
    ranks = stats.rankdata(residuals(adata.X, design), axis=0)
    return unit_columns(residuals(stats.norm.ppf((ranks - 3 / 8) / (adata.n_obs + 1 / 4)), design))


def whitened_correlations(values, ridge):
    eigenvalues, axes = np.linalg.eigh(values @ values.T + ridge * np.eye(len(values)))
    whitened = unit_columns(axes / np.sqrt(eigenvalues) @ axes.T @ values)
    return whitened.T @ whitened


def stored(adata, suffix):
    return dense(adata.varp[f"partners_{suffix}"])


def passing(adata, design="~ 1"):
    """Pairs x 2 positions."""
    ag.tl.partners(adata, design)
    qvalues = sparse.triu(adata.varp["partners_qval"]).tocoo()
    return np.column_stack([qvalues.row, qvalues.col])[qvalues.data <= 0.05]


def sparse_cells(n=600, p=120, seed=0):
    """Logged counts of independent genes, but for a programme in the first ten."""
    rng = np.random.default_rng(seed)
    rates = np.tile(rng.lognormal(-2.5, 1, p), (n, 1))
    rates[:, :10] = 2 * rng.gamma(0.3, 1, (n, 1))
    return wrap(sparse.csr_matrix(np.log1p(rng.poisson(rates * rng.gamma(2, 0.5, (n, p))))))


@pytest.mark.parametrize(("n", "p"), [(20, 90), (40, 40), (120, 30)])
def test_the_correlations_are_those_of_an_explicit_whitening(n, p):
    adata = toy(n, p)
    ag.tl.partners(adata, "~ group", n_partners=p)
    design = dummies(adata.obs["group"])
    expected = whitened_correlations(normal_scores(adata, design), adata.uns["partners"]["ridge"])
    np.testing.assert_allclose(stored(adata, "corr"), (expected - np.eye(p)).clip(0), atol=1e-5)
    is_stored = stored(adata, "corr") > 0
    plain = np.corrcoef(residuals(adata.X, design).T)
    np.testing.assert_allclose(stored(adata, "plain_corr")[is_stored], plain[is_stored])


def test_cells_are_whitened_as_they_are():
    adata = ag.tl.partners(sparse_cells(), n_partners=200, copy=True)
    values = unit_columns(residuals(dense(adata.X), np.ones((600, 1))))
    expected = whitened_correlations(values, adata.uns["partners"]["ridge"])
    assert not adata.uns["partners"]["by_rank"]
    np.testing.assert_allclose(stored(adata, "corr"), (expected - np.eye(120)).clip(0), atol=1e-5)


@pytest.mark.parametrize(("n", "p"), [(15, 60), (60, 25)])
def test_the_tested_correlation_is_that_of_an_explicit_regression_on_all_other_genes(n, p):
    found = residualize(toy(n, p).X.T, np.full((n, 1), n**-0.5))
    genes = WhitenedGenes.of(found)
    for pair in ([0, 1], [3, 17]):
        others = np.delete(found.rows, pair, axis=0).T
        both = found.rows[pair].T
        coefficients = np.linalg.solve(others.T @ others + genes.ridge * np.eye(p - 2), others.T @ both)
        left = both.T @ (both - others @ coefficients)
        [held_out] = genes.held_out(genes.pairs(*np.array(pair)[:, None]))
        assert held_out == pytest.approx(left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]), abs=1e-5)


@pytest.mark.parametrize(("n", "p"), [(12, 50), (40, 20)])
def test_the_ridge_is_the_one_at_which_each_gene_is_likeliest_given_the_others(n, p):
    rows = residualize(toy(n, p).X.T, np.empty((n, 0)))

    def log_likelihood(ridge):
        total = 0
        for gene, own in enumerate(rows.rows):
            others = np.delete(rows.rows, gene, axis=0)
            kernel = others.T @ others + ridge * np.eye(n)
            variance = own @ np.linalg.solve(kernel, own) / n
            total += stats.multivariate_normal(cov=variance * kernel).logpdf(own)
        return total

    assert spectrum.fit_kernel(rows)[1] == max(spectrum._RIDGES * p / n, key=log_likelihood)


@pytest.mark.parametrize("n", [150, 600])
def test_the_leading_axes_stand_in_for_all(n, monkeypatch):
    adata = sparse_cells(n, 200)
    adata = adata[:, np.ravel((adata.X > 0).sum(axis=0)) > 5].copy()
    exact = ag.tl.partners(adata, copy=True)
    for name, value in {"_MOST_AXES": 50, "_LEADING_AXES": 16, "_GENES_FOR_RIDGE": 100}.items():
        monkeypatch.setattr(spectrum, name, value)
    ag.tl.partners(adata)
    in_both = (stored(adata, "corr") > 0) & (stored(exact, "corr") > 0)
    assert 0.95 < np.corrcoef(stored(adata, "corr")[in_both], stored(exact, "corr")[in_both])[0, 1] < 0.99999
    pairs = passing(adata)
    assert (pairs < 10).all(axis=1).mean() > 0.9


def test_the_qvalues_are_benjamini_and_hochbergs_over_all_pairs():
    adata = ag.tl.partners(toy(30, 200), n_partners=3, copy=True)
    values = normal_scores(adata, np.ones((30, 1)))
    hat = values.T @ np.linalg.solve(values @ values.T + adata.uns["partners"]["ridge"] * np.eye(30), values)
    pairs = np.column_stack(np.triu_indices(200, 1))
    blocks = np.linalg.inv(np.eye(2) - hat[pairs[:, :, None], pairs[:, None]]) - np.eye(2)
    r = blocks[:, 0, 1] / np.sqrt(blocks[:, 0, 0] * blocks[:, 1, 1]) * _correlation_of_same_order(29)
    dof = adata.uns["partners"]["dof"] - 1
    expected = stats.false_discovery_control(stats.t.sf(r * np.sqrt(dof / (1 - r**2)), dof))
    found = stored(adata, "qval")[*pairs.T]
    compared = (found > found[found > 0].min()) & (found < 0.5)  # the first link needs more
    assert compared.sum() > 100
    np.testing.assert_allclose(found[compared], expected[compared], rtol=1e-3)


@pytest.mark.parametrize("n_tested", [2**20, 300])
def test_n_partners_limits_what_is_stored_and_changes_no_qvalue(n_tested, monkeypatch):
    monkeypatch.setattr("annggm._core.network.partners._FEWEST_TESTED", n_tested)
    monkeypatch.setattr("annggm._core.network.partners._TESTED_PER_GENE", 0)
    few, many = (ag.tl.partners(toy(30, 400), n_partners=count, copy=True) for count in (2, 400))
    closest = stats.rankdata(-stored(many, "corr"), axis=1) <= 2
    np.testing.assert_array_equal(stored(few, "corr") > 0, closest | closest.T)
    np.testing.assert_allclose(stored(few, "qval")[closest], stored(many, "qval")[closest], rtol=1e-3)


@given(st.integers(0, 999), st.integers(5, 40), st.integers(2, 60))
def test_neither_the_order_of_genes_nor_their_units_matter(seed, n, p):
    rng = np.random.default_rng(seed)
    adata = toy(n, p, seed)
    moved = adata[:, rng.permutation(p)].copy()
    moved.X = moved.X * rng.uniform(0.5, 2, p) + rng.normal(size=p)
    for each in (adata, moved):
        ag.tl.partners(each, n_partners=p)
    moved = moved[:, adata.var_names]
    np.testing.assert_allclose(stored(adata, "corr"), stored(moved, "corr"), atol=1e-5)
    qvalues = adata.varp["partners_qval"]
    assert (qvalues != qvalues.T).nnz == 0
    assert ((qvalues.data > 0) & (qvalues.data <= 1)).all()


@pytest.mark.parametrize("n", [7, 9])
def test_the_pvalues_of_ranks_hold_in_every_order_of_few_samples(n):
    scores = unit_columns(stats.norm.ppf((np.arange(n) + 5 / 8) / (n + 1 / 4)))
    r = np.sort(scores[all_permutations(n)] @ scores)[::-1][: math.factorial(n) // 10]
    exact = np.arange(1, r.size + 1) / math.factorial(n)
    assert (t_pvalues(r**2, n - 1) / 2 < exact / 5).any()
    ratios = t_pvalues((r * _correlation_of_same_order(n - 1)) ** 2, n - 1) / 2 / exact
    assert ratios.min() > 0.8
    assert np.median(ratios) < 1.5


@pytest.mark.parametrize(
    ("n", "design"), [(6, "~ 1"), (10, "~ 1"), (20, "~ 1"), (57, "~ batch + cancer"), (278, "~ project")]
)
@pytest.mark.simulation
def test_few_pairs_are_false_with_half_of_real_genes_shuffled(n, design):
    rng = np.random.default_rng(n)
    pool = (ag.datasets.bladder if n <= 57 else ag.datasets.ecoli)(n_genes=1000)
    covariates = dummies(
        np.zeros(pool.n_obs), *(pool.obs[name] for name in design.split() if name in pool.obs)
    )
    found = []
    for _ in range(20):
        rows = rng.choice(pool.n_obs, n, replace=False)
        adata = pool[rows].copy()
        left = residuals(adata.X, covariates[rows])
        adata.X = adata.X + (np.arange(1000) >= 500) * (rng.permuted(left, axis=0) - left)
        found.append((passing(adata, design) >= 500).any(axis=1))
    false_share = np.mean([is_false.sum() / max(is_false.size, 1) for is_false in found])
    assert false_share <= 0.06
    if n >= 20:  # timid p-values would give no false pairs, and few at all
        assert false_share > 0.005
        assert np.mean([is_false.size for is_false in found]) > 100


@pytest.mark.parametrize("kind", ["donors", "batches", "copied samples", "mostly zeros", "outliers"])
def test_independent_genes_give_nothing(kind):
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.3, (80, 600))
    if kind in ("donors", "batches"):
        size = 4 if kind == "donors" else 20
        values += np.repeat(rng.normal(size=(80 // size, 600)) * rng.uniform(0.2, 0.8, 600), size, axis=0)
    elif kind == "copied samples":
        values[40:] = values[:40]
    elif kind == "mostly zeros":
        values[:, :200] = np.where(
            values[:, :200] >= np.sort(values[:, :200], axis=0)[-2], values[:, :200], 0
        )
    else:
        values[0, :100] += 3
    assert not passing(wrap(values + 8)).size


def test_a_programme_of_cells_is_found_and_little_else():
    pairs = np.vstack([passing(sparse_cells(seed=seed)) for seed in range(5)])
    is_real = (pairs < 10).all(axis=1)
    assert is_real.sum() > 0.9 * 5 * 45
    assert is_real.mean() >= 0.94


def test_a_pair_is_found_among_few_genes_of_many_samples():
    adata = toy(500, 20)
    assert {(0, 1), (6, 7), (18, 19)} <= set(map(tuple, passing(adata, "~ group")))


def test_donors_are_named_where_the_genes_are_too_few_to_show_them():
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(size=(8, 50)), 50, axis=0) + rng.normal(size=(400, 50))
    with pytest.warns(UserWarning, match="nested in 'donor'"):
        ag.tl.partners(wrap(values, donor=np.repeat(list("abcdefgh"), 50)))


def test_genes_that_cannot_be_used_are_named_and_the_others_all_get_a_list():
    adata = wrap(np.random.default_rng(0).normal(size=(12, 80)))
    adata.X[0, 1] = np.nan
    adata.X[:, 2] = 5
    adata.X[:, 4] = 2 * adata.X[:, 3]
    with pytest.warns(UserWarning, match="left out") as warned:
        ag.tl.partners(adata, mask_var=np.arange(80) > 0, n_partners=5)
    assert len(warned) == 3
    for gene, why in {
        "g000": "mask_var",
        "g001": "missing",
        "g002": "constant",
        "g004": "duplicates",
    }.items():
        for reader in (ag.get.partners_df, ag.pl.partners):
            with pytest.raises(ValueError, match=f"'{gene}' was left out.*{why}"):
                reader(adata, gene)
    assert ag.get.partners_df(adata, max_q=0.05).empty
    for gene in adata.var_names[5:]:
        table = ag.get.partners_df(adata, gene)
        assert len(table) >= 5
        assert set(table["gene_a"]) == {gene}
        assert table["corr"].is_monotonic_decreasing
        assert table["qval"].between(0.05, 1).all()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 20), {}, "at least 3 residual degrees"),
        ((20, 1), {}, "needs two"),
        ((20, 20), {"n_partners": 0}, "n_partners"),
        ((20, 20), {"layer": "absent"}, "no layer"),
        ((20, 20), {"design": "~ absent"}, "absent"),
    ],
)
def test_bad_requests_change_nothing(shape, options, message):
    adata = toy(*shape)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        ag.tl.partners(adata, **options)
    assert_same(snapshot(adata), before)


def test_cells_on_disk_and_any_number_of_threads_give_the_same(tmp_path, monkeypatch):
    adata = sparse_cells()
    adata.copy().write_h5ad(tmp_path / "cells.h5ad")
    ag.tl.partners(adata, "~ group", n_jobs=1)
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 120 * 100)
    monkeypatch.setattr("annggm._core.network.partners._BAND_VALUES", 0)
    monkeypatch.setattr("annggm._inputs.matrix.Matrix.by_gene", None)
    on_disk = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    ag.tl.partners(on_disk, "~ group", n_jobs=3)
    on_disk.file.close()
    np.testing.assert_allclose(stored(on_disk, "qval"), stored(adata, "qval"), rtol=1e-3)


@pytest.fixture(scope="module")
def cultures():
    return ag.tl.partners(ag.datasets.ecoli(n_genes=500), copy=True)


def test_the_table_has_each_pair_once_also_after_saving_and_subsetting(cultures, tmp_path):
    table = ag.get.partners_df(reloaded(cultures, tmp_path))
    assert len(table) == cultures.varp["partners_corr"].nnz // 2
    assert table["corr"].is_monotonic_decreasing
    operons = cultures.var["operon"].astype(str)
    assert (operons[table["gene_a"][:50]].to_numpy() == operons[table["gene_b"][:50]].to_numpy()).mean() > 0.5
    among_some = table[["gene_a", "gene_b"]].isin(cultures.var_names[:100].tolist()).all(axis=1)
    assert ag.get.partners_df(cultures[:, :100])["corr"].tolist() == table["corr"][among_some].tolist()


def test_graphml_has_the_pairs_that_pass(cultures, tmp_path):
    ag.write_graphml(cultures, tmp_path / "partners.graphml", key="partners")
    graph = nx.read_graphml(tmp_path / "partners.graphml")
    table = ag.get.partners_df(cultures, max_q=0.05)
    assert 0 < graph.number_of_edges() == len(table)
    first = table.iloc[0]
    assert graph.edges[first["gene_a"], first["gene_b"]]["weight"] == first["corr"]


def test_the_figure_names_the_closest_and_links_those_that_pass(cultures):
    ax = ag.pl.partners(cultures, "thiC", max_genes=8, show=False)
    closest = ag.get.partners_df(cultures, "thiC").head(8)
    assert ax.get_title() == f"8 closest partners of thiC; {(closest['qval'] <= 0.05).sum()} with q ≤ 0.05"
    among_them = ag.get.partners_df(cultures[:, closest["gene_b"]], max_q=0.05)
    n_lines = sum(len(each.get_segments()) for each in ax.collections if hasattr(each, "get_segments"))
    assert n_lines == 8 + len(among_them) > 8


def test_a_report_of_partners_alone_says_what_they_are(cultures, tmp_path):
    ag.write_report(cultures, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"in {len(ag.get.partners_df(cultures, max_q=0.05)):,} pairs beyond chance" in page
    assert "were whitened" in page


@pytest.mark.slow
def test_the_command_adds_partners_where_there_are_enough_samples(tmp_path, capsys):
    command = ["run", str(tmp_path / "in.h5ad"), "--design", "~ group", "--contrast", *GROUPS, "--overwrite"]
    command += ["--n-perms", "99", "--out", str(tmp_path / "out")]
    toy(60, 100).write_h5ad(tmp_path / "in.h5ad")
    assert main(command) == 0
    result = anndata.read_h5ad(tmp_path / "out/result.h5ad")
    n_rows = len((tmp_path / "out/partners.csv").read_text(encoding="utf-8").splitlines()) - 1
    assert 50 < n_rows == len(ag.get.partners_df(result, max_q=0.05))
    assert nx.read_graphml(tmp_path / "out/partners.graphml").number_of_edges() == n_rows

    result[:8].copy().write_h5ad(tmp_path / "in.h5ad")
    assert main(command) == 0
    assert "no partners" in capsys.readouterr().err
    assert "partners" not in anndata.read_h5ad(tmp_path / "out/result.h5ad").uns
    assert not list((tmp_path / "out").glob("partners*"))


def test_the_top_pairs_recur_in_another_laboratory():
    cohorts = [anndata.read_h5ad(outside(f"{name}.h5ad")) for name in ("pickrell", "montgomery")]
    for cohort in cohorts:
        ag.pp.normalize_counts(cohort)
    variances = cohorts[0].to_df().var()
    genes = variances[variances.index.isin(cohorts[1].var_names)].nlargest(3000).index
    tops = [ag.get.partners_df(ag.tl.partners(each[:, genes], copy=True)).head(500) for each in cohorts]
    assert len(tops[0].merge(tops[1], on=["gene_a", "gene_b"])) >= 110
