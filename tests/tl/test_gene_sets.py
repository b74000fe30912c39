import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, PIECES, TESTS, clear_errors, dummies, pipeline, reloaded, residuals, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import annggm as ag
from annggm._genes.sets import read_sets


def study(n=12, seed=0, p=600, shift=0.0, **obs):
    """Runs of 30 genes share a factor, and the first run is shifted."""
    rng = np.random.default_rng(seed)
    adata = wrap(rng.normal(size=(n, p)) + 0.6 * rng.normal(size=(n, p // 30)).repeat(30, axis=1), **obs)
    adata.X[1::2, :30] += shift
    return adata


def runs(adata):
    return {f"run {at // 30}": list(adata.var_names[at : at + 30]) for at in range(0, adata.n_vars, 30)}


def found(adata, sets=None, contrast=GROUPS, design="~ group", method="moderated", **options):
    ag.tl.differential(adata, contrast, design=design, method=method, n_perms=9, log_base=2, **options)
    ag.tl.gene_sets(adata, runs(adata) if sets is None else sets)
    return ag.get.gene_sets_df(adata)


@pytest.mark.filterwarnings("ignore:No DE p-value")
@pytest.mark.parametrize("method", ["moderated", "permutation"])
def test_the_defining_equations(method):
    adata = study(shift=3, age=np.arange(12) ** 0.5)
    adata.X[1::2] += np.random.default_rng(1).normal(size=600)
    table = found(adata, design="~ age + group", method=method)
    t = adata.var["diff_de_score"].to_numpy()
    pvalues = adata.var["diff_de_pval"] if method == "moderated" else 2 * stats.t.sf(np.abs(t), 9)
    z = np.sign(t) * stats.norm.isf(pvalues / 2)
    left = residuals(adata.X, np.c_[dummies(adata.obs["group"]), adata.obs["age"]])
    left /= np.sqrt((left**2).sum(axis=0) / 9)
    tau2 = z.var(ddof=1) - 1
    for name, genes in runs(adata).items():
        inside = adata.var_names.isin(genes)
        weight = 1 / 30 + 1 / 570
        d = z[inside].mean() - z[~inside].mean()
        v = max(1, ((left[:, inside].mean(axis=1) - left[:, ~inside].mean(axis=1)) ** 2).sum() / 9 / weight)
        score = d / np.sqrt((v + tau2) * weight)
        expected = [30, d, score, 2 * stats.t.sf(abs(score), 9 * ((v + tau2) / v) ** 2)]
        np.testing.assert_allclose(
            table.loc[name, ["size", "effect", "score", "pval"]].astype(float), expected, 1e-6
        )
    np.testing.assert_allclose(table["padj"], stats.false_discovery_control(table["pval"]))
    assert table["leading_genes"]["run 0"].startswith(adata.var_names[z[:30].argmax()])


@pytest.mark.parametrize("labels", ["ab" * 3, "ab" * 10, "abc" * 4])
@pytest.mark.simulation
def test_size_among_correlated_genes(labels):
    pvalues = [
        found(study(len(labels), seed, 3000, group=list(labels)), contrast="group")["pval"]
        for seed in range(8)
    ]
    assert 0.015 < (np.concatenate(pvalues) <= 0.05).mean() < 0.065


def test_random_sets_keep_their_size_while_genes_respond():
    adata, rng = study(p=3000, shift=8), np.random.default_rng(0)
    adata.X[1::2] += 2 * rng.normal(size=3000)
    sets = {f"random {at}": rng.choice(adata.var_names, 20, replace=False) for at in range(1000)}
    table = found(adata, sets)
    assert (table["pval"] <= 0.001).sum() <= 3  # one is expected
    assert 0.03 < (table["pval"] <= 0.05).mean() < 0.07
    assert found(adata, sets | {"real": adata.var_names[:30]})["called"]["real"]


def test_several_groups_do_not_depend_on_their_coding():
    first = study(18, group=list("abc") * 6)
    first.X[2::3, :30] += 4
    second = first.copy()
    second.obs["group"] = list("zxy") * 6
    table, recoded = (found(each, contrast="group") for each in (first, second))
    assert list(table.index[table["called"]]) == ["run 0"]
    assert table["effect"].isna().all()
    np.testing.assert_allclose(table["pval"], recoded["pval"][table.index], 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blocks_weights_and_gaps():
    adata = study(24, shift=2.5, pair=(np.arange(24) // 2).astype(str))
    adata.X += 5 * np.random.default_rng(1).normal(size=(12, 20)).repeat(2, axis=0).repeat(30, axis=1)
    assert not found(adata)["called"].any()
    assert found(adata, block="pair", method="permutation")["called"]["run 0"]
    assert found(adata, block="pair", variance_by="group")["called"]["run 0"]
    adata.X[np.arange(600) % 24, np.arange(600)] = np.nan
    table = found(adata, block="pair")
    assert table["pval"]["run 0"] < 1e-6 < 1e-3 < table["pval"].iloc[1]


def test_every_form_of_sets_gives_one_table(tmp_path):
    adata = study(shift=3)
    sets = {name.replace(" ", "/ "): genes for name, genes in runs(adata).items()}
    long = pd.Series(sets).explode().rename_axis("source").reset_index(name="target")
    lines = ["\t".join([name, "", *genes, genes[0], "absent", ""]) for name, genes in sets.items()]
    (tmp_path / "sets.gmt.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    long.to_csv(tmp_path / "sets.csv")
    (tmp_path / "titled.csv").write_text("Our sets\n\n" + long.rename(columns=str.title).to_csv(index=False))
    expected = found(adata, sets)
    files = (tmp_path / "sets.gmt.gz", str(tmp_path / "sets.csv"), tmp_path / "titled.csv")
    for form in (long, long.astype("category"), *files):
        pd.testing.assert_frame_equal(found(adata, form), expected)
    assert ag.get.gene_sets_df(reloaded(adata, tmp_path)).to_dict() == expected.to_dict()
    with pytest.warns(UserWarning, match="negative weights"):
        found(adata, long.assign(weight=-1))


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(PIECES, max_size=30))
def test_any_text_gives_sets_or_a_clear_error(tmp_path_factory, pieces):
    (path := tmp_path_factory.mktemp("text") / "sets.gmt").write_bytes("".join(pieces).encode())
    with clear_errors(path):
        assert read_sets(path).members.nnz


def test_probes_of_one_gene_count_once():
    adata = study(shift=3)
    expected = found(adata)
    probes = anndata.AnnData(np.c_[adata.X - 1, adata.X], obs=adata.obs)
    probes.var["symbol"] = list(adata.var_names) * 2
    table = found(probes, runs(adata))
    assert (table["size"] == 30).all()
    np.testing.assert_allclose(table["score"], expected["score"][table.index], rtol=0.05, atol=0.02)


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ("Gene{}", "GENE{}", "only in letter case.*another species"),
        ("ENSG{:011}", "GENE{}", "human Ensembl IDs.*pp.annotate_genes"),
        ("GENE{}", "{}", "by numbers.*same kind of name"),
        ("GENE{}", "CG{}", "of another species"),
    ],
)
def test_sets_that_match_few_genes_name_the_cause(ours, theirs, cause):
    adata = study()
    adata.var_names = [ours.format(at) for at in range(600)]
    sets = {"all": [theirs.format(at) for at in range(400)]}
    with pytest.raises(ValueError, match=cause):
        found(adata, sets)
    with pytest.warns(UserWarning, match=cause):
        found(adata, sets | {"few": adata.var_names[:10]})


def test_a_test_that_no_longer_fits_the_data_is_refused():
    adata = study(shift=3)
    found(adata)
    changed = adata.copy()
    changed.X *= 2
    for other, what in (
        (adata[:, :90], "genes"),
        (adata[:8], "samples"),
        (adata[::-1], "order"),
        (changed, "values"),
    ):
        with pytest.raises(ValueError, match=f"{what}.*after the test"):
            ag.tl.gene_sets(other.copy(), runs(adata))
    with pytest.raises(ValueError, match="have 30 to 30.*min_size"):
        ag.tl.gene_sets(adata, runs(adata), min_size=31)
    with pytest.raises(TypeError, match="list of genes"):
        ag.tl.gene_sets(adata, {"one": "g001"})


def test_sets_go_with_the_test_and_the_network_behind_it():
    adata = pipeline(toy())
    for again in (
        lambda: ag.tl.differential(adata, "group", n_perms=999, n_refits=10),
        lambda: ag.tl.graph(adata),
    ):
        ag.tl.gene_sets(adata, {"first": adata.var_names[:10]})
        again()
        assert "gene_sets" not in adata.uns
        assert "gene_sets_members" not in adata.varm


def test_a_test_from_an_earlier_release():
    old = anndata.read_h5ad(TESTS / "format_1.h5ad")
    ag.tl.gene_sets(old, {"shifted": old.var_names[:3]}, min_size=3)
    assert ag.get.gene_sets_df(old)["effect"]["shifted"] > 2


def test_the_figure_shows_one_of_several_near_identical_sets():
    adata = study(20, shift=4)
    table = found(adata, runs(adata) | {f"copy {at}": adata.var_names[at:30] for at in range(1, 9)})
    assert table["called"].sum() == 9
    for distinct, expected in ((True, 1), (False, 9)):
        labels = [
            label.get_text()
            for label in ag.pl.gene_sets(adata, distinct=distinct, show=False).get_yticklabels()
        ]
        assert sum(label.startswith(("copy", "run 0")) for label in labels) == expected
        assert labels[0].endswith("(+8)") == distinct


def test_modules_are_compared_with_the_networks_genes():
    adata = toy(100, 60)
    ag.tl.graph(adata, "~ group", mask_var=np.arange(60) < 50)
    ag.tl.modules(adata, min_size=3)
    sets = {"start": adata.var_names[:7], "end": adata.var_names[44:], "spread": adata.var_names[::5]}
    table = ag.get.module_enrichment_df(adata, sets)
    network = adata.var.iloc[:50]
    for row in table.itertuples():
        counts = pd.crosstab(network["modules"] == row.module, network.index.isin(sets[row.set]))
        assert row.pval == pytest.approx(stats.fisher_exact(counts, "greater").pvalue)
        assert row.overlap == counts.loc[True, True] == len(row.genes.split(", "))
    assert set(table.query("padj < 0.05")["set"]) == {"start", "end"}


def test_the_shipped_sets_include_their_descendants_and_their_credit():
    go = ag.datasets.go_human()
    child, parent = (set(go["target"][go["go_id"] == term]) for term in ("GO:0051607", "GO:0009615"))
    assert {"MX1", "ISG15"} < child < parent
    assert go.attrs["release"] in go.attrs["credit"]
    assert sum(path.stat().st_size for path in (TESTS.parent / "data").glob("*.xz")) < 3e6
