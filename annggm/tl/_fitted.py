"""The fits behind a stored test, worked out again from the values, for a step that builds on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.inference.permutation import summarize
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._inputs.counts import counts_for_voom
from .._inputs.design import Design
from .._inputs.groups import block_codes
from .._inputs.matrix import Matrix
from .._inputs.steps import steps_behind
from .._inputs.study_fits import StudyFits
from .._store.results import Result, Test
from .._store.samples import require_same_samples
from .._util.messages import held_warnings
from ..pp._counts import normalize_counts
from ..pp._merge import Sums

_COPIES = 5  # of the values, at the peak
_TOLERANCE = 1e-4  # relative; it lets through values that were since stored in single precision


@dataclass(frozen=True)
class FittedGenes:
    """Some genes of a study or of a cell type, and their fits."""

    adata: AnnData
    genes: Ints  # in `.var`
    fits: StudyFits


def _has_voom(tests: Sequence[Test]) -> bool:
    return any(test.weights == "voom" for test in tests)


def _fit(
    matrix: Matrix, genes: Ints, design: Design, weights: Floats | None, tests: Sequence[Test]
) -> FittedGenes:
    result = tests[0].result
    values = matrix.by_gene(_COPIES)
    try:
        counts = counts_for_voom(matrix, values, "voom" if _has_voom(tests) else None)
    except ValueError:
        raise _outdated("values or their counts changed", result) from None
    weights = None if weights is None else np.asarray(weights)
    fits = StudyFits(values, design, block_codes(matrix.adata, result.block), weights, counts)
    return FittedGenes(matrix.adata, genes, fits)


def _outdated(what: str, result: Result) -> ValueError:
    return ValueError(
        f"The {what} after the test {result.key!r}, and this step needs all that the test saw. "
        f"Use the whole data, or run tl.{result.kind} again."
    )


def _agree(now: Floats, then: Floats) -> bool:
    """Where both are known."""
    known = ~np.isnan(now + then)
    slack = _TOLERANCE * np.abs(then[known]).max(initial=0)
    return bool(np.allclose(now[known], then[known], rtol=0, atol=slack))


def fit_again(result: Result, *, all_genes: bool = True) -> FittedGenes:
    """Of an ordinary study. It is refused if the samples or the values are no longer those of the test."""
    adata = result.adata
    design = result.tested_design
    require_same_samples(adata, result.key if result.design else str(result.network))
    is_tested = np.zeros(adata.n_vars, bool)
    for test in result.tests():
        is_tested |= test.table["de_score"].notna().to_numpy()
    genes = np.flatnonzero(is_tested)
    # voom's trend and the donors' correlation are those of all genes.
    all_genes |= _has_voom(result.tests()) or bool(design.donor)
    if not genes.size or (all_genes and genes.size != result.n_tested_genes):
        raise _outdated("genes were subset", result)

    matrix = Matrix(adata, result.layer, genes, missing="keep")
    fitted = _fit(matrix, genes, design, result.sample_weights, result.tests())
    test = result.tests()[0]
    if not _agree(_statistics(fitted.fits, test), test.table["de_stat"].to_numpy()[genes]):
        raise _outdated("values or the order of the samples changed", result)
    return fitted


def _statistics(fits: StudyFits, test: Test) -> Floats:
    """`de_stat`, from the values as they are now."""
    assert test.matrix is not None
    if test.test == "moderated":
        own, contrast = fits.serving(test.matrix, voom=test.weights == "voom")
        return summarize(own.estimates(contrast).shifts)
    # Permutation tests keep the blocks apart by how they shuffle, and not in the design.
    model = LinearModel(fits.weighted_rows(fits.design.matrix))
    return summarize(fits.weighted_values @ Hypothesis.of(model, test.matrix).weights.T)


def _types_again(result: Result) -> Iterator[tuple[FittedGenes, list[tuple[Test, pd.DataFrame]]]]:
    cells = result.adata
    # The command keeps the result with the sums, and not with the cells.
    are_sums = any(step.name == "pseudobulk" for step in steps_behind(cells, None))
    has_type = cells.obs[result.groupby].notna().to_numpy()
    plan = Sums(cells, [*result.sample, result.groupby], None if are_sums else result.layer, 1, has_type)
    sums = plan.compute("tl.gene_sets")
    for group in dict.fromkeys(test.group for test in result.tests()):
        fit, tests = result.type_fit(str(group))
        is_used = plan.obs.index.isin(fit.samples)
        if list(plan.obs.index[is_used]) != list(fit.samples):
            raise _outdated("cells were subset or relabelled", result)
        samples = plan.as_adata(sums, is_used)
        with held_warnings():  # the test has given them
            normalize_counts(samples, pd.DataFrame(fit.design.fixed.matrix), min_count=result.min_count)
        fitted = _fit(Matrix(samples, None), np.arange(samples.n_vars), fit.design, fit.weights, tests)
        aligned = []
        for test in tests:
            table = test.table.set_axis(test.genes(None).names)
            if not (table.index.is_unique and samples.var_names.is_unique):
                raise ValueError(
                    "Genes are matched to the test by name. Use .var_names_make_unique() before it."
                )
            if not table.index.isin(samples.var_names).all():
                raise _outdated("genes were subset or renamed", result)
            table = table.reindex(samples.var_names)
            if not _agree(fitted.fits.means, table["mean"].to_numpy()):
                raise _outdated("cells or their counts changed", result)
            aligned.append((test, table))
        yield fitted, aligned


def fits_of(result: Result) -> Iterator[tuple[FittedGenes, Iterator[tuple[Test, pd.DataFrame]]]]:
    """Each group's fit; and its tests, each with its table over the fit's genes."""
    if result.has_groups:
        yield from ((fitted, iter(tests)) for fitted, tests in _types_again(result))
        return
    fitted = fit_again(result)
    yield fitted, ((test, test.table.iloc[fitted.genes]) for test in result.tests())
