"""The value of one parameter or constant control at which R0 is 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ocp.errors import Error, ModelError
from ocp.model.infection.cycle import cycle_of
from ocp.model.infection.reproduction import reproduction_number
from ocp.model.problem import Problem
from ocp.named import normal_name
from ocp.numerics.batch import Array
from ocp.numerics.bisection import bisect, root_between

_DOUBLINGS = 10  # or halvings of the interval between impulses: a factor of a thousand


class NoEffect(ModelError):
    """R0 does not depend on the name that was to be varied."""


@dataclass(frozen=True)
class Critical:
    """`level` is the lowest value in the control's range that gives R0 = 1, or None.

    `lowest` is the least R0 that was met in the range, at the level `at`. `partial` says that R0
    is not defined at some levels, as where vaccination with no births leaves nobody.
    """

    level: float | None
    lowest: float
    at: float
    partial: bool = False


def varied_name(problem: Problem, given: str, tables: Sequence[str]) -> str:
    """The name, if it is in one of these tables and R0 can follow it."""
    name, names = normal_name(str(given)), problem.equations.names
    if names.get(name) not in tables:
        known = [n for n, table in names.items() if table in tables]
        raise ModelError(
            f"Cannot vary '{name[:40]}': it is not among the model's {' or '.join(tables)}. "
            f"{names.suggest(name, known)}"
        )
    if problem.tables.epidemic is not None and name in problem.tables.epidemic.assume:
        raise problem.origin.error(
            ("epidemic", "assume"),
            f"{name} is fixed here for R0, so it cannot be varied. Choose another name.",
        )
    return name


Measure = Callable[[Problem], float]  # R0, or that of one component


def r0_by(
    problem: Problem, names: Sequence[str], value: float, measure: Measure = reproduction_number
) -> Callable[[float], float]:
    """R0 as a function of the value that `names` share, such as `value`; NaN where undefined."""
    base = problem.with_values(dict.fromkeys(names, value))  # all later values share this graph

    def at(value: float) -> float:
        try:
            return measure(base.with_values(dict.fromkeys(names, value)))
        except Error:
            return math.nan

    return at


def crossings(r0: Callable[[float], float], values: Array, found: Array) -> list[float]:
    """Where R0 passes through 1, given that it is `found` at the rising `values`."""
    roots = values[np.abs(found - 1) < 1e-13].tolist()
    for (low, below), (high, above) in pairwise(zip(values, found - 1, strict=True)):
        if math.isnan(below) != math.isnan(above):
            low, undefined = (high, low) if math.isnan(below) else (low, high)
            high = float(bisect(lambda v: not math.isnan(r0(float(v))), low, undefined, 20)[0])
            below, above = r0(low) - 1, r0(high) - 1
        if below * above < 0 and min(abs(below), abs(above)) >= 1e-13:
            root = root_between(lambda v: r0(v) - 1, (low, below), (high, above))
            if abs(r0(root) - 1) < 1e-7:  # not a jump
                roots.append(root)
    return sorted(roots)


def trial_values(low: float, high: float) -> Array:
    """Even steps through a range; growing ones where it is open."""
    if math.isfinite(high - low):
        return np.unique(np.linspace(low, high, 21))
    centre, steps = float(np.clip(0.0, low, high)), np.logspace(-6, 6, 37)
    return np.unique(np.clip([*(centre - steps), centre, *(centre + steps)], low, high))


def thresholds(
    problem: Problem, name: str, value: float, span: tuple[float, float] | None, measure: Measure
) -> list[float]:
    """The values at which R0 is 1, the nearest to `value` first. With no span, of its sign."""
    r0 = r0_by(problem, [name], value, measure)
    if span is None:
        values = np.sort((value or 1.0) * np.append(0.0, np.logspace(-8, 8, 97)))
    else:
        values = np.linspace(span[0], span[1], 41)
    found = np.array([r0(trial) for trial in values])
    if np.isnan(found[values != 0]).all():  # at 0, a faulty term may simply be off
        measure(problem)  # raises the reason, unless it lies in the span
        raise ModelError(f"R0 is not defined for these values of {name}. Give another span.")
    low, high = np.nanmin(found), np.nanmax(found)
    if high - low <= 1e-10 * high:
        raise NoEffect(f"R0 does not depend on {name}. Choose a name whose index is not 0.")
    if not (roots := crossings(r0, values, found)):
        raise ModelError(
            f"R0 does not reach 1 for {name} from {values[0]:g} to {values[-1]:g}: it stays "
            f"between {low:.4g} and {high:.4g}. Choose another parameter, or another span."
        )
    return sorted(roots, key=lambda root: abs(root - value))


def critical_level(problem: Problem, controls: Sequence[str]) -> Critical:
    """One level for these controls, within the range of each; the others are as they were."""
    rows, numbers = [problem.equations.controls.index(name) for name in controls], problem.numbers
    low, high = float(numbers.lower[rows].max()), float(numbers.upper[rows].min())
    if low > high:
        return Critical(None, math.nan, math.nan)
    return _critical(r0_by(problem, controls, float(np.clip(0.0, low, high))), low, high)


def critical_sizes(problem: Problem) -> dict[str, Critical]:
    """For each regular impulse with a free size, the one size of all that brings R0 to 1."""
    e, numbers, found = problem.equations, problem.numbers, {}
    for name, entry in problem.impulses.items():
        size = next((one.size for one in e.impulses if one.name == name), None)
        if entry.every is not None and entry.range and size:
            i = e.inputs.index(size)
            low, high = float(numbers.input_lower[i]), float(numbers.input_upper[i])
            found[name] = _critical(r0_by(problem, [name], numbers.inputs[i]), low, high)
    return found


def critical_interval(problem: Problem, impulse: str, interval: float) -> Critical:
    """The time between an impulse's occurrences at which R0 is 1, the nearest to `interval`."""
    from ocp.model.infection.periodic import periodic_threshold

    @cache
    def r0(every: float) -> float:
        try:
            cycle = cycle_of(problem, {impulse: every})
            return periodic_threshold(problem, cycle).r0 if cycle else math.nan
        except Error:
            return math.nan

    tried = [interval]
    # First in the direction in which R0 nears 1.
    way = 1 if (r0(2 * interval) - r0(interval)) * (1 - r0(interval)) > 0 else -1
    for k in range(1, _DOUBLINGS + 1):
        tried.append(interval * 2.0 ** (way * k))
        if not (r0(tried[-1]) - 1) * (r0(interval) - 1) > 0:
            break
    return _lowest_crossing(r0, np.sort(tried))


def _critical(r0: Callable[[float], float], low: float, high: float) -> Critical:
    return _lowest_crossing(r0, trial_values(low, high))


def _lowest_crossing(r0: Callable[[float], float], values: Array) -> Critical:
    found = np.array([r0(value) for value in values])
    if np.isnan(found).all():
        return Critical(None, math.nan, math.nan)
    best = int(np.argmax(found <= np.nanmin(found) * (1 + 1e-12)))
    level = next(iter(crossings(r0, values, found)), None)
    return Critical(level, float(found[best]), float(values[best]), bool(np.isnan(found).any()))
