"""The calendar of a model whose start is a date: from dates to its times, and back.

Dates become numbers as they are read, so nothing that computes knows of them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ocp.formatting import shortest

UNITS = ("hour", "day", "week", "month", "year")
_LENGTHS = {"hour": timedelta(hours=1), "day": timedelta(1), "week": timedelta(7)}
_MONTHS = {"month": 1, "year": 12}
_DATE = re.compile(r"(?<![\w.])\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d)?)?(?![\w.])", re.ASCII)
# A time, or two, in a message: but not in brackets or after a date, where it has one already.
_NUMBER = r"-?\d++(?:\.\d++)?+(?:e[-+]?\d++)?+(?![\w*/^(])"
_TIME = re.compile(
    rf"(?P<lead>between )?(?<![\w(])(?<!-\d\d at )t = (?P<first>{_NUMBER})"
    rf"(?:(?P<joint> to | and )(?P<again>t = )?(?P<last>{_NUMBER}))?",
    re.ASCII,
)
# The keys of an entry that hold words, or a length of time, and so never an instant.
_NO_INSTANTS = frozenset(
    ("label", "unit", "source", "every", "steps", "file", "origin", "where", "sheet", "column")
)


def as_moment(raw: Any) -> datetime | None:
    """The date that `raw` is, as an object or as the text 2024-02-05; None if it is not one."""
    if isinstance(raw, np.datetime64):
        raw = raw.astype("datetime64[s]").item()
    if isinstance(raw, str) and _DATE.fullmatch(raw.strip()):
        with suppress(ValueError):
            return datetime.fromisoformat(raw.strip())
    if isinstance(raw, date) and raw == raw:  # pandas has a missing date, NaT
        return datetime(*raw.timetuple()[:6])
    return None


@dataclass(frozen=True)
class Calendar:
    """`origin` is the date of t = 0, and `unit` one of `UNITS`.

    Months and years are those of the calendar, as in users' tables, and so differ in length.
    """

    origin: datetime
    unit: str

    def time(self, moment: datetime) -> float:
        """The model's time of a date."""
        if self.unit in _LENGTHS:
            return (moment - self.origin) / _LENGTHS[self.unit]
        return self._count(moment) - self._count(self.origin)

    def moment(self, t: float) -> datetime | None:
        """The date of a time, to the minute; None outside the years 1 to 9999."""
        try:
            if self.unit in _LENGTHS:
                exact = self.origin + float(t) * _LENGTHS[self.unit]
            else:
                whole, share = divmod(self._count(self.origin) + t, 1)
                first, following = self._first_days(int(whole))
                exact = first + share * (following - first)
            return (exact + timedelta(seconds=30)).replace(second=0, microsecond=0)
        except (OverflowError, ValueError):
            return None

    def text(self, t: float) -> str:
        """The day in which a time lies, as in 2024-02-05. A model in hours gives the hour too."""
        if not math.isfinite(t) or (moment := self.moment(t)) is None:
            return f"t = {t:.6g}"
        return moment.isoformat(timespec="minutes") if self.unit == "hour" else f"{moment.date()}"

    def exact_text(self, t: float) -> str:
        """As `text`, with the time of day unless that is midnight."""
        moment = self.moment(t)
        if moment is None or (moment.hour, moment.minute) == (0, 0):
            return self.text(t)
        return moment.isoformat(timespec="minutes")

    def dated(self, message: str) -> str:
        """A message with the date beside each time in it, as in "until 2024-02-05 (t = 28)"."""

        def with_dates(match: re.Match[str]) -> str:
            lead, first, joint, last = match.group("lead", "first", "joint", "last")
            if joint == " and " and not lead:
                return f"{with_date(first)}{joint}{with_date(last) if match['again'] else last}"
            if last is None:
                return f"{lead or ''}{with_date(first)}"
            days = joint.join(self.text(float(t)) for t in (first, last))
            return f"{lead or ''}{days} (t = {first}{joint}{last})"

        def with_date(t: str) -> str:
            return (
                f"t = {t}" if self.moment(float(t)) is None else f"{self.text(float(t))} (t = {t})"
            )

        return _TIME.sub(with_dates, message)

    def numbered(self, raw: Any) -> Any:
        """An entry, a formula or a list as it was written, with its time for each date in it."""
        if (moment := as_moment(raw)) is not None:
            return self.time(moment)
        if isinstance(raw, str):
            return self.numbered_text(raw)
        if isinstance(raw, dict):
            return {k: v if k in _NO_INSTANTS else self.numbered(v) for k, v in raw.items()}
        if isinstance(raw, list | tuple):
            return [self.numbered(item) for item in raw]
        dates = getattr(getattr(raw, "dtype", None), "kind", "") == "M"  # NumPy's or pandas'
        return [self.numbered(item) for item in raw] if dates else raw

    def numbered_text(self, text: str) -> str:
        """The same for text, which stays text."""
        return _DATE.sub(self._in_formula, text)

    def numbered_entries(self, table: Any) -> Any:
        """The same for each entry of a table."""
        if not isinstance(table, Mapping):
            return table
        return {name: self.numbered(raw) for name, raw in table.items()}

    def _in_formula(self, match: re.Match[str]) -> str:
        if (moment := as_moment(match[0])) is None:
            return match[0]  # a day that does not exist, which the parser refuses
        t = self.time(moment)
        return shortest(t) if t >= 0 else f"({shortest(t)})"

    def _first_days(self, count: int) -> tuple[datetime, datetime]:
        """The first day of the month or the year with this number, and that of the next."""
        months = (divmod(k * _MONTHS[self.unit], 12) for k in (count, count + 1))
        first, following = (datetime(year, month + 1, 1) for year, month in months)
        return first, following

    def _count(self, moment: datetime) -> float:
        whole = (12 * moment.year + moment.month - 1) // _MONTHS[self.unit]
        first, following = self._first_days(whole)
        return whole + (moment - first) / (following - first)
