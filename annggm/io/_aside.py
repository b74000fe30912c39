"""What stands among the genes and is not one: totals, a counter's summary, covariates and decoys.

Nothing is dropped. Each is named in a warning, and kept in `.obs` or in `.uns["set_aside"]`.
"""

import re
from itertools import takewhile

import numpy as np
import pandas as pd
from anndata import AnnData

from .._inputs.matrix import Matrix
from .._util.messages import listing, warn
from .._util.names import unique_keys

_SUMMARY = re.compile(
    r"(?i)(grand.)?totals?(.(reads|counts))?:?|(col(umn)?.?)?sum:?|\*|X?__[a-z_]+|(un)?assigned(_\w+)?"
    r"|(N|X)?_?(un(mapped|aligned|integrated|grouped)|multi.?mapp(ing|ed)|no.?feature|ambiguous(.readpair)?"
    r"|too.low.aqual|not.aligned|alignment.not.unique)|_(empty|lowaqual|notaligned)"
)
COVARIATE = re.compile(
    r"(?i)(age|dose|dosage|time(.?point)?|rin|rqn|dv200|pmi|bmi|weight|height|batch|plate|lane|replicate|passage"
    r"|sex|gender|group|condition|treatment|class|label|stage|grade|days?|hours?|weeks?|months?|years?|temperature"
    r"|concentration|purity|survival|library.?size|n.?(counts?|genes|features?))([ _.(].*)?"
)
_FLAG = re.compile(r"(?i)reverse|(potential.)?contaminant|decoy")
_FLAGGED_NAME = re.compile(r"(REV|CON)__|(rev|contam|Cont)_")


def keep_aside(adata: AnnData, name: str, table: pd.DataFrame) -> None:
    """Keep a table in `.uns["set_aside"]`."""
    adata.uns["set_aside"] = {**adata.uns.get("set_aside", {}), name: table}


def only_genes(adata: AnnData, source: object, *, covariates: bool) -> AnnData:
    """`adata` without summary rows, decoys and, if asked, covariates before or after the genes."""
    names = list(adata.var_names)
    totals = [at for at, name in enumerate(names) if _SUMMARY.fullmatch(name)]
    # Only at the margins: a fly has a gene called rin.
    margins = (range(len(names)), reversed(range(len(names)))) if covariates else ()
    described = {at for side in margins for at in takewhile(lambda at: COVARIATE.fullmatch(names[at]), side)}
    flagged = np.array([bool(_FLAGGED_NAME.match(name)) for name in names])
    for column in filter(_FLAG.fullmatch, map(str, adata.var)):
        flagged |= adata.var[column].astype(str).str.lstrip("'").str.lower().isin(["+", "true"]).to_numpy()
    keep = ~flagged
    keep[[*totals, *described]] = False
    if keep.all() or not keep.any() or adata.X is None:
        return adata

    def values(genes: object) -> pd.DataFrame:
        at = np.arange(adata.n_vars)[genes]  # type: ignore[call-overload]
        table = Matrix(adata, None, at, allow_nan=True).by_gene().T
        return pd.DataFrame(table, adata.obs_names, unique_keys(adata.var_names[at]))

    kept = adata[:, keep].copy()
    for moved, what, remedy in (
        (totals, "totals or a counter's summary", ""),
        (sorted(described), "properties of the samples", " Pass annotation_columns= to say which are."),
    ):
        if moved:
            warn(
                f"{source}: {listing((names[at] for at in moved), 10)} are taken as {what}, not genes, and "
                f"kept in .obs.{remedy}"
            )
            kept.obs = kept.obs.assign(
                **{name: column.array for name, column in values(moved).items() if name not in kept.obs}
            )
    if flagged.any():
        warn(
            f"{source}: {flagged.sum():,} decoys and contaminants are set aside, in .uns['set_aside']: "
            f"{listing(adata.var_names[flagged], 3)}."
        )
        keep_aside(kept, "flagged", values(flagged).T.set_axis(unique_keys(adata.obs_names), axis=1))
    return kept
