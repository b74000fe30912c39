"""What all plots share: colours, axes, and labels that keep clear of one another."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.base.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Shape and dashes repeat what colour says, for print in grey.
BLUE, ORANGE, VERMILION, SKY, GREEN, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#D55E00",
    "#56B4E9",
    "#009E73",
    "#CC79A7",
    "#C4C4C4",
)
CLASS_STYLES = {
    "none": (GREY, "o", "not called"),
    "DE": (ORANGE, "s", "DE"),
    "DC": (SKY, "^", "DC"),
    "both": (PURPLE, "D", "DE and DC"),
}


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4)) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(drawn: Axes, given: Axes | None, show: bool | None) -> Axes | None:
    """Show the figure, or return its axes. By default, axes that were given are not shown yet."""
    if show is None:
        scanpy = sys.modules.get("scanpy")
        show = given is None and getattr(getattr(scanpy, "settings", None), "autoshow", True)
    if not show:
        return drawn
    import matplotlib.pyplot as plt

    plt.show()
    return None


def as_label(name: str, most: int = 24) -> str:
    """A name cut to fit, and escaped so that a "$" in it does not start a formula."""
    return (name if len(name) <= most else f"{name[: most - 1]}…").replace("$", r"\$")


def legend_beside(ax: Axes, handles: Sequence[Any] | None = None) -> None:
    """A legend to the right, where it can hide no data."""
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8)


def _inside(points: Floats, boxes: Floats) -> Any:
    """How many of the points lie in each box."""
    return ((points > boxes[:, None, :2]) & (points < boxes[:, None, 2:])).all(axis=2).sum(axis=1)


def place_labels(
    ax: Axes,
    points: Floats,
    labels: Sequence[str],
    radius: float,
    *,
    bold_first: bool = False,
    lines: Floats | None = None,
) -> None:
    """Label the first points, whose markers have `radius` points. A label with no room is left out.

    Labels also prefer to keep off the segments `lines`. Call this last: it measures the finished axes.
    """
    figure: Any = ax.get_figure(root=True)
    figure.draw_without_rendering()
    pixel = figure.dpi / 72
    centres = ax.transData.transform(points)
    taken: Any = np.hstack([centres - radius * pixel, centres + radius * pixel])
    along = np.linspace(0, 1, 40)[:, None, None]
    ink = (
        np.empty((0, 2))
        if lines is None
        else (along * lines[:, 0] + (1 - along) * lines[:, 1]).reshape(-1, 2)
    )
    ink = ax.transData.transform(ink)
    frame = ax.get_window_extent().extents
    angles = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200])
    headings = np.column_stack([np.cos(angles), np.sin(angles)])
    for at, label in enumerate(labels):
        style: dict[str, Any] = {
            "fontsize": 7,
            "ha": "center",
            "va": "center",
            "weight": "bold" if bold_first and not at else "normal",
        }
        probe = ax.text(0, 0, as_label(label), **style)
        half = np.array(probe.get_window_extent().size) / 2 + pixel
        probe.remove()
        for reach in (0.5, 5, 11, 19, 30):
            offsets = (
                headings / np.abs(headings).max(axis=1, keepdims=True) * (half + (radius + reach) * pixel)
            )
            boxes: Any = np.hstack([centres[at] + offsets - half, centres[at] + offsets + half])
            hits = (
                ((boxes[:, None, :2] < taken[:, 2:]) & (boxes[:, None, 2:] > taken[:, :2]))
                .all(axis=2)
                .any(axis=1)
            )
            free = ~hits & (boxes[:, :2] >= frame[:2]).all(axis=1) & (boxes[:, 2:] <= frame[2:]).all(axis=1)
            if free.any():
                best = np.flatnonzero(free)[_inside(ink, boxes[free]).argmin()]
                leader = {"arrowstyle": "-", "lw": 0.4, "color": "0.3", "shrinkA": 0, "shrinkB": radius}
                ax.annotate(
                    as_label(label),
                    tuple(points[at]),
                    tuple(offsets[best] / pixel),
                    textcoords="offset points",
                    bbox={"boxstyle": "square,pad=0.05", "fc": "white", "ec": "none", "alpha": 0.75},
                    arrowprops=leader if reach > 1 else None,
                    in_layout=False,
                    zorder=5,
                    **style,
                )
                taken = np.vstack([taken, boxes[best]])
                break
