"""The CasADi graph of a model: the one statement from which everything else is derived."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import casadi as ca
import numpy as np

from ocp.formulas.composing import compose
from ocp.formulas.formula import CASADI, COMPARISONS, Formula, FormulaError, Operations
from ocp.formulas.lags import source_of
from ocp.model.entry import Entry, Quantity, as_formula
from ocp.model.events.delays import Delay, DelayedNames
from ocp.model.events.impulses import Horizon, Impulse, Occurrence, jump_of, occurrences
from ocp.model.events.rules import Rule, checked_condition
from ocp.model.events.schedule import Schedule, occurrence_name
from ocp.model.flows import Balance
from ocp.model.origin import Origin, Place
from ocp.model.ranges import MovingRange, in_time_alone, moves, moving_range
from ocp.model.series import Series
from ocp.model.tables import Tables, check_names
from ocp.numerics.batch import Batch, column, merged, used

END = "final(t)"  # the final time's name among the inputs; no user's name can clash with it
_SOME_TIME = (
    100.0  # the horizon of a model with no end, until a solve or a simulation finds its own
)


class Equations:
    """dx/dt = f(t, x, u, p) on [start(p), end(p)], from x = initial(p).

    `p` holds the *inputs*: each parameter, initial value, final time and size of an impulse that is
    a number or a range, and a level for each `peak(...)`. Entries given by formulas are expressions
    in `p`. Problems that differ only in numbers share the graph, unless they differ in one that is
    `pinned`, such as those that decide how often an impulse happens.

    `u` and `controls` end with the `delayed` values, such as `I(t - tau)`: one for each delay.
    """

    def __init__(self, tables: Tables, origin: Origin) -> None:
        self.names = tables.names
        self.states, self.definitions = tuple(tables.states), tuple(tables.definitions)
        self.t = ca.SX.sym("t")
        # Where the model is not smooth: each expression changes sign there.
        self.jumps: list[ca.SX] = []
        self.kinks: list[ca.SX] = []
        self._curved: list[ca.SX] = []
        self.operations = self._watching()
        self.pinned: dict[str, Entry] = {}

        self._entries = _with_numbers(input_entries(tables))
        self._symbols = p = {name: ca.SX.sym(name) for name in self._entries}
        self._add_constants(tables, origin)
        happening = self._add_occurrences(tables, origin)
        goals = [*tables.objective.values(), *tables.constraints.values()]
        count = sum(step[0] == "peak" for entry in goals for step in entry.formula.steps)
        self.peaks = tuple(f"peak({number})" for number in range(count))
        p |= {name: ca.SX.sym(name) for name in self.peaks}
        self.inputs, self.p = tuple(p), column(p.values())
        self.free = (*(name for name, entry in self._entries.items() if entry.range), *self.peaks)
        self.free_index = [self.inputs.index(name) for name in self.free]
        self.w = column(p[name] for name in self.free)
        self.fixed = column(p[name] for name in self.inputs if name not in self.free)
        self.levels = [p[name] for name in self.peaks]

        x, u = ({name: ca.SX.sym(name) for name in t} for t in (tables.states, tables.controls))
        self.x = column(x.values())
        self.scope: dict[str, ca.SX] = {"t": self.t, **self.parameters, **x, **u}
        self.series = {name: s for name, s in tables.series.items() if isinstance(s, Series)}
        self.scope |= {name: series.at(self.t) for name, series in self.series.items()}
        # Where a series jumps or has a corner. These need no search.
        self.corners = merged([], *(series.corners for series in self.series.values()))
        delays, definitions = self._add_delays(tables, origin)
        self.delays = tuple(delays.values())
        self.delayed = column(self.scope[name] for name in delays)
        self.controls, self.u = (*u, *delays), column([*u.values(), self.delayed])
        self._resolve({**tables.definitions, **definitions}, "definitions", self.scope, origin)
        self.ranges = self._moving_ranges(tables, origin)
        flowing: dict[int, ca.SX] = {}
        self.f = column(
            self._rate(x, tables.dynamics[x].formula, flowing, origin) for x in self.states
        )
        events = [self._impulse(one, tables, origin) for one in happening]
        self.impulses = tuple(one for one in events if one.time is not self.t)
        rules = (self._rule(one, tables, origin) for one in events if one.time is self.t)
        self.rules = tuple(rule for rule in rules if not rule.condition.is_zero())

    def _add_constants(self, tables: Tables, origin: Origin) -> None:
        p = self._symbols
        self.parameters = {name: p[name] for name in tables.parameters if name in p}
        self._resolve(tables.parameters, "parameters", self.parameters, origin)
        at_start = self.parameters | {name: p[name] for name in self.states if name in p}
        self._resolve(tables.states, "states", at_start, origin)
        self.initial = column(at_start[name] for name in self.states)
        with origin.at("time", "start"):
            self.start = self.constant(tables.time.start.formula)
        with origin.at("time", "end"):
            self.end = p[END] if END in p else self.constant(_horizon(tables).formula)
            latest = self.constant(tables.time.end.bounds[1]) if tables.time.end.range else self.end
        self.horizon = Horizon(self.start, self.end, latest)

    def _moving_ranges(self, tables: Tables, origin: Origin) -> dict[str, MovingRange]:
        ranges = {}
        for name, entry in tables.controls.items():
            if moves(entry, self.names):
                timed = in_time_alone(self.scope, column([self.x, self.u]), entry)
                with origin.at("controls", name):
                    for bound in entry.bounds:
                        check_names(as_formula(bound), timed, self.names)
                    ranges[name] = moving_range(entry, self.scope, self.operations)
        return ranges

    def _pin(self, expression: ca.SX) -> float | None:
        """The value of an expression in p, for the graph to rely on; None if it is not fixed."""
        symbols = ca.symvar(expression)
        entries = {symbol.name(): self._entries[symbol.name()] for symbol in symbols}
        self.pinned |= entries
        if any(entry.range for entry in entries.values()):
            return None
        values = ca.SX([entry.value for entry in entries.values()])
        return float(ca.substitute(expression, column(symbols), values) if symbols else expression)

    def _add_occurrences(self, tables: Tables, origin: Origin) -> list[Occurrence]:
        happening: list[Occurrence] = []
        for name, schedule in tables.impulses.items():
            assert isinstance(schedule, Schedule)
            if schedule.when is not None:  # one size serves every time that a rule fires
                (size,) = schedule.each_size(1)
                happening.append(Occurrence(name, occurrence_name(name, 0), self.t, size))
                continue
            with origin.at("impulses", name):
                happening += occurrences(name, schedule, self.horizon, self.constant, self._pin)
            if schedule.optional:
                self._pin(self.end)  # if it is free, its range counts
        # By its name, each input that is a size: its occurrence.
        self.sizes = {
            one.label: one
            for one in happening
            if one.size is not None and not isinstance(one.size.value, Formula)
        }
        self._entries |= {name: one.size for name, one in self.sizes.items() if one.size}
        self._symbols |= {name: ca.SX.sym(name) for name in self.sizes}
        return happening

    def _impulse(self, occurrence: Occurrence, tables: Tables, origin: Origin) -> Impulse:
        name, label, time, size = occurrence
        schedule, own = tables.impulses[name], {}
        assert isinstance(schedule, Schedule)
        with origin.at("impulses", name):
            if size is not None:
                known = label in self.sizes
                own[name] = self._symbols[label] if known else self.constant(size.formula)
            jump = jump_of(name, schedule, ChainMap(own, self.scope), self.names, self.u)
        return Impulse(name, label if label in self.sizes else None, time, jump, own.get(name))

    def _rule(self, event: Impulse, tables: Tables, origin: Origin) -> Rule:
        name, schedule = event.name, tables.impulses[event.name]
        assert isinstance(schedule, Schedule)
        assert schedule.when is not None
        with origin.at("impulses", name):
            condition = self.expression(as_formula(schedule.when), self.operations)
            condition = checked_condition(condition, column([self.t, self.x, self.u]))
        lever = any(name in chosen for chosen in tables.strategies.values() or [[name]])
        return Rule(name, condition, event.jump, event.amount, schedule.at_start, lever)

    def _add_delays(
        self, tables: Tables, origin: Origin
    ) -> tuple[dict[str, Delay], dict[str, Entry]]:
        """Put the delayed names in the scope, but for the definitions, which are returned."""
        history = {}
        for name, entry in tables.history.items():
            with origin.at("history", name):
                check_names(entry.formula, {"t", *self.parameters}, self.names)
                history[name] = entry.formula.evaluate(self.scope)
        _in_order(
            {n: entry.formula for n, entry in tables.definitions.items()}, "definitions", origin
        )
        found, delays = DelayedNames(tables, origin), {}
        # For each delayed name, its lag and the entry that needs it.
        self.lagged: dict[str, tuple[ca.SX, Place]] = {}
        for name, (source, time, place) in found.lagged.items():
            with origin.at(*place):
                lag = self._lag(name, time)
                self.lagged[name], earlier = (lag, place), self.t - lag
                if source == "t":
                    self.scope[name] = earlier
                elif source in self.series:
                    self.scope[name] = self._earlier_series(self.series[source], lag)
                elif source not in tables.definitions:
                    self.scope[name] = ca.SX.sym(name)
                    delays[name] = Delay(source, lag, history.get(source, self._first(source)))
                if source in history:  # evaluated only so that its switches are noted
                    scope = ChainMap({"t": earlier}, self.scope)
                    tables.history[source].formula.evaluate(scope, self.operations)
        return {name: delays[name] for name in sorted(delays)}, found.definitions

    def _lag(self, name: str, time: Formula) -> ca.SX:
        check_names(time, {"t", *self.parameters}, self.names)
        lag = -time.evaluate(ChainMap({"t": ca.SX(0)}, self.parameters))
        if used(lag, self.w).any():
            raise FormulaError(
                f"the lag of {name[:60]} depends on a free parameter. Fix it, and scan its values."
            )
        return lag

    def _first(self, name: str) -> ca.SX | None:
        return self.initial[self.states.index(name)] if self.names[name] == "states" else None

    def _earlier_series(self, series: Series, lag: ca.SX) -> ca.SX:
        self.corners = merged(self.corners, series.corners + self._pin(lag))
        return series.at(self.t - lag)

    def _rate(
        self, state: str, formula: Formula, flowing: dict[int, ca.SX], origin: Origin
    ) -> ca.SX:
        """`flowing` has the flows built so far, by identity, so that both ends share one graph."""
        if not isinstance(formula, Balance):
            with origin.at("dynamics", state):
                return self.expression(formula, self.operations)
        rate = ca.SX(0)
        for sign, flow in formula.terms:
            if id(flow) not in flowing:
                with origin.at("flows", flow.key):
                    flowing[id(flow)] = self.expression(flow.rate.formula, self.operations)
            rate = CASADI["+" if sign > 0 else "-"](rate, flowing[id(flow)])
        return rate

    def expression(self, formula: Formula, operations: Operations = CASADI) -> ca.SX:
        """A formula in any of the model's names, as an expression in t, x, u and p."""
        check_names(formula, self.scope, self.names)
        return formula.evaluate(self.scope, operations)

    def constant(self, quantity: Quantity) -> ca.SX:
        """A number or a formula in parameters, as an expression in p."""
        formula = as_formula(quantity)
        check_names(formula, self.parameters, self.names)
        return formula.evaluate(self.parameters)

    def bound(self, quantity: Quantity) -> ca.SX:
        """A bound of one of the controls, as an expression in t and p."""
        return self.expression(as_formula(quantity))

    def batch(self, *outputs: ca.SX) -> Batch:
        """Expressions as a function of (t, x, u, p) at many points."""
        return Batch("model", [self.t, self.x, self.u, self.p], outputs)

    @cached_property
    def rates(self) -> Batch:
        """(t, x, u, p) -> dx/dt."""
        return self.batch(self.f)

    @cached_property
    def impulse_times(self) -> ca.SX:
        """The time of each impulse, in p."""
        return column(one.time for one in self.impulses)

    @cached_property
    def outputs(self) -> Batch:
        """(t, x, u, p) -> the definitions."""
        return self.batch(column(self.scope[name] for name in self.definitions))

    @cached_property
    def forcing(self) -> Batch | None:
        """(t, p) -> each nonlinear function of time alone that the formulas hold, if any."""
        parts = column(self._curved)
        timed = used(parts, self.t)
        if timed.any():
            timed &= ~used(parts, column([self.x, self.u]))
        rows = np.flatnonzero(timed).tolist()
        return Batch("forcing", [self.t, self.p], [parts[rows]]) if rows else None

    @cached_property
    def constants(self) -> ca.Function:
        """p -> the initial state, (start, end), and the parameters in the order of `parameters`."""
        outputs = [self.initial, column([self.start, self.end]), column(self.parameters.values())]
        return ca.Function("constants", [self.p], outputs)

    def _resolve(
        self, entries: Mapping[str, Entry], table: str, scope: dict[str, ca.SX], origin: Origin
    ) -> None:
        """Add to `scope` the entries that it lacks, each after those that it uses."""
        formulas = {name: entry.formula for name, entry in entries.items() if name not in scope}
        known = {**scope, **formulas}
        for name in _in_order(formulas, table, origin):
            with origin.at(table, name):
                check_names(formulas[name], known, self.names)
                scope[name] = formulas[name].evaluate(scope, self.operations)

    def watching_afresh(self) -> Equations:
        """A copy whose `jumps`, `kinks` and `forcing` are those that its `operations` meet."""
        other = copy(self)
        vars(other).pop("forcing", None)
        other.jumps, other.kinks, other._curved = [], [], []
        other.operations = other._watching()
        return other

    def _watching(self) -> Operations:
        """CasADi's arithmetic, noting where a formula jumps, has a corner or may hold a pulse."""

        def noting(name: str, found: list[ca.SX], gap: Callable[..., ca.SX]) -> Callable[..., Any]:
            def operation(*operands: ca.SX) -> ca.SX:
                found.append(gap(*operands))
                return CASADI[name](*operands)

            return operation

        def curved(name: str) -> Callable[..., Any]:
            def operation(*operands: ca.SX) -> ca.SX:
                self._curved.append(CASADI[name](*operands))
                return self._curved[-1]

            return operation

        def whole(a: ca.SX) -> ca.SX:
            return ca.sin(ca.pi * a)

        return {
            **CASADI,
            **{name: curved(name) for name in ("exp", "tanh", "atan", "erf", "/", "^")},
            **{name: noting(name, self.jumps, ca.minus) for name in COMPARISONS},
            **{name: noting(name, self.jumps, whole) for name in ("floor", "ceil")},
            **{name: noting(name, self.kinks, ca.minus) for name in ("min", "max")},
            "fmod": noting("fmod", self.jumps, lambda a, b: whole(a / b)),
            "sign": noting("sign", self.jumps, lambda a: a),
            "abs": noting("abs", self.kinks, lambda a: a),
        }


def _in_order(formulas: Mapping[str, Formula], table: str, origin: Origin) -> list[str]:
    """The names, each after those that its formula uses, even with a delay."""
    needs = {
        name: [n if n in formulas else source_of(n) for n in formula.names]
        for name, formula in formulas.items()
    }
    needs = {name: [n for n in names if n in formulas] for name, names in needs.items()}
    return after_their_needs(needs, origin, table)


def after_their_needs(needs: Mapping[str, list[str]], origin: Origin, *table: str) -> list[str]:
    """The names of a table, each after those that it needs. Refuses a circle."""
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise origin.error(
            (*table, cycle[0]),
            f"the definition is circular: {' -> '.join(cycle[:20])}. "
            "Write one of these without the others.",
        ) from None


def _with_numbers(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    return {name: entry for name, entry in entries.items() if not isinstance(entry.value, Formula)}


def input_entries(tables: Tables) -> dict[str, Entry]:
    """The entries that are constant in time, by their names among the inputs."""
    return {**tables.parameters, **tables.states, END: _horizon(tables)}


def _horizon(tables: Tables) -> Entry:
    """The end; or where there is none, the time until which the model is followed for now."""
    time = tables.time
    if not time.endless:
        return time.end
    start, guess = (time.today or time.start).bounds[0], tables.guess.get("end")
    if guess and not (
        isinstance(guess.value, float) and isinstance(start, float) and guess.value <= start
    ):
        return Entry(guess.bounds[0])
    return Entry(
        start + _SOME_TIME if isinstance(start, float) else compose("a + b", a=start, b=_SOME_TIME)
    )
