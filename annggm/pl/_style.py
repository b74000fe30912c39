"""What all plots share: colours, and a panel with its title, legend and labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._core.base.arrays import Floats
from .._util.messages import scanpy_setting
from .._util.names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Palette: TypeAlias = str | Sequence[Any] | Mapping[Any, Any] | None

# Okabe and Ito's palette. Shape and dashes repeat what colour says, for print in grey.
BLUE = "#0072B2"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
SKY = "#56B4E9"
GREEN = "#009E73"
PURPLE = "#CC79A7"
YELLOW = "#F0E442"
GREY = "#C4C4C4"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, YELLOW, "#000000")
CLASS_COLOURS = {"none": GREY, "DE": ORANGE, "DC": SKY, "both": PURPLE}
CLASS_LABELS = {"none": "not called", "DE": "DE", "DC": "DC", "both": "DE and DC"}
DIRECTION_COLOURS = {"none": GREY, "down": BLUE, "up": VERMILION}

DEFAULT_WIDTH, DEFAULT_HEIGHT = 6.4, 4.8  # of matplotlib's figures, in inches
_ROOMY_WIDTH = 5.5  # inches, from which a legend goes beside the axes
_TIGHT_LEGEND = {
    "fontsize": "x-small",
    "frameon": False,
    "handlelength": 1.4,
    "handletextpad": 0.4,
    "columnspacing": 0.9,
    "borderaxespad": 0.1,
}


def as_label(name: Any, most: int = 24) -> str:
    """A name cut to fit, and escaped so that a "$" in it does not start a formula."""
    text = printable(str(name))
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


def as_title(text: str, most: int) -> str:
    """A title cut in its middle, since those of one figure's panels often differ only at their end."""
    head = most // 2
    cut = text if len(text) <= most else f"{text[:head]}…{text[head + 1 - most :]}"
    return as_label(cut, most)


def as_labels(names: Iterable[Any], most: int = 24) -> list[str]:
    """The same for names that stand together. Those that differ are cut so that they still do."""
    texts = [str(name) for name in names]
    labels = {text: as_label(text, most) for text in texts}
    by_label: dict[str, list[str]] = {}
    for text, label in labels.items():
        by_label.setdefault(label, []).append(text)
    for alike in by_label.values():
        if len(alike) > 1:
            labels |= _told_apart(alike, most)
    if len(set(labels.values())) < len(labels):
        labels = {text: as_label(text, len(text)) for text in labels}
    return [labels[text] for text in texts]


def _told_apart(texts: Sequence[str], most: int) -> dict[str, str]:
    """Labels that keep the start of the texts, and all from the word in which they first differ."""
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    start = "".join(letters[0] for letters in shared)
    head = start[: most // 3]
    in_last_word = re.search(r"[^\W_]{0,8}$", start)
    resume = max(in_last_word.start() if in_last_word else 0, len(head))
    return {text: f"{head}…{text[resume:]}".replace("$", r"\$") for text in texts}


def key(label: str, colour: Any, marker: str = "", **style: Any) -> Any:
    """An entry of a legend: a marker, or else a line."""
    from matplotlib.lines import Line2D

    shape: dict[str, Any] = {"marker": marker, "ls": ""} if marker else {}
    return Line2D([], [], color=colour, label=label, **shape | style)


def keys(colours: Mapping[Any, Any], marker: str) -> list[Any]:
    """An entry of a legend for each category."""
    return [
        key(label, colour, marker) for label, colour in zip(as_labels(colours), colours.values(), strict=True)
    ]


# It makes a `Panel` from its scale, once a plot knows how much room it needs.
NewPanel: TypeAlias = Callable[[tuple[float, float]], "Panel"]


class Panel:
    """The axes given, or those of a new figure of `scale` times the size in rcParams."""

    def __init__(
        self,
        title: str | None,
        legend_loc: str | None,
        palette: Palette,
        ax: Axes | None,
        show: bool | None,
        scale: tuple[float, float] = (1, 1),
    ) -> None:
        import matplotlib.pyplot as plt
        from matplotlib.legend import Legend

        from ._artists import EditableFigure

        places = ("auto", "right margin", "none", *Legend.codes)
        if legend_loc is not None and legend_loc not in places:
            raise ValueError(f"legend_loc must be None or one of {', '.join(places)}; not {legend_loc!r}.")
        self._title = title
        self._legend_loc = legend_loc
        self._palette = palette
        self._own = ax is None
        if show is None:  # axes that were given are not shown yet
            show = self._own and scanpy_setting("autoshow", True)
        if ax is None:
            size = np.multiply(plt.rcParams["figure.figsize"], scale)
            ax = plt.figure(figsize=tuple(size), layout="constrained", FigureClass=EditableFigure).subplots()
        # Matplotlib's hints are narrower than what it takes.
        self.ax: Any = ax
        self._show = show

    def colours(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        """The colour of each category: the palette's, or else the usual one."""
        from matplotlib.colors import is_color_like

        palette = self._palette
        if palette is None or isinstance(palette, Mapping):
            given = {str(name): colour for name, colour in (palette or {}).items()}
            return {name: given.get(name, colour) for name, colour in usual.items()}
        if isinstance(palette, str):
            palette = [palette] if is_color_like(palette) else _sampled(self.colour_map(""), len(usual))
        return {name: palette[at % len(palette)] for at, name in enumerate(usual)}

    def category_colours(self, names: Sequence[Any], stored: Sequence[Any] = ()) -> dict[str, Any]:
        """The same for any categories, for which scanpy may have `stored` colours."""
        import matplotlib as mpl

        cycle = mpl.rcParams["axes.prop_cycle"]
        user_chose = cycle != mpl.rcParamsDefault["axes.prop_cycle"]
        usual = cycle.by_key().get("color", CYCLE) if user_chose else CYCLE
        if len(stored) >= len(names):
            usual = stored
        elif len(usual) < len(names):
            usual = _sampled(mpl.colormaps["tab20" if len(names) <= 20 else "turbo"], len(names))
        return self.colours(dict(zip(map(str, names), usual, strict=False)))

    def colour_map(self, usual: str | None) -> Any:
        """The palette as a colour map, or else the `usual` one, or that of rcParams."""
        import matplotlib as mpl
        from matplotlib.colors import LinearSegmentedColormap

        if isinstance(self._palette, list | tuple):
            return LinearSegmentedColormap.from_list("palette", self._palette).with_extremes(bad=GREY)
        name = self._palette if isinstance(self._palette, str) else usual
        return mpl.colormaps.get_cmap(name or mpl.rcParams["image.cmap"]).with_extremes(bad=GREY)

    @property
    def inches(self) -> Floats:
        """The width and height of the axes."""
        return self.ax.bbox.size / self.ax.figure.dpi

    def legend(
        self, handles: Sequence[Any] | None = None, *, inside: str | None = "upper", gap: float = 0
    ) -> None:
        """A legend that hides no data: beside a roomy figure of our own, and else in a band of the axes.

        Beside the axes, it leaves a `gap` of so many points.
        """
        from matplotlib.transforms import ScaledTranslation

        ax = self.ax
        place = self._legend_loc
        if handles is None:
            handles, _ = ax.get_legend_handles_labels()
        if place in (None, "none") or not handles:
            return
        roomy = self._own and ax.figure.bbox.width / ax.figure.dpi > _ROOMY_WIDTH
        if place == "right margin" or (place == "auto" and (roomy or inside is None)):
            beside = ax.transAxes + ScaledTranslation(gap / 72, 0, ax.figure.dpi_scale_trans)
            anchor = {"bbox_to_anchor": (1.01, 1), "bbox_transform": beside}
            ax.legend(handles=handles, loc="upper left", frameon=False, **anchor)
        elif place == "auto":
            self._legend_in_band(handles, side=str(inside))
        else:
            ax.legend(handles=handles, loc=place)

    def _legend_in_band(self, handles: Sequence[Any], side: str) -> None:
        """With as many columns as fit, in a band that is added to the upper or lower `side` of the data."""
        ax = self.ax
        for n_columns in range(min(len(handles), 6), 0, -1):
            legend = ax.legend(handles=handles, ncols=n_columns, loc=f"{side} center", **_TIGHT_LEGEND)
            box = legend.get_window_extent()
            if box.width <= ax.bbox.width:
                break
        share = min(box.height / ax.bbox.height, 0.5)
        low, high = ax.get_ylim()
        band = (high - low) * share / (1 - share)
        ax.set_ylim((low, high + band) if side == "upper" else (low - band, high))

    def labels(self, points: Floats, names: Sequence[str], radius: float, lines: Floats | None = None) -> Any:
        """Label the first points, as `Labels` does, and return the texts."""
        from ._artists import Labels

        labels = Labels(self.ax, points, as_labels(names), radius, lines)
        self.ax.add_artist(labels)
        return labels.texts

    def finish(self, title: str = "", **placing: Any) -> Axes | None:
        """Show the figure, or return its axes."""
        import matplotlib.pyplot as plt

        from ._artists import FittedTitle

        text = self.ax.set_title(title if self._title is None else self._title, **placing)
        self.ax.add_artist(FittedTitle(self.ax, text)).set_clip_path(None)
        if not self._show:
            return self.ax
        plt.show()
        return None


def _sampled(colour_map: Any, count: int) -> list[Any]:
    listed = colour_map.N < 32  # a list of distinct colours, not a gradient
    return list(colour_map(np.arange(count) % colour_map.N if listed else np.linspace(0, 1, count)))
