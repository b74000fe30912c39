"""Test a study's contrasts for drivers, with one model of the genes for all that share a null model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.parallel import Runner, blas_threads
from .._core.base.wording import setting
from .._core.inference.drivers import Drivers, find_drivers, permuted_contrasts, permuted_weights, unlike
from .._core.inference.outcome import Outcome
from .._core.inference.scheme import Scheme
from .._core.linear.linear_model import Hypothesis, LinearModel, with_block_means
from .._core.linear.mixed_model import DenseModel
from .._core.linear.residuals import residualize
from .._de.calls import Rule
from .._de.network import allows_empirical_null
from .._inputs.comparisons import blaming, for_blocked
from .._inputs.compendium import Compendium
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from .._util.messages import TooLittleDataError, counted, info
from .._util.progress import progress

# Each residual degree of freedom is one direction in which the genes can be seen to vary together.
# benchmarks/drivers.py shows how little the test adds to DE with few of them.
FEWEST_DOF = 10
_FEWEST_GENES = 2
_LEAST_TESTABLE = 0.1  # of the contrast's length, outside the directions in which no gene varies
_DIGITS = 8  # to which two null models, or two sets of draws, must agree to be shared


def _fingerprint(values: Floats) -> bytes:
    return (np.round(values, _DIGITS) + 0.0).tobytes()  # the sum turns -0.0 into 0.0


@dataclass(frozen=True)
class DriverSearch:
    """A study, and the options that all of its comparisons share."""

    adata: AnnData
    study: Study
    compendium: Compendium | None
    rule: Rule
    n_perms: int
    empirical_null: bool
    seed: int
    runner: Runner

    def run(self, contrasts: Sequence[Contrast]) -> list[Outcome]:
        """Each contrast's results."""
        by_null_model: dict[bytes, list[int]] = {}
        probe = np.random.default_rng(0).standard_normal(self.study.n_samples)
        for number, contrast in enumerate(contrasts):
            with blaming(contrast.name):
                hypothesis = self._hypothesis(contrast)
                self._require_enough(hypothesis.dof + (self.compendium.dof if self.compendium else 0))
            basis = hypothesis.null_basis
            by_null_model.setdefault(_fingerprint(basis @ (basis.T @ probe)), []).append(number)
        found: dict[int, Outcome] = {}
        for numbers in progress(by_null_model.values(), len(by_null_model), "drivers"):
            results = self._with_one_model([contrasts[number] for number in numbers])
            found |= {numbers[place]: result for place, result in results}
        return [found[number] for number in range(len(contrasts))]

    def _hypothesis(self, contrast: Contrast) -> Hypothesis:
        """With a mean for each block. What they share would otherwise pass for genes' joint variation."""
        study = self.study
        design = study.design
        factor = list(contrast.variables)
        if not contrast.is_against_rest or len(factor) > 1 or design.in_interaction(factor):
            model = study.blocked_model
            return Hypothesis.of(model, for_blocked(model, contrast.matrix, contrast.label))
        # The other levels stay in the residuals, since their differences are what the model learns from.
        assert contrast.sides is not None
        others = np.delete(design.matrix, design.own_columns(factor), axis=1)
        two_levels = np.column_stack([contrast.sides[0], np.ones(study.n_samples), others])
        model = LinearModel(study.weighted_rows(with_block_means(two_levels, study.blocks)))
        return Hypothesis.of(model, for_blocked(model, np.eye(two_levels.shape[1], 1), contrast.label))

    def _with_one_model(self, contrasts: Sequence[Contrast]) -> Iterator[tuple[int, Outcome]]:
        """Each contrast's place and results. Those that get the same draws share their null scores."""
        hypotheses = [self._hypothesis(contrast) for contrast in contrasts]
        null_basis = hypotheses[0].null_basis
        with blaming(contrasts[0].name):
            model, tested = self._model(null_basis)
        genes = self.study.inputs.genes[tested]
        is_scaled = self.empirical_null and allows_empirical_null(self.adata, self.study.inputs.layer, genes)

        by_draws: dict[
            int, tuple[Floats, dict[int, int]]
        ] = {}  # the draws, and how many each contrast can use
        for place, (contrast, hypothesis) in enumerate(zip(contrasts, hypotheses, strict=True)):
            scheme = Scheme.build(hypothesis, self.study.exchangeable)
            # Without the empirical null, the p-values must stay those of the releases.
            weights = permuted_weights(scheme, self.n_perms, self.seed, from_sorted=is_scaled)
            key = hash(_fingerprint(weights))
            if key not in by_draws:
                by_draws[key] = (permuted_contrasts(model, null_basis, weights), {})
            permuted, counts = by_draws[key]
            with blaming(contrast.name):
                counts[place] = self._usable_draws(model, contrast, hypothesis, permuted)

        for permuted, counts in by_draws.values():
            what = contrasts[min(counts)].label if len(counts) == 1 else f"{len(counts)} comparisons"
            info(f"testing {what} in each of {genes.size:,} genes, given all the others")
            shared = [hypotheses[place] for place in counts]
            found = find_drivers(model, shared, permuted, self.runner, empirical_null=is_scaled)
            for (place, count), hypothesis, drivers in zip(counts.items(), shared, found, strict=True):
                numbers = {
                    "dof": model.m - len(hypothesis.weights),
                    "n_empty": model.n_empty,
                    "inflation": drivers.pvalues.inflation,
                    "effect_scale": hypothesis.effect_scale,
                }
                params = {"n_perms": count, "empirical_null": is_scaled}
                yield place, Outcome(genes, self._columns(drivers), params, numbers)

    def _columns(self, found: Drivers) -> dict[str, Floats | Bools]:
        adjusted, called = self.rule.apply(found.pvalues.values)
        info(f"    {counted(called.sum(), 'gene')} moved otherwise than the others predict")
        return {
            "score": found.scores,
            "effect": found.effects,
            "shift": found.shifts,
            "predicted": found.predicted,
            "pval": found.pvalues.values,
            "padj": adjusted,
            "called": called,
            "pval_extended": found.pvalues.extended,
        }

    def _model(self, null_basis: Floats) -> tuple[DenseModel, Bools]:
        """Of the null model's residuals beside the reference's; and the genes that it holds."""
        study = self.study
        compendium = self.compendium
        tested = study.complete if compendium is None else compendium.overlap.in_study.copy()
        null = residualize(study.weighted_values[tested], null_basis)
        residuals = null.rows
        residuals *= null.norms[:, None]
        dimensions = null.dof
        if compendium is not None:
            residuals = np.hstack([residuals, compendium.residuals])
            dimensions += compendium.dof
        varies = residuals.any(axis=1)
        if varies.sum() < _FEWEST_GENES:
            raise TooLittleDataError(
                f"Drivers are found by comparing genes, "
                f"and only {varies.sum()} vary and have no missing value."
            )
        if not varies.all():
            tested[tested] = varies
            residuals = residuals[varies]
        with blas_threads(self.runner.n_jobs):
            return DenseModel.of(residuals, dimensions, study.n_samples), tested

    def _require_enough(self, dof: int, n_empty: int = 0) -> None:
        if dof >= FEWEST_DOF:
            return
        samples = f"These {self.study.n_samples} samples" + (" and the reference" if self.compendium else "")
        left = f"the design leaves {dof} degrees of freedom"
        if n_empty:
            left += f" beside {n_empty} that copied samples or subtracted batch means have taken"
        remedy = "Use a larger reference" if self.compendium else f"Pass {setting('reference')}"
        raise TooLittleDataError(
            f"{samples} are too few to learn how the genes vary together: "
            f"{left}, and drivers need at least {FEWEST_DOF}. "
            f"{remedy}, with some tens of other samples of the same kind."
        )

    def _usable_draws(
        self, model: DenseModel, contrast: Contrast, hypothesis: Hypothesis, permuted: Floats
    ) -> int:
        """Their number, once it is known that the model can test the contrast."""
        self._require_enough(model.m - len(hypothesis.weights), model.n_empty)
        if np.linalg.svdvals(model.testable(hypothesis.weights)).min() < _LEAST_TESTABLE:
            raise TooLittleDataError(
                f"No gene differs in {contrast.label}, not even by chance, so there are no drivers. "
                "Was the difference subtracted along with a batch, or is one group a copy of the other?"
            )
        count = int(unlike(model, hypothesis, permuted).sum())
        if not count:
            raise TooLittleDataError(
                f"The labels of these {self.study.n_samples} samples cannot be arranged in another way, "
                "so there are no p-values for drivers. Use more samples, or fewer blocks or terms."
            )
        return count
