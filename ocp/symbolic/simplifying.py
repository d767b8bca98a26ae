"""Simplification within a budget.

SymPy's cost explodes with the number of terms that a formula has once it is multiplied out. That
number is bounded beforehand, by counting, so the same formula always gets the same treatment.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import sympy

BUDGET = 300  # terms, once multiplied out
_MOST_DEGREE = 24
_MOST_SYMBOLS = 30
_COUNTLESS = 10**9


@lru_cache(maxsize=4096)
def size(expr: sympy.Basic) -> int:
    """The number of names and numbers that are written; a minus sign is free."""
    return sum(map(size, expr.args)) if expr.args else int(expr != -1)


@lru_cache(maxsize=1024)
def simplify(expr: sympy.Expr, budget: int = BUDGET) -> sympy.Expr:
    """The shortest of a few equal forms. Past the budget, common factors alone are taken out."""
    forms = [expr]
    if size(expr) <= 10 * budget and expr.has(sympy.Add):  # a product is as short as it gets
        hidden: dict[sympy.Expr, sympy.Dummy] = {}
        plain = _rational(expr, hidden)
        found = [sympy.factor_terms(plain)]
        above, below, degree = _terms(plain)
        affordable = above + below <= budget and degree <= _MOST_DEGREE
        if affordable and len(plain.free_symbols) <= _MOST_SYMBOLS:
            found.append(sympy.factor(plain))
        shown = {dummy: part for part, dummy in hidden.items()}
        forms += [form.xreplace(shown) for form in found]
    return min(forms, key=size)


def multiplied_out(
    expr: sympy.Expr, budget: int = BUDGET, keep: Callable[[sympy.Expr], bool] | None = None
) -> list[sympy.Expr] | None:
    """The terms of a formula with its brackets opened, or None past the budget.

    Powers, the arguments of functions and the brackets that `keep` picks stay as they are.
    """
    if expr.is_Add or expr.is_Mul:
        parts = [
            [part] if keep and part.is_Add and keep(part) else multiplied_out(part, budget, keep)
            for part in expr.args
        ]
        terms = [] if expr.is_Add else [sympy.S.One]
        for part in parts:
            if part is None or (expr.is_Mul and len(terms) * len(part) > budget):
                return None
            terms = terms + part if expr.is_Add else [a * b for a in terms for b in part]
        total = sympy.Add(*terms)
        return None if len(terms) > budget else [t for t in sympy.Add.make_args(total) if t != 0]
    return [expr] if expr != 0 else []


def _rational(expr: sympy.Expr, hidden: dict[sympy.Expr, sympy.Dummy]) -> sympy.Expr:
    """The formula as a ratio of polynomials, with a dummy for each part that is not one."""
    if expr.is_Symbol or expr.is_Rational:
        return expr
    if expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer):
        return expr.func(*[_rational(part, hidden) for part in expr.args])
    return hidden.setdefault(expr, sympy.Dummy(f"part{len(hidden)}"))


def _terms(expr: sympy.Expr) -> tuple[int, int, int]:
    """Bounds on the terms above and below the line, and on the degree, as one fraction."""
    if not expr.args:
        return 1, 1, int(expr.is_Symbol)
    if expr.is_Pow:
        *counts, degree = _terms(expr.base)
        n = min(abs(int(expr.exp)), _MOST_DEGREE + 1)
        above, below = (min(math.comb(count + n - 1, n), _COUNTLESS) for count in counts)
        return (above, below, degree * n) if expr.exp > 0 else (below, above, degree * n)
    above, below, degree = _terms(expr.args[0])
    for a, b, d in map(_terms, expr.args[1:]):
        degree = max(degree, d) if expr.is_Add else degree + d
        above = min(above * b + a * below if expr.is_Add else above * a, _COUNTLESS)
        below = min(below * b, _COUNTLESS)
    return above, below, degree
