"""Which results a report shows, and what it says of them. The commands print the same words."""

from collections.abc import Sequence
from functools import cached_property

from anndata import AnnData

from .._inputs.annotation import check_adata
from .._inputs.lookup import Genes, symbol_column
from .._store import slots
from .._store.cell_types import SKIPPED
from .._store.differential import described_contrast
from .._store.samples import require_same_samples
from .._util.messages import listing
from . import words
from .cell_types import cell_type_words
from .genes import listed_genes
from .network import is_chance
from .samples import Samples
from .words import Finding

# In the order of the story.
_USUAL_KEYS = {
    "differential": "diff",
    "drivers": "drivers",
    "gene_sets": "gene_sets",
    "network": "ggm",
    "modules": "modules",
    "rewiring": "rewiring",
    "correp": "correp",
    "pseudobulk_de": "pseudobulk_de",
}
_WORDS = {
    "pseudobulk_de": cell_type_words,
    "differential": words.differential_words,
    "drivers": words.driver_words,
    "gene_sets": words.set_words,
    "correp": words.correp_words,
    "network": words.network_words,
    "modules": words.module_words,
    "rewiring": words.rewiring_words,
}
_COMPARISONS = ("pseudobulk_de", "differential", "drivers", "gene_sets", "correp")
_OF_NETWORK = ("network", "modules", "rewiring")


def _chosen_keys(adata: AnnData, wanted: Sequence[str]) -> dict[str, str]:
    """The key of one result of each kind. Results that were computed from one another go together."""
    chosen: dict[str, str] = {}
    network_last = sorted(_USUAL_KEYS, key=lambda kind: kind == "network")
    for kind in network_last:
        present = slots.keys_of(adata, kind)
        if kind == "gene_sets":  # those of another contrast would pass for this one's
            present = slots.later_keys(adata, chosen.get("differential", ""), kind)
        if not present:
            continue
        behind = [key for key in (*wanted, *chosen.values()) if key in slots.keys_of(adata, "gene_sets")]
        used = [source for key in (*behind, *chosen.values()) for source in slots.sources(adata.uns[key])]
        by_preference = (*wanted, *used, _USUAL_KEYS[kind], *present)
        chosen[kind] = next(key for key in by_preference if key in present)
        slots.record(adata, chosen[kind], kind)  # refuses a newer format
    unused = [key for key in wanted if key not in chosen.values()]
    if unused:
        raise ValueError(f"keys: {listing(unused)} is no result, or the second of its kind.")
    if not chosen:
        raise ValueError("There are no results to report. Run tl.differential, tl.graph or tl.correp first.")
    return {kind: chosen[kind] for kind in _USUAL_KEYS if kind in chosen}


class Story:
    """One result of each kind, with the genes and samples that they are about."""

    def __init__(
        self, adata: AnnData, gene_symbols: str | None, keys: Sequence[str] = (), groupby: str | None = None
    ) -> None:
        check_adata(adata)
        self.adata = adata
        self.keys = _chosen_keys(adata, keys)
        for key in self.keys.values():
            require_same_samples(adata, key)
        self.symbols = gene_symbols or symbol_column(adata)
        self.names = Genes(adata, self.symbols)
        self.genes = listed_genes(adata, self.keys)
        self.samples = Samples.of(adata, [adata.uns[key] for key in self.keys.values()], self.genes, groupby)

    @cached_property
    def has_network(self) -> bool:
        """Whether there is one that is more than chance."""
        return "network" in self.keys and not is_chance(self.adata, self.keys["network"])

    @property
    def other_comparison(self) -> str | None:
        """That of the drivers, if it is not the one that was tested for DE."""
        if not {"differential", "drivers"} <= self.keys.keys():
            return None
        tested, driven = (self.adata.uns[self.keys[kind]] for kind in ("differential", "drivers"))
        if described_contrast(tested) == described_contrast(driven):
            return None
        return described_contrast(driven).removesuffix(".")

    @property
    def title(self) -> str:
        """For a user who gave none."""
        for kind in ("pseudobulk_de", "differential", "drivers"):
            if kind in self.keys:
                contrast = self.adata.uns[self.keys[kind]]["params"]["contrast"]
                subject = (
                    "Genes that change" if contrast == "contrast" else f"Genes that change with {contrast}"
                )
                if self.other_comparison:
                    return f"{subject}, and drivers of {self.other_comparison}"
                return f"{subject}, in each cell type" if kind == "pseudobulk_de" else subject
        if "network" in self.keys:
            return f"How genes move together in {self.adata.n_obs:,} {self.samples.noun}s"
        return "Correlations from replicates"

    def _of(self, kinds: Sequence[str]) -> list[Finding]:
        present = [kind for kind in kinds if kind in self.keys]
        return [
            finding for kind in present for finding in _WORDS[kind](self.adata, self.keys[kind], self.names)
        ]

    @property
    def findings(self) -> list[Finding]:
        """What was found, and whether the samples are sound. A network leads only if it is alone."""
        return (self._of(_COMPARISONS) or self._of(_OF_NETWORK)) + words.sample_words(self.samples)

    @property
    def network_findings(self) -> list[Finding]:
        """What remains to be said of the network."""
        found = self._of(_OF_NETWORK) if self.keys.keys() & set(_COMPARISONS) else []
        test = self.keys.get("differential")
        if test and (self.has_network or "network" not in self.adata.uns[test]["params"]):
            found += words.connection_words(self.adata, test, self.names)
        return found

    def warnings(self) -> dict[str, list[str]]:
        """Those that bear on the "results", on the "input", and on the "network" alone."""
        adata = self.adata
        found: list[str] = []
        of_network: list[str] = []
        for key in self.keys.values():
            stored = adata.uns[key]
            for text in slots.stored_warnings(stored):
                (of_network if text in list(stored.get("network_warnings", ())) else found).append(text)
            changed = slots.changed_axes(adata, stored) if "fingerprint" in stored else []
            if changed:
                found.append(
                    f"The {' and '.join(changed)} were subset or changed after the analysis. "
                    "Counts are of what is left."
                )
        if self.samples.have_changed:
            found.append(
                "The values were changed after the test. Plots of samples show them as they are now."
            )
        shown = self.keys.values()
        others = [key for kind in _USUAL_KEYS for key in slots.keys_of(adata, kind) if key not in shown]
        if others:
            found.append(f"The results {listing(others, 20)} are not shown. Choose them with keys=.")
        by_subject = {
            "results": [text for text in found if not text.startswith(SKIPPED)],
            "input": [str(text) for text in adata.uns.get(slots.INPUT_WARNINGS, ())],
            "network": of_network if self.has_network else [],
        }
        return {subject: list(dict.fromkeys(texts)) for subject, texts in by_subject.items()}
