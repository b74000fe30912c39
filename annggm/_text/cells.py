"""Read text cells as names, as numbers, or as a column of sample annotation."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from natsort import natsorted

from .._core.base.wording import setting
from .._util.messages import listing, warn
from .._util.names import unique_keys

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "<na>"})
# Among labels, "null" is a genotype and "Na" a treatment.
_NO_LABEL = frozenset({"", "NA", "na", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>"})
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\ufeff\u200b\u200e\u200f")
# What may separate thousands, for each decimal mark.
_GROUPING = {".": "[, \xa0\u202f'’]", ",": "[. \xa0\u202f'’]"}
_IDENTIFIER = re.compile(r"0\d|\d{16}")  # a leading zero, or more digits than a float holds


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{_GROUPING[decimal]}\d{{3}})+)"
    mantissa = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)"
    exponent = r"(?:[eE][-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{mantissa}{exponent}|[iI]nf(?:inity)?)")


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


def clean(cell: str) -> str:
    """A name without the padding and invisible marks that make equal names differ."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value."""
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(clean(cell)) for pattern in _NUMBER.values())


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Whether they count up from 0 or 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1))


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, or None if it is not a number."""
    if is_missing(cell):
        return np.nan
    text = clean(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    ungrouped = re.sub(_GROUPING[decimal], "", text)
    return float(ungrouped.replace(",", ".").replace("−", "-"))


class Marks(NamedTuple):
    """What some cells show of their decimal mark."""

    proof: dict[str, str]  # a cell that fits only that mark
    doubtful: str  # a cell such as 1,234 that fits both, if there is one
    has_integers: bool


def decimal_marks(cells: Iterable[str]) -> Marks:
    """Look through the cells."""
    proof: dict[str, str] = {}
    doubtful = ""
    has_integers = False
    for cell in map(str.strip, cells):
        fitting = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
        if len(fitting) == 1:
            proof.setdefault(fitting[0], cell)
        elif fitting and ("." in cell or "," in cell):
            doubtful = cell
        has_integers = has_integers or cell.isdigit()
    return Marks(proof, doubtful, has_integers)


def decimal_mark(cells: Iterable[str], separator: str, where: str) -> str:
    """The decimal mark that a table's cells show."""
    proof, doubtful, has_integers = decimal_marks(cells)
    if len(proof) == 2:
        raise ValueError(
            f"{where} mixes decimal points and commas, as in {listing(proof.values())}. Use one of them."
        )
    if proof or not doubtful:
        return next(iter(proof), ".")
    mark = "." if "." in doubtful else ","
    # CSV and workbooks have decimal points. Elsewhere, grouped thousands come with small bare integers.
    is_decimal = mark == "." if separator in (",", "") else not has_integers
    if not is_decimal:
        raise ValueError(
            f"{where}: {doubtful!r} is ambiguous, since {mark!r} may mark decimals or thousands. "
            f"Pass {setting('decimal')}."
        )
    return mark


def _column_mark(cells: Sequence[str], separator: str) -> str | None:
    """The decimal mark of one column, or None: its few cells are too little to guess from."""
    proof, doubtful, _ = decimal_marks(cells)
    if proof:
        return next(iter(proof)) if len(proof) == 1 else None
    return None if "," in doubtful or (doubtful and separator == ";") else "."


def _as_numbers(texts: list[str], separator: str, decimal: str | None) -> Any:
    """The column as integers or floats, or None unless all its values plainly are numbers."""
    present = [text for text in texts if not is_missing(text)]
    if not present or not all(map(is_number, present)) or any(map(_IDENTIFIER.match, present)):
        return None
    mark = decimal or _column_mark(present, separator)
    if mark is None:
        return None
    parsed = [to_number(text, mark) for text in texts]
    if None in parsed:
        return None
    numbers = np.array(parsed, dtype=float)
    are_whole = np.isfinite(numbers).all() and np.all(numbers % 1 == 0) and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if are_whole else numbers


def _as_labels(texts: list[str], name: str) -> pd.Categorical:
    present = [text for text in texts if not is_missing(text)]
    words = [text for text in present if not is_number(text)]
    if 0 < len(words) < len(present) / 2:
        warn(f"Column {name!r} is mostly numbers, but is read as labels because of {listing(words)}.")
    levels = pd.Series(natsorted(set(texts) - _NO_LABEL), dtype=object)
    alike = levels.map(lambda level: " ".join(level.casefold().split())).duplicated(keep=False)
    if alike.any():
        warn(
            f"Column {name!r} has labels that differ only in case or spacing, and stay apart: "
            f"{listing(levels[alike])}."
        )
    return pd.Categorical([None if text in _NO_LABEL else text for text in texts], levels.tolist())


def annotation(cells: Sequence[str], name: str, separator: str, decimal: str | None = None) -> Any:
    """A column of annotation: numbers if all plainly are, and otherwise categories."""
    texts = [clean(cell) for cell in cells]
    numbers = _as_numbers(texts, separator, decimal)
    return _as_labels(texts, name) if numbers is None else numbers


def sample_annotation(columns: Mapping[str, Sequence[str]], names: Sequence[str]) -> pd.DataFrame:
    """`.obs` from columns of text that a program wrote, with decimal points."""
    keyed = zip(unique_keys(columns), columns.values(), strict=True)
    return pd.DataFrame({key: annotation(cells, key, "\t", ".") for key, cells in keyed}, index=list(names))
