"""The analysis of a bulk study, which is one group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.base.graphs import embed
from .._core.base.wording import either
from .._core.inference.family import FEWEST_MEMBERS, Family, Member
from .._core.inference.outcome import Outcome
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._inputs.comparisons import Comparison, blaming
from .._inputs.contrast import Contrast, ContrastSpec
from .._inputs.provenance import are_module_scores
from .._inputs.study import Study, take_study
from .._store import slots
from .._store.differential import store_differential
from .._store.results import Result
from .._util.messages import (
    NetworkWarning,
    Notes,
    agreeing,
    counted,
    held_warnings,
    listing,
    warn,
    warn_of_parts,
)
from .._util.progress import progress
from .analysis import Analysis, Group
from .assumptions import warn_of_slopes
from .borrowed import borrow_network
from .choose import Choice
from .copies import warn_of_copies
from .models import Model, models_of
from .network import Connection, NetworkSource
from .settings import Settings
from .testing import plan_test, run_test


def analyse_study(
    adata: AnnData,
    contrast: ContrastSpec,
    settings: Settings,
    source: NetworkSource,
    reference: Any = None,
    reference_key: str = "ggm",
    key_added: str = "diff",
    *,
    copy: bool = False,
) -> Analysis:
    """Test every comparison, store the result, and return it with its fit."""
    contrasts = settings.contrasts(adata, source.inputs.design, contrast)
    is_new = source.own is None  # otherwise tl.graph has seen these values, and warned of them
    study = take_study(
        adata,
        source.inputs,
        block=settings.block,
        variance_by=settings.variance_by,
        log_base=settings.log_base,
        weights=settings.weights,
        warn_of_scale=is_new,
    )
    models = models_of(study, trend=settings.trend)
    choices = _planned(study, models, contrasts, settings)
    if reference is not None:
        borrowed = borrow_network(reference, reference_key, study)
        given = embed(borrowed.model.padded, study.inputs.genes, adata.n_vars)
        source = replace(source, independent=borrowed, given=given)
    connections = _connections(study, choices, source, settings)
    if is_new:
        _name_incomplete(study)

    def outcomes() -> Iterator[Outcome]:
        notes: dict[str | None, Notes] = {}
        is_alone = len(contrasts) == 1
        members = _members(study, contrasts, choices, connections, settings)
        work = zip(contrasts, choices, connections, strict=True)
        for each, choice, connection in progress(work, len(contrasts), "comparisons"):
            with held_warnings() as notes[each.name]:
                comparison = Comparison(study, each)
                outcome = run_test(
                    comparison,
                    choice,
                    settings,
                    connection,
                    overall=True,
                    is_alone=is_alone,
                    member=members.pop(0),  # so that a family is freed after its last member
                )
                if source.own and connection:
                    calls = outcome.columns
                    source.own.warn_of_chance_edges(calls["de"], calls["dc"], settings.rule.max_false)
            yield outcome
        warn_of_parts(notes)

    update = slots.Update(adata, key_added)
    store_differential(
        update,
        study,
        contrasts,
        outcomes(),
        settings.params()
        | {
            "network": source.own and source.own.key,
            "of_modules": are_module_scores(adata, study.inputs.layer) or None,
        },
        given_precision=source.given,
        reference_overlap=source.independent.overlap if source.independent else None,
    )
    written = update.commit(copy)
    result = Result.load(adata if written is None else written, key_added)
    return [replace(Group.of_study([result]), kept_models=models)]


def _planned(
    study: Study, models: Mapping[str, Model], contrasts: Sequence[Contrast], settings: Settings
) -> list[Choice]:
    warn_of_copies(study)
    warn_of_slopes(study, contrasts)
    notes: dict[str | None, Notes] = {}
    choices = []
    for contrast in progress(contrasts, len(contrasts), "checking the comparisons"):
        with blaming(contrast.name), held_warnings() as notes[contrast.name]:
            choices.append(plan_test(Comparison(study, contrast), models, settings))
    warn_of_parts(notes)
    return choices


def _connections(
    study: Study,
    choices: Sequence[Choice],
    source: NetworkSource,
    settings: Settings,
) -> list[Connection | None]:
    """For each contrast, what its test of DC is to use, if it can have one."""
    empirical_null = bool(settings.empirical_null) and settings.n_refits != 0  # published p-values have none
    by_size: dict[bool, Connection | None] = {}
    connections: list[Connection | None] = []
    for choice in choices:
        if choice.is_between_donors:
            connections.append(None)
            if source.own or source.independent:
                warn(
                    f"A contrast between the levels of {study.design.donor!r} gets no test of DC. For that, "
                    f"test their means, with {either('pp.average_replicates', '--average')}.",
                    NetworkWarning,
                )
            continue
        is_small = choice.is_small
        if is_small not in by_size:
            by_size[is_small] = source.connection(study, is_small=is_small, empirical_null=empirical_null)
        connections.append(by_size[is_small])
    return connections


def _members(
    study: Study,
    contrasts: Sequence[Contrast],
    choices: Sequence[Choice],
    connections: Sequence[Connection | None],
    settings: Settings,
) -> list[Member | None]:
    """For each contrast, its place in a family that shares permutations, if enough have the same network."""
    members: list[Member | None] = [None] * len(contrasts)
    by_network: dict[int, list[int]] = {}
    for at, contrast in enumerate(contrasts):
        if contrast.matrix.shape[1] == 1 and not choices[at].is_between_donors:
            by_network.setdefault(id(connections[at]), []).append(at)
    for places in by_network.values():
        if len(places) < FEWEST_MEMBERS:
            continue
        connection = connections[places[0]]
        design = study.weighted_rows(study.design.matrix)
        model = LinearModel(design)
        whole = Family.of(
            study.weighted_values,
            None if connection is None else connection.model,
            design,
            np.vstack([Hypothesis.of(model, contrasts[at].matrix).weights for at in places]),
            study.exchangeable,
            n_perms=settings.n_perms,
            seed=settings.seed,
            runner=settings.runner,
        )
        for at, member in zip(places, whole.members(), strict=True):
            members[at] = member
    return members


def _name_incomplete(study: Study) -> None:
    names = study.gene_names[~study.complete]
    if len(names):
        fault = agreeing(len(names), "has missing values, and gets", "have missing values, and get")
        warn(
            f"{counted(len(names), 'gene')} {fault} only a moderated DE test from the rest: {listing(names)}."
        )
