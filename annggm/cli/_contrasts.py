"""The comparisons that `--contrast`, `--each` and `--within` ask for."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

from anndata import AnnData

from .. import get
from .._inputs.annotation import column
from .._inputs.contrast import level_parts
from .._inputs.groups import level_members, levels_of, sample_with, shown
from .._inputs.level_sums import weights_of_levels
from .._inputs.levels import means_rest
from .._util.messages import listing, warn


def _contrast(words: list[str]) -> str | tuple[str, ...]:
    if len(words) == 1 and words[0].count(",") == 2:
        words = words[0].split(",")
    if len(words) > 3:
        raise ValueError(
            "--contrast takes FACTOR LEVEL REFERENCE, FACTOR and a sum of levels in quotes, "
            f"or a term's name; not {len(words)} words."
        )
    return words[0] if len(words) == 1 else tuple(words)


def check_contrasts(args: Namespace) -> None:
    """Check the flags' words before any file is read."""
    for words in args.contrast or ():
        _contrast(words)
    for words in args.each or ():
        if len(words) > 2:
            raise ValueError(f"--each takes FACTOR, or FACTOR REFERENCE, not {len(words)} words.")
    if len(args.within or ()) > 2:
        raise ValueError(f"--within takes FACTOR, or FACTOR LEVEL, not {len(args.within)} words.")
    if args.rewiring and args.within is not None:
        raise ValueError("--rewiring does not go with --within. Use --subset in its place.")


def _name(contrast: Any) -> str:
    parts = level_parts(contrast)
    if parts is None:
        return str(contrast)
    _, levels, within = parts
    return " vs ".join(map(shown, levels)) + "".join(f" in {shown(held)}" for held in within.values())


def _has_all_sides(adata: AnnData, contrast: tuple[str, ...], is_held: Any) -> bool:
    factor, *levels = contrast
    values = column(adata, "obs", factor, "contrast")
    named = list(weights_of_levels(values, levels[0])) if len(levels) == 1 else levels
    if means_rest(values, named[-1]):
        at_level = level_members(values, named[0])
        sides = [at_level, ~at_level]
    else:
        sides = [level_members(values, level) for level in named]
    return all((side & is_held).any() for side in sides)


def _within(adata: AnnData, contrasts: list[Any], factor: str, level: str | None = None) -> Iterator[Any]:
    """Each contrast in one level of another factor, or in each level that has all its sides."""
    values = column(adata, "obs", factor, "within")
    if level is not None:
        sample_with(values, level, "within")
    lacking = []
    for held in levels_of(values.dropna()) if level is None else [level]:
        for contrast in contrasts:
            if isinstance(contrast, str) or contrast[0] == factor:
                raise ValueError(f"--within needs a comparison of levels, of another factor than {factor!r}.")
            own = (*contrast, {factor: held})
            if _has_all_sides(adata, contrast, level_members(values, held)):
                yield own
            else:
                lacking.append(_name(own))
    if lacking:
        warn(f"{listing(lacking)} cannot be tested, since one side has no samples there.")


def asked_contrasts(adata: AnnData, args: Namespace) -> Any:
    """A lone contrast, or a dict of them by name."""
    contrasts: list[Any] = [_contrast(words) for words in args.contrast or ()]
    for factor, *against in args.each or ():
        column(adata, "obs", factor, "each")
        each = get.contrasts(adata, factor, against=against[0] if against else None)
        contrasts += [tuple(map(str, contrast)) for contrast in each.values()]
    contrasts = list(dict.fromkeys(contrasts))
    if args.within is not None:
        contrasts = list(_within(adata, contrasts, *args.within))
    if not contrasts:
        raise ValueError("--within: no level there has samples of both sides of a comparison.")
    is_for_each = args.each is not None or len(args.within or ()) == 1
    if len(contrasts) == 1 and not is_for_each:
        return contrasts[0]
    uses = Counter(map(_name, contrasts))  # two factors may have levels of the same names
    return {
        _name(each) if uses[_name(each)] == 1 else f"{each[0]}: {_name(each)}": each for each in contrasts
    }
