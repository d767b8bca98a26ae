"""Raw tables to `Tables`: their shape is checked here, their mathematics in `equations`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import fields, replace
from types import FunctionType
from typing import Any

from ocp.errors import suggest
from ocp.formulas.formula import Formula, FormulaError
from ocp.formulas.parser import SUPERSCRIPTS, is_name
from ocp.model.entry import Entry, read_words
from ocp.model.flows import Flow, balances, new_infections, placed, read_ends
from ocp.model.groups.arrays import nested
from ocp.model.groups.declaring import declare, read_groups
from ocp.model.groups.expansion import MAX_NAMES, Expanded, Expander
from ocp.model.groups.families import Families, Names, member_name, split_name
from ocp.model.groups.formulas import check_size
from ocp.model.groups.listings import indices_in_order
from ocp.model.groups.matching import Matcher
from ocp.model.groups.summation import with_summation_indices
from ocp.model.groups.written import Written
from ocp.model.origin import Origin, Place, key_name
from ocp.model.reading.dates import TIME_KEYS, read_calendar, with_times_for_dates
from ocp.model.reading.doubts import doubt_about
from ocp.model.reading.reciprocity import doubt_reciprocity
from ocp.model.tables import (
    NAMING,
    TABLES,
    Claims,
    Epidemic,
    Tables,
    Time,
    bare_value,
    read_in,
    series_files,
)
from ocp.named import Named, normal_name

# Other words for a table or a key, which no likeness of spelling would find.
_OTHER_WORDS = {
    **dict.fromkeys(("equations", "odes", "ode", "model"), "dynamics"),
    **dict.fromkeys(("compartments", "variables", "initial", "initial_conditions"), "states"),
    **dict.fromkeys(("cost", "functional"), "objective"),
    **dict.fromkeys(("t", "tf", "t_f", "final", "horizon"), "end"),
    **dict.fromkeys(("events", "pulses", "jumps"), "impulses"),
    **{"constants": "parameters", "min": "minimize", "max": "maximize"},
}
_NO_ADJOINT = "in [states], and an adjoint equation goes under the name of its state"
_LISTED = re.compile(r"[^\s,\[]+(?:\[[^\]]*\])?|\[")
_EXAMPLES = {
    "time": "end = 100",
    "objective": 'minimize = "integral(I + u^2)"',
    "constraints": 'beds = "I <= 0.1"',
}


def read(raw: Mapping[str, Any], origin: Origin) -> Tables:
    """Check and parse the tables of a file or of `Problem(...)`."""
    tables = _Reader(raw, origin).tables()
    doubt_reciprocity(tables, tables.families.indices, origin)
    return tables


class _Reader:
    def __init__(self, raw: Mapping[str, Any], origin: Origin) -> None:
        self.origin = origin
        self.doubts: set[str] = set()
        given = {key: item for key, item in self.table(raw, ()).items() if item is not None}
        self.raw = self.table(given, (), TABLES, "a table")
        for table in ("time", "states", "flows" if self.raw.get("flows") else "dynamics"):
            if not self.table(self.raw.get(table, {}), (table,)):
                raise origin.error(
                    (table,), "this table is missing or empty. Add it; `ocp new` writes an example."
                )
        self.calendar = read_calendar(self.table(self.raw["time"], ("time",), TIME_KEYS), origin)
        self.raw = with_times_for_dates(self.raw, self.calendar)
        indices = self.table(self.raw.get("groups", {}), ("groups",))
        groups, listings = read_groups(indices, indices_in_order(self.raw, indices), origin)
        keys = [(t, key) for t in NAMING for key in self.table(self.raw.get(t, {}), (t,))]
        self.names = Names({}, declare(keys, Families(groups), origin))
        self.written, self.expanded = Written(listings=listings), dict[Place, Expanded]()
        for table in NAMING[:-1]:
            self.introduce_all(table)
        # The dates of a series need the horizon, which may use parameters.
        self.horizon = self.time()
        self.series_files = series_files(self.horizon, origin)
        self.introduce_all("series")

    def introduce_all(self, table: str) -> None:
        families = self.names.families
        for name in self.scalars(self.raw, (table,)):
            self.introduce(name, table)
        for family in (name for name, home in families.tables.items() if home == table):
            if missing := [name for name in families.members(family) if name not in self.names]:
                raise self.origin.error(
                    (table, missing[0]),
                    f'this member has no entry. Add one, or give "{families.written(family)}" '
                    "for all groups.",
                )

    def introduce(self, name: str, table: str) -> None:
        fault, families = "", self.names.families
        if name == "t":
            fault = "'t' is the time. Choose another name."
        elif name in families.groups:
            fault = f"'{name}' is already an index in [groups]. Rename one of the two."
        elif not (is_name(name) or families.family_of(name)):
            fault = "this cannot be a name. Use letters, digits and _, and start with a letter."
            if "?" in name:
                fault += " If a Greek letter was lost in saving, save the file as UTF-8."
        elif name in self.names:
            fault = f"'{name}' is already in [{self.names[name]}]. Rename one of the two."
        elif len(self.names) == MAX_NAMES:
            fault = f"the model has more than the limit of {MAX_NAMES:,} names. Make it smaller."
        if fault:
            raise self.origin.error((table, name), fault)
        self.names[name] = table

    def table(
        self, raw: Any, place: Place, keys: Collection[str] | None = None, kind: str = "a key here"
    ) -> dict[str, Any]:
        if not hasattr(raw, "items"):  # a pandas Series will do
            example = _EXAMPLES.get(".".join(place), "name = value")
            raise self.origin.error(place, f"this must be a table, with entries like {example}.")
        table: dict[str, Any] = {}
        for key, item in raw.items():
            name = key_name(place, str(key))
            if keys is not None and name not in keys and normal_name(str(key)) in keys:
                name = normal_name(str(key))  # a state whose own name has a dot over it
            if keys is not None and name not in keys:
                other = _OTHER_WORDS.get(name, name)
                remedy = suggest(other if other in keys else name, keys)
                raise self.origin.error((*place, name), f"'{key!s:.40}' is not {kind}. {remedy}")
            if ".".join(place) in NAMING and not set(str(key)).isdisjoint(SUPERSCRIPTS):
                fault = f"a formula would read '{key!s:.40}' as a power. Name it {name[:40]}."
                raise self.origin.error((*place, name), fault)
            if name in table:
                twice = (*place, normal_name(str(key)))
                raise self.origin.error(twice, f"'{name[:40]}' is given twice. Keep one.")
            table[name] = item
        return table

    def expander(self) -> Expander:
        return Expander(self.names.families, self.origin, self.inline_series, self.written.listings)

    def inline_series(self, raw: Any, place: Place, matcher: Matcher | None = None) -> Any:
        return self.series_files.inline(raw, place, matcher)

    def scalars(
        self,
        parent: Mapping[str, Any],
        place: Place,
        keys: Collection[str] | None = None,
        kind: str = "a key here",
    ) -> dict[str, Any]:
        """A table of `parent` with an entry for each member in place of each indexed key."""
        raw, families = parent.get(place[-1], {}), self.names.families
        if not families.groups:
            return self.table(raw, place, keys, kind)
        if place not in self.expanded:
            table = self.table(raw, place)
            if bare := [key for key in table if key in families and ".".join(place) in NAMING]:
                fault = f"'{bare[0]}' is also given as {families.written(bare[0])}. Rename one."
                raise self.origin.error((*place, bare[0]), fault)
            if keys is not None:
                stems = {split_name(key)[0]: None for key in keys}
                self.table({split_name(key)[0]: None for key in table}, place, stems, kind)
            self.expanded[place] = self.expander().expand(table, place, keys is not None)
        entries = self.expanded[place].entries
        return entries if keys is None else self.table(entries, place, keys, kind)

    def entry(self, raw: Any, place: Place) -> Entry:
        table, base = place[0], None
        if table == "scenarios":
            table, base = self.names.get(place[-1], "time"), Entry()
        with self.origin.at(*place):
            if table == "series":
                raw = self.inline_series(raw, place)
            entry = read_in("start" if place == ("time", "start") else table, raw, self.names, base)
        if (doubt := doubt_about(entry, raw, self.names)) and doubt not in self.doubts:
            self.doubts.add(doubt)
            self.origin.warn(place, doubt)
        return entry

    def words(self, raw: Any, place: Place) -> str:
        with self.origin.at(*place):
            return read_words(raw, "distribution" if place[0] == "uncertainty" else place[-1])

    def entries(
        self,
        parent: Mapping[str, Any],
        place: Place,
        keys: Collection[str] | None = None,
        kind: str = "a key here",
    ) -> Named[Entry]:
        table, entries = self.scalars(parent, place, keys, kind), {}
        statements = self.expanded.get(place, Expanded()).statements
        for key, item in table.items():
            entries[key] = entry = self.entry(item, (*place, key))
            if statement := statements.get(key):
                self.written.members.setdefault(place, {})[key] = statement, entry
                self.check_size(entry, statement.size, (*place, statement.key))
        if place[0] in ("definitions", "dynamics", "constraints"):
            self.check_loops(table, place)
        return Named(entries)

    def check_size(self, entry: Entry, members: int, place: Place) -> None:
        if isinstance(entry.value, Formula):
            with self.origin.at(*place):
                check_size(len(entry.value.steps) * members)

    def check_loops(self, table: Mapping[str, Any], place: Place) -> None:
        earlier: dict[object, FunctionType] = {}
        for key, item in table.items():
            if isinstance(function := bare_value(item), FunctionType):
                from ocp.formulas.tracing import refuse_late_binding

                with self.origin.at(*place, key):
                    refuse_late_binding(earlier.setdefault(function.__code__, function), function)

    def members(self, raw: Any, place: Place, table: str, *also: str) -> tuple[str, ...]:
        listed = _LISTED.findall(raw) if isinstance(raw, str) else raw
        if not isinstance(listed, Iterable) or isinstance(listed, Mapping):
            raise self.origin.error(place, f'this must list {table}. Write ["name", "name"].')
        with self.origin.at(*place):
            members = tuple(
                {each: None for name in listed for each in self.names.selected(str(name))}
            )
        for name in members:
            if self.names.get(name) not in (table, *also):
                remedy = suggest(name, self.of(table, *also))
                raise self.origin.error(place, f"'{name[:40]}' is not in [{table}]. {remedy}")
        return members

    def of(self, *tables: str) -> dict[str, None]:
        return {name: None for name, table in self.names.items() if table in tables}

    def tables(self) -> Tables:
        raw, a_name = self.raw, "a name of the model"
        settable = {**self.names, **dict.fromkeys(self.horizon.settable, "time")}
        scenarios = self.table(raw.get("scenarios", {}), ("scenarios",))
        strategies = self.table(raw.get("strategies", {}), ("strategies",))
        uncertainty = self.scalars(raw, ("uncertainty",), settable, a_name)
        flows = self.flows()
        guessable = {**self.of("parameters", "states", "controls", "impulses"), "end": None}
        return Tables(
            title=self.words(raw.get("title", ""), ("title",)),
            source=self.words(raw.get("source", ""), ("source",)),
            time=self.horizon,
            parameters=self.entries(raw, ("parameters",)),
            states=self.entries(raw, ("states",)),
            controls=self.entries(raw, ("controls",)),
            definitions=self.entries(raw, ("definitions",)),
            dynamics=self.dynamics(flows),
            objective=self.objective(),
            constraints=self.entries(raw, ("constraints",)),
            guess=self.entries(raw, ("guess",), guessable, "a state, a control or a parameter"),
            epidemic=self.epidemic(flows),
            scenarios=Named(
                (name, self.entries(scenarios, ("scenarios", name), settable, a_name))
                for name in scenarios
            ),
            strategies=Named(
                (name, self.members(used, ("strategies", name), "controls", "impulses"))
                for name, used in strategies.items()
            ),
            economics=self.entries(raw, ("economics",), ("cost", "burden", "discount")),
            uncertainty=Named(
                (name, self.words(bare_value(law), ("uncertainty", name)))
                for name, law in uncertainty.items()
            ),
            claims=self.claims(),
            series=self.entries(raw, ("series",)),
            flows=flows,
            impulses=self.entries(raw, ("impulses",)),
            history=self.entries(
                raw, ("history",), self.of("states", "controls"), "a state or a control"
            ),
            families=self.names.families,
            written=self.written,
        )

    def time(self) -> Time:
        time = self.table(self.raw["time"], ("time",), TIME_KEYS)
        if "end" not in time:
            raise self.origin.error(("time",), "the final time is missing. Add a line end = 100.")
        end = self.entry(time["end"], ("time", "end"))
        start = self.entry(time.get("start", 0), ("time", "start"))
        today = self.entry(time["today"], ("time", "today")) if "today" in time else None
        unit = self.words(time.get("unit", end.unit), ("time", "unit"))
        return Time(start, end, unit, today, self.calendar)

    def flows(self) -> tuple[Flow, ...]:
        table, flows = self.table(self.raw.get("flows", {}), ("flows",)), []
        for key, raw in table.items():
            place, rates = ("flows", key), []
            with self.origin.at(*place):
                ends = read_ends(key, self.names)
                name, indices = " -> ".join(ends).strip(), self.names.families.free_in(*ends)
                if name in self.written.flows:
                    raise FormulaError("this flow is given twice. Add the two rates in one entry.")
                statement, members = self.expander().spread(name, indices, raw, place)
                for bound, item in members:
                    states = placed(ends, bound, self.names)
                    rates.append(self.entry(item, place) if states else Entry(0.0))
                    if states:
                        self.check_size(rates[-1], len(members), place)
                        flows.append(Flow(name, states[0], states[1], rates[-1]))
            if statement.data is None:  # a Python function is saved as its steps
                data = [rate.to_data() for rate in rates]
                shape = [len(self.names.families.groups[index]) for index in indices]
                whole = {"values": nested(data, shape)} if indices else data[0]
                statement = replace(statement, data=whole)
            self.written.flows[name] = statement
        self.check_loops(table, ("flows",))
        return tuple(flows)

    def dynamics(self, flows: tuple[Flow, ...]) -> Named[Entry]:
        states, dynamics = self.of("states"), balances(flows)
        for name, entry in self.entries(self.raw, ("dynamics",), states, "in [states]").items():
            if dynamics.setdefault(name, entry) is not entry:
                raise self.origin.error(
                    ("dynamics", name),
                    "this state has flows too, and its rate is either their sum or this entry. "
                    f'Write the entry as flows, such as "-> {name}" and "{name} ->".',
                )
        for name in states:
            if name not in dynamics:
                raise self.origin.error(
                    ("states", name),
                    f'this state has no equation. Add {name} = "..." to [dynamics]'
                    + (", or give it a flow." if flows else "."),
                )
        return Named((name, dynamics[name]) for name in states)

    def objective(self) -> Named[Entry]:
        objective = self.entries(self.raw, ("objective",), ("minimize", "maximize"))
        if len(objective) > 1:
            raise self.origin.error(("objective",), "there are two objectives. Keep one.")
        return objective

    def epidemic(self, flows: tuple[Flow, ...]) -> Epidemic | None:
        if "epidemic" not in self.raw:
            return None
        table = self.table(self.raw["epidemic"], ("epidemic",), [f.name for f in fields(Epidemic)])
        infected = self.members(table.get("infected", ()), ("epidemic", "infected"), "states")
        if not infected:
            raise self.origin.error(("epidemic",), 'no state is infected. Add infected = ["I"].')
        return Epidemic(
            infected,
            self.entries(table, ("epidemic", "new_infections"), infected, "listed as infected")
            or new_infections(flows, infected),
            self.entries(table, ("epidemic", "assume"), self.names, "a name of the model"),
            self.entries(table, ("epidemic", "disease_free"), self.of("states"), "in [states]"),
            self.members(table.get("hosts", ()), ("epidemic", "hosts"), "states"),
            self.entry(table["period"], ("epidemic", "period")) if "period" in table else None,
        )

    def dual_families(self) -> Iterator[str]:
        """The keys of the costates and the multipliers that have indices."""
        families = self.names.families
        for family, table in families.tables.items():
            yield from [f"lambda_{families.written(family)}"] * (table == "states")
        for statement in self.expanded.get(("constraints",), Expanded()).statements.values():
            if is_name(name := split_name(statement.key)[0]):
                for stem in (
                    f"{m}_{name}{s}" for m in ("mu", "nu") for s in ("", "_lower", "_upper")
                ):
                    yield member_name(stem, statement.indices)

    def claims(self) -> Claims | None:
        if "claims" not in self.raw:
            return None
        table = self.table(self.raw["claims"], ("claims",), [f.name for f in fields(Claims)])
        model_names, states, controls = self.names, self.of("states"), self.of("controls")
        place, families = ("claims", "definitions"), with_summation_indices(model_names, table)
        keys = list(self.table(table.get("definitions", {}), place))
        keys += self.dual_families()
        self.names = Names(
            model_names, declare([(*place, key) for key in keys], families, self.origin)
        )
        own = self.scalars(table, place)
        # A claim written as a Python function may also name costates and the claims' definitions.
        self.names |= dict.fromkeys([*own, *(f"lambda_{x}" for x in states)], "claims")
        claims = Claims(
            self.entry(table["r0"], ("claims", "r0")) if "r0" in table else None,
            self.entries(table, ("claims", "definitions")),
            self.entries(table, ("claims", "adjoints"), states, _NO_ADJOINT),
            self.entries(table, ("claims", "controls"), controls, "in [controls]"),
        )
        self.names = model_names
        return claims
