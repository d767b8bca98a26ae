"""The dates of a model file: the calendar that [time] sets up, and a time for every other date."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.model.calendar import UNITS, Calendar, as_moment
from ocp.model.origin import Origin

TIME_KEYS = ("start", "end", "unit", "today", "origin")
_WORDS = ("title", "source", "groups", "strategies")  # the tables that hold no time
_NESTED = ("scenarios", "epidemic", "claims")  # those that hold tables of entries


def read_calendar(time: Mapping[str, Any], origin: Origin) -> Calendar | None:
    """From the table [time]. Its `origin` is the date of t = 0, which by default is the start."""
    key = "origin" if "origin" in time else "start"
    given = time.get(key)
    first = as_moment(given.get("value") if isinstance(given, Mapping) else given)
    if first is None:
        if key == "origin":
            raise origin.error(("time", key), "this is no date. Write it as 2024-01-08.")
        return None
    from ocp.datafiles.times import Axis

    end = time.get("end")
    written = time.get("unit", end.get("unit", "") if isinstance(end, Mapping) else "")
    if (unit := Axis(0, 0, str(written)).known_unit) is None:
        raise origin.error(
            ("time", "unit" if "unit" in time else key),
            f'dates need the length of the unit of time. Write unit = "day" in [time]; or '
            f"{', '.join(other for other in UNITS if other != 'day')}.",
        )
    return Calendar(first, unit)


def with_times_for_dates(tables: dict[str, Any], calendar: Calendar | None) -> dict[str, Any]:
    """The raw tables of a model, with the model's time in place of each date."""
    if calendar is None:
        return tables

    def numbered(name: str, table: Any) -> Any:
        if name in _NESTED and isinstance(table, Mapping):
            return {key: calendar.numbered_entries(part) for key, part in table.items()}
        return table if name in _WORDS else calendar.numbered_entries(table)

    return {name: numbered(name, table) for name, table in tables.items()}
