"""What each command does: check, compute, write."""

from argparse import Namespace
from typing import Any

from anndata import AnnData

from .. import pp, tl
from .._core.base.resources import NoRoomError
from .._inputs.comparison import Comparison
from .._inputs.contrast import build_contrast, build_scheme
from .._inputs.design import build_design
from .._inputs.matrix import complete_column, masked_genes
from .._store import slots
from .._store.network import NoNetworkError
from .._util.messages import warn
from . import _files, _summary
from ._demo import demo
from ._input import load
from ._normalize import prepare
from ._output import Output

_MOST_FOR_ALL_PAIRS = 1000
_TEST_OPTIONS = (
    "method reference variance_by n_perms n_refits block correction max_false alpha log_base n_jobs"
)


def run(args: Namespace) -> None:
    """The pipeline on the user's data."""
    output, contrast = (
        Output(args, "result.h5ad", [_files.REPORT, *_files.NETWORK_FILES]),
        _contrast(args.contrast),
    )
    if args.reference is not None and not args.reference.is_file():
        raise FileNotFoundError(f"There is no file {args.reference}.")
    adata, symbols = load(args)
    slots.remove_results(adata, ("ggm", "diff"))  # an earlier run's would pass for this one's
    adata, layer = prepare(adata, args, args.design)
    output.check(adata, symbols)
    design = build_design(adata, args.design, 1)
    build_scheme(adata, design, build_contrast(adata, design, contrast), args.block)
    if args.variance_by is not None:
        complete_column(adata, "obs", args.variance_by, "variance_by")
    if args.rewiring:
        Comparison.of(adata, contrast, design.matrix, None, args.block)

    # A reference stands in for the study's own network, and one degree of freedom cannot give one.
    asked_for = args.modules or args.rewiring or args.edge_fdr is not None
    if asked_for or (args.reference is None and adata.n_obs - design.model.rank > 1):
        try:
            _network(adata, layer, args)
        except NoNetworkError as error:
            if asked_for:
                raise
            warn(f"{str(error).split('. ')[0]}. Only expression is tested.")
    inputs = {} if "ggm" in adata.uns else {"design": args.design, "layer": layer, "mask_var": args.mask_var}
    tl.differential(adata, contrast, rng=args.seed, **inputs, **_options(args, *_TEST_OPTIONS.split()))
    if args.modules:
        tl.modules(adata, rng=args.seed)
    if args.rewiring:
        tl.rewiring(adata, contrast, block=args.block, rng=args.seed, n_jobs=args.n_jobs)
    _files.add_results(adata, symbols, output)
    _files.add_report(adata, symbols, output, args.input.name, args.warnings)
    output.write(adata)
    _summary.print_results(adata, symbols)
    _summary.name_report(args.out)


def _contrast(words: list[str]) -> str | tuple[str, ...]:
    words = words[0].split(",") if len(words) == 1 and words[0].count(",") == 2 else words
    if len(words) not in (1, 3):
        raise ValueError(f"--contrast takes FACTOR LEVEL REFERENCE or a term's name, not {len(words)} words.")
    return words[0] if len(words) == 1 else tuple(words)


def _network(adata: AnnData, layer: str | None, args: Namespace) -> None:
    options = _options(args, "kmax", "gamma", "rule", "prune", "mask_var", "n_jobs")
    tl.graph(adata, args.design, layer=layer, fdr=args.edge_fdr, rng=args.seed, **options)
    if args.edge_fdr is None:
        try:
            tl.edge_test(adata, rng=args.seed, n_jobs=args.n_jobs)
        except NoRoomError as error:
            warn(f"The edges have no q-values. {error}")
    tl.precision(adata, method=args.estimator, n_jobs=args.n_jobs)


def _options(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def correp(args: Namespace) -> None:
    """Correlation from replicates on the user's data."""
    output = Output(args, "correp.h5ad", [_files.REPORT, *_files.CORREP_FILES])
    samples, symbols = load(args)
    for name in args.groupby:
        complete_column(samples, "obs", name, "groupby")
    samples, layer = prepare(samples, args, "~ " + ":".join(f"C(`{name}`)" for name in args.groupby))
    adata = pp.stack_replicates(samples, args.groupby, replicate_key=args.replicate_key, layer=layer)
    output.check(adata, symbols)
    genes = masked_genes(adata, args.mask_var)
    if genes.size < max(2, args.n_clusters or 0):
        raise ValueError(f"There are too few genes ({genes.size}) to correlate, or for --n-clusters.")
    top_k = args.top_k or (50 if args.min_abs is None and genes.size > _MOST_FOR_ALL_PAIRS else None)

    tl.correp(
        adata, top_k=top_k, **_options(args, "estimator", "disattenuate", "min_abs", "mask_var", "n_jobs")
    )
    # Clustering is quick and can refuse, so it goes before the resampling.
    if args.n_clusters is not None:
        tl.correp_cluster(adata, args.n_clusters, n_jobs=args.n_jobs)
    if args.test != "none":
        tl.correp_test(adata, method=args.test, n_perms=args.n_perms, rng=args.seed, n_jobs=args.n_jobs)
    if args.intervals or args.n_boot is not None:
        tl.correp_ci(adata, n_boot=args.n_boot, rng=args.seed, n_jobs=args.n_jobs)
    _files.add_correp(adata, symbols, output)
    _files.add_report(adata, symbols, output, args.input.name, args.warnings)
    output.write(adata)
    _summary.print_correp(adata, symbols)
    _summary.name_report(args.out)


COMMANDS = {"demo": demo, "run": run, "correp": correp}
