"""The pipeline on the shipped data."""

from argparse import Namespace
from functools import partial

import numpy as np
from anndata import AnnData

from .. import datasets, tl
from .._inputs.groups import grouped
from .._util.messages import info
from ..io._stores import write_h5ad
from . import _files, _summary
from ._output import Output

_ECOLI = "ecoli_"


def demo(args: Namespace) -> None:
    """E. coli, whose genes have symbols, for every step and the report; and the bladder arrays."""
    others = [prefix + name for prefix in ("", _ECOLI) for name in _files.NETWORK_FILES]
    output = Output(args, "bladder.h5ad", ["ecoli.h5ad", _files.REPORT, *others])
    options = {"rng": args.seed, "n_jobs": args.n_jobs}

    info("bladder arrays: cancer against normal tissue")
    bladder = datasets.bladder(n_genes=None if args.all_genes else 5000)
    _network(bladder, "~ cancer", args)
    tl.differential(bladder, ("cancer", "Cancer", "Normal"), **options)
    tl.drivers(bladder, ("cancer", "Cancer", "Normal"), **options)
    _files.add_results(bladder, None, output)

    info("E. coli: strains evolved in the laboratory against the others")
    ecoli = _conditions(None if args.all_genes else 2000)
    contrast = ("evolved", "Endpoint", "No")
    _network(ecoli, "~ evolved", args)
    tl.differential(ecoli, contrast, n_refits=20, **options)
    tl.drivers(ecoli, contrast, **options)
    tl.modules(ecoli, merge=0.5, rng=args.seed)
    tl.rewiring(ecoli, contrast, **options)
    _files.add_results(ecoli, "symbol", output, _ECOLI)
    _files.add_report(ecoli, "symbol", output, "E. coli after laboratory evolution", [])
    output.add("ecoli.h5ad", partial(write_h5ad, ecoli))

    output.write(bladder)
    _summary.print_results(bladder, None)
    print()
    _summary.print_results(ecoli, "symbol")
    _summary.name_report(args.out)


def _network(adata: AnnData, design: str, args: Namespace) -> None:
    tl.graph(adata, design, rng=args.seed, n_jobs=args.n_jobs)
    tl.edge_test(adata, rng=args.seed, n_jobs=args.n_jobs)
    tl.precision(adata, n_jobs=args.n_jobs)


def _conditions(n_genes: int | None) -> AnnData:
    """The mean of each condition's cultures, which are not independent of one another."""
    cultures = datasets.ecoli(n_genes=n_genes)
    cultures = cultures[cultures.obs["evolved"] != "Midpoint"].copy()
    groups, obs = grouped(cultures, "obs", "condition")
    means = np.ascontiguousarray(cultures.to_df().groupby(groups).mean())
    return AnnData(means, obs=obs, var=cultures.var, uns=cultures.uns)
