"""The occurrences of a model's impulses: their times, their sizes and their jumps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca

from ocp.formulas.formula import FormulaError
from ocp.formulas.lags import split_delayed
from ocp.model.entry import Entry, Quantity
from ocp.model.events.schedule import Schedule, occurrence_name
from ocp.model.tables import check_names
from ocp.numerics.batch import column, used

MAX_OCCURRENCES = 2000  # of one impulse: as many as the switches of a model
SAME_TIME = 1e-10  # of the horizon. Times that differ by less differ by rounding
_MOMENT = 20 * SAME_TIME  # far enough from a time to be told from it on any mesh


class Impulse(NamedTuple):
    """One occurrence of the entry `name`. At `time`, in p, the state changes by `jump`.

    `jump` is (states,), in t, x and p, with x as it is just before. Occurrences at one time all see
    the same x, and add up. `size` names the input that is its size. It is None where there is no
    size, or where that is a formula in parameters. `amount` is the size in p, in either case.
    """

    name: str
    size: str | None
    time: ca.SX
    jump: ca.SX
    amount: ca.SX | None = None


class Occurrence(NamedTuple):
    """`label` is `p(1)`, and `size` the entry of its size, if it has one."""

    name: str
    label: str
    time: ca.SX
    size: Entry | None


class Horizon(NamedTuple):
    """In p. `latest` is the end or, if that is free, its upper bound."""

    start: ca.SX
    end: ca.SX
    latest: ca.SX


def occurrences(
    name: str,
    schedule: Schedule,
    horizon: Horizon,
    constant: Callable[[Quantity], ca.SX],
    value_of: Callable[[ca.SX], float | None],
) -> list[Occurrence]:
    """`value_of` gives the value of an expression in p, or None if the optimiser chooses it."""
    if schedule.every is None:
        times = [constant(time) for time in schedule.at]
        _check_count(len(times))
    else:
        period = constant(schedule.every)
        count = _periods(value_of(period), value_of(horizon.end - horizon.start))
        times = [horizon.start + k * period for k in range(count)]
    if schedule.just_after:
        span = value_of(horizon.latest - horizon.start) or math.inf
        times = [time + _MOMENT * (span if span < math.inf else 1) for time in times]
    sizes = schedule.each_size(len(times))
    return [
        Occurrence(name, occurrence_name(name, k), time, size)
        for k, (time, size) in enumerate(zip(times, sizes, strict=True))
        if not (schedule.optional and is_outside(*map(value_of, (time, *horizon[::2]))))
    ]


def is_outside(time: float | None, start: float | None, end: float | None) -> bool:
    """Whether the time is known to lie outside the horizon."""
    if time is None or start is None or end is None:
        return False
    slack = SAME_TIME * (end - start) if math.isfinite(end) else 0
    return time < start - slack or time > end + slack


def _periods(period: float | None, span: float | None) -> int:
    if period is None or span is None:
        raise FormulaError(
            "with `every`, a free period or a free horizon leaves the number of occurrences open. "
            'List the times in `at`, as in at = [0, "gap", "2*gap"].'
        )
    if not 0 < period < math.inf:
        raise FormulaError("`every` is not a length of time. Give a positive number.")
    if not 0 < span < math.inf:
        return 0  # the horizon is refused in its own place
    _check_count(count := span / period * (1 - SAME_TIME))
    return math.ceil(count)


def _check_count(count: float) -> None:
    if count > MAX_OCCURRENCES:
        raise FormulaError(
            f"it happens more often than the limit of {MAX_OCCURRENCES:,} times. Write it as a "
            "rate, or shorten the horizon."
        )


def jump_of(
    name: str,
    schedule: Schedule,
    scope: Mapping[str, ca.SX],
    names: Mapping[str, str],
    controls: ca.SX,
) -> ca.SX:
    """The change of all states. `scope` has the impulse's `name` too, if that has a size."""
    changes = {}
    for state, entry in schedule.jumps:
        formula = entry.formula
        if name in formula.names and name not in scope:
            raise FormulaError(
                f"the jump of {state} uses the size '{name}', but there is none. "
                "Add a `value` or a `range`."
            )
        if not any(map(split_delayed, formula.names)):
            check_names(formula, scope, names)
            changes[state] = formula.evaluate(scope)
        if state not in changes or used(changes[state], controls).any():
            raise FormulaError(
                f"the jump of {state} depends on a control or a delayed value. "
                "Use t, the states, the parameters and the impulse's own size."
            )
    return column(changes.get(key, ca.SX(0)) for key in names if names[key] == "states")
