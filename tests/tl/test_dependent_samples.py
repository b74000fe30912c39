"""Samples that are copies, or from which batch means were subtracted."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, GROUPS, residuals, toy, wrap

import annggm as ag

pytestmark = pytest.mark.filterwarnings("ignore:For the fold changes")
CRP = ("condition", "delcrp_fru", "wt_fru")


@pytest.fixture(scope="module")
def arrays():
    bladder = ag.datasets.bladder(n_genes=2000)
    return bladder.X[bladder.obs["cancer"] == "Cancer"].astype(float)


def centred(values, size):
    batches = np.arange(len(values)) // size
    return values - pd.DataFrame(values).groupby(batches).transform("mean").to_numpy()


SPOILERS = {
    "batches": lambda values, _: centred(values, 4),
    "rounded pairs": lambda values, _: centred(values, 2).round(3),
    "a covariate": lambda values, rng: residuals(values, np.vander(rng.normal(size=40), 2)),
    "eight copies": lambda values, _: np.vstack([values, values[:8]]),
    "three of each": lambda values, _: np.vstack([values] * 3),
}


@pytest.mark.filterwarnings("ignore:.*copies of others")
@pytest.mark.parametrize("empirical_null", [True, False])
@pytest.mark.parametrize("name", SPOILERS)
@pytest.mark.simulation
def test_drivers_keep_their_error_rate_and_their_power(arrays, name, empirical_null):
    calls = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = rng.permutation(arrays)
        values[1::2, 0] += 4 * values[:, 0].std()
        adata = wrap(SPOILERS[name](values, rng))
        ag.tl.drivers(adata, GROUPS, n_perms=30, empirical_null=empirical_null)
        assert ag.get.drivers_df(adata).index[0] == "g000"
        calls.append(adata.var["drivers_called"][1:].sum())
    assert np.mean(calls) <= 8


def test_subtracted_batch_means_equal_the_batch_in_the_design(arrays):
    batch = np.random.default_rng(0).choice(list("wxyz"), 40)
    raw = wrap(arrays, batch=batch)
    corrected = wrap(residuals(arrays, pd.get_dummies(batch)))
    ag.tl.drivers(raw, GROUPS, design="~ batch + group")
    ag.tl.drivers(corrected, GROUPS)
    assert (raw.uns["drivers"]["n_empty"], corrected.uns["drivers"]["n_empty"]) == (0, 3)
    assert corrected.uns["drivers"]["dof"] == raw.uns["drivers"]["dof"]
    np.testing.assert_allclose(corrected.var["drivers_shift"], raw.var["drivers_shift"], atol=1e-8)
    assert corrected.var["drivers_score"].corr(raw.var["drivers_score"]) > 0.999


def test_a_subtracted_contrast_is_refused(arrays):
    adata = wrap(residuals(arrays, np.tile(np.eye(2), (20, 1))))
    with pytest.raises(ValueError, match="No gene differs"):
        ag.tl.drivers(adata, GROUPS)


def test_close_replicates_beside_a_wide_reference_are_not_taken_for_copies(arrays):
    study = wrap(arrays[0] + 0.06 * np.random.default_rng(0).normal(size=(4, 2000)))
    study.X[1::2, 0] += 1
    ag.tl.drivers(study, GROUPS, reference=wrap(arrays[1:]))
    assert study.uns["drivers"]["n_empty"] == 0
    assert ag.get.drivers_df(study).index[0] == "g000"


def test_copies_are_named():
    adata = ag.read_table(CASES / "copied_samples/counts.tsv", CASES / "copied_samples/samples.csv")
    with pytest.warns(UserWarning, match="12 samples are copies of others: 'r1' of 'r0', 'r2' of 'r0', 'r4'"):
        ag.tl.differential(adata, ("g", "t", "c"), design="~ g", log_base=2)
    with pytest.warns(UserWarning, match="copies of others.*false edges"):
        ag.tl.graph(adata, "~ g", kmax=0)


@pytest.mark.parametrize("n_genes", [40, 300])
@pytest.mark.parametrize("step", [ag.tl.differential, ag.tl.drivers])
def test_one_shifted_copy_is_named(step, n_genes):
    adata = toy(20, n_genes)
    adata.X[7] = adata.X[2].astype(np.float32) + 0.3
    with pytest.warns(UserWarning, match="1 sample is a copy of another: 's007' of 's002'"):
        step(adata, GROUPS, design="~ group")


@pytest.mark.parametrize(
    "change", [np.copy, lambda values: values.round(2), lambda values: values * np.log(2) + 1]
)
@pytest.mark.parametrize("step", [ag.tl.differential, ag.tl.drivers])
def test_the_studys_samples_are_found_in_a_reference_by_their_values(step, change):
    ecoli = ag.datasets.ecoli(n_genes=300)
    study = ecoli[ecoli.obs["condition"].isin(CRP[1:]) & (ecoli.obs["project"] == "crp")].copy()
    ecoli.obs_names = [f"GSM{at}" for at in range(ecoli.n_obs)]
    ecoli.X = change(ecoli.X)
    with pytest.warns(UserWarning, match="nested in 'condition'"):
        ag.tl.graph(ecoli, kmax=1)
    with pytest.raises(ValueError, match="own samples 'crp__.*under the names 'GSM"):
        step(study, CRP, design="~ condition", reference=ecoli)


def test_counts_that_were_normalised_apart_are_found_in_a_reference():
    lanes = ag.datasets.kidney_liver()
    study = ag.pp.normalize_counts(lanes[:4], "~ tissue", copy=True)
    reference = ag.pp.normalize_counts(lanes[3:], prior_count=0.5, copy=True)
    reference.obs_names = list("abcdefg")
    with pytest.raises(ValueError, match=f"own samples '{study.obs_names[3]}', under the names 'a'"):
        ag.tl.drivers(study, "tissue", reference=reference)
