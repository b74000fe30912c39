"""The comparisons that `--contrast` and `--each` ask for."""

from argparse import Namespace
from collections import Counter
from typing import Any

from anndata import AnnData

from .. import get
from .._inputs.annotation import column
from .._inputs.groups import shown


def _contrast(words: list[str]) -> str | tuple[str, ...]:
    if len(words) == 1 and words[0].count(",") == 2:
        words = words[0].split(",")
    if len(words) not in (1, 3):
        raise ValueError(f"--contrast takes FACTOR LEVEL REFERENCE or a term's name, not {len(words)} words.")
    return words[0] if len(words) == 1 else tuple(words)


def check_contrasts(args: Namespace) -> None:
    """Before any file is read."""
    for words in args.contrast or ():
        _contrast(words)
    for words in args.each or ():
        if len(words) > 2:
            raise ValueError(f"--each takes FACTOR, or FACTOR REFERENCE, not {len(words)} words.")


def _name(contrast: Any) -> str:
    return contrast if isinstance(contrast, str) else f"{shown(contrast[1])} vs {shown(contrast[2])}"


def asked_contrasts(adata: AnnData, args: Namespace) -> Any:
    """A lone contrast, or a dict of them by name."""
    contrasts = [_contrast(words) for words in args.contrast or ()]
    for factor, *against in args.each or ():
        column(adata, "obs", factor, "each")
        each = get.contrasts(adata, factor, against=against[0] if against else None)
        contrasts += [tuple(map(str, contrast)) for contrast in each.values()]
    contrasts = list(dict.fromkeys(contrasts))
    if len(contrasts) == 1 and args.each is None:
        return contrasts[0]
    uses = Counter(map(_name, contrasts))  # two factors may have levels of the same names
    return {
        _name(each) if uses[_name(each)] == 1 else f"{each[0]}: {_name(each)}": each for each in contrasts
    }
