"""What each command does: check, compute, write."""

from argparse import Namespace
from typing import Any

from anndata import AnnData

from .. import datasets, pp, tl
from .._inputs.contrast import build_contrast, build_scheme
from .._inputs.design import build_design
from .._inputs.matrix import masked_genes
from . import _files, _summary
from ._input import load
from ._normalize import normalize
from ._output import Output

_MOST_FOR_ALL_PAIRS = 1000


def demo(args: Namespace) -> None:
    """The pipeline on the shipped data."""
    output = Output(args.out, "bladder.h5ad", _files.NETWORK_FILES, args.overwrite)
    adata = datasets.bladder(n_genes=None if args.all_genes else 5000)
    tl.graph(adata, "~ cancer", n_jobs=args.n_jobs)
    tl.precision(adata, n_jobs=args.n_jobs)
    tl.differential(adata, ("cancer", "Cancer", "Normal"), rng=args.seed, n_jobs=args.n_jobs)
    _finish_network(adata, None, output)


def run(args: Namespace) -> None:
    """The pipeline on the user's data."""
    output = Output(args.out, "result.h5ad", _files.NETWORK_FILES, args.overwrite, (args.input, args.samples))
    words = (
        args.contrast[0].split(",")
        if len(args.contrast) == 1 and args.contrast[0].count(",") == 2
        else args.contrast
    )
    if len(words) not in (1, 3):
        raise ValueError(f"--contrast takes FACTOR LEVEL REFERENCE or a term's name, not {len(words)} words.")
    contrast = words[0] if len(words) == 1 else tuple(words)
    adata, symbols = load(args)
    layer = normalize(adata, args.layer, args.normalize)
    output.check(adata, symbols)
    design = build_design(adata, args.design)
    build_scheme(adata, design, build_contrast(adata, design, contrast), args.block)

    tl.graph(
        adata,
        args.design,
        layer=layer,
        **_options(args, "kmax", "gamma", "rule", "prune", "mask_var", "n_jobs"),
    )
    tl.precision(adata, method=args.estimator, n_jobs=args.n_jobs)
    options = _options(
        args, "n_perms", "n_refits", "block", "correction", "max_false", "alpha", "log_base", "n_jobs"
    )
    tl.differential(adata, contrast, rng=args.seed, **options)
    _finish_network(adata, symbols, output)


def _finish_network(adata: AnnData, symbols: str | None, output: Output) -> None:
    _files.add_network(adata, symbols, output)
    output.write(adata)
    _summary.print_network(adata, symbols)


def _options(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def correp(args: Namespace) -> None:
    """Correlation from replicates on the user's data."""
    output = Output(args.out, "correp.h5ad", _files.CORREP_FILES, args.overwrite, (args.input, args.samples))
    samples, symbols = load(args)
    layer = normalize(samples, args.layer, args.normalize)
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
    if args.n_boot is not None:
        tl.correp_ci(adata, n_boot=args.n_boot, rng=args.seed, n_jobs=args.n_jobs)
    _files.add_correp(adata, symbols, output)
    output.write(adata)
    _summary.print_correp(adata, symbols)


COMMANDS = {"demo": demo, "run": run, "correp": correp}
