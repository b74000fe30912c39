"""Tell what kind of name a gene has."""

import re
from collections import Counter
from collections.abc import Sequence

# Only these are known to carry a version. Elsewhere, as in C. elegans, Y74C9A.2 and Y74C9A.3 are two genes.
_VERSIONED = re.compile(r"(ENS[A-Z]*\d{6,}|[NX][MRP]_\d+)\.\d+(?:_\d+)?(?:_PAR_Y)?")
HUMAN_ENSEMBL = "human Ensembl IDs"
NUMBERS = "numbers, as Entrez IDs are"
NAMES = "symbols or other names"
_KINDS = {
    HUMAN_ENSEMBL: re.compile(r"ENSG\d{11}"),
    "Ensembl IDs of mouse genes": re.compile(r"ENSMUSG\d{11}"),
    "Ensembl IDs of transcripts": re.compile(r"ENS[A-Z]*T\d{11}"),
    "Ensembl IDs of another species than human": re.compile(r"ENS[A-Z]+G\d{11}"),
    "the probes of an array": re.compile(r".+_[as]t|ILMN_\d+|A_\d+_P\d+"),
    NUMBERS: re.compile(r"\d+"),
}
_ENOUGH_TO_JUDGE = 1000


def without_version(name: str) -> str:
    """ENSG00000096060 for ENSG00000096060.14."""
    versioned = _VERSIONED.fullmatch(name)
    return versioned[1] if versioned else name


def kind_of(names: Sequence[str]) -> str:
    """What most of the names are, in words that can follow "The genes are named by"."""
    kinds: Counter[str] = Counter()
    for name in names[:: len(names) // _ENOUGH_TO_JUDGE + 1]:
        plain = without_version(name)
        kinds[next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(plain)), NAMES)] += 1
    return max(kinds, key=lambda kind: kinds[kind], default=NAMES)
