"""Tell which organism a study's genes are of."""

from collections.abc import Iterable, Sequence

from .._core.base.wording import either, option, setting
from .._util.messages import listing, warn
from .identifiers import IDS_OF, NAMES, NUMBERS, OTHER_SPECIES, kind_of, without_version
from .shipped import ORTHOLOGUES_RELEASE, SYMBOLS_RELEASE, gene_table

HUMAN = "human"
_LATIN = {
    HUMAN: "homo sapiens",
    "mouse": "mus musculus",
    "rat": "rattus norvegicus",
    "zebrafish": "danio rerio",
    "fly": "drosophila melanogaster",
    "worm": "caenorhabditis elegans",
    "yeast": "saccharomyces cerevisiae",
}
ORGANISMS = tuple(_LATIN)
# What `.var["symbol_source"]` says of each one's table.
ORIGINS = {name: f"the {name} genes of {ORTHOLOGUES_RELEASE}" for name in ORGANISMS} | {
    HUMAN: SYMBOLS_RELEASE,
    "mouse": f"the mouse genes of {ORTHOLOGUES_RELEASE} and Ensembl",
}

# Nearly all real human Entrez IDs are in the table. This share is of those that chance would not put there.
_HUMAN_SHARE_OF_NUMBERS = 0.7
# The other tables lack the genes without an orthologue, which in yeast are over half.
_LEAST_SHARE = 0.2
# No ID is of two organisms, so real IDs are in one table. Row numbers are in several.
_MOST_IN_OTHER_TABLES = 0.05
# Mouse and rat share most symbols. One must have this many times the other's of its own, and a few more.
_CLEAR_LEAD = 4


class OrganismInDoubtError(ValueError):
    """The symbols could be of several."""


def not_shipped() -> str:
    """What to do about any other organism."""
    files = either("pp.annotate_genes", "--annotation")
    return (
        f"Genes are shipped for {', '.join(ORGANISMS[:-1])} and {ORGANISMS[-1]}. For another organism, give "
        f"its GTF or a table of symbols to {files}, and its own gene sets as a GMT file."
    )


def in_full(organism: str) -> str:
    """Such as "yeast (Saccharomyces cerevisiae)"."""
    return f"{organism} ({_LATIN[organism].capitalize()})"


def checked_organism(organism: str | None) -> str | None:
    """The usual name, from that or the Latin one."""
    if organism is None:
        return None
    plain = str(organism).casefold().replace("_", " ")
    for name, latin in _LATIN.items():
        if plain in (name, latin):
            return name
    raise ValueError(f"{option('organism')}: {organism!r} is not shipped. {not_shipped()}")


def _of_numbers(names: Sequence[str]) -> str | None:
    numbers = [name for name in names if name.isdecimal()]
    if max(map(int, numbers)) <= 2 * len(numbers):  # as dense as only row numbers are
        return None

    def share(organism: str) -> float:
        return sum(map(gene_table(organism).by_id.__contains__, numbers)) / len(numbers)

    # The rows that a filter has left are IDs as often as any numbers of their size.
    largest = max(map(int, numbers))
    by_chance = sum(name.isdecimal() and int(name) <= largest for name in gene_table(HUMAN).by_id) / largest
    if share(HUMAN) >= by_chance + _HUMAN_SHARE_OF_NUMBERS * (1 - by_chance):
        return HUMAN
    best = next((name for name in ORGANISMS[1:] if share(name) >= _LEAST_SHARE), None)
    return best if best and share(HUMAN) <= _MOST_IN_OTHER_TABLES * share(best) else None


def organism_of_ids(names: Sequence[str]) -> str | None:
    """None unless most of the names are the IDs of a shipped organism."""
    kind = kind_of(names)
    if kind == NUMBERS:
        return _of_numbers(names)
    return next((name for name, of_ids in IDS_OF.items() if kind == of_ids), None)


def _of_symbols(names: Sequence[str]) -> str | None:
    ours = set(names) - {""}
    if not ours or kind_of(sorted(ours)) != NAMES:
        return None
    found = {HUMAN: ours & gene_table(HUMAN).symbols}
    if len(found[HUMAN]) > len(ours) / 2:  # this spares reading the other tables
        return HUMAN
    # Only the mouse's table has genes without an orthologue, and would win by those.
    found |= {name: ours & gene_table(name).orthologues.keys() for name in ORGANISMS[1:]}
    best, second, *_ = sorted(found, key=lambda name: -len(found[name]))
    if len(ours & gene_table(best).symbols) < _LEAST_SHARE * len(ours):
        return None
    if len(found[best] - found[second]) < _CLEAR_LEAD * (len(found[second] - found[best]) + 1):
        raise OrganismInDoubtError(
            f"Symbols such as {listing(sorted(found[best])[:3])} could be of {best} or of {second}. "
            f"Say which, as in {setting('organism', best)}."
        )
    return best


def find_organism(columns: Iterable[Sequence[str]], given: str | None) -> str | None:
    """From some `columns` of names of the same genes. IDs overrule symbols, and must agree with the user."""
    plain = [[without_version(name) for name in names] for names in columns]
    for names in plain:
        found = organism_of_ids(names)
        if found is not None and given not in (None, found):
            raise ValueError(
                f"{option('organism')} is {given!r}, but IDs such as {listing(names[:3])} are of {found}."
            )
        if found is not None:
            return found
    if any(kind_of(names) == OTHER_SPECIES for names in plain):
        if given is not None:
            warn(f"{option('organism')} has no effect, since the genes have {OTHER_SPECIES}.")
        return None
    return given or next(filter(None, map(_of_symbols, plain)), None)
