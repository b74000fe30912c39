"""The sums that screen a selection's candidates, beside exact ones."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from annggm._core.linear.rough_products import ONE
from annggm._core.linear.rough_sums import PART, as_rows, sum_rows


@numba.njit
def summed(first, rows, chosen, weights):
    out = np.empty(first.size, np.int16)
    maxima = np.empty(first.size // PART, np.int16)
    sum_rows(first, rows, chosen, weights, out, maxima)
    return out, maxima


@given(st.integers(0, 999), st.integers(1, 3 * PART), st.integers(0, 12))
def test_each_term_is_off_by_a_half_at_most(seed, length, n_chosen):
    rng = np.random.default_rng(seed)
    rows = as_rows(rng.uniform(-1, 1, (20, length)))
    chosen = rng.integers(20, size=n_chosen)
    weights = rng.integers(-ONE, ONE, n_chosen + 1, np.int16) // np.int16(n_chosen + 1)
    out, maxima = summed(rows[0], rows, chosen, weights)
    exact = weights.astype(float) @ rows[[0, *chosen]] / 2**16
    assert np.abs(out - exact).max() <= (weights.size + 1) / 2
    assert maxima.tolist() == np.abs(out).reshape(-1, PART).max(axis=1).tolist()


def test_a_sum_that_overflows_on_the_way_wraps_back():
    rows = as_rows(np.ones((1, 1)))
    weights = np.array([ONE] * 4 + [-ONE] * 3, np.int16)
    out, _ = summed(rows[0], rows, np.zeros(6, np.int64), weights)
    assert abs(out[0] - ONE**2 / 2**16) <= 4
