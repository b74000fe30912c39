import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from .._core.base.wording import either, quoted, setting
from .._de.assumptions import warn_of_slopes
from .._de.calls import Rule
from .._de.copies import warn_of_copies
from .._de.independence import warn_of_dependence
from .._de.network import study_inputs
from .._inputs.annotation import Mask, check_adata, column
from .._inputs.comparisons import Comparison, blaming, build_contrasts, named_specs
from .._inputs.compendium import Compendium, take_compendium
from .._inputs.contrast import Contrast, ContrastSpec, level_parts
from .._inputs.design import Design
from .._inputs.fit import Inputs, new_inputs
from .._inputs.reference import blaming_reference, open_reference
from .._inputs.study import Study, take_study
from .._store import slots
from .._store.drivers import store_drivers
from .._store.records import NetworkRecord
from .._util import options
from .._util.docs import documented
from .._util.messages import (
    Notes,
    TooLittleDataError,
    agreeing,
    counted,
    held_warnings,
    keeps_warnings,
    listing,
    warn,
    warn_of_parts,
)
from ._driving import DriverSearch
from ._earlier import earlier_tests, warn_of_other_design, warn_of_other_settings


@keeps_warnings
@documented
def drivers(
    adata: AnnData,
    contrast: ContrastSpec,
    *,
    design: str | pd.DataFrame | None = None,
    reference: AnnData | str | Path | None = None,
    block: str | None = None,
    variance_by: str | None = None,
    n_perms: int = 200,
    empirical_null: bool = True,
    correction: Literal["pfer", "fdr_bh"] = "pfer",
    max_false: float = 4,
    alpha: float = 0.05,
    layer: str | None = None,
    mask_var: Mask = None,
    key: str = "ggm",
    key_added: str = "drivers",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that moved on their own: those whose shift all the other genes cannot explain.

    Genes vary together from sample to sample. From that, the shifts of the other genes predict a shift for
    each gene, and the test asks whether the gene's real shift differs from it. It needs no graph.

    The result ranks candidates, and proves no cause. A gene whose RNA did not change cannot be found, and
    neither can one that is perturbed in the same way in some of the controls.

    Parameters
    ----------
    adata
        Logged values of independent samples. Sum cells with :func:`~annggm.pp.pseudobulk` first. Without a
        reference, the test needs about 12 samples to run, and some tens to add much to DE.
    contrast
        As in :func:`~annggm.tl.differential`. One of the groups may be a single sample. Against ``"rest"``,
        all other levels form one group, so that the model can learn from their differences.
    design
        As in :func:`~annggm.tl.graph`. The default is the network's if there is one, and otherwise the
        contrast's factor alone.
    reference
        Other samples of the same kind, or their h5ad, from which to learn how genes vary together. Genes are
        matched by name. It needs no network; if it has one, that gives its design and its layer.
    block
        A column of `.obs`, such as the patient. Each level has its own mean, and labels are permuted only
        within the levels.
    variance_by
        A column of `.obs` whose levels differ in variance. Samples are weighted accordingly.
    n_perms
        Permutations. Each gives a null score for every gene, so few are needed.
    empirical_null
        Judge each score against the median of all genes' scores, which real changes widen. It needs 200
        genes, and changes no score or rank. Turn it off for genes that were chosen because they changed.
    correction
        ``"pfer"`` calls at p ≤ `max_false` / genes, and at most 0.05. ``"fdr_bh"`` calls at a
        Benjamini–Hochberg adjusted p ≤ `alpha`.
    max_false
        The expected number of false calls that ``"pfer"`` allows.
    alpha
        The false discovery rate that ``"fdr_bh"`` allows.
    layer
        A layer to use in place of `X`. The default is the network's, if there is one.
    mask_var
        The genes to test, which also predict one another. The default is the network's, or all.
    key
        The key of the network, here and in the reference, from which those defaults come.
    key_added
        The result's key in `.uns`, and the prefix of its columns.
    rng
        A seed or generator for the permutations.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes these, with NaN for a gene that was not tested:

    - ``.var["drivers_shift"]``, the gene's own shift in the data's units; ``["drivers_predicted"]``, the
      shift that the other genes predict; and their difference, ``["drivers_effect"]``.
    - ``.var["drivers_score"]``: the t of that difference, or F for several groups.
    - ``.var["drivers_pval"]``, ``["drivers_padj"]`` and the call, ``["drivers_called"]``.
    - ``.var["drivers_pval_extended"]``: whether the score is beyond all permuted ones, so that its p-value is
      an extrapolation.
    - ``.uns["drivers"]``, with the scores' `inflation`.

    With several comparisons, those columns are arrays of genes × comparisons in `.varm`.

    See Also
    --------
    annggm.get.drivers_df : The results as a table.
    annggm.pl.drivers : Draws them.
    annggm.tl.differential : Finds all genes that changed.

    Examples
    --------
    >>> import annggm as ag
    >>> ecoli = ag.datasets.ecoli()
    >>> acid = ecoli[ecoli.obs["project"] == "acid"]
    >>> study = acid[acid.obs["condition"].isin(["delgade_ph5", "wt_ph5"])].copy()
    >>> others = ecoli[ecoli.obs["project"] != "acid"]
    >>> ag.tl.drivers(study, ("condition", "delgade_ph5", "wt_ph5"), reference=others)
    >>> ag.get.drivers_df(study, gene_symbols="symbol")["symbol"].iloc[0]
    'gadE'
    """
    slots.check_writable(adata, key_added, "drivers", copy)
    rule = Rule.checked(correction, max_false, alpha)
    n_perms = options.whole("n_perms", n_perms, 1, 100_000)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)

    inputs = _inputs(adata, contrast, key, design, layer, mask_var)
    contrasts = build_contrasts(adata, inputs.design, contrast, block)
    study = take_study(adata, inputs, block=block, variance_by=variance_by, log_base=None, uses_base=False)
    _check_samples(study, contrasts)
    own_settings = {"block": block, "variance_by": variance_by, "layer": inputs.layer}
    warn_of_other_settings(adata, "tl.drivers", own_settings)
    if design is None:
        warn_of_other_design(adata, inputs.design)
    compendium = None if reference is None else _compendium(open_reference(reference), key, study)

    search = DriverSearch(adata, study, compendium, rule, n_perms, bool(empirical_null), seed, runner)
    results = search.run(contrasts)

    update = slots.Update(adata, key_added)
    store_drivers(
        update,
        study,
        contrasts,
        results,
        asdict(rule) | {"rng": seed},
        reference_overlap=compendium and compendium.overlap.counts(),
        reference_samples=compendium and compendium.residuals.shape[1],
    )
    return update.commit(copy)


def _inputs(
    adata: AnnData, contrast: Any, key: str, design: Any, layer: str | None, mask_var: Mask
) -> Inputs:
    """The design may leave no residual: levels of one sample each can still be tested against the rest."""
    network = NetworkRecord.find(adata, key)
    if design is None and network is not None:
        network.latest_design.require_current(adata)
        return replace(study_inputs(adata, key, None, layer, mask_var), design=network.latest_design)
    formula = _default_design(adata, contrast) if design is None else design
    return study_inputs(adata, key, formula, layer, mask_var, min_dof=0)


def _default_design(adata: AnnData, contrast: Any) -> str:
    """The contrasts' factor alone, unless an earlier step shows that the study has other terms."""
    advice = f"Pass {setting('design')}, such as '~ batch + group'."
    formulas = {_design_of(adata, spec, advice) for spec in named_specs(contrast).values()}
    if len(formulas) > 1:
        raise ValueError(f"These comparisons are about several factors, and so need a design. {advice}")
    networks = [NetworkRecord.load(adata, key) for key in slots.keys_of(adata, "network")]
    for earlier in (*earlier_tests(adata), *networks):
        if re.search(r"[+*:]", earlier.formula):
            raise ValueError(
                f"The design of {earlier.key!r} was {earlier.formula!r}, "
                f"so one factor may not be enough. {advice}"
            )
    return formulas.pop()


def _design_of(adata: AnnData, spec: Any, advice: str) -> str:
    parts = level_parts(spec)
    has_levels = parts is not None
    if not (has_levels or isinstance(spec, str)):
        raise ValueError(f"This contrast needs a design. {advice}")
    factors = [spec] if parts is None else [parts[0], *parts[2]]
    terms = []
    for factor in factors:
        is_number = column(adata, "obs", factor, "contrast").dtype.kind in "iuf"
        name = factor if factor.isidentifier() else f"`{factor}`"
        terms.append(f"C(`{factor}`)" if has_levels and is_number else name)
    return f"~ {' * '.join(terms)}"


def _needs_one_row_each(donor: str) -> TooLittleDataError:
    remedy = either(f"pp.average_replicates(adata, {donor!r})", f"--average {quoted(donor)}")
    return TooLittleDataError(
        f"The contrast is between the levels of {donor!r}, and drivers then need one sample of each. "
        f"Test their means, with {remedy}."
    )


def _check_samples(study: Study, contrasts: Sequence[Contrast]) -> None:
    warn_of_copies(study)
    notes: dict[str | None, Notes] = {}
    for contrast in contrasts:
        with blaming(contrast.name), held_warnings() as notes[contrast.name]:
            if study.design.compares_donors(contrast.matrix):
                raise _needs_one_row_each(study.design.donor)
            warn_of_dependence(Comparison(study, contrast))
    warn_of_parts(notes)
    warn_of_slopes(study, contrasts)
    incomplete = study.gene_names[~study.complete]
    if len(incomplete):
        fault = agreeing(
            len(incomplete),
            "has missing values, and is not tested as a driver",
            "have missing values, and are not tested as drivers",
        )
        warn(f"{counted(len(incomplete), 'gene')} {fault}: {listing(incomplete)}.")


def _compendium(reference: AnnData, key: str, study: Study) -> Compendium:
    """With the design and the layer of the reference's network, if it has one."""
    with blaming_reference():
        check_adata(reference)
        network = NetworkRecord.find(reference, key)
        design: str | Design = "~ 1"
        if network is not None and "samples" not in network.changed_axes:
            design = network.latest_design
        inputs = new_inputs(reference, design, network.layer if network else None, None)
    return take_compendium(reference, inputs, study)
