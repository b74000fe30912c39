"""Find the genes of sets among a study's genes, and say why if few are there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import either, option
from .._inputs.lookup import Genes, symbol_column, symbol_parts
from .._util import options
from .._util.messages import TooLittleDataError, info, listing, warn
from .identifiers import NAMES, kind_of, without_version
from .sets import GeneSets

# Of the sets' genes or the study's, whichever are fewer. Two species share a few percent of their symbols.
_FEW = 0.1


@dataclass(frozen=True)
class MatchedSets:
    """The sets of a usable size, among the genes that could have been in one."""

    names: Any
    genes: Ints  # their positions in `.var`
    labels: Any  # what to call each
    members: sparse.csr_matrix  # sets x genes, of ones


def checked_sizes(min_size: int, max_size: int) -> tuple[int, int]:
    """The limits on the size of a set."""
    smallest = options.whole("min_size", min_size, 1)
    return smallest, options.whole("max_size", max_size, smallest)


def _first_with_each_name(names: Any, genes: Ints) -> dict[str, int]:
    """For each name, the first of `genes` that has it."""
    found: dict[str, int] = {}
    for gene in genes.tolist():
        for part in sorted(symbol_parts(str(names[gene]))):
            found.setdefault(without_version(part), gene)
    return found


def match_sets(
    adata: AnnData,
    sets: GeneSets,
    genes: Ints,
    gene_symbols: str | None,
    sizes: tuple[int, int],
    preference: Floats | None = None,
) -> MatchedSets:
    """Match by the names of `genes` or by their symbols, whichever finds more.

    Of several probes of one gene, that with the largest `preference` stands for it. Counting each would take
    one gene for several.
    """
    if preference is not None:
        genes = genes[np.argsort(-preference, kind="stable")]
    known = Genes(adata, gene_symbols or symbol_column(adata))
    wanted = [without_version(name) for name in sets.genes]
    lookups = [
        _first_with_each_name(names, genes) for names in (known.symbols, known.names) if names is not None
    ]
    lookup = max(lookups, key=lambda each: len(each.keys() & wanted))

    background = np.unique(np.array(list(lookup.values()), dtype=np.int64))
    found = np.array([at for at, name in enumerate(wanted) if name in lookup], dtype=np.int64)
    places = np.searchsorted(background, [lookup[wanted[at]] for at in found])
    to_study = sparse.csr_matrix((np.ones(found.size), (found, places)), (len(wanted), background.size))
    members = (sets.members @ to_study).sign()
    n_members = np.diff(members.indptr)
    # A set of all genes has no others to be compared with.
    usable = (n_members >= sizes[0]) & (n_members <= min(sizes[1], background.size - 1))

    _check_match(list(lookup), wanted, n_members, usable.any(), sizes, has_symbols=known.symbols is not None)
    info(f"    {usable.sum():,} of {usable.size:,} sets have {sizes[0]} to {sizes[1]} of these genes")
    return MatchedSets(sets.names[usable], background, known.labels[background], members[usable])


def _check_match(
    ours: Sequence[str],
    theirs: Sequence[str],
    n_members: Ints,
    any_usable: bool,
    sizes: tuple[int, int],
    *,
    has_symbols: bool,
) -> None:
    n_found = len(set(ours).intersection(theirs))
    cause = _other_case(ours, theirs, n_found)
    if cause is None and n_found < _FEW * min(len(ours), len(theirs)):
        cause = _other_names(ours, theirs, has_symbols=has_symbols)
    if cause is not None:
        message = (
            f"Only {n_found:,} of the sets' {len(theirs):,} genes are among the {len(ours):,} here. {cause}"
        )
        if not any_usable:
            raise TooLittleDataError(message)
        warn(message)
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
        "capitals, and those of mouse are not. Use sets of your species, or convert the case yourself."
    )


def _other_names(ours: Sequence[str], theirs: Sequence[str], *, has_symbols: bool) -> str:
    our_kind = kind_of(ours)
    their_kind = kind_of(theirs)
    examples = (
        f"The genes here are named by {our_kind}, such as {listing(ours[:3])}, "
        f"and those of the sets by {their_kind}, such as {listing(theirs[:3])}."
    )
    if our_kind != NAMES and their_kind == NAMES and not has_symbols:
        remedy = either("Run pp.annotate_genes first, or pass gene_symbols=.", "Pass --annotation.")
    elif (our_kind == NAMES) != (their_kind == NAMES):
        remedy = (
            f"Use sets with the same kind of name, or name a column of such IDs in {option('gene_symbols')}."
        )
    else:
        remedy = "Are the sets of another species, or were these genes filtered out?"
    return f"{examples} {remedy}"
