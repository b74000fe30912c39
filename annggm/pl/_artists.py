"""Text that is fitted whenever the figure is drawn, since its final size is not known before.

Label libraries move text once, by repulsion, and so can leave a label beside the wrong point.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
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
_CLEARLY_NEARER = 3  # points by which a label without a leader must be nearest to its own marker
# A place costs its gap in points, a point for each sampled bit of line that it covers, and more if it is
# nearer to another marker.
_MOST_FOR_LINES = 5
_COST_OF_RIVAL = 15
_TITLE_FORMS = ((1, 1), (0.85, 1), (1, 2), (0.85, 2), (0.7, 2), (0.6, 2), (0.6, 3))  # font scale, lines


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
        self._ax = ax
        self._title = title
        self._text, self._size = self._state()
        self._last_state = self._state()
        self.set(zorder=-1, clip_on=False)

    def _state(self) -> tuple[str, float]:
        return self._title.get_text(), float(self._title.get_fontsize())

    def _fit(self, renderer: Any, top: float) -> None:
        if self._state() != self._last_state:
            return
        for font_scale, n_lines in _TITLE_FORMS:
            width = len(self._text) // n_lines + 6  # with room for a word that straddles the break
            self._title.set_text(self._text if n_lines == 1 else textwrap.fill(self._text, width))
            self._title.set_fontsize(font_scale * self._size)
            box = self._title.get_window_extent(renderer)
            if box.width <= self._ax.bbox.width and (n_lines == 1 or box.y1 <= top):
                break
        self._last_state = self._state()

    def get_tightbbox(self, renderer: Any = None) -> None:
        # A layout engine is asking, and will make room above.
        self._fit(renderer, np.inf)

    def draw(self, renderer: Any) -> None:
        self._fit(renderer, self._ax.figure.bbox.y1)


def _distances(boxes: Floats, points: Floats) -> Floats:
    """Boxes x points. A box is its left, bottom, right and top."""
    left, bottom, right, top = boxes.T[..., None]
    x, y = np.ascontiguousarray(points.T)
    return np.sqrt((x - x.clip(left, right)) ** 2 + (y - y.clip(bottom, top)) ** 2)


def _covers(boxes: Floats, points: Floats) -> Any:
    """Boxes x points."""
    left, bottom, right, top = boxes.T[..., None]
    x, y = np.ascontiguousarray(points.T)
    return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)


def _meet(boxes: Floats, others: Floats) -> Any:
    """Whether each box overlaps any of the others."""
    overlap: Any = (boxes[:, None, :2] < others[:, 2:]) & (boxes[:, None, 2:] > others[:, :2])
    return overlap.all(axis=2).any(axis=1)


@dataclass
class _Page:
    """What is on the axes so far, in pixels."""

    frame: Floats
    markers: Floats
    radius: float
    ink: Floats  # points along the lines
    taken: Floats  # the boxes of the legend and the labels
    leaders: Floats  # points along those
    pixels_per_point: float

    def place(self, marker: int, size: Floats) -> tuple[Floats, bool] | None:
        """Claim the best free place for a label: its offset in points, and whether it needs a leader."""
        centre = self.markers[marker]
        half = size / 2 + self.pixels_per_point
        gaps = np.repeat(_GAPS, len(_HEADINGS))
        has_leader = gaps > _GAPS[0]
        reach = half + self.radius + gaps[:, None] * self.pixels_per_point
        offsets = np.tile(_HEADINGS, (len(_GAPS), 1)) * reach
        boxes = np.hstack([centre + offsets - half, centre + offsets + half])
        leaders = centre + offsets[:, None] * np.linspace(0.1, 1, 20)[:, None]

        to_own = _distances(boxes, centre[None])[:, 0]
        # A rival counts only if it is about as near to a place as the label's own marker.
        margin = _CLEARLY_NEARER * self.pixels_per_point
        sight = reach.max(axis=0) + half + to_own.max() + self.radius + margin
        is_rival = (np.abs(self.markers - centre) <= sight).all(axis=1)
        is_rival[marker] = False
        to_rival = _distances(boxes, self.markers[is_rival]).min(axis=1, initial=np.inf)
        needed = np.where(has_leader, self.radius, to_own + margin)
        free = (to_rival > needed) & self._are_clear(boxes, leaders)
        if not free.any():
            return None

        nearby_ink = self.ink[np.abs(self.ink - centre).max(axis=1) < offsets.max() + half[0]]
        covered = np.minimum(_covers(boxes, nearby_ink).sum(axis=1), _MOST_FOR_LINES)
        costs = gaps + covered + _COST_OF_RIVAL * (to_rival < to_own)
        best = np.where(free, costs, np.inf).argmin()
        self.taken = np.vstack([self.taken, boxes[best]])
        self.leaders = np.vstack([self.leaders, leaders[best]])
        return offsets[best] / self.pixels_per_point, bool(has_leader[best])

    def _are_clear(self, boxes: Floats, leaders: Floats) -> Any:
        """Whether each place is inside the axes, and it and its leader touch nothing that is taken."""
        inside = (boxes[:, :2] >= self.frame[:2]).all(axis=1) & (boxes[:, 2:] <= self.frame[2:]).all(axis=1)
        on_leader = _covers(boxes, self.leaders).any(axis=1)
        crossing = _covers(self.taken, leaders.reshape(-1, 2)).any(axis=0).reshape(len(boxes), -1)
        return inside & ~_meet(boxes, self.taken) & ~on_leader & ~crossing.any(axis=1)


class Labels(Artist):
    """Labels of the first `points`, whose markers have `radius` points. One with no room is hidden.

    A label touches no other label, leader or marker, and keeps off the segments `lines` if it can. It is
    plainly nearest to its own point, or else has a leader.
    """

    def __init__(
        self, ax: Any, points: Floats, labels: Sequence[str], radius: float, lines: Floats | None
    ) -> None:
        super().__init__()
        self._ax = ax
        self._points = points
        self._radius = radius
        self._ink: Floats = np.empty((0, 2))
        if lines is not None:
            along = np.linspace(0, 1, 30)[:, None, None]
            self._ink = (along * lines[:, 0] + (1 - along) * lines[:, 1]).reshape(-1, 2)
        self._placed_for = b""
        style = {
            "textcoords": "offset points",
            "in_layout": False,
            "fontsize": "x-small",
            "ha": "center",
            "va": "center",
            "zorder": 5,
            "arrowprops": {"arrowstyle": "-", "lw": 0.5, "color": "0.3", "shrinkA": 0, "shrinkB": radius},
            "bbox": {"boxstyle": "square,pad=0.05", "fc": ax.get_facecolor(), "ec": "none", "alpha": 0.75},
        }
        self.texts: list[Any] = [
            ax.annotate(label, tuple(point), (0, 0), **style)
            for label, point in zip(labels, points, strict=False)
        ]
        self.set(zorder=-1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax = self._ax
        markers = ax.transData.transform(self._points)
        geometry = markers.tobytes() + ax.bbox.extents.tobytes()
        if geometry == self._placed_for:
            return
        self._placed_for = geometry

        legend = ax.get_legend()
        page = _Page(
            frame=ax.bbox.extents,
            markers=markers,
            radius=renderer.points_to_pixels(self._radius),
            ink=ax.transData.transform(self._ink),
            taken=np.empty((0, 4)) if legend is None else legend.get_window_extent(renderer).extents[None],
            leaders=np.empty((0, 2)),
            pixels_per_point=renderer.points_to_pixels(1),
        )
        for marker, text in enumerate(self.texts):
            text.set_visible(True)  # or it has no size
            place = page.place(marker, np.array(Text.get_window_extent(text, renderer).size))
            text.set_visible(place is not None)
            if place is not None:
                offset, has_leader = place
                text.xyann = tuple(offset)
                text.arrow_patch.set_visible(has_leader)
