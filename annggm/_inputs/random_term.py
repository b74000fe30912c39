"""The term (1 | donor) of a formula, which says that a donor's samples are not independent."""

import re

from .._core.base.wording import option
from .formula import QUOTED

# Brackets around a bar. Those of a call, such as I(a | b), are not terms.
_BRACKETS = re.compile(r"(?<![\w.])\(((?:[^()|]|\([^()]*\))*)\|+((?:[^()]|\([^()]*\))*)\)")
_NAME = re.compile(r"`([^`]+)`|C\(([\w.]+)\)|([\w.]+)")


def split_random_term(formula: str) -> tuple[str, str]:
    """The formula without that term; and the term's column, or "" if there is none."""
    masked = re.sub(QUOTED, lambda quoted: "_" * len(quoted[0]), formula)
    terms = [
        term
        for term in _BRACKETS.finditer(masked)
        if masked.count("(", 0, term.start()) == masked.count(")", 0, term.start())
    ]
    if not terms:
        return formula, ""

    def refusal(reason: str) -> ValueError:
        return ValueError(f"{option('design')}: cannot use {formula!r}. {reason}")

    if len(terms) > 1:
        raise refusal(
            "It takes one random term. Keep that of the donor, and write the other as an ordinary term, "
            "as in '~ batch + group + (1 | donor)'."
        )
    [term] = terms
    column = formula[slice(*term.span(2))].strip()
    if term[1].strip() != "1":
        raise refusal(
            f"There are no random slopes. Write (1 | {column}); or take each donor's own slope or "
            "difference as its sample, and compare those."
        )
    name = _NAME.fullmatch(column)
    if name is None:
        raise refusal(
            "A random term takes one column. Give each donor a name of its own in one column, and write "
            "what the donors are nested in as an ordinary term."
        )
    before = formula[: term.start()].strip()
    after = formula[term.end() :].strip()
    if before[-1:] not in "~+" or after[:1] not in "+-":
        raise refusal(f"Add the random term with a plus, as in '~ group + (1 | {column})'.")
    fixed = before.removesuffix("+") if before.endswith("+") else "~ 1"
    return f"{fixed.strip()} {after}".strip(), name[1] or name[2] or name[3]
