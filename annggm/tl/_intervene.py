from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.graphs import embed, restrict
from .._core.network.conditioning import conditional_shift
from .._inputs.lookup import Genes
from .._store import slots
from .._store.network import load_network
from .._store.records import NetworkRecord
from .._util import options
from .._util.docs import documented
from .._util.messages import info, listing
from .._util.names import strings
from ._estimation import Estimation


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
        With a positive definite matrix from :func:`~annggm.tl.precision`. The sampler's is too rough for
        this, so each call then works out the exact one, which can take minutes.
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
    precision = slots.read(adata, "varp", key, "precision", "tl.precision")
    held, amounts = _held_genes(shifts, Genes(adata, gene_symbols))
    included = np.flatnonzero(precision.diagonal() > 0)
    outside = held[~np.isin(held, included)]
    if outside.size:
        raise ValueError(f"shifts: {listing(adata.var_names[outside])} is not in the network.")

    if NetworkRecord.load(adata, key).estimator == "sampler":
        precision = _exact_precision(adata, key)
    shift = conditional_shift(restrict(precision, included), np.searchsorted(included, held), amounts)
    if shift is None:
        raise ValueError(
            "The precision matrix is not positive definite, so it defines no distribution. "
            "Refit with tl.precision(method='mle')."
        )

    params = {"network": key, "genes": strings(adata.var_names[held]), "shifts": amounts}
    update = slots.Update(adata, key_added)
    update.set("var", "shift", spread(shift, included, adata.n_vars))
    update.set_record(slots.new_record("intervention", params))
    return update.commit(copy)


def _exact_precision(adata: AnnData, key: str) -> sparse.csr_matrix:
    """The exact estimate, over the genes of `.var`.

    Shifts rest on the inverse, in which the sampler's small errors add up to half of the answer.
    """
    info("shifts need the exact estimate, and the stored one is the sampler's")
    network = load_network(adata, key)
    network.refit(adata)  # refuses values that have changed
    record = NetworkRecord.load(adata, key)
    means = replace(network.inputs, design=record.latest_design).fit(adata)
    residuals = means.residuals.subset(network.included)
    names = adata.var_names[network.positions]
    estimate = Estimation(residuals, network.graph, names, options.runner(None)).run(record.shrinkage)
    return embed(estimate.precision, network.positions, adata.n_vars)


def _held_genes(shifts: Mapping[str, float], genes: Genes) -> tuple[Ints, Floats]:
    """Their positions, and their shifts."""
    if not isinstance(shifts, Mapping) or not shifts:
        raise ValueError("shifts must be a dict from at least one gene to its shift.")
    amounts = [options.between(f"shifts[{gene!r}]", shift, -np.inf, np.inf) for gene, shift in shifts.items()]
    held = genes.find_all(shifts)
    if held.size < len(amounts):
        raise ValueError("shifts names one gene twice, by its name and by its symbol.")
    return held, np.array(amounts)
