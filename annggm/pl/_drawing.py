"""Draw a small graph of genes: where the nodes go, and how they look."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._inputs.groups import level_codes
from .._inputs.matrix import column
from . import _style
from ._style import Panel

MAX_GENES = 500
FAINT = 0.25
_MOST_KEYS = 12


def size_for(count: int) -> tuple[float, float]:
    """The scale of a figure with room for this many labelled nodes."""
    side = float(np.clip(np.sqrt(count / 22), 1, 3))
    return side, side


def layout(count: int, ends: Ints) -> Floats:
    """Nodes x 2, for edges x 2 `ends`. Edges are about one long, and connected parts go in rows."""
    import networkx as nx

    graph, points = nx.empty_graph(count), np.zeros((count, 2))
    graph.add_edges_from(ends.tolist())
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    for part in (part for part in parts if len(part) > 1):
        piece = graph.subgraph(part)
        places = nx.kamada_kawai_layout(piece, pos=nx.spring_layout(piece, seed=0, iterations=200))
        found = np.array([places[node] for node in part])
        found -= found.mean(axis=0)
        found /= np.median([np.linalg.norm(places[a] - places[b]) for a, b in piece.edges])
        found = found @ np.linalg.eigh(found.T @ found)[1][:, ::-1]  # the long axis goes across the page
        points[part] = found - found.min(axis=0)
    sizes = np.array([points[part].max(axis=0) + np.array([1, 0.8]) for part in parts])
    width, x, y, height = max(sizes[:, 0].max(), 1.2 * np.sqrt(sizes.prod(axis=1).sum())), 0.0, 0.0, 0.0
    for part, size in zip(parts, sizes, strict=True):
        if x + size[0] > width:
            x, y, height = 0.0, y + height, 0.0
        points[part] += (x, y)
        x, height = x + size[0], max(height, size[1])
    return points * (1, -1)


def draw_lines(panel: Panel, segments: Floats, colour: Any, dashes: str, widths: Any, faint: Any) -> None:
    """Edges of one kind."""
    from matplotlib.collections import LineCollection

    if len(segments):
        lines = LineCollection(list(segments), colors=colour, linestyles=dashes, linewidths=widths, zorder=1)
        lines.set_alpha(np.where(faint, FAINT, 1.0).tolist())
        panel.ax.add_collection(lines)


def by_column(panel: Panel, adata: AnnData, color: str, genes: Ints) -> tuple[Any, list[Any]]:
    """Some genes' colours by a column of `.var`, and the legend's entries. Numbers get a colour bar."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize, to_rgba_array

    values = column(adata, "var", color, "color").iloc[genes]
    if values.dtype.kind in "iuf":
        numbers = np.ma.masked_invalid(values.to_numpy(float, na_value=np.nan))
        low, high = (numbers.min(), numbers.max()) if numbers.count() else (0, 1)
        signed, most = low < 0, max(-low, high)
        scale = ScalarMappable(
            Normalize(-most, most) if signed else Normalize(low, high),
            panel.colour_map("RdBu_r" if signed else None),
        )
        panel.ax.figure.colorbar(scale, ax=panel.ax, label=_style.as_label(color), shrink=0.6)
        return scale.to_rgba(numbers), []
    known = values.dropna()
    names = known.astype(str).to_numpy()[np.unique(level_codes(known), return_index=True)[1]]
    colours = panel.category_colours(list(names))
    found = [_style.GREY if pd.isna(value) else colours[str(value)] for value in values]
    keys = [_style.key(_style.as_label(name), colours[name], "o") for name in names]
    return to_rgba_array(found), keys if len(keys) <= _MOST_KEYS else []


def draw_nodes(
    panel: Panel,
    adata: AnnData,
    genes: Ints,
    points: Floats,
    tests: pd.DataFrame | None,
    color: str | None,
) -> tuple[float, list[Any]]:
    """Colour says how a gene was called, and shape which way. Return the markers' radius and the keys."""
    from matplotlib.colors import to_rgba_array

    classes = np.full(genes.size, "none") if tests is None else tests["class"].to_numpy()[genes]
    effects = np.zeros(genes.size) if tests is None else tests["effect"].fillna(0).to_numpy()[genes]
    if color is None:
        palette = panel.colours(_style.CLASS_COLOURS)
        colours = to_rgba_array([palette[name] for name in classes])
        keys = [_style.key(label, palette[name], "o") for name, label in _style.CLASS_LABELS.items()]
        keys = (
            [] if tests is None else [key for key, name in zip(keys, palette, strict=True) if name in classes]
        )
    else:
        colours, keys = by_column(panel, adata, color, genes)
    room = np.sqrt(np.prod(panel.ax.bbox.size * 72 / panel.ax.figure.dpi) / genes.size)
    radius, directions = float(np.clip(room / 9, 2.5, 5)), np.where(classes == "none", 0, np.sign(effects))
    for sign, marker, label in ((0, "o", ""), (1, "^", "up"), (-1, "v", "down")):
        if (chosen := directions == sign).any():
            style: dict[str, Any] = {"marker": marker, "edgecolors": "0.2", "lw": 0.6, "zorder": 2}
            x, y = points[chosen].T
            panel.ax.scatter(x, y, (2 * radius) ** 2, colours[chosen], gid=label or None, **style)
            keys += [_style.key(label, "0.2", marker, mfc="none")] * bool(sign)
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
