"""Which rows of a table are fitted, and which are held out to test the forecast."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ocp.datafiles.dates import readings
from ocp.datafiles.formats import as_cell
from ocp.datafiles.numerals import read_numeral
from ocp.datafiles.reports import Reports
from ocp.datafiles.times import Axis, Times
from ocp.errors import ModelError
from ocp.model.calendar import Calendar
from ocp.numerics.batch import Array


def calendar_of(times: Times, axis: Axis) -> Calendar | None:
    """The calendar in which the model's start is the time 0, if the table or the model has one."""
    origin, unit = times.origin or axis.date, axis.known_unit
    return Calendar(origin, unit) if origin and unit else None


def split_rows(
    reports: Reports, times: Times, axis: Axis, until: Any, order: str | None
) -> tuple[Array, Array]:
    """Masks of the reports that are fitted, and of those that are held out.

    Without `until`, those up to the model's end are fitted. The held-out ones reach to that end, or
    to the end of the table if `until` leaves none before it. `order` is that of --dates.
    """
    within = reports.ends <= axis.end + _rounding(axis)
    if until is None:
        return within, np.zeros_like(within)
    fitted = _up_to(as_cell(until).strip(), reports, times, axis, order)
    return fitted, ~fitted & (within if (within & ~fitted).any() else True)


def _rounding(axis: Axis) -> float:
    return 1e-9 * (axis.end - axis.start)


def _up_to(text: str, reports: Reports, times: Times, axis: Axis, order: str | None) -> Array:
    """A time as the table writes it, a date, or for a table of dates the model's t."""
    if text and text in times.labels:
        return np.asarray(times.t[reports.rows] <= times.t[times.labels.index(text)])
    moments = {
        moment.until or moment.at: moment
        for key, moment in readings(text).items()
        if order in (None, key)
    }
    if len(moments) == 1:
        ((last, moment),) = moments.items()
        if (calendar := calendar_of(times, axis)) is None:
            raise ModelError(
                f"--until {text} is a date, but the table's times are numbers. Give one of those."
            )
        if moment.until is None and last.time() != datetime.min.time():
            return np.asarray(reports.ends <= axis.start + calendar.time(last) + _rounding(axis))
        # A day or a month counts whole. A period may end with it, but an instant then is too late.
        end = axis.start + calendar.time(moment.until or last + timedelta(1))
        periods = times.until is not None and (reports.ends > reports.begins).any()
        return np.asarray(reports.ends <= end + _rounding(axis) * (1 if periods else -1))
    numeral = None if moments else read_numeral(text)
    if numeral is None or "." not in numeral.values:
        fault = "can be read in several ways" if moments else "is neither a number nor a date"
        raise ModelError(f"--until: '{text[:40]}' {fault}. Write it as 60 or as 2020-03-31.")
    if times.origin is None and read_numeral(times.labels[reports.rows[0]]):
        own = times.table.numbers(times.headers[0])[reports.rows]
        return np.asarray(own <= numeral.values["."])
    return np.asarray(reports.ends <= numeral.values["."] + _rounding(axis))
