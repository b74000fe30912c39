"""Inputs on which a network, or a test that uses one, could be wrong without a word."""

import contextlib
import re
from xml.etree import ElementTree

import anndata
import networkx as nx
import numpy as np
import pytest
from helpers import GROUPS, QUICK, outside, toy, wrap
from scipy import sparse

import annggm as ag
from annggm._core.inference import differential
from annggm.cli import main


def repeats(column, n_donors=20, n_visits=4, p=300, between=0.5):
    """Independent genes."""
    rng = np.random.default_rng(5)
    n = n_donors * n_visits
    values = 10 + np.repeat(rng.normal(0, between, (n_donors, p)), n_visits, 0) + rng.normal(0, 0.3, (n, p))
    return wrap(values, **{column: np.repeat([f"d{i}" for i in range(n_donors)], n_visits)})


@pytest.mark.parametrize(
    ("column", "shape"),
    [
        ("donor", {}),
        ("line", {"between": 0.25}),
        ("id", {"n_donors": 5, "n_visits": 16}),
        ("sample", {"n_donors": 8, "n_visits": 200, "p": 60, "between": 0.1}),
    ],
)
def test_samples_that_the_design_leaves_out_are_named(column, shape):
    adata = repeats(column, **shape)
    with pytest.warns(UserWarning, match=rf"nested in '{column}'.*false links.*\(1 \| {column}\)"):
        ag.tl.graph(adata, "~ group")
    with pytest.warns(UserWarning, match="No edge has q"):
        ag.tl.graph(adata, f"~ group + (1 | {column})", fdr=0.05)


@pytest.mark.filterwarnings("ignore:.*is taken as a number")
def test_numbered_donors_are_named_although_the_design_has_their_slope():
    adata = repeats("donor")
    adata.obs["donor"] = adata.obs["donor"].str[1:].astype(int)
    with pytest.warns(UserWarning, match="nested in 'donor'"):
        ag.tl.graph(adata, "~ donor")


@pytest.mark.parametrize("seed", range(10))
def test_donors_that_share_nothing_are_not_named(seed):
    adata = ag.datasets.bladder(n_genes=200)
    adata.obs["donor"] = np.random.default_rng(seed).permutation(adata.n_obs) // 3
    ag.tl.graph(adata)
    assert not any("nested" in text for text in adata.uns["ggm"].get("warnings", ()))


@pytest.fixture(scope="module")
def tested():
    adata = ag.datasets.bladder(n_genes=600)
    ag.tl.differential(adata, "cancer", design="~ cancer", n_perms=199, method="moderated")
    assert 200 < adata.var["diff_de"].sum() < 600
    return adata


@pytest.mark.parametrize("how", ["subset", "mask", "tested again first"])
def test_genes_that_were_called_never_get_an_empirical_null(tested, how):
    adata = tested.copy() if how == "mask" else tested[:, tested.var["diff_de"]].copy()
    mask = adata.var["diff_de"].to_numpy() if how == "mask" else None
    if how == "tested again first":
        ag.tl.differential(adata, "cancer", design="~ cancer", n_perms=199, method="moderated")
    pvalues = []
    for is_refitted in (True, False, True):
        if is_refitted:
            ag.tl.graph(adata, "~ cancer", mask_var=mask)
            ag.tl.precision(adata, method="regression")
        ag.tl.differential(adata, "cancer", **QUICK)
        assert not adata.uns["diff"]["params"]["empirical_null"]
        pvalues.append(adata.var["diff_dc_pval"].to_numpy())
    np.testing.assert_array_equal(pvalues[1:], pvalues[:-1])
    if how == "mask":  # all genes together were not chosen
        ag.tl.graph(adata, "~ cancer")
        ag.tl.precision(adata, method="regression")
        ag.tl.differential(adata, "cancer", **QUICK)
        assert adata.uns["diff"]["params"]["empirical_null"]


@pytest.mark.parametrize(
    "query",
    [
        ag.get.neighborhood,
        ag.get.cliques,
        lambda adata, gene: ag.get.nearest(adata, gene, ["g005"]),
        lambda adata, gene: ag.get.shortest_path(adata, "g005", gene),
        lambda adata, gene: ag.pl.neighborhood(adata, gene, show=False),
    ],
)
def test_a_gene_outside_the_network_is_told_of(query):
    adata = toy()
    adata.X[:, 1] = 3
    with pytest.warns(UserWarning, match="constant"):
        ag.tl.graph(adata, mask_var=np.arange(40) > 0)
    for gene, why in (("g000", "mask_var"), ("g001", "constant")):
        with pytest.warns(UserWarning, match=f"'{gene}' was left out of the network, since.*{why}"):
            shown = query(adata, gene)
    if hasattr(shown, "get_title"):
        assert shown.get_title() == "g001 was left out of the network"
    query(adata, "g006")


def test_the_keys_of_graphml_have_distinct_and_valid_ids(tmp_path):
    values = np.random.default_rng(0).normal(size=(120, 20))
    values[:, 1] += np.repeat([2, -2], 60) * values[:, 0]
    values[:, 3] += values[:, 2]
    adata = wrap(values + 8, group=np.repeat(["day 0", "day 7"], 60))
    ag.tl.graph(adata, "~ group")
    ag.tl.rewiring(adata, ("group", "day 7", "day 0"), n_perms=40)
    ag.write_graphml(adata, tmp_path / "network.graphml")
    ids = [key.get("id") for key in ElementTree.parse(tmp_path / "network.graphml").findall("{*}key")]
    assert len(set(ids)) == len(ids)
    assert all(re.fullmatch(r"[\w.-]+", each) for each in ids)
    read = nx.read_graphml(tmp_path / "network.graphml")
    expected = ag.get.to_networkx(adata)
    assert read.edges["g000", "g001"] == expected.edges["g000", "g001"]
    assert read.nodes["g000"]["rewiring_score"] == expected.nodes["g000"]["rewiring_score"]


@pytest.mark.slow
def test_the_command_says_what_it_did_for_genes_that_are_means_of_others(tmp_path, capsys, monkeypatch):
    # Whether a search in stages ever ends on these data turns on rounding.
    monkeypatch.setattr("annggm._core.network.mle.solver._TRIAL_SECONDS", 0)
    values = np.random.default_rng(0).normal(10, 0.5, (60, 90))
    values[:, 30:60] += 0.5 * (values[:, :30] - 10)[:, ::-1]
    values[:, 60:] = ((values[:, :30] + values[:, 30:60]) / 2).round(4)
    wrap(values).write_h5ad(tmp_path / "input.h5ad")
    command = ["run", str(tmp_path / "input.h5ad"), "--design", "~ group", "--contrast", *GROUPS]
    assert main([*command, "--n-perms", "200", "--out", str(tmp_path / "out")]) == 0
    fit = anndata.read_h5ad(tmp_path / "out/result.h5ad").uns["ggm"]["fit"]
    assert (fit["converged"], fit["shrinkage"]) == (True, 1 / 60)
    assert "with a shrinkage of 0.017" in capsys.readouterr().err

    assert main([*command, "--shrinkage", "0.1", "--estimator", "regression", "--out", str(tmp_path)]) == 1
    assert "--shrinkage is for maximum likelihood" in capsys.readouterr().err


def matrices_of_overall_tests(monkeypatch):
    """The smallest eigenvalue of each matrix behind a T, in turn: the published one, then the calibrated."""
    smallest = []
    real = differential.quadratic_test

    def watched(residuals, precision, *others):
        smallest.append(np.linalg.eigvalsh((precision + precision.T).toarray())[0])
        return real(residuals, precision, *others)

    monkeypatch.setattr(differential, "quadratic_test", watched)
    return smallest


@pytest.mark.parametrize("source", ["own", "own, cut", "no refits", "reference", "given"])
def test_the_overall_test_has_a_positive_definite_matrix(source, monkeypatch):
    adata = ag.datasets.bladder(n_genes=300)
    options = dict(QUICK)
    if source == "reference":
        adata, reference = adata[::2].copy(), adata[1::2].copy()
        ag.tl.graph(reference, kmax=3, gamma=0.5)
        options |= {"design": "~ cancer", "reference": reference}
    elif source == "given":
        options |= {"design": "~ cancer", "precision": sparse.diags([-0.7, 1, -0.7], [-1, 0, 1], (300, 300))}
    else:
        ag.tl.graph(adata, "~ cancer", fdr=0.05 if source == "own, cut" else None)
        ag.tl.precision(adata, method="regression")
    expecting = contextlib.nullcontext()
    if source == "no refits":
        options["n_refits"] = 0
        expecting = pytest.warns(UserWarning, match="published")
    smallest = matrices_of_overall_tests(monkeypatch)
    with expecting:
        ag.tl.differential(adata, "cancer", **options)
    published, calibrated = smallest
    assert published < 0 < calibrated
    assert adata.uns["diff"]["pval"] < 0.05


@pytest.mark.parametrize("fdr", [None, 0.05])
def test_a_large_response_gets_the_smallest_overall_pvalue(fdr, tmp_path):
    adata = anndata.read_h5ad(outside("breast_er.h5ad"))
    ag.tl.graph(adata, "~ er", fdr=fdr)
    ag.tl.precision(adata, method="regression")
    ag.tl.differential(adata, "er", n_perms=999)
    assert adata.uns["diff"]["pval"] == 0.001
    ag.write_report(adata, tmp_path / "report.html")
    assert "It differs (overall p = 0.001)." in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.simulation
@pytest.mark.parametrize("fdr", [None, 0.05])
def test_the_overall_test_keeps_its_size_on_real_arrays_with_shuffled_labels(fdr):
    adata = ag.datasets.bladder(n_genes=150)
    adata.obs = adata.obs[[]]
    pvalues = []
    for seed in range(200):
        adata.obs["group"] = np.random.default_rng(seed).permutation(np.resize(["a", "b"], adata.n_obs))
        ag.tl.graph(adata, "~ group", fdr=fdr, n_jobs=1)
        ag.tl.precision(adata, method="regression", n_jobs=1)
        ag.tl.differential(adata, GROUPS, n_perms=199, n_refits=1, rng=seed, n_jobs=1)
        pvalues.append(adata.uns["diff"]["pval"])
    for level in (0.05, 0.5):
        assert abs(np.mean(np.array(pvalues) <= level) - level) < 3 * np.sqrt(level * (1 - level) / 200)
