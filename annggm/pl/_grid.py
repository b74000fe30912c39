"""One figure with a panel for each of a test's comparisons."""

import math
from collections.abc import Callable, Mapping
from typing import Any

_MOST_PANELS = 12
_PANELS_ACROSS = 3


def in_grid(plot: Callable[..., Any], n_calls: Mapping[str, int], *, show: bool = False) -> Any:
    """Draw the comparisons that `n_calls` names, or of too many those with the most. Return the last axes."""
    import matplotlib.pyplot as plt

    from ._artists import EditableFigure

    most_called = sorted(n_calls, key=lambda name: -n_calls[name])[:_MOST_PANELS]
    names = [name for name in n_calls if name in most_called]
    n_columns = 2 if len(names) == 4 else min(len(names), _PANELS_ACROSS)
    n_rows = math.ceil(len(names) / n_columns)
    width, height = plt.rcParams["figure.figsize"]
    figure = plt.figure(
        figsize=(width * n_columns, height * n_rows), layout="constrained", FigureClass=EditableFigure
    )
    for place, name in enumerate(names, start=1):
        ax = plot(comparison=name, ax=figure.add_subplot(n_rows, n_columns, place), show=show)
    if len(names) < len(n_calls):
        figure.suptitle(f"The {len(names)} of {len(n_calls)} comparisons that have the most calls")
    return ax
