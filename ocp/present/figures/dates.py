"""Dates on the time axes of a figure. The curves keep the model's times; only the ticks change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import Formatter, Locator

from ocp.model.calendar import Calendar

_INCHES_PER_TICK = 0.33  # room for a label such as "Sep" or "2024"


class _Ticks(Locator):
    """At round dates."""

    def __init__(self, calendar: Calendar, most: int) -> None:
        self.calendar, self.dates = calendar, AutoDateLocator(minticks=2, maxticks=most)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        first, last = (self.calendar.moment(t) for t in sorted((vmin, vmax)))
        if first is None or last is None or first == last:
            return []
        found: Any = num2date(self.dates.tick_values(*num2date(date2num([first, last]))))
        times = [self.calendar.time(moment.replace(tzinfo=None)) for moment in found]
        return [t for t in times if min(vmin, vmax) <= t <= max(vmin, vmax)]


class _Labels(Formatter):
    """Each as short as its neighbours allow, with the year once, beside the axis."""

    def __init__(self, ticks: _Ticks) -> None:
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
        years = ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y"]
        zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        self.calendar = ticks.calendar
        self.dates = ConciseDateFormatter(ticks.dates, None, formats, years, zeros)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.calendar.text(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        moments = [self.calendar.moment(t) for t in values]
        return list(self.dates.format_ticks(date2num(moments))) if moments else []

    def get_offset(self) -> str:
        return str(self.dates.get_offset())


def show_dates(ax: Axes, calendar: Calendar, inches: float) -> None:
    """Give dates to the horizontal axis, which is in the model's time and so many `inches` long."""
    ticks = _Ticks(calendar, max(4, int(inches / _INCHES_PER_TICK)))
    ax.xaxis.set_major_locator(ticks)
    ax.xaxis.set_major_formatter(_Labels(ticks))
