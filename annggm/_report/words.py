"""What each result found and how far to trust it, in plain words."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._store import slots
from .._store.correp import stored_correlations
from .._store.differential import differential_columns, directions, overall_verdict
from .._store.modules import stored_members
from .._store.network import DOUBTFUL, MANY_BY_CHANCE
from .._store.rewiring import stored_changes


class Finding(NamedTuple):
    """A result, and its error rate or limit."""

    found: str
    trust: str
    doubtful: bool = False


def counted(count: int, noun: str) -> str:
    """Such as "1 gene" and "1,200 genes"."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def differential_words(adata: AnnData, key: str) -> list[Finding]:
    """DE, DC and the overall test."""
    tests, stored = differential_columns(adata, key), adata.uns[key]
    params, ways = stored["params"], directions(tests)

    def allowed(test: str) -> str:
        if params["correction"] == "fdr_bh":
            expected = params["alpha"] * tests[test].sum()
            return (
                f"Up to {params['alpha']:.0%} of the calls, about {expected:,.0f}, are expected to be false."
            )
        expected = min(params["max_false"], 0.05 * tests[f"{test}_pval"].count())
        return f"The threshold allows {expected:.3g} false calls on average."

    def calls(test: str, name: str) -> str:
        tested = counted(tests[f"{test}_pval"].count(), "gene")
        return f"{tests[test].sum():,} of {tested} are differentially {name} ({test.upper()})"

    split = f": {(ways == 'up').sum():,} up and {(ways == 'down').sum():,} down"
    split *= bool(tests["de"].any() and not np.isnan(stored["effect_scale"]))
    overall = f"{params['contrast']}: {overall_verdict(stored)}."
    findings = [
        Finding(overall, "This asks whether any gene differs. Tests of single genes do not depend on it."),
        Finding(f"{calls('de', 'expressed')}{split}.", allowed("de")),
    ]
    if not tests["dc_pval"].count():
        remedy = "That needs a network: from some tens of samples, or from a reference."
        return [*findings, Finding("No gene was tested for differential connection (DC).", remedy)]
    limit = (
        "These genes moved otherwise than their neighbours predict; it does not mean that an edge changed."
    )
    if alone := int((tests["dc"] & (tests["n_neighbors"] == 0)).sum()):
        limit += f" Of them, {alone:,} have no neighbour, so DC says no more than DE."
    return [*findings, Finding(f"{calls('dc', 'connected')}.", f"{allowed('dc')} {limit}")]


def network_words(adata: AnnData, key: str) -> list[Finding]:
    """The edges, and how many are chance."""
    stored = slots.record(adata, key, "network")
    n_edges = sparse.csr_matrix(slots.read(adata, "varp", key, "graph", "tl.graph")).nnz // 2
    n_genes = slots.read(adata, "var", key, "included", "tl.graph").sum()
    found, share = (
        f"The network has {counted(n_edges, 'edge')} among {counted(n_genes, 'gene')}",
        stored.get("chance_share", np.nan),
    )
    if not n_edges:
        return [Finding(f"{found}.", f"These {adata.n_obs:,} samples show no link between genes.", True)]
    if (qvalues := adata.varp.get(slots.name(key, "edge_qval"))) is not None:
        found += f"; {(sparse.triu(qvalues).data <= DOUBTFUL).sum():,} have q ≤ {DOUBTFUL}"
    if np.isnan(share):
        trust = (
            "The graph was given." if stored["params"]["graph"] == "given" else "Its error rate is unknown."
        )
        return [Finding(f"{found}.", trust)]
    trust = f"{'Under 1%' if share < 0.01 else f'About {share:.0%}'} of the edges are estimated to be chance."
    if share > MANY_BY_CHANCE:
        trust += f" Believe only those with q ≤ {DOUBTFUL}."
    elif qvalues is not None and "fdr" not in stored["params"]:
        trust += (
            " The q-values are stricter: they also doubt indirect edges, and those that few samples carry."
        )
    trust += " A batch or other factor that the design leaves out can link genes too, and is not counted."
    return [Finding(f"{found}.", trust, bool(share > MANY_BY_CHANCE))]


def module_words(adata: AnnData, key: str) -> list[Finding]:
    """The modules."""
    members = stored_members(adata, key)
    if members.empty:
        return [Finding("There are no modules.", "No set of genes moves together beyond chance.")]
    found = f"{len(members):,} genes form {counted(members['module'].nunique(), 'module')}."
    return [Finding(found, "Each has a core that chance cannot explain. Its fringe has no error rate.")]


def rewiring_words(adata: AnnData, key: str) -> list[Finding]:
    """The changed pairs."""
    called, stored = stored_changes(adata, key).values["called"].sum(), adata.uns[key]
    alpha, groups = stored["params"]["alpha"], " and ".join(stored["levels"])
    n_genes = (slots.read(adata, "var", key, "qval", "tl.rewiring") <= alpha).sum()
    found = (
        f"Between {groups}, correlation changes in {counted(called, 'pair')}, and throughout for "
        f"{counted(n_genes, 'gene')} (whole network: p = {stored['pval']:.2g})."
    )
    trust = f"Up to {alpha:.0%} of these calls are expected to be false. " * bool(called or n_genes)
    return [Finding(found, trust + "Under about 100 samples a group, only large changes can be found.")]


def correp_words(adata: AnnData, key: str) -> list[Finding]:
    """The correlations from replicates."""
    axis, _ = stored_correlations(adata, key)
    used = slots.read(adata, axis, key, "n_replicates", "tl.correp") > 0
    noun, across = ("gene", counted(adata.n_obs, "condition")) if axis == "var" else ("sample", "the genes")
    found = f"{counted(used.sum(), noun)} were correlated across {across}, from their replicates"
    trust = "The correlations were not tested."
    if (adjusted := getattr(adata, f"{axis}p").get(slots.name(key, "padj"))) is not None:
        values = (
            sparse.triu(adjusted, 1).data
            if sparse.issparse(adjusted)
            else adjusted[np.triu_indices_from(adjusted, 1)]
        )
        found += f"; {counted((values <= 0.05).sum(), 'pair')} have an adjusted p ≤ 0.05"
        trust = "Up to 5% of those pairs are expected to be false."
    if (reliability := slots.read(adata, axis, key, "reliability", "tl.correp").dropna()).size:
        trust += f" Two replicates of a typical {noun} correlate at {reliability.median():.2f}."
    return [Finding(f"{found}.", trust)]


WORDS = {
    "differential": differential_words,
    "network": network_words,
    "modules": module_words,
    "rewiring": rewiring_words,
    "correp": correp_words,
}
