"""What each result found and how far to trust it, in plain words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.base.graphs import degrees, n_edges
from .._de.calls import largest_pfer_pvalue
from .._inputs.lookup import Genes
from .._store import slots
from .._store.gene_sets import distinct_sets
from .._store.gene_tables import directions
from .._store.modules import stored_members
from .._store.network import DOUBTFUL, MANY_BY_CHANCE
from .._store.partners import PartnersView
from .._store.records import CorrepRecord, ModulesRecord, NetworkRecord, PartnersRecord, RewiringRecord
from .._store.results import Result, StoredTest
from .._store.rewiring import stored_changes
from .._util.messages import agreeing, counted
from .chapters import Chapter
from .network import is_chance
from .samples import Samples

N_NAMED = 8
_N_SETS_NAMED = 3


class Named(NamedTuple):
    """Genes, sets or comparisons that a finding names.

    A click on one opens the chapter with its title, or stays in the present one if that is None.
    """

    lead: str
    labels: list[str]
    titles: Sequence[str | None]
    kind: str = "gene"
    genes: Sequence[int] = ()  # their positions


class Finding(NamedTuple):
    """A result, and its error rate or limit."""

    found: str
    trust: str
    doubtful: bool = False
    named: Sequence[Named] = ()
    details: Sequence[str] = ()  # lesser lines, which follow the names


def _false_calls(result: Result, n_called: int, n_tested: int) -> str:
    """What the rule for calls allows."""
    if result.correction == "fdr_bh":
        n_false = round(result.alpha * n_called)
        how_many = f", about {n_false:,}," if n_false else ""
        return f"Up to {100 * result.alpha:g}% of the calls{how_many} are expected to be false."
    expected = n_tested * largest_pfer_pvalue(result.max_false, n_tested)
    return f"About {expected:.2g} would pass by chance."


def named_genes(lead: str, names: Genes, positions: Any, titles: Any = None) -> list[Named]:
    """The first few, with one probe of each gene. Each may have the title of its own chapter."""
    by_label = pd.DataFrame({"gene": np.asarray(positions), "title": titles}, names.labels[positions])
    first = by_label[~by_label.index.duplicated()].head(N_NAMED)
    named = Named(lead, first.index.tolist(), first["title"].tolist(), genes=first["gene"].tolist())
    return [named] if len(first) else []


def are(count: int) -> str:
    """The verb that goes with a count."""
    return agreeing(count, "is", "are")


def _up_and_down(effects: pd.Series, members: Any) -> str:
    if not members.any() or effects.isna().all():
        return ""
    return f": {(effects[members] > 0).sum():,} up and {(effects[members] < 0).sum():,} down"


def by_how_much(test: StoredTest) -> str:
    """The fold change that the calls exceed, to follow a verb; or "" if they were tested against none."""
    return f" by {test.result.threshold}" if test.result.min_effect else ""


def differential_words(chapter: Chapter, names: Genes) -> Finding:
    """How many genes change, which way, and which lead. One count leads, and any other is a detail."""
    test = chapter.test
    assert test is not None
    genes = chapter.genes
    main, *others = chapter.lists
    called = genes["de"].to_numpy()
    where = "" if test.group is None else f" in {test.group}"
    found = (
        f"{called.sum():,} of {counted(genes['de_pval'].count(), test.result.noun)} {are(called.sum())} "
        f"differentially expressed{by_how_much(test)}{where} ({test.contrast})"
        f"{_up_and_down(genes['effect'], called)}. {main.rule}"
    )
    trust = [direction_words(test), f"These {test.result.noun}s are counted {main.where}."]
    is_chance = called.sum() <= main.expected_false
    if is_chance and called.any():
        trust.append("So few are no finding.")
    if is_chance and test.group is not None:
        size = test.result.summary(test.comparison, test.group).iloc[0]
        cells = f"{counted(size['n_cells'], 'cell')} in {counted(size['n_samples'], 'sample')}"
        trust.append(f"The type had {cells}, and few cells can hide a real response.")
    details = []
    for other in others:
        count = other.members.sum()
        details.append(
            f"{other.where[0].upper()}{other.where[1:]}, where {other.promise}, "
            f"there {are(count)} {count:,}{_up_and_down(genes['effect'], other.members)}."
        )

    ways = directions(genes)
    leads = {"Up": ways == "up", "Down": ways == "down"} if test.is_signed else {"Leading genes": called}
    named = [each for lead, chosen in leads.items() for each in named_genes(lead, names, genes.index[chosen])]
    return Finding(found, " ".join(trust).strip(), bool(is_chance), named, details)


def connection_words(test: StoredTest) -> list[Finding]:
    """DC, if it was tested."""
    tests = test.table
    n_tested = tests["dc_pval"].count()
    if not n_tested:
        return []
    trust = [
        (
            "These genes moved more or less than their few neighbours predict, which does not mean that an "
            "edge changed."
        ),
        "A gene that moved can get its neighbours called too, so the error rate of DC is only a guide.",
        "The drivers are a better guide to the genes that moved on their own.",
    ]
    n_alone = (tests["dc"] & (tests["n_neighbors"] == 0)).sum()
    if n_alone:
        alone = f"{n_alone:,} {agreeing(n_alone, 'has', 'have')} no neighbour"
        trust.append(f"Of these genes, {alone}, so that DC says no more than DE.")
    n_called = tests["dc"].sum()
    found = f"{n_called:,} of {counted(n_tested, 'gene')} {are(n_called)} differentially connected (DC)."
    return [Finding(found, " ".join(trust))]


def driver_words(chapter: Chapter, names: Genes) -> Finding:
    """The genes that the others do not explain."""
    test = chapter.drivers
    assert test is not None
    table = chapter.driver_table
    n_called = table["called"].sum()
    n_tested = table["pval"].count()
    named = named_genes("Drivers", names, table.index[table["called"]])
    contrast = f" ({test.described.removesuffix('.')})"
    if chapter.drivers_lead:
        among = f"{n_called:,} {agreeing(n_called, 'candidate', 'candidates')} among {n_tested:,} genes"
        found = f"{named[0].labels[0]} is the likeliest driver{contrast}: the first of {among}"
    else:
        what = agreeing(n_called, "is a candidate driver", "are candidate drivers")
        found = f"{n_called:,} of {counted(n_tested, 'gene')} {what}"
        found += contrast if chapter.test is None or chapter.other_comparison else ""
        found += f", led by {named[0].labels[0]}" if n_called else ""
    trust = [
        "A driver moved in a way that all the other genes together cannot explain.",
        "That suggests a cause, and proves none.",
        _false_calls(test.result, n_called, n_tested),
    ]
    return Finding(f"{found}.", " ".join(trust), named=named)


def set_words(chapter: Chapter) -> Finding:
    """The gene sets that respond; or if none does, those that come closest."""
    assert chapter.sets is not None
    table = chapter.set_table
    alpha = chapter.sets.result.alpha
    n_called = table["called"].sum()
    found = f"{n_called:,} of {counted(len(table), 'gene set')} changed more than the other genes."
    distinct = distinct_sets(table)
    called = distinct.query("called")
    trust = f"Up to {100 * alpha:g}% of them are expected to be false. "
    trust += "Sets share genes, so many tell the same story."
    if not n_called:
        closest = table["padj"].min()
        trust = f"None passes at an FDR of {alpha:g}. The closest has {closest:.2g}, and may be chance."
        leads = {"Closest, but not passing": distinct}
    elif called["effect"].isna().all():
        leads = {"Sets": called}
    else:
        leads = {"Up": called.query("effect > 0"), "Down": called.query("effect < 0")}
    first = {lead: part.index[:_N_SETS_NAMED].tolist() for lead, part in leads.items() if len(part)}
    named = [Named(lead, sets, [chapter.title] * len(sets), "set") for lead, sets in first.items()]
    return Finding(found, trust, named=named)


def sample_words(samples: Samples) -> list[Finding]:
    """Whether any sample looks wrong."""
    if samples.flags is None:
        return []
    flagged = [f"{name} {flag}" for name, flag in zip(samples.names, samples.flags, strict=True) if flag]
    return [flag_words(flagged, len(samples.names))]


def flag_words(flagged: Sequence[str], n_checked: int) -> Finding:
    """From a phrase for each sample that has a flag."""
    if not flagged:
        return Finding(
            f"None of the {n_checked:,} samples is flagged.",
            (
                "Each was checked for being an outlier and, where groups clearly differ, for sitting with "
                "another group."
            ),
        )
    more = f"; and {len(flagged) - N_NAMED:,} more" if len(flagged) > N_NAMED else ""
    trust = f"{'; '.join(flagged[:N_NAMED])}{more}. The results include every sample, so check these first."
    verb = agreeing(len(flagged), "needs", "need")
    return Finding(f"{len(flagged):,} of {n_checked:,} samples {verb} a look.", trust, doubtful=True)


def network_words(record: NetworkRecord) -> Finding:
    """The edges, and how many are chance."""
    adata = record.adata
    key = record.key
    if is_chance(adata, key):
        found = (
            f"These {adata.n_obs:,} samples show no links between genes beyond chance, so no network is "
            "drawn."
        )
        return Finding(found, "")
    count = n_edges(sparse.csr_matrix(slots.read(adata, "varp", key, "graph", "tl.graph")))
    n_genes = slots.read(adata, "var", key, "included", "tl.graph").sum()
    found = f"The network has {counted(count, 'edge')} among {counted(n_genes, 'gene')}"
    trust = ["An edge joins two genes that rise and fall together, beyond what the design explains."]
    qvalues = adata.varp.get(slots.name(key, "edge_qval"))
    of_direct = adata.varp.get(slots.name(key, "edge_qval_direct"))
    share = record.chance_share
    if qvalues is not None:
        n_linked = (sparse.triu(qvalues).data <= DOUBTFUL).sum()
        how_many = "all" if n_linked == count > 1 else f"{n_linked:,}"
        found += f"; {how_many} {are(n_linked)} beyond chance (q ≤ {DOUBTFUL})"
    elif np.isnan(share):
        trust.append("The graph was given." if record.is_given else "Its error rate is unknown.")
    else:
        how_many = "Under 1%" if share < 0.01 else f"About {share:.0%}"
        trust.append(f"{how_many} of the edges are estimated to be chance.")
    if of_direct is not None:
        n_direct = (sparse.triu(of_direct).data <= DOUBTFUL).sum()
        found += f", and {n_direct:,} of those {are(n_direct)} direct"
        trust.append("It is direct if no other gene explains it.")
    trust.append("A batch or other factor that the design leaves out can link genes too.")
    return Finding(f"{found}.", " ".join(trust), doubtful=bool(qvalues is None and share > MANY_BY_CHANCE))


def partner_words(record: PartnersRecord) -> Finding:
    """The pairs that pass."""
    view = PartnersView(record.adata, record.key)
    view.keep_edges(DOUBTFUL)
    count = n_edges(view.graph)
    what = "Partners go together beyond the broad trends that most genes follow."
    if not count:
        return Finding(f"No two genes are partners beyond chance (q ≤ {DOUBTFUL}).", what)
    n_genes = np.count_nonzero(degrees(view.graph))
    found = (
        f"{n_genes:,} of {view.included.size:,} genes have a partner, "
        f"in {counted(count, 'pair')} beyond chance (q ≤ {DOUBTFUL})."
    )
    return Finding(found, f"{what} Pairs among either gene's {record.n_partners} closest are counted.")


def module_words(record: ModulesRecord) -> Finding:
    """The modules."""
    members = stored_members(record.adata, record.key)
    if members.empty:
        return Finding("There are no modules.", "No set of genes moves together beyond chance.")
    found = f"{len(members):,} genes form {counted(members['module'].nunique(), 'module')}."
    trust = (
        "A module is a set of genes that move together. "
        "Chance cannot explain its core, but the genes at its fringe are uncertain."
    )
    return Finding(found, trust)


def rewiring_words(record: RewiringRecord) -> Finding:
    """The changed pairs."""
    n_pairs = stored_changes(record.adata, record.key).values["called"].sum()
    pairs = counted(n_pairs, "pair") if n_pairs else "no single pair"
    alpha = record.alpha
    n_genes = (slots.read(record.adata, "var", record.key, "qval", "tl.rewiring") <= alpha).sum()
    found = f"Between {' and '.join(record.levels)}, the correlation changes in {pairs} of genes" + (
        f", and many correlations change for {counted(n_genes, 'gene')}." if n_genes else "."
    )
    trust = (
        f"The test for any change in the network gives p = {record.pval:.2g}. "
        "With fewer than about 100 samples a group, only large changes can be found."
    )
    if n_pairs or n_genes:
        trust = f"Up to {100 * alpha:g}% of these calls are expected to be false. {trust}"
    return Finding(found, trust)


def _upper_entries(matrix: Any) -> Floats:
    return sparse.triu(matrix, 1).data if sparse.issparse(matrix) else matrix[np.triu_indices_from(matrix, 1)]


def correp_words(record: CorrepRecord) -> Finding:
    """The correlations from replicates."""
    adata = record.adata
    key = record.key
    axis = record.axis
    n_used = (slots.read(adata, axis, key, "n_replicates", "tl.correp") > 0).sum()
    noun = "gene" if axis == "var" else "sample"
    across = counted(adata.n_obs, "condition") if axis == "var" else "the genes"
    found = f"{counted(n_used, noun)} were correlated across {across}, from their replicates"
    trust = "The correlations were not tested."
    adjusted = getattr(adata, f"{axis}p").get(slots.name(key, "padj"))
    if adjusted is not None:
        n_pairs = (_upper_entries(adjusted) <= 0.05).sum()
        found += f"; {counted(n_pairs, 'pair')} {agreeing(n_pairs, 'has', 'have')} an adjusted p ≤ 0.05"
        trust = "Up to 5% of those pairs are expected to be false."
    reliability = slots.read(adata, axis, key, "reliability", "tl.correp").dropna()
    if reliability.size:
        trust += f" Two replicates of a typical {noun} correlate at {reliability.median():.2f}."
    return Finding(f"{found}.", trust)


def direction_words(test: StoredTest) -> str:
    """What "up" means."""
    direction = test.direction or ""
    return direction.replace("A positive effect means", "Up means") if test.level is not None else direction
