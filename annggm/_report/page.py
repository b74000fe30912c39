"""Put the report's parts into one page."""

import json
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Ints, spread
from .._genes.organisms import checked_organism
from .._genes.sets import GeneSets, Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._util import options
from .._util.docs import documented
from ..io._atomic import write_together
from . import tables
from .cell_types import cell_type_section
from .chapters import Chapter
from .genes import gene_data, tested_gene_data
from .methods import methods
from .network import network_section
from .one_sided import one_sided, one_sided_section
from .packing import as_table
from .story import Story

_NO_TITLE = "annggm report"
_BYTES_OF_COMPARISONS = 20_000_000  # so that the page can still be sent by mail
# Each may use what those before it define.
_SCRIPTS = ("comparisons", "common", "table", "samples", "genes", "network", "cell_types", "start")


@documented
def write_report(
    adata: AnnData,
    path: str | Path,
    *,
    title: str = _NO_TITLE,
    groupby: str | None = None,
    gene_symbols: str | None = None,
    gene_sets: "Sets | None" = None,
    organism: str | None = None,
    keys: str | Sequence[str] = (),
) -> None:
    """Write whichever results exist as one HTML page, which works offline.

    It says what was found and whether the samples are sound, and has a table of genes to search, filter and
    download. It holds the samples' names, annotation and values, so send it only to those who may see them.

    Parameters
    ----------
    adata
        With any results, among them those of :func:`~annggm.tl.pseudobulk_de`.
    path
        The file to write or replace.
    title
        The page's heading. With the default, the heading says what was compared.
    groupby
        The column of `.obs` by which samples are grouped and coloured. The default is what was compared, or
        else a column such as the condition or the cell type.
    gene_symbols
        A column of `.var` with which genes are labelled. The default is one with a name such as `symbol`.
    gene_sets
        Sets by which to name the modules, given as to :func:`~annggm.tl.gene_sets`. The default is the sets
        that were tested, if any.
    {organism}
    keys
        The results to show, where `.uns` has several of a kind. The default is each function's default key.

    See Also
    --------
    anndata.AnnData.write_h5ad : Keeps the results themselves.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, "tissue", design="~ tissue")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ag.write_report(adata, pathlib.Path(folder, "report.html"))
    """
    story = Story(adata, gene_symbols, options.as_list(keys), groupby)
    story.organism = checked_organism(organism)
    sets = (
        None if gene_sets is None else read_sets(gene_sets, StudyGenes(adata, gene_symbols, organism).is_gene)
    )
    write_together(
        {Path(path): partial(save_report, story, title=None if title == _NO_TITLE else title, sets=sets)}
    )


def _sections(story: Story, places: Ints, sets: GeneSets | None) -> dict[str, dict[str, Any] | None]:
    """Those that no comparison changes. Each has the `data` that the scripts need, or is None."""
    adata = story.adata
    makers = {
        "network": lambda key: (
            network_section(adata, key, story.names, places) if story.has_network else None
        ),
        "modules": lambda _: tables.modules(story, sets),
        "rewiring": lambda key: tables.rewiring(adata, key, story.symbols),
        "correp": lambda key: tables.correp(adata, key, story.symbols),
    }
    return {kind: make(story.keys[kind]) if kind in story.keys else None for kind, make in makers.items()}


def _chapter(story: Story, chapter: Chapter, places: Ints, module_sets: str | None) -> dict[str, Any]:
    """What the page shows of one comparison."""
    sections = {
        "one_sided": chapter.test
        and one_sided_section(chapter.test, one_sided(chapter.test, story.means), story.names, places),
        "drivers": chapter.drivers and tables.drivers(chapter.drivers, story.names, places),
        "gene_sets": chapter.sets and tables.gene_sets(chapter.sets, story.records["gene_sets"], places),
        "pseudobulk_de": chapter.types and cell_type_section(chapter.types, chapter.type_sets, story.symbols),
    }
    data: dict[str, Any] = {name: section and section["data"] for name, section in sections.items()}
    data["otherComparison"] = chapter.other_comparison
    data["genes"] = tested_gene_data(chapter, story.genes, with_order=story.has_several)
    return sections | {
        "name": chapter.name,
        "data": data,
        "tests": data["genes"].get("tests"),
        "findings": story.findings(chapter),
        "network_findings": story.network_findings(chapter),
        "methods": methods(story, chapter, module_sets),
    }


def _that_fit(story: Story, bytes_each: int) -> list[Chapter]:
    """All comparisons; or if the page would be too large, those with the most calls, in their order."""
    most = max(2, _BYTES_OF_COMPARISONS // bytes_each)
    if len(story.chapters) <= most:
        return story.chapters
    counts = story.overview.filter(["Changed", "Calls in all types", "Drivers"]).map(lambda count: count or 0)
    kept = np.argsort(-counts.sum(axis=1).to_numpy(), kind="stable")[:most]
    return [story.chapters[at] for at in np.sort(kept)]


def _content(story: Story, sets: GeneSets | None) -> dict[str, Any]:
    adata = story.adata
    places = spread(np.arange(story.genes.size), story.genes, adata.n_vars, -1)
    sections = _sections(story, places, sets)
    module_sets = (sections["modules"] or {}).get("named_by")
    first = _chapter(story, story.chapters[0], places, module_sets)
    bytes_each = len(json.dumps(first["data"]))
    chapters = [
        first if chapter is story.chapters[0] else _chapter(story, chapter, places, module_sets)
        for chapter in _that_fit(story, bytes_each)
    ]
    sample_table = story.samples.table() if story.has_samples else None
    data: dict[str, Any] = {name: section and section["data"] for name, section in sections.items()}
    data["samples"] = story.samples.overview() if story.has_samples else None
    taken = len(json.dumps([data, sample_table])) + bytes_each
    data["genes"] = gene_data(adata, story.keys, story.names, story.genes, story.samples, taken)
    return sections | {
        "data": data,
        "chapters": chapters,
        "overview": as_table(story.overview) if story.has_several else None,
        "rule": story.rule if story.has_several else "",
        "places": places,
        "shape": adata.shape,
        "noun": story.samples.noun,
        "sample_table": sample_table,
        "warnings": story.warnings(),
        "settings": {record.key: record.settings for record in story.records.values()},
    }


def _asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text("utf-8")


def save_report(story: Story, path: Path, *, title: str | None, sets: GeneSets | None = None) -> None:
    """Write the page straight to `path`."""
    import jinja2
    from plotly.offline import get_plotlyjs

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template("page.html").render(
        _content(story, sets),
        title=story.title if title is None else title,
        style=_asset("page.css"),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        library=get_plotlyjs(),
    )
    path.write_text(page, encoding="utf-8", errors="replace")
