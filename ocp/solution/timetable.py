"""A policy of held controls as a table for those who carry it out: a row for each period."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.files import PathLike, write_workbook
from ocp.formatting import first_few, significant
from ocp.model.events.switching import period_starts
from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.model.tables import Time
from ocp.named import Named
from ocp.numerics.batch import Array, Batch, column, merged, used
from ocp.numerics.curve import times_in
from ocp.results.blocks import Block, Table
from ocp.results.result import Result
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.evaluation import Along, path_at
from ocp.solution.occurrences import occurrences_along
from ocp.solution.schedules import SLIVER, period_of, period_values

_SHARES = np.linspace(0, 1, 65)  # of each interval of the mesh, at which an extreme is looked for
_ON_A_BOUND = 1e-6  # of a control's range: an interior-point solver stays about this far inside
_MOST_PERIODS, _MOST_COLUMNS = 60, 6  # that are shown: a year of weeks, and a terminal's width
_DIGITS = 10  # of a time that is a sum of periods

Column = tuple[str, Array]


def period_breaks(form: StandardForm, trajectory: Trajectory) -> Array:
    """The start, each time at which some held control may change, and the end; or no times."""
    numbers, (start, end) = form.source.numbers, trajectory.breaks[[0, -1]]
    if not numbers.held.any():
        return np.empty(0)
    inner = period_starts(numbers, end)
    return np.array([start, *inner[inner < end - SLIVER * (end - start)], end])


def instant(time: Time, t: float) -> date | datetime | float:
    """A time as a cell: its date, with the hour unless that is midnight; or else the number."""
    if (moment := time.date(t)) is None:
        return round(float(t), _DIGITS)
    return moment if moment.hour or moment.minute else moment.date()


def periods_between(time: Time, breaks: Array) -> tuple[dict[str, Any], ...]:
    """Each with the keys `from` and `to`."""
    instants = [instant(time, t) for t in breaks]
    return tuple({"from": start, "to": end} for start, end in pairwise(instants))


@dataclass(frozen=True, eq=False, repr=False)
class Timetable(Result):
    """A policy by period, and what it leads to: the `timetable` of a solution.

    The table has a row for each period. A period ends as the next begins.

    Attributes:
        periods: The start, `from`, and the end, `to`, of each: dates, if the model has them.
        controls: The level of each control, and the sum of the sizes of each impulse.
        limited: The highest or the lowest value under each limit, and each limited total so far.
        limits: The constraints as they are written.

    Examples:
        >>> weekly = ocp.load("education").with_values(alpha={"every": 7})
        >>> ocp.solve(weekly).timetable.periods[1]
        {'from': 7.0, 'to': 14.0}
    """

    periods: tuple[dict[str, Any], ...]
    controls: Named[Array]
    limited: Named[Array]
    limits: Named[str]

    def to_excel(self, path: PathLike) -> None:
        """Write the table as an Excel workbook.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            ModelError: The file cannot be written.
        """
        table = self._table()
        write_workbook(path, table.title, table.header, table.rows)

    def blocks(self) -> list[Block]:
        table, columns = self._table(), 2 + _MOST_COLUMNS
        rows = [[*row[:2], *map(_readable, row[2:columns])] for row in table.rows[:_MOST_PERIODS]]
        cut = len(table.rows) > _MOST_PERIODS or len(table.header) > columns
        limits = first_few((f"{name}: {text}" for name, text in self.limits.items()), 6, "; ")
        return [
            Table(table.header[:columns], rows, table.title),
            f"The limits are {limits}." * bool(rows and self.limited),
            "This is a part of the schedule; --out saves all of it." * cut,
        ]

    def _data(self) -> dict[str, Any]:
        return self._fields("periods", "controls", "limited", "limits")

    def _table(self) -> Table:
        columns = [*self.controls.items(), *self.limited.items()]
        rows = [
            [*period.values(), *(float(values[k]) + 0.0 for _, values in columns)]
            for k, period in enumerate(self.periods)
        ]
        return Table(["from", "until", *(title for title, _ in columns)], rows, "Schedule")


def _readable(value: float) -> float:
    """To four digits, but a count of people to the whole person."""
    if not math.isfinite(value):
        return value
    return round(value) if 1e3 <= abs(value) < 1e12 else significant(value, 4)


def timetable_of(paths: Sequence[tuple[StandardForm, Trajectory]]) -> Timetable:
    """That of one path; or of one policy in several futures, with the mean of what is limited."""
    problem, breaks = paths[0][0].source, period_breaks(*paths[0])
    if not breaks.size:
        return Timetable((), Named(), Named(), Named())
    limited = [dict(_limited(*path, breaks)) for path in paths]
    mean = " (mean of the futures)" * (len(paths) > 1)
    return Timetable(
        periods_between(problem.tables.time, breaks),
        Named([*_controls(*paths[0], breaks), *_impulses(*paths[0], breaks)]),
        Named(
            (title + mean, np.mean([one[title] for one in limited], axis=0)) for title in limited[0]
        ),
        Named((name, str(entry)) for name, entry in problem.stated.tables.constraints.items()),
    )


def _titled(problem: Problem, name: str) -> str:
    return f"{problem[name].label} ({name})" if problem[name].label else name


def _controls(form: StandardForm, trajectory: Trajectory, breaks: Array) -> Iterator[Column]:
    """The level of each held control, and the mean of one that varies within a period."""
    problem, numbers, along = form.source, form.source.numbers, Along(form, trajectory)
    middles = (breaks[:-1] + breaks[1:]) / 2
    for i, name in enumerate(problem.controls):
        title, bounds = _titled(problem, name), np.array([numbers.lower[i], numbers.upper[i]])
        if numbers.held[i]:
            levels = period_values(numbers, trajectory, i)
            values = levels[period_of(numbers, i, middles, len(levels))]
        else:
            totals = along.integrals(problem.equations.scope[name], breaks[:-1], breaks[1:])
            title, values = title + ", mean" * bool(numbers.movable[i]), totals / np.diff(breaks)
        size = np.ptp(bounds) if np.isfinite(bounds).all() else np.abs(values).max()
        for bound in bounds:
            values = np.where(np.abs(values - bound) <= _ON_A_BOUND * size, bound, values)
        yield title, values


def _impulses(form: StandardForm, trajectory: Trajectory, breaks: Array) -> Iterator[Column]:
    """The sum of the sizes in each period."""
    for name, found in occurrences_along(form, trajectory).items():
        if found.sizes:
            periods = breaks[1:-1].searchsorted(found.t, side="right")
            sums = np.bincount(periods, found.sizes, len(breaks) - 1)
            yield f"{_titled(form.source, name)}, total", sums


def limited_quantity(constraint: Inequality) -> ca.SX:
    """The side of a constraint that is not its limit."""
    return constraint.sign * constraint.excess + constraint.limit


def _limited(form: StandardForm, trajectory: Trajectory, breaks: Array) -> Iterator[Column]:
    """The extreme under a limit at all times; a limited total up to the end of each period."""
    e, goals, along = form.source.equations, form.source.goals, Along(form, trajectory)
    t = times_in(merged(trajectory.breaks, breaks), _SHARES)
    periods = breaks[1:-1].searchsorted(t.mean(axis=1), side="right")

    def highest(expression: ca.SX) -> Array:
        found = np.full(len(breaks) - 1, -np.inf)
        values = along.values(expression)(t.ravel()).reshape(t.shape)
        np.maximum.at(found, periods, values.max(axis=1))
        return found

    def so_far(total: Any) -> Array:
        return np.cumsum(along.integrals(total.inner, breaks[:-1], breaks[1:]))

    for one in goals.path:
        word = "highest" if one.sign > 0 else "lowest"
        yield f"{one.name}, {word}", one.sign * highest(one.sign * limited_quantity(one))
    _, states, _, inputs = path_at(form, trajectory, breaks[1:])
    done = set()
    for one in goals.ends:
        quantity = limited_quantity(one)
        integrals, peaks, dated = (
            [total for total in totals if used(quantity, total.symbol).any()]
            for totals in (goals.integrals, goals.peaks, goals.dated)
        )
        final = used(quantity, goals.final).any()
        if one.name in done or not (integrals or peaks or dated or final):
            continue
        done.add(one.name)
        known = [*map(so_far, integrals), *(highest(total.inner) for total in peaks)]
        known += [along.values(total.inner)(breaks[1:]) for total in dated]
        symbols = column(total.symbol for total in (*integrals, *peaks, *dated))
        own = ca.SX.sym("totals", symbols.numel())  # the level of a peak is one of the inputs too
        function = Batch(
            "limited", [own, goals.final, e.p], [ca.substitute(quantity, symbols, own)]
        )
        totals = np.reshape(known, (len(known), len(states))).T
        word = "so far" if integrals else "highest" if peaks else "at the end"
        yield f"{one.name}, {word}", function(totals, states[:, : len(e.states)], inputs)[0][:, 0]
