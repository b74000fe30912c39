"""What stands among the genes and is not one: totals, a counter's summary, covariates and decoys.

Nothing is dropped. Each is named in a warning, and kept in `.obs` or in `.uns["set_aside"]`.
"""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools
from .._core.base.wording import setting
from .._inputs.annotation import with_columns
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


def _at_margins(names: list[str], pattern: re.Pattern[str]) -> Bools:
    """The matching names before the first that does not match, and after the last."""
    return at_margins(np.array([bool(pattern.fullmatch(name)) for name in names], bool))


def at_margins(marked: Bools) -> Bools:
    """The runs of marked items at the two ends."""
    leading = np.logical_and.accumulate(marked)
    trailing = np.logical_and.accumulate(marked[::-1])[::-1]
    return leading | trailing


def _flagged(adata: AnnData) -> Bools:
    """The decoys and contaminants of a table of proteins."""
    flagged = np.array([bool(_FLAGGED_NAME.match(name)) for name in adata.var_names], bool)
    for name in filter(_FLAG.fullmatch, map(str, adata.var)):
        marks = adata.var[name].astype(str).str.lstrip("'").str.lower()
        flagged |= marks.isin(["+", "true"]).to_numpy()
    return flagged


def _as_table(adata: AnnData, chosen: Bools) -> pd.DataFrame:
    values = Matrix(adata, None, np.flatnonzero(chosen), missing="keep").by_gene().T
    return pd.DataFrame(values, adata.obs_names, unique_keys(adata.var_names[chosen]))


def _add_to_obs(adata: AnnData, table: pd.DataFrame) -> None:
    new = {name: values.array for name, values in table.items() if name not in adata.obs}
    adata.obs = with_columns(adata.obs, new)


def only_genes(adata: AnnData, source: object, *, covariates: bool) -> AnnData:
    """`adata` without summary rows, decoys and, if asked, covariates before or after the genes."""
    names = adata.var_names
    totals = np.array([bool(_SUMMARY.fullmatch(name)) for name in names], bool)
    # Only at the margins: a fly has a gene called rin.
    properties = _at_margins(list(names), COVARIATE) & covariates
    flagged = _flagged(adata)
    keep = ~(totals | properties | flagged)
    if keep.all() or not keep.any() or adata.X is None:
        return adata

    kept = adata[:, keep].copy()
    if totals.any():
        warn(
            f"{source}: {listing(names[totals], 10)} are taken as totals or a counter's summary, not genes, "
            "and kept in .obs."
        )
        _add_to_obs(kept, _as_table(adata, totals))
    if properties.any():
        warn(
            f"{source}: {listing(names[properties], 10)} are taken as properties of the samples, not genes, "
            f"and kept in .obs. Pass {setting('annotation_columns')} to say which are."
        )
        _add_to_obs(kept, _as_table(adata, properties))
    if flagged.any():
        warn(
            f"{source}: {flagged.sum():,} decoys and contaminants are set aside, in .uns['set_aside']: "
            f"{listing(names[flagged], 3)}."
        )
        keep_aside(
            kept, "flagged", _as_table(adata, flagged).T.set_axis(unique_keys(adata.obs_names), axis=1)
        )
    return kept
