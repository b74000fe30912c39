"""Draw genes as the nodes of a small graph, as the points of a scatter plot, or on a heat map."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._inputs.annotation import column
from .._inputs.groups import levels_of
from . import _style
from ._style import Panel

MAX_GENES = 500
FAINT = 0.25
_MOST_KEYS = 12
_AREA = 11  # of a point, in square points


def size_for(count: int) -> tuple[float, float]:
    """The scale of a figure with room for this many labelled nodes."""
    side = float(np.clip(np.sqrt(count / 22), 1, 3))
    return side, side


def _layout_of_part(part: Any, nodes: list[int]) -> Floats:
    """Nodes x 2 for a connected graph, with its lower left corner at the origin."""
    import networkx as nx

    places = nx.kamada_kawai_layout(part, pos=nx.spring_layout(part, seed=0, iterations=200))
    points = np.array([places[node] for node in nodes])
    points -= points.mean(axis=0)
    points /= np.median([np.linalg.norm(places[a] - places[b]) for a, b in part.edges])
    axes = np.linalg.eigh(points.T @ points).eigenvectors
    points = points @ axes[:, ::-1]  # the long axis goes across the page
    return points - points.min(axis=0)


def layout(count: int, ends: Ints) -> Floats:
    """Nodes x 2, for edges x 2 `ends`. Edges are about one long, and connected parts go in rows."""
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(ends.tolist())
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    points = np.zeros((count, 2))
    for nodes in parts:
        if len(nodes) > 1:
            points[nodes] = _layout_of_part(graph.subgraph(nodes), nodes)

    margins = np.array([1, 0.8])
    sizes = np.array([points[nodes].max(axis=0) + margins for nodes in parts])
    page_width = max(sizes[:, 0].max(), 1.2 * np.sqrt(sizes.prod(axis=1).sum()))
    left = top = row_height = 0.0
    for nodes, (width, height) in zip(parts, sizes, strict=True):
        if left + width > page_width:
            top += row_height
            left = row_height = 0.0
        points[nodes] += (left, top)
        left += width
        row_height = max(row_height, height)
    return points * (1, -1)  # the first row on top


def draw_lines(panel: Panel, segments: Floats, colour: Any, dashes: str, widths: Any, faint: Any) -> None:
    """Edges of one kind."""
    from matplotlib.collections import LineCollection

    if len(segments):
        lines = LineCollection(list(segments), colors=colour, linestyles=dashes, linewidths=widths, zorder=1)
        lines.set_alpha(np.where(faint, FAINT, 1.0).tolist())
        panel.ax.add_collection(lines)


def by_number(panel: Panel, values: pd.Series) -> Any:
    """Colours on a scale, which gets a colour bar. One that has both signs is centred on zero."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    numbers = np.ma.masked_invalid(values.to_numpy(float, na_value=np.nan))
    low, high = (numbers.min(), numbers.max()) if numbers.count() else (0, 1)
    if low < 0:
        largest = max(-low, high)
        mapping = ScalarMappable(Normalize(-largest, largest), panel.colour_map("RdBu_r"))
    else:
        mapping = ScalarMappable(Normalize(low, high), panel.colour_map(None))
    panel.ax.figure.colorbar(mapping, ax=panel.ax, label=_style.as_label(values.name), shrink=0.6)
    return mapping.to_rgba(numbers)


def by_column(panel: Panel, adata: AnnData, color: str, genes: Ints) -> tuple[Any, list[Any]]:
    """Some genes' colours by a column of `.var`, and the legend's entries. Numbers get a colour bar."""
    from matplotlib.colors import to_rgba_array

    if (genes < 0).any():
        raise ValueError(f"color: the test has genes that are not in .var, and so have no {color!r}.")
    values = column(adata, "var", color, "color").iloc[genes]
    if values.dtype.kind in "iuf":
        return by_number(panel, values), []
    levels = [str(level) for level in levels_of(values.dropna())]
    palette = panel.category_colours(levels)
    colours = to_rgba_array([_style.GREY if pd.isna(value) else palette[str(value)] for value in values])
    if len(levels) > _MOST_KEYS:
        return colours, []
    return colours, _style.keys({level: palette[level] for level in levels}, "o")


def _by_class(panel: Panel, classes: Any) -> tuple[Any, list[Any]]:
    from matplotlib.colors import to_rgba_array

    palette = panel.colours(_style.CLASS_COLOURS)
    present = [name for name in palette if name in classes]
    keys = [_style.key(_style.CLASS_LABELS[name], palette[name], "o") for name in present]
    return to_rgba_array([palette[name] for name in classes]), keys


def draw_nodes(
    panel: Panel,
    adata: AnnData,
    genes: Ints,
    points: Floats,
    tests: pd.DataFrame | None,
    color: str | None,
) -> tuple[float, list[Any]]:
    """Colour says how a gene was called, and shape which way. Return the markers' radius and the keys."""
    classes = np.full(genes.size, "none")
    signs = np.zeros(genes.size)
    if tests is not None:
        classes = tests["class"].to_numpy()[genes]
        signs = np.where(classes == "none", 0, np.sign(tests["effect"].fillna(0).to_numpy()[genes]))
    if color is not None:
        colours, keys = by_column(panel, adata, color, genes)
    else:
        colours, keys = _by_class(panel, classes)
        if tests is None:
            keys = []

    room = 72 * np.sqrt(np.prod(panel.inches) / genes.size)  # points for each node
    radius = float(np.clip(room / 9, 2.5, 5))
    for sign, marker, label in ((0, "o", None), (1, "^", "up"), (-1, "v", "down")):
        chosen = signs == sign
        if not chosen.any():
            continue
        x, y = points[chosen].T
        area = (2 * radius) ** 2
        panel.ax.scatter(
            x, y, area, colours[chosen], marker=marker, edgecolors="0.2", lw=0.6, zorder=2, gid=label
        )
        if label is not None:
            keys.append(_style.key(label, "0.2", marker, mfc="none"))
    panel.ax.margins(0.12)
    panel.ax.set_axis_off()
    return radius + 1, keys


def draw_labels(
    panel: Panel, points: Floats, names: Any, radius: float, segments: Floats, *, mark_first: bool
) -> None:
    """Name the nodes, and ring the first if it is the one that was asked for."""
    texts = panel.labels(points, list(names), radius, segments)
    if mark_first:
        texts[0].set_fontweight("bold")
        size = (2 * radius + 3) ** 2
        panel.ax.scatter(points[0, 0], points[0, 1], size, facecolors="none", edgecolors="black", zorder=3)


def draw_points(panel: Panel, points: Floats, colour: Any, area: float = _AREA, **style: Any) -> None:
    """Genes in a scatter plot. Thousands of vector points would make a PDF slow to open."""
    x, y = points.T
    panel.ax.scatter(x, y, area, color=colour, lw=0, rasterized=len(points) > 1000, **style)


def draw_by_direction(
    panel: Panel,
    points: Floats,
    directions: Any,
    names: Mapping[str, str] | None = None,
    called_area: float = _AREA,
) -> None:
    """The same, coloured by whether each is called "up", "down" or "none". `names` rename those."""
    names = {"none": "not called", **(names or {})}
    for direction, colour in panel.colours(_style.DIRECTION_COLOURS).items():
        chosen = points[directions == direction]
        area = _AREA if direction == "none" else called_area
        draw_points(panel, chosen, colour, area, label=f"{names.get(direction, direction)} ({len(chosen):,})")


def label_points(panel: Panel, points: Floats, names: Any) -> None:
    """Name the first points, and keep the names off the others."""
    panel.labels(points[:2000], names, radius=2)  # more would be slow, and are too dense to avoid


def draw_strip(panel: Panel, colours: Any) -> None:
    """A band above a heat map, with a colour for each column."""
    from matplotlib.colors import to_rgba_array

    strip = panel.ax.inset_axes((0, 1.008, 1, 0.025))
    strip.imshow(to_rgba_array(colours)[None], aspect="auto", interpolation="nearest")
    strip.set_axis_off()


def draw_dots(panel: Panel, is_marked: Any) -> None:
    """A dot on each marked square of a heat map. Its white rim shows it on dark colours."""
    rows, columns = np.nonzero(is_marked)
    panel.ax.scatter(columns, rows, s=9, c="black", edgecolors="white", lw=0.4)
