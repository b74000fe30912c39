"""Which genes can be in a network."""

from typing import Any

import numpy as np

from .._core.base.wording import either, option
from .._core.linear.copies import first_copies
from .._util.messages import NetworkWarning, agreeing, counted, listing, warn
from .fit import Means

STATUSES = ("included", "masked", "no_residual", "duplicate", "incomplete")
_WHY_LEFT_OUT = {
    "masked": "it is outside the mask of chosen genes",
    "no_residual": "it is constant, or explained entirely by the design",
    "duplicate": "it duplicates another gene",
    "incomplete": "it has missing values",
}


def left_out(label: str, status: str, of_what: str) -> str:
    """A sentence on a gene that has another status than "included"."""
    mask = f" ({option('mask_var')})" if status == "masked" else ""
    return f"{label!r} was left out of {of_what}, since {_WHY_LEFT_OUT[status]}{mask}."


class NoNetworkError(ValueError):
    """No gene can be in a network."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return self.cause + either(" tl.differential can test expression without one.", "")


def screen_genes(means: Means) -> Any:
    """The status of each gene. Those that cannot be in a network are named in a warning."""
    names = means.matrix.gene_names
    incomplete = means.incomplete
    originals = first_copies(means.residuals)
    flat = (means.residuals.norms == 0) & ~incomplete
    copies = (originals != np.arange(names.size)) & ~incomplete & ~incomplete[originals]
    if (flat | incomplete).all():
        fault = (
            "has missing values" if incomplete.any() else "is constant or explained entirely by the design"
        )
        raise NoNetworkError(f"Every gene {fault}, so there is no network to fit.")

    faults = {
        ("has", "have", "missing values"): names[incomplete],
        ("is", "are", "constant or explained entirely by the design"): names[flat],
        ("duplicates", "duplicate", "another"): [
            f"{names[at]} (like {names[originals[at]]})" for at in np.flatnonzero(copies)
        ],
    }
    for (singular, plural, fault), genes in faults.items():
        if not len(genes):
            continue
        verbs = agreeing(len(genes), f"{singular} {fault}, and is", f"{plural} {fault}, and are")
        # Missing values also change how a gene is tested for DE.
        category = UserWarning if "missing" in fault else NetworkWarning
        warn(f"{counted(len(genes), 'gene')} {verbs} left out of the network: {listing(genes)}.", category)

    status = np.full(names.size, "included", dtype=object)
    status[flat] = "no_residual"
    status[copies] = "duplicate"
    status[incomplete] = "incomplete"
    return status
