from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.base.graphs import embed
from .._core.correp import matrix
from .._core.correp.profiles import ESTIMATORS, Estimator, profiles, replicate_counts, with_gaps
from .._inputs.matrix import Mask, masked_genes
from .._store import slots
from .._store.correp import Replicates, replicate_layers
from .._util import options
from .._util.docs import documented
from .._util.messages import info, keeps_warnings, listing, warn
from .._util.names import strings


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
        ``"paper"`` scales each replicate by its own SD. ``"mle"`` scales each gene by its pooled SD, and
        suits conditions with unequal numbers of replicates. ``"pearson"`` correlates the means.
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
    top_k = None if top_k is None else options.whole("top_k", top_k, 1)
    min_abs = None if min_abs is None else options.between("min_abs", min_abs, 0, 1, closed=True)
    runner, layers, genes = (
        options.runner(n_jobs, client),
        replicate_layers(adata, layers),
        masked_genes(adata, mask_var),
    )
    if disattenuate and (estimator == "pearson" or len(layers) < 2):
        raise ValueError("disattenuate needs at least two replicates, and the estimator 'paper' or 'mle'.")
    replicates = Replicates.take(adata, layers, genes, axis, Estimator(estimator, bool(disattenuate)))

    items, size = replicates.items, len(replicates.all_names)
    info(f"correlating {items.size:,} profiles of {len(layers)} replicates")
    scaled, reliability = _checked_profiles(replicates)
    if top_k is None and min_abs is None:
        remedy = "Keep only the largest with top_k or min_abs."
        correlations = matrix.dense(slots.spread(scaled, items, size), runner, remedy)
    else:
        defined = ~np.isnan(scaled[:, 0])
        correlations = embed(matrix.largest(scaled[defined], top_k, min_abs, runner), items[defined], size)

    params = {
        **{"layers": strings(layers), "estimator": estimator, "disattenuate": bool(disattenuate)},
        **{"axis": axis, "top_k": top_k, "min_abs": min_abs},
    }
    entries = {"genes": genes, "checksum": replicates.checksum, "fingerprint": slots.fingerprint(adata)}
    update = slots.Update(adata, key_added)
    update.start_afresh()
    update.set(f"{axis}p", "", correlations)
    update.set(axis, "reliability", slots.spread(reliability, items, size))
    update.set(axis, "n_replicates", slots.spread(replicate_counts(replicates.values), items, size, 0))
    update.set("uns", "", slots.new_record("correp", params, **entries))
    return update.commit(copy)


def _checked_profiles(replicates: Replicates) -> tuple[Floats, Floats]:
    values, names, estimator = replicates.values, replicates.names, replicates.estimator
    if values.shape[2] < 3:
        raise ValueError(f"A correlation needs at least 3 conditions, and there are {values.shape[2]}.")
    if (empty := ((~np.isnan(values)).sum(axis=1) == 0).any(axis=1)).any():
        raise ValueError(
            f"{listing(names[empty])}: every replicate is NaN in some condition. "
            "Leave these out with mask_var, "
            "drop the condition, or impute the values."
        )
    scaled, reliability = profiles(values, Estimator(estimator.name))
    if (constant := np.isnan(scaled[:, 0])).any():
        what = "a replicate is constant" if estimator.name == "paper" else "the values are constant"
        raise ValueError(
            f"{listing(names[constant])}: {what} across the conditions, so there is no correlation. "
            "Leave these out with mask_var."
        )
    if estimator.name == "paper" and with_gaps(values).any():
        warn(
            "Conditions have unequal numbers of replicates, so the published estimator depends on how "
            "they are numbered. estimator='mle' does not."
        )
    if estimator.disattenuate:
        scaled = replicates.profiles()
        if (unreliable := np.isnan(scaled[:, 0])).any():
            warn(
                f"{listing(names[unreliable])}: the reliability is not positive, so the correlations are NaN."
            )
    return scaled, reliability
