"""A scan: its outcomes over the grid, its optimal curves, or its trade-off of cost and burden."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ocp.ensembles.scanning import Point, Scan
from ocp.ensembles.tables import LABELS
from ocp.errors import ModelError, suggest
from ocp.formatting import digits_that_differ, significant
from ocp.model.events.instants import calendar_for
from ocp.numerics.batch import Array
from ocp.present.figures import style
from ocp.present.figures.curves import solution as overlay

_SHOWS = ("outcomes", "curves", "tradeoff")
_MOST_CURVES = 6
_MOST_LABELLED = 12
_FAILED: dict[str, Any] = {"linestyle": "", "marker": "x", "color": style.GREY, "markersize": 5}


def draw(scan: Scan, axes: Any = None, show: str | None = None, names: Any = None) -> Figure:
    """`show` is "outcomes", "curves" (of `names`, as for a solution) or "tradeoff"."""
    if show is None:
        show = "outcomes" if scan.outcomes and names is None else "curves"
    if show not in _SHOWS:
        raise ModelError(f"A scan cannot show {show!r}. {suggest(str(show), _SHOWS)}")
    if show == "curves":
        return _curves(scan, axes, names)
    if names is not None:
        raise ModelError('`names` chooses curves. Give it with show="curves".')
    return _outcomes(scan, axes) if show == "outcomes" else _tradeoff(scan, axes)


def _outcomes(scan: Scan, axes: Any) -> Figure:
    outcomes = scan.outcomes
    if not outcomes:
        raise ModelError('No row has an objective, R0, cost or burden. Try show="curves".')
    along, series = _series(scan)
    varied = [name for name, values in scan.grid.items() if len(values) > 1]
    as_map = len(varied) == 2 and len(series) > len(style.COLOURS)
    figure, made = style.panels(len(outcomes), axes, overlay.columns_for(len(outcomes)))
    for ax, outcome in zip(made, outcomes, strict=True):
        if as_map:
            _map(ax, scan, outcome, *varied)
            ax.set_title(LABELS[outcome])
        else:
            _lines(ax, scan, outcome, along, series)
            ax.set_ylabel(LABELS[outcome])
    key = [] if as_map else _key(series)
    key += [("No solution", Line2D([], [], **_FAILED))] * bool(scan.failed)
    if key:
        style.legend_above(made[0], axes is None, key)
    return figure


def _series(scan: Scan) -> tuple[str, dict[str, list[Point]]]:
    """The name with the most values, and the rows along it for each setting of the others."""
    along = max(scan.grid, key=lambda name: len(scan.grid[name]))
    others = [name for name, values in scan.grid.items() if name != along and len(values) > 1]
    series: dict[tuple[float, ...], list[Point]] = {}
    for row in sorted(scan.rows, key=lambda row: row.values[along]):
        series.setdefault(tuple(row.values[name] for name in others), []).append(row)
    return along, {_label(scan, rows[0], others): rows for _, rows in sorted(series.items())}


def _label(scan: Scan, row: Point, names: Sequence[str]) -> str:
    """With as few digits as tell the values of each name apart."""

    def short(name: str) -> str:
        digits = digits_that_differ(scan.grid[name], 4)
        return f"{significant(row.values[name], digits):.{max(digits, 6)}g}"

    return ", ".join(f"{name} = {short(name)}" for name in names)


def _key(series: dict[str, list[Point]]) -> list[tuple[str, Line2D]]:
    """Of many lines, whose colours are then ordered, only some are named."""
    labels, looks = list(series), style.line_looks(len(series))
    named = _thinned(len(labels), _MOST_LABELLED) if len(labels) > 1 else []
    return [(style.literal(labels[i]), Line2D([], [], **looks[i])) for i in named]


def _thinned(count: int, most: int) -> list[int]:
    return [round(i) for i in np.linspace(0, count - 1, min(count, most))]


def _scale(values: Sequence[float]) -> Any:
    """Logarithmic where that spaces the values more evenly."""
    ordered = np.sort(values)
    if len(ordered) < 3 or ordered[0] <= 0 or ordered[-1] < 10 * ordered[0]:
        return "linear"
    plain, logarithmic = (np.diff(v).max() / np.ptp(v) for v in (ordered, np.log(ordered)))
    return "log" if logarithmic < plain else "linear"


def _across(ax: Axes, scan: Scan, name: str) -> None:
    """Set up the horizontal axis for the values of a name."""
    if calendar_for(scan.problem.stated.tables, name):
        style.time_axis(ax, scan.problem)
        ax.set_xlabel(style.literal(name, 40))
    else:
        ax.set(xscale=_scale(scan.grid[name]), xlabel=_axis_label(scan, name))


def _axis_label(scan: Scan, name: str) -> str:
    if name == "end":
        return style.time_label(scan.problem).replace("Time", "Final time", 1)
    return style.unit_label(scan.problem, name)


def _lines(ax: Axes, scan: Scan, outcome: str, along: str, series: dict[str, list[Point]]) -> None:
    for rows, look in zip(series.values(), style.line_looks(len(series)), strict=True):
        x, y = np.array([(row.values[along], getattr(row, outcome)) for row in rows]).T
        ax.plot(x, y, marker="o", markersize=3 if len(x) <= 40 else 1.5, **look)
    failed = [row.values[along] for row in scan.rows if row.solution is None]
    ax.plot(failed, [0.03] * len(failed), transform=ax.get_xaxis_transform(), **_FAILED)
    _across(ax, scan, along)
    low, high = ax.dataLim.intervaly
    if 0 < high - low < scan.noise(outcome):  # the solver's noise must not look like an effect
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def _map(ax: Axes, scan: Scan, outcome: str, across: str, up: str) -> None:
    x, y = np.array(scan.grid[across]), np.array(scan.grid[up])
    cells = np.reshape([getattr(row, outcome) for row in scan.rows], (len(x), len(y)))
    cells = cells[np.ix_(x.argsort(), y.argsort())].T
    low, high = np.nanmin(cells), np.nanmax(cells)
    margin = 0.05 * abs(high) * (high - low <= scan.noise(outcome))
    mesh = ax.pcolormesh(
        _edges(x), _edges(y), cells, cmap="viridis", vmin=low - margin, vmax=high + margin
    )
    style.root_figure(ax).colorbar(mesh, ax=ax)
    failed = [(row.values[across], row.values[up]) for row in scan.rows if row.solution is None]
    ax.plot(*np.reshape(failed, (-1, 2)).T, **_FAILED)
    _across(ax, scan, across)
    ax.set(yscale=_scale(scan.grid[up]), ylabel=_axis_label(scan, up))


def _edges(values: Array) -> Array:
    """The borders of cells that are centred on the values."""
    logarithmic = _scale(values.tolist()) == "log"
    v = np.sort(np.log(values) if logarithmic else values)
    padded = np.concatenate([[2 * v[0] - v[1]], v, [2 * v[-1] - v[-2]]])
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges


def _curves(scan: Scan, axes: Any, names: Any) -> Figure:
    solved = sorted(
        (row for row in scan.rows if row.solution), key=lambda row: tuple(row.values.values())
    )
    if not solved:
        raise ModelError("No point of this scan has a solution to draw. See the rows' reasons.")
    rows = [solved[i] for i in _thinned(len(solved), _MOST_CURVES)]
    chosen = {_label(scan, row, list(scan.grid)): row.solution for row in rows}
    return overlay.draw(chosen, axes, names)


def _tradeoff(scan: Scan, axes: Any) -> Figure:
    if not {"cost", "burden"} <= set(scan.outcomes):
        raise ModelError(
            "These rows have no cost or no burden. Give scan both `cost` and `burden`."
        )
    along, series = _series(scan)
    figure, (ax,) = style.panels(1, axes, size=(4.6, 3.0))
    for rows, look in zip(series.values(), style.line_looks(len(series)), strict=True):
        ax.plot(
            [r.cost for r in rows], [r.burden for r in rows], marker="o", markersize=3.5, **look
        )
    priced = [row for row in next(iter(series.values())) if math.isfinite(row.cost + row.burden)]
    room = np.multiply((0.25, 0.06), ax.dataLim.size)  # of one label
    taken: list[Array] = []
    for row in (priced[i] for i in _thinned(len(priced), _MOST_CURVES)):
        point = np.array([row.cost, row.burden])
        if all((np.abs(point - other) > room).any() for other in taken):
            taken.append(point)
            text = style.literal(_label(scan, row, [along]))
            ax.annotate(text, (row.cost, row.burden), (4, 4), textcoords="offset points", size=8)
    ax.margins(0.12)
    ax.set(xlabel="Cost" + ", at each point's own prices" * scan.repriced, ylabel="Burden")
    if len(series) > 1:
        style.legend_above(ax, axes is None, _key(series))
    return figure
