"""R0 as a formula that can be read. It is shown only if it gives the numerical R0."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
import sympy

from ocp.epidemic.reproduction.symbolic_radius import radius, small
from ocp.errors import ModelError
from ocp.formulas.formula import FormulaError
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import infection_free_of
from ocp.model.infection.next_generation import NextGeneration, next_generation
from ocp.model.problem import Problem
from ocp.symbolic.conversion import exact, symbol, to_sympy
from ocp.symbolic.near_zero import near_zero
from ocp.symbolic.printing.text import to_latex, to_text
from ocp.symbolic.simplifying import simplify, size

_MOST_INFECTED, _MOST_OTHERS, _MOST_NODES = 16, 10, 3000
_MOST_SHOWN = 250  # names and numbers in a formula

Values = dict[sympy.Expr, sympy.Expr]


@dataclass(frozen=True)
class ClosedForm:
    """`note` says what the formula takes as given."""

    text: str
    latex: str
    note: str


def closed_form(problem: Problem, found: NextGeneration) -> ClosedForm | None:
    """The formula of a problem to which `assuming` has been applied, if it has a short one."""
    infection = infection_of(problem)
    if len(infection.infected) > _MOST_INFECTED or ca.n_nodes(infection.f) > _MOST_NODES:
        return None
    checks, now = [(problem, found), *_nearby(problem)], _values(problem, found)
    with suppress(FormulaError):
        model = _Model(problem, now)
        for values, note in model.disease_free_states(found):
            # What SymPy raises for 0/0, or for a comparison with it.
            with suppress(FormulaError, TypeError, ValueError, ZeroDivisionError):
                f, v = (_entries(m, values, now) for m in (model.F, model.V))
                formula = radius(f, v, now)
                if size(formula) <= _MOST_SHOWN and all(_gives(formula, *c) for c in checks):
                    left = [n for n in problem.states if symbol(n) in formula.free_symbols]
                    if left:
                        note = f"In the formula, {', '.join(left)}: the disease-free value."
                    return ClosedForm(to_text(formula), to_latex(formula), note)
    return None


class _Model:
    """F, V and the infection-free model in SymPy, with the definitions written out."""

    def __init__(self, problem: Problem, now: dict[sympy.Expr, float]) -> None:
        tables, epidemic = problem.tables, problem.tables.epidemic
        assert epidemic is not None
        self.problem, self.infection = problem, infection_of(problem)
        self.scope = scope = {name: symbol(name) for name in problem.equations.names}
        scope["t"] = exact(problem.numbers.start)
        assumed = {name for name in epidemic.assume if name not in tables.states}
        entries = {**tables.parameters, **tables.definitions, **{n: problem[n] for n in assumed}}
        needs = {n: entry.formula.names for n, entry in entries.items() if entry.range is None}
        for name in TopologicalSorter(needs).static_order():
            if name in assumed or assumed.intersection(needs.get(name, ())):
                assumed.add(name)
            if name in assumed or name in tables.definitions:
                scope[name] = small(to_sympy(entries[name].formula, scope))

        self.x = [symbol(name) for name in tables.states]
        rates = [small(to_sympy(entry.formula, scope)) for entry in tables.dynamics.values()]
        z, terms = [symbol(name) for name in epidemic.infected], epidemic.new_infections
        new = sympy.Matrix(
            [to_sympy(terms[n].formula, scope) if n in terms else 0 for n in epidemic.infected]
        )
        moves = new - sympy.Matrix([rates[i] for i in self.infection.infected])
        self.healthy = dict.fromkeys(z, sympy.S.Zero)
        self.F, self.V = (
            part.applyfunc(lambda rate: near_zero(rate, z, now)).jacobian(z).xreplace(self.healthy)
            for part in (new, moves)
        )
        given = {symbol(n): to_sympy(e.formula, scope) for n, e in epidemic.disease_free.items()}
        self.y = [self.x[i] for i in self.infection.others]
        rest = [given[x] - x if x in given else f for x, f in zip(self.x, rates, strict=True)]
        self.rest = sympy.Matrix([rest[i] for i in self.infection.others]).xreplace(self.healthy)

    def disease_free_states(self, found: NextGeneration) -> Iterator[tuple[Values, str]]:
        """Ways to write the disease-free state, the most general first."""
        if self.y and len(self.y) <= _MOST_OTHERS and infection_free_of(self.problem).linear:
            note = "" if found.disease_free.unique else "The formula is for these initial values."
            values = _values(self.problem, found)
            idle = {s: sympy.S.Zero for s in self.rest.free_symbols - {*self.x} if values[s] == 0}
            for zeros in ({}, idle) if idle else ({},):
                with suppress(FormulaError, ValueError):
                    names = ", ".join(f"{name} = 0" for name in sorted(map(str, zeros)))
                    only = f" The formula holds for {names}." if zeros else ""
                    yield self._settled(found, zeros) | zeros, (note + only).strip()
        yield {}, ""

    def _settled(self, found: NextGeneration, zeros: Values) -> Values:
        """Solve the linear model at rest, keeping the totals that it conserves."""
        rest = self.rest.xreplace(zeros)
        a, b = rest.jacobian(self.y), -rest.xreplace(dict.fromkeys(self.y, sympy.S.Zero))
        if len(a.values()) > 3 * _MOST_OTHERS:
            raise FormulaError("too large")
        if not found.disease_free.unique:
            start = sympy.Matrix(self._start(found))
            for total in a.T.nullspace(iszerofunc=_is_zero):
                a, b = a.col_join(total.T), b.col_join(total.T * start)
        (solved,) = sympy.linsolve((a, b), self.y)
        return {y: simplify(small(value)) for y, value in zip(self.y, solved, strict=True)}

    def _start(self, found: NextGeneration) -> list[sympy.Expr]:
        scope, states = dict(self.scope), self.problem.states
        initial = dict(zip(states, self.problem.numbers.initial, strict=True))
        needs = {n: () if e.range else e.formula.names for n, e in states.items()}
        for n in TopologicalSorter(needs).static_order():
            if n in states:
                scope[n] = to_sympy(states[n].formula, scope) if needs[n] else exact(initial[n])
        x = [scope[name] for name in states]
        start = list(x)
        for j, row in zip(self.infection.infected, found.disease_free.sources, strict=True):
            total = sum(x[i] for i in np.flatnonzero(row))
            for i in np.flatnonzero(row):
                start[i] += x[j] * x[i] / total if total != 0 else x[j] / int(row.sum())
        return [start[i] for i in self.infection.others]


def _is_zero(expr: sympy.Expr) -> bool:
    return bool(simplify(small(expr)) == 0)


def _entries(matrix: sympy.Matrix, values: Values, now: dict[sympy.Expr, float]) -> sympy.Matrix:
    """At the disease-free state. The slope of min(I, capacity) is that of the side it is on."""
    sides = {step: step.subs(now) for step in matrix.atoms(sympy.Heaviside, sympy.sign)}
    return matrix.xreplace(sides).xreplace(values).applyfunc(lambda entry: simplify(small(entry)))


def _nearby(problem: Problem) -> list[tuple[Problem, NextGeneration]]:
    """The problem at other values, so that a formula cannot be right by chance."""
    rng, epidemic = np.random.default_rng(0), problem.tables.epidemic
    moved = {
        name: entry.value * rng.uniform(0.9, 1.0)
        for name, entry in problem.parameters.items()
        if isinstance(entry.value, float) and not (epidemic and name in epidemic.assume)
    }
    try:
        other = problem.with_values(moved)
        return [(other, next_generation(other))]
    except ModelError:  # a balance, such as births equal to deaths, was upset
        return []


def _values(problem: Problem, found: NextGeneration) -> dict[sympy.Expr, float]:
    values = dict(problem.numbers.parameters)
    values |= zip(problem.controls, held_controls(problem).tolist(), strict=True)
    values |= zip(problem.states, found.disease_free.state.tolist(), strict=True)
    return {symbol(name): value for name, value in values.items()}


def _gives(formula: sympy.Expr, problem: Problem, found: NextGeneration) -> bool:
    values = {name: sympy.Float(value) for name, value in _values(problem, found).items()}
    return abs(float(formula.xreplace(values)) - found.r0) <= 1e-8 * found.r0 + 1e-12
