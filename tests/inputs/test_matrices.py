"""The matrices that people bring."""

import anndata
import dask.array as da
import h5py
import numpy as np
import pytest
from helpers import GROUPS, QUICK, assert_same, assert_same_results, dense, pipeline, snapshot, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import annggm as ag

STORAGE = {
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "float32": lambda x: x.astype("f4"),
    "int16": lambda x: x.astype("i2"),
    "fortran": np.asfortranarray,
    "dask": lambda x: da.from_array(x, chunks=(7, 11)),
    "dask_sparse": lambda x: da.from_array(x, chunks=(7, -1)).map_blocks(sparse.csr_matrix),
}


def whole_numbers(n, p, seed=0):
    """Values that every type of storage holds exactly."""
    return np.round(toy(n, p, seed).X * 100)


@pytest.mark.parametrize("shape", [(20, 30), (40, 15)])
@pytest.mark.parametrize("storage", STORAGE)
def test_any_storage_gives_one_result(storage, shape, monkeypatch):
    values = whole_numbers(*shape)
    expected, adata = pipeline(wrap(values.copy())), wrap(STORAGE[storage](values.copy()))
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 200)
    assert_same_results(expected, pipeline(adata))
    np.testing.assert_array_equal(dense(adata.X.compute() if "dask" in storage else adata.X), values)


@pytest.mark.parametrize("storage", ["fortran", "csr", "csc"])
def test_backed(storage, tmp_path):
    values = whole_numbers(30, 20)
    wrap(STORAGE[storage](values)).write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert_same_results(pipeline(wrap(values)), pipeline(adata))
    assert not ag.tl.graph(adata, copy=True).isbacked
    with pytest.raises(ValueError, match="view of a backed"):
        ag.tl.graph(adata[:, :5])
    with pytest.raises(ValueError, match="backed"):
        ag.pp.nonparanormal(adata)
    np.testing.assert_array_equal(
        ag.pp.nonparanormal(adata, copy=True).X, ag.pp.nonparanormal(wrap(values), copy=True).X
    )
    adata.file.close()


@pytest.mark.parametrize("storage", STORAGE)
def test_preprocessing_and_correp_take_any_storage(storage):
    values = whole_numbers(24, 6)
    results = []
    for matrix in (values, STORAGE[storage](values.copy())):
        adata = wrap(matrix, condition=[f"c{k // 3}" for k in range(24)])
        adata.var["set"] = list("aabbcc")
        layered = wrap(values[:12])
        for k, part in enumerate((values[:12], values[12:])):
            layered.layers[f"rep_{k + 1}"] = part if matrix is values else STORAGE[storage](part)
        results.append(
            {
                "quantile": ag.pp.quantile_normalize(adata, copy=True).X,
                "scores": ag.pp.nonparanormal(adata, copy=True).X,
                "stacked": ag.pp.stack_replicates(adata, "condition").layers["rep_2"],
                "probes": ag.pp.probes_as_replicates(adata, "set").layers["rep_2"],
                "correp": ag.tl.correp(layered, copy=True).varp["correp"],
            }
        )
    assert_same(*results)


def test_layer_and_mask_are_passed_on_and_raw_is_ignored():
    adata, keep = toy(), np.arange(40) % 4 > 0
    expected = pipeline(adata[:, keep].copy())
    adata.layers["logs"], adata.var["keep"] = adata.X.copy(), keep
    adata.layers["logs"][:, ~keep] = np.nan
    adata.X = np.zeros(adata.shape)
    adata.raw = toy(seed=1)
    assert_same_results(expected, pipeline(adata, graph={"layer": "logs", "mask_var": "keep"}))
    assert adata.var["ggm_included"].tolist() == keep.tolist()
    assert adata.var.loc[~keep, ["diff_de_pval", "diff_dc_stat"]].isna().all(axis=None)
    assert adata.varp["ggm_precision"][~keep].nnz == 0
    with pytest.raises(ValueError, match="Pass the mask to tl.graph"):
        ag.tl.precision(adata, mask_var=~keep)
    with pytest.raises(ValueError, match="Pass the layer to tl.graph"):
        ag.tl.differential(adata, GROUPS, layer="other")


def test_a_views_parent_is_never_changed():
    parent = pipeline(toy())
    before = snapshot(parent)
    assert_same_results(pipeline(toy()[:20, :25].copy()), pipeline(parent[:20, :25]))
    for step in (ag.tl.precision, ag.pp.nonparanormal, lambda view: ag.tl.intervene(view, {"g000": 1})):
        step(parent[:, :])
    assert_same(snapshot(parent), before)


@pytest.mark.parametrize("shape", [(20, 30), (40, 15)])
def test_float32_far_from_zero(shape):
    values = (toy(*shape).X + 10_000).astype("f4")
    assert_same_results(pipeline(wrap(values.astype(float) - 10_000)), pipeline(wrap(values)))


@given(
    st.integers(0, 999),
    st.sampled_from([(20, 30), (40, 15)]),
    st.sampled_from(list(STORAGE)[:4]),
    st.integers(1, 3),
)
def test_results_ignore_gene_order_storage_and_threads(seed, shape, storage, n_jobs):
    values, order = whole_numbers(*shape, seed), np.random.default_rng(seed).permutation(shape[1])
    other = wrap(STORAGE[storage](values))[:, order].copy()
    assert_same_results(
        pipeline(wrap(values)), pipeline(other, graph={"n_jobs": n_jobs}, n_jobs=n_jobs), rtol=1e-12
    )


def test_threads_do_not_change_results_over_many_blocks():
    runs = [pipeline(toy(20, 2100), graph={"n_jobs": k}, n_jobs=k, n_perms=1500, n_refits=3) for k in (1, 3)]
    assert_same_results(*runs, rtol=1e-12)


@given(st.integers(0, 999), st.sampled_from([(20, 30), (40, 15)]))
@pytest.mark.slow
def test_results_ignore_the_units_of_genes(seed, shape):
    rng, values = np.random.default_rng(seed), toy(*shape, seed).X
    assert_same_results(
        pipeline(wrap(values), test="permutation"),
        pipeline(
            wrap((values + rng.normal(size=shape[1])) * 10 ** rng.uniform(-6, 6, shape[1])),
            test="permutation",
        ),
    )


@given(st.integers(0, 999))
@pytest.mark.slow
def test_statistics_ignore_the_order_of_samples(seed):
    a = pipeline(toy(seed=seed))
    b = pipeline(toy(seed=seed)[np.random.default_rng(seed).permutation(30)].copy())
    for name in ("effect", "de_stat", "dc_stat", "dc_score", "t_component"):
        np.testing.assert_allclose(a.var[f"diff_{name}"], b.var[f"diff_{name}"], rtol=1e-4, atol=1e-4)
    assert a.uns["diff"]["T_calibrated"] == pytest.approx(b.uns["diff"]["T_calibrated"])


@pytest.mark.parametrize("p", [12, 40])
def test_degenerate_genes_are_left_out_and_named(p):
    adata = toy(30, p)
    adata.X[:, 3], adata.X[:, 4], adata.X[:, 6] = 0.1, 7.5 + np.arange(30) % 2, 1 - 3 * adata.X[:, 0]
    with (
        pytest.warns(UserWarning, match="constant or explained.*'g003', 'g004'"),
        pytest.warns(UserWarning, match=r"g006 \(like g000\)"),
    ):
        pipeline(adata, test="permutation")
    var = adata.var
    assert var["ggm_status"].iloc[[0, 3, 4, 6]].tolist() == [
        "included",
        "no_residual",
        "no_residual",
        "duplicate",
    ]
    assert adata.varp["ggm_precision"][[3, 4, 6]].nnz == 0
    assert var["diff_class"].iloc[[3, 4, 6]].tolist() == ["none", "DE", "DE"]
    assert var["diff_de_pval"].iloc[6] == var["diff_de_pval"].iloc[0]
    assert var["diff_effect"].iloc[4] == pytest.approx(1)
    assert np.isnan(var["diff_de_pval"].iloc[3])
    assert var["diff_dc_pval"].iloc[[3, 4, 6]].isna().all()


@pytest.mark.parametrize("value", [np.inf, -1e200])
@pytest.mark.parametrize("storage", ["fortran", "csr"])
@pytest.mark.parametrize(
    "step",
    [
        ag.tl.graph,
        ag.pp.quantile_normalize,
        ag.pp.nonparanormal,
        lambda a: ag.tl.precision(a, graph=np.eye(40)),
    ],
)
def test_values_that_are_not_finite_are_refused(value, storage, step):
    values = toy().X
    values[[2, 5], 7] = value
    adata = wrap(STORAGE[storage](values))
    before = snapshot(adata)
    with pytest.raises(
        ValueError, match="2 (NaN or )?infinite.*'g007'.*'s002', 's005'.*Leave those genes out"
    ):
        step(adata)
    assert_same(snapshot(adata), before)


def test_gaps_are_refused_where_ranks_need_every_value():
    adata = toy()
    adata.X[2, 7] = np.nan
    with pytest.raises(ValueError, match="1 NaN or infinite.*'g007'.*'s002'.*impute"):
        ag.pp.nonparanormal(adata)


def test_raw_counts_warn():
    adata = wrap(np.random.default_rng(0).poisson(20, (20, 10)))
    for step in (
        ag.tl.graph,
        lambda a: ag.pp.stack_replicates(a, "group"),
        lambda a: ag.tl.differential(a, GROUPS, design="~ group", precision=np.eye(10), n_perms=99),
    ):
        with pytest.warns(UserWarning, match="raw counts") as caught:
            step(adata.copy())
        assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_names_fit_by_position_and_are_ambiguous_to_look_up():
    adata = toy()
    adata.var_names = ["g000", *adata.var_names[:-1]]
    np.testing.assert_allclose(pipeline(adata).var["diff_dc_score"], pipeline(toy()).var["diff_dc_score"])
    assert len(ag.get.differential_df(adata)) == 40
    with pytest.raises(ValueError, match=r"ambiguous.*position 0.*position 1"):
        ag.get.neighborhood(adata, "g000")
    with pytest.raises(ValueError, match="unique"):
        ag.get.to_networkx(adata)


def test_three_against_three_warns_that_permutations_reach_little():
    adata = toy(6, 40)
    with pytest.warns(UserWarning, match="No DE p-value can reach.*0.1.*too few samples"):
        ag.tl.differential(adata, GROUPS, design="~ group", method="permutation")
    assert adata.var["diff_de_pval_extended"].tolist() == (adata.var["diff_de_pval"] < 0.1).tolist()
    assert adata.uns["diff"]["smallest_pval"] == pytest.approx(0.1)


@pytest.mark.parametrize("method", ["mle", "regression"])
@pytest.mark.parametrize(("p", "kmax"), [(1, 2), (10, 0)])
def test_one_gene_or_no_edges(p, kmax, method):
    adata = pipeline(toy(30, p), graph={"kmax": kmax}, method=method, n_refits=50)
    np.testing.assert_allclose(adata.varp["ggm_precision"].diagonal(), adata.var["ggm_residual_sd"] ** -2)
    np.testing.assert_allclose(adata.var["diff_dc_stat"], adata.var["diff_de_stat"])
    assert ag.get.edges_df(adata).empty
    assert adata.var["diff_class"].iloc[0] == "both"


@pytest.mark.filterwarnings("ignore:.*duplicates? another")
def test_every_arrangement_ties_with_one_outlier():
    values = np.tile(np.linspace(1.1, 2.3, 5), (8, 1))
    values[3] += np.linspace(0.3, 4, 5)
    adata = pipeline(wrap(values), n_refits=None, log_base=2, test="permutation")
    assert (adata.var["diff_de_pval"] == 1).all()
    assert adata.var["diff_dc_pval"].dropna().tolist() == [1]
    assert adata.uns["diff"]["pval"] == adata.uns["diff"]["pval_conditional"] == 1


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda a: ag.tl.graph(a.X), "must be an AnnData"),
        (lambda a: ag.tl.graph(a[:0]), "empty"),
        (lambda a: ag.tl.graph(a[:2].copy()), "degrees of freedom"),
        (lambda a: ag.tl.graph(a, layer="log"), "no layer"),
        (lambda a: ag.tl.graph(a, mask_var=np.arange(40)), "boolean"),
        (lambda a: ag.tl.graph(a, mask_var=np.zeros(40, bool)), "no gene"),
        (lambda a: ag.tl.graph(a, kmax=1.5), "kmax"),
        (lambda a: ag.tl.graph(a, gamma=np.nan), "gamma"),
        (lambda a: ag.tl.graph(a, rule="xor"), "rule"),
        (lambda a: ag.tl.graph(a, n_jobs=0), "n_jobs"),
        (lambda a: ag.tl.graph(a, client="local"), "client"),
        (lambda a: ag.tl.graph(a, key_added="a/b"), "key"),
        (lambda a: ag.tl.graph(a, key_added="diff"), "something else"),
        (lambda a: ag.tl.precision(a, key="other"), "keys that do are 'ggm'"),
        (lambda a: ag.tl.precision(a, tol=0), "tol"),
        (lambda a: ag.tl.precision(a, graph=np.full((40, 40), np.nan)), "NaN"),
        (lambda a: ag.tl.differential(a, GROUPS, **QUICK | {"n_perms": 10**9}), "n_perms"),
        (lambda a: ag.tl.differential(a, GROUPS, rng=-1), "rng"),
        (lambda a: ag.tl.differential(a, GROUPS, max_false=0), "max_false"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(step, message):
    adata = pipeline(toy())
    before = snapshot(adata)
    with pytest.raises((ValueError, TypeError), match=message):
        step(adata)
    assert_same(snapshot(adata), before)


def test_a_lazy_object_says_what_to_load(tmp_path):
    pytest.importorskip("xarray")
    toy().write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        adata = anndata.experimental.read_lazy(file)
        with pytest.raises(ValueError, match="lazy") as caught:
            ag.tl.graph(adata)
        loaded = eval(
            str(caught.value).split(": ")[1].rstrip("."), {"AnnData": anndata.AnnData, "adata": adata}
        )
        assert_same_results(pipeline(loaded), pipeline(toy()))


@pytest.mark.parametrize("chunks", [(300, 5), (130, 20), (7, 20)])
def test_a_dask_chunk_is_computed_once_a_pass(chunks, monkeypatch):
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 20 * 16)
    expected, calls = toy(300, 20), []
    lazy = da.from_array(expected.X, chunks).map_blocks(
        lambda block: calls.append(1) or block, meta=np.empty((0, 0))
    )
    ag.tl.graph(adata := wrap(lazy))
    assert len(calls) == 2 * lazy.npartitions
    assert_same(adata.var, ag.tl.graph(expected, copy=True).var)
