from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .._core.network.conditioning import conditional_shift
from .._inputs.lookup import Genes
from .._store import slots
from .._store.network import restrict
from .._util import options
from .._util.docs import documented
from .._util.messages import listing
from .._util.names import strings


@documented
def intervene(
    adata: AnnData,
    shifts: Mapping[str, float],
    *,
    gene_symbols: str | None = None,
    key: str = "ggm",
    key_added: str = "intervene",
    copy: bool = False,
) -> AnnData | None:
    """Predict how all genes shift when some are held away from their means.

    Holding genes a at μ + δ shifts the others, b, by −Ω_bb⁻¹ Ω_ba δ. This is conditioning in the
    fitted model. It is not a causal claim.

    Parameters
    ----------
    adata
        With a positive definite matrix from :func:`~annggm.tl.precision`.
    shifts
        The distance of each held gene from its mean, in the data's units.
    {gene_symbols}
    {key}
    key_added
        The result's key in `.uns`, and the prefix of its column.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.var["intervene_shift"]``, which is NaN for genes
    outside the network, and ``.uns["intervene"]``.

    See Also
    --------
    annggm.pl.connection : What a gene's neighbours predict for it.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.intervene(adata, {"209016_s_at": 1.0})
    >>> float(adata.var.loc["209016_s_at", "intervene_shift"])
    1.0
    """
    slots.check_writable(adata, key_added, "intervention", copy)
    slots.require_current(adata, key, "network")
    matrix = slots.read(adata, "varp", key, "precision", "tl.precision")
    if not isinstance(shifts, Mapping) or not shifts:
        raise ValueError("shifts must be a dict from at least one gene to its shift.")
    amounts = np.array(
        [options.between(f"shifts[{gene!r}]", shifts[gene], -np.inf, np.inf) for gene in shifts]
    )
    held = Genes(adata, gene_symbols).find_all(shifts)
    if held.size < amounts.size:
        raise ValueError("shifts names one gene twice, by its name and by its symbol.")
    included = np.flatnonzero(matrix.diagonal() > 0)
    if (outside := ~np.isin(held, included)).any():
        raise ValueError(f"shifts: {listing(adata.var_names[held[outside]])} is not in the network.")

    shift = conditional_shift(restrict(matrix, included), np.searchsorted(included, held), amounts)
    if shift is None:
        raise ValueError(
            "The precision matrix is not positive definite, so it defines no distribution. "
            "Refit with tl.precision(method='mle')."
        )

    params = {"network": key, "genes": strings(adata.var_names[held]), "shifts": amounts}
    update = slots.Update(adata, key_added)
    update.set("var", "shift", slots.spread(shift, included, adata.n_vars))
    update.set("uns", "", slots.new_record("intervention", params))
    return update.commit(copy)
