"""The fits behind a stored test, worked out again from the values, for a step that builds on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.inference.permutation import summarize
from .._core.linear.gene_fits import GeneFits
from .._core.linear.linear_model import Hypothesis, LinearModel, with_block_means
from .._inputs.design import Design
from .._inputs.groups import block_codes
from .._inputs.matrix import Matrix
from .._inputs.steps import steps_behind
from .._store.results import Result, Test
from .._store.samples import require_same_samples
from .._util.messages import held_warnings
from ..pp._counts import normalize_counts
from ..pp._merge import Sums

_COPIES = 5  # of the values, at the peak
_TOLERANCE = 1e-4  # relative; it lets through values that were since stored in single precision


@dataclass(frozen=True)
class FittedGenes:
    """Some genes of a study or of a cell type, fitted with the weights and a mean for each block."""

    adata: AnnData
    genes: Ints  # in `.var`
    fits: GeneFits
    means: Floats

    def padded(self, contrast: Floats) -> Floats:
        """A contrast matrix, with zeros for the blocks' means."""
        n_columns = len(self.fits.patterns[0].model.to_coefficients)
        return np.pad(contrast, [(0, n_columns - len(contrast)), (0, 0)])


def _fit(
    adata: AnnData, layer: str | None, genes: Ints, design: Design, block: str | None, weights: Floats | None
) -> tuple[FittedGenes, Floats, list[LinearModel]]:
    """Also the weighted values; and the models without and with the blocks' means."""
    values = Matrix(adata, layer, genes, missing="keep").by_gene(_COPIES)
    means = np.nanmean(values, axis=1)
    weights = np.ones(adata.n_obs) if weights is None else np.asarray(weights)
    values *= weights
    designs = [
        matrix * weights[:, None]
        for matrix in (design.matrix, with_block_means(design.matrix, block_codes(adata, block)))
    ]
    return (
        FittedGenes(adata, genes, GeneFits.of(values, designs[1]), means),
        values,
        list(map(LinearModel, designs)),
    )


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
    if not genes.size or (all_genes and genes.size != result.n_tested_genes):
        raise _outdated("genes were subset", result)

    fitted, values, (plain, blocked) = _fit(
        adata, result.layer, genes, design, result.block, result.sample_weights
    )
    test = result.tests()[0]
    assert test.matrix is not None
    # Permutation tests keep the blocks apart by how they shuffle, and not in the design.
    as_tested = (blocked, fitted.padded(test.matrix)) if test.test == "moderated" else (plain, test.matrix)
    statistics = summarize(values @ Hypothesis.of(*as_tested).weights.T)
    if not _agree(statistics, test.table["de_stat"].to_numpy()[genes]):
        raise _outdated("values or the order of the samples changed", result)
    return fitted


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
            normalize_counts(samples, pd.DataFrame(fit.design.matrix), min_count=result.min_count)
        fitted, _, _ = _fit(samples, None, np.arange(samples.n_vars), fit.design, result.block, fit.weights)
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
            if not _agree(fitted.means, table["mean"].to_numpy()):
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
