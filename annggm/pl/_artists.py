"""Text that is fitted whenever the figure is drawn, since its final size is not known before.

Label libraries move text once, by repulsion, and so can leave a label beside the wrong point.
"""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from .._core.base.arrays import Floats

_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200])
_HEADINGS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_HEADINGS /= np.abs(_HEADINGS).max(axis=1, keepdims=True)
_GAPS = (0.5, 6, 12, 20, 30, 42)  # points between marker and label; beyond the first there is a leader


class EditableFigure(Figure):
    """A figure whose text stays text in PDF and SVG, where matplotlib's defaults would outline it."""

    def savefig(self, *args: Any, **options: Any) -> None:
        wanted: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
        with mpl.rc_context(wanted):
            super().savefig(*args, **options)


class FittedTitle(Artist):
    """Shrinks and wraps a title to its axes, until the user sets another."""

    def __init__(self, ax: Axes, title: Text) -> None:
        super().__init__()
        self._ax, self._title, self._size = ax, title, float(title.get_fontsize())
        self._whole, self._last = title.get_text(), (title.get_text(), self._size)
        self.set(zorder=-1, clip_on=False)

    def _fit(self, renderer: Any, top: float) -> None:
        title = self._title
        if (title.get_text(), title.get_fontsize()) != self._last:
            return
        for scale, lines in ((1, 1), (0.85, 1), (1, 2), (0.85, 2), (0.7, 2), (0.6, 2), (0.6, 3)):
            width = len(self._whole) // lines + 6
            title.set_text(self._whole if lines == 1 else textwrap.fill(self._whole, width))
            title.set_fontsize(scale * self._size)
            box = title.get_window_extent(renderer)
            if box.width <= self._ax.bbox.width and (lines == 1 or box.y1 <= top):
                break
        self._last = title.get_text(), float(title.get_fontsize())

    def get_tightbbox(self, renderer: Any = None) -> None:
        # A layout engine is asking, and will make room above.
        self._fit(renderer, np.inf)

    def draw(self, renderer: Any) -> None:
        self._fit(renderer, self._ax.figure.bbox.y1)


def _gaps(boxes: Floats, points: Floats) -> Floats:
    """Boxes x points: the distance between them."""
    outside = np.maximum(np.maximum(boxes[:, None, :2] - points, points - boxes[:, None, 2:]), 0)
    return np.hypot(outside[..., 0], outside[..., 1])


def _meet(boxes: Floats, others: Floats) -> Any:
    overlap: Any = (boxes[:, None, :2] < others[:, 2:]) & (boxes[:, None, 2:] > others[:, :2])
    return overlap.all(axis=2).any(axis=1)


class Labels(Artist):
    """Labels of the first `points`, whose markers have `radius` points. One with no room is hidden.

    A label touches no other label, leader or marker, and keeps off the segments `lines` if it can. It is
    plainly nearest to its own point, or else has a leader.
    """

    def __init__(
        self, ax: Any, points: Floats, labels: Sequence[str], radius: float, lines: Floats | None
    ) -> None:
        super().__init__()
        self._ax, self._points, self._radius = ax, points, radius
        along = np.linspace(0, 1, 30)[:, None, None]
        ink = np.empty((0, 2)) if lines is None else along * lines[:, 0] + (1 - along) * lines[:, 1]
        self._ink, self._placed = ink.reshape(-1, 2), b""
        style: dict[str, Any] = {"fontsize": "x-small", "ha": "center", "va": "center", "zorder": 5}
        style["arrowprops"] = {"arrowstyle": "-", "lw": 0.5, "color": "0.3", "shrinkA": 0, "shrinkB": radius}
        style["bbox"] = {"boxstyle": "square,pad=0.05", "fc": ax.get_facecolor(), "ec": "none", "alpha": 0.75}
        self.texts: list[Any] = [
            ax.annotate(label, tuple(point), (0, 0), textcoords="offset points", in_layout=False, **style)
            for label, point in zip(labels, points, strict=False)
        ]
        self.set(zorder=-1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax, pixel = self._ax, renderer.points_to_pixels(1)
        centres, frame = ax.transData.transform(self._points), ax.bbox.extents
        if (state := centres.tobytes() + frame.tobytes()) == self._placed:
            return
        self._placed, ink, radius = state, ax.transData.transform(self._ink), self._radius * pixel
        legend = ax.get_legend()
        taken = np.empty((0, 4)) if legend is None else legend.get_window_extent(renderer).extents[None]
        gaps, leaders = np.repeat(_GAPS, len(_HEADINGS)) * pixel, np.empty((0, 2))
        for at, text in enumerate(self.texts):
            text.set_visible(True)
            half = np.array(Text.get_window_extent(text, renderer).size) / 2 + pixel
            offsets = np.tile(_HEADINGS, (len(_GAPS), 1)) * (half + radius + gaps[:, None])
            boxes = np.hstack([centres[at] + offsets - half, centres[at] + offsets + half])
            distances, led = _gaps(boxes, centres), gaps > gaps[0]
            rival = np.delete(distances, at, axis=1).min(axis=1, initial=np.inf)
            free = np.where(led, rival > radius, rival > distances[:, at] + 3 * pixel) & ~_meet(boxes, taken)
            free &= (boxes[:, :2] >= frame[:2]).all(axis=1) & (boxes[:, 2:] <= frame[2:]).all(axis=1)
            free &= ~(_gaps(boxes, leaders) == 0).any(axis=1)
            paths = centres[at] + offsets[:, None] * np.linspace(0.1, 1, 20)[:, None]
            free &= ~(_gaps(taken, paths.reshape(-1, 2)) == 0).any(axis=0).reshape(len(boxes), -1).any(axis=1)
            text.set_visible(bool(free.any()))
            if free.any():
                near = ink[np.abs(ink - centres[at]).max(axis=1) < offsets.max() + half[0]]
                crossed = np.minimum((_gaps(boxes, near) == 0).sum(axis=1), 5)
                cost = gaps / pixel + crossed + 15 * (rival < distances[:, at])
                best = np.where(free, cost, np.inf).argmin()
                text.xyann = tuple(offsets[best] / pixel)
                text.arrow_patch.set_visible(bool(led[best]))
                taken, leaders = np.vstack([taken, boxes[best]]), np.vstack([leaders, paths[best]])
