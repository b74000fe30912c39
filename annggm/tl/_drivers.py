import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.parallel import blas_threads
from .._core.base.wording import setting
from .._core.inference.drivers import find_drivers, permuted_contrasts
from .._core.inference.scheme import Scheme
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._core.linear.mixed_model import DenseModel
from .._core.linear.residuals import residualize
from .._inputs.annotation import Mask, check_adata, column
from .._inputs.compendium import Compendium, take_compendium
from .._inputs.contrast import ContrastSpec, with_blocks
from .._inputs.design import Design
from .._inputs.fit import Inputs, new_inputs
from .._inputs.reference import blaming_reference, open_reference
from .._inputs.study import Study, take_study
from .._store import slots
from .._store.drivers import store_drivers
from .._store.network import latest_design
from .._store.samples import study_entries
from .._util import options
from .._util.docs import documented
from .._util.messages import TooLittleDataError, agreeing, counted, info, keeps_warnings, listing, warn
from ._assumptions import warn_of_slopes
from ._calls import Rule
from ._copies import warn_of_copies
from ._earlier import warn_of_other_design, warn_of_other_settings
from ._independence import warn_of_dependence
from ._model import study_inputs
from ._route import allows_empirical_null

# Each residual degree of freedom is one direction in which the genes can be seen to vary together.
# benchmarks/drivers.py shows how little the test adds to DE with few of them.
FEWEST_DOF = 10
_FEWEST_GENES = 2
_LEAST_TESTABLE = 0.1  # of the contrast's length, outside the directions in which no gene varies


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
        As in :func:`~annggm.tl.differential`. One of the groups may be a single sample.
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
    study = take_study(
        adata, inputs, contrast, block=block, variance_by=variance_by, log_base=None, uses_base=False
    )
    _check_samples(study)
    warn_of_other_settings(
        adata, "tl.drivers", {"block": block, "variance_by": variance_by, "layer": inputs.layer}
    )
    if design is None:
        warn_of_other_design(adata, inputs.design)
    compendium = None if reference is None else _compendium(open_reference(reference), key, study)
    scheme = _scheme(study)
    residuals, tested, dimensions = _stacked_residuals(study, scheme.hypothesis, compendium)
    with blas_threads(runner.n_jobs):
        model = DenseModel.of(residuals, dimensions, study.n_samples)
    dof = model.m - len(scheme.hypothesis.weights)
    _require_enough(study, model, dof, has_reference=compendium is not None)
    permuted = permuted_contrasts(model, scheme, n_perms, seed)
    _require_testable(study, model.testable(scheme.hypothesis.weights), len(permuted))

    info(f"testing {study.contrast.label} in each of {len(residuals):,} genes, given all the others")
    is_scaled = bool(empirical_null) and allows_empirical_null(adata, inputs.layer, inputs.genes[tested])
    found = find_drivers(model, scheme.hypothesis, permuted, runner, empirical_null=is_scaled)
    adjusted, called = rule.apply(found.pvalues.values)
    info(f"    {counted(called.sum(), 'gene')} moved otherwise than the others predict")

    columns = {
        "score": found.scores,
        "effect": found.effects,
        "shift": found.shifts,
        "predicted": found.predicted,
        "pval": found.pvalues.values,
        "padj": adjusted,
        "called": called,
        "pval_extended": found.pvalues.extended,
    }
    params = (
        study.params() | asdict(rule) | {"n_perms": len(permuted), "empirical_null": is_scaled, "rng": seed}
    )
    entries = {
        "dof": dof,
        "n_empty": model.n_empty,
        "inflation": found.pvalues.inflation,
        "effect_scale": scheme.hypothesis.effect_scale,
        "reference_overlap": compendium and compendium.overlap.counts(),
        "reference_samples": compendium and compendium.residuals.shape[1],
    }
    update = slots.Update(adata, key_added)
    store_drivers(update, columns, inputs.genes[tested], params, **entries, **study_entries(study))
    return update.commit(copy)


def _inputs(
    adata: AnnData, contrast: Any, key: str, design: Any, layer: str | None, mask_var: Mask
) -> Inputs:
    if design is not None:
        return study_inputs(adata, key, design, layer, mask_var)
    if key not in slots.keys_of(adata, "network"):
        return study_inputs(adata, key, _default_design(adata, contrast), layer, mask_var)
    tested_design = latest_design(slots.record(adata, key, "network"))
    tested_design.require_current(adata)
    return replace(study_inputs(adata, key, None, layer, mask_var), design=tested_design)


def _default_design(adata: AnnData, contrast: Any) -> str:
    """The contrast's factor alone, unless an earlier step shows that the study has other terms."""
    has_levels = isinstance(contrast, tuple | list) and len(contrast) == 3 and isinstance(contrast[0], str)
    factor = contrast[0] if has_levels else contrast
    advice = f"Pass {setting('design')}, such as '~ batch + group'."
    if not isinstance(factor, str):
        raise ValueError(f"This contrast needs a design. {advice}")
    column(adata, "obs", factor, "contrast")
    for key in (*slots.keys_of(adata, "differential"), *slots.keys_of(adata, "network")):
        earlier = adata.uns[key]["params"]["design"]
        if re.search(r"[+*:]", earlier):
            raise ValueError(
                f"The design of {key!r} was {earlier!r}, so one factor may not be enough. {advice}"
            )
    if has_levels and adata.obs[factor].dtype.kind in "iuf":
        return f"~ C(`{factor}`)"
    return f"~ {factor}" if factor.isidentifier() else f"~ `{factor}`"


def _check_samples(study: Study) -> None:
    warn_of_copies(study)
    warn_of_dependence(study)
    warn_of_slopes(study)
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
        design: str | Design = "~ 1"
        layer = None
        if key in slots.keys_of(reference, "network"):
            stored = slots.record(reference, key, "network")
            layer = stored["params"].get("layer")
            if "samples" not in slots.changed_axes(reference, stored):
                design = latest_design(stored)
        inputs = new_inputs(reference, design, layer, None)
    return take_compendium(reference, inputs, study)


def _scheme(study: Study) -> Scheme:
    """With a mean for each block. What blocks share would otherwise pass for the genes' joint variation."""
    design, contrast = with_blocks(study.design.matrix, study.contrast, study.blocks)
    return Scheme.build(Hypothesis.of(LinearModel(study.weighted_rows(design)), contrast), study.blocks)


def _stacked_residuals(
    study: Study, hypothesis: Hypothesis, compendium: Compendium | None
) -> tuple[Floats, Bools, int]:
    """The null model's residuals beside the reference's; the genes that they are of; and their dimensions."""
    tested = study.complete if compendium is None else compendium.overlap.in_study.copy()
    null = residualize(study.weighted_values[tested], hypothesis.null_basis)
    residuals = null.rows
    residuals *= null.norms[:, None]
    dimensions = null.dof
    if compendium is not None:
        residuals = np.hstack([residuals, compendium.residuals])
        dimensions += compendium.dof
    varies = residuals.any(axis=1)
    if varies.sum() < _FEWEST_GENES:
        raise TooLittleDataError(
            f"Drivers are found by comparing genes, and only {varies.sum()} vary and have no missing value."
        )
    if not varies.all():
        tested[tested] = varies
        residuals = residuals[varies]
    return residuals, tested, dimensions


def _require_enough(study: Study, model: DenseModel, dof: int, *, has_reference: bool) -> None:
    if dof >= FEWEST_DOF:
        return
    samples = f"These {study.n_samples} samples" + (" and the reference" if has_reference else "")
    left = f"the design leaves {dof} degrees of freedom"
    if model.n_empty:
        left += f" beside {model.n_empty} that copied samples or subtracted batch means have taken"
    remedy = "Use a larger reference" if has_reference else f"Pass {setting('reference')}"
    raise TooLittleDataError(
        f"{samples} are too few to learn how the genes vary together: "
        f"{left}, and drivers need at least {FEWEST_DOF}. "
        f"{remedy}, with some tens of other samples of the same kind."
    )


def _require_testable(study: Study, contrast: Floats, n_permuted: int) -> None:
    """`contrast` is what the model can test of the whitened one."""
    if np.linalg.svdvals(contrast).min() < _LEAST_TESTABLE:
        raise TooLittleDataError(
            f"No gene differs in {study.contrast.label}, not even by chance, so there are no drivers. "
            "Was the difference subtracted along with a batch, or is one group a copy of the other?"
        )
    if not n_permuted:
        raise TooLittleDataError(
            f"The labels of these {study.n_samples} samples cannot be arranged in another way, "
            "so there are no p-values for drivers. Use more samples, or fewer blocks or terms."
        )
