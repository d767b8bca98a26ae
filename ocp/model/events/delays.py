"""The delayed values that a model uses, traced back to its states, its controls and the time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from ocp.errors import suggest
from ocp.formulas.formula import Formula, FormulaError
from ocp.formulas.lags import delayed_name, split_delayed
from ocp.model.entry import Entry
from ocp.model.events.schedule import Schedule
from ocp.model.groups.formulas import read_formula
from ocp.model.origin import Origin, Place
from ocp.model.tables import Tables

MAX_DELAYED = 20_000  # definitions that delay each other multiply their number
_VARYING = ("states", "controls", "definitions", "series")


class Delay(NamedTuple):
    """The state or the control `name`, as it was `lag` earlier. The lag is in fixed inputs.

    `history`, in t and p, is its value at a time t before the start. None means a control is off.
    """

    name: str
    lag: ca.SX
    history: ca.SX | None


class Lagged(NamedTuple):
    """`source` at `time`, a formula such as t - tau. `place` is the first entry that needs it."""

    source: str
    time: Formula
    place: Place


class DelayedNames:
    """`definitions` has the formula of each delayed definition, in further delayed names.

    `lagged` has all delayed names. In a delayed definition even the time is one: `t(t - 5)`.
    The model's own definitions must not be circular.
    """

    def __init__(self, tables: Tables, origin: Origin) -> None:
        self.tables, self.names = tables, tables.names
        self.lagged: dict[str, Lagged] = {}
        self.definitions: dict[str, Entry] = {}
        for place, formula in _formulas(tables):
            for name in filter(split_delayed, formula.names):
                with origin.at(*place):
                    self._check(name)
                    self._add(name, place)

    def _split(self, name: str) -> tuple[str, Formula]:
        source, time = split_delayed(name) or (name, "t")
        return source, read_formula(time, self.names.families)

    def _check(self, name: str) -> None:
        source = self._split(name)[0]
        short = source[:40]
        if source not in self.names and source != "t":
            raise FormulaError(
                f"'{short}' is neither a function nor a name of the model. "
                + suggest(source, [n for n, table in self.names.items() if table in _VARYING])
            )
        if self.names.get(source) not in _VARYING:
            raise FormulaError(
                f"'{short}' is not a state, a control, a definition or a series, so it cannot be "
                f"delayed. For a product write {short}*(...)."
            )

    def _add(self, first: str, place: Place) -> None:
        waiting = [first]
        while waiting:
            if (name := waiting.pop()) in self.lagged:
                continue
            if len(self.lagged) == MAX_DELAYED:
                raise FormulaError(
                    f"the model has more delayed values than the limit of {MAX_DELAYED:,}. "
                    "Use fewer lags."
                )
            source, time = self._split(name)
            self.lagged[name] = Lagged(source, time, place)
            if source in self.tables.definitions:
                formula = self._earlier(self.tables.definitions[source].formula, time)
                self.definitions[name] = Entry(formula)
                waiting += reversed([*filter(split_delayed, formula.names)])

    def _earlier(self, formula: Formula, time: Formula) -> Formula:
        moved = {}
        for name in formula.names:
            source, own = self._split(name)
            varies = source == "t" or self.names.get(source) in _VARYING
            moved[name] = delayed_name(source, own, time) if varies else name
        return Formula(tuple(("name", moved[s[1]]) if s[0] == "name" else s for s in formula.steps))


def _formulas(tables: Tables) -> Iterator[tuple[Place, Formula]]:
    """Those in which a delay may stand."""
    for flow in tables.flows:
        yield ("flows", flow.key), flow.rate.formula
    for table in ("definitions", "dynamics", "objective", "constraints"):
        for key, entry in getattr(tables, table).items():
            yield (table, key), entry.formula
    for key, entry in tables.impulses.items():
        if isinstance(entry, Schedule) and isinstance(entry.when, Formula):
            yield ("impulses", key), entry.when
