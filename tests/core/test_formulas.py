"""Small formulas against values that are worked out by hand, or by their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from annggm._core.base.pvalues import weighted_bonferroni
from annggm._core.inference import tails
from annggm._core.inference.refit import freedman_lane
from annggm._core.inference.rewiring import _qvalues, effective_dof


def test_weighted_bonferroni_divides_each_pvalue_by_its_share():
    assert weighted_bonferroni([0.03, 0.01, 0.5], [0.5, 0.25, 0.25]) == pytest.approx(0.04)
    assert weighted_bonferroni([0.9, 0.8], [0.5, 0.5]) == 1


@given(st.integers(0, 999))
def test_freedman_lane_keeps_the_null_fit_and_moves_its_residuals(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 9))
    null_design = np.column_stack([np.ones(9), rng.normal(size=9)])
    fitted = (null_design @ np.linalg.lstsq(null_design, values.T)[0]).T
    order = rng.permutation(9)
    permuted = freedman_lane(values, np.linalg.qr(null_design).Q, order)
    np.testing.assert_allclose((permuted - fitted)[:, order], values - fitted, atol=1e-12)


def test_rewirings_qvalues_are_null_over_observed_counts_and_never_below_the_guard():
    scores = np.array([9.0, 8, 7, 6])
    null_counts = np.array([0, 0, 5, 79])
    np.testing.assert_allclose(_qvalues(scores, null_counts, 10, 0.001), [0.05, 0.05, 0.2, 1])
    np.testing.assert_allclose(_qvalues(scores, null_counts, 10, 0.04), [0.08, 0.08, 0.2, 1])


def test_effective_dof_are_satterthwaites():
    groups = np.repeat([0, 1], [6, 9])
    basis = np.linalg.qr(np.column_stack([np.eye(2)[groups], np.arange(15.0) ** 2])).Q
    expected = []
    for members in (groups == 0, groups == 1):
        centring = np.eye(members.sum()) - 1 / members.sum()
        covariance = centring @ (np.eye(15) - basis @ basis.T)[np.ix_(members, members)] @ centring
        expected.append(np.trace(covariance) ** 2 / np.trace(covariance @ covariance))
    np.testing.assert_allclose(effective_dof(basis, groups), expected)


@pytest.mark.parametrize(
    ("law", "lowest", "highest"),
    [(stats.expon(), 0.7, 6), (stats.t(4), 0.3, 3), (stats.lognorm(1), 0.5, 6), (stats.norm(), 1, 100)],
    ids=["exponential", "t", "lognormal", "normal"],
)
def test_extended_pvalues_are_near_the_truth_or_above_it(law, lowest, highest):
    n_draws, truth = 20_000, 5e-7
    found = []
    for seed in range(60):
        top = tails.largest(law.rvs(n_draws, random_state=seed))
        [within, beyond, further] = tails.beyond_floor(np.array([top[-2], law.isf(truth), 1e3]), top, n_draws)
        assert within == 1 >= beyond > further > 0
        found.append(beyond / (n_draws + 1))
    assert lowest < np.median(found) / truth < highest
