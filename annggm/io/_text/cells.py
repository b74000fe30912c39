"""Read text cells as names, as numbers, or as a column of sample annotation."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from natsort import natsorted

from ..._util.messages import listing, warn

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "<na>"})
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


def decimal_mark(cells: Iterable[str], separator: str, where: str) -> str:
    """The decimal mark that these cells show. A cell such as 1,234 alone does not settle it."""
    proof: dict[str, str] = {}
    doubtful, integers = "", False
    for cell in map(str.strip, cells):
        fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
        if len(fits) == 1:
            proof.setdefault(fits[0], cell)
        elif fits and ("." in cell or "," in cell):
            doubtful = cell
        integers = integers or cell.isdigit()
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


def annotation(cells: Sequence[str], name: str, separator: str, decimal: str | None = None) -> Any:
    """A column of sample annotation: numbers if all are, and otherwise categories."""
    texts = [clean(cell) for cell in cells]
    present = [text for text in texts if not is_missing(text)]
    numeric = [is_number(text) for text in present]
    # Leading zeros, or more digits than a float holds, mark an identifier.
    if present and all(numeric) and not any(re.match(r"0\d|\d{16}", text) for text in present):
        mark = decimal or decimal_mark(present, separator, f"Column {name!r}")
        parsed = [to_number(text, mark) for text in texts]
        if None not in parsed:
            numbers = np.array(parsed, dtype=float)
            whole = np.isfinite(numbers).all() and np.all(numbers % 1 == 0) and np.abs(numbers).max() < 2**53
            return numbers.astype(np.int64) if whole else numbers
    if len(present) / 2 < sum(numeric) < len(present):
        odd = listing(text for text, number in zip(present, numeric, strict=True) if not number)
        warn(f"Column {name!r} is mostly numbers, but is read as labels because of {odd}.")
    levels = pd.Series(natsorted(set(present)), dtype=object)
    if (alike := levels.map(lambda level: " ".join(level.casefold().split())).duplicated(keep=False)).any():
        warn(
            f"Column {name!r} has labels that differ only in case or spacing, and stay apart: "
            f"{listing(levels[alike])}."
        )
    return pd.Categorical([None if is_missing(text) else text for text in texts], levels.tolist())
