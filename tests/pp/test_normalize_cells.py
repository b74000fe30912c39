import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, dense, reloaded, snapshot, wrap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import annggm as ag


def counts_with_programmes(seed, n_cells=1200, n_genes=200):
    """Three programmes of 20 genes move the totals. The other genes are independent."""
    rng = np.random.default_rng(seed)
    log_rates = rng.normal(1.3, 1, n_genes) + rng.normal(0, 0.3, (n_cells, 1))
    for first in (0, 20, 40):
        log_rates[:, first : first + 20] += 0.8 * rng.normal(size=(n_cells, 1))
    return wrap(rng.poisson(np.exp(log_rates)).astype(np.float32))


def poisson_means(counts, log_sizes):
    """One gene's fitted means, by a general solver."""
    design = np.column_stack([np.ones(log_sizes.size), log_sizes])
    fit = optimize.root(lambda beta: design.T @ (counts - np.exp(design @ beta)), [np.log(counts.mean()), 1])
    return np.exp(design @ fit.x)


def test_the_values_are_those_of_a_poisson_regression_for_each_gene():
    cells = counts_with_programmes(0, 300, 80)
    counts = cells.X.astype(float)
    weights = np.ones(80)
    for _ in range(4):
        log_sizes = np.log(counts @ weights) - np.log(counts @ weights).mean()
        means = np.column_stack([poisson_means(gene, log_sizes) for gene in counts.T])
        dispersions = np.maximum(((counts - means) ** 2 - counts).sum(axis=0) / (means**2).sum(axis=0), 0)
        weights = 1 / (1 + dispersions * counts.mean(axis=0))
    ag.pp.normalize_cells(cells)
    variances = dispersions + 0.05
    np.testing.assert_allclose(cells.X, np.log((1 + variances * counts) / (1 + variances * means)), atol=2e-3)
    np.testing.assert_allclose(cells.obs["size_factor"], np.exp(log_sizes), rtol=1e-3)
    np.testing.assert_array_equal(cells.layers["counts"], counts)


def test_a_strong_programme_ties_no_unrelated_genes_together():
    cells = counts_with_programmes(17)
    ag.pp.normalize_cells(cells)
    ag.tl.graph(cells, "~ log(size_factor)", fdr=0.05)
    ag.tl.modules(cells)
    modules = cells.var["modules"]
    assert len(modules.cat.categories) == 3
    assert [modules.iloc[first : first + 20].nunique(dropna=False) for first in (0, 20, 40)] == [1, 1, 1]
    assert modules.iloc[60:].notna().sum() <= 1  # dividing by the totals puts most of them in one


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_neither_the_order_nor_the_mask_changes_a_value(seed):
    rng = np.random.default_rng(seed)
    cells = counts_with_programmes(seed, 60, 70)
    whole = ag.pp.normalize_cells(cells, copy=True)
    shuffled = cells[rng.permutation(60), rng.permutation(70)].copy()
    ag.pp.normalize_cells(shuffled, mask_var=rng.random(70) < 0.5)
    np.testing.assert_allclose(shuffled.X, whole[shuffled.obs_names, shuffled.var_names].X, atol=1e-4)


def test_counts_give_the_same_values_however_they_are_stored(tmp_path):
    cells = ag.sim.cells(n_cells=5)
    expected = ag.pp.normalize_cells(cells, copy=True)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    logged = anndata.AnnData(cells.X.log1p(), cells.obs, cells.var)
    logged.raw = cells
    in_layer = anndata.AnnData(cells.X.log1p(), cells.obs, cells.var, layers={"counts": cells.X})
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    sources = [(logged, "raw"), (in_layer, "counts"), (backed, None)]
    for values in (cells.X.toarray().astype(np.int32), sparse.csc_matrix(cells.X)):
        sources.append((anndata.AnnData(values, cells.obs, cells.var), None))
    for source, layer in sources:
        found = ag.pp.normalize_cells(source, layer=layer, copy=True)
        np.testing.assert_allclose(found.X, expected.X, atol=1e-6)
        np.testing.assert_array_equal(dense(found.layers["counts"]), dense(expected.layers["counts"]))
    backed.file.close()


def test_cell_types_are_still_tested_on_the_counts(tmp_path):
    cells = ag.sim.cells()
    tables = []
    for source in (cells, reloaded(ag.pp.normalize_cells(cells, copy=True), tmp_path)):
        ag.tl.pseudobulk_de(source, "cell_type", "condition", sample="sample", design="~ donor + condition")
        tables.append(ag.get.pseudobulk_de_df(source))
    pd.testing.assert_frame_equal(*tables)


def test_bad_input_is_refused_and_nothing_changes(monkeypatch):
    def refused(cells, error, match):
        before = snapshot(cells)
        with pytest.raises(error, match=match):
            ag.pp.normalize_cells(cells)
        assert_same(before, snapshot(cells))

    counts = counts_with_programmes(0).X
    refused(wrap(np.log1p(counts)), ValueError, "counts")
    refused(ag.pp.normalize_cells(wrap(counts), copy=True), ValueError, "counts")
    refused(wrap(counts * (np.arange(1200) != 7)[:, None]), ValueError, "s007.* have no counts")
    taken = wrap(counts)
    taken.layers["counts"] = counts + 1
    refused(taken, ValueError, "would be lost")
    monkeypatch.setattr("annggm._core.base.resources.available_memory", lambda: 10**6)
    refused(wrap(counts), MemoryError, "Keep fewer genes")
