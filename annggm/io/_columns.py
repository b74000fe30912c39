"""Which columns of a table hold expression values.

The user's word comes first, then the sample sheet's, and only then a guess from names and cells.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.base.wording import option, setting
from .._text.cells import are_row_numbers, is_missing, is_number, to_number
from .._text.layout import GENE_LABEL, SAMPLE_LABEL, Layout, labels_names
from .._util import options
from .._util.messages import info, listing, suggest, warn
from ._samples import SampleSheet

_ANNOTATION = re.compile(
    r"(?i)#?(chr|chrom(osome)?)(.?name|\.)?|seq.?(names?|id)|strand|width"
    r"|(gene.|tx.?)?(start|end|stop)(.position)?"
    r"|(gene|exon|transcript|sequence|eff(ective)?)?.?(length|len)|gc(.?content)?"
    r"|(ncbi|entrez).?(gene)?.?(id)?|gene.?id"
    r"|age|batch|total|sum|(base.?)?mean|median|average|ave.?expr|log2?.?(fc|fold.?change|cpm)|lfcse|stat|score"
    r"|(adj.?)?[pq].?(val(ue)?|adj)|fdr|mol.*weight.*|(n[._ ].*)?sequences"
    r"|.*(peptides|psms|coverage)(.?\W.*)?"
)
# Mass spectrometry gives several columns for each sample. These hold its abundance, the best first.
_QUANTITIES = tuple(
    re.compile(f"(?i){pattern}")
    for pattern in (
        r"lfq.intensity.(.+)", r"(.+).maxlfq.intensity", r"reporter.intensity.corrected.(.+)",
        r"(.+)\.pg\.quantity", r"(.+).razor.intensity", r"intensity.(.+)", r"(.+).intensity",
        r"ibaq.(?!peptides)(.+)",
    )
)  # fmt: skip
NO_VALUE = re.compile(r"(?i)filtered|missing|n\.?d\.?|not.\w+|<.*|#\w+.*[!?]")
_OF_PROTEINS = re.compile(r"(?i)protein|peptide|lfq|^pg\.")
_CELLS_TO_JUDGE = 200  # of a column, for whether it is text
_FOLLOWS = 0.7  # a rank correlation with the typical sample that a gene's length or score does not reach


@dataclass(frozen=True)
class Columns:
    """The columns of values, each with its sample's or gene's name."""

    names: dict[int, str]
    are_samples: bool = False  # known to be
    are_abundances: bool = False  # from mass spectrometry, where a zero is no measurement


def name_form(name: str) -> str:
    """A name without its digits, which samples or identifiers of one kind share."""
    return re.sub(r"\d+", "#", name)


def positions(layout: Layout, names: str | Iterable[str], argument: str) -> list[int]:
    """The columns that an argument names."""
    wanted = options.as_list(names)
    known = layout.header[1:]
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"{option(argument)}: {layout.path} has no column {name!r}. {suggest(name, known)}"
            )
    return [at for at, name in enumerate(known, start=1) if name in wanted]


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
    abundances = _abundances(layout, names, sheet, whole=samples is not None)
    if abundances:
        return Columns(abundances, are_samples=True, are_abundances=True)
    listed = {} if sheet is None else _listed(layout, names, sheet)
    if samples is not None:
        return Columns(names | listed, are_samples=True)
    if listed:
        listed |= _unlisted_samples(layout, names, listed, missing)
        return Columns(dict(sorted(listed.items())), are_samples=True)
    return Columns(_guessed(layout, names, missing, by_name=annotation is None))


def numbers_the_rows(layout: Layout) -> bool:
    """Whether the first column only counts the rows, and the second is headed as their names."""
    first, second = layout.header[:2]
    is_named = GENE_LABEL.fullmatch(second) and not (
        GENE_LABEL.fullmatch(first) or SAMPLE_LABEL.fullmatch(first)
    )
    return bool(is_named and are_row_numbers([cell.strip() for cell in layout.column(0)]))


def with_names_first(layout: Layout, samples: Collection[str], missing: Collection[str]) -> Layout:
    """If the first column is one of the known `samples`, the only column of text names the rows."""
    if layout.header[0] not in samples or not all(map(is_number, layout.column(0, _CELLS_TO_JUDGE))):
        return layout
    of_text = [at for at in range(len(layout.header)) if _is_text(layout, at, missing)]
    return layout.starting_with(of_text[0]) if len(of_text) == 1 else layout


def _refuse_misplaced_names(layout: Layout, missing: Collection[str]) -> None:
    """Numbers first and text last: the first column may be values that would be taken for names."""
    corner = layout.header[0]
    if labels_names(corner) or _ANNOTATION.fullmatch(corner) or numbers_the_rows(layout):
        return
    if not all(map(is_number, layout.column(0, _CELLS_TO_JUDGE))):
        return
    others = range(1, len(layout.header))
    of_text = [at for at in others if _is_text(layout, at, missing)]
    of_numbers = [at for at in others if at not in of_text]
    if of_text and of_numbers and of_text[-1] > of_numbers[0]:
        raise ValueError(
            f"{layout.path}: the first column, {corner!r}, holds numbers, "
            f"and the names may be in {layout.header[of_text[-1]]!r}. "
            "Put the names first, under 'gene' or 'sample', or give a sample sheet that lists the columns."
        )


def _picked(layout: Layout, samples: str | re.Pattern[str] | Sequence[str]) -> list[int]:
    if not isinstance(samples, str | re.Pattern):
        return positions(layout, samples, "sample_columns")
    subject = f"{option('sample_columns')}: {samples!r}"
    try:
        found = [at for at, name in enumerate(layout.header) if at and re.search(samples, name)]
    except re.error as error:
        raise ValueError(f"{subject} is not a regular expression ({error}).") from None
    if not found:
        raise ValueError(f"{subject} matches none of {listing(layout.header[1:], 10)} in {layout.path}.")
    return found


def _abundances(
    layout: Layout, names: dict[int, str], sheet: SampleSheet | None, *, whole: bool
) -> dict[int, str]:
    """The best family of abundance columns, in a table of proteins. A `whole` one has all `names`."""
    if not any(map(_OF_PROTEINS.search, layout.header)):
        return {}
    families = []
    for pattern in _QUANTITIES:
        matches = {at: pattern.fullmatch(name) for at, name in names.items()}
        short_names = {at: match[1] for at, match in matches.items() if match}
        if len(short_names) > 1 and (len(short_names) == len(names) or not whole):
            # A sample sheet may list them either way.
            families += [short_names, {at: names[at] for at in short_names}]
    if not families:
        return {}
    best = families[0]
    if sheet is not None:
        best = max(families, key=lambda family: len(sheet.listed(list(family.values()))))
    info(f"{layout.path}: the samples are the columns {listing((names[at] for at in best), 2)}")
    return best


def _decorations(names: dict[int, str], samples: Sequence[str]) -> list[dict[int, str]]:
    """Sets of columns that are the `samples` with one prefix and suffix, as in ctrl_1_counts."""
    longest = max(samples, key=len)
    if longest.isdecimal():  # a sheet's column of replicate numbers would decorate into any one group
        return []
    column_of = {name: at for at, name in names.items()}
    families = []
    for name in column_of:
        if longest not in name or name == longest:
            continue
        prefix, _, suffix = name.partition(longest)
        decorated = {prefix + sample + suffix: sample for sample in samples}
        if decorated.keys() <= column_of.keys():
            families.append({column_of[long_name]: sample for long_name, sample in decorated.items()})
    return families


def _listed(layout: Layout, names: dict[int, str], sheet: SampleSheet) -> dict[int, str]:
    """The columns that the sheet lists; none, if it is the rows that it lists."""
    listed_columns = sheet.listed(list(names.values()))
    n_listed_rows = len(sheet.listed([cell.strip() for cell in layout.column(0)]))
    if len(listed_columns) > n_listed_rows:
        return {at: name for at, name in names.items() if name in listed_columns}
    families = [
        family
        for samples in sheet.identifiers()
        for family in _decorations(names, samples)
        if len(family) > n_listed_rows
    ]
    examples = dict.fromkeys(names[min(family)] for family in families)
    if len(examples) > 1:
        raise ValueError(
            f"{layout.path} has several columns for each sample, such as {listing(examples)}. "
            f"Choose one kind with {setting('sample_columns')}."
        )
    return families[0] if families else {}


def _is_text(layout: Layout, at: int, missing: Collection[str]) -> bool:
    """Whether a column holds words. One word among numbers is more likely a mark for no value."""
    cells = [cell.strip() for cell in layout.column(at, _CELLS_TO_JUDGE)]
    present = [cell for cell in cells if not is_missing(cell) and cell not in missing]
    words = [cell for cell in present if not is_number(cell)]
    one_mark = len(set(words)) == 1 and (len(words) < len(present) or NO_VALUE.fullmatch(words[0]))
    return len(words) > len(present) / 2 and not one_mark


def _preview(layout: Layout, columns: Iterable[int]) -> pd.DataFrame:
    """The first numbers of some columns, whichever their decimal mark."""

    def number(cell: str) -> float | None:
        return to_number(cell, "," if "," in cell else ".")

    numbers = {at: [number(cell) for cell in layout.column(at, 500)] for at in columns}
    return pd.DataFrame(numbers, dtype=float)


def _unlisted_samples(
    layout: Layout, names: dict[int, str], listed: dict[int, str], missing: Collection[str]
) -> dict[int, str]:
    """The columns of numbers that the sheet lacks but that look like samples. The rest are announced."""
    companions = {at for family in _decorations(names, list(listed.values())) for at in family}
    others = [at for at in names if at not in listed and not _is_text(layout, at, missing)]
    suspects = [at for at in others if at not in companions and not _ANNOTATION.fullmatch(names[at])]
    alike = {}
    if suspects:
        forms = {name_form(names[at]) for at in listed}
        typical = _preview(layout, list(listed)[:50]).median(axis=1)
        for at, values in _preview(layout, suspects).items():
            if name_form(names[at]) in forms or _follows(values, typical):
                alike[at] = names[at]
    set_aside = [names[at] for at in others if at not in alike]
    if set_aside:
        warn(
            f"{layout.path}: the sample sheet does not list the columns {listing(set_aside, 10)}, "
            "so they are taken as annotation, and kept in .var."
        )
    return alike


def _follows(values: pd.Series, typical: pd.Series) -> bool:
    """Whether a column rises and falls with the samples, and is of their order of size."""
    both = pd.DataFrame({"own": values, "typical": typical}).dropna()
    with np.errstate(all="ignore"):
        size_ratio = both["own"].abs().mean() / both["typical"].abs().mean()
        correlation = both.corr("spearman").loc["own", "typical"]
    return bool(len(both) > 2 and correlation > _FOLLOWS and 0.1 < size_ratio < 10)


def _guessed(
    layout: Layout, names: dict[int, str], missing: Collection[str], *, by_name: bool
) -> dict[int, str]:
    """The columns that are not text, and if `by_name`, are not named like annotation."""
    of_text = {at for at in names if _is_text(layout, at, missing)}
    left_out = set(of_text)
    if by_name:
        left_out |= {at for at in names if _ANNOTATION.fullmatch(names[at])}
        first_of_values = min(set(names) - left_out, default=len(layout.header))
        # Text before the values is plainly annotation. Among them, it may be a sample gone wrong.
        doubtful = [names[at] for at in sorted(left_out) if at not in of_text or at > first_of_values]
        if doubtful:
            warn(
                f"{layout.path}: the columns {listing(doubtful, 10)} are taken as annotation, not as values. "
                f"Pass {setting('annotation_columns')} to say which are."
            )
    return {at: name for at, name in names.items() if at not in left_out}
