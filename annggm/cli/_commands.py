"""What each command does: check, compute, write."""

import math
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import numpy as np
from anndata import AnnData

from .. import pp, tl
from .._core.base.resources import NoRoomError
from .._core.base.wording import quietly
from .._core.correp.permutation import MAX_EXACT
from .._de.analysis import Analysis
from .._de.bulk import analyse_study
from .._de.network import NetworkSource, choose_network
from .._de.sets import SetOptions, analyse_sets
from .._de.settings import Settings
from .._genes.sets import require_sets
from .._inputs.annotation import complete_column, masked_genes
from .._inputs.compared_groups import ComparedGroups, sample_and_block
from .._inputs.comparisons import named_specs
from .._inputs.design import Design, build_design
from .._inputs.fit import new_inputs
from .._inputs.matrix import Matrix
from .._inputs.provenance import are_cells
from .._inputs.reference import open_reference
from .._inputs.screening import NoNetworkError
from .._report.network import is_chance
from .._store import slots
from .._store.records import NetworkRecord
from .._util.messages import NetworkWarning, TooLittleDataError, info, keeps_warnings, warn
from ..get._grouping import check_grouping
from ..tl._estimation import checked_shrinkage
from ..tl._rewiring import GUARD, MOST_PERMS, USUAL_PERMS
from . import _files, _flags, _summary
from ._cell_types import run_cell_types
from ._contrasts import asked_contrasts, check_contrasts
from ._demo import demo
from ._input import load
from ._normalize import prepare
from ._output import Output

_MOST_FOR_ALL_PAIRS = 1000  # genes; beyond that, each keeps its largest correlations
_USUAL_TOP_K = 50
_FEWEST_FOR_PARTNERS = 10  # residual degrees of freedom; with fewer, hardly a pair can pass
_RESULTS = (
    "ggm",
    "diff",
    "drivers",
    "partners",
    "pseudobulk_de",
)  # those of an earlier run would pass for this one's


def run(args: Namespace) -> None:
    """The pipeline on the user's data."""
    _flags.check_flags(args)
    output = Output(args, "result.h5ad", [_files.REPORT, *_files.NETWORK_FILES])
    check_contrasts(args)
    args.weights = None if args.weights == "none" else args.weights
    args.modules |= args.merge is not None
    if args.gene_sets is not None:
        require_sets(args.gene_sets)
    if args.groupby is not None:
        run_cell_types(args, output)
        return
    if args.reference is not None and not args.reference.is_file():
        raise FileNotFoundError(f"There is no file {args.reference}.")
    adata, symbols = load(args)
    slots.remove_results(adata, _RESULTS)
    adata, layer = prepare(adata, args, args.design)
    output.check(adata, symbols)
    contrast = asked_contrasts(adata, args)
    settings = _flags.settings_of(args)
    slots.check_writable(adata, "diff", "differential", copy=False)
    design = _checked_design(adata, contrast, settings, args)
    sets = None if args.gene_sets is None else _checked_sets(adata, symbols, args)
    reference = None if args.reference is None else open_reference(args.reference)
    _flags.warn_of_repeats(args)

    _network_if_of_use(adata, layer, design, args)
    _partners(adata, layer, design, args)
    analysis = _differential(adata, layer, contrast, reference, settings, args)
    _drivers(adata, layer, _within_donors(contrast, analysis), reference, args)
    if sets is not None:
        keeps_warnings(analyse_sets)(analysis, sets, "gene_sets")
    if args.modules:
        tl.modules(adata, merge=args.merge, rng=args.seed)
    if args.rewiring:
        _rewiring(adata, contrast, args)

    naming_sets = None if sets is None else sets.sets
    _files.add_results(analysis, symbols, output, sets=naming_sets, organism=args.organism)
    story = _files.add_report(adata, symbols, output, args, naming_sets, analysis)
    output.write(adata)
    _summary.print_results(story, with_network=_flags.asks_for_network(args))
    _summary.name_report(args.out)


def _only(contrast: Any) -> Any:
    """The one comparison that rewiring takes."""
    first, *others = named_specs(contrast).values()
    if others:
        raise ValueError(f"--rewiring takes one comparison, and there are {len(others) + 1}.")
    return first


def _checked_design(adata: AnnData, contrast: Any, settings: Settings, args: Namespace) -> Design:
    """Find the mistakes that the later steps would, before the long work starts."""
    design = build_design(adata, args.design, min_dof=1)
    settings.contrasts(adata, design, contrast)
    checked_shrinkage(args.shrinkage, args.estimator)
    if args.variance_by is not None:
        complete_column(adata, "obs", args.variance_by, "variance_by")
    if args.color_by is not None:
        check_grouping(adata, args.color_by)
    if args.rewiring:
        sample, block = sample_and_block(adata, _only(contrast), design, None, args.block)
        ComparedGroups.of(adata, _only(contrast), design.matrix, sample, block)
    return design


def _checked_sets(adata: AnnData, symbols: str | None, args: Namespace) -> SetOptions:
    """Read the sets, and find out before the long work if they match no genes."""
    slots.check_writable(adata, "gene_sets", "gene_sets", copy=False)
    of_sets = _options(args, "organism", "min_size", "max_size", "alpha")
    sets = SetOptions.checked(adata, args.gene_sets, symbols, **of_sets)
    sets.try_on(adata, masked_genes(adata, args.mask_var))
    return sets


def _network_if_of_use(adata: AnnData, layer: str | None, design: Design, args: Namespace) -> None:
    """A reference stands in for the study's own network, and one degree of freedom cannot give one."""
    is_wanted = args.reference is None or _flags.changed(args, _flags.SHAPING_NETWORK)
    if _flags.changed(args, _flags.NEEDING_NETWORK):
        _network(adata, layer, args)
    elif is_wanted and adata.n_obs - design.model.rank > 1:
        info("fitting a gene network, for edges.csv and network.graphml")
        try:
            with nullcontext() if _flags.asks_for_network(args) else quietly():
                _network(adata, layer, args)
        except NoNetworkError as error:
            warn(f"{error.cause} Only expression is tested.")
        else:
            if not _flags.asks_for_network(args):  # the step itself has said it otherwise
                _name_estimator(adata)
    else:
        _flags.warn_of_unused(args, _flags.SHAPING_NETWORK, "with too few samples for a network")


def _partners(adata: AnnData, layer: str | None, design: Design, args: Namespace) -> None:
    """Nobody asked for them, so a study that they do not suit gets a log line, and no warning."""
    dof = adata.n_obs - design.model.rank
    if dof < _FEWEST_FOR_PARTNERS:
        info(
            f"no partners: they need {_FEWEST_FOR_PARTNERS} residual degrees of freedom, and there are {dof}"
        )
        return
    try:
        tl.partners(adata, args.design, layer=layer, mask_var=args.mask_var, n_jobs=args.n_jobs)
    except (NoNetworkError, NoRoomError, TooLittleDataError) as error:
        info(f"no partners: {error}")


def _name_estimator(adata: AnnData) -> None:
    record = NetworkRecord.load(adata, "ggm")
    how = "approximate, by the sampler" if record.estimator == "sampler" else "exact, by maximum likelihood"
    if record.has_failed:
        how = "rough, since the search for them did not converge"
    if record.shrinkage:
        how += f", with a shrinkage of {record.shrinkage:.2g}, since they were out of reach without one"
    info(f"    the strengths of its edges are {how}")


def _has_network(adata: AnnData) -> bool:
    return "ggm" in slots.keys_of(adata, "network")


def _is_withheld(adata: AnnData, args: Namespace) -> bool:
    """Whether the network is chance, and nobody asked for it. Its files are still written."""
    if _flags.asks_for_network(args) or not is_chance(adata, "ggm"):
        return False
    info(f"no DC: these {adata.n_obs:,} samples show no links between genes beyond chance")
    return True


@keeps_warnings
def _differential(
    adata: AnnData,
    layer: str | None,
    contrast: Any,
    reference: AnnData | None,
    settings: Settings,
    args: Namespace,
) -> Analysis:
    if reference is not None and not _has_network(reference):
        info("the reference has no network, so it serves for drivers and not for DC")
        reference = None
    if _has_network(adata) and not _is_withheld(adata, args):
        source = choose_network(adata, None, "ggm", None, None, None, has_reference=reference is not None)
    else:
        source = NetworkSource(new_inputs(adata, args.design, layer, args.mask_var, min_dof=1))
    analysis = analyse_study(adata, contrast, settings, source, reference)
    if args.n_refits and not any(test.n_refits for test in analysis[0].tests):
        _flags.warn_of_unused(
            args, ["n_refits"], "unless DC uses a network that was learnt from these samples"
        )
    return analysis


def _within_donors(contrast: Any, analysis: Analysis) -> Any:
    """The comparisons that can have drivers. If none can, all are left for that test to say why."""
    [study] = analysis
    assert study.design is not None
    tests = study.tests
    within = [test.name for test in tests if not study.design.compares_donors(np.asarray(test.matrix))]
    if len(within) in (0, len(tests)):
        return contrast
    info("no drivers for the comparisons between donors, which would need --average")
    return {name: contrast[name] for name in within}


def _drivers(
    adata: AnnData, layer: str | None, contrast: Any, reference: AnnData | None, args: Namespace
) -> None:
    """Nobody asked for this test, so a study that it does not suit gets a log line, and no warning."""
    if are_cells(Matrix(adata, layer, missing="keep")):
        info("no drivers: the rows look like cells, which --pseudobulk would sum")
        return
    of_study = _options(args, "design", "variance_by", "block", "mask_var")
    of_test = _options(args, "empirical_null", "correction", "max_false", "alpha", "n_jobs")
    try:
        tl.drivers(adata, contrast, reference=reference, layer=layer, rng=args.seed, **of_study, **of_test)
    except TooLittleDataError as error:
        info(f"no drivers: {error}")


def _rewiring(adata: AnnData, contrast: Any, args: Namespace) -> None:
    """Its usual level is not that of the other tests. A lower one needs more permutations."""
    level = {}
    if "alpha" in args.typed:
        n_perms = np.clip(math.ceil(GUARD / args.alpha), USUAL_PERMS, MOST_PERMS)
        level = {"alpha": args.alpha, "n_perms": int(n_perms)}
    tl.rewiring(adata, _only(contrast), block=args.block, rng=args.seed, n_jobs=args.n_jobs, **level)


def _network(adata: AnnData, layer: str | None, args: Namespace) -> None:
    of_graph = _options(args, "kmax", "gamma", "rule", "prune", "direct", "mask_var", "n_jobs")
    tl.graph(adata, args.design, layer=layer, fdr=args.edge_fdr, rng=args.seed, **of_graph)
    if not NetworkRecord.load(adata, "ggm").has_edge_test:
        try:
            tl.edge_test(adata, rng=args.seed, n_jobs=args.n_jobs)
        except NoRoomError as error:
            warn(f"The edges have no q-values. {error}", NetworkWarning)
    tl.precision(adata, method=args.estimator, shrinkage=args.shrinkage, rng=args.seed, n_jobs=args.n_jobs)


def _options(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def correp(args: Namespace) -> None:
    """Correlation from replicates on the user's data."""
    _flags.check_flags(args)
    output = Output(args, "correp.h5ad", [_files.REPORT, *_files.CORREP_FILES])
    samples, symbols = load(args)
    for name in args.groupby:
        complete_column(samples, "obs", name, "groupby")
    conditions = ":".join(f"C(`{name}`)" for name in args.groupby)
    samples, layer = prepare(samples, args, f"~ {conditions}")
    adata = pp.stack_replicates(samples, args.groupby, replicate_key=args.replicate_key, layer=layer)
    output.check(adata, symbols)
    if args.color_by is not None:
        check_grouping(adata, args.color_by)
    n_genes = masked_genes(adata, args.mask_var).size
    if n_genes < max(2, args.n_clusters or 0):
        raise ValueError(f"There are too few genes ({n_genes}) to correlate, or for --n-clusters.")
    top_k = args.top_k
    if top_k is None and args.min_abs is None and n_genes > _MOST_FOR_ALL_PAIRS:
        top_k = _USUAL_TOP_K

    _flags.warn_of_repeats(args)
    of_estimate = _options(args, "estimator", "disattenuate", "min_abs", "mask_var", "n_jobs")
    tl.correp(adata, top_k=top_k, **of_estimate)
    # Clustering is quick and can refuse, so it goes before the resampling.
    if args.n_clusters is not None:
        tl.correp_cluster(adata, args.n_clusters, n_jobs=args.n_jobs)
    if args.test == "permutation" and adata.n_obs <= MAX_EXACT:
        _flags.warn_of_unused(
            args, ["n_perms"], f"for {adata.n_obs} conditions, all of whose orders are tried"
        )
    if args.test != "none":
        tl.correp_test(adata, method=args.test, n_perms=args.n_perms, rng=args.seed, n_jobs=args.n_jobs)
    if args.intervals or args.n_boot is not None:
        tl.correp_ci(adata, n_boot=args.n_boot, rng=args.seed, n_jobs=args.n_jobs)

    _files.add_correp(adata, symbols, output)
    story = _files.add_report(adata, symbols, output, args)
    output.write(adata)
    _summary.print_correp(story)
    _summary.name_report(args.out)


COMMANDS = {"demo": demo, "run": run, "correp": correp}
