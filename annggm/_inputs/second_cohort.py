"""Other samples, in which a study's findings are to be checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Ints, spread
from .._core.linear.copies import first_copies
from .._util.messages import listing, notice, warn
from .depth import warn_of_depth
from .design import build_design
from .fit import Inputs, Means
from .logarithm import warn_if_unlogged
from .matrix import Matrix
from .reference import FEW_SHARED, fewest_shared, require_other_samples
from .shared_genes import positions_in
from .whitened import FEWEST_DOF


@dataclass(frozen=True)
class SecondCohort:
    """Its fit on the genes that it shares with a study, in the study's order."""

    means: Means
    usable: Bools  # of the fit's genes: those that vary, have all their values and copy no other
    genes: Ints  # the positions of the usable ones in the study's `.var`
    n_study_genes: int  # the length of that

    @property
    def places(self) -> Ints:
        """For each gene of the study's `.var`, its place among the usable ones, or -1."""
        return spread(np.arange(self.genes.size), self.genes, self.n_study_genes, -1)


@contextmanager
def _blaming_other() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"other: {error}") from None


def _require_enough(n_shared: int, study: Matrix, other: AnnData) -> None:
    n_genes = study.genes.size
    if n_shared < max(fewest_shared(min(n_genes, other.n_vars)), 2):
        raise ValueError(
            f"only {n_shared:,} of the study's {n_genes:,} genes can be used there. "
            f"It has names such as {listing(other.var_names[:3])}, and the study "
            f"{listing(study.gene_names[:3])}. "
            "Use one kind of name, or give both studies symbols with pp.annotate_genes."
        )


def second_cohort(
    study: Matrix, other: AnnData, design: str | pd.DataFrame, layer: str | None, gene_symbols: str | None
) -> SecondCohort:
    """`study` has the genes that the findings are among. Say how many of them `other` has."""
    positions = positions_in(other, study.adata, study.genes, gene_symbols)
    is_shared = positions >= 0
    with _blaming_other():
        _require_enough(int(is_shared.sum()), study, other)
        means = Inputs(build_design(other, design, FEWEST_DOF), layer, positions[is_shared], None).fit(other)
        is_original = first_copies(means.residuals) == np.arange(means.residuals.p)
        usable = (means.residuals.norms > 0) & ~means.incomplete & is_original
        _require_enough(int(usable.sum()), study, other)
        require_other_samples(study.subset(is_shared).subset(usable), means.matrix.subset(usable))
    warn_if_unlogged(means.matrix)
    warn_of_depth(means)

    found = f"the other samples share {usable.sum():,} of the study's {study.genes.size:,} genes"
    if usable.sum() < FEW_SHARED * study.genes.size:
        warn(f"Few genes can be checked: {found}.")
    else:
        notice(found)
    return SecondCohort(means, usable, study.genes[is_shared][usable], study.adata.n_vars)
