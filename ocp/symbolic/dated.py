"""The conditions of a value on a date, a = at(h, τ), written out.

With Φ the terminal cost and the priced constraints, λ(τ-) = λ(τ+) + (dΦ/da)·dh/dx.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import sympy

from ocp.named import Named
from ocp.symbolic.calculus import substituted
from ocp.symbolic.conversion import INTEGRAL, symbol
from ocp.symbolic.events import AFTER, AT, BEFORE, RATE, Events
from ocp.symbolic.printing.text import to_text
from ocp.symbolic.statement import Equation, Left
from ocp.symbolic.system import System


def with_totals(system: System, expr: sympy.Expr) -> sympy.Expr:
    """The expression with each integral and each value on a date written out."""
    totals = {symbol(f"integral({i})"): INTEGRAL(g) for i, g in enumerate(system.integrands)}
    for i, one in enumerate(system.problem.goals.dated):
        totals[symbol(f"at({i})")] = AT(system.read(one.inner), system.read(one.time))
    return substituted(expr, totals)


def _priced(events: Events) -> Iterator[tuple[sympy.Expr, sympy.Expr, sympy.Expr]]:
    """dΦ/da, h and τ of each."""
    system = events.system
    for i, one in enumerate(system.problem.goals.dated):
        price = system.calculus.total(system.end_cost, symbol(f"at({i})"))
        truth = ca.gradient(system.canonical.end_cost, one.symbol)
        price = with_totals(system, events.check.checked(f"the goal {one.name}", price, truth))
        yield price, system.read(one.inner), system.read(one.time)


def dated_jumps(events: Events) -> Named[Equation]:
    """By time and state, as "t = 30: I", the jump of each costate that has one."""
    system, notation = events.system, events.notation
    falls: dict[tuple[str, str], sympy.Expr] = {}
    for price, inner, time in _priced(events):
        for x in system.costates:
            if (slope := system.calculus.total(inner, symbol(x))) != 0:
                key = to_text(time, system.layout), x
                falls[key] = falls.get(key, 0) + price * slope
    found = {}
    for (when, x), fall in falls.items():
        costate = symbol(system.costates[x])
        left = Left(
            BEFORE(costate), f"before({costate})", notation.typesetter.line(BEFORE(costate))
        )
        note = f"This holds at t = {when}, where a value is asked for."
        found[f"t = {when}: {x}"] = notation.equation(left, AFTER(costate) + fall, note)
    return Named(found)


def dated_slope(events: Events, name: str) -> sympy.Expr:
    """What the values on dates add to the derivative of the objective by a free value."""
    total, by, terms = events.system.calculus.total, symbol(name), []
    for price, inner, time in _priced(events):
        if (slope := total(inner, by) + total(time, by) * RATE(inner)) != 0:
            terms.append(price * AT(slope, time))
    return sympy.Add(*terms)
