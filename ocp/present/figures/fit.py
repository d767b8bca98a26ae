"""The fitted model and its predictive band against the data, beside its residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ocp.fitting.result import Fit, HeldOut, Series
from ocp.numerics.batch import Array
from ocp.present.figures.dates import show_dates
from ocp.present.figures.style import COLOURS, GREY, legend_above, literal, panels, time_label

_WIDTH, _HEIGHT = 3.6, 2.5  # of a panel, in inches
_HEADROOM = 3  # times the highest point or prediction: a band that explodes must not flatten them


def draw(fit: Fit, axes: Any = None) -> Figure:
    """A row for each observed column: the fit, and beside it the standardised residuals."""
    figure, made = panels(2 * len(fit.series), axes, columns=2, size=(_WIDTH, _HEIGHT))
    in_years = fit.first_year is not None
    shift = (fit.first_year or 0) - fit.problem.numbers.start if in_years or fit.calendar else 0.0
    key: dict[str, Any] = {}
    for (name, series), ax, beside in zip(fit.series.items(), made[::2], made[1::2], strict=True):
        t, size = shift + _drawn_at(series), 3.5 if len(series.band.t) < 100 else 2
        _draw_series(ax, series, shift, size)
        ax.set_title(literal(series.formula, 44))
        ax.set_ylabel(literal(name, 30))
        key |= zip(*ax.get_legend_handles_labels()[::-1], strict=True)

        beside.axhline(0, color=GREY, linewidth=0.7)
        beside.plot(t, series.standardised, "o", color="black", markersize=size)
        reach = max(2.5, 1.1 * np.abs(series.standardised).max())
        beside.set(xlim=ax.get_xlim(), ylim=(-reach, reach), title="Residuals")
        beside.set_ylabel("Standard deviations")
        for panel in (ax, beside):
            if in_years:
                panel.set_xlabel("Year")
                panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
            elif fit.calendar:
                panel.set_xlabel("Date")
                show_dates(panel, fit.calendar, 0.8 * _WIDTH)
            else:
                panel.set_xlabel(time_label(fit.problem))
    legend_above(made[0], axes is None, key.items())
    return figure


def _drawn_at(rows: Series | HeldOut) -> Array:
    """A total is drawn in the middle of the interval that it covers."""
    return rows.t if rows.begins is None else (rows.begins + rows.t) / 2


def _draw_series(ax: Axes, series: Series, shift: float, size: float) -> None:
    band, held = series.band, series.held_out
    fitted, later = shift + _drawn_at(series), shift + _drawn_at(held)
    t = np.append(fitted, later)
    ax.plot(fitted, series.observed, "o", color="black", markersize=size, label="Data")
    times, curve = series.curve
    ax.plot(times + shift if series.begins is None else t, curve, color=COLOURS[0], label="Fit")
    ax.fill_between(t, band.low, band.high, color=COLOURS[0], alpha=0.2, lw=0, label="95% band")
    if held.rows:
        look: dict[str, Any] = {"color": COLOURS[1], "markerfacecolor": "none", "markersize": size}
        ax.plot(later, held.observed, "s", label="Held out", **look)
        ax.axvline((fitted[-1] + later[0]) / 2, color=GREY, linewidth=0.7, linestyle=":")
    highest = np.nanmax([*series.observed, *held.observed, *curve])
    if series.loss == "log":
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], series.observed.min() / 100))
    elif 0 < _HEADROOM * highest < ax.get_ylim()[1]:
        lowest = min(np.nanmin([*series.observed, *held.observed, *band.low]), 0)
        ax.set_ylim(max(lowest, -_HEADROOM * highest) - 0.1 * highest, _HEADROOM * highest)
