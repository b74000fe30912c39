"""How alike the comparisons of one group are, beyond the noise of the samples that they share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints
from .._inputs.lookup import Genes
from .._store.results import StoredTest
from .._util.messages import TooLittleDataError
from .analysis import Group

_FEWEST_GENES = 10
_FEWEST_DOF = 4  # with fewer, the variance of t says little of the scores that are seen


def is_screen(tests: Sequence[StoredTest], genes: Genes) -> bool:
    """Whether several of the compared levels are named after measured genes."""
    levels = {test.level for test in tests if test.level is not None}
    return sum(bool(genes.matches(level)) for level in levels) > 1


def _null_variances(tests: list[StoredTest], residual_dof: float) -> Floats:
    """The variance of each test's t scores, in genes that did not change."""
    dof = np.maximum(
        [residual_dof + (0 if test.is_permuted else test.prior_dof) for test in tests], _FEWEST_DOF
    )
    return 1 / (1 - 2 / dof)


def similarity_of(group: Group) -> pd.DataFrame:
    """The correlations of the scores, less the part that the model expects of their errors."""
    tests = [test for test in group.tests if test.is_signed]
    if len(tests) < 2:
        raise ValueError("Similarity needs at least two comparisons of one degree of freedom.")
    scores = np.column_stack([group.table(test)["de_score"] for test in tests])
    scores = scores[np.isfinite(scores).all(axis=1)]
    if len(scores) < _FEWEST_GENES:
        raise TooLittleDataError(f"Similarity needs {_FEWEST_GENES} genes that all comparisons tested.")
    observed = np.cov(scores.T)
    variances = observed.diagonal()

    # A contrast that only the donors' model can estimate decides for all.
    model = group.models()[max((test.model for test in tests), key=lambda name: name == "donors")]
    errors = model.error_covariance([np.asarray(test.matrix) for test in tests])
    residual_dof = model.study.n_samples - model.design.rank
    # The errors cannot vary more than the scores do.
    scales = np.sqrt(np.minimum(_null_variances(tests, residual_dof), variances / errors.diagonal()))
    similarity = (observed - errors * np.outer(scales, scales)) / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(similarity, 1)
    names = pd.Index([test.comparison for test in tests], dtype=object)
    return pd.DataFrame(similarity.clip(-1, 1), names.rename("comparison"), names)


def likeness_order(similarity: pd.DataFrame) -> Ints:
    """An order of the comparisons in which those that act alike stand side by side."""
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import squareform

    distances = squareform(1 - similarity.to_numpy(), checks=False)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
