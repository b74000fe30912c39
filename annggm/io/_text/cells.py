"""Read text cells as names, as numbers, or as a column of sample annotation."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from natsort import natsorted

from ..._util.messages import listing, warn
from ..._util.names import unique_keys

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "<na>"})
# Among labels, "null" is a genotype and "Na" a treatment.
_NO_LABEL = frozenset({"", "NA", "na", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>"})
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\ufeff\u200b\u200e\u200f")
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{_OTHER_MARK[decimal]} \xa0\u202f'’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+−]?\d+)?|[iI]nf(?:inity)?)")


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


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, or None if it is not a number."""
    if is_missing(cell):
        return np.nan
    if not _NUMBER[decimal].fullmatch(cell := clean(cell)):
        return None
    return float(
        re.sub(f"[{_OTHER_MARK[decimal]} \xa0\u202f'’]", "", cell).replace(",", ".").replace("−", "-")
    )


def decimal_marks(cells: Iterable[str]) -> tuple[dict[str, str], str, bool]:
    """A cell that proves each mark, one such as 1,234 that fits both, and whether any is an integer."""
    proof: dict[str, str] = {}
    doubtful, integers = "", False
    for cell in map(str.strip, cells):
        fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
        if len(fits) == 1:
            proof.setdefault(fits[0], cell)
        elif fits and ("." in cell or "," in cell):
            doubtful = cell
        integers = integers or cell.isdigit()
    return proof, doubtful, integers


def decimal_mark(cells: Iterable[str], separator: str, where: str) -> str:
    """The decimal mark that a table's cells show."""
    proof, doubtful, integers = decimal_marks(cells)
    if len(proof) == 2:
        raise ValueError(
            f"{where} mixes decimal points and commas, as in {listing(proof.values())}. Use one of them."
        )
    if proof or not doubtful:
        return next(iter(proof), ".")
    mark = "." if "." in doubtful else ","
    # Where thousands are grouped, small values show as bare integers.
    if mark == "." if separator in (",", "") else not integers:
        return mark
    raise ValueError(
        f"{where}: {doubtful!r} is ambiguous, since {mark!r} may mark decimals or thousands. Pass decimal=."
    )


def _column_mark(cells: Sequence[str], separator: str) -> str | None:
    """The decimal mark of one column, or None: its few cells are too little to guess from."""
    proof, doubtful, _ = decimal_marks(cells)
    if proof:
        return next(iter(proof)) if len(proof) == 1 else None
    return None if "," in doubtful or (doubtful and separator == ";") else "."


def annotation(cells: Sequence[str], name: str, separator: str, decimal: str | None = None) -> Any:
    """A column of annotation: numbers if all plainly are, and otherwise categories."""
    texts = [clean(cell) for cell in cells]
    present = [text for text in texts if not is_missing(text)]
    numeric = [is_number(text) for text in present]
    # Leading zeros, or more digits than a float holds, mark an identifier.
    countable = present and all(numeric) and not any(re.match(r"0\d|\d{16}", text) for text in present)
    if countable and (mark := decimal or _column_mark(present, separator)):
        parsed = [to_number(text, mark) for text in texts]
        if None not in parsed:
            numbers = np.array(parsed, dtype=float)
            whole = np.isfinite(numbers).all() and np.all(numbers % 1 == 0) and np.abs(numbers).max() < 2**53
            return numbers.astype(np.int64) if whole else numbers
    if len(present) / 2 < sum(numeric) < len(present):
        odd = listing(text for text, number in zip(present, numeric, strict=True) if not number)
        warn(f"Column {name!r} is mostly numbers, but is read as labels because of {odd}.")
    levels = pd.Series(natsorted(set(texts) - _NO_LABEL), dtype=object)
    if (alike := levels.map(lambda level: " ".join(level.casefold().split())).duplicated(keep=False)).any():
        warn(
            f"Column {name!r} has labels that differ only in case or spacing, and stay apart: "
            f"{listing(levels[alike])}."
        )
    return pd.Categorical([None if text in _NO_LABEL else text for text in texts], levels.tolist())


def sample_annotation(columns: Mapping[str, Sequence[str]], names: Sequence[str]) -> pd.DataFrame:
    """`.obs` from columns of text that a program wrote, with decimal points."""
    keyed = zip(unique_keys(columns), columns.values(), strict=True)
    return pd.DataFrame({key: annotation(cells, key, "\t", ".") for key, cells in keyed}, index=list(names))
