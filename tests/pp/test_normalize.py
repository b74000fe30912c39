import numpy as np
from helpers import toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import stats

import annggm as ag
from annggm._core.base.arrays import mean_ranks


def test_quantile_normalize():
    adata = wrap(np.array([[5.0, 2, 3, 4], [4, 1, 4, 2], [3, 4, 6, 8]]))
    ag.pp.quantile_normalize(adata, key_added="quantile")
    a, b, c, d = 2, 3, 14 / 3, 17 / 3
    np.testing.assert_allclose(
        adata.layers["quantile"], [[d, a, b, c], [(c + d) / 2, a, (c + d) / 2, b], [a, b, c, d]]
    )
    assert adata.X[0, 0] == 5


def test_nonparanormal_undoes_any_increasing_distortion():
    adata = toy(50, 4)
    adata.X[:, 3] = 2.5
    scores = ag.pp.nonparanormal(wrap(np.exp(3 * adata.X)), copy=True).X
    tail = 1 / (4 * 50**0.25 * np.sqrt(np.pi * np.log(50)))
    expected = stats.norm.ppf(
        np.clip((adata.X[:, :3].argsort(axis=0).argsort(axis=0) + 1) / 50, tail, 1 - tail)
    )
    np.testing.assert_allclose(scores[:, :3], stats.zscore(expected, ddof=1))
    assert not scores[:, 3].any()


@given(hnp.arrays(float, hnp.array_shapes(max_dims=2), elements=st.sampled_from([0, 1, 2.5, -3, np.nan])))
def test_ranks_are_scipys(values):
    np.testing.assert_array_equal(mean_ranks(values), stats.rankdata(values, axis=-1, nan_policy="omit"))
