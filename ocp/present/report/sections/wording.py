"""Numbers, times and a control's course in plain words."""

from __future__ import annotations

import math

import numpy as np

from ocp.formatting import listed, rounded, significant
from ocp.model.problem import Problem
from ocp.optimality.activity import Arc
from ocp.solution.schedules import steps_of
from ocp.solution.solution import Solution

_CALENDAR = ("second", "minute", "hour", "day", "week", "month", "year")
_MOST_ARCS = 5
_LEVEL = 1e-4  # of a held control's size: one that moves by less is described as constant
_WHY = {
    "upper": "at its maximum, ",
    "lower": "at its minimum, ",
    "boundary": "as a constraint dictates, ",
    "singular": "on a singular arc, ",
    "undetermined": "to no effect, ",
}


def named(problem: Problem, name: str) -> str:
    """A name as in "Distancing (u)"."""
    label = problem[name].label
    return f"{label} ({name})" if label else name


def assumed(problem: Problem, most: int) -> str:
    """The assumed names with their values, as in "q = 0.5 and the final time of 70"."""
    words = [
        f"the final time of {problem[name]}" if name == "end" else f"{name} = {problem[name]}"
        for name in problem.assumed
    ]
    return listed(words, most)


def moment(solution: Solution, t: float, digits: int = 4) -> str:
    """A date; or else as in "day 12.5", with `digits` that tell the horizon's times apart."""
    if (calendar := solution.problem.tables.time.calendar) is not None:
        return calendar.text(t)
    span = solution.end - solution.start
    digits += math.floor(math.log10(max(abs(t), span) / span))
    number = f"{significant(t, digits):.12g}"
    unit = solution.problem.tables.time.unit
    if unit.lower().removesuffix("s") in _CALENDAR:
        return f"{unit.lower().removesuffix('s')} {number}"
    return f"t = {number} {unit}".strip()


def course(solution: Solution, name: str) -> str:
    """What to do with one control, and when."""
    numbers, i = solution.problem.numbers, list(solution.controls).index(name)
    values = solution.controls[name]
    # An arc too brief to show in the times as they are printed would only puzzle.
    arcs = [a for a in solution.arcs[name] if moment(solution, a.start) != moment(solution, a.end)]
    if i in numbers.prescribed:
        return "as its formula has it; the optimiser had no choice."
    if not numbers.movable[i]:
        return f"fixed at {rounded(values[0])}; the optimiser had no choice."
    if i in numbers.levelled:
        *steps, (last, _) = steps_of(numbers, solution.trajectory, i)
        parts = [f"at {level:g} until {moment(solution, end)}" for level, end in steps]
        return "; then ".join(
            [*parts, f"at {last:g} {'until the end' if steps else 'throughout'}."]
        )
    if (
        numbers.held[i]
        and np.ptp(levels := solution.schedule[name]) > _LEVEL * np.abs(levels).max()
    ):
        until = moment(solution, min(solution.start + numbers.every[i], solution.end))
        return f"at {rounded(levels[0])} until {until}, and then as the schedule has it."
    if len(arcs) > _MOST_ARCS:
        mean = solution.evaluate(f"integral({name})") / (solution.end - solution.start)
        text = (
            f"varies between {rounded(values.min())} and {rounded(values.max())} in {len(arcs)} "
            f"phases, with a mean of {rounded(mean)}"
        )
    else:
        text = "; then ".join(_phase(solution, name, i, arc, arcs) for arc in arcs)
    return f"{text}."


def _phase(solution: Solution, name: str, i: int, arc: Arc, arcs: list[Arc]) -> str:
    numbers = solution.problem.numbers
    end = "the end" if arc == arcs[-1] else moment(solution, arc.end)
    until = "throughout" if len(arcs) == 1 else f"until {end}"
    moves = name in solution.problem.equations.ranges
    if arc.kind == "upper" and not moves:
        return f"at its maximum of {rounded(numbers.upper[i])} {until}"
    if arc.kind == "lower" and not moves:
        low = numbers.lower[i]
        return f"at its minimum of {rounded(low)} {until}" if low else f"off {until}"
    # Just inside the arc, since a control may jump at its ends.
    t = arc.start + (arc.end - arc.start) * np.linspace(1e-7, 1 - 1e-7, 801)
    u, size = solution.at(t).controls[name].copy(), np.ptp(solution.controls[name])
    for level in (0.0, numbers.lower[i], numbers.upper[i]):  # a control is least exact at its ends
        u[[0, -1]] = np.where(np.abs(u[[0, -1]] - level) < 0.01 * size, level, u[[0, -1]])
    return _WHY.get(arc.kind, "") + _shape(solution, t, u, end, until)


def _shape(solution: Solution, t: np.ndarray, u: np.ndarray, end: str, until: str) -> str:
    """A stretch that is level, monotone or has one turn; else only its range."""
    span = np.ptp(u)
    if span <= 0.01 * np.abs(u).max():
        return f"at about {rounded(u.mean())} {until}"
    first, final = rounded(u[0]), rounded(u[-1])
    travelled = np.abs(np.diff(u)).sum() - 0.04 * span
    if travelled <= abs(u[-1] - u[0]):
        halfway = t[np.argmax(np.abs(u - u[0]) >= abs(u[-1] - u[0]) / 2)]
        long = t[-1] - t[0] > (solution.end - solution.start) / 4
        pace = f", halfway there by {moment(solution, halfway, 3)}" * bool(long)
        return f"{'rising' if u[-1] > u[0] else 'falling'} from {first} to {final} by {end}{pace}"
    for turn, (there, back) in (
        (u.argmax(), ("rising", "falling")),
        (u.argmin(), ("falling", "rising")),
    ):
        if travelled <= abs(u[turn] - u[0]) + abs(u[-1] - u[turn]):
            return (
                f"{there} from {first} to {rounded(u[turn])} near {moment(solution, t[turn], 3)}, "
                f"and {back} to {final} by {end}"
            )
    mean = f"with a mean of {rounded(u.mean())}"
    return f"varying between {rounded(u.min())} and {rounded(u.max())} {until}, {mean}"
