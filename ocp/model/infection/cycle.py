"""Whether a model repeats itself in time, by its seasons or its pulses, and with what period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import casadi as ca
import numpy as np

from ocp.model.entry import Quantity
from ocp.model.equations import Equations
from ocp.model.events.impulses import SAME_TIME, Impulse
from ocp.model.events.schedule import Schedule
from ocp.model.events.switching import formula_switches, impulse_times
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once, stored
from ocp.numerics.graph import rebuilt

_MOST_REPEATS = 400  # of the shortest period in the common one: weeks and years need 365
_PROBES = (np.arange(1, 998) * (5**0.5 - 1) / 2) % 1  # shares of a span, in step with no period
_ALIKE = 1e-8


@dataclass(frozen=True)
class Cycle:
    """One `period` from the start. `pulses` has each impulse in it, with its time from the start.

    The rates are `seasonal` if they repeat with it. Else they are constant, or frozen at the start.
    """

    period: float
    pulses: tuple[tuple[float, Impulse], ...]
    seasonal: bool


def cycle_of(problem: Problem, every: Mapping[str, float] | None = None) -> Cycle | None:
    """The cycle, or None if nothing repeats. `every` replaces the intervals of some impulses."""
    e, epidemic = problem.equations, problem.tables.epidemic
    if epidemic is None or not (e.impulses or _timed_rates(problem)):
        return None
    stated = None if epidemic.period is None else _number(problem, epidemic.period.formula)
    if stated is not None and not 0 < stated < math.inf:
        raise problem.origin.error(("epidemic", "period"), "give a positive length of time.")
    seasons = _season(problem, stated)
    acting = _acting(problem)
    intervals = {name: _interval(problem, name, stated) for name in acting}
    first = {
        name: [(time, one) for time, one in own if time < intervals[name] * (1 - SAME_TIME)]
        for name, own in acting.items()
    }
    intervals |= every or {}
    if not (seasons or intervals):
        return None
    period = common_period(filter(None, [seasons, *intervals.values()]))
    if period is None:
        raise problem.origin.error(
            ("impulses",),
            "the impulses and the seasons have no common period, so there is no R0. Round their "
            "intervals so that they fall in step, as 365 and 73 do.",
        )
    pulses = [
        (time + k * intervals[name], impulse)
        for name, own in first.items()
        for time, impulse in own
        for k in range(round(period / intervals[name]))
    ]
    return Cycle(period, tuple(pulses), seasons is not None)


def common_period(periods: Iterable[float]) -> float | None:
    """Their least common multiple, unless that is very long."""
    first, *others = sorted(periods)
    ratios = [Fraction(other / first).limit_denominator(_MOST_REPEATS) for other in others]
    repeats = math.lcm(*(ratio.numerator for ratio in ratios))
    exact = np.allclose([float(ratio) * first for ratio in ratios], others, rtol=1e-12, atol=0)
    return repeats * first if exact and repeats <= _MOST_REPEATS else None


def _number(problem: Problem, quantity: Quantity) -> float:
    return quantity if isinstance(quantity, float) else quantity.number(problem.numbers.parameters)


def varies_in_time(problem: Problem) -> bool:
    """Whether a rate that bears on R0 changes within the horizon."""
    t = problem.numbers.start + (problem.numbers.end - problem.numbers.start) * _PROBES
    return _timed_rates(problem) is not None and _changes(problem, t)


def _changes(problem: Problem, t: Array) -> bool:
    """A switch may be too brief for any of the times to show it."""
    e, numbers = problem.equations, problem.numbers
    switches = formula_switches(e, numbers.inputs, numbers.start, t.max())
    t = np.concatenate([t, switches, (switches[1:] + switches[:-1]) / 2])
    return not _alike(problem, t, np.full(len(t), t[0]))


def _alike(problem: Problem, t: Array, later: Array) -> bool:
    """Whether the rates at one state, with nothing empty, are the same at both times."""
    rates, numbers, e = _timed_rates(problem), problem.numbers, problem.equations
    assert rates is not None
    x = np.where(numbers.initial != 0, numbers.initial, np.abs(numbers.initial).max() / 100 or 1.0)
    x = x * (1 - _PROBES[np.arange(len(x)) % len(_PROBES)] / 2)
    u = held_controls(problem)
    for k, delay in enumerate(e.delays, len(problem.controls)):
        u[k] = np.append(x, u)[(*e.states, *e.controls).index(delay.name)]
    a, b = (rates(times, x, u, numbers.inputs)[0] for times in (t, later))
    return bool((np.abs(a - b) <= _ALIKE * np.abs(a).max(axis=0)).all())


def _timed_rates(problem: Problem) -> Batch | None:
    """(t, x, u, p) -> the rates that bear on R0 and hold the time, if any."""
    e = problem.equations

    def build() -> tuple[Batch | None]:
        rates = _bearing(problem)
        rows = np.flatnonzero(used(rates, e.t)).tolist()
        return (e.batch(rates[rows]) if rows else None,)

    return stored(e, _timed_rates, (), build)[0]


def _bearing(problem: Problem) -> ca.SX:
    infection = infection_of(problem)
    return column([problem.equations.f[infection.infected], infection.rest_in_time])


def _season(problem: Problem, stated: float | None) -> float | None:
    """The period of the rates; None if they are constant or do not repeat."""
    numbers, e = problem.numbers, problem.equations
    if _timed_rates(problem) is None:
        return None
    period = stated
    if period is None:
        hints = stored(e, _season, (), lambda: _period_hints(e, _bearing(problem)))
        with np.errstate(all="ignore"):
            found = np.abs(hints(numbers.inputs[None])[0][0])
        found = found[np.isfinite(found) & (found > 0)].tolist()
        span = max([numbers.end - numbers.start, *found])
        t = numbers.start + span * _PROBES
        # A hint may come from a term that is switched off, or from a day within a year.
        trials = [*sorted(set(found)), *filter(None, [common_period(found)] if found else [])]
        period = next((trial for trial in trials if _alike(problem, t, t + trial)), None)
    else:
        for name, series in e.series.items():
            with problem.origin.at("series", name):
                series.check_covers(numbers.start, numbers.start + period)
    return period if period and _changes(problem, numbers.start + period * _PROBES) else None


def _period_hints(e: Equations, rates: ca.SX) -> Batch:
    """p -> the period of each sine, remainder or floor of a linear function of time."""
    hints = []

    def noted(code: int, operands: list[ca.SX]) -> None:
        turns = {ca.OP_SIN: 2 * np.pi, ca.OP_COS: 2 * np.pi, ca.OP_TAN: np.pi, ca.OP_FLOOR: 1.0}
        turns |= {ca.OP_CEIL: 1.0, ca.OP_FMOD: operands[-1]}
        if code in turns and used(operands[0], e.t).any():
            hint = turns[code] / ca.jacobian(operands[0], e.t)
            if not used(hint, column([e.t, e.x, e.u])).any():
                hints.append(hint)

    rebuilt(rates, noted)
    return Batch("periods", [e.p], [column([*hints, ca.SX(0)])])


def _acting(problem: Problem) -> dict[str, list[tuple[float, Impulse]]]:
    """The impulses that move a state which bears on R0, each with its times from the start."""
    e, numbers, found = problem.equations, problem.numbers, dict[str, list[tuple[float, Impulse]]]()
    if not e.impulses:
        return found
    infection, times = infection_of(problem), impulse_times(e, numbers.inputs)
    x = (np.abs(numbers.initial) + (np.abs(numbers.initial).max() or 1.0)) / 3
    jumps = _jumps(e)([numbers.start], x, held_controls(problem), numbers.inputs)[0]
    jumps = jumps.reshape(len(times), -1)[:, [*infection.infected, *infection.changing]]
    moving = {one.name for one, jump in zip(e.impulses, jumps, strict=True) if jump.any()}
    for one, time in zip(e.impulses, times - numbers.start, strict=True):
        if one.name in moving:
            found.setdefault(one.name, []).append((float(time), one))
    return found


@built_once
def _jumps(e: Equations) -> Batch:
    return e.batch(column(ca.substitute(one.jump, e.t, one.time) for one in e.impulses))


def _interval(problem: Problem, name: str, stated: float | None) -> float:
    schedule = problem.impulses[name]
    assert isinstance(schedule, Schedule)
    if schedule.every is not None and len(set(schedule.sizes)) < 2:
        return _number(problem, schedule.every)
    if stated is None:
        raise problem.origin.error(
            ("impulses", name),
            "R0 needs impulses that repeat alike for ever. Give `every` and one size; or give a "
            "period in [epidemic], and those of the first period are taken to repeat.",
        )
    return stated


def sole_interval(problem: Problem, cycle: Cycle) -> tuple[str, float] | None:
    """The impulse whose `every` alone sets the period, and so can be changed freely."""
    if cycle.seasonal or len(cycle.pulses) != 1:
        return None
    name = cycle.pulses[0][1].name
    return None if problem.impulses[name].every is None else (name, cycle.period)


def interval_name(impulse: str) -> str:
    """The name under which the interval between an impulse's occurrences is reported."""
    return f"{impulse}.every"
