"""From a user's table to the observations of each column, at times of the model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.datafiles.reports import Reporting, Reports, read_reports
from ocp.datafiles.tables import read_table
from ocp.datafiles.time_columns import TimeOptions
from ocp.datafiles.time_names import TIME_NAMES
from ocp.datafiles.times import Axis, Times, read_times
from ocp.datafiles.wide import LABELS, one_row_a_time, periods_across
from ocp.errors import ModelError
from ocp.fitting.until import split_rows
from ocp.numerics.batch import Array

MAX_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Observations:
    """One column, in order of time. A total runs from `begins` to `t`; otherwise the two agree.

    The first `fitted` rows are fitted, and the rest held out. `missing`, `early` and `late` count
    the rows left out: for an empty cell, as before the start, or as after the end.
    """

    labels: tuple[str, ...]
    begins: Array
    t: Array
    values: Array
    fitted: int
    missing: int
    early: int
    late: int
    notes: tuple[str, ...]


def open_columns(
    data: Any,
    columns: Mapping[str, Reporting],
    axis: Axis,
    options: TimeOptions,
    where: Mapping[str, Any],
    **reading: Any,
) -> dict[str, Times]:
    """For each column, the chosen rows with their times. `reading` goes to `read_table`."""
    time = options.column
    names = [*columns, *where, *([time] if time else TIME_NAMES), *LABELS]
    table = read_table(data, expect=names, **reading)
    for name, value in where.items():
        several = isinstance(value, Collection) and not isinstance(value, str)
        table = table.where(name, *value) if several else table.where(name, value)
    summed = any(how.sum for how in columns.values())
    totals = any(how.totals for how in columns.values())
    periods = periods_across(table)
    if len(periods) > 1 and not all(map(table.find, columns)) and not (time and table.find(time)):
        return {
            name: read_times(turned, axis, replace(options, column=turned.header[0]))
            for name, turned in one_row_a_time(table, periods, columns, summed).items()
        }
    if not summed:
        _check_size(table.source, len(table.rows))
    taken = [table.column(name) for name in columns]
    times = read_times(table, axis, options, taken, periods=totals)
    _check_size(table.source, len(np.unique(times.t)))
    return dict.fromkeys(columns, times)


def _check_size(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ModelError(
            f"{source}: {rows:,} rows, more than the limit of {MAX_ROWS:,}. "
            "Choose some with --where, or sum them over longer periods."
        )


def observations(
    times: Times, column: str, how: Reporting, axis: Axis, loss: str, until: Any, order: str | None
) -> Observations:
    """The reports of a column from the model's start on. For the last two, see `split_rows`."""
    start, rounding = axis.start, 1e-9 * (axis.end - axis.start)
    reports = read_reports(times, column, how, start)
    early = reports.begins < start - rounding
    fitted, held = (mask & ~early for mask in split_rows(reports, times, axis, until, order))
    if until is not None and not (early.all() or fitted.any()):
        first = times.labels[reports.rows[early.argmin()]]
        raise ModelError(
            f"--until {until} leaves nothing of '{column}' to fit: it begins at {first}. "
            "Give a later time."
        )
    if not fitted.any():
        side = "before its start" if early.all() else "after its end"
        raise ModelError(
            f"{times.table.source}, column '{column}': the model runs from t = {start:g} to "
            f"{axis.end:g}, and every value lies {side} (t = {reports.ends.min():g} to "
            f"{reports.ends.max():g}). "
            "Say with --origin which time in the table is the model's start."
        )
    _check_values(times, column, reports.take(fitted), how, loss)
    used = reports.take(np.append(np.flatnonzero(fitted), np.flatnonzero(held)))
    late = int(np.sum(~(early | fitted | held)))
    for i in np.flatnonzero(early & (reports.ends > start + rounding))[:1]:
        used = used.noting(
            f"The total of '{column}' for {times.labels[reports.rows[i]]} covers t = "
            f"{reports.begins[i]:g} to {reports.ends[i]:g}, so it begins before the model and was "
            "left out. If the two should begin together, move --origin."
        )
    return Observations(
        tuple(times.labels[row] for row in used.rows),
        used.begins.clip(start),
        used.ends.clip(start),
        used.values,
        int(fitted.sum()),
        used.missing,
        int(early.sum()),
        late,
        used.notes,
    )


def _check_values(times: Times, column: str, reports: Reports, how: Reporting, loss: str) -> None:
    used = reports.values
    if loss == "log":
        bad = used <= 0
        fault = "has no logarithm. For counts use --loss negative-binomial; or least-squares."
    elif loss == "least-squares":
        bad, fault = np.abs(used) > 1e100, "is too large. Check it, or use a larger unit."
    else:
        bad = (used < 0) | (used > 1e15) | (np.abs(used - used.round()) > 1e-6)
        fault = f"is not a count, which the {loss} loss needs. Correct it, or use least-squares."
    if bad.any():
        row = reports.rows[bad.argmax()]
        shown = times.table.text(column)[row][:40]
        if how.sum or how.cumulative:
            shown = f"{used[bad.argmax()]:g}, the value for {times.labels[row]},"
        raise times.table.error(row, column, f"{shown} {fault}")
