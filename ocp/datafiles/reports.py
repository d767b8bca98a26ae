"""A column of a table as reports: values at times, or totals over intervals of time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.datafiles.gaps import WEEK, Pattern, catches_up, find_pattern, unreported
from ocp.datafiles.sums import add_up, check_repeats
from ocp.datafiles.times import Times
from ocp.errors import ModelError
from ocp.formatting import first_few
from ocp.numerics.batch import Array

GAPS = ("accumulate", "missing")
_LONGER = 1.5  # an interval of so many usual steps holds a second one; no month does
_SHORTEST = 0.88  # of the usual length, for an interval that is whole: February is 0.9 of March
_FEWEST_RISING = 4  # fewer values often rise by chance
_ROWS_PER_CORRECTION = 30  # a column that falls less often than this is still a running total
_LEAST_RESTART = 20  # a smaller running total may halve by a correction


@dataclass(frozen=True)
class Reporting:
    """How to read a column. `totals` says that each value is a sum over an interval.

    Messages call the others --period, --gaps, --sum and --cumulative.
    """

    totals: bool = False
    period: float | None = None
    gaps: str | None = None
    sum: bool = False
    cumulative: bool = False


@dataclass(frozen=True, eq=False)
class Reports:
    """Values in order of time, each with a row of the table. A total runs from `begins` to `ends`.

    `missing` counts the rows that were left out for an empty cell.
    """

    rows: Array
    begins: Array
    ends: Array
    values: Array
    missing: int = 0
    notes: tuple[str, ...] = ()

    def take(self, kept: Array) -> Reports:
        """The reports that a mask or a list of positions picks."""
        parts = (self.rows[kept], self.begins[kept], self.ends[kept], self.values[kept])
        return Reports(*parts, self.missing, self.notes)

    def without(self, missing: Array) -> Reports:
        """The reports outside a mask, with the others counted as missing."""
        return replace(self.take(~missing), missing=self.missing + int(missing.sum()))

    def noting(self, *notes: str) -> Reports:
        """The same, with more notes."""
        return replace(self, notes=(*self.notes, *notes))


def read_reports(times: Times, column: str, how: Reporting, start: float) -> Reports:
    """The reports in a column of `times.table`. The first total may reach back to `start`."""
    values, timed = times.table.numbers(column, withheld=True), np.isfinite(times.t)
    place = f"{times.table.source}, column '{column}'"
    if not np.isfinite(values[timed]).any():
        raise ModelError(f"{place}: every value is missing. Choose another column or other rows.")
    notes: list[str] = []
    if how.sum:
        rows, values, blank, notes = add_up(times, column, values)
        missing = int((~timed).sum())
        if blank.all():
            raise ModelError(
                f"{place}: at every time some row has no value, so no sum is known. Write 0 where "
                "there were no cases, or choose other rows with --where."
            )
    else:
        check_repeats(times, values, how.totals)
        rows = np.lexsort((np.isnan(values), times.t))[: timed.sum()]
        if how.totals:
            rows = rows[np.unique(times.t[rows], return_index=True)[1]]
        missing = len(values) - len(rows)
        values, blank = np.nan_to_num(values[rows]), np.isnan(values[rows])
    notes += times.table.remarks(column)
    reports = Reports(rows, times.t[rows], times.t[rows], values, missing, tuple(notes))
    if not how.totals:
        return reports.without(blank)
    reports = _with_intervals(reports, times, how, start)
    reader = _Totals(times, column, how)
    if how.cumulative:
        return reader.from_running_totals(reports.without(blank))
    return reader.from_counts(reports, blank)


def _usual_step(t: Array) -> float:
    return float(np.median(np.diff(t))) if len(t) > 1 else np.inf


def _with_intervals(reports: Reports, times: Times, how: Reporting, start: float) -> Reports:
    """A row covers the period that it names, or else the time since the row before it."""
    t = reports.ends
    if times.until is not None:
        own = how.period is None or how.cumulative
        return replace(reports, ends=times.until[reports.rows] if own else t + how.period)
    if how.period is not None:
        return replace(reports, begins=t - how.period)
    step = _usual_step(t) if len(t) > 1 else max(t[0] - start, 1e-3)
    # Months differ in length, so one that reaches back nearly to the start begins there.
    first = start if abs(t[0] - step - start) < 0.1 * step else t[0] - step
    begins = np.append(first, t[:-1])
    if how.gaps == "missing":
        begins = np.where(t - begins > _LONGER * step, t - step, begins)
    return replace(reports, begins=begins)


@dataclass(frozen=True)
class _Totals:
    """Settles the gaps and the corrections in one column of totals."""

    times: Times
    column: str
    how: Reporting

    def from_counts(self, reports: Reports, blank: Array) -> Reports:
        """Totals that each stand for their own interval. `blank` rows hold no whole report."""
        how, shown = self.how, np.where(blank, np.nan, reports.values)
        pattern = self._pattern(reports, shown)
        if how.gaps == "accumulate":
            reports = self._accumulated(reports, unreported(shown, pattern), pattern)
        elif pattern and (how.gaps or self._period_spans_rows(reports)):
            gaps = unreported(shown, pattern) & (blank | ~self._are_due(reports, shown))
            reports = self._without_overlap(reports.without(gaps))
        else:
            settled = how.gaps or how.period
            reports = reports.without(blank).noting(*() if settled else self._late(reports, shown))
        return reports.noting(*self._doubts(reports))

    def from_running_totals(self, reports: Reports) -> Reports:
        """The differences. The first total is only the level from which they count."""
        if len(reports.values) < 2:
            fault = "one running total gives no count. Add rows, or leave out --cumulative."
            raise self._error(reports, 0, fault)
        self._check_no_restart(reports)
        counts = np.diff(reports.values)
        reports = replace(
            reports.take(np.arange(len(counts)) + 1), begins=reports.ends[:-1], values=counts
        )
        pattern = self._pattern(reports, counts)
        # A total that was not brought up to date is missing, and the next one makes up for it.
        if self.how.gaps or (pattern and self._period_spans_rows(reports)):
            reports = self._accumulated(reports, unreported(counts, pattern), pattern)
        return self._corrected(reports)

    def _label(self, reports: Reports, index: int) -> str:
        return self.times.labels[reports.rows[index]]

    def _error(self, reports: Reports, index: int, message: str) -> ModelError:
        return self.times.table.error(reports.rows[index], self.column, message)

    def _pattern(self, reports: Reports, values: Array) -> Pattern | None:
        """The pattern of the gaps. The user must have said what they mean."""
        pattern = find_pattern(values)
        if pattern is None or self.how.gaps or self.how.period:
            return pattern
        since = f"from {self._label(reports, pattern.first)} on"
        fault = f"{since}, {'zeros' if pattern.zeros else 'blanks'} stand between the values"
        other = ", or --gaps missing if it covers only its own row"
        if self.how.cumulative:
            fault, other = f"{since}, the total stands still", ""
        step = _usual_step(reports.ends)
        true_zeros = f" If there were no cases, give --period {step:g}." * pattern.zeros
        raise self._error(
            reports,
            pattern.first,
            f"{fault} in a regular pattern, as when weekly reports stand in daily rows. Give "
            f"--gaps accumulate if a report covers the time since the last one{other}.{true_zeros}",
        )

    def _period_spans_rows(self, reports: Reports) -> bool:
        return (self.how.period or 0) > _LONGER * _usual_step(reports.ends)

    def _are_due(self, reports: Reports, values: Array) -> Array:
        """The rows a whole number of long periods after a report, where a zero is a true one."""
        if not self._period_spans_rows(reports):
            return np.zeros(len(values), dtype=bool)
        last = np.maximum.accumulate(np.where(values > 0, np.arange(len(values)), 0))
        periods = (reports.ends - reports.ends[last]) / self.how.period
        return np.asarray((values[last] > 0) & np.isclose(periods, periods.round()))

    def _without_overlap(self, reports: Reports) -> Reports:
        """Where reports come more often than the period, they are shorter, or else rolling totals.

        Only shorter ones change in size where the frequency changes.
        """
        if self.how.gaps or self.how.period is None:
            return reports
        steps = np.diff(reports.ends)
        frequent = steps < self.how.period / _LONGER
        for i in np.flatnonzero(np.diff(frequent))[:1]:
            short, long = (i, i + 1) if frequent[i] else (i + 1, i)
            if (
                reports.values[long + 1]
                > reports.values[short + 1] * steps[long] / steps[short] / 2
            ):
                earlier = np.append(reports.ends[0] - steps[0], reports.ends[:-1])
                return replace(reports, begins=np.maximum(reports.begins, earlier)).noting(
                    f"Some reports of '{self.column}' come more often than --period, and are "
                    "smaller, so each of those was taken as the total since the one before."
                )
        return reports

    def _accumulated(self, reports: Reports, gaps: Array, pattern: Pattern | None) -> Reports:
        """Each report with the gaps before it. Gaps after the last report are missing."""
        at = np.flatnonzero(~gaps)
        ends = reports.ends[at]
        values = np.add.reduceat(reports.values[: at[-1] + 1], np.append(0, at[:-1] + 1))
        missing = reports.missing + len(gaps) - 1 - int(at[-1])
        begins = np.append(self._first_begin(reports, at, pattern), ends[:-1])
        return Reports(reports.rows[at], begins, ends, values, missing, reports.notes)

    def _first_begin(self, reports: Reports, at: Array, pattern: Pattern | None) -> float:
        """The table may open in the middle of the first interval, so later ones give its length."""
        end, lengths = reports.ends[at[0]], np.diff(reports.ends[at])
        if self.how.period and self._period_spans_rows(reports):
            return float(end - self.how.period)
        if pattern and pattern.first < at[0] + WEEK and at[0] + WEEK in at:
            usual = lengths[at[1:] == at[0] + WEEK][0]
        elif len(lengths) > 2 or (len(lengths) and 2 * len(at) < len(reports.ends)):
            usual = np.median(lengths[:3]) if pattern else lengths[:5].min()
        else:
            usual = 0
        opening = reports.begins[0]
        return float(opening if end - opening >= _SHORTEST * usual else end - usual)

    def _check_no_restart(self, reports: Reports) -> None:
        """A total that halves and stays down was set back to 0, which no pooling can mend."""
        levels = reports.values
        for i in (np.flatnonzero(levels[1:-1] < levels[:-2] / 2) + 1).tolist():
            before = np.median(levels[max(i - 3, 0) : i])  # so that a lone high value is no level
            stays = levels[i] < before / 2 and levels[i : i + 4].max() < before
            if i > 2 and before >= _LEAST_RESTART and stays:
                raise self._error(
                    reports,
                    i,
                    f"the running total falls from {levels[i - 1]:g} to {levels[i]:g} at "
                    f"{self._label(reports, i)}, and stays low. If it starts again, as each year, "
                    "choose one run with --where. If these are new cases, leave out --cumulative.",
                )

    def _corrected(self, reports: Reports) -> Reports:
        """Pool each negative count with both its neighbours, until none is left.

        Either the total before a fall was too high or the one after it is too low, so both go.
        """
        falls = np.flatnonzero(reports.values < 0)
        if not len(falls):
            return reports
        levels = np.append(0, np.cumsum(reports.values))
        kept = np.arange(len(levels))
        while len(down := np.flatnonzero(np.diff(levels[kept]) < 0)):
            kept = np.delete(kept, np.append(down, down + 1))
        if len(kept) < 2 or len(falls) > max(2, len(levels) / 4):
            raise self._error(
                reports,
                falls[0],
                f"it falls in {len(falls)} of {len(reports.values)} steps, too much for a running "
                "total with corrections. If these are new cases, leave out --cumulative.",
            )
        where = first_few((self._label(reports, i) for i in falls.tolist()), 5)
        pooled = reports.take(kept[1:] - 1)
        return replace(
            pooled, begins=reports.begins[kept[:-1]], values=np.diff(levels[kept])
        ).noting(
            f"The running total '{self.column}' falls at {where}. Each fall is a correction, "
            "and was pooled with the intervals on both sides, or left out with them at an end "
            f"of the table. That leaves {len(kept) - 1} of {len(reports.values)} counts."
        )

    def _late(self, reports: Reports, values: Array) -> list[str]:
        return [
            f"'{self.column}' is unusually high at {self._label(reports, i)}, just after a gap. "
            "If it holds the cases of the gap too, give --gaps accumulate."
            for i in catches_up(values)[:1]
        ]

    def _doubts(self, reports: Reports) -> list[str]:
        """Signs that the counts are not what they were taken for."""
        notes, how, name = [], self.how, self.column
        steps, lengths = np.diff(reports.values), reports.ends - reports.begins
        falls, rises = int((steps < 0).sum()), int((steps > 0).sum())
        if len(lengths) >= _FEWEST_RISING and rises and falls <= rises // _ROWS_PER_CORRECTION:
            notes.append(
                f"'{name}' {'hardly ever' if falls else 'never'} falls, but was fitted as new "
                "cases. That is right for an outbreak that is still growing. If it is a running "
                f'total, give --cumulative "{name}".'
            )
        since_last = not (how.period or how.gaps) and self.times.until is None
        if since_last and lengths.max() > 1.2 * lengths.min():
            notes.append(
                f"The rows of '{name}' are from {lengths.min():g} to {lengths.max():g} apart, "
                "and each was taken as the total since the row before. If reports are "
                "missing instead, give their length with --period."
            )
        if (reports.ends[:-1] - reports.begins[1:] > lengths[1:] / 4).any():
            notes.append(
                f"With --period {how.period:g} the totals of '{name}' overlap, so their errors are "
                "not independent. If each covers the time since the last, give --gaps accumulate."
            )
        return notes
