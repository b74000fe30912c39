"""The genes' symbols in a GTF or GFF3 file."""

import re
from itertools import islice
from pathlib import Path

from .._text.rows import read_lines

_FEATURE = re.compile(r"(?:[^\t]*\t){3}\d+\t\d+\t[^\t]*\t[-+.?]\t[^\t]*\t")
_LINES_TO_JUDGE = 200


def _attribute(name: str) -> re.Pattern[str]:
    """The pattern of `name "value";` in a GTF and of `name=value;` in a GFF3. Its last group is the value."""
    return re.compile(rf'(?:^|;) *{name}(?: +"([^"]*)"|[ =]([^;"]+)(?:;|$))')


_GENE_ID = _attribute("gene_id")
# Ensembl and GENCODE use the first, FlyBase the second, and RefSeq the third.
_SYMBOLS = (_attribute("gene_name"), _attribute("gene_symbol"), _attribute("gene"))
_NAME = _attribute("Name")
_ENTREZ = re.compile(r"GeneID:(\d+)")


def is_gtf(path: Path) -> bool:
    """Whether one of the first lines is a feature with its coordinates."""
    return any(_FEATURE.match(line) for line in islice(read_lines(path), _LINES_TO_JUDGE))


def _value(pattern: re.Pattern[str], attributes: str) -> str:
    found = pattern.search(attributes)
    return (found[1] or found[2] or "").strip() if found else ""


def gtf_symbols(path: Path) -> dict[str, str]:
    """The symbol of each gene ID, and of each Entrez ID that the file cites. It is read a line at a time."""
    symbols: dict[str, str] = {}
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
        attributes = cells[8]
        gene = _value(_GENE_ID, attributes)
        if symbols.get(gene):
            continue
        # In a GFF3, a transcript's Name is its own and not its gene's.
        patterns = (*_SYMBOLS, _NAME) if cells[2].endswith("gene") else _SYMBOLS
        symbol = next(filter(None, (_value(pattern, attributes) for pattern in patterns)), "")
        for name in filter(None, [gene, *_ENTREZ.findall(attributes)]):
            symbols[name] = symbols.get(name) or symbol
    if not any(symbols.values()):
        raise ValueError(f"{path} gives no symbols: none of its lines has both a gene_id and a gene_name.")
    return symbols
