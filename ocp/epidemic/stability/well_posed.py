"""The two lemmas with which a paper opens: no state turns negative, and each population is bounded.

A state stays non-negative if its rate is 0 or more wherever it is 0 itself (Nagumo's condition).
A population with N' <= gain - loss*N never exceeds the larger of N(0) and gain/loss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ocp.epidemic.reproduction.symbolic_radius import small
from ocp.epidemic.written_model import FAILURES, numbers_of, shown, value_of
from ocp.formatting import first_few, listed
from ocp.formulas.formula import FormulaError
from ocp.model.groups.values import briefly
from ocp.model.infection.populations import populations_of
from ocp.model.numbers import within
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, column
from ocp.numerics.sampling import log_uniform
from ocp.results.blocks import Block, Math, Table
from ocp.symbolic.calculus import substituted
from ocp.symbolic.conversion import exact, symbol, to_casadi, to_sympy
from ocp.symbolic.simplifying import multiplied_out, simplify, size

SAMPLES = 400  # on each face of the region
_MOST_STATES = 30  # for formulas
_MOST_CHECKED = 300
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Bound:
    """The sum of `states` never exceeds the larger of its initial value and `formula`, or `value`.

    If it is `conserved` it keeps its initial value. With no bound, `obstacle` is a term in the way.
    """

    states: tuple[str, ...]
    value: float = math.nan
    formula: Math | None = None
    conserved: bool = False
    obstacle: Math | None = None


@dataclass(frozen=True)
class WellPosed:
    """`at_zero` has the rate of each state where that state is 0.

    `negative` has each state that can turn negative, with the term that takes it there.
    """

    at_zero: Named[Math]
    negative: Named[Math]
    bounds: tuple[Bound, ...]
    summary: str

    def data(self) -> dict[str, Any]:
        """What the JSON holds."""
        positivity = {
            "holds": not self.negative,
            "negative": self.negative,
            "at_zero": self.at_zero,
        }
        return {"positivity": positivity, "bounds": self.bounds}

    def blocks(self) -> list[Block]:
        """For a terminal."""
        rows = []
        for one in self.bounds:
            text = f"none was found, because of the term {one.obstacle}"
            if one.conserved:
                text = f"stays at {one.value:.6g}"
            elif one.formula == "0":
                text = "never exceeds its start"
            elif one.formula is not None:
                text = f"at most the larger of its start and {one.formula}"
                text += f" = {one.value:.6g}" * (f"{one.value:.6g}" != one.formula)
            rows.append((first_few(one.states, 8, " + "), text))
        return [self.summary, Table((), rows, "Bounds")]


def well_posed(problem: Problem) -> WellPosed:
    """For any time of the horizon and any controls in their ranges."""
    found, names = populations_of(problem), problem.equations.states
    bounds: list[Bound] = []
    at_zero, negative = {}, {}
    lemmas = None
    with np.errstate(all="ignore"):
        if len(names) <= _MOST_STATES:
            with suppress(*FAILURES):
                lemmas = _Lemmas(problem)
                bounds = lemmas.bounds()
        checked = found.compartments[:_MOST_CHECKED]
        for i, path in zip(checked, _faces(problem, checked, bounds), strict=True):
            rates = problem.equations.rates(*path)[0]
            noise = _ROUNDING * np.abs(np.nan_to_num(rates)).max(axis=1)
            falling = np.flatnonzero(rates[:, i] < -noise)
            if falling.size:
                negative[names[i]] = Math("")
            with suppress(*FAILURES):
                if lemmas is not None:
                    at_zero[names[i]], worst = lemmas.on_face(i, path, falling)
                    negative |= {names[i]: worst} if falling.size else {}
    summary = _summary(problem, negative, len(checked) < len(found.compartments))
    return WellPosed(Named(at_zero), Named(negative), tuple(bounds), summary)


def _summary(problem: Problem, negative: dict[str, Math], partly: bool) -> str:
    if not negative:
        which = f"None of the first {_MOST_CHECKED} states" if partly else "No state"
        return (
            f"{which} can turn negative: where it is 0, its rate is 0 or more. That was tested at "
            f"{SAMPLES} points for each, over the horizon and the ranges of the controls."
        )
    name, term = next(iter(negative.items()))
    why = f" Where {name} is 0, it still has the term {term}." * bool(term)
    return f"{listed(briefly(negative, problem.tables.families))} can turn negative.{why}"


def _faces(problem: Problem, states: list[int], bounds: list[Bound]) -> Iterator[tuple[Array, ...]]:
    """For each state, points (t, x, u, p) of the feasible region at which it is 0."""
    numbers, rng = problem.numbers, np.random.default_rng(0)
    x = np.tile(numbers.initial, (SAMPLES, 1))
    limits = {name: one.value for one in bounds for name in one.states}
    for own in populations_of(problem).members:
        if own[0] in states:
            total = np.fmax(x[0, own].sum(), limits.get(problem.equations.states[own[0]], np.nan))
            total = total or 1e-3 * np.abs(numbers.initial).max() or 1.0
            shares = rng.dirichlet(np.full(len(own), 0.3), SAMPLES) + 1e-9
            x[:, own] = total * shares * log_uniform(rng, -2, 0, (SAMPLES, 1))
    ends = rng.choice([0.0, 0.5, 1.0], (SAMPLES, len(numbers.lower)))
    t, u = (
        rng.uniform(numbers.start, numbers.end, SAMPLES),
        within(numbers.lower, numbers.upper, ends),
    )
    for i in states:
        yield t, x * (np.arange(x.shape[1]) != i), u, numbers.inputs


class _Lemmas:
    """The rates in SymPy, with the definitions under their names."""

    def __init__(self, problem: Problem) -> None:
        self.problem, e = problem, problem.equations
        scope = {name: symbol(name) for name in e.scope}
        self.x = [scope[name] for name in e.states]
        self.rates = [to_sympy(entry.formula, scope) for entry in problem.tables.dynamics.values()]
        self.definitions = {
            scope[n]: to_sympy(d.formula, scope) for n, d in problem.definitions.items()
        }
        self.now = numbers_of(problem, problem.numbers.initial)
        # A point in general position, at which a term has the sign that it always has.
        self.generic = {name: value or 1e-3 for name, value in self.now.items()}
        self.generic |= dict.fromkeys([*self.x, *map(scope.get, problem.controls)], 0.1)
        self.limits: dict[tuple[sympy.Expr, ...], sympy.Expr] = {}  # of the populations so far
        self.varying = {scope["t"], *map(scope.get, e.series)}
        self.most = {
            scope[name]: exact(high) if isinstance(bound, float) else to_sympy(bound, scope)
            for (name, entry), high in zip(
                problem.controls.items(), problem.numbers.upper, strict=False
            )
            for bound in entry.bounds[1:]
        }

    def on_face(self, i: int, path: tuple[Array, ...], falling: Array) -> tuple[Math, Math]:
        """The rate of a state that is 0, and its lowest term at the first `falling` point."""
        e = self.problem.equations
        values = e.outputs(*path)[0]
        zeros = {
            name: 0 for name, row in zip(self.definitions, values.T, strict=True) if not row.any()
        }
        rate = substituted(self.rates[i], {name: sympy.S.Zero for name in (self.x[i], *zeros)})
        terms = multiplied_out(rate, keep=lambda part: not part.has(*self.x)) or [rate]
        at_points = e.batch(column(to_casadi(term, e.scope) for term in terms))(*path)[0]
        worst = terms[int(at_points[falling[0] if falling.size else 0].argmin())]
        return shown(small(rate), self.now), shown(worst, self.now)

    def bounds(self) -> list[Bound]:
        """Of each population; first of those that need no other's."""
        found, known = populations_of(self.problem), dict[int, Bound]()
        groups = [own for own in found.members if own[0] in found.compartments]
        for _ in groups:
            for k, own in enumerate(groups):
                if k not in known or known[k].obstacle is not None:
                    known[k] = self._bound(own, [i for i in own if i not in found.counters] or own)
        return list(known.values())

    def _bound(self, whole: list[int], alive: list[int]) -> Bound:
        for own in (whole, alive):
            names, members = tuple(self.x[i].name for i in own), tuple(self.x[i] for i in own)
            if not (terms := self._terms(own)):
                total = float(self.problem.numbers.initial[own].sum())
                self.limits[members] = exact(float(f"{total:.12g}"))
                return Bound(names, total, conserved=True)
        try:
            limit = simplify(self._limit(members, terms))
        except _Obstacle as obstacle:
            return Bound(names, obstacle=shown(obstacle.args[0], self.now))
        start = float(self.problem.numbers.initial[alive].sum())
        value = value_of(limit, self.now)
        self.limits[members] = limit if value >= start else exact(float(f"{start:.12g}"))
        return Bound(names, value, shown(limit, self.now))

    def _terms(self, own: list[int]) -> list[sympy.Expr]:
        """Of the rate of the sum. Definitions are written out once the flows have cancelled."""
        total = sympy.Add(*(self.rates[i] for i in own))
        for _ in range(len(self.definitions) + 1):
            if (terms := multiplied_out(small(total))) is None:
                raise FormulaError("too large")
            total = substituted(sympy.Add(*terms), self.definitions)
        assert terms is not None
        return terms

    def _limit(self, members: tuple[sympy.Expr, ...], terms: list[sympy.Expr]) -> sympy.Expr:
        """The N beyond which N' <= 0. Raises `_Obstacle`."""
        if (full := self._saturation(members, terms)) is not None:
            return full
        # By the product of states in it, the most that the factor of a term can be.
        factors: dict[sympy.Expr, sympy.Expr] = {}
        for term in terms:
            factor, states = term.as_independent(*self.x, as_Add=False)
            if (most := self._at_most(factor, term)) != 0:
                factors[states] = factors.get(states, 0) + most
        gain = factors.pop(sympy.S.One, sympy.S.Zero)
        growth = [factors.pop(x, sympy.S.Zero) for x in members]
        for others, limit in self.limits.items():
            fed = [factors.pop(x) for x in others if x in factors]
            gain += limit * self._largest([sympy.S.Zero, *fed])
        for states, factor in factors.items():
            if value_of(factor * states, self.generic) > 0:
                raise _Obstacle(factor * states)
        rate = self._largest(growth)
        pace = value_of(rate, self.now)
        if pace < 0 or (pace == 0 and gain == 0):
            return sympy.S.Zero if gain == 0 else gain / -rate
        crowding = self._largest(
            [
                factors.get(x * y, sympy.S.Zero) / (1 if x == y else 2)
                for x in members
                for y in members
            ]
        )
        if gain == 0 and value_of(crowding, self.now) < 0:  # logistic growth
            return rate / -crowding
        raise _Obstacle(
            gain if gain != 0 else rate * members[growth.index(max(growth, key=self._value))]
        )

    def _saturation(
        self, members: tuple[sympy.Expr, ...], terms: list[sympy.Expr]
    ) -> sympy.Expr | None:
        """The N in a rate such as beta*V*(N - I) - gamma*I."""
        x, *more = members
        outer = sympy.Add(*(term for term in terms if term.has(*{*self.x} - {x})))
        if more or outer == 0 or (slope := outer.diff(x)) == 0 or slope.has(x):
            return None
        full = simplify(-outer.xreplace({x: sympy.S.Zero}) / slope)
        rest = sympy.Add(*terms) - outer
        if full.has(*self.x, *self.varying, *self.most) or rest.has(*self.varying, *self.most):
            return None
        falls = value_of(rest.xreplace({x: full}), self.now) <= 0
        return full if falls and value_of(full, self.now) > 0 else None

    def _at_most(self, factor: sympy.Expr, term: sympy.Expr) -> sympy.Expr:
        """The most that a factor can be, whatever the time and the controls."""
        waves = {w: sympy.S.One for w in factor.atoms(sympy.sin, sympy.cos) if w.has(*self.varying)}
        factor = factor.xreplace(waves)
        controls = factor.free_symbols & set(self.most)
        lowest = self.problem.numbers.lower[: len(self.most)]
        signed = any(
            low < 0 for name, low in zip(self.most, lowest, strict=True) if name in controls
        )
        if (
            factor.has(*self.varying)
            or signed
            or not factor.is_polynomial(*controls or [sympy.Dummy()])
        ):
            raise _Obstacle(term)
        if value_of(factor, self.generic) < 0:
            factor = -factor if waves else sympy.S.Zero if controls else factor
        most = factor.xreplace(self.most)
        if not math.isfinite(value_of(most, self.now)):
            raise _Obstacle(term)
        return most

    def _value(self, factor: sympy.Expr) -> float:
        return value_of(factor, self.now)

    def _largest(self, factors: list[sympy.Expr]) -> sympy.Expr:
        """The largest at the model's values; of equals, the shortest."""
        return max(factors, key=lambda factor: (self._value(factor), -size(factor)))


class _Obstacle(Exception):
    """Its argument is the term for which no bound was found."""
