"""Known functions of time: values at given times, joined by lines or held as steps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.formulas.formula import FormulaError
from ocp.model.entry import Entry, read_entry
from ocp.model.groups.memory import plain_array
from ocp.model.groups.sources import NOTES, check_keys
from ocp.numerics.batch import Array

MAX_POINTS = 20_000  # each may be a break of the mesh
BETWEEN = ("linear", "step")
# Of the data's span. Times that were converted from dates, and IPOPT's bounds, are off by less.
_SLACK = 1e-7
_STRAIGHT = 1e-12  # a smaller relative change of slope is rounding


@dataclass(frozen=True)
class Series(Entry):
    """A step holds from its own time until the next. With no `times`, the series is its `value`."""

    times: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    between: str = "linear"

    @cached_property
    def corners(self) -> Array:
        """The times inside the data at which the value jumps or the slope changes."""
        times, values = np.array(self.times), np.array(self.values)
        if self.between == "step":
            return np.asarray(times[1:][np.diff(values) != 0])
        slopes = np.diff(values) / np.diff(times)
        return np.asarray(times[1:-1][np.abs(np.diff(slopes)) > _STRAIGHT * np.abs(slopes[1:])])

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the series has a value."""
        if not self.times:
            return -math.inf, math.inf
        slack = _SLACK * (self.times[-1] - self.times[0])
        return self.times[0] - slack, self.times[-1] + slack

    def at(self, t: ca.SX) -> ca.SX:
        """The value, which is NaN outside the data. A look-up keeps the graph small."""
        if not self.times:
            return ca.SX(self.value)
        if self.between == "linear":
            value = _look_up(self.times, self.values, t)
        else:
            rows = range(len(self.times))
            row = ca.fmax(ca.floor(_look_up(self.times, rows, t)), 0)
            row -= t < _look_up(rows, self.times, row)  # rounding must not bring a step forward
            value = _look_up(rows, self.values, ca.fmax(row, 0))
        first, last = self.span
        return ca.if_else(ca.logic_and(first <= t, t <= last), value, math.nan)

    def check_covers(self, start: float, end: float) -> None:
        """Refuse a horizon that reaches outside the data."""
        first, last = self.span
        if start < first or end > last:
            raise FormulaError(
                f"the data run from t = {self.times[0]:.10g} to {self.times[-1]:.10g}, but are "
                f"needed from {start:.10g} to {end:.10g}, and a series is never extrapolated. "
                "Add rows that reach that far, or shorten the horizon."
            )

    def to_data(self) -> Any:
        """The series as JSON can hold it and `read_series` reads it."""
        if not self.times:
            return super().to_data()
        notes = {key: note for key in NOTES if (note := getattr(self, key))}
        points = {"times": list(self.times), "values": list(self.values)}
        return {**points, "between": self.between, **notes}

    def __str__(self) -> str:
        if not self.times:
            return super().__str__()
        return (
            f"{len(self.times)} values from t = {self.times[0]:g} to {self.times[-1]:g} "
            f"({self.between})"
        )


def _look_up(grid: Any, values: Any, at: ca.SX) -> ca.SX:
    points = [[float(point) for point in grid]]
    return ca.interpolant("series", "linear", points, [float(value) for value in values])(at)


def read_series(raw: Any, base: Entry | None = None) -> Series:
    """A series from its `times` and `values`, or a number that holds at all times."""
    if isinstance(raw, Series):
        return raw
    old = base if isinstance(base, Series) else Series()
    if not (isinstance(raw, Mapping) and {"times", "values"} & set(raw)):
        constant = read_entry(raw, (), Entry(label=old.label, unit=old.unit))
        if not isinstance(constant.value, float) or constant.every is not None:
            raise FormulaError(
                'a series is a table, as in { file = "rain.csv", time = "day", column = "mm" }, '
                "or one number. A formula in t belongs in [definitions]."
            )
        return Series(constant.value, **{key: getattr(constant, key) for key in NOTES})
    check_keys(raw, ("times", "values", "between", *NOTES))
    noted = read_entry({key: raw[key] for key in NOTES if key in raw}, (), old)
    between = str(raw.get("between", old.between)).strip().lower()
    if between not in BETWEEN:
        raise FormulaError(f'`between` is \'{between[:40]}\'. Write "linear" or "step".')
    times, values = (_numbers(raw, key) for key in ("times", "values"))
    if len(times) != len(values) or not 2 <= len(times) <= MAX_POINTS:
        raise FormulaError(
            f"the series has {len(times):,} times and {len(values):,} values. "
            f"Give as many of each, from 2 to {MAX_POINTS:,}."
        )
    order = np.argsort(times)
    if (repeated := times[order][1:][np.diff(times[order]) == 0]).size:
        raise FormulaError(f"the time {repeated[0]:.10g} is given twice. Keep one value for it.")
    assert isinstance(noted, Series)
    times, values = (tuple(column[order].tolist()) for column in (times, values))
    return replace(noted, value=None, times=times, values=values, between=between)


def _numbers(raw: Mapping[str, Any], key: str) -> Any:
    try:
        given = plain_array(raw.get(key))
        if given.dtype.kind in "mM":  # as numbers, they would count in a unit of NumPy's choosing
            raise FormulaError(
                f"`{key}` holds dates or durations. Give numbers in the model's unit of time, or a "
                "pandas Series whose index is dates."
            )
        numbers = given.astype(float)
        numbers = numbers.ravel() if numbers.ndim == 2 and 1 in numbers.shape else numbers
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(math.nan)
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise FormulaError(f"`{key}` is not a list of finite numbers. Write {key} = [0, 10, 20].")
    return numbers
