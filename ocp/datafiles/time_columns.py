"""Which column of a table holds the time. Agencies often give it in several forms at once."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ocp.datafiles.dates import column_moments, readings
from ocp.datafiles.formats import SAMPLE, as_cell
from ocp.datafiles.numerals import is_missing, read_numeral
from ocp.datafiles.tables import DataTable, folded, stem
from ocp.datafiles.time_names import (
    TIME_NAMES,
    calendar_named,
    names_only_week,
    names_rate,
    names_week,
    names_year,
    plain,
)
from ocp.datafiles.weeks import WeekColumn, holds_weeks, read_week, read_week_number, read_year
from ocp.errors import ModelError


@dataclass(frozen=True)
class TimeOptions:
    """What the user said of the time. Messages call these --time, --origin, --dates and --weeks."""

    column: str | None = None
    origin: Any = None
    dates: str | None = None
    weeks: str | None = None

    @property
    def origin_is_date(self) -> bool:
        """Whether the origin is a date or a week, rather than a plain number."""
        text = as_cell(self.origin)
        return bool(readings(text) or read_week(text))


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """The `header` of the time, with its `weeks` if it holds some.

    `dates` are those of another column that gives one date to each week.
    """

    header: str
    weeks: WeekColumn | None = None
    dates: tuple[datetime | None, ...] = ()
    date_header: str | None = None


def find_time(table: DataTable, options: TimeOptions, taken: Collection[str] = ()) -> TimeColumn:
    """The column that the user named, or else the one that names or holds times.

    The columns `taken` hold something else.
    """
    headers = [header for header in table.header if header and header not in taken]
    if options.column is not None:
        return _named(table, options.column, headers, options)
    named = [header for header in headers if stem(header) in TIME_NAMES]
    bare = [header for header in named if stem(header) in ("t", "time")]
    if options.origin is None and len(bare) == 1:
        return _named(table, bare[0], headers, options)
    if weeks := _week_column(table, headers, options):
        return _weeks_or_dates(weeks, headers, options)
    worded = [h for h in headers if set(folded(h).split()) & set(TIME_NAMES[1:])]
    worded = [header for header in worded if not names_rate(header)]
    dated = [header for header in table.header if header not in taken and _is_dated(table, header)]
    found = named or worded or dated
    if options.origin_is_date and dated:
        found = [h for h in named if h in dated] or [h for h in worded if h in dated] or dated
    if not found:
        raise ModelError(
            f"{table.source}: no column is called t, time, date, day, week, month or year. Name "
            f"the time with --time; the columns are {', '.join(filter(None, table.header[:20]))}."
        )
    if len(found) > 1:
        raise _several(table, found)
    return TimeColumn(found[0])


def _several(table: DataTable, headers: list[str]) -> ModelError:
    return ModelError(
        f"{table.source}: the time may be in any of {', '.join(headers[:6])}. "
        "Name one column with --time."
    )


def _mostly(table: DataTable, header: str, read: Callable[[str], Any]) -> bool:
    """Whether most cells can be read so. A stray one is reported later, with its line."""
    index = table.header.index(header)
    cells = [row[index] for row in table.rows[:SAMPLE] if not is_missing(row[index])]
    return 2 * sum(bool(read(cell)) for cell in cells) > len(cells)


def _is_dated(table: DataTable, header: str) -> bool:
    return _mostly(table, header, readings)


def _named(table: DataTable, name: str, headers: list[str], options: TimeOptions) -> TimeColumn:
    if table.find(name) is None and name.count(",") == 1:
        first, second = (table.column(part.strip()) for part in name.split(","))
        year, week = (first, second) if _mostly(table, first, read_year) else (second, first)
        return TimeColumn(week, WeekColumn(table, week, year))
    header = table.column(name)
    weeks = _with_own_years(table, header, options, told=bool(options.weeks))
    if weeks is None and (options.origin_is_date or options.weeks):
        weeks = _with_year_column(table, header, headers)
    return TimeColumn(header, weeks)


def _with_own_years(
    table: DataTable, header: str, options: TimeOptions, told: bool
) -> WeekColumn | None:
    if not _mostly(table, header, read_week):
        return None
    # Under another header 202113 is just a number, unless a date is to be found in it.
    expected = told or names_week(header) or options.origin_is_date
    if not expected and _mostly(table, header, read_numeral):
        return None
    return WeekColumn(table, header) if holds_weeks(header, table.text(header), told) else None


def _with_year_column(table: DataTable, header: str, headers: list[str]) -> WeekColumn | None:
    if not (names_week(header) and _mostly(table, header, read_week_number)):
        return None
    years = [h for h in headers if names_year(h) and _mostly(table, h, read_year)]
    if not years:
        return None

    def kinship(year: str) -> tuple[bool, int, int]:
        shared = set(plain(year).split()) & set(plain(header).split())
        return (
            calendar_named(year) == calendar_named(header),
            len(shared),
            -len(plain(year).split()),
        )

    closest = [year for year in years if kinship(year) == max(map(kinship, years))]
    if len(set(map(table.text, closest))) > 1:
        raise ModelError(
            f"{table.source}: the year of '{header}' may be in any of {', '.join(closest[:6])}. "
            f'Name both columns, as in --time "{closest[0]},{header}".'
        )
    # With one row a year, the column counts something by the week.
    if len(set(table.text(closest[0]))) == len(table.rows) and not names_only_week(header):
        return None
    return WeekColumn(table, header, closest[0])


def _week_column(table: DataTable, headers: list[str], options: TimeOptions) -> WeekColumn | None:
    """The table's weeks. Where it has them in both calendars, ISO's unless the user chose."""
    candidates = [h for h in headers if names_week(h)]
    found = [_with_own_years(table, h, options, told=False) for h in candidates]
    if options.origin is None or options.origin_is_date:
        found += [_with_year_column(table, header, headers) for header in candidates]
    if not any(found):
        told = bool(options.weeks)
        found = [_with_own_years(table, header, options, told) for header in headers]
    columns = list(filter(None, found))
    columns = [c for c in columns if c.year is None or names_only_week(c.header)] or columns
    columns = [c for c in columns if c.named == (options.weeks or "iso")] or columns
    if any(column.weeks != columns[0].weeks for column in columns[1:]):
        raise _several(table, [column.header for column in columns])
    return columns[0] if columns else None


def _weeks_or_dates(weeks: WeekColumn, headers: list[str], options: TimeOptions) -> TimeColumn:
    """Dates that tell the rows of one week apart are the time. Others only go with the weeks."""
    table = weeks.table
    dated = [h for h in headers if _is_dated(table, h) and not _mostly(table, h, read_week)]
    count = len(set(zip(*map(table.text, weeks.headers), strict=True)))
    finer = [header for header in dated if len(set(table.text(header))) > count]
    if len(finer) > 1:
        raise _several(table, finer)
    if finer:
        return TimeColumn(finer[0])
    for header in dated:
        if len(set(table.text(header))) == count:
            try:
                moments = column_moments(table, header, options.dates)
            except ModelError:
                continue  # the weeks can do without these dates
            dates = tuple(moment.at if moment else None for moment in moments)
            return TimeColumn(weeks.header, weeks, dates, header)
    return TimeColumn(weeks.header, weeks)
