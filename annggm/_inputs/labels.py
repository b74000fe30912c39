"""Question the columns of a design: numbers that may be labels, and labels that may be mistyped."""

import re

import numpy as np
import pandas as pd

from .._core.base.wording import in_formula, option, setting
from .._util.messages import counted, warn

# Dates and serial numbers are large, and differ by little of their size. Amounts seldom do both.
_SMALLEST_CODE = 1000
_SPREAD_OF_CODES = 0.25
_MOST_LABELS = 100  # that are compared with one another
_SHORTEST_TYPO = 4  # letters; shorter labels, such as WT and MT, differ by one on purpose
# Signs and the points in numbers carry meaning, as in ER+ and 1.5. Other punctuation does not.
_MEANINGLESS = re.compile(r"[^\w+\-/.]|_|(?<!\d)\.(?!\d)|\.$|(?<=[^\W\d])-(?=\w)")


def has_few_amounts(values: pd.Series) -> bool:
    """Whether numbers take three or more values, which are repeated as labels are."""
    return values.dtype.kind in "iuf" and 2 < values.nunique() <= len(values) / 2


def look_like_codes(values: pd.Series) -> bool:
    """Whether such numbers are counted off, as in 1, 2, 3; or are dates or serial numbers."""
    levels = np.unique(values)
    are_counted_off = np.all(levels % 1 == 0) and np.ptp(levels) < 2 * levels.size + 2
    are_serial = levels[0] >= _SMALLEST_CODE and np.ptp(levels) < _SPREAD_OF_CODES * levels[0]
    return bool(are_counted_off or are_serial)


def question_numbers(values: pd.Series) -> None:
    """For a term of one column: refuse numbers held as text, and name labels held as numbers."""
    name = values.name
    term = in_formula(name)
    if values.dtype.kind not in "iuf":
        labels = [str(label) for label in values.unique()[:_MOST_LABELS]]
        all_numbers = all(re.fullmatch(r"-?\d[\d.,]*", label) for label in labels)
        if all_numbers and any("," in label for label in labels):
            raise ValueError(
                f"{option('design')}: {name!r} holds numbers such as {labels[0]!r} as text, "
                "since their decimal mark is unclear. "
                f"Read the sample sheet with {setting('decimal')}, or write C({term}) if they are labels."
            )
    elif has_few_amounts(values) and look_like_codes(values):
        warn(
            f"{option('design')}: {name!r} is taken as a number, "
            f"with one slope over {values.nunique()} values. "
            f"If they are labels, write C({term}); if they are amounts, write I({term}) to silence this.",
            topic=("number", name),
        )


def _are_spelt_alike(first: str, second: str) -> bool:
    """Whether labels differ only in case, spacing or punctuation."""
    first, second = (_MEANINGLESS.sub("", label.casefold().strip()) for label in (first, second))
    is_genotype = len(set(first)) <= 1  # such as AA, Aa and aa
    return first == second and not is_genotype


def _is_typo_of(typo: str, label: str) -> bool:
    """Whether one letter of a long word was added, dropped, swapped with the next, or changed."""
    words = [re.split(r"[\W_]+", text.casefold()) for text in (typo, label)]
    if len(words[0]) != len(words[1]):
        return False
    differing = [pair for pair in zip(*words, strict=True) if pair[0] != pair[1]]
    return len(differing) == 1 and _differ_by_a_slip(*differing[0])


def _differ_by_a_slip(first: str, second: str) -> bool:
    if max(len(first), len(second)) < _SHORTEST_TYPO:
        return False
    while first and second and first[0] == second[0]:
        first = first[1:]
        second = second[1:]
    in_last_letter = len(first) == len(second) == 1  # as drugA and drugB do, on purpose
    while first and second and first[-1] == second[-1]:
        first = first[:-1]
        second = second[:-1]
    is_one_slip = max(len(first), len(second)) == 1 or (len(first) == 2 and first == second[::-1])
    return is_one_slip and (first + second).isalpha() and not in_last_letter


def question_labels(values: pd.Series) -> None:
    """Warn of a level that is most likely another, mistyped."""
    sizes = values.astype(str).value_counts()
    if sizes.size > _MOST_LABELS:
        return
    lone = sizes.index[sizes == 1]
    for place, rare in enumerate(sizes.index):
        for common in sizes.index[:place]:
            # Where many levels have one sample, they are names, and may well differ by a letter.
            may_be_typo = rare in lone and common not in lone and lone.size <= 2
            if _are_spelt_alike(rare, common) or (may_be_typo and _is_typo_of(rare, common)):
                warn(
                    f"{option('design')}: {values.name!r} has the level {rare!r} in "
                    f"{counted(sizes[rare], 'sample')}, and {common!r} in {sizes[common]:,}. "
                    "They are taken as different groups. If they are one, correct the label.",
                    topic=("typo", rare, common),
                )
                return
