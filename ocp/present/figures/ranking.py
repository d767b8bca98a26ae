"""The cost-effectiveness plane."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.economics.dominance import DOMINATED, EXTENDED, FAILED, FRONTIER, Strategy
from ocp.economics.ranking import Ranking
from ocp.formatting import rounded
from ocp.numerics.batch import Array
from ocp.present.figures.style import COLOURS, GREY, legend_above, literal, panels

_MARKERS: dict[str, dict[str, Any]] = {
    FRONTIER: {"marker": "o", "color": COLOURS[0], "linestyle": "-", "zorder": 4},
    EXTENDED: {"marker": "D", "color": COLOURS[4], "fillstyle": "none", "linestyle": ""},
    DOMINATED: {"marker": "x", "color": COLOURS[1], "linestyle": "", "zorder": 5},
}
_MOST_LABELS = 20
_TYPE = 8  # points
# Where a label is tried, the best place first: points from its marker, and degrees.
_GAPS = (5, 16, 30, 48, 70, 100)
_ANGLES = (135, -45, 180, 0, 90, -90, 45, -135, 160, -20, 20, -160)


def draw(ranking: Ranking[Any], axes: Any = None) -> Figure:
    """Cost against effect, with the frontier and its ICERs."""
    return plane(ranking, axes, ranking.definitions["effect"], ranking.definitions["cost"])


def plane(ranking: Ranking[Any], axes: Any, effect: str, cost: str) -> Figure:
    """The same, with these labels on its axes."""
    figure, (ax,) = panels(1, axes, size=(6.4, 4.2))
    shown: dict[str, Strategy] = {}
    for row in ranking:
        if row.status != FAILED and not any(name in shown for name in row.tied_with):
            shown[row.name] = row
    for status, style in _MARKERS.items():
        if points := [(row.effect, row.cost) for row in shown.values() if row.status == status]:
            ax.plot(*zip(*points, strict=True), markersize=6, label=status.capitalize(), **style)
    ax.margins(0.12)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.88", linewidth=0.7, zorder=0)
    threshold = np.empty((0, 2))
    if ranking.wtp is not None:
        best, x = ranking.best(), np.array(ax.get_xlim())
        label = f"Willingness to pay {ranking.wtp:.6g}"
        y = best.cost + ranking.wtp * (x - best.effect)
        ax.plot(x, y, "--", color=GREY, linewidth=0.9, label=label, zorder=1)
        low, high = ax.get_ylim()
        reach = min(np.ptp(x), (high - low) / ranking.wtp if ranking.wtp else np.inf)
        steps = np.linspace(-reach, reach, 200)
        threshold = np.column_stack([best.effect + steps, best.cost + ranking.wtp * steps])
    ax.set_xlabel(literal(effect[:1].upper() + effect[1:], 70))
    ax.set_ylabel(literal(cost[:1].upper() + cost[1:], 50))
    legend_above(ax, axes is None)
    _label(ax, list(shown.values()), threshold)
    return figure


def _label(ax: Axes, rows: Sequence[Strategy], line: Array) -> None:
    """Put each name at the nearest place that is free of points, lines and other names."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    room = np.array(ax.bbox.size) * 72 / ax.figure.dpi  # all lengths below are in points
    scale = room / (right - left, top - bottom)
    points = {row.name: np.array([row.effect - left, row.cost - bottom]) * scale for row in rows}
    efficient = [row for row in rows if row.status == FRONTIER]
    # A label may cross a line sooner than cover a point, so the points count many times.
    taken = [np.repeat(list(points.values()), 20, axis=0), (line - (left, bottom)) * scale]
    written = [np.empty((0, 2))]
    taken += [np.linspace(points[r.versus], points[r.name], 80) for r in efficient if r.versus]
    named = efficient + [row for row in rows if row.status != FRONTIER]
    if len(named) > _MOST_LABELS:
        named = efficient[:: math.ceil(len(efficient) / _MOST_LABELS)]
    for row in named:
        names = ", ".join([row.name, *row.tied_with[:2]]) + ", …" * (len(row.tied_with) > 2)
        lines = textwrap.wrap(names, 26, max_lines=3, placeholder=" …")
        lines += (
            [] if row.icer is None else [f"ICER {rounded(row.icer, 4 if row.icer >= 1e3 else 3)}"]
        )
        half = np.array([0.3 * max(map(len, lines), default=1), 0.6 * len(lines)]) * _TYPE
        point = points[row.name]
        offset, far = _free_place(point, half, np.vstack(taken + written), np.vstack(written), room)
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
        ax.annotate(
            literal("\n".join(lines)),
            (row.effect, row.cost),
            (offset[0], offset[1]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_TYPE,
            color="black" if row.status == FRONTIER else "0.35",
            arrowprops=leader if far else None,
        ).set_in_layout(False)
        box = np.meshgrid(*(np.linspace(-h, h, int(h / 2) + 2) for h in half))
        written.append(point + offset + np.column_stack([side.ravel() for side in box]))
        taken.append(np.linspace(point, point + offset, 20))


def _free_place(
    point: Array, half: Array, taken: Array, written: Array, room: Array
) -> tuple[Array, bool]:
    """The offset of a label's centre, and whether it needs a line to its point."""
    best = (math.inf, point, False)
    for gap, angle in product(_GAPS, np.radians(_ANGLES)):
        way = np.array([np.cos(angle), np.sin(angle)])
        offset = way / np.abs(way).max() * half + way * gap
        centre = point + offset
        clashes = (np.abs(taken - centre) < half + 3).all(axis=1).sum()
        clashes += 1000 * ((centre < half) | (centre > room - half)).any()
        if clashes < best[0]:
            leader = np.linspace(point, centre, 30)[1:, None]
            clashes += (np.abs(written - leader) < 2.5).all(axis=2).sum()
        if clashes < best[0]:
            best = clashes, offset, gap > _GAPS[0]
        if clashes == 0:
            break
    return best[1:]
