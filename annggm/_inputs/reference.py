"""Match a reference, which is another data set, to a study: by its genes, its scale and its samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints, row_squares, thinned
from .._core.base.wording import option
from .._core.linear.copied_samples import ENOUGH_GENES, first_matches
from .._core.linear.sources import SomeSamples, dense_bands, read_genes
from .._util.messages import info, listing, warn
from .fit import Means
from .logarithm import is_unlogged
from .matrix import Matrix
from .provenance import are_cells
from .study import Study

# Shares of the shorter list of genes. Below the first, the two most likely use different kinds of name.
_LEAST_SHARED = 0.1
FEW_SHARED = 0.5
_FEWEST_GENES = 10
_MOST_SOUGHT = 5000  # of the study's rows; each is compared with every row of the other data set

# Logged data sets differ in a typical gene's SD by a factor of a few, and unlogged ones by hundreds.
_LARGEST_SD_RATIO = 30
_MANY_STANDARDIZED = 0.3  # of the genes; clipping, as in scanpy's, moves the others


@dataclass(frozen=True)
class Overlap:
    """The genes that both have. Both lists are in order of name, so the shared ones are in one order too."""

    in_study: Bools
    in_reference: Bools  # over all genes of the reference's fit
    n_offered: int  # the reference's genes that could have been shared

    def counts(self) -> dict[str, int]:
        """As they are stored."""
        shared = int(self.in_study.sum())
        return {
            "shared": shared,
            "study_only": self.in_study.size - shared,
            "reference_only": self.n_offered - shared,
        }


def open_reference(reference: Any) -> AnnData:
    """From an AnnData or its path."""
    if isinstance(reference, AnnData):
        return reference
    if not isinstance(reference, str | Path):
        raise TypeError(
            f"{option('reference')} must be an AnnData or its path, not {type(reference).__name__}."
        )
    try:
        return anndata.read_h5ad(reference)
    except (OSError, KeyError, TypeError) as error:
        raise ValueError(f"{option('reference')}: cannot read {reference} as an h5ad ({error}).") from None


@contextmanager
def blaming_reference() -> Iterator[None]:
    """Make plain that an error is about the reference, and not the study."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{option('reference')}: {error}") from None


def match_reference(study: Study, reference: Means, offered: Bools, test: str) -> Overlap:
    """Check the `offered` genes of a reference against the study, which will use them for this `test`."""
    theirs = reference.matrix.gene_names
    in_study = study.gene_names.isin(theirs[offered]) & study.complete
    overlap = Overlap(in_study, theirs.isin(study.gene_names[in_study]) & offered, int(offered.sum()))
    with blaming_reference():
        _require_shared_names(study.gene_names, theirs[offered], in_study)
        _require_like_scales(study, reference, overlap)
        require_other_samples(study.matrix.subset(in_study), reference.matrix.subset(overlap.in_reference))

    counts = overlap.counts()
    found = (
        f"the reference has {counts['shared']:,} of the study's {study.n_genes:,} genes, "
        f"and {counts['reference_only']:,} others"
    )
    info(found)
    if counts["shared"] < FEW_SHARED * min(overlap.n_offered, study.n_genes):
        warn(f"Few genes are shared: {found}. The rest get no {test} test.")
    return overlap


def fewest_shared(n_genes: int) -> float:
    """The genes that two data sets must share, if the smaller has this many."""
    return max(_LEAST_SHARED * n_genes, min(_FEWEST_GENES, FEW_SHARED * n_genes))


def _require_shared_names(ours: pd.Index, theirs: pd.Index, shared: Bools) -> None:
    repeated = [*theirs[theirs.duplicated() & theirs.isin(ours)], *ours[ours.duplicated() & shared]]
    if repeated:
        raise ValueError(
            f"genes are matched by name, and {listing(repeated)} is repeated. Make the names unique."
        )
    if shared.sum() < fewest_shared(min(theirs.size, ours.size)):
        raise ValueError(
            f"only {shared.sum():,} of its {theirs.size:,} genes are among the study's {ours.size:,}, "
            "with all their values. "
            f"It has names such as {listing(theirs[:3])}, and the study {listing(ours[:3])}. "
            "Use the same kind of name in both."
        )


def _are_standardized(means: Floats, sd: Floats, n: int) -> bool:
    """The SD's margin allows for either divisor, n or n - 1."""
    standardized = (np.abs(means) < 1e-4) & (np.abs(sd - 1) < 1 / n)
    return bool(standardized.mean() > _MANY_STANDARDIZED)


def _plain_moments(fit: Means, genes: Bools) -> tuple[Floats, Floats]:
    """Some genes' means and SDs, with the design's part put back."""
    coordinates = fit.coordinates[:, genes]
    means = fit.levels[genes]
    mean_squares = (fit.residuals.norms[genes] ** 2 + row_squares(coordinates.T)) / fit.residuals.n
    return means, np.sqrt(np.maximum(mean_squares - means**2, 0))


def _require_like_scales(study: Study, reference: Means, overlap: Overlap) -> None:
    """A common factor cancels from the coefficients; a logarithm or a factor for each gene does not."""
    values = study.values[overlap.in_study]
    our_sd = values.std(axis=1)
    their_means, their_sd = _plain_moments(reference, overlap.in_reference)
    ours_standardized = _are_standardized(values.mean(axis=1), our_sd, study.n_samples)
    theirs_standardized = _are_standardized(their_means, their_sd, reference.residuals.n)
    ours = np.median(our_sd)
    theirs = np.median(their_sd)

    if is_unlogged(reference.matrix) != is_unlogged(study.matrix):
        fault = f"only the {'reference' if is_unlogged(study.matrix) else 'study'} looks logged"
    elif ours_standardized != theirs_standardized:
        fault = "only one of them has each gene scaled to unit variance"
    elif not theirs / _LARGEST_SD_RATIO < ours < theirs * _LARGEST_SD_RATIO:
        fault = f"a typical gene's SD is {theirs:.2g} there, and {ours:.2g} in the study"
    else:
        return
    raise ValueError(f"the scales differ, since {fault}. Give both as logged, unscaled values.")


def require_other_samples(study: Matrix, other: Matrix) -> None:
    """Refuse another data set that holds some of the study's samples. Both have the same, complete genes.

    It would have seen their labels and their chance patterns, so a test or a check would be liberal.
    """
    if are_cells(other) and not are_cells(study):
        return
    n_samples, n_genes = study.shape
    is_compared = np.isin(np.arange(n_genes), thinned(np.arange(n_genes), ENOUGH_GENES))
    is_sought = np.isin(np.arange(n_samples), thinned(np.arange(n_samples), _MOST_SOUGHT))
    ours = read_genes(SomeSamples(study.subset(is_compared), is_sought)).T
    our_names = study.adata.obs_names[is_sought]
    names = other.adata.obs_names
    own_rows = np.concatenate(
        [
            _own_rows(band, names[rows], ours, our_names)
            for rows, band in dense_bands(other.subset(is_compared))
        ]
    )
    copies = np.flatnonzero(own_rows >= 0)
    if not copies.size:
        return
    own_names = our_names[own_rows[copies]]
    renamed = "" if own_names.equals(names[copies]) else f", under the names {listing(names[copies])}"
    raise ValueError(f"it holds the study's own samples {listing(own_names)}{renamed}. Leave them out of it.")


def _own_rows(theirs: Floats, names: pd.Index, ours: Floats, our_names: pd.Index) -> Ints:
    """For each of their samples, the one of ours that it copies, or -1."""
    own_rows = first_matches(theirs, ours)
    if names.is_unique:  # with few genes, only equal names and values together can show a copy
        namesakes = names.get_indexer(our_names)
        is_same = np.isclose(theirs[namesakes], ours, rtol=1e-4).all(axis=1) & (namesakes >= 0)
        own_rows[namesakes[is_same]] = np.flatnonzero(is_same)
    return own_rows
