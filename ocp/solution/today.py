"""The rewrite for `today`: simulate the past, and start from there.

    stated problem    start ---- controls follow their `past` ---- today ---- plan ---- end
    `as_lived`        start ---- controls are definitions -------- today
    `from_today`                                                   start ---- plan ---- end

The result is an ordinary problem, so totals, limits and periods count from today. Its initial
states are those of the simulation, its history is the end of that, and its impulses are those that
are still to come. Every verb gets it from `as_problem`, and no solver knows of today.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.formulas.composing import compose, with_dated
from ocp.formulas.formula import Formula, constant
from ocp.model.entry import Entry, as_formula
from ocp.model.equations import END, input_entries
from ocp.model.events.records import before
from ocp.model.groups.written import Written
from ocp.model.past import past_of, past_sizes
from ocp.model.problem import Problem
from ocp.model.restarting import Course, before_start, history_at, listed_impulses, longest_lags
from ocp.model.series import Series
from ocp.model.tables import Tables, bygone_series
from ocp.named import Named
from ocp.numerics.batch import column, used
from ocp.numerics.cache import stored
from ocp.solution.following import follow
from ocp.solution.solution import Solution

_TOL = 1e-10  # of the simulation of the past, whose error the plan inherits and may magnify
_SAME_STATE = 1e-7  # relative: two simulations of one past differ by less
_JUST_BEFORE = 1e-9  # of the past's length
# The tables that the rewrite changes, and whose numbers are part of the graph.
_IN_THE_GRAPH = ("definitions", "history", "impulses", "series", "objective", "constraints")
_OF_THE_PLAN = ("objective", "constraints", "guess", "scenarios", "strategies", "economics")


class FromToday(Problem):
    """What is left of a `stated` problem. `past` is the simulation, unless today is the start.

    Its entries by name are the stated ones. A change applies to those, and so gives a new past.
    """

    past: Solution | None

    @property
    def stated(self) -> Problem:
        stated: Problem = vars(self)["stated"]
        return stated

    @cached_property
    def _entries(self) -> Named[Entry]:
        return self.stated._entries

    def _changed(self, values: Mapping[str, Any], scenario: str | None) -> Problem:
        return from_today(self.stated._changed(values, scenario))

    def subject_to(self, constraints: Mapping[str, Any] | None = None, /, **more: Any) -> Problem:
        return from_today(self.stated.subject_to(constraints, **more))

    def with_objective(self, *, minimize: Any = None, maximize: Any = None) -> Problem:
        return from_today(self.stated.with_objective(minimize=minimize, maximize=maximize))

    def strategy(self, name: str) -> Problem:
        return from_today(self.stated.strategy(name))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_today, (self.stated,)

    def __repr__(self) -> str:
        return repr(self.stated)


def from_today(problem: Problem) -> Problem:
    """The problem from today on. One that has no today is returned as it is."""
    if problem.numbers.today is None:
        return problem
    return stored(problem, from_today, (), lambda: _rewritten(problem))


def _rewritten(problem: Problem) -> FromToday:
    tables, numbers = problem.tables, problem.numbers
    today = numbers.today
    assert today is not None
    past = _simulated_past(problem, today) if today > numbers.start else None
    if past is not None:
        state = zip(problem.states.items(), past.trajectory.final.tolist(), strict=True)
        states = Named((name, replace(e, value=x, range=None)) for (name, e), x in state)
        # Today is no start to a rule: a condition that holds already has had its effect.
        impulses = Named(
            (n, replace(e, at_start=False)) for n, e in listed_impulses(problem).items()
        )
        tables = replace(tables, states=states, impulses=impulses)
        history = history_at(problem, today, lambda name: _course(problem, past, name), 10 * _TOL)
        bygone = bygone_series(tables)
        tables = replace(
            tables,
            history=history,
            objective=_with_bygone_values(tables.objective, past),
            constraints=_with_bygone_values(tables.constraints, past),
            controls=_with_last_values(problem, past),
            series=Named((name, one) for name, one in tables.series.items() if name not in bygone),
        )
    tables = replace(tables, time=replace(tables.time, start=Entry(today), today=None))
    ahead = _built(FromToday, problem, tables)
    vars(ahead).update(stated=problem, past=past)
    assert isinstance(ahead, FromToday)
    return ahead


def _built(kind: type[Problem], source: Problem, tables: Tables) -> Problem:
    """A problem made from `source`. Where sources share a graph, these do as far as they can."""
    made = kind.__new__(kind)

    def afresh() -> Any:
        made._build(tables, source.origin, None)
        return made.goals

    inputs = input_entries(tables)
    shape = (
        tables.time.start,
        tuple(entry.range is None for entry in inputs.values()),
        *(tuple(getattr(tables, table).items()) for table in _IN_THE_GRAPH),
    )
    goals = stored(source.goals, kind.__name__, shape, afresh)
    if "goals" not in vars(made):
        fits = all(inputs.get(name) == entry for name, entry in goals.equations.pinned.items())
        made._build(tables, source.origin, goals if fits else None)
    return made


def unchanged(problem: Problem) -> Problem:
    """A problem from today in which each control stays where it was, and each impulse as large."""
    if not isinstance(problem, FromToday):
        return problem
    levers = {**problem.controls, **problem.impulses}
    last = {name: entry.past for name, entry in levers.items() if isinstance(entry.past, float)}
    # This is `problem.with_values(last)`, without a second simulation of the same past.
    still, stated = FromToday.__new__(FromToday), problem.stated.with_values(last)
    vars(still).update(
        vars(Problem._changed(problem, last, None)), stated=stated, past=problem.past
    )
    return stored(stated, from_today, (), lambda: still)


def as_lived(problem: Problem, end: float | None = None) -> Problem:
    """The model with no choice left in its controls: each is a definition that follows its `past`.

    Beyond today that formula runs on. A model that has no today is returned as it is.
    """
    tables, numbers = problem.tables, problem.numbers
    if numbers.today is None:
        return problem
    delayed, laws = {delay.name for delay in problem.equations.delays}, {}
    for name, entry in tables.controls.items():
        law = as_formula(past_of(name, tables, numbers))
        if name in delayed:
            law = before(numbers.start, before_start(problem, name), law)
        laws[name] = Entry(law, label=entry.label, unit=entry.unit)
    impulses = listed_impulses(problem).items()
    homes = tables.families.tables
    homes = {name: "definitions" if home == "controls" else home for name, home in homes.items()}
    time = replace(tables.time, today=None, end=Entry(numbers.end if end is None else end))
    emptied: dict[str, Any] = dict.fromkeys(_OF_THE_PLAN, Named())
    lived = replace(
        tables,
        time=time,
        controls=Named(),
        definitions=Named({**laws, **tables.definitions}),
        history=Named((name, e) for name, e in tables.history.items() if name not in laws),
        impulses=Named((name, past_sizes(one, numbers, numbers.today)) for name, one in impulses),
        series=Named({**tables.series, **_held_on(problem)}),
        families=replace(tables.families, tables=homes),
        **emptied,
        epidemic=None,
        claims=None,
        written=Written(),
    )
    return _built(Problem, problem, lived)


def _held_on(problem: Problem) -> dict[str, Series]:
    """The series of the past, with their first and last values held for as long as need be."""
    numbers, held = problem.numbers, {}
    reach = numbers.end - numbers.start + max(longest_lags(problem).values(), default=0.0)
    for name in bygone_series(problem.tables):
        if (one := problem.equations.series[name]).times:
            times = (one.times[0] - reach, *one.times, one.times[-1] + reach)
            held[name] = replace(
                one, times=times, values=(one.values[0], *one.values, one.values[-1])
            )
    return held


def _simulated_past(problem: Problem, today: float) -> Solution:
    lived = as_lived(problem, today)
    try:
        past = follow(lived, None, _TOL)
    except SolveError as error:
        raise SolveError(f"The time before today could not be simulated. {error}") from None
    _refuse_choices(problem, past)
    return past


def _refuse_choices(problem: Problem, past: Solution) -> None:
    """A free value may shape the plan, but not what has already happened."""
    lived = past.problem
    e, numbers, reached = lived.equations, lived.numbers, past.trajectory.final
    histories = (delay.history for delay in e.delays if delay.history is not None)
    acting = column([e.f, e.initial, e.impulse_times, *(i.jump for i in e.impulses), *histories])
    acting = column([acting, *(part for rule in e.rules for part in (rule.condition, rule.jump))])
    for name, i in zip(e.free, e.free_index, strict=True):
        if name == END or not used(acting, e.p[i]).any():
            continue
        guess = numbers.inputs[i]
        for bound in (numbers.input_lower[i], numbers.input_upper[i]):
            value = bound if np.isfinite(bound) else guess + np.sign(bound) * (1 + abs(guess))
            try:
                other = follow(lived.with_values({name: value}), None, _TOL).trajectory.final
            except SolveError:
                other = np.full_like(reached, np.nan)
            if not np.allclose(other, reached, _SAME_STATE, _TOL * np.abs(reached).max()):
                raise problem.origin.error(
                    (e.names[name], name),
                    "this is free, but it changes what happened before today. Give it a value, "
                    "or fit it; if it is a time, let its range begin today.",
                )


def _with_last_values(problem: Problem, past: Solution) -> Named[Entry]:
    """The controls, each that has a `past` with the value at which that ended."""
    last = past.at(past.end - _JUST_BEFORE * (past.end - past.start))
    return Named(
        (name, entry if entry.past is None else replace(entry, past=last[name]))
        for name, entry in problem.controls.items()
    )


def _with_bygone_values(goals: Named[Entry], past: Solution) -> Named[Entry]:
    """The goals, with a number for each at(h, time) that has already come to pass."""

    def known(inner: Formula, time: Formula) -> Formula:
        total = compose("at(h, time)", h=inner, time=time)
        bygone = past.start <= time.number(past.parameters) < past.end
        return constant(past.evaluate(total)) if bygone else total

    def entry(old: Entry) -> Entry:
        new = with_dated(old.formula, known)
        counts = {sum(step[0] == "at" for step in one.steps) for one in (new, old.formula)}
        return old if len(counts) == 1 else replace(old, value=Formula(new.steps, old.formula.text))

    return Named((name, entry(old)) for name, old in goals.items())


def _course(problem: Problem, past: Solution, name: str) -> Course:
    trajectory = past.trajectory
    if name in problem.states:
        curve = trajectory.states.only([list(problem.states).index(name)])
        return lambda t: curve(t)[:, 0], trajectory.breaks
    law = past_of(name, problem.tables, problem.numbers)
    if isinstance(law, Formula) and not problem.tables.series.keys().isdisjoint(law.names):
        return lambda t: past.at(t)[name], trajectory.breaks  # a history cannot hold a series
    return law
