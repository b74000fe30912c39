from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, spread
from .._core.base.graphs import embed
from .._core.base.wording import option, setting
from .._core.correp import matrix
from .._core.correp.profiles import ESTIMATORS, Estimator, profiles, with_gaps
from .._inputs.annotation import Mask, masked_genes
from .._store import slots
from .._store.correp import Replicates, replicate_layers, store_correlations
from .._util import options
from .._util.docs import documented
from .._util.messages import info, keeps_warnings, listing, warn
from .._util.names import strings

_LOW_CEILING = 0.9  # of the estimates; it is lower with fewer than ten conditions


@keeps_warnings
@documented
def correp(
    adata: AnnData,
    *,
    layers: Sequence[str] | None = None,
    estimator: Literal["paper", "mle", "pearson"] = "paper",
    disattenuate: bool = False,
    axis: Literal["var", "obs"] = "var",
    top_k: int | None = None,
    min_abs: float | None = None,
    mask_var: Mask = None,
    key_added: str = "correp",
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Correlate genes across conditions, using each replicate (CORREP).

    The estimate ρ is the correlation between single noisy measurements of two genes, so it is smaller in
    size than Pearson's correlation of the replicates' means. For the correlation of the noise-free
    profiles, ρ/√(ρₓρᵧ), pass `disattenuate=True`. Running this again removes the tests, intervals and
    clusters that were computed from the earlier result.

    Parameters
    ----------
    adata
        A condition in each row and a replicate in each layer, as from
        :func:`~annggm.pp.stack_replicates`. NaN marks an absent replicate.
    layers
        The replicates. The default is ``rep_1``, ``rep_2`` and so on.
    estimator
        ``"paper"`` scales each replicate by its own SD, and cannot pass (n − 1) / n with n conditions.
        ``"mle"`` scales each gene by its pooled SD, and suits few conditions, or unequal numbers of
        replicates. ``"pearson"`` correlates the means.
    disattenuate
        Divide by the root of the two reliabilities, and clip to ±1. The result is NaN for a gene whose
        reliability is not positive.
    axis
        Correlate genes, or samples across the genes.
    top_k
        Keep only pairs that are among either gene's `top_k` largest in size.
    min_abs
        Keep only pairs at least this large in size.
    mask_var
        A boolean array or column of `.var` that chooses the genes. Later steps use it too.
    key_added
        The key in `.uns` and `.varp`, and the prefix of the other slots.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes these, or their `obs` twins for ``axis="obs"``:

    - ``.varp["correp"]``: dense, with NaN for genes left out. With `top_k` or `min_abs` it is symmetric CSR
      without a diagonal, and a pair that is not stored is unknown, not zero.
    - ``.var["correp_reliability"]``, the correlation between two replicates, and
      ``["correp_n_replicates"]``.
    - ``.uns["correp"]``.

    See Also
    --------
    annggm.pp.stack_replicates : Makes the layers.
    annggm.get.correp_df : The pairs as a table.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(500, 4, rho=0.4, reliability=0.6)
    >>> ag.tl.correp(adata)
    >>> round(float(adata.varp["correp"][0, 1]), 1)
    0.4
    """
    slots.check_writable(adata, key_added, "correp", copy)
    options.one_of("estimator", estimator, ESTIMATORS)
    options.one_of("axis", axis, ("var", "obs"))
    if top_k is not None:
        top_k = options.whole("top_k", top_k, 1)
    if min_abs is not None:
        min_abs = options.between("min_abs", min_abs, 0, 1, closed=True)
    runner = options.runner(n_jobs, client)
    layers = replicate_layers(adata, layers)
    genes = masked_genes(adata, mask_var)
    if disattenuate and (estimator == "pearson" or len(layers) < 2):
        raise ValueError(
            f"{option('disattenuate')} needs at least two replicates, and the estimator 'paper' or 'mle'."
        )
    replicates = Replicates.take(adata, layers, genes, axis, Estimator(estimator, bool(disattenuate)))

    items = replicates.items
    size = len(replicates.all_names)
    info(f"correlating {items.size:,} profiles of {len(layers)} replicates")
    scaled, reliability = _checked_profiles(replicates)
    if top_k is None and min_abs is None:
        remedy = f"Keep only the largest with {option('top_k')} or {option('min_abs')}."
        correlations = matrix.dense(spread(scaled, items, size), runner, remedy)
    else:
        defined = ~np.isnan(scaled[:, 0])
        correlations = embed(matrix.largest(scaled[defined], top_k, min_abs, runner), items[defined], size)

    params = {
        "layers": strings(layers),
        "estimator": estimator,
        "disattenuate": bool(disattenuate),
        "axis": axis,
        "top_k": top_k,
        "min_abs": min_abs,
    }
    update = slots.Update(adata, key_added)
    store_correlations(update, replicates, genes, correlations, reliability, params)
    return update.commit(copy)


def _checked_profiles(replicates: Replicates) -> tuple[Floats, Floats]:
    """The profiles and the reliabilities. A gene that has no profile is refused."""
    values = replicates.values
    estimator = replicates.estimator
    n_conditions = values.shape[2]
    if n_conditions < 3:
        raise ValueError(f"A correlation needs at least 3 conditions, and there are {n_conditions}.")
    lacks_condition = np.any(np.all(np.isnan(values), axis=1), axis=1)
    if lacks_condition.any():
        raise ValueError(
            f"{listing(replicates.names[lacks_condition])}: every replicate is NaN in some condition. "
            f"Leave these out with {option('mask_var')}, drop the condition, or impute the values."
        )
    scaled, reliability = profiles(values, Estimator(estimator.name))
    constant = np.isnan(scaled[:, 0])
    if constant.any():
        fault = "a replicate is constant" if estimator.name == "paper" else "the values are constant"
        raise ValueError(
            f"{listing(replicates.names[constant])}: "
            f"{fault} across the conditions, so there is no correlation. "
            f"Leave these out with {option('mask_var')}."
        )
    if estimator.name == "paper" and with_gaps(values).any():
        warn(
            "Conditions have unequal numbers of replicates, "
            "so the published estimator depends on how they are numbered. "
            f"{setting('estimator', 'mle')} does not."
        )
    elif estimator.ceiling(n_conditions) < _LOW_CEILING:
        warn(
            f"With {n_conditions} conditions, the published estimator has a ceiling of "
            f"{n_conditions - 1}/{n_conditions} = {estimator.ceiling(n_conditions):.2f}, even without noise, "
            f"and scales all correlations down by that. {setting('estimator', 'mle')} can reach 1."
        )
    if estimator.disattenuate:
        scaled = replicates.profiles()
        unreliable = replicates.names[np.isnan(scaled[:, 0])]
        if len(unreliable):
            warn(f"{listing(unreliable)}: the reliability is not positive, so the correlations are NaN.")
    return scaled, reliability
