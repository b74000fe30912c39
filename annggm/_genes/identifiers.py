"""Tell what kind of name a gene has."""

import re
from collections import Counter
from collections.abc import Sequence

# Only these are known to carry a version. Elsewhere, as in C. elegans, Y74C9A.2 and Y74C9A.3 are two genes.
_VERSIONED = re.compile(r"(ENS[A-Z]*\d{6,}|[NX][MRP]_\d+)\.\d+(?:_\d+)?(?:_PAR_Y)?")
IDS_OF = {
    "human": "human Ensembl IDs",
    "mouse": "Ensembl IDs of mouse genes",
    "rat": "Ensembl IDs of rat genes",
    "zebrafish": "Ensembl IDs of zebrafish genes",
    "fly": "FlyBase IDs",
    "worm": "WormBase IDs",
    "yeast": "the systematic names of yeast",
}
OTHER_SPECIES = "the IDs of a species that is not shipped"
PROBES = "the probes of an array"
NUMBERS = "numbers, as Entrez IDs are"
NAMES = "symbols or other names"
_KINDS = {
    IDS_OF["human"]: re.compile(r"ENSG\d{11}"),
    IDS_OF["mouse"]: re.compile(r"ENSMUSG\d{11}"),
    IDS_OF["rat"]: re.compile(r"ENSRNOG\d{11}"),
    IDS_OF["zebrafish"]: re.compile(r"ENSDARG\d{11}"),
    IDS_OF["fly"]: re.compile(r"FBgn\d{7}"),
    IDS_OF["worm"]: re.compile(r"WBGene\d{8}"),
    IDS_OF["yeast"]: re.compile(r"Y[A-P][LR]\d{3}[WC](-[A-Z])?"),
    "Ensembl IDs of transcripts": re.compile(r"ENS[A-Z]*T\d{11}"),
    OTHER_SPECIES: re.compile(r"ENS[A-Z]+G\d{11}|AT[1-5CM]G\d{5}"),
    PROBES: re.compile(r".+_[as]t|ILMN_\d+|A_\d+_P\d+"),
    NUMBERS: re.compile(r"\d+"),
}
_ENOUGH_TO_JUDGE = 1000


def without_version(name: str) -> str:
    """ENSG00000096060 for ENSG00000096060.14."""
    versioned = "." in name and _VERSIONED.fullmatch(name)
    return versioned[1] if versioned else name


def kind_of(names: Sequence[str]) -> str:
    """What most of the names are, in words that can follow "The genes are named by"."""
    kinds: Counter[str] = Counter()
    for name in names[:: len(names) // _ENOUGH_TO_JUDGE + 1]:
        plain = without_version(name)
        kinds[next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(plain)), NAMES)] += 1
    return max(kinds, key=lambda kind: kinds[kind], default=NAMES)


def joined_parts(names: Sequence[str]) -> list[list[str]]:
    """If many names join an ID and a symbol, as MSTRG.26|G26 does: a list of names for each part."""
    if kind_of(names) == PROBES:  # the number in 1007_s_at is no Entrez ID
        return []
    for mark in "|_:":
        if sum(mark in name for name in names) < len(names) / 10:
            continue
        # The ID or the symbol may itself hold the mark, so both its first and its last place are tried.
        splits = [[name.split(mark, 1) for name in names], [name.rsplit(mark, 1) for name in names]]
        lists = [[parts[side] for parts in split] for split in splits for side in (0, -1)]
        distinct = [each for at, each in enumerate(lists) if each not in lists[:at]]
        # Nor is that in gene_7157.
        return [each for each in distinct if mark == "|" or kind_of(each) != NUMBERS]
    return []
