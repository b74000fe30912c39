"""The fits behind a stored test, worked out again from the values, for a step that builds on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import quietly
from .._core.inference.permutation import summarize
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._inputs.annotation import column
from .._inputs.counts import counts_for_voom
from .._inputs.design import Design
from .._inputs.groups import block_codes
from .._inputs.matrix import Matrix
from .._inputs.steps import steps_behind
from .._inputs.study_fits import StudyFits
from .._store.cell_types import TypeFit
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


@dataclass(frozen=True)
class TypeSums:
    """A cell type's normalised sums, as its tests saw them."""

    samples: AnnData
    fit: TypeFit
    tests: list[Test]  # with their contrasts in the fit's design
    tables: list[pd.DataFrame]  # theirs, over the genes of `samples`


def _aligned_table(test: Test, samples: AnnData, means: Floats) -> pd.DataFrame:
    """The test's table over the genes of `samples`, if it has the `means` that these have now."""
    table = test.table.set_axis(test.genes(None).names)
    if not (table.index.is_unique and samples.var_names.is_unique):
        raise ValueError("Genes are matched to the test by name. Use .var_names_make_unique() before it.")
    if not table.index.isin(samples.var_names).all():
        raise _outdated("genes were subset or renamed", test.result)
    table = table.reindex(samples.var_names)
    if not _agree(means, table["mean"].to_numpy()):
        raise _outdated("cells or their counts changed", test.result)
    return table


def summed_again(result: Result, step: str, group: str | None = None) -> Iterator[TypeSums]:
    """Of each tested cell type, or of one. It is refused if the counts are no longer those of the test."""
    cells = result.adata
    groups = dict.fromkeys(str(test.group) for test in result.tests(group=group))
    # The command keeps the result with the sums, and not with the cells.
    are_sums = any(each.name == "pseudobulk" for each in steps_behind(cells, None))
    has_type = column(cells, "obs", result.groupby, "groupby").notna().to_numpy()
    plan = Sums(cells, [*result.sample, result.groupby], None if are_sums else result.layer, 1, has_type)
    sums = plan.compute(step)
    for name in groups:
        fit, tests = result.type_fit(name)
        is_used = plan.obs.index.isin(fit.samples)
        if list(plan.obs.index[is_used]) != list(fit.samples):
            raise _outdated("cells were subset or relabelled", result)
        samples = plan.as_adata(sums, is_used)
        with held_warnings(), quietly():  # the test has told of them
            normalize_counts(samples, pd.DataFrame(fit.design.fixed.matrix), min_count=result.min_count)
        means = Matrix(samples, None).by_gene().mean(axis=1)
        yield TypeSums(samples, fit, tests, [_aligned_table(test, samples, means) for test in tests])


def fits_of(result: Result) -> Iterator[tuple[FittedGenes, Iterator[tuple[Test, pd.DataFrame]]]]:
    """Each group's fit; and its tests, each with its table over the fit's genes."""
    if not result.has_groups:
        fitted = fit_again(result)
        yield fitted, ((test, test.table.iloc[fitted.genes]) for test in result.tests())
        return
    for each in summed_again(result, "tl.gene_sets"):
        genes = np.arange(each.samples.n_vars)
        of_type = _fit(Matrix(each.samples, None), genes, each.fit.design, each.fit.weights, each.tests)
        yield of_type, zip(each.tests, each.tables, strict=True)
