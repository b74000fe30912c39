"""Find the genes of sets among a study's genes, and say why if few are there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import either, option, setting
from .._util import options
from .._util.messages import TooLittleDataError, counted, info, listing, notice, warn
from .identifiers import NAMES, OTHER_SPECIES, kind_of, without_version
from .organisms import HUMAN, in_full, not_shipped
from .sets import GeneSets
from .shipped import GO_CREDIT, gene_table
from .study_genes import Keys, StudyGenes

# Of the sets' genes or the study's, whichever are fewer. Two species share a few percent of their symbols.
_FEW = 0.1


@dataclass(frozen=True)
class MatchedSets:
    """The sets of a usable size, among the genes that could have been in one."""

    names: Any
    genes: Ints  # their positions in `.var`
    labels: Any  # what to call each
    members: sparse.csr_matrix  # sets x genes, of ones
    places: Ints  # for each gene of `.var`, the one of `genes` that stands for it, or -1
    organism: str | None
    orthologue_share: float | None  # of the study's genes that have one, if the sets came through those
    is_by_symbol: bool  # whether human sets were matched to another species by equal symbols alone
    unmatched: list[str]  # the genes that are in no set, and that the organism's table does not know


def summarize_matches(matches: Sequence[MatchedSets]) -> dict[str, Any]:
    """Log what the user should know of them, and return what a result records."""
    shares = [each.orthologue_share for each in matches if each.orthologue_share is not None]
    unmatched = list(dict.fromkeys(name for each in matches for name in each.unmatched))
    is_by_symbol = any(each.is_by_symbol for each in matches)
    if is_by_symbol:
        notice("The sets are human, and this species is not shipped. Its genes were matched by symbol alone.")
    if unmatched:
        notice(f"{counted(len(unmatched), 'gene')} matched no set and no known name: {listing(unmatched, 3)}")
    return {
        "organism": next((each.organism for each in matches), None),
        "orthologue_share": float(np.mean(shares)) if shares else None,
        "by_symbol": is_by_symbol or None,
        "n_unmatched": len(unmatched),
    }


def checked_sizes(min_size: int, max_size: int) -> tuple[int, int]:
    """The limits on the size of a set."""
    smallest = options.whole("min_size", min_size, 1)
    return smallest, options.whole("max_size", max_size, smallest)


class _Route(NamedTuple):
    """One way to spell both the study's genes and the sets'."""

    ours: Keys
    theirs: list[str]
    by_orthologue: bool = False

    def lookup(self, genes: Ints) -> dict[str, int]:
        """For each name, the first of `genes` that has it."""
        found: dict[str, int] = {}
        for gene in genes.tolist():
            for name in self.ours[gene]:
                found.setdefault(name, gene)
        return found

    def n_found(self, genes: Ints) -> int:
        return len(self.lookup(genes).keys() & self.theirs)


def _in_current_symbols(names: list[str], organism: str) -> list[str]:
    table = gene_table(organism)
    return [table.current(name) or name for name in names]


def _are_human(names: list[str]) -> bool:
    return sum(gene_table(HUMAN).current(name) is not None for name in names) > len(names) / 2


def _routes(study: StudyGenes, sets: GeneSets) -> Iterator[_Route]:
    """The plainest first."""
    wanted = [without_version(name) for name in sets.genes]
    is_foreign = study.organism not in (None, HUMAN)
    # Equal symbols in two organisms are often chance, and the shipped sets are known to be human.
    if not (is_foreign and sets.origin == GO_CREDIT):
        yield from (_Route(keys, wanted) for keys in study.as_written)
        if study.organism is not None:
            yield _Route(study.by_current_symbol, _in_current_symbols(wanted, study.organism))
    if is_foreign and _are_human(wanted):
        yield _Route(study.by_orthologue, _in_current_symbols(wanted, HUMAN), by_orthologue=True)
    if study.is_of_other_species and _are_human(wanted):
        in_capitals = [[name.upper() for name in names] for names in study.as_written[0]]
        yield _Route(in_capitals, [name.upper() for name in wanted])


def _unmatched(study: StudyGenes, route: _Route, genes: Ints) -> Ints:
    """Of the `genes`, those that are in no set and that the organism's table does not know."""
    in_sets = set(route.theirs)
    found = [gene for gene in np.sort(genes).tolist() if in_sets.isdisjoint(route.ours[gene])]
    if study.organism is not None:
        symbols = gene_table(study.organism).symbols
        found = [gene for gene in found if symbols.isdisjoint(study.by_current_symbol[gene])]
    return np.array(found, np.int64)


def match_sets(
    study: StudyGenes, sets: GeneSets, genes: Ints, sizes: tuple[int, int], preference: Floats | None = None
) -> MatchedSets:
    """Match `genes` by whichever of their names finds most; or through their orthologues, if that does.

    Of several probes of one gene, that with the largest `preference` stands for it. Counting each would take
    one gene for several. The same goes for paralogues that share an orthologue.
    """
    if preference is not None:
        genes = genes[np.argsort(-preference, kind="stable")]
    route = max(_routes(study, sets), key=lambda each: each.n_found(genes))
    lookup = route.lookup(genes)
    wanted = route.theirs

    background = np.unique(np.array(list(lookup.values()), dtype=np.int64))
    found = np.array([at for at, name in enumerate(wanted) if name in lookup], dtype=np.int64)
    columns = np.searchsorted(background, [lookup[wanted[at]] for at in found])
    to_study = sparse.csr_matrix((np.ones(found.size), (found, columns)), (len(wanted), background.size))
    members = (sets.members @ to_study).sign()
    n_members = np.diff(members.indptr)
    # A set of all genes has no others to be compared with.
    usable = (n_members >= sizes[0]) & (n_members <= min(sizes[1], background.size - 1))
    unmatched = study.known.labels[_unmatched(study, route, genes)].tolist()
    if route.by_orthologue and len(unmatched) > (1 - _FEW) * genes.size and not usable.any():
        raise TooLittleDataError(
            f"These genes, such as {listing(unmatched[:3])}, "
            f"are not those of {in_full(str(study.organism))}. {not_shipped()}"
        )
    _check_match(study, list(lookup), wanted, n_members, usable.any(), sizes)

    named = [gene for gene in genes.tolist() if route.ours[gene]]
    places = np.full(len(route.ours), -1)
    places[named] = np.searchsorted(background, [lookup[route.ours[gene][0]] for gene in named])
    places[background] = np.arange(background.size)
    share = len(named) / genes.size if route.by_orthologue else None
    if share is not None:
        info(f"    the sets are human, and {share:.0%} of these {study.organism} genes have an orthologue")
    info(f"    {usable.sum():,} of {usable.size:,} sets have {sizes[0]} to {sizes[1]} of these genes")
    return MatchedSets(
        names=sets.names[usable],
        genes=background,
        labels=study.known.labels[background],
        members=members[usable],
        places=places,
        organism=study.organism,
        orthologue_share=share,
        is_by_symbol=study.is_of_other_species and _are_human(wanted),
        unmatched=unmatched,
    )


def _check_match(
    study: StudyGenes,
    ours: list[str],
    theirs: list[str],
    n_members: Ints,
    any_usable: bool,
    sizes: tuple[int, int],
) -> None:
    n_found = len(set(ours).intersection(theirs))
    cause = _other_case(ours, theirs, n_found)
    if cause is None and n_found < _FEW * min(len(ours), len(theirs)):
        cause = _other_names(ours, theirs, has_symbols=study.known.symbols is not None)
    if cause is not None and study.doubt is not None and _are_human(theirs):
        raise study.doubt
    if cause is not None:
        message = (
            f"Only {n_found:,} of the sets' {len(theirs):,} genes are among the {len(ours):,} here. {cause}"
        )
        if not any_usable:
            raise TooLittleDataError(message)
        warn(message, topic="unmatched sets")
    elif not any_usable:
        raise TooLittleDataError(
            f"The sets have {n_members.min()} to {n_members.max()} of these {len(ours):,} genes. A set needs "
            f"{sizes[0]} to {sizes[1]}, and must leave some genes out. "
            f"Change {option('min_size')} or {option('max_size')}."
        )


def _other_case(ours: Sequence[str], theirs: Sequence[str], n_found: int) -> str | None:
    """The cause, if more genes differ only in letter case than match."""
    by_folded = {name.casefold(): name for name in ours}
    exact = set(ours)
    near = [name for name in theirs if name not in exact and name.casefold() in by_folded]
    if len(near) <= n_found:
        return None
    return (
        f"Another {len(near):,} differ only in letter case, as {near[0]!r} in the sets does from "
        f"{by_folded[near[0].casefold()]!r} here. The sets may be of another species: human symbols are in "
        f"capitals, and those of mouse are not. Use your species' own sets, or say which it is "
        f"with {setting('organism')}."
    )


def _other_names(ours: Sequence[str], theirs: Sequence[str], *, has_symbols: bool) -> str:
    our_kind = kind_of(ours)
    their_kind = kind_of(theirs)
    examples = (
        f"The genes here are named by {our_kind}, such as {listing(ours[:3])}, "
        f"and those of the sets by {their_kind}, such as {listing(theirs[:3])}."
    )
    if our_kind == OTHER_SPECIES:
        remedy = not_shipped()
    elif our_kind != NAMES and their_kind == NAMES and not has_symbols:
        remedy = either("Run pp.annotate_genes first, or pass gene_symbols=.", "Pass --annotation.")
    elif (our_kind == NAMES) != (their_kind == NAMES):
        remedy = (
            f"Use sets with the same kind of name, or name a column of such IDs in {option('gene_symbols')}."
        )
    else:
        remedy = f"Are the sets of another species, or were these genes filtered out? {not_shipped()}"
    return f"{examples} {remedy}"
