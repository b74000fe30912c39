import numpy as np
import pytest
from helpers import GROUPS, assert_same, dummies, reloaded, snapshot, toy
from hypothesis import given, settings
from hypothesis import strategies as st

import annggm as ag

DESIGN = "~ batch + age + group"


def batched(seed=0):
    """The batches hold uneven shares of the groups."""
    rng = np.random.default_rng(seed)
    adata = toy(seed=seed, batch=rng.permutation(list("xxyzz") * 6), age=rng.normal(50, 9, 30))
    adata.X += rng.normal(8, 2, (3, 40))[np.unique(adata.obs["batch"], return_inverse=True)[1]]
    return adata


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_it_subtracts_the_fitted_terms_and_keeps_each_mean(seed):
    adata = batched(seed)
    adata.X[:4, 0] = np.nan
    ag.pp.remove_effects(adata, DESIGN, remove=["batch", "age"])
    removed = np.column_stack([dummies(adata.obs["batch"])[:, 1:], adata.obs["age"]])
    design = np.hstack([removed, dummies(adata.obs["group"])])
    for values, found in zip(adata.X.T[:3], adata.layers["adjusted"].T, strict=False):
        has = ~np.isnan(values)
        part = removed @ np.linalg.lstsq(design[has], values[has])[0][:3]
        np.testing.assert_allclose(found, values - part + part[has].mean())


def test_removing_donors_keeps_what_lies_between_their_groups():
    donors = np.arange(30) % 10
    adata = toy(donor=donors)
    adata.X += np.random.default_rng(1).normal(0, 3, (10, 40))[donors]
    ag.pp.remove_effects(adata, "~ group + (1 | donor)", remove="donor")
    by_donor = adata.to_df("adjusted").groupby(donors).mean()
    np.testing.assert_allclose(by_donor, np.tile(adata.to_df().groupby(donors % 2).mean(), (5, 1)))


def test_figures_say_so_and_a_test_warns(tmp_path):
    adata = batched()
    ag.tl.differential(adata, GROUPS, design=DESIGN, log_base=2)
    ag.pp.remove_effects(adata, DESIGN, remove="batch")
    adata = reloaded(adata, tmp_path)
    for layer, says_so in (("adjusted", True), (None, False)):
        texts = [
            ag.pl.samples(adata, layer=layer, show=False).get_title(),
            ag.pl.heatmap(adata, layer=layer, show=False).get_xlabel(),
            ag.pl.gene(adata, "g000", layer=layer, show=False).get_ylabel(),
        ]
        assert ["adjusted for batch" in text for text in texts] == [says_so] * 3
    with pytest.warns(UserWarning, match="has taken 'batch' out of these values"):
        ag.tl.differential(adata, GROUPS, design="~ group", layer="adjusted", log_base=2)


@pytest.mark.parametrize(
    ("design", "remove", "message"),
    [
        (DESIGN, "bacth", "no term 'bacth'. Did you mean 'batch'"),
        (DESIGN, [], "at least one term"),
        ("~ batch * group", "batch", "has a part that is to stay"),
        ("~ copy + group", "copy", "cannot be told apart"),
    ],
)
def test_refusals(design, remove, message):
    adata = batched()
    adata.obs["copy"] = adata.obs["group"]
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        ag.pp.remove_effects(adata, design, remove=remove)
    assert_same(snapshot(adata), before)


def test_counts_are_refused():
    with pytest.raises(ValueError, match="needs logged values"):
        ag.pp.remove_effects(ag.datasets.kidney_liver(), "~ run + tissue", remove="run")
