from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools
from .._core.linear.removal import is_confounded, without_effects
from .._inputs.contrast import term_number
from .._inputs.design import Design, build_design
from .._inputs.logarithm import is_unlogged, question_zeros
from .._inputs.matrix import Matrix
from .._util import options
from .._util.docs import documented
from .._util.messages import listing, suggest
from .._util.names import strings
from ._normalize import checked_destination, store_on_same_scale

_COPIES = 4


@documented
def remove_effects(
    adata: AnnData,
    design: str | pd.DataFrame,
    *,
    remove: str | Sequence[str],
    layer: str | None = None,
    key_added: str = "adjusted",
    copy: bool = False,
) -> AnnData | None:
    """Take batches or other terms out of the values, for plots and exports.

    Each gene is fitted to the whole design, so it keeps its mean and the effects of the other terms. Do not
    test the result, which has lost some of its noise. Put the batch in the test's design.

    Parameters
    ----------
    adata
        Logged values. Missing ones stay missing.
    design
        The design that you test, with the terms to remove and those to keep.
    remove
        The terms to take out, by their own names or those of their columns of `.obs`. Removing the donors of
        ``(1 | donor)`` keeps the differences between groups of donors.
    layer
        A layer to use in place of `X`.
    key_added
        The layer for the result.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.layers["adjusted"]``.

    See Also
    --------
    annggm.pl.samples : Draws it with ``layer="adjusted"``, as `pl.heatmap` and `pl.gene` do.
    scanpy.pp.regress_out : Keeps no other term, and so takes out part of an unevenly spread treatment.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.pp.remove_effects(adata, "~ batch + cancer", remove="batch")
    >>> ax = ag.pl.samples(adata, color="cancer", layer="adjusted", show=False)
    """
    destination = checked_destination(adata, layer, key_added, copy)
    if destination == layer:
        raise ValueError("key_added must name another layer, since tests need the values as they are.")
    built = build_design(adata, design, min_dof=0)
    names = options.as_list(remove)
    is_removed = _removed_terms(built, names)[built.term_of_column]
    kept = built.matrix[:, ~is_removed]
    n_fixed = built.fixed.columns.size
    if is_confounded(kept[:, : (~is_removed[:n_fixed]).sum()], built.fixed.matrix[:, is_removed[:n_fixed]]):
        raise ValueError(
            f"remove: {listing(names)} cannot be told apart from the terms that are to stay. "
            "If it names donors within the groups, write it as (1 | donor)."
        )
    if not is_removed[n_fixed:].any():  # a mean for each donor would hide a batch that lies between donors
        kept = built.fixed.matrix[:, ~is_removed[:n_fixed]]
    matrix = Matrix(adata, layer, missing="keep")
    values = matrix.by_gene(_COPIES)
    if is_unlogged(matrix):
        raise ValueError("pp.remove_effects needs logged values. For counts, run pp.normalize_counts first.")
    question_zeros(matrix)

    adjusted = without_effects(values, kept, built.matrix[:, is_removed])
    params = {"design": built.formula, "remove": strings(names)}
    target = store_on_same_scale(matrix, "remove_effects", destination, adjusted, copy, params)
    return target if copy else None


def _removed_terms(design: Design, names: Sequence[str]) -> Bools:
    """A column of `.obs` stands for all its terms. An interaction cannot be both removed and kept."""
    if not names:
        raise ValueError("remove must name at least one term of the design.")
    is_removed = np.zeros(design.terms.size, bool)
    is_named = np.isin(design.variables, names)
    for name in names:
        if name in design.variables:
            is_removed |= design.involves[:, design.variables == name][:, 0]
        elif (term := term_number(design, str(name))) is not None:
            is_removed[term] = True
            is_named |= design.involves[term] & (design.involves[term].sum() == 1)
        else:
            raise ValueError(f"remove: the design has no term {name!r}. {suggest(name, design.terms[1:])}")
    is_interaction = design.involves.sum(axis=1) > 1
    has_kept_variable = design.involves[:, ~is_named].any(axis=1)
    has_named_variable = design.involves[:, is_named].any(axis=1)
    is_split = is_interaction & has_kept_variable & (is_removed | has_named_variable)
    if is_split.any():
        raise ValueError(
            f"remove: the interaction {listing(design.terms[is_split])} has a part that is to stay, "
            "so its effect cannot be taken out alone. Use a design without it."
        )
    return is_removed
