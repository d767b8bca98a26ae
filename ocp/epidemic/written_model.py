"""An epidemic model in SymPy, with its definitions written out and its time frozen at the start."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
import sympy

from ocp.epidemic.reproduction.symbolic_radius import positive_brackets, small
from ocp.formulas.formula import Formula, FormulaError
from ocp.formulas.lags import source_of
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import DiseaseFree, infection_free_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.numerics.cache import remembered
from ocp.results.blocks import Math
from ocp.symbolic.conversion import exact, symbol, to_sympy
from ocp.symbolic.near_zero import near_zero
from ocp.symbolic.printing.text import to_latex, to_text
from ocp.symbolic.simplifying import simplify, size

_MOST_INFECTED, _MOST_OTHERS, _MOST_NODES = 16, 10, 3000
_MOST_ELIMINATED = 60  # names and numbers in a nonlinear equation that is worth solving
# What SymPy raises for 0/0, or for a comparison with it, besides our own limit on size.
FAILURES = (FormulaError, TypeError, ValueError, ZeroDivisionError)

Values = dict[sympy.Expr, sympy.Expr]
Numbers = dict[sympy.Expr, float]


def is_writable(problem: Problem) -> bool:
    """Whether the model is small enough for formulas that anybody would read."""
    infection = infection_of(problem)
    return len(infection.infected) <= _MOST_INFECTED and ca.n_nodes(infection.f) <= _MOST_NODES


def numbers_of(problem: Problem, state: Array) -> Numbers:
    """The value of each parameter, control and state."""
    values = dict(problem.numbers.parameters)
    values |= zip(problem.controls, held_controls(problem).tolist(), strict=False)
    values |= zip(problem.states, state.tolist(), strict=True)
    return {symbol(name): value for name, value in values.items()}


def value_of(formula: sympy.Expr, numbers: Mapping[sympy.Expr, float]) -> float:
    """A formula as a number."""
    used = formula.free_symbols & numbers.keys()
    return float(formula.xreplace({name: sympy.Float(numbers[name]) for name in used}))


def shown(formula: sympy.Expr, numbers: Mapping[sympy.Expr, float]) -> Math:
    """As text and in LaTeX, with each bracket turned so as to be positive."""
    formula = positive_brackets(formula, numbers)
    return Math(to_text(formula), to_latex(formula))


class WrittenModel:
    """`rates` are those of the states `x`. `F` and `V` have the infected `z` at 0.

    `rest` is the infection-free model of the states `y`. Raises `FormulaError` if it is too long.
    """

    def __init__(self, problem: Problem, free: DiseaseFree) -> None:
        tables, epidemic = problem.tables, problem.tables.epidemic
        assert epidemic is not None
        self.problem, self.infection, self.free = problem, infection_of(problem), free
        self.now = numbers_of(problem, free.state)
        self.x = [symbol(name) for name in tables.states]
        self.z = z = [symbol(name) for name in epidemic.infected]
        self.healthy = dict.fromkeys(z, sympy.S.Zero)
        self._past = sympy.Dummy()  # a factor on each delayed value that holds an infected state
        self.scope = scope = self._scope()

        def read(formula: Formula) -> sympy.Expr:
            return near_zero(small(to_sympy(formula, scope)), z, self.now | {self._past: 1.0})

        rates = sympy.Matrix([read(entry.formula) for entry in tables.dynamics.values()])
        terms, own = epidemic.new_infections, rates[self.infection.infected, :]
        new = sympy.Matrix([read(terms[n].formula) if n in terms else 0 for n in epidemic.infected])
        if self.infection.has_stages:  # what is delayed is then a copy of the incidence
            new = new.xreplace({self._past: 0}) + own - own.xreplace({self._past: 0})
        self.rates, new, own = (part.xreplace({self._past: 1}) for part in (rates, new, own))
        self.F, self.V = (part.jacobian(z).xreplace(self.healthy) for part in (new, new - own))
        given = {symbol(n): to_sympy(e.formula, scope) for n, e in epidemic.disease_free.items()}
        self.y = [self.x[i] for i in self.infection.others]
        rest = [given[x] - x if x in given else f for x, f in zip(self.x, self.rates, strict=True)]
        self.rest = sympy.Matrix([rest[i] for i in self.infection.others]).xreplace(self.healthy)

    def _scope(self) -> dict[str, sympy.Expr]:
        problem, tables, epidemic = self.problem, self.problem.tables, self.problem.tables.epidemic
        assert epidemic is not None
        scope = {name: symbol(name) for name in problem.equations.names}
        scope["t"] = exact(problem.numbers.start)
        assumed = {name for name in epidemic.assume if name not in tables.states}
        entries = {**tables.parameters, **tables.definitions, **{n: problem[n] for n in assumed}}
        needs = {n: entry.formula.names for n, entry in entries.items() if entry.range is None}
        needs |= {name: (source_of(name),) for name in problem.equations.lagged}
        for name in TopologicalSorter(needs).static_order():
            if name in problem.equations.lagged:
                now = scope[source_of(name)]
                scope[name] = now.xreplace({z: self._past * z for z in self.z})
                continue
            if name in assumed or assumed.intersection(needs.get(name, ())):
                assumed.add(name)
            if name in assumed or name in tables.definitions:
                scope[name] = small(to_sympy(entries[name].formula, scope))
        return scope

    @cached_property
    def disease_free_states(self) -> list[tuple[Values, str]]:
        """Ways to write the disease-free state, the most general first, and what each assumes."""
        return [*self._solved_states(), ({}, "")]

    @remembered
    def matrices(self, way: int) -> tuple[sympy.Matrix, sympy.Matrix]:
        """F and V at one of those. The slope of min(S, capacity) is that of the side it is on."""

        def at_rest(matrix: sympy.Matrix) -> sympy.Matrix:
            sides = {s: s.subs(self.now) for s in matrix.atoms(sympy.Heaviside, sympy.sign)}
            matrix = matrix.xreplace(sides).xreplace(self.disease_free_states[way][0])
            return matrix.applyfunc(lambda entry: simplify(small(entry)))

        return at_rest(self.F), at_rest(self.V)

    def _solved_states(self) -> Iterator[tuple[Values, str]]:
        if not 0 < len(self.y) <= _MOST_OTHERS:
            return
        if not infection_free_of(self.problem).linear:
            with suppress(*FAILURES):
                yield from [(self._eliminated(), "")] if self.free.unique else []
            return
        note = "" if self.free.unique else "The formula is for these initial values."
        idle = {s: sympy.S.Zero for s in self.rest.free_symbols - {*self.x} if self.now[s] == 0}
        for zeros in ({}, idle) if idle else ({},):
            with suppress(FormulaError, ValueError):
                names = ", ".join(f"{name} = 0" for name in sorted(map(str, zeros)))
                only = f" The formula holds for {names}." if zeros else ""
                yield self._settled(zeros) | zeros, (note + only).strip()

    def _settled(self, zeros: Values) -> Values:
        """Solve the linear model at rest, keeping the totals that it conserves."""
        rest = self.rest.xreplace(zeros)
        a, b = rest.jacobian(self.y), -rest.xreplace(dict.fromkeys(self.y, sympy.S.Zero))
        if len(a.values()) > 3 * _MOST_OTHERS:
            raise FormulaError("too large")
        if not self.free.unique:
            start = sympy.Matrix(self._start())
            for total in a.T.nullspace(iszerofunc=_is_zero):
                a, b = a.col_join(total.T), b.col_join(total.T * start)
        (solved,) = sympy.linsolve((a, b), self.y)
        return {y: simplify(small(value)) for y, value in zip(self.y, solved, strict=True)}

    def _eliminated(self) -> Values:
        """Solve a nonlinear model, such as a logistic one, by one linear equation at a time."""
        solved: Values = {}
        left = list(self.rest)
        while left:
            unknown = [y for y in self.y if y not in solved]
            positive = [y for y in unknown if self.now[y] > 0]
            steps = [
                (k, *step) for k, g in enumerate(left) for step in _steps(g, unknown, positive)
            ]
            if not steps:
                raise FormulaError("no equation is linear")
            k, y, value = min(
                steps, key=lambda s: (len(s[2].free_symbols & {*unknown}), size(s[2]))
            )
            left = [g.xreplace({y: value}) for g in (*left[:k], *left[k + 1 :])]
            solved = {name: old.xreplace({y: value}) for name, old in solved.items()} | {y: value}
        return {y: simplify(small(value)) for y, value in solved.items()}

    def _start(self) -> list[sympy.Expr]:
        scope, states = dict(self.scope), self.problem.states
        initial = dict(zip(states, self.problem.numbers.initial, strict=True))
        needs = {n: () if e.range else e.formula.names for n, e in states.items()}
        for n in TopologicalSorter(needs).static_order():
            if n in states:
                scope[n] = to_sympy(states[n].formula, scope) if needs[n] else exact(initial[n])
        x = [scope[name] for name in states]
        start = list(x)
        for j, row in zip(self.infection.infected, self.free.sources, strict=True):
            total = sum(x[i] for i in np.flatnonzero(row))
            for i in np.flatnonzero(row):
                start[i] += x[j] * x[i] / total if total != 0 else x[j] / int(row.sum())
        return [start[i] for i in self.infection.others]


def _steps(
    rate: sympy.Expr, unknown: list[sympy.Expr], positive: list[sympy.Expr]
) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """Each state in which rate = 0 is linear, once `positive` factors are gone, and its value."""
    if size(rate) > _MOST_ELIMINATED:
        return
    factors = sympy.Mul.make_args(sympy.factor_terms(sympy.numer(sympy.together(rate))))
    rate = sympy.Mul(
        *(f for f in factors if f.has(*unknown) and f.as_base_exp()[0] not in positive)
    )
    for y in unknown:
        if rate.has(y) and not (slope := rate.diff(y)).has(y):
            yield y, -rate.xreplace({y: sympy.S.Zero}) / slope


def _is_zero(expr: sympy.Expr) -> bool:
    return bool(simplify(small(expr)) == 0)
