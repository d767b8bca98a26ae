"""What a model needs, besides its state, to start again at a later time: impulses and history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ocp.formulas.formula import Formula
from ocp.model.entry import Entry, Quantity, as_formula
from ocp.model.events.records import Path, before, recorded
from ocp.model.events.schedule import Schedule
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, Batch, column


def listed_impulses(problem: Problem) -> Named[Any]:
    """The impulses with their times listed, so that they keep their rhythm under another start.

    They are optional: those outside the horizon are skipped, and the others keep their numbers.
    """
    numbers, listed = problem.numbers, {}
    for name, schedule in problem.impulses.items():
        assert isinstance(schedule, Schedule)
        if schedule.every is not None:
            period = as_formula(schedule.every).number(numbers.parameters)
            count = sum(one.name == name for one in problem.equations.impulses)
            times = tuple(numbers.start + k * period for k in range(count))
            schedule = replace(schedule, at=times, every=None)
        listed[name] = replace(schedule, optional=True) if schedule.at else schedule
    return Named(listed)


def longest_lags(problem: Problem) -> dict[str, float]:
    """For each state and control that is delayed, how far back the model looks."""
    e, longest = problem.equations, dict[str, float]()
    if e.delays:
        lags = Batch("lags", [e.p], [column(delay.lag for delay in e.delays)])
        for delay, lag in zip(e.delays, lags(problem.numbers.inputs[None])[0][0], strict=True):
            longest[delay.name] = max(longest.get(delay.name, 0.0), float(lag))
    return longest


Course = Quantity | tuple[Path, Array]  # a formula in t; or a path, with the breaks of its mesh


def history_at(
    problem: Problem, now: float, course: Callable[[str], Course], error: float
) -> Named[Entry]:
    """The history of a model that starts `now`, from each name's `course` since its own start.

    A path is followed to within the relative `error`.
    """
    start, history = problem.numbers.start, {}
    for name, lag in longest_lags(problem).items():
        if lag > 0:
            since = course(name)
            if isinstance(since, tuple):
                since = recorded(*since, max(start, now - lag), now, error)
            if now - lag < start:
                since = before(start, before_start(problem, name), since)
            history[name] = Entry(since)
    return Named(history)


def before_start(problem: Problem, name: str) -> Formula | float:
    """What a state or a control was before the start."""
    if name in problem.tables.history:
        return problem.tables.history[name].formula
    if name in problem.states:
        return float(problem.numbers.initial[list(problem.states).index(name)])
    return float(problem.numbers.off[list(problem.controls).index(name)])
