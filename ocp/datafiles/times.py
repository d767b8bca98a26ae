"""A table's column of numbers, calendar years, dates or weeks, as times on a model's axis.

times = read_times(table, Axis(0, 100, "day"), TimeOptions(origin="2021-01-04"))
times.t, times.table.numbers("cases")
"""

from __future__ import annotations

import math
import re
from calendar import monthrange
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from ocp.datafiles.dates import ORDERS, YEARS, Moment, column_moments, in_months, in_years, readings
from ocp.datafiles.formats import as_cell
from ocp.datafiles.labels import is_total, mentions_total
from ocp.datafiles.numerals import is_missing, read_numeral
from ocp.datafiles.tables import DataTable, folded
from ocp.datafiles.time_columns import TimeColumn, TimeOptions, find_time
from ocp.datafiles.time_names import (
    LETTERS,
    UNITS,
    names_end,
    names_only_week,
    names_start,
    names_week,
)
from ocp.datafiles.weeks import CALENDARS, WeekColumn, exists, period_of, read_week
from ocp.errors import ModelError
from ocp.numerics.batch import Array

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SERIALS = (10_000, 80_000)  # a spreadsheet's day numbers, from 1927 to 2119


@dataclass(frozen=True)
class Axis:
    """A model's time: from `start` to `end`, in the `unit` that its author wrote, if any."""

    start: float
    end: float
    unit: str = ""
    date: datetime | None = None  # of the start, if the model gives one: the default origin

    @property
    def known_unit(self) -> str | None:
        """Hour, day, week, month or year, if the unit is one of them."""
        return (UNITS | LETTERS).get(folded(self.unit))

    @property
    def starts_in_a_year(self) -> bool:
        """Whether the times are themselves calendar years."""
        return _within(self.start, YEARS) and self.known_unit in ("year", None)


@dataclass(frozen=True, eq=False)
class Times:
    """A time for each row of `table`, read from the columns `headers`; NaN where a row has none.

    A row that names a period, such as 2006, lasts from `t` `until` its end. `labels` are the times
    as the table has them. `first_year` is the calendar year of the start, on an axis of years.
    """

    table: DataTable
    headers: tuple[str, ...]
    labels: tuple[str, ...]
    t: Array
    until: Array | None
    meaning: str
    first_year: float | None = None
    notes: tuple[str, ...] = ()
    origin: datetime | None = None  # the date of the start, if the table has dates


def read_times(
    table: DataTable,
    axis: Axis,
    options: TimeOptions,
    taken: Collection[str] = (),
    periods: bool = True,
) -> Times:
    """The time of each row but a row of totals. The columns `taken` hold something else.

    Where a row has a week and a date, or a date that stands for a week, `periods` takes the week.
    """
    options = _checked(options)
    if len(table.rows) > 1 and mentions_total(last := table.rows[-1][0]):
        is_alone = all(row[0] != last for row in table.rows[:-1])
        if is_alone and is_total(last):  # its other cells may be sums of weeks, or of years
            table = table.take(range(len(table.rows) - 1))
    found = find_time(table, options, taken)
    columns = list(map(table.text, found.weeks.headers if found.weeks else [found.header]))
    totals = {cell for cells in columns for cell in set(cells) if mentions_total(cell)}
    kept = [i for i, cells in enumerate(zip(*columns, strict=True)) if totals.isdisjoint(cells)]
    if 0 < len(kept) < len(table.rows):
        return read_times(table.take(kept), axis, options, taken, periods)
    if found.weeks:
        return _from_weeks(found, found.weeks, axis, options, periods)
    times = _from_column(table, found.header, axis, options, periods)
    if options.weeks:
        note = f"--weeks was not used: the time is '{found.header}', which has no years with weeks."
        return replace(times, notes=(note,))
    return times


def _checked(options: TimeOptions) -> TimeOptions:
    if options.dates not in (None, *ORDERS):
        raise ModelError(f"--dates {options.dates!r} is unknown. Choose from: {', '.join(ORDERS)}.")
    weeks = None if options.weeks is None else folded(str(options.weeks))
    if weeks not in (None, *CALENDARS):
        raise ModelError(
            f"--weeks {options.weeks!r} is unknown. Give iso (from Monday) or mmwr (from Sunday)."
        )
    return replace(options, weeks=weeks)


def _from_column(
    table: DataTable, column: str, axis: Axis, options: TimeOptions, periods: bool
) -> Times:
    origin = _read_origin(options.origin, options.dates)
    cells = [cell for cell in table.text(column) if not is_missing(cell)]
    dated = sum(bool(readings(cell)) for cell in cells[:50])
    if 2 * dated > len(cells[:50]):
        origin = axis.date if origin is None else origin
        near = origin.year if isinstance(origin, datetime) else int(origin or 2000)
        moments = column_moments(table, column, options.dates, near)
    else:
        values = table.numbers(column)
        known = values[np.isfinite(values)]
        if not len(known):
            raise ModelError(f"{table.source}: the column '{column}' holds no times. Check --time.")
        if (
            origin is None
            and known.min() > axis.end
            and (_within(known, YEARS) or _within(known, _SERIALS))
        ):
            origin = axis.date
        if not (isinstance(origin, datetime) and _within(known, _SERIALS)):
            _check_no_new_year(table, column, values)
            return _from_numbers(values, table, column, axis, origin)
        epoch = datetime(1899, 12, 30)
        moments = [None if math.isnan(v) else Moment(epoch + timedelta(v)) for v in values]
    _check_not_made_months(table, column, moments)
    if periods:
        moments = _as_months(column, _as_weeks(column, moments, origin), origin)
    return _from_dates(moments, table, column, axis, origin)


def _check_no_new_year(table: DataTable, column: str, values: Array) -> None:
    """Weeks that run 52, 1, 2 cannot be put in order by their numbers."""
    if names_week(column) and np.nanmax(values) <= 53:
        known = values[np.isfinite(values)]
        turns = any(min(pair) == 1 and max(pair) >= 52 for pair in pairwise(known))
        # Two places that each run from 1 to 52 have such a step too, but they repeat their weeks.
        if turns and len(np.unique(known)) == len(known):
            raise ModelError(
                f"{table.source}, column '{column}': the weeks start again at 1. Add a column "
                "`year`, or write them as 2021-W01, and give --origin as a date."
            )


def _check_not_made_months(table: DataTable, column: str, moments: list[Moment | None]) -> None:
    dates = {moment.at for moment in moments if moment}
    if names_only_week(column) and len(dates) > 2 and all(date.day == 1 for date in dates):
        raise ModelError(
            f"{table.source}, column '{column}': the header says weeks, but it holds months. A "
            "spreadsheet may have turned 2021-03 into March. Write the weeks as 2021-W03."
        )


def _as_weeks(
    column: str, moments: list[Moment | None], origin: datetime | float | None
) -> list[Moment | None]:
    """Weekly dates stand for whole weeks, if the header says that they are their first days.

    So do last days, if the origin is a first one. Otherwise a date is an instant.
    """
    dates = sorted({moment.at for moment in moments if moment})
    steps = {(b - a) / timedelta(weeks=1) for a, b in pairwise(dates)}
    if 1 not in steps or any(step % 1 for step in steps):
        return moments
    if names_start(column):
        back = timedelta(0)
    elif names_end(column) and isinstance(origin, datetime) and (dates[0] - origin).days % 7 == 6:
        back = timedelta(6)
    else:
        return moments
    return [m and Moment(m.at - back, m.at - back + timedelta(weeks=1)) for m in moments]


def _as_months(
    column: str, moments: list[Moment | None], origin: datetime | float | None
) -> list[Moment | None]:
    """As `_as_weeks`, for the first or the last days of months."""
    dates = sorted({moment.at for moment in moments if moment})
    steps = {(b.year - a.year) * 12 + b.month - a.month for a, b in pairwise(dates)}
    if 1 not in steps or any(moment.until for moment in moments if moment):
        return moments
    opening = names_start(column) and all(date.day == 1 for date in dates)
    closing = names_end(column) and all(date.day == _days_in_month(date) for date in dates)
    if not (opening or (closing and (not isinstance(origin, datetime) or origin.day == 1))):
        return moments
    firsts = [m and m.at.replace(day=1) for m in moments]
    return [Moment(day, day + timedelta(_days_in_month(day))) if day else None for day in firsts]


def _days_in_month(date: datetime) -> int:
    return monthrange(date.year, date.month)[1]


def _from_weeks(
    found: TimeColumn, column: WeekColumn, axis: Axis, options: TimeOptions, periods: bool
) -> Times:
    table, calendar = column.table, column.calendar(options.weeks, found.dates)
    if week := read_week(as_cell(options.origin)):
        if not exists(week, calendar.name):
            name = CALENDARS[calendar.name]
            raise ModelError(f"--origin: {week[0]} has no {name} week {week[1]}. Give a date.")
        origin: datetime | float | None = period_of(week, calendar.name).at
    else:
        origin = _read_origin(
            axis.date if options.origin is None else options.origin, options.dates
        )
    weekday = origin.weekday() if isinstance(origin, datetime) else None
    if found.date_header and not week:
        # An origin on the weekday that closes each week counts from those dates, as they do.
        closing = column.has_days(calendar.name, found.dates, 6)
        if not periods or (closing and weekday in {d.weekday() for d in found.dates if d}):
            return _from_column(table, found.date_header, axis, options, periods)
    known = {week: period_of(week, calendar.name) for week in set(column.weeks) if week}
    if not known:
        raise ModelError(
            f"{table.source}: the column '{found.header}' holds no times. Check --time."
        )
    moments = [known[week] if week else None for week in column.weeks]
    named = " and ".join(f"'{header}'" for header in column.headers)
    kind = f"{CALENDARS[calendar.name]} weeks" + f" ({calendar.reason})" * bool(calendar.reason)
    times = _from_dates(moments, table, column.header, axis, origin, f"{named}, {kind}")
    if column.year:
        labels = tuple(f"{week[0]}-W{week[1]:02}" if week else "" for week in column.weeks)
        times = replace(times, headers=column.headers, labels=labels)
    if calendar.reason:
        return times
    note = (
        f"Nothing shows which calendar the weeks of {named} follow, so they were read as ISO "
        "weeks, from Monday. For MMWR weeks, from Sunday, give --weeks mmwr."
    )
    return replace(times, notes=(note + " The origin is a Sunday." * (weekday == 6),))


def _within(values: Any, limits: tuple[int, int]) -> bool:
    return bool(np.all((values >= limits[0]) & (values <= limits[1])))


def _read_origin(origin: Any, order: str | None) -> datetime | float | None:
    if origin is None:
        return None
    text = as_cell(origin)
    found = {m.at for key, m in readings(text).items() if order in (None, key)}
    if len(found) == 1:
        return found.pop()
    numeral = read_numeral(text)
    if not found and numeral and "." in numeral.values:
        return numeral.values["."]
    fault = "can be read in several ways" if found else "is neither a number nor a date"
    raise ModelError(f"--origin: '{text[:40]}' {fault}. Write it as 2006 or as 2020-03-31.")


def _from_numbers(
    values: Array, table: DataTable, column: str, axis: Axis, origin: datetime | float | None
) -> Times:
    start, unit = axis.start, axis.known_unit
    known = values[np.isfinite(values)]
    bracket = re.search(r"[(\[](\w)[)\]]$", folded(column))
    named = {UNITS[w] for w in re.findall(r"[^\W\d]+", folded(column)) if w in UNITS}
    own = named.pop() if len(named) == 1 else LETTERS.get(bracket[1]) if bracket else None
    if "day of" in folded(column):
        own = "day"
    years = _within(known, YEARS) and "year" in (own, own or unit or "year")
    place = f"{table.source}, column '{column}'"
    if isinstance(origin, datetime):
        if not (years and origin == datetime(origin.year, 1, 1)):
            raise ModelError(
                f"{place}: it holds numbers, so a date does not say which of them is the model's "
                f"start. Give --origin as a number, such as {known.min():g}."
                + " For calendar weeks, add a column `year`."
                * names_week(column)
            )
        origin = float(origin.year)
    if origin is None and years and axis.starts_in_a_year:
        origin = start
    if origin is None and years and (own or known.max() > axis.end):
        raise ModelError(
            f"{place}: it holds calendar years, and the model starts at t = {start:g}. "
            f"Say which year its initial values are for, as in --origin {known.min():g}."
        )
    factor = _DAYS[own] / _DAYS[unit] if own and unit else 1.0
    t = factor * values if origin is None else start + factor * (values - origin)
    meaning = f"'{column}'" + (f", from {own}s to {unit}s" if factor != 1 else "")
    if origin is None:
        return Times(
            table,
            (column,),
            table.text(column),
            t,
            None,
            meaning + " is the model's t" * (factor == 1),
        )
    whole = years and bool(np.all(known % 1 == 0))
    return Times(
        table,
        (column,),
        table.text(column),
        t,
        t + factor if whole else None,
        f"{meaning}, with {origin:.10g} at t = {start:g}",
        origin if years and factor == 1 else None,
    )


def _from_dates(
    moments: list[Moment | None],
    table: DataTable,
    column: str,
    axis: Axis,
    origin: datetime | float | None,
    described: str = "",
) -> Times:
    start, place = axis.start, f"{table.source}, column '{column}'"
    unit = "year" if axis.starts_in_a_year else axis.known_unit
    earliest = min(moment.at for moment in moments if moment)
    periods = all(moment.until for moment in moments if moment)
    if unit is None:
        raise ModelError(
            f"{place}: it holds dates, but the model does not say how long its unit of time is. "
            f'Add unit = "day" to [time]; or {", ".join(u for u in _DAYS if u != "day")}.'
        )
    if origin is None and axis.starts_in_a_year:
        origin = start
    if not isinstance(origin, datetime):
        if origin is None or unit != "year" or not _within(origin, YEARS):
            example = _step_before(sorted({moment.at for moment in moments if moment}))
            earlier = (
                " If the first row counts the cases up to its date, the start is one reporting "
                f"period earlier{example}."
            )
            raise ModelError(
                f"{place}: it holds dates, from {earliest:%Y-%m-%d}. Say which date is the "
                f"model's start, t = {start:g}, on which the states have their initial values, "
                f"as in --origin {earliest:%Y-%m-%d}." + earlier * (not periods)
            )
        zero, shown = origin, f"the year {origin:.10g}"
    else:
        zero, shown = _count(origin, unit), as_cell(origin)

    def times(dates: list[datetime | None]) -> Array:
        return np.array([start + (_count(d, unit) - zero) if d else np.nan for d in dates])

    return Times(
        table,
        (column,),
        table.text(column),
        times([moment.at if moment else None for moment in moments]),
        times([moment.until if moment else None for moment in moments]) if periods else None,
        (described or f"'{column}'") + f", in {unit}s, with {shown} at t = {start:g}",
        zero if unit == "year" else None,
        origin=origin if isinstance(origin, datetime) else _in_year(origin),
    )


def _in_year(year: float) -> datetime:
    first, following = datetime(int(year), 1, 1), datetime(int(year) + 1, 1, 1)
    return first + year % 1 * (following - first)


def _count(moment: datetime, unit: str) -> float:
    """Years and months follow the calendar, so that the first of each is a whole number."""
    if unit in ("year", "month"):
        return in_years(moment) if unit == "year" else in_months(moment)
    return (moment - datetime(2000, 1, 1)) / timedelta(_DAYS[unit])


def _step_before(dates: list[datetime]) -> str:
    """The origin one step before these dates, if the step is in days. Months differ in length."""
    steps = {later - earlier for earlier, later in pairwise(dates)}
    if not steps or not 1 <= min(steps).days < 28 or dates[0] - datetime.min < min(steps):
        return ""
    return f": --origin {dates[0] - min(steps):%Y-%m-%d}"
