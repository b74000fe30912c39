"""All that the page's template and scripts are given, cut to a size that can be sent by mail."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.base.arrays import Ints, spread
from .._genes.sets import GeneSets
from . import tables
from .chapters import Chapter
from .gene_rows import chapter_data, that_fit
from .gene_sets import PageSets
from .genes import gene_data, untested_genes
from .links import link_data
from .methods import methods
from .modules import module_section
from .network import network_section
from .one_sided import one_sided_section
from .overview import cell_counts, overview_section
from .packing import BASE64_GROWTH, BITS_PER_LETTER, size_of
from .samples import Samples
from .screen import screen_section
from .story import Story

# With the plotting library, a page of one chapter stays under 10 MB, and one of several under 15.
_BYTES_OF_ONE = 4_300_000
_BYTES_OF_SEVERAL = 9_700_000
# The share of the free bytes that the genes' results must leave to the samples' values.
_KEPT_FOR_VALUES = 0.25
_LETTERS_PER_GENE = 20  # beside its values: its place and three numbers, in base64, with some to spare
_MOST_CHAPTERS = 300


def _sections(story: Story, chapters: list[Chapter], places: Ints, sets: GeneSets | None) -> dict[str, Any]:
    """Those that all chapters share. Each has the `data` that the scripts need, or is None."""
    adata = story.adata
    makers = {
        "network": lambda key: (
            network_section(adata, key, story.names, places) if story.has_network else None
        ),
        "modules": lambda _: module_section(story, chapters, sets),
        "rewiring": lambda key: tables.rewiring(adata, key, story.symbols),
        "correp": lambda key: tables.correp(adata, key, story.symbols),
    }
    sections = {kind: make(story.keys[kind]) if kind in story.keys else None for kind, make in makers.items()}
    sections["cells"] = None if story.types is None else cell_counts(story.types)
    sections["screen"] = screen_section(story, chapters, places)
    sections["overview"] = None
    if story.has_overview:
        sections["overview"] = overview_section(story.overview, chapters, story.types, places)
    return sections


def _chapter_text(story: Story, chapter: Chapter, places: Ints, module_sets: str | None) -> dict[str, Any]:
    """What the template writes of a chapter."""
    one_sided = story.one_sided(chapter)
    return {
        "title": chapter.title,
        "other_comparison": chapter.other_comparison,
        "findings": story.findings(chapter) if story.has_overview else story.first_findings,
        "one_sided": chapter.test and one_sided_section(chapter.test, one_sided, story.names, places),
        "drivers": chapter.drivers and tables.drivers(chapter, story.names, places),
        "network_findings": story.network_findings(chapter),
        "methods": methods(story, chapter, module_sets),
    }


def _most_called(chapters: Sequence[Chapter]) -> list[Chapter]:
    """In their order."""
    kept = set(sorted(chapters, key=lambda chapter: -chapter.n_called)[:_MOST_CHAPTERS])
    return [chapter for chapter in chapters if chapter in kept]


def _add_results(
    data: dict[str, Any],
    story: Story,
    chapters: Sequence[Chapter],
    all_samples: Sequence[Samples],
    places: Ints,
    room: float,
) -> None:
    """Add the genes' results and then their values, as far as they fit in the `room`."""
    n_values = sum(samples.values.size for samples in all_samples)
    n_genes = sum(samples.genes.size for samples in all_samples)
    for_all_values = BASE64_GROWTH * n_values + _LETTERS_PER_GENE * n_genes
    for_values = min(for_all_values, _KEPT_FOR_VALUES * room)
    rows = [story.rows[chapter] for chapter in chapters]
    if story.has_overview:
        # Each chapter has a bit for each gene, which says whether its result was left out.
        for_bits = len(chapters) * story.genes.size / BITS_PER_LETTER
        in_overview = story.genes[data["overview"]["genes"]]
        kept = that_fit(rows, in_overview, room - for_values - for_bits)
    else:
        kept = rows
    before = size_of(data["chapters"])
    for entry, chapter, own_rows, own_kept in zip(data["chapters"], chapters, rows, kept, strict=True):
        entry |= chapter_data(chapter, own_rows, own_kept, places)
    room -= size_of(data["chapters"]) - before
    for entry, samples in zip(data["samples"], all_samples, strict=True):
        entry["values"] = samples.packed_values(places, room * samples.values.size / max(n_values, 1))


def page_content(story: Story, sets: GeneSets | None) -> dict[str, Any]:
    """The template's variables. The modules are named by the `sets`."""
    adata = story.adata
    places = spread(np.arange(story.genes.size), story.genes, story.names.names.size, -1)
    chapters = _most_called(story.chapters)
    sections = _sections(story, chapters, places, sets)
    module_sets = (sections["modules"] or {}).get("named_by")
    texts = [_chapter_text(story, chapter, places, module_sets) for chapter in chapters]
    all_samples = [*story.type_samples, *filter(None, [story.samples])]
    sample_tables = [samples.table() for samples in all_samples]
    adjusted = story.samples and story.samples.adjusted()
    all_samples += [adjusted] if adjusted else []
    layer = None if story.samples is None else story.samples.source.layer

    page_sets = PageSets(chapters)
    set_result = story.records.get("gene_sets")
    data: dict[str, Any] = {name: section and section["data"] for name, section in sections.items()}
    data["chapters"] = [{"sets": page_sets.of_chapter(chapter)} for chapter in chapters]
    data["sets"] = page_sets.shared(set_result, places)
    data["samples"] = [samples.overview() for samples in all_samples]
    data["genes"] = gene_data(adata, story.keys, story.names, story.genes)
    data["links"] = link_data(adata, story.keys, story.names, places)
    data["untested"] = untested_genes(adata, layer, story.names, story.genes, by_type=story.samples is None)
    # As HTML, texts and tables take about twice what they do in Python's notation.
    for_texts = 2 * len(repr([texts, sample_tables]))
    for_data = (_BYTES_OF_SEVERAL if story.has_overview else _BYTES_OF_ONE) - for_texts
    _add_results(data, story, chapters, all_samples, places, max(for_data - size_of(data), 0))
    data["sets"]["members"] += page_sets.other_members(set_result, places, for_data - size_of(data))
    return sections | {
        "data": data,
        "chapters": texts,
        "first_findings": story.first_findings,
        "sample_tables": sample_tables,
        "places": places,
        "shape": adata.shape,
        "noun": story.noun,
        "warnings": story.warnings(),
        "settings": {record.key: record.settings for record in story.records.values()},
    }
