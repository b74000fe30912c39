"""`annggm run --groupby`: a test within each cell type."""

from argparse import Namespace

from .. import pp, tl
from .._store import slots
from . import _files, _flags, _summary
from ._contrasts import asked_contrasts
from ._input import load
from ._output import Output

_PASSED_ON = (
    *("design", "block", "layer", "min_cells", "min_count", "method", "variance_by", "n_perms"),
    *("correction", "max_false", "alpha", "min_size", "max_size", "n_jobs", "weights", "organism"),
)


def run_cell_types(args: Namespace, output: Output) -> None:
    """The result is stored with the sums, since a copy of the cells could be many gigabytes."""
    cells, symbols = load(args)
    slots.remove_results(cells, ["pseudobulk_de"])
    _flags.warn_of_repeats(args)
    tl.pseudobulk_de(
        cells,
        args.groupby,
        asked_contrasts(cells, args),
        sample=args.pseudobulk,
        gene_sets=args.gene_sets,
        gene_symbols=symbols,
        rng=args.seed,
        **{name: getattr(args, name) for name in _PASSED_ON},
    )
    has_type = cells.obs[args.groupby].notna().to_numpy()
    labelled = cells if has_type.all() else cells[has_type]
    sums = pp.pseudobulk(labelled, args.pseudobulk, groupby=args.groupby, min_cells=1, layer=args.layer)
    slots.copy_record(cells, sums, "pseudobulk_de")

    _files.add_cell_types(sums, output)
    story = _files.add_report(sums, symbols, output, args)
    output.write(sums)
    _summary.print_results(story, with_network=False)
    _summary.name_report(args.out)
