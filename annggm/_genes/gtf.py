"""The genes' symbols in a GTF or GFF3 file. docs/inputs.md says what is assumed of each."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

from .._text.rows import read_lines

_FEATURE = re.compile(r"(?:[^\t]*\t){3}\d+\t\d+\t[^\t]*\t[-+.?]\t[^\t]*\t")
_LINES_TO_JUDGE = 200


def _attribute(name: str) -> re.Pattern[str]:
    """The pattern of `name "value";` or `name value;` in a GTF, and of `name=value;` in a GFF3."""
    # It starts with the name, and looks back only then, since a search for plain text is many times faster.
    start = rf"{name}(?<![^; ]{name})"
    return re.compile(
        rf'{start}(?: +"(?P<quoted>[^"]*)"|(?: (?P<bare>[^;" ]+)|=(?P<escaped>[^;]+)) *(?:;|$))'
    )


_GENE_ID = _attribute("gene_id")
_OTHER_IDS = (_attribute("ID"), _attribute("locus_tag"))
# Ensembl and GENCODE use the first, FlyBase the second, and RefSeq the third.
_SYMBOLS = (_attribute("gene_name"), _attribute("gene_symbol"), _attribute("gene"))
_NAME = _attribute("Name")
_PARENT = _attribute("Parent")
_ENTREZ = re.compile(r"GeneID:(\d+)")
# Ensembl and NCBI put this in front of an ID, and tables of counts often lack it.
_TYPE_OF_ID = re.compile(r"^gene[:-]", re.IGNORECASE)


def is_gtf(path: Path) -> bool:
    """Whether one of the first lines is a feature with its coordinates."""
    return any(_FEATURE.match(line) for line in islice(read_lines(path), _LINES_TO_JUDGE))


def _value(pattern: re.Pattern[str], attributes: str) -> str:
    found = pattern.search(attributes)
    if not found:
        return ""
    return (found["quoted"] or found["bare"] or unquote(found["escaped"] or "")).strip()


def _features(path: Path) -> Iterator[tuple[str, str]]:
    """The type and the attributes of each."""
    for number, line in enumerate(read_lines(path), start=1):
        if line.startswith("##FASTA"):
            break
        if line.startswith("#") or not line.strip(" \t\n\x1a"):
            continue
        cells = line.rstrip("\n").split("\t")
        if len(cells) < 9:
            raise ValueError(
                f"{path}, line {number}: there are {len(cells)} of a GTF's 9 cells. Is it cut short?"
            )
        yield cells[2], cells[8]


def gtf_symbols(path: Path) -> dict[str, dict[str, None]]:
    """The symbols of each ID that the file gives a gene, in their order. It is read a line at a time."""
    symbols: dict[str, dict[str, None]] = {}
    for kind, attributes in _features(path):
        # In a GFF3, a transcript's Name and ID are its own. Bacterial files have a CDS in place of its gene.
        is_gene = kind.endswith("gene") or (kind == "CDS" and not _PARENT.search(attributes))
        patterns = (*_SYMBOLS, _NAME) if is_gene else _SYMBOLS
        symbol = next(filter(None, (_value(pattern, attributes) for pattern in patterns)), "")
        gene = _value(_GENE_ID, attributes)
        if symbol in symbols.get(gene, ()):
            continue
        ids = [gene, *_ENTREZ.findall(attributes)]
        if is_gene or not _PARENT.search(attributes):
            own_id, locus_tag = (_value(pattern, attributes) for pattern in _OTHER_IDS)
            ids += [own_id, _TYPE_OF_ID.sub("", own_id), locus_tag]
        for name in filter(None, ids):
            symbols.setdefault(name, {})[symbol] = None
    if not any(map(any, symbols.values())):
        raise ValueError(
            f"{path} gives no symbols: no line has both a gene_id, ID or locus_tag, and a gene_name or Name."
        )
    return symbols
