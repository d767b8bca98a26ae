"""The report's section on the model: its diagram, its equations and its values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy

from ocp.epidemic.reproduction.symbolic_radius import without_abs
from ocp.epidemic.written_model import numbers_of
from ocp.formatting import first_few, significant
from ocp.formulas.formula import CONSTANTS, Formula, FormulaError
from ocp.formulas.lags import split_delayed
from ocp.formulas.parser import parse
from ocp.model.entry import Entry, as_formula, read_entry
from ocp.model.groups.families import split_name
from ocp.model.infection.populations import species
from ocp.model.problem import Problem
from ocp.present.report.content import Formulas, Heading, Item, Picture
from ocp.present.report.sections.wording import assumed
from ocp.present.report.tables import number
from ocp.results.blocks import Math, Table
from ocp.symbolic.conversion import symbol, to_sympy
from ocp.symbolic.families.dynamics import by_families
from ocp.symbolic.families.notation import TOTALS
from ocp.symbolic.printing import lettering
from ocp.symbolic.printing.term_order import Layout
from ocp.symbolic.printing.typesetting import Typesetter
from ocp.symbolic.statement import LINE

_MOST_VALUES = 24  # of one family, that are listed one by one
_TYPED = 10  # digits
_LONGEST = 40  # characters of a formula that is typeset in a table, where it cannot wrap


def model(problem: Problem) -> Iterator[Item]:
    """The model as it was run, with any values that were set."""
    tables, setter = problem.tables, Setter(problem)
    caption = "The flows." if tables.flows else "The flows, read off the equations."
    caption += " Infected states are orange." * bool(tables.epidemic)
    caption += " A control acts on the green flows." * bool(problem.controls)
    several = tables.epidemic is not None and len(species(problem)) > 1
    caption += " Dashed arrows show transmission between populations." * several
    yield Picture("flow", caption, problem)
    yield Heading("Equations")
    time = tables.time
    end = f"a time of the optimiser's choice in {time.end}" if time.end.range else time.end
    end = "infinity" if time.endless else end
    yield f"Time runs from {time.start} to {end}{f' ({time.unit})' * bool(time.unit)}."
    if time.calendar is not None:
        yield f"The time 0 is {time.calendar.exact_text(0)}."
    if problem.numbers.today is not None:
        yield (
            f"Today is t = {problem.numbers.today:g}. Before it each control is off or follows its "
            "past, and totals, limits and periods count from it."
        )
    yield from setter.formulas(setter.rates, r"\frac{{d{}}}{{dt}} =")
    if problem.definitions:
        yield "where"
        yield from setter.formulas(setter.definitions, "{} =")
    if problem.equations.delays:
        yield (
            "Before the start, states have their initial values and controls are off"
            + (", except that" if tables.history else ".")
        )
        yield from setter.formulas(tables.history, "{}(t) =") if tables.history else ()
    if problem.impulses:
        yield "States also jump. Each occurrence of an impulse has its own size."
        yield _values("Impulses", "Times, size and jumps", problem.impulses)
    for sense in tables.objective:
        yield f"The aim is to {sense.replace('ize', 'ise')}"
        yield from setter.formulas(tables.objective, r"\mathcal{{J}} =")
    if tables.constraints:
        yield f"subject to ({', '.join(setter.constraints)})"
        yield from setter.formulas(setter.constraints, "")
    if tables.series:
        yield _values("Series", "Data", tables.series)
    yield Heading("Values")
    yield Table((), [(i, ", ".join(labels)) for i, labels in problem.groups.items()], "Groups")
    if problem.assumed:
        yield f"Assumed, not given by the source: {assumed(problem, len(problem.assumed))}."
    yield _values("States", "Initial value", _stated(problem, "states"), setter)
    yield _values("Controls", "Range", _stated(problem, "controls"), setter)
    pasts = {name: Entry(e.past) for name, e in problem.controls.items() if e.past is not None}
    yield _values("Controls before today", "Past", pasts)
    yield _values("Parameters", "Value", _stated(problem, "parameters"), setter)


def _stated(problem: Problem, table: str) -> dict[str, Entry]:
    """The entries, with one for all the members that follow a formula or fill a large table."""
    tables, found = problem.tables, {}
    for name, entry in getattr(tables, table).items():
        statement = tables.written.statement((table,), name, entry)
        data = statement.data if statement else None
        parts = data if isinstance(data, dict) else {"value": data}
        if statement is None or ("values" in parts and statement.size <= _MOST_VALUES):
            found[name] = entry
        else:
            many = f"{statement.size:,} values, in the model file"
            text = _text(parts.get("value", parts.get("range", many)))
            found[statement.key] = replace(entry, value=Formula((), text), range=None)
    return found


def _text(written: Any) -> str:
    if isinstance(written, list):
        return f"[{', '.join(map(_text, written))}]"
    return f"{written:.10g}" if isinstance(written, float) else str(written)


def _values(
    title: str, column: str, entries: Mapping[str, Entry], setter: Setter | None = None
) -> Table:
    columns = {
        "Name": list(entries),
        "Meaning": [entry.label for entry in entries.values()],
        column: [setter.value(entry) if setter else str(entry) for entry in entries.values()],
        "Unit": ["" if entry.unit == "1" else entry.unit for entry in entries.values()],
        "Held for": [str(entry.every or "") * (title == "Controls") for entry in entries.values()],
        "Falls and rises by at most": [
            " and ".join(str(Entry(limit)) for limit in entry.change or ())
            for entry in entries.values()
        ],
        "Source": [
            ", ".join(filter(None, [entry.source, "assumed" * entry.assumed]))
            for entry in entries.values()
        ],
    }
    filled = {name: cells for name, cells in columns.items() if any(cells)}
    return Table(list(filled), list(zip(*filled.values(), strict=True)), title)


class Setter:
    """Typesets formulas in the names of one model."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.tables
        names = ["t", *problem.parameters, *tables.series, *problem.controls, *problem.definitions]
        names += problem.states
        self.names = problem.equations.names
        self.symbols = {name: symbol(name) for name in names}
        today = problem.numbers.today
        times = {"initial(t)": f"{problem.numbers.start if today is None else today:g}"}
        times["final(t)"] = "t_f" if "T" in names else "T"
        self.typesetter = Typesetter(names, Layout(names), times)
        for name in problem.equations.lagged:
            self._add_delayed(name, problem)
        self._now = numbers_of(problem, problem.numbers.initial)
        self.dynamics = by_families(problem)
        self.rates: Mapping[str, Any] = self.dynamics.rates if self.dynamics else tables.dynamics
        self.definitions: Mapping[str, Any] = (self.dynamics or tables).definitions
        self.constraints = _stated(problem, "constraints") if self.dynamics else tables.constraints

    def _add_delayed(self, name: str, problem: Problem) -> None:
        source, time = split_delayed(name) or (name, "t")
        earlier = read_entry(time, problem.equations.names).formula
        lag = self.symbols["t"] - to_sympy(earlier, self.symbols)
        typeset = f"({self.typesetter.line(lag)})" if lag.is_Add else self.typesetter.line(lag)
        letter = self.typesetter.letters.get(source) or lettering.letter(source)
        self.symbols[name], self.typesetter.letters[name] = symbol(name), f"{letter}(t - {typeset})"

    def formulas(self, entries: Mapping[str, Any], left: str) -> Iterator[Item]:
        """Each entry typeset after `left`, in which {} stands for its name; or else as text."""
        rows, plain = [], []
        for name, entry in entries.items():
            try:
                lines = self._lines(name, entry, entries is self.constraints)
            except FormulaError:
                plain.append((name, str(entry)[:2000]))
            else:
                rows.append((left.format(self.typesetter.letters[name]), lines))
        yield from (Formulas(rows), Table((), plain, "Too long to typeset"))

    def latex(self, name: str) -> str:
        """One name."""
        return self.typesetter.letters[name]

    def symbol(self, name: str) -> Math | None:
        """A cell that is a name of the model, or of a family, as mathematics."""
        known = name in self.names or name == "t" or split_name(name)[0] in self.names.families
        return Math(name, self.latex(name)) if known else None

    def listed(self, names: Sequence[str]) -> Math:
        """Names, with commas between them."""
        return Math(first_few(names, 8), first_few(map(self.latex, names), 8, r",\ "))

    def lines(self, formula: str, width: float = LINE) -> tuple[str, ...]:
        """A formula that an analysis wrote, which may have further names. Raises `FormulaError`."""
        parsed = parse(formula, self.names.families.indices, self.names.families.groups)
        names = [name for name in parsed.names if name not in CONSTANTS or name in self.names]
        expr = to_sympy(parsed, {name: symbol(name) for name in names})
        return self.typesetter.lines(
            expr if "abs(" in formula else without_abs(expr, self._now), width
        )

    def line(self, formula: Math) -> str:
        """The same in one line."""
        with suppress(FormulaError):
            return self.lines(formula, math.inf)[0]
        return formula.latex

    def equations(self, sides: Iterable[tuple[str, str | None]]) -> Formulas:
        """Left sides in LaTeX, each equal to such a formula. One that has none is left out."""
        rows = []
        for left, formula in sides:
            with suppress(FormulaError):
                rows += [(f"{left} =", self.lines(formula))] if formula else []
        return Formulas(rows)

    def value(self, entry: Entry) -> str:
        """A number, a short formula or a range as a cell of a table."""
        text = str(entry)
        if isinstance(entry.value, float):
            # A typed number keeps its digits. One that was worked out, as 1/(65*365), has too many.
            typed = significant(entry.value, _TYPED) == entry.value
            short = repr(entry.value) if typed else f"{entry.value:.6g}"
            return number(short) if math.isfinite(entry.value) else text
        parts = [as_formula(part) for part in entry.range or [entry.value] if part is not None]
        if (
            parts
            and all(part.steps for part in parts)
            and len(text) < _LONGEST
            and not entry.levels
        ):
            with suppress(FormulaError):
                latex = r",\ ".join(self.typesetter.line(to_sympy(p, self.symbols)) for p in parts)
                return Math(text, f"\\left[{latex}\\right]" if entry.range else latex)
        return text

    def _lines(self, key: str, entry: Any, is_condition: bool) -> tuple[str, ...]:
        if self.dynamics is None:
            expr = to_sympy(entry.formula, self.symbols, TOTALS)
        else:
            notation = self.dynamics.notation
            expr = notation.read(entry.formula) if isinstance(entry, Entry) else entry
            expr = notation.shown(expr, split_name(key)[1])
        if is_condition and isinstance(expr, sympy.Piecewise):
            expr = expr.args[0].cond
        return self.typesetter.lines(expr, LINE)
