"""Small formulas against values that are worked out by hand, or by their definitions."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from annggm._core.base.pvalues import weighted_bonferroni
from annggm._core.inference import tails
from annggm._core.inference.refit import freedman_lane
from annggm._core.inference.rewiring import _qvalues, effective_dof
from annggm._core.linear.copies import first_copies
from annggm._core.linear.least_squares import COLLINEAR
from annggm._core.linear.residuals import ResidualGram, residualize
from annggm._core.network.nodewise import regression_rows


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


@given(st.integers(0, 999), st.integers(3, 40), st.booleans())
def test_copies_are_those_that_a_search_of_all_pairs_finds(seed, n, as_gram):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(8, n))[rng.integers(8, size=30)] * rng.choice([-2, 0, 1, 3], (30, 1))
    # Noise of these sizes falls on both sides of the limit for a copy.
    values += rng.choice([0, 3e-5, 3e-4], (30, 1)) * rng.normal(size=values.shape)
    residuals = residualize(values, np.full((n, 1), n**-0.5))
    correlations = residuals.rows @ residuals.rows.T
    if as_gram:
        residuals = ResidualGram(correlations, residuals.norms, n, residuals.dof)

    expected = np.arange(30)
    for gene, later in combinations(range(30), 2):
        both_free = expected[gene] == gene and expected[later] == later
        if both_free and 1 - correlations[gene, later] ** 2 < COLLINEAR:
            expected[later] = gene
    assert list(first_copies(residuals)) == list(expected)


def test_a_gene_with_too_many_neighbours_is_regressed_on_the_most_correlated():
    residuals = residualize(np.random.default_rng(0).normal(size=(15, 11)), np.full((11, 1), 11**-0.5))
    star = sparse.csr_matrix(nx.to_numpy_array(nx.star_graph(14)))
    hub, *others = residuals.rows
    strongest = np.argsort(-np.abs(others @ hub))[:5]
    expected = np.zeros(14)
    expected[strongest] = np.linalg.lstsq(np.array(others)[strongest].T, hub)[0]
    row = regression_rows(residuals, star).toarray()[0]
    np.testing.assert_allclose(-row[1:] / row[0], expected, atol=1e-12)
