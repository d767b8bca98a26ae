"""A formula as it reads while some of its names are only just above 0."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import sympy

_TRACE = sympy.Rational(1, 10**40)
_DIGITS = 60  # enough to tell 1 - exp(-trace) from 0


def near_zero(
    expr: sympy.Expr, small: Collection[sympy.Expr], values: Mapping[sympy.Expr, float]
) -> sympy.Expr:
    """Each max, min, abs and if that holds one of `small` gives way to the branch that applies.

    The other names are at their `values`.
    """
    kinds = (sympy.Max, sympy.Min, sympy.Abs, sympy.sign, sympy.Piecewise)
    if not expr.has(*kinds):
        return expr
    point = {name: sympy.Float(value, _DIGITS) for name, value in values.items()}
    point |= dict.fromkeys(small, sympy.Float(_TRACE, _DIGITS))

    def branch(part: sympy.Expr) -> sympy.Expr:
        if isinstance(part, sympy.Piecewise):
            if not any(piece.cond.has(*small) for piece in part.args):
                return part
            return next(piece.expr for piece in part.args if piece.cond.xreplace(point))
        if isinstance(part, sympy.Abs | sympy.sign):
            sign = sympy.sign(part.args[0].xreplace(point))
            return sign * part.args[0] if isinstance(part, sympy.Abs) else sign
        pick = max if isinstance(part, sympy.Max) else min
        return pick(part.args, key=lambda side: side.xreplace(point))

    return expr.replace(lambda part: isinstance(part, kinds) and part.has(*small), branch)
