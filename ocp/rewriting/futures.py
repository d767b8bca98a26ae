"""Several futures of one model are one larger problem, in which they share every decision.

What differs between the futures, and all that depends on it, gets a copy for each: I_fast.
The rest stands once, so that a budget on the controls alone is one constraint with one multiplier.
The controls, the impulses, the free parameters and initial values, and a free end are common.

With J_k the cost in future k of n, the objective is

    mean     (J_1 + ... + J_n)/n
    worst    z,                                       subject to J_k <= z
    CVaR     z + (s_1 + ... + s_n)/((1 - level)·n),   subject to J_k <= z + s_k and s_k >= 0

The last is Rockafellar and Uryasev's form of the mean of the worst share, 1 - level, of the costs.
The way back to a future is to follow the common policy in it, with the values of `decided`.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.formulas.composing import compose, name_formula, renamed
from ocp.formulas.formula import Formula, combined
from ocp.formulas.lags import delayed_name, split_delayed
from ocp.model.entry import Entry, Quantity
from ocp.model.equations import END
from ocp.model.events.schedule import Schedule
from ocp.model.groups.formulas import read_formula
from ocp.model.groups.written import Written
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.named import Named, unused

# The tables whose entries give a name its value.
_VALUES = ("parameters", "states", "definitions", "series", "dynamics", "history")

Futures = Mapping[str, Problem]


@dataclass(frozen=True)
class Tail:
    """A measure of risk: the mean of the worst `share` of the outcomes. 1 is all, 0 the worst."""

    share: float

    def count(self, outcomes: int) -> float:
        """How many of so many outcomes lie in the tail. The last may do so in part."""
        return max(round(self.share * outcomes, 9), 1.0)

    def of(self, costs: Sequence[float]) -> float:
        """The measure of equally likely costs."""
        count = self.count(len(costs))
        weights = np.clip(count - np.arange(len(costs)), 0, 1)
        return float(weights @ np.sort(costs)[::-1] / count)


def apply(
    futures: Futures, tail: Tail, expected: Mapping[str, float], limited: Futures | None = None
) -> Problem:
    """The joint problem. `expected` is a first guess at each future's objective.

    A future that has no such guess is taken to lie outside the tail. The constraints are those of
    the `limited` futures, by default the ones with a guess; they may be others than `futures`.
    Whatever is left out so, the caller checks under the policy found.
    """
    limited = {label: futures[label] for label in expected} if limited is None else limited
    joint = _Joint({**futures, **limited})
    labels = dict.fromkeys([*expected, *limited])
    added = {label: joint.add(label, label in limited) for label in labels}
    objectives = {label: added[label] for label in expected}
    count = tail.count(len(futures))
    if len(objectives) <= count:  # all of them are in the tail
        goal = compose("total/n", total=combined("+", [*objectives.values()]), n=len(objectives))
    else:
        goal = joint.tail_mean(objectives, count, expected)
    return joint.problem(goal)


def has_one_objective(futures: Futures) -> bool:
    """Whether the objective depends on nothing that differs between the futures."""
    joint = _Joint(futures)
    return joint.is_common(*joint.first.tables.objective.values())


def decided(future: Problem, parameters: Mapping[str, float]) -> Problem:
    """The way back: a future with its free initial values at those of the joint optimum."""
    chosen = {name: parameters.get(_initial(name)) for name in future.states}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    return future.with_values(chosen) if chosen else future


def _initial(state: str) -> str:
    return f"initial {state}"  # no name of the user's is spelt so


def check_common(futures: Futures) -> None:
    """Refuse futures that differ in what one policy must be. `apply` takes only those that pass."""
    (label, first), *others = futures.items()
    for other, future in others:
        if fault := next(_differences(first, future), ""):
            raise ModelError(
                f"One policy cannot serve the futures '{label}' and '{other}': {fault}. "
                "Make them alike in this, or leave one of them out."
            )
    _Joint(futures)


def _differences(first: Problem, second: Problem) -> Iterator[str]:
    ours, theirs = first.numbers, second.numbers
    for name, schedule in first.impulses.items():
        if _timing(schedule) != _timing(second.impulses[name]):
            yield f"the impulse '{name}' has other times or sizes"
    for name in sorted(set(first.equations.free) ^ set(second.equations.free)):
        yield f"'{'end' if name == END else name}' is free in only one"
    for i, name in enumerate(first.controls):
        if ours.every[i] != theirs.every[i]:
            yield f"'{name}' is held for different periods"
        if not np.array_equal(ours.levels[i], theirs.levels[i]):
            yield f"'{name}' has different levels"
    if ours.start != theirs.start:
        yield "the starts differ"
    if ours.end != theirs.end and END not in first.equations.free:
        yield "the ends differ"


def _timing(schedule: Entry) -> tuple[Quantity | None, ...]:
    """All that says when an impulse happens, and how large it may be."""
    assert isinstance(schedule, Schedule)
    sizes = (schedule, *schedule.sizes)
    return (*schedule.at, schedule.every, *(q for s in sizes for q in s.range or (s.value,)))


def _jumps(problem: Problem) -> Iterator[tuple[str, str, Entry]]:
    """Each impulse's name, a state that it changes, and the change."""
    for name, schedule in problem.impulses.items():
        assert isinstance(schedule, Schedule)
        yield from ((name, state, change) for state, change in schedule.jumps)


def _overlap(name: str, ranges: Sequence[tuple[float, float]]) -> tuple[float, float]:
    low, high = max(low for low, _ in ranges), min(high for _, high in ranges)
    if low > high:
        raise ModelError(
            f"No value of '{name}' is allowed in every future: one needs {low:g} or more, and "
            f"another {high:g} or less. Widen its range, or leave a future out."
        )
    return float(low), float(high)


class _Joint:
    """The tables of the joint problem, as they are gathered. `own` names what has copies."""

    def __init__(self, futures: Futures) -> None:
        self.futures, self.first = futures, next(iter(futures.values()))
        self.tables: dict[str, dict[str, Entry]] = defaultdict(dict)
        self.jumps: dict[str, dict[str, Entry]] = defaultdict(dict)
        self.taken = {
            *self.first,
            *self.first.tables.constraints,
            *self.first.tables.families.tables,
        }
        self.own = self._own_names()
        for name in sorted(self.own & {*self.first.controls}):
            raise ModelError(
                f"One policy has one past, but the history of '{name}' differs between the "
                "futures. Write it in values that they share."
            )
        for name, schedule in self.first.impulses.items():
            if not self.own.isdisjoint(self._uses(*_timing(schedule))):
                raise ModelError(
                    f"The impulse '{name}' is one decision, but its times or sizes depend on "
                    "values that differ between the futures. Move those into its jumps."
                )
        self.controls, self.end = self._common_controls(), self._common_end()

    def _parts(self, name: str) -> tuple[str, Formula | None]:
        """A name, and the earlier time at which it is taken, if any."""
        source, time = split_delayed(name) or (name, None)
        return source, None if time is None else read_formula(time, self.first.tables.families)

    def _uses(self, *quantities: Quantity | None) -> set[str]:
        found = set()
        for formula in (q for q in quantities if isinstance(q, Formula)):
            for source, time in map(self._parts, formula.names):
                found |= {source, *(time.names if time else ())}
        return found

    def is_common(self, entry: Entry) -> bool:
        """Whether its formula has the same value in every future."""
        return self.own.isdisjoint(self._uses(entry.value))

    def _own_names(self) -> set[str]:
        """The names that differ between the futures, and those that depend on one which does."""
        users: dict[str, set[str]] = defaultdict(set)
        versions: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for future in self.futures.values():
            entries = [(t, n, e) for t in _VALUES for n, e in getattr(future.tables, t).items()]
            for table, name, entry in [*entries, *_jumps(future)]:
                # A free value is one decision, whatever its range uses.
                if entry.range is None and entry not in (known := versions[table, name])[:1]:
                    known.append(entry)
                    for used in self._uses(entry.value):
                        users[used].add(name)
        pending = [name for (_, name), entries in versions.items() if len(entries) > 1]
        own: set[str] = set()
        while pending:
            if (name := pending.pop()) not in own:
                own.add(name)
                pending += users[name]
        return own

    def _new_name(self, *words: str) -> str:
        """A name that can stand in a formula, as the lag of a delay must."""
        name = unused("_".join(re.findall(r"\w+", " ".join(words))), self.taken)
        self.taken.add(name)
        return name

    def _copied(self, entry: Entry, names: Mapping[str, str]) -> Entry:
        if not isinstance(entry.value, Formula):
            return entry
        spelt = {}
        for name in entry.value.names:
            source, time = self._parts(name)
            source = names.get(source, source)
            spelt[name] = source if time is None else delayed_name(source, renamed(time, names))
        return replace(entry, value=Formula(renamed(entry.value, spelt).steps))

    def add(self, label: str, limited: bool) -> Formula:
        """Add a future's copies, with its constraints if it is `limited`. Returns its objective."""
        future, tables = self.futures[label], self.tables
        (objective,) = future.tables.objective.values()
        limits = list(_limits_on_controls(future, self.controls))
        if not (limited or limits) and self.is_common(objective):
            return objective.formula  # the same in all futures, so this one needs no copy
        names = {name: self._new_name(name, label) for name in future if name in self.own}
        for table in (*_VALUES, "guess"):
            for name, entry in getattr(future.tables, table).items():
                tables[table][names.get(name, name)] = self._copied(entry, names)
        for impulse, state, change in _jumps(future):
            self.jumps[impulse][names.get(state, state)] = self._copied(change, names)
        for name, entry in (*(future.tables.constraints.items() if limited else ()), *limits):
            key = name if self.is_common(entry) else self._new_name(name, label)
            tables["constraints"][key] = self._copied(entry, names)
        self._share_free_values(names)
        return self._copied(objective, names).formula

    def _free_range(self, name: str) -> tuple[float, float]:
        places = [(f.numbers, f.equations.inputs.index(name)) for f in self.futures.values()]
        ranges = [(numbers.input_lower[i], numbers.input_upper[i]) for numbers, i in places]
        return _overlap("end" if name == END else name, ranges)

    def _share_free_values(self, copies: Mapping[str, str]) -> None:
        """Give each its common range. The copies of a state all start from one free parameter."""
        first, tables = self.first, self.tables
        for name, i in zip(first.equations.free, first.equations.free_index, strict=True):
            guess = Entry(float(first.numbers.inputs[i]))
            if name == END:
                tables["guess"]["end"] = guess
            elif name in first.parameters or name in first.states:
                key = _initial(name) if name in copies else name
                table = "states" if key in first.states else "parameters"
                tables[table][key] = Entry(range=self._free_range(name))
                tables["guess"].setdefault(key, guess)
                if name in copies:
                    tables["states"][copies[name]] = Entry(name_formula(key))

    def _common_controls(self) -> Named[Entry]:
        """Each control, within the range that every future allows."""
        numbers, controls = [future.numbers for future in self.futures.values()], {}
        for i, (name, entry) in enumerate(self.first.controls.items()):
            span: tuple[Quantity, Quantity] = _overlap(
                name, [(n.lower[i], n.upper[i]) for n in numbers]
            )
            alike = all(f.controls[name].bounds == entry.bounds for f in self.futures.values())
            if (
                name in self.first.equations.ranges
                and alike
                and self.own.isdisjoint(self._uses(*entry.bounds))
            ):
                span = entry.bounds
            changes = [n.changes[i] for n in numbers if i in n.changes]
            controls[name] = replace(
                entry,
                value=None,
                range=span,
                change=(min(c.down for c in changes), min(c.up for c in changes))
                if changes
                else None,
                every=float(numbers[0].every[i]) or None,
                levels=tuple(numbers[0].levels[i].tolist()),
            )
        return Named(controls)

    def _common_end(self) -> Entry:
        first, end = self.first, self.first.tables.time.end
        if end.range is not None:
            return Entry(range=self._free_range(END))
        alike = all(future.tables.time.end == end for future in self.futures.values())
        if alike and self.own.isdisjoint(self._uses(end.value)):
            return end
        if set(first.equations.free).isdisjoint(first.parameters):
            return Entry(first.numbers.end)
        raise ModelError(
            "One policy needs one horizon, and the formula for the end differs between the "
            "futures. Give the end a number or a range."
        )

    def _free(self, name: str, lowest: float, guess: float) -> Formula:
        self.tables["parameters"][name] = Entry(range=(lowest, math.inf))
        self.tables["guess"][name] = Entry(float(guess))
        return name_formula(name)

    def tail_mean(
        self, objectives: Mapping[str, Formula], count: float, expected: Mapping[str, float]
    ) -> Formula:
        """The mean of the worst `count` objectives. This adds its unknowns and its constraints."""
        sense = -1.0 if self.first.goals.maximised else 1.0
        costs = sense * np.array(list(expected.values()))
        edge = np.sort(costs)[-math.ceil(count)]
        threshold, excesses = self._free(self._new_name("threshold"), -math.inf, edge), []
        for (label, objective), cost in zip(objectives.items(), costs, strict=True):
            limit = threshold
            if count > 1:  # or else the tail lies within the worst future
                # A free value's size is taken from its guess, which so must not be 0.
                guess = max(cost - edge, np.ptp(costs))
                excesses.append(self._free(self._new_name("excess", label), 0.0, guess))
                limit = combined("+", [threshold, excesses[-1]])
            bounded = compose("sense*J <= limit", sense=sense, J=objective, limit=limit)
            self.tables["constraints"][self._new_name("objective", label)] = Entry(bounded)
        if excesses:
            threshold = compose("z + total/n", z=threshold, total=combined("+", excesses), n=count)
        return compose("sense*risk", sense=sense, risk=threshold)

    def problem(self, goal: Formula) -> Problem:
        """The joint problem with this objective."""
        tables = self.first.tables
        gathered: dict[str, Any] = {t: Named(self.tables[t]) for t in (*_VALUES, "guess")}
        impulses = {
            name: replace(schedule, jumps=tuple(self.jumps[name].items()))
            for name, schedule in tables.impulses.items()
            if isinstance(schedule, Schedule)
        }
        families = tables.families
        left = [name for name in families.indices if not self.own >= set(families.members(name))]
        joint = replace(
            tables,
            **gathered,
            time=replace(tables.time, start=Entry(self.first.numbers.start), end=self.end),
            controls=self.controls,
            impulses=Named(impulses),
            constraints=Named(self.tables["constraints"]),
            objective=Named(dict.fromkeys(tables.objective, Entry(goal))),
            families=replace(
                families,
                indices={name: families.indices[name] for name in left},
                tables={name: families.tables[name] for name in left},
            ),
            flows=(),
            written=Written(),
            epidemic=None,
            claims=None,
            scenarios=Named(),
            economics=Named(),
            uncertainty=Named(),
        )
        return from_tables(joint, Origin())


def _limits_on_controls(
    future: Problem, common: Mapping[str, Entry]
) -> Iterator[tuple[str, Entry]]:
    """The bounds that the `common` ranges lack, as constraints: they move, or hold a free value."""
    for i, (name, entry) in enumerate(future.controls.items()):
        numbers = future.numbers.lower[i], future.numbers.upper[i]
        sides = zip(("lower", "upper"), (">=", "<="), entry.bounds, numbers, strict=True)
        for side, kind, bound, number in sides:
            inexact = math.isinf(number) or name in future.equations.ranges
            if isinstance(bound, Formula) and inexact and bound not in common[name].bounds:
                limit = compose(f"u {kind} bound", u=name_formula(name), bound=bound)
                yield f"{side} bound of {name}", Entry(limit)
