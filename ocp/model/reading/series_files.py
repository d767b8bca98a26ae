"""The `times` and `values` of a series that is given as a file or as a pandas table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.datafiles.labels import names_notes
from ocp.datafiles.time_names import TIME_NAMES, names_end
from ocp.errors import ModelError
from ocp.formulas.formula import FormulaError
from ocp.model.groups.arrays import from_long, nested
from ocp.model.groups.matching import Matcher, Side
from ocp.model.groups.sources import FILE_KEYS, NOTES, Source, check_keys, reading, warn_of
from ocp.model.origin import Origin, Place
from ocp.named import unused
from ocp.numerics.batch import Array

if TYPE_CHECKING:
    from ocp.datafiles.tables import DataTable
    from ocp.datafiles.times import Times

_KEYS = (*FILE_KEYS, "time", "origin", "dates", "weeks", "between", *NOTES)
_ANY_DATE = "2000-01-01"  # an origin from which to count until the first date is known
_NEARLY = 0.1  # of a period: months differ in length by as much


@dataclass
class SeriesFiles:
    """`start`, `end` and `unit` are the model's. `start` is None if it is a formula."""

    origin: Origin
    start: float | None
    end: float
    unit: str
    date: datetime | None = None  # of the start
    shifts: set[float] = field(default_factory=set)  # of the series whose dates have no origin

    def inline(self, raw: Any, place: Place, matcher: Matcher | None = None) -> Any:
        """`raw` with its table's contents in place of the table; with axes, one for each member."""
        matcher = matcher or Matcher({})
        if hasattr(raw, "to_numpy"):
            raw = {"file": raw}
        if not isinstance(raw, Mapping) or not {"file", "times"} & set(raw):
            return raw
        axes, shape = matcher.axes, matcher.shape
        if "file" not in raw:
            return {"values": nested([raw] * int(np.prod(shape)), shape)} if axes else raw
        check_keys(raw, _KEYS)
        with reading():
            found = self._read(Source(raw, self.origin.folder), matcher)
        warn_of(matcher.notes, self.origin, place)
        kept = {key: raw[key] for key in ("between", *NOTES) if key in raw}
        members = [{**points, **kept} for points in found]
        return {"values": nested(members, shape)} if axes else members[0]

    def _read(self, source: Source, matcher: Matcher) -> list[dict[str, Any]]:
        from ocp.model.groups.grids import complete

        if hasattr(source.file, "to_numpy"):
            source = _with_time_column(source, matcher.notes)
        column, time = source.word("column"), source.word("time")
        table = source.table([*filter(None, [column, time]), *matcher.axes])
        taken = [table.column(column)] if column else []
        times = self._times(table, source, taken, matcher.notes)
        matcher.notes.extend([*times.table.notes, *times.notes])
        if np.isnan(times.t).any():
            row = int(np.isnan(times.t).argmax())
            raise times.table.error(row, times.headers[0], "the time is missing. Give one.")
        if source.word("between") is None and names_end(times.headers[-1]):
            matcher.notes.append(
                f"'{times.headers[-1]}' seems to give the ends of periods, but the values were "
                "joined by lines. If each holds for the period before its date, add between = "
                '"step"; if not, between = "linear".'
            )
        found = []
        for rows, header in _parts(times.table, times.headers, column, matcher):
            rows = sorted(rows, key=times.t.__getitem__)
            t, values = times.t[rows], complete(times.table.take(rows), header, matcher)
            if _is_step(source) and times.until is not None:
                # A row that names a week or a month holds to the end of it.
                t, values = np.append(t, times.until[rows[-1]]), [*values, values[-1]]
            elif _closes_periods(source, times) and len(t) > 1:
                t, values = np.append(self._opening(t), t), [*values, values[-1]]
            found.append({"times": t.tolist(), "values": values})
        return found

    def _opening(self, ends: Array) -> float:
        """The start of the first of the periods that end at these times, in order."""
        length = float(np.diff(ends)[:3].min())
        first = float(ends[0]) - length
        is_start = self.start is not None and abs(first - self.start) < _NEARLY * length
        return self.start if self.start is not None and is_start else first

    def _times(self, table: DataTable, source: Source, taken: list[str], notes: list[str]) -> Times:
        """With no `origin`, numbers are the model's times, and dates count from the first."""
        from ocp.datafiles.time_columns import TimeOptions
        from ocp.datafiles.times import Axis, read_times

        options = TimeOptions(*map(source.word, ("time", "origin", "dates", "weeks")))
        axis = Axis(self.start or 0.0, self.end, self.unit, self.date)
        if self.start is None and options.origin is not None:
            raise FormulaError("an origin needs a start that is a number. Give [time] one.")
        try:
            return read_times(table, axis, options, taken)
        except ModelError as error:
            if options.origin is not None or self.start is None or self.date:
                raise
            try:
                times = read_times(table, axis, replace(options, origin=_ANY_DATE), taken)
            except ModelError:
                raise error from None
        first = int(np.nanargmin(times.t))
        date, shift = times.labels[first], self.start - times.t[first]
        what = "the first date,"
        if _closes_periods(source, times) and len(ends := np.unique(times.t)) > 1:
            shift += float(np.diff(ends)[:3].min())
        if names_end(times.headers[-1]) and (_is_step(source) or times.until is not None):
            what = "the start of the period that ends on the first date,"
        self.shifts.add(shift)
        remedy = 'Give the date of the start, as in origin = "2021-03-01".'
        if len(self.shifts) > 1:
            raise FormulaError(
                f"this series begins on {date}, and another on another date. {remedy}"
            )
        notes.append(f"{what} {date}, is taken as the model's start. {remedy}")
        until = None if times.until is None else times.until + shift
        return replace(times, t=times.t + shift, until=until)


def _is_step(source: Source) -> bool:
    return (source.word("between") or "").strip().lower() == "step"


def _closes_periods(source: Source, times: Times) -> bool:
    """Whether each step holds until its time, as under `week_ending`, rather than from it."""
    return _is_step(source) and times.until is None and names_end(times.headers[-1])


def _with_time_column(source: Source, notes: list[str]) -> Source:
    """A pandas table reads as its CSV file does. Its index is the time if no column is."""
    from ocp.datafiles.dates import readings
    from ocp.datafiles.formats import as_cell, has_row_numbers
    from ocp.datafiles.tables import read_table, stem
    from ocp.datafiles.time_columns import TimeOptions, find_time

    frame, column = source.file, source.word("column")
    if not hasattr(frame, "axes"):
        raise FormulaError(f"this {type(frame).__name__} is not read. Give a pandas table.")
    frame = frame.to_frame(column or "value") if frame.ndim == 1 else frame
    keys = {**source.keys, "file": frame}
    if source.word("time") or frame.index.nlevels > 1:
        return Source(keys, "")
    name = frame.index.name
    is_dated = len(frame) > 0 and bool(readings(as_cell(frame.index[0])))
    if not (is_dated or frame.shape[1] == 1 or stem(str(name)) in TIME_NAMES):
        table = read_table(frame)
        try:
            taken = [table.column(column)] if column else []
            found = find_time(table, TimeOptions(origin=source.word("origin")), taken)
        except ModelError:
            if any(stem(header) in TIME_NAMES for header in table.header):
                return Source(keys, "")  # several may be the time, and the reader says so
            doubt = has_row_numbers(frame) and column is not None
        else:
            # An index of the user's own yields only to a column that is plainly the time.
            is_named = stem(found.header) in TIME_NAMES or names_end(found.header)
            is_plain = is_named or found.weeks or readings(table.text(found.header)[0])
            if is_plain or has_row_numbers(frame) or found.header == name:
                return Source(keys, "")
            doubt = True
        notes += [
            'The index of the table was taken as the time. If a column is, name it: time = "...".'
        ] * doubt
    name = unused("time", frame.columns) if name is None or name in frame.columns else name
    return Source({**keys, "file": frame.rename_axis(name), "time": name}, "")


def _parts(
    table: DataTable, time: tuple[str, ...], column: str | None, matcher: Matcher
) -> list[tuple[list[int], str]]:
    """The rows and the column of each member, in a table in long form or with a column for each."""
    from ocp.model.groups.files import labels_of_rows

    rows, axes = list(range(len(table.rows))), matcher.axes
    others = [header for header in table.header if header and header not in time]
    others = [h for h in others if matcher.knows(h) or not names_notes(h)] or others
    if column is None and len(axes) == 1 and len(others) > 1:
        (index,) = axes
        if places := matcher.places(index, Side(others), len(others), table.source):
            headers = dict(zip(places, others, strict=True))
            return [(rows, headers[position]) for position in range(len(axes[index]))]
    if column is None and len(others) != 1:
        raise FormulaError(
            f'{table.source} has several columns. Name that of the values: column = "...".'
        )
    column = column or others[0]
    if not axes:
        return [(rows, column)]
    sides = labels_of_rows(table, [*time, table.column(column)], matcher)
    if None in sides:
        index = list(axes)[sides.index(None)]
        raise FormulaError(
            f"{table.source} has no column with the labels of '{index}'. Name one '{index}'; or, "
            "if each group has a column of its own, remove `column`."
        )
    found = list(filter(None, sides))
    members: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(zip(*(side.labels for side in found), strict=True)):
        members.setdefault(labels, []).append(row)
    distinct = zip(found, zip(*members, strict=True), strict=True)
    found = [side._replace(labels=labels) for side, labels in distinct]
    return [(own, column) for own in from_long(table.source, found, [*members.values()], matcher)]
