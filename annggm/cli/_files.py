"""Which tables and figures a command writes."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, pl
from .._de.analysis import Analysis, Group
from .._de.similarity import is_screen, similarity_of
from .._genes.sets import GeneSets
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._report import Story, save_report
from .._report.network import is_chance
from .._store import slots
from .._store.differential import PRESENT
from .._store.gene_tables import on_one_side
from .._store.network import DOUBTFUL, MOSTLY_CHANCE
from .._store.records import NetworkRecord
from .._store.results import DriversResult, Result, SetsResult, StoredTest
from .._store.side_by_side import SideBySide
from .._util.messages import TooLittleDataError
from ..io._graphml import save_graph, write_graphml
from ..pl._correp import MAX_GENES
from ..pl._gene import draw_gene
from ..pl._grid import in_grid
from ..pl._heatmaps import draw_heatmap
from ..pl._modules import default_traits
from ..pl._samples import MOST_SAMPLES, draw_samples
from ..pl._similarity import draw_similarity
from ..pl._style import Panel
from ._output import FIGURE_FORMATS, Output

REPORT = "report.html"


def _names(stems: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    return [f"{stem}.{suffix}" for stem in stems for suffix in suffixes]


def _files(tables: Sequence[str], figures: Sequence[str]) -> list[str]:
    """All that these tables and figures can be called."""
    return _names(tables, ("csv", "xlsx")) + _names(figures, FIGURE_FORMATS)


NETWORK_FILES = [
    "network.graphml",
    "partners.graphml",
    *_files(["partners"], []),
    *_files(["differential", "one_sided"], ["volcano", "null_distribution", "de_vs_dc", "connection"]),
    *_files(["drivers"], ["drivers"]),
    *_files(["targets", "similarity"], ["similarity"]),
    *_files([], ["samples", "heatmap", "gene", "comparisons"]),
    *_files(["gene_sets", "module_sets"], ["gene_sets"]),
    *_files(["pseudobulk_de", "cell_types"], ["pseudobulk_de"]),
    *_files(["edges"], ["degree", "edge_fdr", "neighborhood", "cluster"]),
    *_files(["modules", "module_genes"], ["modules", "module_traits"]),
    *_files(["rewiring"], ["rewiring", "gene_pair"]),
]
CORREP_FILES = [
    "correp.graphml",
    *_files(["correlations", "genes"], ["heatmap", "reliability", "top_pair", "correp_profiles"]),
]


def add_report(
    adata: AnnData,
    symbols: str | None,
    output: Output,
    args: Namespace,
    sets: GeneSets | None = None,
    analysis: Analysis | None = None,
) -> Story:
    """The report. Warnings that no step's record holds, as from reading, are stored for it."""
    slots.store_input_warnings(adata, args.warnings)
    story = Story(adata, symbols, groupby=args.color_by, organism=args.organism, analysis=analysis)
    output.add(REPORT, partial(save_report, story, title=args.title, sets=sets))
    return story


def _with_index_first(table: pd.DataFrame) -> pd.DataFrame:
    """With a named index as its first column. `reset_index` would copy all the others."""
    shown = table.copy(deep=False)
    if table.index.name:
        shown.insert(0, table.index.name, table.index)
    return shown


@dataclass(frozen=True)
class _Results:
    """An AnnData's results, on their way to an `Output`."""

    adata: AnnData
    symbols: str | None
    output: Output
    prefix: str

    def table(
        self, stem: str, get_table: Callable[..., pd.DataFrame], result: Result | None = None
    ) -> pd.DataFrame:
        """Add the table of a `get` function, and return it. It may show a `result` of several comparisons."""
        table = self._bound(get_table)()
        if "contrast" in table.attrs:  # a file travels without the command that wrote it
            table["contrast"] = table.attrs["contrast"]
        elif result is not None:
            table["contrast"] = table["comparison"].map(
                {test.name: test.described for test in result.all_tests}
            )
        self.output.add_table(self.prefix + stem, _with_index_first(table))
        return table

    def figure(self, plot: Callable[..., Any], *args: Any, **options: Any) -> None:
        """Add the figure of a `pl` function, under that function's name."""
        self.output.add_figure(self.prefix + plot.__name__, partial(self._bound(plot, *args), **options))

    def figure_of_each(self, plot: Callable[..., Any], tests: Sequence[StoredTest]) -> None:
        """The same with a panel for each comparison. Of many, those with the most calls are drawn."""
        names = list(dict.fromkeys(test.comparison for test in tests))
        if not names:
            return
        bound = self._bound(plot)
        if not tests[0].result.has_names:
            self.output.add_figure(self.prefix + plot.__name__, bound)
            return
        n_calls = dict.fromkeys(names, 0)
        for test in tests:
            n_calls[test.comparison] += test.table.filter(["de", "called"]).to_numpy().sum()
        self.output.add_figure(self.prefix + plot.__name__, partial(in_grid, bound, n_calls), is_large=True)

    def figure_of_loaded(self, stem: str, draw: Callable[..., Any], source: Any, *args: Any) -> None:
        """Add a figure of what is already loaded or computed."""

        def drawn(*, show: bool) -> Any:
            return draw(source, partial(Panel, None, "auto", None, None, show), *args)

        self.output.add_figure(self.prefix + stem, drawn)

    def has(self, kind: str, key: str | None = None) -> bool:
        """Whether there is a result of this kind, under its usual key."""
        return (key or kind) in slots.keys_of(self.adata, kind)

    def _bound(self, function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
        bound = partial(function, self.adata, *args)
        takes_symbols = "gene_symbols" in signature(function).parameters
        return partial(bound, gene_symbols=self.symbols) if takes_symbols else bound


def _most_connected(tests: pd.DataFrame) -> str | None:
    """The gene with the largest DC score, of those that have neighbours."""
    scores = tests.loc[tests["n_neighbors"] > 0, "dc_score"].abs().dropna()
    return scores.idxmax() if len(scores) else None


def _add_one_sided(results: _Results, table: pd.DataFrame) -> None:
    """The genes that one side of a comparison lacks, with those that the level has most often first."""
    rows = table.iloc[on_one_side(table)]
    if rows.empty:
        return
    shown = rows.filter(["comparison", "symbol", *PRESENT, "contrast"])
    sort_keys = [name for name in ("comparison", *PRESENT) if name in shown]
    shown = shown.sort_values(sort_keys, ascending=False, kind="stable")
    results.output.add_table(f"{results.prefix}one_sided", shown.reset_index())


def _add_for_paper(results: _Results, analysis: Analysis) -> None:
    """The samples, the top genes in them, the very top one, and all comparisons side by side."""
    result = analysis[0].result
    tests = result.tests()
    if sum(test.is_signed and test.table["de_pval"].count() > 0 for test in tests) > 1:
        results.figure(pl.comparisons, key=result.key)
    known = SideBySide(results.adata, tests, results.symbols)
    leading = known.leading([known.table(test) for test in tests], 1)
    if not leading.size:
        return
    symbols = results.symbols
    results.figure_of_loaded("gene", draw_gene, analysis, known.genes.names[leading[0]], symbols)
    # Of cell types, only one is drawn.
    strongest = max(analysis, key=lambda group: max(test.table["de"].sum() for test in group.tests))
    results.figure_of_loaded("heatmap", draw_heatmap, strongest, strongest.tests, symbols)
    if _has_components(strongest):
        results.figure_of_loaded("samples", draw_samples, strongest)


def _has_components(group: Group) -> bool:
    """Whether a PCA of the samples can be drawn."""
    n_complete = (~Matrix(group.adata, group.layer, missing="keep").survey().incomplete).sum()
    return bool(3 <= group.adata.n_obs <= MOST_SAMPLES and n_complete >= 2)


def _add_test(results: _Results, analysis: Analysis) -> pd.DataFrame | None:
    """Return the table of genes, if it is of one comparison. Figures of single genes need that."""
    result = analysis[0].result
    tests = result.tests()
    table = results.table("differential", get.differential_df, result)
    _add_one_sided(results, table)
    _add_for_paper(results, analysis)
    results.figure_of_each(
        pl.volcano, [each for each in tests if each.is_signed and each.table["de_pval"].count()]
    )
    results.figure_of_each(pl.null_distribution, [each for each in tests if not np.isnan(each.pval)])
    results.figure_of_each(pl.de_vs_dc, [each for each in tests if np.isfinite(each.table["dc_score"]).any()])
    if len(tests) > 1:
        return None
    gene = _most_connected(table)
    if gene is not None and tests[0].is_signed:
        results.figure(pl.connection, gene)
    return table


def _add_screen(results: _Results, study: Group) -> None:
    """The targets and the perturbations that act alike, if several levels are named after measured genes."""
    if not is_screen(study.tests, Genes(results.adata, results.symbols)):
        return
    results.table("targets", get.targets_df)
    with suppress(TooLittleDataError):
        table = similarity_of(study)
        results.output.add_table(f"{results.prefix}similarity", table.reset_index())
        results.figure_of_loaded("similarity", draw_similarity, table)


def _add_network(results: _Results, tests: pd.DataFrame | None) -> None:
    adata = results.adata
    network = NetworkRecord.load(adata, "ggm")
    results.table("edges", get.edges_df)
    diff_key = None if tests is None else "diff"
    write = partial(write_graphml, adata, gene_symbols=results.symbols, diff_key=diff_key)
    results.output.add(f"{results.prefix}network.graphml", write)
    results.figure(pl.degree)
    if network.has_edge_test:
        results.figure(pl.edge_fdr)
    if tests is None:
        return
    gene = _most_connected(tests)
    if gene is not None and Result.load(adata, "diff").network is not None:
        results.figure(pl.neighborhood, gene, 2)
    if tests["de"].any() and network.chance_share <= MOSTLY_CHANCE and not is_chance(adata, "ggm"):
        results.figure(pl.cluster)


def _add_partners(results: _Results, tests: pd.DataFrame | None) -> None:
    """The pairs that pass."""
    results.table("partners", partial(get.partners_df, max_q=DOUBTFUL))
    write = partial(
        write_graphml,
        results.adata,
        isolated=False,
        gene_symbols=results.symbols,
        key="partners",
        diff_key=None if tests is None else "diff",
    )
    results.output.add(f"{results.prefix}partners.graphml", write)


def _add_modules(results: _Results, sets: GeneSets | None, organism: str | None) -> None:
    summary = results.table("modules", get.module_summary)
    results.table("module_genes", get.modules_df)
    if summary.empty:
        return
    results.figure_of_each(pl.modules, Result.load(results.adata, "diff").tests())
    if sets is not None:
        results.table("module_sets", partial(get.module_enrichment_df, sets=sets, organism=organism))
    if default_traits(results.adata):
        results.figure(pl.module_traits)


def _add_rewiring(results: _Results) -> None:
    strongest = results.table("rewiring", get.rewiring_df).iloc[0]
    results.figure(pl.rewiring)
    results.figure(pl.gene_pair, strongest["gene_a"], strongest["gene_b"])


def add_cell_types(analysis: Analysis, output: Output) -> None:
    """The files of the tests of each cell type."""
    result = analysis[0].result
    results = _Results(result.adata, None, output, "")
    results.table("pseudobulk_de", get.pseudobulk_de_df, result)
    results.table("cell_types", get.pseudobulk_de_summary)
    results.figure_of_each(pl.pseudobulk_de, result.tests())
    _add_for_paper(results, analysis)
    if result.has_sets:
        results.table("gene_sets", partial(get.gene_sets_df, key="pseudobulk_de"), result)


def add_results(
    analysis: Analysis,
    symbols: str | None,
    output: Output,
    prefix: str = "",
    sets: GeneSets | None = None,
    organism: str | None = None,
) -> None:
    """The files of a test, and of whatever else has been computed."""
    adata = analysis[0].adata
    results = _Results(adata, symbols, output, prefix)
    tests = _add_test(results, analysis)
    if results.has("drivers"):
        drivers = DriversResult.load(adata, "drivers")
        results.table("drivers", get.drivers_df, drivers)
        results.figure_of_each(pl.drivers, drivers.tests())
    _add_screen(results, analysis[0])
    if results.has("gene_sets"):
        tested_sets = SetsResult.load(adata, "gene_sets")
        results.table("gene_sets", get.gene_sets_df, tested_sets)
        results.figure_of_each(pl.gene_sets, tested_sets.tests())
    if results.has("partners"):
        _add_partners(results, tests)
    if not results.has("network", "ggm"):
        return
    _add_network(results, tests)
    if results.has("modules"):
        _add_modules(results, sets, organism)
    if results.has("rewiring"):
        _add_rewiring(results)


def add_correp(adata: AnnData, symbols: str | None, output: Output) -> None:
    """The files of correlations from replicates."""
    pairs = get.correp_df(adata, gene_symbols=symbols)
    genes = adata.var.filter(regex="^correp_").rename(columns=lambda name: name.removeprefix("correp_"))
    output.add_table("correlations", pairs)
    output.add_table("genes", genes.rename_axis("gene").reset_index())
    edges = pairs.dropna(axis=1).drop(columns=["symbol_a", "symbol_b"], errors="ignore")
    nodes = pd.DataFrame(index=pd.unique(edges[["gene_a", "gene_b"]].to_numpy().ravel()))
    output.add("correp.graphml", partial(save_graph, nodes, edges.set_index(["gene_a", "gene_b"])))
    if genes["reliability"].notna().any():
        output.add_figure("reliability", partial(pl.reliability, adata))
    if "cluster" in genes:
        output.add_figure("correp_profiles", partial(pl.correp_profiles, adata))
    if pairs.empty:
        return
    used = genes[genes["n_replicates"] > 0]
    shown = None if len(used) <= MAX_GENES else used["reliability"].nlargest(1000).index
    output.add_figure("heatmap", partial(pl.correp_heatmap, adata, shown, gene_symbols=symbols))
    strongest = pairs.loc[0, ["gene_a", "gene_b"]]
    output.add_figure("top_pair", partial(pl.correp_pair, adata, *strongest, gene_symbols=symbols))
