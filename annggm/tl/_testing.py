"""Test a study's contrasts for DE and DC. An ordinary study and each cell type take this same path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.base.arrays import Floats
from .._core.base.parallel import Runner
from .._core.base.wording import option, setting
from .._core.inference.connection import Model
from .._core.inference.differential import Moderation, Question, Tests, answer, moderate_expression
from .._core.inference.refit import default_refits
from .._inputs.comparisons import Comparison
from .._inputs.logarithm import fold_changes
from .._store.differential import PRESENT, Tested
from .._store.gene_tables import neighbor_counts
from .._util.messages import NetworkWarning, TooLittleDataError, agreeing, counted, info, warn
from ._assumptions import smallest_within_pairs, warn_of_pairs, warn_of_variances
from ._calls import Rule, can_permute
from ._independence import warn_of_dependence
from ._route import Route, choose_route


@dataclass(frozen=True)
class Connection:
    """What DC is tested with."""

    model: Model
    n_refits: int | None
    empirical_null: bool
    reference_sd: Floats | None = None  # of each gene, in log2 units


@dataclass(frozen=True)
class Tester:
    """The options that all of a call's tests share."""

    method: str
    weights: str | None
    trend: bool
    rule: Rule
    n_perms: int
    seed: int
    runner: Runner
    tests_overall: bool
    is_alone: bool

    def plan(self, comparison: Comparison) -> Route:
        """Choose the test, and find what speaks against it before any long work."""
        route = choose_route(comparison, self.method, self.weights)
        if route.moderates_de or not comparison.study.complete.all():
            comparison.blocked_contrast()  # refuses one that the blocks' means absorb
        warn_of_dependence(comparison)
        if not comparison.compares_donors:  # its variances assume neither
            warn_of_pairs(comparison, out_of_reach=not route.moderates_de and not can_permute(comparison))
            warn_of_variances(comparison, voom=route.voom)
        return route

    def run(self, comparison: Comparison, route: Route, connection: Connection | None = None) -> Tested:
        """Test one contrast, by the route that `plan` chose."""
        _announce(comparison, route)
        if comparison.compares_donors:
            return self._between_donors(comparison, route)
        model = None if connection is None else connection.model
        tests = answer(self._question(comparison, route, connection), model, self.runner)
        columns = _columns(comparison, tests, connection)
        columns |= self._calls(comparison, tests, columns)
        smallest = 0.0
        if self.tests_overall:
            smallest = smallest_within_pairs(comparison) if route.is_small else comparison.smallest_pvalue
        scale = comparison.scheme.hypothesis.effect_scale
        return Tested(columns, tests, route.moderates_de, route.is_small, scale, smallest, route.voom)

    def _between_donors(self, comparison: Comparison, route: Route) -> Tested:
        """DE alone, since DC and the overall tests rest on permutations."""
        study = comparison.study
        fit = study.fits.moderated(comparison.contrast.matrix, voom=route.voom, trend=self.trend)
        if not fit.fits.dof.any():
            raise TooLittleDataError(
                f"{comparison.contrast.label!r} is between the levels of {study.design.donor!r}, "
                "and the design leaves no replicates among those."
            )
        tests = Tests.empty(study.n_genes)
        moderate_expression(fit, comparison.blocked_contrast(), np.ones(study.n_genes, bool), tests)
        columns = _columns(comparison, tests, None)
        columns |= self._calls(comparison, tests, columns)
        scale = comparison.hypothesis.effect_scale
        return Tested(columns, tests, True, True, scale, 0, route.voom, study.fits.donor_correlation)

    def _question(self, comparison: Comparison, route: Route, connection: Connection | None) -> Question:
        study = comparison.study
        moderation = None
        if route.moderates_de or not study.complete.all():
            fit = study.fits.moderated(comparison.contrast.matrix, voom=route.voom, trend=self.trend)
            moderation = Moderation(fit, study.fits.blocked_design, comparison.blocked_contrast(), self.trend)
        return Question(
            values=study.fits.weighted_values,
            scheme=comparison.scheme,
            moderation=moderation,
            n_perms=self.n_perms,
            n_refits=0 if connection is None else self._usable_refits(connection),
            seed=self.seed,
            moderates_de=route.moderates_de,
            moderates_dc=route.is_small,
            empirical_null=connection is not None and connection.empirical_null,
            tests_overall=self.tests_overall,
            is_alone=self.is_alone,
        )

    def _usable_refits(self, connection: Connection) -> int:
        if connection.model.learning is None:
            return 0
        if connection.n_refits is None:
            n_genes = int(connection.model.included.sum())
            return default_refits(n_genes, self.n_perms, empirical_null=connection.empirical_null)
        if connection.n_refits == 0:
            warn(
                f"With {setting('n_refits', 0)} the DC calls and the overall test use the published "
                "p-values, which are too small."
            )
        return connection.n_refits

    def _calls(self, comparison: Comparison, tests: Tests, columns: dict[str, Any]) -> dict[str, Any]:
        """The adjusted p-values, and the calls."""
        calls: dict[str, Any] = {}
        for test in ("de", "dc"):
            if f"{test}_pval" in columns:
                pvalues = columns[f"{test}_pval"]
                _warn_of_reach(
                    comparison, test, tests.smallest_pvalues.get(test, 0), self.rule.threshold(pvalues)
                )
                calls[f"{test}_padj"], calls[test] = self.rule.apply(pvalues)
        n_de = calls["de"].sum()
        found = f"{counted(n_de, 'gene')} {agreeing(n_de, 'is', 'are')} DE"
        if "dc" in calls:
            n_dc = calls["dc"].sum()
            found += f" and {n_dc:,} {agreeing(n_dc, 'is', 'are')} DC"
        info(f"    {found}")
        return calls


def _announce(comparison: Comparison, route: Route) -> None:
    contrast = comparison.contrast
    how = "moderated tests" if route.moderates_de else "permutation"
    if route.voom:
        how += " with voom's weights"
    if route.reason:
        how += f", since {route.reason}"
    info(f"testing {contrast.label} in {comparison.study.n_genes:,} genes by {how}")
    if contrast.direction is not None:
        info(f"    {contrast.direction}")


def _columns(comparison: Comparison, tests: Tests, connection: Connection | None) -> dict[str, Any]:
    """The statistics, over the study's genes."""
    study = comparison.study
    columns: dict[str, Any] = dict(tests.columns)
    effects = columns["effect"]
    columns["fold_change"] = fold_changes(effects, study.values, comparison.contrast.sides, study.base)
    columns |= {
        f"{test}_pval_extended": extended for test, extended in tests.extended.items() if extended.any()
    }
    if comparison.contrast.sides is not None and not study.complete.all():
        for name, side in zip(PRESENT, comparison.contrast.sides, strict=True):
            columns[name] = (~np.isnan(study.values[:, side])).sum(axis=1)
    if connection is not None:
        columns["n_neighbors"] = neighbor_counts(connection.model.padded).astype(np.int64)
        if connection.reference_sd is not None:
            columns["effect_per_sd"] = effects * study.base.to_log2 / connection.reference_sd
    return columns


def _warn_of_reach(comparison: Comparison, test: str, smallest: float, threshold: float) -> None:
    if smallest <= threshold:
        return
    if comparison.smallest_pvalue > threshold:
        remedy = (
            f"The design has too few samples for permutations; {setting('method', 'moderated')} needs none."
        )
    else:
        remedy = f"Raise {option('n_perms')}, {option('n_refits')} or {option('max_false')}."
    warn(
        f"No {test.upper()} p-value can reach the threshold {threshold:.2g} by counting permutations: "
        f"the smallest attainable is {smallest:.2g}. So only the most extreme genes can be called. {remedy}",
        NetworkWarning if test == "dc" else UserWarning,
    )
