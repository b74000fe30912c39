"""What each result found and how far to trust it, in plain words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.base.graphs import n_edges
from .._inputs.lookup import Genes, symbol_column
from .._store import slots
from .._store.correp import stored_correlations
from .._store.differential import differential_columns, directions, has_one_effect, overall_verdict
from .._store.drivers import ranked_drivers
from .._store.modules import stored_members
from .._store.network import DOUBTFUL, MANY_BY_CHANCE
from .._store.rewiring import stored_changes
from .._util.messages import counted
from ..tl._calls import largest_pfer_pvalue


class Finding(NamedTuple):
    """A result, and its error rate or limit."""

    found: str
    trust: str
    doubtful: bool = False


def _false_calls(params: Mapping[str, Any], n_called: int, n_tested: int) -> str:
    """What the rule for calls allows."""
    if params["correction"] == "fdr_bh":
        expected = params["alpha"] * n_called
        return f"Up to {params['alpha']:.0%} of the calls, about {expected:,.0f}, are expected to be false."
    expected = n_tested * largest_pfer_pvalue(params["max_false"], n_tested)
    return f"The threshold allows {expected:.3g} false calls on average."


def _expression_finding(tests: pd.DataFrame, stored: Mapping[str, Any]) -> Finding:
    n_called = tests["de"].sum()
    n_tested = tests["de_pval"].count()
    found = f"{n_called:,} of {counted(n_tested, 'gene')} are differentially expressed (DE)"
    if n_called and has_one_effect(stored):
        ways = directions(tests)
        found += f": {(ways == 'up').sum():,} up and {(ways == 'down').sum():,} down"
    direction = stored["params"].get("direction", "")
    return Finding(f"{found}. {direction}".strip(), _false_calls(stored["params"], n_called, n_tested))


def _connection_finding(tests: pd.DataFrame, stored: Mapping[str, Any]) -> Finding:
    n_called = tests["dc"].sum()
    n_tested = tests["dc_pval"].count()
    if not n_tested:
        return Finding(
            "No gene was tested for differential connection (DC).",
            "That needs a network: from some tens of samples, or from a reference.",
        )
    trust = [
        "These genes moved otherwise than their few neighbours predict; "
        "it does not mean that an edge changed.",
        "The error rate of DC holds only if no gene changes. Real changes leak into other genes' calls,",
        "so read the drivers for the genes that moved on their own.",
    ]
    n_alone = (tests["dc"] & (tests["n_neighbors"] == 0)).sum()
    if n_alone:
        trust.append(f"Of them, {n_alone:,} have no neighbour, so DC says no more than DE.")
    found = f"{n_called:,} of {counted(n_tested, 'gene')} are differentially connected (DC)."
    return Finding(found, " ".join(trust))


def differential_words(adata: AnnData, key: str) -> list[Finding]:
    """DE, DC and the overall test."""
    tests = differential_columns(adata, key)
    stored = adata.uns[key]
    overall = Finding(
        f"{stored['params']['contrast']}: {overall_verdict(stored)}.",
        "This asks whether any gene differs. Tests of single genes do not depend on it.",
    )
    return [overall, _expression_finding(tests, stored), _connection_finding(tests, stored)]


def driver_words(adata: AnnData, key: str) -> list[Finding]:
    """The genes that the others do not explain."""
    table = ranked_drivers(adata, key)
    params = adata.uns[key]["params"]
    n_called = table["called"].sum()
    n_tested = table["pval"].count()
    found = f"{n_called:,} of {counted(n_tested, 'gene')} are candidate drivers ({params['contrast']})"
    if n_called:
        labels = Genes(adata, symbol_column(adata)).labels[table.index[table["called"]]]
        found += f", led by {', '.join(labels[:3])}"
    meaning = (
        "All the other genes together cannot explain their shifts. That suggests a cause, and proves none."
    )
    return [Finding(f"{found}.", f"{_false_calls(params, n_called, n_tested)} {meaning}")]


def network_words(adata: AnnData, key: str) -> list[Finding]:
    """The edges, and how many are chance."""
    stored = slots.record(adata, key, "network")
    count = n_edges(sparse.csr_matrix(slots.read(adata, "varp", key, "graph", "tl.graph")))
    n_genes = slots.read(adata, "var", key, "included", "tl.graph").sum()
    found = f"The network has {counted(count, 'edge')} among {counted(n_genes, 'gene')}"
    if not count:
        return [Finding(f"{found}.", f"These {adata.n_obs:,} samples show no link between genes.", True)]
    qvalues = adata.varp.get(slots.name(key, "edge_qval"))
    if qvalues is not None:
        found += f"; {(sparse.triu(qvalues).data <= DOUBTFUL).sum():,} have q ≤ {DOUBTFUL}"
    of_direct = adata.varp.get(slots.name(key, "edge_qval_direct"))
    if of_direct is not None:
        found += f", and {(sparse.triu(of_direct).data <= DOUBTFUL).sum():,} of those are direct"

    share = stored.get("chance_share", np.nan)
    if np.isnan(share):
        was_given = stored["params"]["graph"] == "given"
        return [Finding(f"{found}.", "The graph was given." if was_given else "Its error rate is unknown.")]
    how_many = "Under 1%" if share < 0.01 else f"About {share:.0%}"
    if "fdr" in stored["params"]:
        how_many = f"At most {stored['params']['fdr']:.0%}"
    trust = [f"{how_many} of the edges are estimated to be chance."]
    if share > MANY_BY_CHANCE:
        trust.append(f"Believe only those with q ≤ {DOUBTFUL}.")
    elif qvalues is not None and "fdr" not in stored["params"]:
        trust.append("The q-values are stricter: they also doubt edges that few samples carry.")
    if of_direct is not None and not stored["params"].get("direct"):
        trust.append("An edge that is not direct may join two genes that only follow a third.")
    trust.append("A batch or other factor that the design leaves out can link genes too, and is not counted.")
    return [Finding(f"{found}.", " ".join(trust), doubtful=bool(share > MANY_BY_CHANCE))]


def module_words(adata: AnnData, key: str) -> list[Finding]:
    """The modules."""
    members = stored_members(adata, key)
    if members.empty:
        return [Finding("There are no modules.", "No set of genes moves together beyond chance.")]
    found = f"{len(members):,} genes form {counted(members['module'].nunique(), 'module')}."
    return [Finding(found, "Each has a core that chance cannot explain. Its fringe has no error rate.")]


def rewiring_words(adata: AnnData, key: str) -> list[Finding]:
    """The changed pairs."""
    n_pairs = stored_changes(adata, key).values["called"].sum()
    stored = adata.uns[key]
    alpha = stored["params"]["alpha"]
    n_genes = (slots.read(adata, "var", key, "qval", "tl.rewiring") <= alpha).sum()
    found = (
        f"Between {' and '.join(stored['levels'])}, correlation changes in {counted(n_pairs, 'pair')}, "
        f"and throughout for {counted(n_genes, 'gene')} (whole network: p = {stored['pval']:.2g})."
    )
    trust = "Under about 100 samples a group, only large changes can be found."
    if n_pairs or n_genes:
        trust = f"Up to {alpha:.0%} of these calls are expected to be false. {trust}"
    return [Finding(found, trust)]


def _upper_entries(matrix: Any) -> Floats:
    return sparse.triu(matrix, 1).data if sparse.issparse(matrix) else matrix[np.triu_indices_from(matrix, 1)]


def correp_words(adata: AnnData, key: str) -> list[Finding]:
    """The correlations from replicates."""
    axis, _ = stored_correlations(adata, key)
    n_used = (slots.read(adata, axis, key, "n_replicates", "tl.correp") > 0).sum()
    noun = "gene" if axis == "var" else "sample"
    across = counted(adata.n_obs, "condition") if axis == "var" else "the genes"
    found = f"{counted(n_used, noun)} were correlated across {across}, from their replicates"
    trust = "The correlations were not tested."
    adjusted = getattr(adata, f"{axis}p").get(slots.name(key, "padj"))
    if adjusted is not None:
        found += f"; {counted((_upper_entries(adjusted) <= 0.05).sum(), 'pair')} have an adjusted p ≤ 0.05"
        trust = "Up to 5% of those pairs are expected to be false."
    reliability = slots.read(adata, axis, key, "reliability", "tl.correp").dropna()
    if reliability.size:
        trust += f" Two replicates of a typical {noun} correlate at {reliability.median():.2f}."
    return [Finding(f"{found}.", trust)]


WORDS = {
    "differential": differential_words,
    "drivers": driver_words,
    "network": network_words,
    "modules": module_words,
    "rewiring": rewiring_words,
    "correp": correp_words,
}
