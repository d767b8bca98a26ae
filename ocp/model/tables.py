"""The tables of a model: what each holds, and which entries may stand in it."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any

from ocp.errors import Error, suggest
from ocp.formulas.formula import COMPARISONS, CONSTANTS, Formula, FormulaError
from ocp.formulas.lags import source_of, split_delayed
from ocp.formulas.misprints import refuse_span
from ocp.model.calendar import Calendar
from ocp.model.entry import Entry, Quantity, read_entry
from ocp.model.events.schedule import read_schedule
from ocp.model.flows import Balance, Flow
from ocp.model.groups.declaring import groups_to_data
from ocp.model.groups.families import Families, Names
from ocp.model.groups.written import Written
from ocp.model.origin import Origin, Place
from ocp.model.reading.series_files import SeriesFiles
from ocp.model.series import read_series
from ocp.named import Named

# The tables that introduce names.
NAMING = ("parameters", "states", "controls", "definitions", "impulses", "series")


@dataclass(frozen=True)
class Time:
    """The horizon. `today` parts the past from the plan. With dates, it has a `calendar`."""

    start: Entry
    end: Entry
    unit: str
    today: Entry | None = None
    calendar: Calendar | None = None

    @property
    def settable(self) -> dict[str, Entry]:
        """The entries that can be set, as parameters can."""
        return {"end": self.end} | ({} if self.today is None else {"today": self.today})

    @property
    def endless(self) -> bool:
        """Whether `end = inf`."""
        return self.end.value == math.inf

    def date(self, t: float) -> datetime | None:
        """The date of a time, if the model has dates."""
        return None if self.calendar is None else self.calendar.moment(t)

    def numbered(self, raw: Any) -> Any:
        """What a user gave, with the model's time for each date in it."""
        return raw if self.calendar is None else self.calendar.numbered(raw)

    def when(self, t: float, digits: int = 5) -> str:
        """A time for a reader: its date, or else as in `t = 28`."""
        return f"t = {t:.{digits}g}" if self.calendar is None else self.calendar.text(t)

    def dated(self, message: str) -> str:
        """A message of a part that knows only numbers, with the date beside each time in it."""
        return message if self.calendar is None else self.calendar.dated(message)

    @contextmanager
    def dating_errors(self) -> Iterator[None]:
        """Give dates to the message of any failure inside the block."""
        try:
            yield
        except Error as error:
            error.args = (self.dated(str(error)),)
            raise

    def as_table(self) -> dict[str, Any]:
        """The keys of [time]. `origin` is the date of t = 0, where that is not the start."""
        table = {"start": self.start, "end": self.end, "unit": self.unit, "today": self.today}
        if self.calendar is not None:
            table["start" if self.start == Entry(0.0) else "origin"] = self.calendar.exact_text(0)
        return table


@dataclass(frozen=True)
class Epidemic:
    """What the next-generation matrix needs to know.

    `hosts` are the states that count as people, and `period` is that of the seasons. Each is found
    from the equations unless it is given.
    """

    infected: tuple[str, ...]
    new_infections: Named[Entry]
    assume: Named[Entry]
    disease_free: Named[Entry]
    hosts: tuple[str, ...] = ()
    period: Entry | None = None


@dataclass(frozen=True)
class Claims:
    """Equations derived by hand. The audit checks their names."""

    r0: Entry | None
    definitions: Named[Entry]
    adjoints: Named[Entry]
    controls: Named[Entry]


@dataclass(frozen=True)
class Tables:
    """A model's tables, parsed. `objective` holds at most one of `minimize` and `maximize`.

    Every name is a scalar's: a family's members stand one by one, as `S[0-4]`. `dynamics` has every
    state, those whose rates come from `flows` too.
    """

    title: str
    source: str
    time: Time
    parameters: Named[Entry]
    states: Named[Entry]
    controls: Named[Entry]
    definitions: Named[Entry]
    dynamics: Named[Entry]
    objective: Named[Entry]
    constraints: Named[Entry]
    guess: Named[Entry]
    epidemic: Epidemic | None
    scenarios: Named[Named[Entry]]
    strategies: Named[tuple[str, ...]]
    economics: Named[Entry]
    uncertainty: Named[str]
    claims: Claims | None
    series: Named[Entry] = field(default_factory=Named)
    flows: tuple[Flow, ...] = ()
    impulses: Named[Entry] = field(default_factory=Named)
    history: Named[Entry] = field(default_factory=Named)
    families: Families = field(default_factory=Families)
    written: Written = field(default_factory=Written, compare=False)

    @property
    def names(self) -> Names:
        """Every name of the model, with the table that introduces it."""
        names = {name: table for table in NAMING for name in getattr(self, table)}
        return Names(names, self.families)

    def to_data(self) -> dict[str, Any]:
        """The tables as JSON can hold them and `read` reads them. They name no file."""

        def plain(item: Any, place: Place) -> Any:
            if isinstance(item, Entry):
                return item.to_data()
            if isinstance(item, Time):
                return filled(item.as_table(), place)
            if isinstance(item, Epidemic | Claims):
                return filled({key.name: getattr(item, key.name) for key in fields(item)}, place)
            if isinstance(item, Named):
                item = self.written.compact(place, _without_balances(item))
            if isinstance(item, Mapping):
                return {key: plain(part, (*place, key)) for key, part in item.items()}
            return list(item) if isinstance(item, tuple) else item

        def filled(parts: Mapping[str, Any], place: Place) -> dict[str, Any]:
            data = {key: plain(part, (*place, key)) for key, part in parts.items() if part}
            return {key: part for key, part in data.items() if part != {} or key == "claims"}

        tables = {name: getattr(self, name, None) for name in TABLES}
        tables["groups"] = groups_to_data(self.families.groups)
        tables["flows"] = {key: statement.data for key, statement in self.written.flows.items()}
        return filled(tables, ())


TABLES = (
    "groups",
    *(key.name for key in fields(Tables) if key.name not in ("families", "written")),
)


def _without_balances(table: Mapping[str, Any]) -> dict[str, Any]:
    """What follows from the flows is not stated a second time."""
    return {k: v for k, v in table.items() if not isinstance(getattr(v, "value", None), Balance)}


def check_names(formula: Formula, known: Collection[str], names: Mapping[str, str]) -> None:
    """Refuse a name outside `known`. `names`, the whole model's, explains why."""
    for name in formula.names:
        if name == "π" and "pi" in names and name not in names:
            raise FormulaError("π could be the model's 'pi' or 3.14159. Write pi or acos(-1).")
        if name in known or (name in CONSTANTS and name not in names):
            continue
        if split_delayed(name):
            raise FormulaError(
                f"the delayed value {name[:60]} cannot be used here. It belongs in [dynamics], "
                "[flows], [definitions], the objective or a constraint."
            )
        if names.get(name) == "impulses":
            raise FormulaError(
                f"'{name}' is the size of an impulse, which only its own jumps can use. To count "
                "its cost, let it add to a state, and use final(...) of that."
            )
        if name in names or name == "t":
            kind = "the time" if name == "t" else f"in [{names[name]}]"
            raise FormulaError(
                f"'{name}' is {kind} and cannot be used here. Use numbers and parameters; "
                "what varies in time belongs in [definitions] or [constraints]."
            )
        raise FormulaError(
            f"'{name[:40]}' is not defined; a new name goes in [parameters]. {_meant(name, known)}"
        )


def _meant(name: str, known: Collection[str]) -> str:
    if name == "e":
        return "For a power of e write exp(...)."
    near = suggest(name, known)
    for cut in range(1, min(len(name), 40)):
        if name[:cut] in known and name[cut:] in known and name[cut:] != "t":
            product = f"{name[:cut]}*{name[cut:]}"[:80]
            return f"{near} For a product write {product}."
    return near


def check_entry(entry: Entry, raw: Any, table: str) -> None:
    """Refuse what has no meaning in `table`, or would silently get one that was not meant."""
    if (
        entry.range is not None
        and not entry.levels
        and table not in ("parameters", "states", "controls", "time")
    ):
        raise FormulaError("a range cannot stand here. Give a number or a formula.")
    if entry.every is not None and table != "controls":
        raise FormulaError("only a control can be held with `every`. Remove it.")
    if entry.past is not None and table != "controls":
        raise FormulaError("only a control or an impulse has a `past`. Remove it.")
    if entry.change is not None and table != "controls":
        raise FormulaError("only a control can have a limit on its `change`. Remove it.")
    if entry.levels and table != "controls":
        raise FormulaError("only a control can have `levels`. Give a value or a range.")
    if table == "controls":
        refuse_span(bare_value(raw), even_spaced=True)
    if isinstance(entry.value, Formula) and table != "constraints":
        last, text = entry.value.steps[-1][0], entry.value.text
        if last == "==" and text and "==" not in text:
            raise FormulaError("the formula is an equation. Write only its right side.")
        if table == "controls" and last in ("and", *COMPARISONS):
            raise FormulaError("a control's bounds are not a comparison. Write [low, high].")


def read_in(table: str, raw: Any, names: Names, base: Entry | None = None) -> Entry:
    """Read and check an entry of `table`. What `raw` leaves unsaid is kept from `base`."""
    if table == "series":
        return read_series(raw, base)
    if table == "impulses":
        return read_schedule(raw, names, base)
    entry = read_entry(raw, names, base, may_be_infinite=table == "time")
    check_entry(entry, raw, table)
    return entry


def series_files(time: Time, origin: Origin) -> SeriesFiles:
    """The reader of the series of a model with this horizon."""
    start, end = (
        q if isinstance(q, float) else None for q in (time.start.value, time.end.bounds[1])
    )
    date = None if start is None else time.date(start)
    return SeriesFiles(origin, start, 0.0 if time.endless else end or 0.0, time.unit, date)


def bare_value(raw: Any) -> Any:
    """What an entry gives as its value, with or without a table around it."""
    return raw.get("value") if isinstance(raw, Mapping) else raw


def bygone_series(tables: Tables) -> set[str]:
    """The series that tell only what the controls were, and so may end today."""

    def named(*quantities: Quantity | None) -> set[str]:
        return {source_of(n) for q in quantities if isinstance(q, Formula) for n in q.names}

    if not (earlier := named(*(e.past for e in tables.controls.values())) & set(tables.series)):
        return earlier
    live = ("controls", "definitions", "dynamics", "objective", "constraints", "economics")
    entries = [entry for table in live for entry in getattr(tables, table).values()]
    entries += [jump for one in tables.impulses.values() for _, jump in getattr(one, "jumps", ())]
    return earlier - named(*(q for entry in entries for q in (entry.value, *(entry.range or ()))))
