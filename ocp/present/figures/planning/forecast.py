"""The figures of a decision: the data against the fit, and the forecast against no change."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import StrMethodFormatter

from ocp.model.groups.values import by_key
from ocp.present.figures import style
from ocp.present.figures.curves.quantities import choose, combined
from ocp.present.figures.curves.solution import PAST, curve, label_time_once

if TYPE_CHECKING:
    from ocp.planning.evidence import Column
    from ocp.planning.forecasting import Course, Forecast

_WIDTH, _WIDEST, _HEIGHT = 8.7, 6.0, 2.7  # inches: of the figure, and of one panel
_MOST_CONTROLS = 4
_HEADROOM = 2.5  # times the best estimates and the limit: a band may leave the panel above that
_PLAN: dict[str, Any] = {"color": style.COLOURS[0]}
_NO_CHANGE: dict[str, Any] = {"color": style.COLOURS[1], "linestyle": style.DASHES[1]}
_BEFORE: dict[str, Any] = {"color": style.GREY, "linewidth": 1.3}
_LIMIT: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": style.DASHES[3]}
_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_FITTED: dict[str, Any] = {"color": "black", "marker": "o", "markersize": 2.2, "linestyle": ""}
_HELD_OUT = _FITTED | {"markerfacecolor": "white", "markersize": 3, "markeredgewidth": 0.6}

Key = dict[str, Any]


def draw(result: Forecast, axes: Any = None, show: str = "forecast") -> Figure:
    """`show` is "forecast" or "fit"."""
    figure, made, key = (_fit if show == "fit" else _forecast)(result, axes)
    for ax in made:
        style.time_axis(ax, result.problem)
        ax.margins(x=0.01)
        if 1e3 <= np.abs(ax.get_ylim()).max() < 1e9:
            ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if axes is None:
        label_time_once(made)
    style.legend_above(made[0], axes is None, key.items())
    return figure


def _data(ax: Axes, column: Column, until: float = np.inf) -> Key:
    key = {}
    for label, rows, look in (
        ("Data", column.fitted, _FITTED),
        ("Data that were held out", column.held_out, _HELD_OUT),
    ):
        if (shown := (rows.t <= until) | (rows is column.fitted)).any():
            ax.plot(rows.middles[shown], rows.observed[shown], **look)
            key[label] = Line2D([], [], **look)
    return key


def _banded(look: dict[str, Any]) -> tuple[Patch, Line2D]:
    return Patch(color=look["color"], **_BAND), Line2D([], [], **look)


def _fit(result: Forecast, axes: Any) -> tuple[Figure, list[Axes], Key]:
    columns, key = result.evidence.columns, Key()
    figure, made = _panels(len(columns), axes)
    for ax, (name, column) in zip(made, columns.items(), strict=True):
        t, (low, predicted, high) = (
            np.append(column.fitted.middles, column.held_out.middles),
            column.band,
        )
        key |= _data(ax, column)
        ax.plot(t, predicted, **_PLAN)
        if np.isnan(low).all():
            key["Fit"] = Line2D([], [], **_PLAN)
        else:
            ax.fill_between(t, low, high, **_PLAN, **_BAND)
            key["Fit, with the 95% band of a new count"] = _banded(_PLAN)
        ax.set_title(style.literal(name, 44))
        _limit_height(ax, [predicted, column.fitted.observed])
    return figure, made, key


def _panels(count: int, axes: Any) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count % 3 else 3)
    return style.panels(count, axes, columns, (min(_WIDTH / columns, _WIDEST), _HEIGHT))


def _limit_height(ax: Axes, curves: list[Any]) -> None:
    values = np.concatenate([np.ravel(one) for one in curves])
    values = values[np.isfinite(values)]
    if values.size and values.min() >= 0 and values.max() > 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], _HEADROOM * values.max()))


def _forecast(result: Forecast, axes: Any) -> tuple[Figure, list[Axes], Key]:
    problem, t, still = result.problem, result.t, result.no_change.path
    courses = {"No change": (result.no_change, _NO_CHANGE)}
    if result.plan is not None:
        courses = {"The schedule": (result.plan, _PLAN), **courses}
    names = list(by_key(problem.controls, problem.tables.families))[:_MOST_CONTROLS]
    controls = (
        [combined(problem, panel)[0] for panel in choose([still], names, [])] if names else []
    )
    count = len(result.watched) + len(controls)
    figure, made = _panels(count, axes)
    key: Key = {
        f"{label}, with its 95% band": _banded(look) for label, (_, look) in courses.items()
    }
    past = t[t <= still.start]
    for k, (ax, one) in enumerate(zip(made, result.watched, strict=False)):
        _band(ax, result, result.no_change, k, t <= still.start, _BEFORE)
        shown = [_band(ax, result, c, k, t >= still.start, look) for c, look in courses.values()]
        shown = shown[:1]  # with no change an outbreak may dwarf all that is to be read
        for limit in one.limits:
            ahead = t[t >= still.start]
            shown.append(still.evaluate(limit, ahead) + 0 * ahead)
            ax.plot(ahead, shown[-1], **_LIMIT)
            key["Limit"] = Line2D([], [], **_LIMIT)
        if one.column is not None:
            # Data after today come of another policy than these, or of none that is known.
            key |= _data(ax, result.evidence.columns[one.column], still.start)
        ax.set_title(style.literal(one.title, 44))
        _limit_height(ax, [*shown, still.evaluate(one.formula, past)])
    for ax, control in zip(made[len(result.watched) :], controls, strict=True):
        if still.past is not None:
            curve(ax, still, control, still.past.t[:-1], **_BEFORE)
        for course, look in courses.values():
            fine = np.linspace(still.start, still.end, 20 * len(t))  # so that steps are upright
            curve(ax, course.path, control, fine, **look)
        ax.set_title(control.title(problem, combined=True) or control.symbol)
        ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    if still.past is not None:
        for ax in made:
            ax.axvspan(t[0], still.start, zorder=0, **PAST)
        key["Before today"] = Patch(**PAST)
    return figure, made, key


def _band(
    ax: Axes, result: Forecast, course: Course, k: int, when: Any, look: dict[str, Any]
) -> Any:
    """Draw the k-th watched quantity with its band, and return its values at the estimates."""
    t = result.t[when]
    values = course.path.evaluate(result.watched[k].formula, t) + 0 * t
    ax.fill_between(t, *course.bands[:, k, when], color=look["color"], **_BAND)
    ax.plot(t, values, **look)
    return values
