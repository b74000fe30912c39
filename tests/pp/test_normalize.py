import numpy as np
from helpers import toy, wrap
from scipy import stats

import annggm as ag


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
