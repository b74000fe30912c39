"""Which test of DE the default takes, and what it finds beside the moderated one."""

import warnings

import anndata
import numpy as np
import pytest
from helpers import CASES, GROUPS, outside, pipeline, toy, wrap

import annggm as ag


def study(groups, seed=0, p=600, **obs):
    """Sixty genes of group b shift by four standard errors."""
    rng = np.random.default_rng(seed)
    groups = np.array(groups)
    values = rng.normal(size=(groups.size, p))
    error = np.sqrt(1 / (groups == "a").sum() + 1 / (groups == "b").sum())
    values[groups == "b", :60] += 4 * error
    return wrap(values, group=groups, **obs)


def found(adata, design, contrast=GROUPS, **options):
    ag.tl.differential(adata, contrast, design=design, correction="fdr_bh", n_perms=1999, **options)
    return adata.var["diff_de"][:60].sum()


@pytest.mark.parametrize("block", [None, "donor"])
def test_six_pairs_give_the_forty_genes_that_limma_finds(block):
    adata = ag.read_table(CASES / "pairs/counts.tsv", CASES / "pairs/samples.csv")
    ag.pp.normalize_counts(adata, "~ donor + trt")
    ag.tl.differential(adata, ("trt", "T", "C"), design="~ donor + trt", block=block, correction="fdr_bh")
    assert adata.var["diff_de"][[f"G{at}" for at in range(40)]].all()
    assert adata.var["diff_de"].sum() < 46


def designs():
    for n in range(4, 13):
        paired = study(list("ab" * n), donor=[f"d{at // 2}" for at in range(2 * n)])
        yield pytest.param(paired, "~ donor + group", {}, id=f"{n} pairs")
        yield pytest.param(paired, "~ group", {"block": "donor"}, id=f"{n} blocks")
    for n in (6, 12, 24):
        rng = np.random.default_rng(n)
        adata = study(list("ab" * n), age=rng.normal(size=2 * n), batch=rng.permutation(list("xy" * n)))
        yield pytest.param(adata, "~ batch + group", {}, id=f"{n} with a batch")
        yield pytest.param(adata, "~ age + group", {}, id=f"{n} with a covariate")
    for n, n_others in ((4, 4), (12, 12), (5, 30)):
        yield pytest.param(study(list("ab" * n + "c" * n_others)), "~ group", {}, id=f"{n} beside {n_others}")


@pytest.mark.parametrize(("adata", "design", "options"), designs())
def test_the_default_finds_what_the_moderated_test_finds(adata, design, options):
    moderated = found(adata, design, method="moderated", **options)
    assert found(adata, design, **options) >= 0.95 * moderated > 20


@pytest.mark.parametrize(
    ("groups", "contrast", "test"),
    [
        ("a" * 26 + "b" * 26, GROUPS, "moderated"),
        ("a" * 27 + "b" * 26, GROUPS, "permutation"),
        ("a" * 6 + "b" * 18, GROUPS, "moderated"),
        ("a" * 5 + "b" * 45, GROUPS, "permutation"),
        ("a" * 1 + "b" * 9, GROUPS, "moderated"),  # lopsided, but with too few arrangements
        ("abcdef" * 4, "group", "moderated"),
        ("ab" * 4 + "c" * 32, "group", "permutation"),
    ],
)
def test_large_and_lopsided_studies_are_permuted(groups, contrast, test):
    adata = study(list(groups))
    found(adata, "~ group", contrast)
    assert adata.uns["diff"]["params"]["test"] == test


def test_dc_and_the_overall_test_keep_their_permutations():
    default, permuted = pipeline(toy()), pipeline(toy(), test="permutation")
    assert default.uns["diff"]["params"]["test"] == "moderated"
    np.testing.assert_array_equal(default.var["diff_dc_pval"], permuted.var["diff_dc_pval"])
    for name in ("pval", "pval_conditional", "pval_adaptive"):
        assert default.uns["diff"][name] == permuted.uns["diff"][name]


@pytest.mark.simulation
def test_more_samples_lose_no_genes_at_the_switch():
    """Real variances, and the same shift on both sides of it."""
    conditions = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=1000), "condition")
    values = np.unique(conditions.X, axis=0)  # one is a copy of another
    calls = {}
    for n in (26, 28):
        calls[n] = 0
        for seed in range(8):
            adata = wrap(np.random.default_rng(seed).permutation(values)[: 2 * n])
            adata.X[1::2, :60] += 1.1 * values[:, :60].std(axis=0)
            ag.tl.differential(adata, GROUPS, design="~ group", correction="fdr_bh", log_base=2)
            calls[n] += adata.var["diff_de"][:60].sum()
    assert calls[28] >= calls[26] > 200


@pytest.mark.simulation
@pytest.mark.parametrize("sizes", [(6, 6), (15, 15), (25, 25), (5, 45)])
def test_false_calls_on_real_samples(sizes):
    cultures = ag.datasets.ecoli(n_genes=500)
    values = cultures.X[~cultures.obs["condition"].duplicated() & (cultures.obs["project"] != "pal")]
    calls = []
    for seed in range(150):
        rows = np.random.default_rng(seed).permutation(values)[: sum(sizes)]
        adata = wrap(rows, group=np.repeat(["a", "b"], sizes))
        with warnings.catch_warnings(action="ignore"):  # by chance, one group may be the noisier
            ag.tl.differential(adata, GROUPS, design="~ group", n_perms=499, log_base=2, n_jobs=1)
        calls.append(adata.var["diff_de"].sum())
    assert 1.5 < np.mean(calls) <= 6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_cell_type_of_kang():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    calls = {}
    for method in ("auto", "moderated"):
        options = {"sample": "sample", "design": "~ donor + condition", "correction": "fdr_bh"}
        ag.tl.pseudobulk_de(cells, "cell_type", ("condition", "stim", "ctrl"), method=method, **options)
        calls[method] = ag.get.pseudobulk_de_summary(cells)["n_called"]
    assert (calls["auto"] >= 0.95 * calls["moderated"]).all()
    assert calls["auto"]["T activated"] >= 55
