"""A reference's samples, as more of the variation from which a study's genes predict one another."""

from dataclasses import dataclass

from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.linear.residuals import residualize
from .fit import Inputs
from .logarithm import find_log_base
from .reference import Overlap, blaming_reference, match_reference
from .study import Study


@dataclass(frozen=True)
class Compendium:
    """What the reference's design leaves of the genes that it shares with a study."""

    residuals: Floats  # shared genes x samples, in the study's units
    dof: int
    overlap: Overlap


def take_compendium(reference: AnnData, inputs: Inputs, study: Study) -> Compendium:
    """From the design and the layer of the reference's `inputs`."""
    with blaming_reference():
        means = inputs.fit(reference)
    overlap = match_reference(study, means, ~means.incomplete, "driver")
    fitted = residualize(means.matrix.subset(overlap.in_reference).by_gene(4), inputs.design.model.basis)
    residuals = fitted.rows
    residuals *= fitted.norms[:, None]
    base = find_log_base(reference, inputs.layer)
    if "assumed" not in (base.source, study.base.source):
        residuals *= base.to_log2 / study.base.to_log2
    return Compendium(residuals, fitted.dof, overlap)
