"""`annggm run --groupby`: a test within each cell type."""

from argparse import Namespace

from anndata import AnnData

from .._de.analysis import Analysis
from .._de.cell_types import CellTypes
from .._util.messages import keeps_warnings
from . import _files, _flags, _summary
from ._contrasts import asked_contrasts
from ._input import load
from ._output import Output


def run_cell_types(args: Namespace, output: Output) -> None:
    """The result is stored with the sums, since a copy of the cells could be many gigabytes."""
    cells, symbols = load(args)
    _flags.warn_of_repeats(args)
    analysis = _analysed(cells, symbols, args)
    sums = analysis[0].holder

    _files.add_cell_types(analysis, output)
    story = _files.add_report(sums, symbols, output, args, analysis=analysis)
    output.write(sums)
    _summary.print_results(story, with_network=False)
    _summary.name_report(args.out)


@keeps_warnings
def _analysed(cells: AnnData, symbols: str | None, args: Namespace) -> Analysis:
    types = CellTypes(
        cells=cells,
        groupby=args.groupby,
        contrast=asked_contrasts(cells, args),
        sample=args.pseudobulk,
        design=args.design,
        layer=args.layer,
        min_cells=args.min_cells,
        min_count=args.min_count,
        gene_symbols=symbols,
        settings=_flags.settings_of(args),
    )
    sets = types.checked_sets(args.gene_sets, args.organism, args.min_size, args.max_size)
    return types.analyse(sets, "pseudobulk_de", with_sums=True)
