"""The centre-manifold coefficients a and b as formulas, written as the papers write them.

One entry of each null vector stays free, and the others follow from it. The formulas hold at the
threshold, and are shown only if they give the numbers there.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np
import sympy

from ocp.epidemic.reproduction.symbolic_radius import small
from ocp.epidemic.written_model import FAILURES, Values, WrittenModel, is_writable, shown, value_of
from ocp.model.infection.next_generation import next_generation
from ocp.model.problem import Problem
from ocp.named import Named, unused
from ocp.results.blocks import Math
from ocp.symbolic.calculus import partial
from ocp.symbolic.conversion import symbol
from ocp.symbolic.simplifying import simplify, size

_MOST_STATES = 14
_MOST_SHOWN = 90  # names and numbers in a formula
_AGREEMENT = 1e-6


def coefficient_formulas(
    critical: Problem, name: str, numbers: Mapping[str, float], *vectors: Mapping[str, float]
) -> Named[Math]:
    """Those of `numbers`, a and b, and of the entries of the `vectors` w and v that they need.

    `critical` has the parameter `name` at its threshold. Nothing is returned if they are long.
    """
    if not is_writable(critical) or len(critical.states) > _MOST_STATES:
        return Named()
    with suppress(*FAILURES):
        model = WrittenModel(critical, next_generation(critical).disease_free)
        for way in range(len(model.disease_free_states)):
            with suppress(*FAILURES):
                if found := _formulas(model, way, symbol(name), numbers, *vectors):
                    return found
    return Named()


def _formulas(
    model: WrittenModel,
    way: int,
    parameter: sympy.Expr,
    numbers: Mapping[str, float],
    *vectors: Mapping[str, float],
) -> Named[Math]:
    taken, now = model.problem.equations.names, dict(model.now)
    w, v = dict[sympy.Expr, sympy.Expr](), dict[sympy.Expr, sympy.Expr]()
    for letter, vector, symbols in zip("wv", vectors, (w, v), strict=True):
        for state, value in vector.items():
            if value:
                symbols[symbol(state)] = own = symbol(unused(f"{letter}_{state}", taken))
                now[own] = value
    rest = model.disease_free_states[way][0]
    rest = {x: sympy.S.Zero for x in model.x if now[x] == 0} | rest
    rate = dict(zip(model.x, model.rates, strict=True))

    def at_rest(expr: sympy.Expr) -> sympy.Expr:
        return simplify(small(expr.xreplace(model.healthy).xreplace(rest)))

    # The rate of each state along w, to first order.
    along = {x: sympy.Add(*(small(partial(rate[x], y)) * w[y] for y in w)) for x in {*w, *v}}
    a = sum(
        v[x] * _gathered(sympy.Add(*(w[y] * at_rest(partial(along[x], y)) for y in w)), w)
        for x in v
    )
    gains, losses = model.matrices(way)
    growth = gains - losses
    growth_of = {(x, y): growth[i, j] for i, x in enumerate(model.z) for j, y in enumerate(model.z)}
    b = sum(
        v[x] * w[y] * partial(g, parameter) for (x, y), g in growth_of.items() if x in v and y in w
    )

    # The free entries are those at which infection starts, so that no dropped row is needed.
    start = next(
        x for i, x in enumerate(model.z) if x in w and x in v and any(g != 0 for g in gains[i, :])
    )
    columns = {y: sum(v[x] * growth_of[x, y] for x in v) for y in v}
    entries = _solved({x: at_rest(along[x]) for x in w}, w, start) | _solved(columns, v, start)
    entries = {own: e for own, e in entries.items() if _gives(e, now[own], now)}
    found = {}
    for key, formula in (("a", sympy.sympify(a)), ("b", sympy.sympify(b))):
        forms = [simplify(small(formula.xreplace(entries))), sympy.factor_terms(formula)]
        terms = sum(abs(value_of(term, now)) for term in sympy.Add.make_args(formula))
        fits = (form for form in forms if _gives(form, numbers[key], now, terms))
        if (short := next(fits, None)) is None:
            return Named()
        found[key] = short
    found |= {own.name: entry for own, entry in entries.items()}
    return Named((key, shown(formula, now)) for key, formula in found.items())


def _gathered(quadratic: sympy.Expr, w: Values) -> sympy.Expr:
    """With each product of two entries of w once, and the common factors taken out."""
    pairs = combinations_with_replacement(w.values(), 2)
    terms = (
        p * q * simplify(partial(partial(quadratic, p), q) / (2 if p == q else 1)) for p, q in pairs
    )
    return simplify(sympy.factor_terms(sympy.Add(*terms)))


def _solved(equations: Values, entries: Values, free: sympy.Expr) -> Values:
    """The other entries of a null vector, from all its equations but that of the `free` state."""
    unknown = [own for state, own in entries.items() if state != free]
    if not unknown:
        return {}
    rows = sympy.Matrix([row for state, row in equations.items() if state != free])
    matrix, given = rows.jacobian(unknown), -rows.xreplace(dict.fromkeys(unknown, sympy.S.Zero))
    solved = matrix.LUsolve(given, iszerofunc=lambda entry: small(entry) == 0)
    return {own: simplify(small(value)) for own, value in zip(unknown, solved, strict=True)}


def _gives(
    formula: sympy.Expr, number: float, now: Mapping[sympy.Expr, float], scale: float = 0
) -> bool:
    close = np.isclose(value_of(formula, now), number, rtol=_AGREEMENT, atol=1e-9 * scale)
    return bool(close and size(formula) <= _MOST_SHOWN)
