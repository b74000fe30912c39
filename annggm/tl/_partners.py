from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.network.partners import find_partners
from .._inputs.annotation import Mask
from .._inputs.depth import warn_of_depth
from .._inputs.fit import new_inputs
from .._inputs.logarithm import warn_if_unlogged
from .._inputs.screening import screen_genes
from .._inputs.whitened import FEWEST_DOF, whiten
from .._store import slots
from .._store.network import DOUBTFUL
from .._store.partners import store_partners
from .._util import options
from .._util.docs import documented
from .._util.messages import counted, info, keeps_warnings
from ._repeats import Repeats


@keeps_warnings
@documented
def partners(
    adata: AnnData,
    design: str | pd.DataFrame = "~ 1",
    *,
    n_partners: int = 50,
    layer: str | None = None,
    mask_var: Mask = None,
    key_added: str = "partners",
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Find each gene's closest partners: the genes that go with it, beyond what moves all genes.

    Most genes follow a few broad trends, such as growth, tissue content, donors and batches. The samples are
    whitened, which shrinks those trends, and the genes are then correlated. Such pairs come back in other
    samples far more often than the edges of :func:`~annggm.tl.graph`, which this does not need.

    A batch that moves only a small part of the genes looks like biology, and links them. Name it in the
    design. Never give imputed or smoothed values, or metacells that share cells.

    Parameters
    ----------
    adata
        Normalised, logged values of samples or of cells.
    design
        As in :func:`~annggm.tl.graph`. For cells, name the sample, the cell type and the depth.
    n_partners
        The partners to store for each gene. The q-values are over all pairs, and do not depend on it.
    layer
        A layer to use in place of `X`.
    mask_var
        A boolean array or column of `.var` that chooses the genes.
    key_added
        The key in `.uns`, and the prefix of the other slots.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["partners_corr"]``, the whitened correlation of the positive pairs that are among either gene's
      closest. Other pairs are unknown, and not zero.
    - ``.varp["partners_qval"]``; and ``["partners_plain_corr"]``, Pearson's correlation after the design.
    - ``.var["partners_status"]``, which says why a gene is left out; and ``.uns["partners"]``.

    See Also
    --------
    annggm.get.partners_df : The pairs, or one gene's, as a table.
    annggm.pl.partners : Draws one gene's.
    annggm.get.replication_df : Checks them in other samples.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli(n_genes=500)
    >>> ag.tl.partners(adata)
    >>> ag.get.partners_df(adata, "gadB")["symbol_b"].iloc[0]
    'gadA'
    """
    slots.check_writable(adata, key_added, "partners", copy)
    n_partners = options.whole("n_partners", n_partners, 1)
    runner = options.runner(n_jobs, client)
    inputs = new_inputs(adata, design, layer, mask_var, FEWEST_DOF)
    repeats = Repeats(adata.obs, inputs)
    means = inputs.fit(adata, watchers=repeats.watchers)
    warn_if_unlogged(means.matrix)
    status = screen_genes(means)
    warn_of_depth(means)

    included = status == "included"
    if adata.n_obs > included.size:  # with more genes than that, whitening learns the donors by itself
        repeats.warn(means, included)
    info(f"finding the partners of {included.sum():,} genes")
    whitening = whiten(means, included)
    found = find_partners(whitening, n_partners, runner)
    info(f"    {counted((found.qvalues <= DOUBTFUL).sum(), 'pair')} with q ≤ {DOUBTFUL}")

    params = {
        "design": inputs.design.formula,
        "layer": layer,
        "mask_var": inputs.mask_var,
        "n_partners": n_partners,
    }
    update = slots.Update(adata, key_added)
    store_partners(update, means, status, whitening, found, params)
    return update.commit(copy)
