import numpy as np
import pytest
from helpers import dense

import annggm as ag


@pytest.mark.parametrize(("p", "degree"), [(200, 5), (700, 10), (50, 1)])
def test_the_generator_follows_the_paper(p, degree):
    matrix = dense(ag.sim.precision(p, degree))
    edges = matrix - np.diag(matrix.diagonal())
    sums = np.abs(edges).sum(axis=1)
    d = (matrix.diagonal() / np.where(sums > 0, sums, 1)).round(12)
    np.testing.assert_array_equal(matrix, matrix.T)
    assert np.median((edges != 0).sum(axis=1)) == degree
    assert ((np.abs(edges[edges != 0]) >= 0.5) & (np.abs(edges[edges != 0]) <= 1)).all()
    assert np.ptp(d) == 0
    assert d[0] * 20 == pytest.approx(round(d[0] * 20))
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert np.linalg.eigvalsh(edges + np.diag((d - 0.05) * sums))[0] < 1e-12


def test_draws_have_the_true_covariance():
    matrix, n = ag.sim.precision(80, 10), 40_000
    covariance, values = np.linalg.inv(dense(matrix)), ag.sim.sample(matrix, n).X
    errors = np.sqrt((np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2) / n)
    assert np.abs((values.T @ values / n - covariance) / errors).max() < 4.5
    with pytest.raises(ValueError, match="not positive definite"):
        ag.sim.sample([[1, 2], [2, 1]], 5)


def test_edge_metrics():
    truth, estimate = np.eye(5), np.zeros((5, 5))
    truth[[0, 1, 2, 3], [1, 2, 3, 4]] = estimate[[1, 0, 2], [0, 4, 1]] = -0.5
    metrics = ag.sim.edge_metrics(estimate, truth)
    assert [
        metrics[name] for name in ("precision", "recall", "f1", "false_positive_rate", "false_negative_rate")
    ] == [2 / 3, 0.5, 4 / 7, 1 / 6, 0.5]
    assert np.isnan(ag.sim.edge_metrics(np.eye(5), truth)["precision"])


def test_impossible_replicates_are_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        ag.sim.replicates(rho=0.6, reliability=0.1)
