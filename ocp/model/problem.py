"""`Problem`: a model with its values. It never changes; its methods return new problems."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

from ocp.errors import ModelError, suggest
from ocp.formatting import first_few
from ocp.formulas.formula import AGGREGATES, CASADI, Formula
from ocp.model import tables as schema
from ocp.model.entry import Entry
from ocp.model.equations import END, Equations
from ocp.model.events.schedule import split_occurrence
from ocp.model.goals import Goals
from ocp.model.groups.expansion import Expanded, Expander
from ocp.model.groups.families import split_name
from ocp.model.groups.listings import Listings, copied
from ocp.model.levers import levers, named_subset, switched_off
from ocp.model.numbers import (
    Numbers,
    check_dates,
    check_start,
    read_numbers,
    with_limits_on_controls,
)
from ocp.model.origin import Origin, Place
from ocp.model.past import with_its_past
from ocp.model.ranges import moves
from ocp.model.reading import table_reader
from ocp.model.reading.doubts import doubt_about
from ocp.model.reading.reciprocity import doubt_reciprocity
from ocp.model.tables import Tables
from ocp.named import Named, normal_name


class Problem:
    """An optimal control problem, or a model with no objective.

    It never changes: its methods return new problems. `problem[name]` is the `Entry` of a name, or
    of "end". `tables`, `origin`, `goals`, `equations` and `numbers` are internal.

    Args:
        **tables: The tables of a model file: `time`, `states`, and `dynamics` or `flows`; and
            optionally `title`, `source`, `groups`, `parameters`, `series`, `controls`,
            `definitions`, `history`, `impulses`, `objective`, `constraints`, `guess`, `epidemic`,
            `scenarios`, `strategies`, `economics`, `uncertainty` and `claims`. A formula is text,
            or a function whose arguments are names of the model.

    Raises:
        ModelError: A table is missing or unknown, or an entry has a fault.

    Examples:
        >>> problem = ocp.Problem(
        ...     time={"end": 100},
        ...     parameters={"beta": 0.5, "gamma": 0.25},
        ...     states={"S": 0.99, "I": 0.01},
        ...     controls={"u": [0, 0.5]},
        ...     flows={"S -> I": "(1 - u)*beta*S*I", "I ->": "gamma*I"},
        ...     objective={"minimize": "integral(I + 0.5*u^2)"},
        ... )
        >>> problem["beta"].value, problem["u"].range
        (0.5, (0.0, 0.5))
    """

    tables: Tables
    origin: Origin
    goals: Goals
    equations: Equations
    numbers: Numbers

    def __init__(self, **tables: Any) -> None:
        self._build(table_reader.read(tables, Origin()), Origin(), None)

    def _build(self, tables: Tables, origin: Origin, goals: Goals | None) -> None:
        if goals is None:
            goals = Goals(tables, Equations(tables, origin), origin)
            _check_other_formulas(tables, goals.equations, origin)
        numbers = read_numbers(tables, goals.equations, origin)
        numbers = with_limits_on_controls(numbers, tables, goals.equations, origin)
        check_start(tables, goals.equations, numbers, origin)
        check_dates(tables, goals, numbers, origin)
        self.__dict__.update(
            tables=tables, origin=origin, goals=goals, equations=goals.equations, numbers=numbers
        )

    @property
    def stated(self) -> Problem:
        """The problem as it was written, where this is the part of it after today. Internal."""
        return self

    @property
    def title(self) -> str:
        """The model's title."""
        return self.tables.title

    @property
    def states(self) -> Named[Entry]:
        """The states, each with its initial value."""
        return self.tables.states

    @property
    def controls(self) -> Named[Entry]:
        """The controls, each with its range."""
        return self.tables.controls

    @property
    def parameters(self) -> Named[Entry]:
        """The parameters as written."""
        return self.tables.parameters

    @property
    def definitions(self) -> Named[Entry]:
        """The named formulas."""
        return self.tables.definitions

    @property
    def impulses(self) -> Named[Entry]:
        """The impulses, each with its times, its size and its jumps."""
        return self.tables.impulses

    @property
    def groups(self) -> Named[tuple[str, ...]]:
        """Each index with the labels of its groups."""
        return Named((index, group.labels) for index, group in self.tables.families.groups.items())

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names that `scenario` takes."""
        return tuple(self.tables.scenarios)

    @property
    def strategies(self) -> Named[tuple[str, ...]]:
        """The names that `strategy` takes, each with the controls in use."""
        return self.tables.strategies

    @property
    def assumed(self) -> tuple[str, ...]:
        """The names whose values the source does not give."""
        return tuple(name for name, entry in self._entries.items() if entry.assumed)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Problem:
        """Replace parameters, initial values, definitions, controls, `end` or `today`.

        Args:
            values: New entries by name. A number or a formula fixes the name, and so holds a
                control constant; `[low, high]` leaves it to the optimiser; a table such as
                `{"every": 7}` changes only what it names. A family takes an array or a pandas
                table, or one entry for all its members.
            **more: The same, as keywords. Write `lambda_` for `lambda`.

        Returns:
            A changed copy.

        Raises:
            ModelError: The model has no such name, or the entry does not suit it.

        Examples:
            >>> ocp.load("education").with_values(beta=0.03, end=[10, 50])["end"].range
            (10.0, 50.0)
        """
        return self._changed(_keywords(values, more, "with_values(beta=0.5)"), None)

    def _changed(self, values: Mapping[str, Any], scenario: str | None) -> Problem:
        tables, names = self.tables, self.equations.names
        changed: dict[str, dict[str, Entry]] = {}
        places: set[Place] = set()
        same_graph = True
        values = {name: tables.time.numbered(raw) for name, raw in values.items()}
        given = {self._settable(name): raw for name, raw in self._with_sizes(values).items()}
        listings = copied(tables.written.listings)
        for name, raw in self._expanded(given, (), listings, of_names=True).entries.items():
            table = names.get(name, "time")
            entries = tables.time.settable if table == "time" else getattr(tables, table)
            old = entries.get(name) or Entry()
            new = self._read_entry(table, name, raw, old)
            if tables.time.today is not None or "today" in given.keys() - names:
                new = with_its_past(name, new, tables, self.numbers)
            changed.setdefault(table, {})[name] = new
            places.add((table, name))
            if table == "controls" and (past := self._history_to_keep(name, new)):
                changed.setdefault("history", {})[name], same_graph = past, False
            pinned = (END if table == "time" else name) in self.equations.pinned
            # A model with no end has another horizon in its graph than in its table.
            same_graph &= not (
                table == "time"
                and math.inf in (old.value, new.value)
                and (pinned or END not in self.equations.inputs)
            )
            same_graph &= old == new if pinned else self._same_graph(table, old, new)
        updates: dict[str, Any] = {
            table: replace(tables.time, **cast(Any, entries))
            if table == "time"
            else Named({**getattr(tables, table), **entries})
            for table, entries in changed.items()
        }
        origin = self.origin.after(places, scenario)
        tables = replace(tables, written=replace(tables.written, listings=listings), **updates)
        if (families := tables.families).groups:
            whole = [key for key in given if key in families or families.free_in(key)]
            doubt_reciprocity(tables, [split_name(key)[0] for key in whole], origin)
        return from_tables(tables, origin, self.goals if same_graph else None)

    def _history_to_keep(self, control: str, new: Entry) -> Entry | None:
        """A delayed control that was off before the start stays so, whatever it is from then on."""
        e, numbers = self.equations, self.numbers
        if control in self.tables.history or all(delay.name != control for delay in e.delays):
            return None
        off = float(numbers.off[e.controls.index(control)])
        return None if new.bounds[0] == off == 0 else Entry(off)

    def _with_sizes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values, with those for single occurrences, `p(2)`, as their impulse's `sizes`."""
        gathered, sizes = {}, dict[str, list[Any]]()
        for key, raw in values.items():
            name, index = split_occurrence(key) or (key, None)
            schedule = self.tables.impulses.get(name)
            if index is None or schedule is None:
                gathered[key] = raw
                continue
            if schedule.when is not None and index == 0:  # a rule has one size
                gathered[name] = raw
                continue
            count = len(schedule.at) or sum(one.name == name for one in self.equations.impulses)
            listed = sizes.setdefault(name, list(schedule.each_size(count)))
            if name in values or not 0 <= index < count or listed[index] is None:
                raise ModelError(
                    f"Cannot set '{key[:40]}': '{name}' has {count - listed.count(None)} size(s), "
                    f"counted from 1. Set one of those, or else '{name}' as a whole."
                )
            listed[index] = raw
        return gathered | {name: {"sizes": listed} for name, listed in sizes.items()}

    def _settable(self, name: str) -> str:
        names, families = self.equations.names, self.tables.families
        for spelt in (name, name.removesuffix("_")):  # `lambda_`, as a keyword
            if spelt in names or split_name(spelt)[0] in families or name in ("end", "today"):
                return spelt
        remedy = suggest(name, {split_name(known)[0]: None for known in (*names, "end")})
        raise ModelError(f"Cannot set '{name[:40]}': the model has no such name. {remedy}")

    def _expanded(
        self, given: Mapping[str, Any], place: Place, listings: Listings, of_names: bool
    ) -> Expanded:
        if not self.tables.families.groups:
            return Expanded(dict(given))
        inline = schema.series_files(self.tables.time, Origin()).inline
        return Expander(self.tables.families, Origin(), inline, listings).expand(
            given, place, of_names
        )

    def subject_to(self, constraints: Mapping[str, Any] | None = None, /, **more: Any) -> Problem:
        """Add constraints. One that has the name of an earlier one replaces it.

        Args:
            constraints: Comparisons by name, as in `[constraints]`.
            **more: The same, as keywords.

        Returns:
            A changed copy.

        Raises:
            ModelError: A constraint has no name, or its formula has a fault.

        Examples:
            >>> limited = ocp.load("education").subject_to(budget="integral(alpha) <= 10")
            >>> ocp.solve(limited).constraints["budget"].active
            True
        """
        given = _keywords(constraints, more, 'subject_to(beds="I <= 0.1")')
        given = {name: self.tables.time.numbered(raw) for name, raw in given.items()}
        expanded = self._expanded(
            given, ("constraints",), copied(self.tables.written.listings), of_names=False
        )
        added = self._read_entries("constraints", expanded.entries)
        constraints = Named({**self.tables.constraints, **added})
        written = self.tables.written.adding(("constraints",), expanded.statements, added)
        return from_tables(
            replace(self.tables, constraints=constraints, written=written),
            self.origin.after({("constraints", name) for name in added}),
        )

    def with_objective(self, *, minimize: Any = None, maximize: Any = None) -> Problem:
        """Replace the objective.

        Args:
            minimize: A total to make least, such as "integral(I + u^2)" or "peak(I)".
            maximize: A total to make greatest.

        Returns:
            A changed copy.

        Raises:
            ModelError: Both or neither are given, or the formula has a fault.

        Examples:
            >>> problem = ocp.load("education").with_objective(maximize="initial(S)")
            >>> ocp.simulate(problem).objective
            0.5
        """
        if (minimize is None) == (maximize is None):
            raise ModelError('Give one objective, as in with_objective(minimize="final(t)").')
        sense, raw = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        objective = self._read_entries("objective", {sense: self.tables.time.numbered(raw)})
        return from_tables(
            replace(self.tables, objective=Named(objective)),
            self.origin.after({("objective", sense)}),
        )

    def _read_entries(self, table: str, given: Mapping[str, Any]) -> dict[str, Entry]:
        return {name: self._read_entry(table, name, raw) for name, raw in given.items()}

    def _read_entry(self, table: str, name: str, raw: Any, old: Entry | None = None) -> Entry:
        with Origin().at(table, name):
            if table == "series":
                raw = schema.series_files(self.tables.time, Origin()).inline(raw, (table, name))
            entry = schema.read_in(table, raw, self.equations.names, old)
        if doubt := doubt_about(entry, raw, self.equations.names):
            Origin().warn((table, name), doubt)
        return entry

    def scenario(self, name: str) -> Problem:
        """Take the values of one of the model's `[scenarios]`.

        Args:
            name: One of `scenarios`.

        Returns:
            A changed copy.

        Raises:
            ModelError: There is no such scenario.

        Examples:
            >>> ocp.load("education").scenario("persons")["S"].value
            500000.0
        """
        entries = self._chosen("scenario", name, self.tables.scenarios)
        # A scenario's entry keeps the label and the unit of the entry that it replaces.
        values = {key: entry.to_data() for key, entry in entries.items()}
        return self._changed(values, normal_name(name))

    def strategy(self, name: str) -> Problem:
        """Switch off the controls and impulses that one of the model's `[strategies]` leaves out.

        Args:
            name: One of `strategies`; or those in use, as `compare` names them: `"u1+u3"`.

        Returns:
            A changed copy.

        Raises:
            ModelError: There is no such strategy.

        Examples:
            >>> problem = ocp.load("parental_care").strategy("B")
            >>> [name for name, entry in problem.controls.items() if entry.range]
            ['u1']
        """
        free = levers(self.equations, self.numbers)
        options = {**self.tables.strategies} or {one: (one,) for one in free}
        if subset := named_subset(str(name), free):
            options.setdefault(name, subset)
        in_use = self._chosen("strategy", name, options)
        return self.with_values(switched_off(self.equations, self.numbers, in_use))

    def _chosen(self, kind: str, name: str, options: Mapping[str, Any]) -> Any:
        if name not in options:
            remedy = suggest(str(name), options)
            raise self.origin.error((), f"there is no {kind} '{str(name)[:40]}'. {remedy}")
        return options[name]

    def _same_graph(self, table: str, old: Entry, new: Entry) -> bool:
        if table == "series" or table == "impulses":
            return old == new
        if table == "controls":
            formulas = any(isinstance(bound, Formula) for bound in (*old.bounds, *new.bounds))
            moving = any(moves(entry, self.equations.names) for entry in (old, new))
            return old.bounds == new.bounds if moving else not (formulas and self.equations.free)
        numbers = isinstance(old.value, float) and isinstance(new.value, float)
        return old.value == new.value or (numbers and table != "definitions")

    @cached_property
    def _entries(self) -> Named[Entry]:
        named = {name: getattr(self.tables, t)[name] for name, t in self.equations.names.items()}
        return Named({**self.tables.time.settable, **named})

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Problem cannot be changed. Use with_values or subject_to.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_tables, (self.tables, self.origin)

    def __eq__(self, other: object) -> bool:
        # The order of the names counts, because it is the order of a solution's arrays.
        if not isinstance(other, Problem):
            return False
        return (self.stated.tables, [*self]) == (other.stated.tables, [*other])

    def __hash__(self) -> int:
        return hash(tuple(self._entries.items()))

    def __repr__(self) -> str:
        def listed(entries: Mapping[str, Entry], joint: str) -> str:
            shown = [
                f"{name} {'in' if e.range else joint} {e}{' (assumed)' * e.assumed}"
                for name, e in entries.items()
            ]
            return first_few(shown, 40)

        tables, time = self.tables, self.tables.time
        parts = {
            "time": f"{time.start} to {time.end} {time.unit}".strip()
            + " (assumed)" * time.end.assumed
            + (f", with t = 0 on {time.calendar.exact_text(0)}" if time.calendar else ""),
            "today": "" if time.today is None else str(time.today),
            "states": listed(tables.states, "="),
            "controls": listed(tables.controls, "="),
            "parameters": listed(tables.parameters, "="),
            "series": listed(tables.series, "is"),
            "definitions": listed(tables.definitions, "="),
            "dynamics": listed({f"{name}'": e for name, e in tables.dynamics.items()}, "="),
            "history": listed(tables.history, "="),
            "impulses": "; ".join(f"{name} {entry}" for name, entry in tables.impulses.items()),
            **{sense: str(entry) for sense, entry in tables.objective.items()},
            "subject to": listed(tables.constraints, "is"),
        }
        lines = [
            f"  {key:<13}{text[:2000]}{'...' * (len(text) > 2000)}"
            for key, text in parts.items()
            if text
        ]
        return "\n".join([f"Problem: {self.title or 'untitled'}", *lines])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def from_tables(tables: Tables, origin: Origin, goals: Goals | None = None) -> Problem:
    """A problem from parsed tables. `goals` is reused if given, and must then fit them."""
    problem = Problem.__new__(Problem)
    problem._build(tables, origin, goals)
    return problem


def _keywords(given: Any, more: Mapping[str, Any], example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{repr(given)[:40]} has no name. Write, say, {example}.")
    items = [*(() if given is None else given.items()), *more.items()]
    return {normal_name(str(name)): raw for name, raw in items}


def _check_other_formulas(tables: Tables, equations: Equations, origin: Origin) -> None:
    """Check the names in the tables that only some commands use, so a slip shows on loading."""
    in_time = {"t", *equations.parameters}
    groups: dict[Place, Mapping[str, Entry]] = {
        ("guess",): tables.guess,
        ("economics",): tables.economics,
        **{("scenarios", name): entries for name, entries in tables.scenarios.items()},
    }
    if tables.epidemic is not None:
        for key in ("new_infections", "assume", "disease_free"):
            groups["epidemic", key] = getattr(tables.epidemic, key)
        if tables.epidemic.period is not None:
            with origin.at("epidemic", "period"):
                equations.constant(tables.epidemic.period.formula)
    for place, entries in groups.items():
        for name, entry in entries.items():
            for formula in (entry.value, entry.every, *(entry.range or ())):
                if not isinstance(formula, Formula):
                    continue
                with origin.at(*place, name):
                    known = in_time if place == ("guess",) else equations.scope
                    schema.check_names(formula, known, equations.names)
                    totals = any(step[0] in AGGREGATES for step in formula.steps)
                    if totals and place != ("economics",):
                        formula.evaluate(equations.scope, CASADI)  # raises the usual error
