"""The stored modules."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints, spread
from .._core.base.graphs import embed
from .._core.network.modules import Modules
from .._util.messages import valid_names
from . import slots

slots.declare("modules", "tl.modules", var=("", "kme"), varp=("links",), obsm=("",))
# To be used in another study, a module needs this many of its genes there, and this share of them.
_FEWEST_GENES = 2
_LEAST_SHARE = 0.25


def enough_genes(n_shared: Ints, sizes: Ints) -> Bools:
    """The modules of which another study has enough genes."""
    return n_shared >= np.maximum(_FEWEST_GENES, _LEAST_SHARE * sizes)


def store_modules(
    update: slots.Update, modules: Modules, positions: Ints, scores: Floats, params: Mapping[str, Any]
) -> None:
    """Replace the stored modules, which are among the genes at `positions`."""
    adata = update.adata
    names = [str(number + 1) for number in range(scores.shape[1])]
    labels = spread(modules.labels, positions, adata.n_vars, -1)
    update.start_afresh()
    update.set("var", "", pd.Categorical.from_codes(labels, names))
    update.set("var", "kme", spread(modules.correlations, positions, adata.n_vars))
    update.set("varp", "links", embed(modules.links, positions, adata.n_vars))
    update.set("obsm", "", pd.DataFrame(scores, adata.obs_names, pd.Index(names, dtype=object), copy=False))
    update.set_record(slots.new_record("modules", params, min_kme=modules.least_correlation))


def stored_members(adata: AnnData, key: str) -> pd.DataFrame:
    """The `gene` position, `module` and `kme` of each member, by module and from its hubs down."""
    slots.record(adata, key, "modules")
    columns = {
        "gene": np.arange(adata.n_vars),
        "module": slots.read(adata, "var", key, "", "tl.modules").array,
        "kme": slots.read(adata, "var", key, "kme", "tl.modules").to_numpy(),
    }
    members = pd.DataFrame(columns).dropna()
    members["module"] = members["module"].cat.remove_unused_categories()
    return members.sort_values(["module", "kme"], ascending=[True, False], ignore_index=True)


def stored_links(adata: AnnData, key: str) -> sparse.csr_matrix:
    """Each member's correlations with more central ones. Formats 1 and 2 have none."""
    return sparse.csr_matrix(adata.varp.get(slots.name(key, "links"), (adata.n_vars, adata.n_vars)))


def module_genes(adata: AnnData, key: str, module: str | int) -> Ints:
    """One module's genes, from its hubs down."""
    members = stored_members(adata, key)
    names = members["module"].cat.categories
    if str(module) not in names:
        raise ValueError(f"module: there is no module {module!r}. {valid_names(names)}")
    return members.loc[members["module"] == str(module), "gene"].to_numpy()
