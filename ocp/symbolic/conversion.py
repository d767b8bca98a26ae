"""`Formula` to SymPy, step by step. No text is parsed, so `I`, `E` and `lambda` stay the user's.

Decimals become exact fractions, so that terms cancel exactly. SymPy would also work out 9^9^9^9
exactly, so whatever could outgrow a float is done in floats.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import sympy

from ocp.model.formula import CASADI, CONSTANTS, Formula, FormulaError, Operations

MAX_SIZE = 20_000
MAX_DEPTH = 60
_MOST_BITS = 4096

_RELATIONS = {
    **{"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge},
    **{"==": sympy.Eq, "!=": sympy.Ne},
}
_SAME_NAME = (
    *("log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "sign", "floor", "erf"),
)


def symbol(name: str) -> sympy.Symbol:
    """The symbol of a name. It is real, and nothing is assumed of its sign."""
    return sympy.Symbol(name, real=True)


def exact(value: float) -> sympy.Expr:
    """A float as the decimal that was typed: 0.1 is 1/10."""
    if not math.isfinite(value):
        return sympy.Float(value)
    return sympy.pi if value == math.pi else sympy.Rational(repr(float(value)))


def to_sympy(
    formula: Formula, symbols: Mapping[str, sympy.Expr], more: Operations | None = None
) -> sympy.Expr:
    """The formula, given an expression for each of its names.

    A comparison is a `Piecewise` of 1 and 0. `more` adds operations, such as `integral`. Raises
    `FormulaError` if the formula is too large to write out.
    """
    return results_in_sympy(formula, symbols, more)[-1]


def results_in_sympy(
    formula: Formula, symbols: Mapping[str, sympy.Expr], more: Operations | None = None
) -> list[sympy.Expr]:
    """The same for every step of the formula."""
    _check_size(formula)
    for name in formula.names:
        if name not in symbols and name not in CONSTANTS:
            raise FormulaError(f"'{name[:40]}' is not defined. Add it to [parameters].")
    return formula.results(symbols, {**SYMPY, **(more or {})})


def _check_size(formula: Formula) -> None:
    """A traced function may use each result twice, and so double in size at every step."""
    sizes: list[int] = []
    depths: list[int] = []
    families: list[str] = []
    for kind, *operands in formula.steps:
        parts = [] if kind in ("number", "name") else operands
        family = {"-": "+", "/": "*"}.get(kind, kind)
        flat = family in ("+", "*")  # SymPy joins a sum of sums into one
        sizes.append(1 + sum(sizes[i] for i in parts))
        depths.append(
            max((depths[i] + (not flat or families[i] != family) for i in parts), default=0)
        )
        families.append(family)
        if sizes[-1] > MAX_SIZE or depths[-1] > MAX_DEPTH:
            raise FormulaError(
                f"written out, the formula passes the limit of {MAX_SIZE:,} operations or "
                f"{MAX_DEPTH} levels. Split it into definitions."
            )


def choice(condition: Any, then: Any, otherwise: Any) -> sympy.Expr:
    """if(condition, then, otherwise), for a condition that SymPy takes as true or false."""
    return sympy.Piecewise((then, condition), (otherwise, True))


def _truth(value: sympy.Expr) -> Any:
    if isinstance(value, sympy.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
        return value.args[0].cond
    return sympy.Ne(value, 0)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent.is_Rational:
        bits = max((max(abs(n.p), n.q).bit_length() for n in base.atoms(sympy.Rational)), default=1)
        if exponent.q > 12 or bits * abs(exponent.p) > _MOST_BITS:
            exponent = sympy.Float(exponent, 17)
    return base**exponent


def _exp(power: sympy.Expr) -> sympy.Expr:
    if power.has(sympy.log):  # SymPy turns exp(n*log(x)) into x^n
        large = [n for n in power.atoms(sympy.Rational) if max(abs(n.p), n.q) > 64]
        power = power.xreplace({n: sympy.Float(n, 17) for n in large})
    return sympy.exp(power)


def _guarded(name: str, operation: Callable[..., Any]) -> Callable[..., sympy.Expr]:
    def apply(*operands: sympy.Expr) -> sympy.Expr:
        if not all(operand.is_number for operand in operands):
            try:
                return operation(*operands)
            except (TypeError, ValueError):  # a comparison with something infinite or complex
                raise FormulaError(
                    "a part of the formula is not a real number. Look for a division by 0."
                ) from None
        floats = [float(n) if n.is_extended_real else math.nan for n in operands]
        value = float(CASADI[name](*map(ca.SX, floats)))
        ordinary = all(n == 0 or 1e-100 < abs(n) < 1e100 for n in (*floats, value))
        if not ordinary or (value == 0 and name in ("^", "exp")):
            return exact(value)
        found = operation(*operands)
        return found if found.is_Rational or found.count_ops() <= 4 else exact(value)

    return apply


def _comparison(relation: Any) -> Callable[..., sympy.Expr]:
    return lambda a, b: choice(relation(a, b), 1, 0)


def _extreme(kind: Any) -> Callable[..., sympy.Expr]:
    # Left to itself, SymPy tries at length to prove one operand the smaller.
    return lambda a, b: kind(a, b, evaluate=bool(a.is_number and b.is_number))


_OPERATIONS: Operations = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": _power, "neg": operator.neg, "exp": _exp, "sqrt": sympy.sqrt, "abs": sympy.Abs},
    **{"min": _extreme(sympy.Min), "max": _extreme(sympy.Max), "ceil": sympy.ceiling},
    **{name: getattr(sympy, name) for name in _SAME_NAME},
    **{name: _comparison(relation) for name, relation in _RELATIONS.items()},
    "log1p": lambda a: sympy.log(1 + a),
    "expm1": lambda a: _exp(a) - 1,
    "fmod": lambda a, b: a - b * sympy.sign(a / b) * sympy.floor(sympy.Abs(a / b)),
    "and": lambda a, b: choice(sympy.And(_truth(a), _truth(b)), 1, 0),
    "if": lambda condition, a, b: choice(_truth(condition), a, b),
}
SYMPY: Operations = {
    "number": exact,
    **{name: _guarded(name, operation) for name, operation in _OPERATIONS.items()},
}
