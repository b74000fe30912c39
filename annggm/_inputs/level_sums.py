"""Read a sum of levels, such as "(t1 + t2) / 2 - ctl". The text is parsed, and never run as code."""

import numpy as np
import pandas as pd

from .._core.base.wording import either, option
from .._util.messages import suggest
from .groups import levels_of

_LONGEST = 5000  # letters
_ROUNDING = 1e-6  # relative to the largest weight


def weights_of_levels(values: pd.Series, text: str) -> dict[object, float]:
    """The weight of each level of a column that the sum names. They must add up to zero."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    def refusal(reason: str) -> ValueError:
        return ValueError(f"{option('contrast')}: cannot use {text[:100]!r} as a sum of levels. {reason}")

    levels = levels_of(values.dropna())
    by_name = {str(level): level for level in levels}
    for name, level in list(by_name.items()):  # a whole number may be held as 30.0
        by_name.setdefault(name.removesuffix(".0"), level)
    backticks = "Put a level that is a number, or has spaces or signs, in `backticks`."
    if len(text) > _LONGEST:
        raise refusal(f"It has over {_LONGEST:,} letters.")
    try:
        parsed = LinearConstraints.from_spec(text, list(by_name))
    except KeyError as error:
        [name] = error.args
        raise refusal(
            f"No sample has {values.name} = {name!r}. {suggest(name, levels)} {backticks}"
        ) from None
    except (FormulaicError, RuntimeError, ArithmeticError, SyntaxError, TypeError, ValueError):
        raise refusal(
            f"Levels can be added, subtracted, and multiplied or divided by a number. {backticks}"
        ) from None
    if len(parsed.constraint_matrix) != 1:
        raise refusal("Give one sum for each comparison.")
    if np.any(parsed.constraint_values):
        raise refusal(f"It adds a bare number. {backticks}")

    weights: dict[object, float] = {}
    for level, weight in zip(by_name.values(), parsed.constraint_matrix[0], strict=True):
        weights[level] = weights.get(level, 0) + float(weight)
    largest = max(map(abs, weights.values()))
    total = sum(weights.values())
    if not 0 < largest < np.inf:
        raise refusal(f"It gives no level a weight. {backticks}")
    if abs(total) > _ROUNDING * largest:
        plain = either("(factor, level, reference)", "FACTOR LEVEL REFERENCE")
        raise refusal(
            f"Its weights sum to {total:.3g} and not to zero, so it is no difference. "
            f"Take means, as in '(a + b) / 2 - c'; or for two levels, give {plain}."
        )
    return {level: weight for level, weight in weights.items() if abs(weight) > _ROUNDING * largest}
