"""Test one contrast for DE, for DC and overall. A bulk study and each cell type take this same path."""

from collections.abc import Mapping

import numpy as np

from .._core.base.wording import option, setting
from .._core.inference.connection import unexplained
from .._core.inference.differential import Permutations, deflate_connection
from .._core.inference.expression import effect_columns
from .._core.inference.family import Member
from .._core.inference.moderated import ModeratedFit
from .._core.inference.outcome import Outcome
from .._core.inference.overall import Overall
from .._core.inference.refit import default_refits
from .._core.linear.gene_fits import GeneFits
from .._inputs.comparisons import Comparison, for_blocked
from .._inputs.logarithm import fold_changes
from .._store.differential import EXTENDED, OVERALL, OVERALL_LEVEL, PRESENT
from .._store.gene_tables import neighbor_counts
from .._util.messages import NetworkWarning, agreeing, counted, info, warn
from .assumptions import smallest_within_pairs, warn_of_noise, warn_of_pairs
from .calls import Rule, can_permute
from .choose import Choice, choose
from .independence import warn_of_dependence
from .models import Model
from .network import Connection
from .settings import Settings


def plan_test(comparison: Comparison, models: Mapping[str, Model], settings: Settings) -> Choice:
    """Choose the test, and find what speaks against it before any long work."""
    choice = choose(comparison, models, settings)
    if not choice.is_permuted or not comparison.study.complete.all():
        choice.model.require_testable(comparison.contrast)
    if not choice.is_between_donors:  # the test counts donors, whatever their rows share
        warn_of_dependence(comparison)
        warn_of_pairs(comparison, out_of_reach=choice.is_permuted and not can_permute(comparison))
    warn_of_noise(comparison, choice.model, rules_out_voom=settings.rules_out_voom)
    return choice


def run_test(
    comparison: Comparison,
    choice: Choice,
    settings: Settings,
    connection: Connection | None = None,
    *,
    overall: bool = False,
    is_alone: bool = False,
    member: Member | None = None,
) -> Outcome:
    """Test DE; DC if there is a `connection`; and on request the `overall` difference.

    Only a contrast that `is_alone` gets the adaptive test, which would take most of the time of several.
    """
    study = comparison.study
    _announce(comparison, choice)
    hypothesis = comparison.without_donors if choice.is_between_donors else comparison.scheme.hypothesis
    outcome = Outcome(study.inputs.genes)
    outcome.params = choice.params() | {"empirical_null": False, "n_perms": 0, "n_refits": 0, "exact": False}
    outcome.numbers = {
        "effect_scale": hypothesis.effect_scale,
        "prior_dof": None,
        "dc_inflation": None,
    }
    can_be_permuted = study.complete.any() and not choice.is_between_donors
    if can_be_permuted and (overall or connection or choice.is_permuted):
        permutations = Permutations(
            study.weighted_values,
            comparison.scheme,
            None if connection is None else connection.model,
            outcome,
            n_perms=settings.n_perms,
            seed=settings.seed,
            runner=settings.runner,
            member=member,
        )
        _permute(permutations, choice, settings, connection, overall=overall, is_alone=is_alone)
        del permutations  # the moderated tests need the room
    if not choice.is_permuted or not study.complete.all():
        _moderate_expression(comparison, choice, settings, outcome)
    if connection is not None and connection.model.learning is None and choice.is_small:
        _moderate_connection(comparison, settings, connection, outcome)
    outcome.params["empirical_null"] = outcome.numbers["dc_inflation"] is not None
    if overall:
        _add_overall_pvalues(comparison, choice, outcome)
    _add_descriptions(comparison, connection, outcome)
    _add_calls(comparison, settings.rule, outcome)
    return outcome


def _announce(comparison: Comparison, choice: Choice) -> None:
    contrast = comparison.contrast
    how = "permutation" if choice.is_permuted else "moderated tests"
    if choice.model.has_voom:
        how += " with voom's weights"
    if choice.reason:
        how += f", since {choice.reason}"
    info(f"testing {contrast.label} in {comparison.study.n_genes:,} genes by {how}")
    if contrast.direction is not None:
        info(f"    {contrast.direction}")


def _permute(
    permutations: Permutations,
    choice: Choice,
    settings: Settings,
    connection: Connection | None,
    *,
    overall: bool,
    is_alone: bool,
) -> None:
    n_refits = 0 if connection is None else _usable_refits(connection, settings)
    if is_alone or connection is not None:
        permutations.find_quantiles()
    if overall:
        permutations.test_overall(n_refits)
    if overall and is_alone:
        permutations.test_adaptively()
    if choice.is_permuted:
        permutations.test_expression()
    if connection is not None:
        is_moderated_later = choice.is_small and connection.model.learning is None
        permutations.test_connection(
            n_refits, empirical_null=connection.empirical_null and not is_moderated_later
        )


def _usable_refits(connection: Connection, settings: Settings) -> int:
    if connection.model.learning is None:
        return 0
    if settings.n_refits is None:
        n_genes = int(connection.model.included.sum())
        return default_refits(n_genes, settings.n_perms, empirical_null=connection.empirical_null)
    if settings.n_refits == 0:
        warn(
            f"With {setting('n_refits', 0)} the DC calls and the overall test use the published "
            "p-values, which are too small."
        )
    return settings.n_refits


def _moderate_expression(
    comparison: Comparison, choice: Choice, settings: Settings, outcome: Outcome
) -> None:
    """Test the genes that were not permuted. The prior is fitted to all."""
    study = comparison.study
    found = choice.model.test(comparison.contrast)
    genes = ~study.complete if choice.is_permuted else np.ones(study.n_genes, bool)
    columns = found.columns("de") | effect_columns(found.effect, found.standard_error, found.dof)
    if settings.min_effect:
        columns["de_pval"] = found.beyond(settings.min_effect / study.base.to_log2)
    if choice.model.name == "donors" and comparison.contrast.matrix.shape[1] == 1:
        # Plots set this beside permutations within donors, and so it needs their scale.
        columns["de_stat"] = found.effect / outcome.numbers["effect_scale"]
    outcome.add({name: column[genes] for name, column in columns.items()}, genes)
    outcome.numbers["prior_dof"] = found.prior_dof


def _moderate_connection(
    comparison: Comparison, settings: Settings, connection: Connection, outcome: Outcome
) -> None:
    """Test what the neighbours leave of each gene like expression, with the trend in its conditional SD."""
    study = comparison.study
    network = connection.model
    contrast = for_blocked(study.blocked_model, comparison.contrast.matrix, comparison.contrast.label)
    log_sd = -np.log(network.precision.diagonal()) / 2 if settings.trend else None
    fits = GeneFits.of(unexplained(study.weighted_values, network), study.blocked_design)
    found = ModeratedFit.of(fits, log_sd).test(contrast)
    outcome.add(found.columns("dc"), network.included)
    outcome.columns["dc_pval_extended"] = np.zeros(study.n_genes, bool)
    outcome.smallest_pvalues.pop("dc", None)
    if connection.empirical_null:
        deflate_connection(
            outcome, np.flatnonzero(network.included), found.score, contrast.shape[1], found.dof
        )


def _add_overall_pvalues(comparison: Comparison, choice: Choice, outcome: Outcome) -> None:
    smallest = 0.0
    if not choice.is_between_donors:
        smallest = smallest_within_pairs(comparison) if choice.is_small else comparison.smallest_pvalue
    outcome.numbers["smallest_pval"] = smallest
    for name, (statistic_slot, _, pvalue_slot) in OVERALL.items():
        test = outcome.overall.get(name, Overall(np.nan, np.empty(0)))
        # A study that is permuted stores the p-values of T whatever they could reach, as programs expect.
        always_stored = not choice.is_small and name != "adaptive"
        has_pvalue = name in outcome.overall and (always_stored or smallest <= OVERALL_LEVEL)
        # Covariates can split a tie with an arrangement that all but repeats the labels.
        pvalue = test.pvalue if always_stored else max(test.pvalue, smallest)
        outcome.numbers[statistic_slot] = test.observed
        outcome.numbers[pvalue_slot] = pvalue if has_pvalue else np.nan


def _add_descriptions(comparison: Comparison, connection: Connection | None, outcome: Outcome) -> None:
    """Add the columns that describe each gene, and drop the flags that no gene has."""
    study = comparison.study
    sides = comparison.contrast.sides
    columns = outcome.columns
    columns["mean"] = np.where(study.n_present > 0, study.means, np.nan)
    columns["fold_change"] = fold_changes(columns["effect"], study.values, sides, study.base)
    if sides is not None and not study.complete.all():
        for name, side in zip(PRESENT, sides, strict=True):
            columns[name] = (~np.isnan(study.values[:, side])).sum(axis=1)
    if connection is not None:
        columns["n_neighbors"] = neighbor_counts(connection.model.padded).astype(np.int64)
        if connection.reference_sd is not None:
            columns["effect_per_sd"] = columns["effect"] * study.base.to_log2 / connection.reference_sd
    for name in EXTENDED:
        if name in columns and not columns[name].any():
            del columns[name]


def _add_calls(comparison: Comparison, rule: Rule, outcome: Outcome) -> None:
    """Add the adjusted p-values, and the calls."""
    columns = outcome.columns
    for test in ("de", "dc"):
        if f"{test}_pval" in columns:
            pvalues = columns[f"{test}_pval"]
            _warn_of_reach(comparison, test, outcome.smallest_pvalues.get(test, 0), rule.threshold(pvalues))
            columns[f"{test}_padj"], columns[test] = rule.apply(pvalues)
    n_de = columns["de"].sum()
    found = f"{counted(n_de, 'gene')} {agreeing(n_de, 'is', 'are')} DE"
    if "dc" in columns:
        n_dc = columns["dc"].sum()
        found += f" and {n_dc:,} {agreeing(n_dc, 'is', 'are')} DC"
    info(f"    {found}")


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
        topic=("reach", test, remedy),
    )
