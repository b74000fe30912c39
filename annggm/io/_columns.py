"""Which columns of a table hold expression values.

The user's word comes first, then the sample sheet's, and only then a guess from names and cells.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._util.messages import info, listing, suggest, warn
from ._samples import SampleSheet
from ._text.cells import is_missing, is_number, to_number
from ._text.layout import Layout, labels_names

_ANNOTATION = re.compile(
    r"(?i)#?(chr|chrom(osome)?)(.?name|\.)?|seq.?(names?|id)|strand|width"
    r"|(gene.|tx.?)?(start|end|stop)(.position)?"
    r"|(gene|exon|transcript|sequence|eff(ective)?)?.?(length|len)|gc(.?content)?"
    r"|(ncbi|entrez).?(gene)?.?(id)?|gene.?id"
    r"|age|batch|total|sum|(base.?)?mean|median|average|ave.?expr|log2?.?(fc|fold.?change|cpm)|lfcse|stat|score"
    r"|(adj.?)?[pq].?(val(ue)?|adj)|fdr|mol.*weight.*|(n[._ "
    r"].*)?sequences|.*(peptides|psms|coverage)(.?\W.*)?"
)
# Mass spectrometry gives several columns for each sample. These hold its abundance, the best first.
_QUANTITIES = tuple(
    re.compile(f"(?i){pattern}")
    for pattern in (
        r"lfq.intensity.(.+)", r"(.+).maxlfq.intensity", r"reporter.intensity.corrected.(.+)",
        r"(.+)\.pg\.quantity", r"intensity.(.+)", r"(.+).intensity", r"ibaq.(?!peptides)(.+)",
    )
)  # fmt: skip
_NO_VALUE = re.compile(r"(?i)filtered|missing|n\.?d\.?|not.\w+|<.*|#\w+.*[!?]")


@dataclass(frozen=True)
class Columns:
    """The columns of values, each with its sample's or gene's name."""

    names: dict[int, str]
    are_samples: bool = False  # known to be
    are_abundances: bool = False  # from mass spectrometry, where a zero is no measurement


def positions(layout: Layout, names: str | Iterable[str], argument: str) -> list[int]:
    """The columns that an argument names."""
    wanted = {names} if isinstance(names, str) else set(names)
    for name in wanted - set(layout.header[1:]):
        raise ValueError(
            f"{argument}: {layout.path} has no column {name!r}. {suggest(name, layout.header[1:])}"
        )
    return [at for at, name in enumerate(layout.header) if at and name in wanted]


def choose_columns(
    layout: Layout,
    sheet: SampleSheet | None,
    *,
    samples: str | re.Pattern[str] | Sequence[str] | None,
    annotation: Collection[int] | None,
    missing: Collection[str],
) -> Columns:
    """The columns of values. `samples` and `annotation` are the user's choices."""
    _refuse_misplaced_names(layout, missing)
    picked = range(1, len(layout.header)) if samples is None else _picked(layout, samples)
    names = {at: layout.header[at] for at in picked if at not in (annotation or ())}
    if abundances := _abundances(layout, names, sheet, whole=samples is not None):
        return Columns(abundances, are_samples=True, are_abundances=True)
    if sheet is not None and (listed := _listed(layout, names, sheet)):
        if samples is None:
            listed |= _unlisted_samples(layout, names, listed, missing)
            return Columns(dict(sorted(listed.items())), are_samples=True)
        names |= listed
    if samples is not None:
        return Columns(names, are_samples=True)
    return Columns(_guessed(layout, names, missing, by_name=annotation is None))


def _refuse_misplaced_names(layout: Layout, missing: Collection[str]) -> None:
    """Numbers first and text last: the first column may be values that would be taken for names."""
    corner = layout.header[0]
    if (
        labels_names(corner)
        or _ANNOTATION.fullmatch(corner)
        or not all(map(is_number, layout.column(0, 200)))
    ):
        return
    is_text = [_is_text(layout.column(at, 200), missing) for at in range(1, len(layout.header))]
    if False in is_text and True in is_text[is_text.index(False) :]:
        last = layout.header[-1 - is_text[::-1].index(True)]
        raise ValueError(
            f"{layout.path}: the first column, {corner!r}, holds numbers, and the names may be in "
            f"{last!r}. Put the names first, under 'gene' or 'sample'."
        )


def _picked(layout: Layout, samples: str | re.Pattern[str] | Sequence[str]) -> list[int]:
    if not isinstance(samples, str | re.Pattern):
        return positions(layout, samples, "sample_columns")
    try:
        found = [at for at, name in enumerate(layout.header) if at and re.search(samples, name)]
    except re.error as error:
        raise ValueError(f"sample_columns: {samples!r} is not a regular expression ({error}).") from None
    if not found:
        raise ValueError(
            f"sample_columns: {samples!r} matches none of {listing(layout.header[1:], 10)} in {layout.path}."
        )
    return found


def _abundances(
    layout: Layout, names: dict[int, str], sheet: SampleSheet | None, *, whole: bool
) -> dict[int, str]:
    """The best family of abundance columns, if the table is one of proteins."""
    if not any(re.search(r"(?i)protein|peptide|lfq|^pg\.", name) for name in layout.header):
        return {}
    families = []
    for pattern in _QUANTITIES:
        short = {at: match[1] for at, name in names.items() if (match := pattern.fullmatch(name))}
        if len(short) > 1 and (len(short) == len(names) or not whole):
            families += [short, {at: names[at] for at in short}]
    if not families:
        return {}
    family = max(families, key=lambda each: len(sheet.listed(list(each.values()))) if sheet else 0)
    info(f"{layout.path}: the samples are the columns {listing((names[at] for at in family), 2)}")
    return family


def _decorations(names: dict[int, str], samples: Sequence[str]) -> list[dict[int, str]]:
    """Sets of columns that are the `samples` with one prefix and suffix, as in ctrl_1_counts."""
    where, first = {name: at for at, name in names.items()}, max(samples, key=len)
    affixes = (name.partition(first)[::2] for name in where if first in name and name != first)
    return [
        {where[before + sample + after]: sample for sample in samples}
        for before, after in affixes
        # A sheet's column of replicate numbers would decorate into any one group.
        if not first.isdecimal() and all(before + sample + after in where for sample in samples)
    ]


def _listed(layout: Layout, names: dict[int, str], sheet: SampleSheet) -> dict[int, str]:
    """The columns that the sheet lists; none, if it is the rows that it lists."""
    known, rows = (
        sheet.listed(list(names.values())),
        sheet.listed([cell.strip() for cell in layout.column(0)]),
    )
    if len(known) > len(rows):
        return {at: name for at, name in names.items() if name in known}
    families = [
        family
        for samples in sheet.identifiers()
        for family in _decorations(names, samples)
        if len(family) > len(rows)
    ]
    if len(examples := dict.fromkeys(names[min(family)] for family in families)) > 1:
        raise ValueError(
            f"{layout.path} has several columns for each sample, such as {listing(examples)}. Choose one "
            f"kind with sample_columns=."
        )
    return families[0] if families else {}


def _is_text(cells: Iterable[str], missing: Collection[str]) -> bool:
    """Whether a column holds words. One word among numbers is more likely a mark for no value."""
    present = [cell.strip() for cell in cells if not is_missing(cell) and cell.strip() not in missing]
    words = [cell for cell in present if not is_number(cell)]
    one_mark = len(set(words)) == 1 and (len(words) < len(present) or _NO_VALUE.fullmatch(words[0]))
    return len(words) > len(present) / 2 and not one_mark


def _preview(layout: Layout, columns: Iterable[int]) -> pd.DataFrame:
    def number(cell: str) -> float | None:
        return to_number(cell, "," if "," in cell else ".")

    return pd.DataFrame(
        {at: [number(cell) for cell in layout.column(at, 500)] for at in columns}, dtype=float
    )


def _unlisted_samples(
    layout: Layout, names: dict[int, str], listed: dict[int, str], missing: Collection[str]
) -> dict[int, str]:
    """The columns of numbers that the sheet lacks but that look like samples. The rest are announced."""
    companions = {at for family in _decorations(names, list(listed.values())) for at in family}
    others = [at for at in names if at not in listed and not _is_text(layout.column(at, 200), missing)]
    suspects = [at for at in others if at not in companions and not _ANNOTATION.fullmatch(names[at])]
    forms = {re.sub(r"\d+", "#", names[at]) for at in listed}
    typical = _preview(layout, list(listed)[:50] if suspects else []).median(axis=1)
    alike = {
        at: names[at]
        for at, values in _preview(layout, suspects).items()
        if re.sub(r"\d+", "#", names[at]) in forms or _follows(values, typical)
    }
    if aside := [names[at] for at in others if at not in alike]:
        warn(
            f"{layout.path}: the sample sheet does not list the columns {listing(aside, 10)}, so they are "
            f"taken as annotation, and kept in .var."
        )
    return alike


def _follows(values: pd.Series, typical: pd.Series) -> bool:
    """Whether a column rises and falls with the samples, and is of their order of size."""
    with np.errstate(all="ignore"):
        both = pd.DataFrame({"own": values, "typical": typical}).dropna()
        ratio = both["own"].abs().mean() / both["typical"].abs().mean()
        return bool(len(both) > 2 and both.corr("spearman").iloc[0, 1] > 0.7 and 0.1 < ratio < 10)


def _guessed(
    layout: Layout, names: dict[int, str], missing: Collection[str], *, by_name: bool
) -> dict[int, str]:
    text = {at for at in names if _is_text(layout.column(at, 200), missing)}
    named = {at for at in names if _ANNOTATION.fullmatch(names[at])}
    late = {at for at in text if at > min(set(names) - text - named, default=len(layout.header))}
    if by_name and (doubtful := sorted((named - text) | late)):
        warn(
            f"{layout.path}: the columns {listing((names[at] for at in doubtful), 10)} are taken as "
            "annotation, not as values. Pass annotation_columns= to say which are."
        )
    return {at: name for at, name in names.items() if at not in text and not (by_name and at in named)}
