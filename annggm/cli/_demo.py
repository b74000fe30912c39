"""The pipeline on three shipped studies."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from .. import datasets, tl
from .._de.analysis import Group
from .._inputs.groups import grouped
from .._report import Story, save_report
from .._store.results import Result
from .._util.messages import info
from ..io._stores import write_h5ad
from . import _files, _summary
from ._output import Output

_GUIDE = "README.txt"
_TITLES = {
    "knockout_": "Which gene was knocked out? Two E. coli cultures against two of the wild type",
    "ecoli_": "E. coli after laboratory evolution",
    "": "Bladder cancer against normal tissue",
}
_GUIDE_TEXT = f"""\
This folder has three studies. Start with knockout_report.html.

knockout_*   {_TITLES["knockout_"]}.
             The gene fur was deleted. annggm is not told so, and names it as the first driver.
ecoli_*      {_TITLES["ecoli_"]}: a cohort, with its network, modules and gene sets.
All others   {_TITLES[""]}, on arrays: report.html, bladder.h5ad, and the
             tables and figures that have no prefix.
"""


def demo(args: Namespace) -> None:
    """Each study gets a report, tables and figures, under a prefix of its own."""
    files = [prefix + name for prefix in _TITLES for name in (_files.REPORT, *_files.NETWORK_FILES)]
    output = Output(args, "bladder.h5ad", ["knockout.h5ad", "ecoli.h5ad", _GUIDE, *files])
    options = {"rng": args.seed, "n_jobs": args.n_jobs}
    analyses = {"knockout_": _knockout, "ecoli_": _evolution, "": _bladder}
    stories = {}
    for prefix, analyse in analyses.items():
        info(_TITLES[prefix])
        adata = analyse(options, args.all_genes)
        symbols = "symbol" if "symbol" in adata.var else None
        stories[prefix] = Story(adata, symbols)
        _files.add_results([Group.of_study([Result.load(adata, "diff")])], symbols, output, prefix)
        output.add(prefix + _files.REPORT, partial(save_report, stories[prefix], title=_TITLES[prefix]))
        if prefix:
            output.add(f"{prefix.rstrip('_')}.h5ad", partial(write_h5ad, adata))
    output.add(_GUIDE, lambda path: path.write_text(_GUIDE_TEXT, encoding="utf-8"))
    output.write(stories[""].adata)

    for prefix, story in stories.items():
        print(f"== {_TITLES[prefix]} ({f'files {prefix}*' if prefix else 'files without a prefix'}) ==")
        _summary.print_results(story, with_network=True)
        print()
    print("Open a report in a browser:")
    for prefix in stories:
        print(f"  {args.out / (prefix + _files.REPORT)}")


def _knockout(options: dict[str, Any], _: bool) -> AnnData:
    """Four samples, with the other projects' as the reference."""
    everything = datasets.ecoli()
    study = everything[everything.obs["condition"].isin(["delfur_fe2", "wt_fe"])].copy()
    # The labels would give the answer away.
    study.obs = study.obs[[]].assign(
        strain=np.where(study.obs["condition"] == "wt_fe", "wild type", "mutant")
    )
    study.obs_names = study.obs["strain"] + " " + (study.obs.groupby("strain").cumcount() + 1).astype(str)
    contrast = ("strain", "mutant", "wild type")
    tl.differential(study, contrast, design="~ strain", **options)
    tl.drivers(study, contrast, reference=everything[everything.obs["project"] != "fur"], **options)
    return study


def _evolution(options: dict[str, Any], all_genes: bool) -> AnnData:
    """Strains that were evolved in the laboratory, against the others."""
    cultures = datasets.ecoli(n_genes=None if all_genes else 2000)
    cultures = cultures[cultures.obs["evolved"] != "Midpoint"].copy()
    # The cultures of one condition are not independent of one another, so they are averaged.
    groups, obs = grouped(cultures, "obs", "condition")
    means = np.ascontiguousarray(cultures.to_df().groupby(groups).mean())
    adata = AnnData(means, obs=obs, var=cultures.var, uns=cultures.uns)

    contrast = ("evolved", "Endpoint", "No")
    _network(adata, "~ evolved", options)
    tl.differential(adata, contrast, n_refits=20, **options)
    tl.drivers(adata, contrast, **options)
    classes = adata.var.rename(columns={"cog": "source"}).assign(target=adata.var_names)
    classes.attrs["credit"] = "the functional classes (COG) that come with PRECISE"
    tl.gene_sets(adata, classes[~classes["source"].str.contains("No COG|unknown")])
    tl.modules(adata, merge=0.5, rng=options["rng"])
    tl.rewiring(adata, contrast, **options)
    return adata


def _bladder(options: dict[str, Any], all_genes: bool) -> AnnData:
    adata = datasets.bladder(n_genes=None if all_genes else 5000)
    _network(adata, "~ batch + cancer", options)
    tl.differential(adata, ("cancer", "Cancer", "Normal"), **options)
    tl.drivers(adata, ("cancer", "Cancer", "Normal"), **options)
    return adata


def _network(adata: AnnData, design: str, options: dict[str, Any]) -> None:
    tl.graph(adata, design, **options)
    tl.edge_test(adata, **options)
    tl.partners(adata, design, n_jobs=options["n_jobs"])
    tl.precision(adata, n_jobs=options["n_jobs"])
