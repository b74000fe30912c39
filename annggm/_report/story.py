"""Which results a report shows, and what it says of them. The commands print the same words."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, spread
from .._de.analysis import Analysis, Group
from .._inputs.annotation import check_adata
from .._inputs.lookup import symbol_column
from .._store import slots
from .._store.records import (
    CorrepRecord,
    ModulesRecord,
    NetworkRecord,
    PartnersRecord,
    Record,
    RewiringRecord,
)
from .._store.results import DriversResult, Result, SetsResult
from .._store.samples import require_same_samples
from .._store.side_by_side import SideBySide
from .._util.messages import listing
from ..get._grouping import check_grouping
from . import words
from .chapters import Chapter, gather
from .gene_rows import gene_rows
from .genes import listed_genes
from .network import is_chance
from .one_sided import one_sided, one_sided_words
from .overview import overview_table, overview_words, type_sample_words
from .samples import Samples
from .type_samples import type_samples
from .words import Finding

# Each kind's usual key and its record, in the order of the story.
_KINDS: dict[str, tuple[str, type[Record]]] = {
    "differential": ("diff", Result),
    "drivers": ("drivers", DriversResult),
    "gene_sets": ("gene_sets", SetsResult),
    "network": ("ggm", NetworkRecord),
    "partners": ("partners", PartnersRecord),
    "modules": ("modules", ModulesRecord),
    "rewiring": ("rewiring", RewiringRecord),
    "correp": ("correp", CorrepRecord),
    "pseudobulk_de": ("pseudobulk_de", Result),
}
_OF_NETWORK: dict[str, Callable[[Any], Finding]] = {
    "network": words.network_words,
    "partners": words.partner_words,
    "modules": words.module_words,
    "rewiring": words.rewiring_words,
}
_FIELDS = {"test": "differential", "drivers": "drivers"}  # of a `Chapter`


def _chosen(adata: AnnData, wanted: Sequence[str]) -> dict[str, Any]:
    """The record of one result of each kind. Results that were computed from one another go together."""
    chosen: dict[str, Record] = {}
    wanted_sets = [SetsResult.load(adata, key) for key in wanted if key in slots.keys_of(adata, "gene_sets")]
    for kind in sorted(_KINDS, key=lambda kind: kind in ("gene_sets", "network")):
        usual_key, record_type = _KINDS[kind]
        present = slots.keys_of(adata, kind)
        if kind == "gene_sets":  # those of another contrast would pass for this one's
            present = [key for source in chosen.values() for key in slots.later_keys(adata, source.key, kind)]
        if not present:
            continue
        used = [source for record in (*wanted_sets, *chosen.values()) for source in record.sources]
        key = next(key for key in (*wanted, *used, usual_key, *present) if key in present)
        chosen[kind] = record_type.load(adata, key)
    unused = [key for key in wanted if key not in {record.key for record in chosen.values()}]
    if unused:
        raise ValueError(f"keys: {listing(unused)} is no result, or the second of its kind.")
    if not chosen:
        raise ValueError("There are no results to report. Run tl.differential, tl.graph or tl.correp first.")
    return {kind: chosen[kind] for kind in _KINDS if kind in chosen}


class Story:
    """One result of each kind, with the genes and samples that they are about."""

    def __init__(
        self,
        adata: AnnData,
        gene_symbols: str | None,
        keys: Sequence[str] = (),
        groupby: str | None = None,
        organism: str | None = None,
        analysis: Analysis | None = None,
    ) -> None:
        """A caller that has just run the test hands on its `analysis`, so that nothing is fitted again."""
        check_adata(adata)
        self.adata = adata
        self._analysis = analysis
        self.records = _chosen(adata, keys)
        self.keys = {kind: record.key for kind, record in self.records.items()}
        for key in self.keys.values():
            require_same_samples(adata, key)
        self.symbols = gene_symbols or symbol_column(adata)
        self.organism = organism  # if the user has named it
        self.types: Result | None = self.records.get("pseudobulk_de")
        known = SideBySide(adata, [] if self.types is None else self.types.tests(), self.symbols)
        self.names = known.genes
        of_study = {field: self.records[kind] for field, kind in _FIELDS.items() if kind in self.records}
        self.chapters = gather(known, self.types, of_study, self._sets())
        self.rows = {chapter: gene_rows(chapter) for chapter in self.chapters}
        self.genes = listed_genes(adata, self.keys, [rows.index for rows in self.rows.values()])
        if groupby is not None:
            check_grouping(adata, groupby)
        self.samples = self._study_samples(groupby)
        self.type_samples: list[Samples] = []
        self._why_no_values = ""
        if self.types is not None:
            self.type_samples, self._why_no_values = type_samples(
                self.types, self.names, self.genes, groupby, analysis
            )

    def _sets(self) -> list[SetsResult]:
        """A later test of the cell types' sets replaces their own."""
        later = [self.records["gene_sets"]] if "gene_sets" in self.records else []
        if self.types is None or not self.types.has_sets or any(result.has_groups for result in later):
            return later
        return [SetsResult.load(self.adata, self.types.key), *later]

    def _study_samples(self, groupby: str | None) -> Samples | None:
        """None if all results are of cell types: no plot of the cells' raw counts would be fair."""
        records = [
            each for each in self.records.values() if not (isinstance(each, Result) and each.has_groups)
        ]
        if not records:
            return None
        in_var = self.genes[self.genes < self.adata.n_vars]
        return Samples.of(Group.of_study(records), in_var, groupby)

    @property
    def study(self) -> Group:
        """The samples with their test of DE."""
        return self._analysis[0] if self._analysis else Group.of_study([self.records["differential"]])

    @property
    def has_overview(self) -> bool:
        """Whether there are several comparisons, or cell types."""
        return len(self.chapters) > 1 or self.types is not None

    @property
    def n_comparisons(self) -> int:
        return len({chapter.lead.comparison for chapter in self.chapters if chapter.lead is not None})

    @property
    def noun(self) -> str:
        """What a row of the data is."""
        return "cell" if self.samples is None else self.samples.noun

    @cached_property
    def has_network(self) -> bool:
        """Whether there is one that is more than chance."""
        return "network" in self.keys and not is_chance(self.adata, self.keys["network"])

    @cached_property
    def _means(self) -> Floats:
        """Of the listed genes' values, over all of `.var`."""
        assert self.samples is not None
        return spread(self.samples.means.astype(float), self.samples.genes, self.adata.n_vars)

    def one_sided(self, chapter: Chapter) -> pd.DataFrame:
        """The genes that one side of the comparison lacks. Sums of counts lack none."""
        if chapter.test is None or chapter.group is not None:
            return pd.DataFrame()
        return one_sided(chapter.test, self._means)

    @cached_property
    def overview(self) -> pd.DataFrame:
        """A row for each chapter."""
        return overview_table(self.chapters, self.names)

    @property
    def title(self) -> str:
        """For a user who gave none."""
        chapter = self.chapters[0]
        if chapter.lead is None:
            if "network" in self.keys or "partners" in self.keys:
                return f"How genes move together in {self.adata.n_obs:,} {self.noun}s"
            return "Correlations from replicates"
        subject = f"{chapter.lead.result.noun.title()}s that change"
        if self.n_comparisons > 1:
            subject += f" in {self.n_comparisons:,} comparisons"
        elif chapter.lead.comparison != "contrast":  # as formats 1 to 3 call any contrast of coefficients
            subject += f" with {chapter.lead.comparison}"
        if chapter.other_comparison:
            subject += f", and drivers of {chapter.other_comparison}"
        return subject if self.types is None else f"{subject}, in each cell type"

    @cached_property
    def _of_network(self) -> list[Finding]:
        present = [kind for kind in _OF_NETWORK if kind in self.records]
        return [_OF_NETWORK[kind](self.records[kind]) for kind in present]

    @property
    def _network_leads(self) -> bool:
        return self.chapters[0].lead is None and "correp" not in self.keys

    def findings(self, chapter: Chapter) -> list[Finding]:
        """What a chapter found. A network leads only if it is alone."""
        found = list(self._of_network) if self._network_leads else []
        if chapter.test is not None:
            found.append(words.differential_words(chapter, self.names))
            found += one_sided_words(chapter.test, self.one_sided(chapter), self.names)
        if chapter.drivers is not None:
            found.insert(0 if chapter.drivers_lead else len(found), words.driver_words(chapter, self.names))
        if chapter.sets is not None:
            found.append(words.set_words(chapter))
        return found

    @cached_property
    def first_findings(self) -> list[Finding]:
        """What a reader sees first: the overview or the only chapter, and whether the samples are sound."""
        if self.has_overview:
            found = overview_words(self.chapters, self.types, self.names)
        else:
            found = self.findings(self.chapters[0])
        if "correp" in self.records:
            found.append(words.correp_words(self.records["correp"]))
        if self.types is not None:
            found.append(type_sample_words(self.types))
        return found if self.samples is None else found + words.sample_words(self.samples)

    def network_findings(self, chapter: Chapter | None) -> list[Finding]:
        """What remains to be said of the network, and of a comparison's DC."""
        found = [] if self._network_leads else list(self._of_network)
        test = None if chapter is None else chapter.test
        if test is not None and (self.has_network or test.result.network is None):
            found += words.connection_words(test)
        return found

    def warnings(self) -> dict[str, list[str]]:
        """Those that bear on the "results", on the "input", and on the "network" alone."""
        adata = self.adata
        found: list[str] = []
        of_network: list[str] = []
        for record in self.records.values():
            for text in record.warnings:
                if text not in record.skipped_warnings:  # the overview lists those
                    (of_network if text in record.network_warnings else found).append(text)
            if changed := record.changed_axes:
                found.append(
                    f"The {' and '.join(changed)} were subset or changed after the analysis. "
                    "Counts are of what is left."
                )
        if self._why_no_values:
            found.append(self._why_no_values)
        if self.samples is not None and self.samples.have_changed:
            found.append(
                "The values were changed after the test. Plots of samples show them as they are now."
            )
        shown = self.keys.values()
        others = [key for kind in _KINDS for key in slots.keys_of(adata, kind) if key not in shown]
        if others:
            found.append(f"The results {listing(others, 20)} are not shown. Choose them with keys=.")
        by_subject = {
            "results": found,
            "input": slots.input_warnings(adata),
            "network": of_network if self.has_network else [],
        }
        return {subject: list(dict.fromkeys(texts)) for subject, texts in by_subject.items()}
