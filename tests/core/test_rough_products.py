"""The products that screen a selection's candidates, beside those of float64."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from annggm._core.base.arrays import unit_rows
from annggm._core.linear import rough_products
from annggm._core.linear.rough_products import ONE, as_columns, as_rough, largest_error, multiply


def errors_and_bound(first, second, in_pairs):
    with mock.patch.object(rough_products, "_IN_PAIRS", in_pairs):
        rows, columns = as_rough(first), as_columns(as_rough(second))
    guarded = np.full((len(rows) + 2, columns.shape[1]), 7, "f4")
    multiply(rows, columns, guarded[1:-1])
    assert (guarded[[0, -1]] == 7).all()
    assert not guarded[1:-1, len(second) :].any()
    return np.abs(guarded[1:-1, : len(second)] - first @ second.T), largest_error(rows)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 40), st.integers(1, 300), st.booleans())
def test_products_of_any_shape_are_within_their_bound(seed, height, width, n, in_pairs):
    rng = np.random.default_rng(seed)
    first, second = (unit_rows(rng.standard_cauchy((count, n))) for count in (height, width))
    errors, bound = errors_and_bound(first, np.vstack([second, -first]), in_pairs)
    assert errors.max() <= bound


@pytest.mark.parametrize("units", [99.499, 1000.499, 7000.501])
def test_the_bound_is_nearly_reached_when_every_entry_rounds_the_same_way(units):
    vector = np.full((1, int((ONE / units) ** 2)), units / ONE)
    errors, bound = errors_and_bound(vector, vector, in_pairs=True)
    assert 0.9 * bound < errors.max() <= bound
