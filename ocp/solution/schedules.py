"""What a solution says of its controls with levels: their schedule, and how it was found."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.formatting import first_few, listed
from ocp.formulas.formula import FormulaError
from ocp.model.numbers import Numbers
from ocp.numerics.batch import Array
from ocp.numerics.curve import flat, times_in
from ocp.optimality.activity import runs
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

SLIVER = 1e-6  # of the horizon: a last period so short is only the rounding of the final time
_ROUNDING = 1e-9  # of a control's range: so near a level is on it
_INSIDE = np.array([0.05, 0.5, 0.95])
_MOST_RUNS = 16  # that are shown of one schedule
_UNSEEN = "A better schedule may exist."
_EXTENTS = {
    "exhaustive": "The search was exhaustive: every other schedule is no better, or breaks a "
    "constraint.",
    "enumerated": "Every schedule was tried, each with a local optimum of what else is free.",
    "branched": "Branch and bound ran to its end. Its bounds are local optima, so this is no "
    "proof that the schedule is the best.",
    "local": f"The search was not exhaustive. No neighbouring schedule is better. {_UNSEEN}",
    "stopped": f"The search was not exhaustive: it stopped at its limit of work. {_UNSEEN}",
}


@dataclass(frozen=True)
class Search:
    """`extent` is "exhaustive", "enumerated", "branched", "local" or "stopped".

    `relaxed` is the optimum with each control free between its levels, if one was found.
    """

    extent: str
    relaxed: float | None

    @classmethod
    def read(cls, data: Mapping[str, Any]) -> Search:
        """From its saved fields."""
        if data["extent"] not in _EXTENTS:
            raise ValueError("'search' has an unknown extent")
        return cls(data["extent"], None if data["relaxed"] is None else float(data["relaxed"]))

    def __str__(self) -> str:
        return _EXTENTS[self.extent]


def period_count(numbers: Numbers, control: int, end: float) -> int:
    """How many periods of a held control begin before `end`."""
    return math.ceil((1 - SLIVER) * (end - numbers.start) / numbers.every[control])


def period_of(numbers: Numbers, control: int, t: Array, count: int) -> Array:
    """The period in which each time lies. The last of `count` runs on to any end."""
    return np.clip((t - numbers.start) // numbers.every[control], 0, count - 1).astype(int)


def period_values(numbers: Numbers, trajectory: Trajectory, control: int) -> Array:
    """A held control in the middle of each of its periods."""
    end = float(trajectory.breaks[-1])
    starts = numbers.start + numbers.every[control] * np.arange(period_count(numbers, control, end))
    values = trajectory.controls((starts + np.append(starts[1:], end)) / 2)[:, control]
    for level in numbers.levels[control] if control in numbers.levelled else ():
        values[np.abs(values - level) < _ROUNDING * np.ptp(numbers.levels[control])] = level
    return np.asarray(np.clip(values, numbers.lower[control], numbers.upper[control]) + 0.0)


def distance_from_levels(numbers: Numbers, trajectory: Trajectory, control: int) -> Array:
    """By interval: how far a control is from one level for each period, relative to its range."""
    levels, values = numbers.levels[control], period_values(numbers, trajectory, control)
    nearest = levels[np.abs(values[:, None] - levels).argmin(axis=1)]
    t = times_in(trajectory.breaks, _INSIDE)
    u = flat(trajectory.controls.local(_INSIDE))[:, control].reshape(t.shape)
    gaps = np.clip(u, levels[0], levels[-1]) - nearest[period_of(numbers, control, t, len(values))]
    lasting = np.diff(trajectory.breaks) > SLIVER * np.ptp(trajectory.breaks)
    return np.asarray(lasting * np.abs(gaps).max(axis=1) / np.ptp(levels))


def steps_of(numbers: Numbers, trajectory: Trajectory, control: int) -> list[tuple[float, float]]:
    """Each level of a schedule, with the time until which it is kept."""
    values, every = period_values(numbers, trajectory, control), numbers.every[control]
    return [
        (values[first], min(numbers.start + last * every, trajectory.breaks[-1]))
        for first, last in runs(values)
    ]


def changes_of_level(numbers: Numbers, trajectory: Trajectory) -> Array:
    """The times at which some control goes to another level."""
    return np.array([t for i in numbers.levelled for _, t in steps_of(numbers, trajectory, i)[:-1]])


def by_periods(numbers: Numbers, control: int, given: Any) -> Callable[[Array], Array]:
    """A list with a value for each period of a held control, as a function of times."""
    count = period_count(numbers, control, numbers.end)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (count,) or not np.isfinite(values).all():
        raise FormulaError(f"a schedule has one number for each period. Give {count} of them.")
    return lambda t: values[period_of(numbers, control, t, count)]


def schedule_text(numbers: Numbers, trajectory: Trajectory, control: int) -> str:
    """As in "0.3 until t = 28, 0 until t = 56"."""
    steps = steps_of(numbers, trajectory, control)
    return first_few((f"{level:g} until t = {end:.5g}" for level, end in steps), _MOST_RUNS)


def level_notes(form: StandardForm, trajectory: Trajectory, search: Search | None) -> Iterator[str]:
    """How far the search went; or that a simulation follows no schedule that the model allows."""
    if search is not None:
        yield str(search)
        if form.source.tables.constraints:
            yield "A constraint that is not active may still rule out better schedules."
        return
    if astray := [
        form.equations.controls[i]
        for i in form.numbers.levelled
        if distance_from_levels(form.numbers, trajectory, i).max() > _ROUNDING
    ]:
        yield f"This policy does not keep {listed(astray)} at one of the levels in each period."
