"""Terms gathered as authors gather them: each flow once, times a difference of costates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import sympy

from ocp.symbolic.simplifying import multiplied_out

Priced = tuple[sympy.Expr, sympy.Expr]  # (1, a costate, or a bracket of costates; its factor)
Simplifier = Callable[[sympy.Expr], sympy.Expr]

_MOST_TERMS = 60


def by_flows(pairs: Iterable[Priced]) -> list[Priced]:
    """The same sum, with the prices of each flow added up: lambda_I - lambda_S for infection."""
    prices: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list)
    found = []
    for price, expr in pairs:
        if price.is_number:
            found += [(price, term) for term in sympy.Add.make_args(expr)]
            continue
        terms = multiplied_out(expr, _MOST_TERMS, keep=_is_complement)
        for term in sympy.Add.make_args(expr) if terms is None else terms:
            number, flow = _flow(term)
            prices[flow].append(number * price)
    return found + [(sympy.Add(*parts), flow) for flow, parts in prices.items()]


def gathered(pairs: Iterable[Priced], simplified: Simplifier) -> list[sympy.Expr]:
    """The terms of the sum, one for each distinct price."""
    groups: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list)
    for price, factor in pairs:
        if price != 0:
            number, price = price.as_content_primitive()
            if price.could_extract_minus_sign():
                number, price = -number, -price
            groups[price].append(number * factor)
    terms = []
    for price, factors in groups.items():
        total = sympy.Add(*factors)
        if price == 1:
            terms += sympy.Add.make_args(total)
        else:
            terms.append(product(price, simplified(total)))
    return [term for term in terms if term != 0]


def product(price: sympy.Expr, factor: sympy.Expr) -> sympy.Expr:
    """price*factor, with 1 - u for u - 1, and any minus sign taken into a difference of prices."""
    sign, parts = 1, []
    for part in sympy.Mul.make_args(factor):
        negative = [term.could_extract_minus_sign() for term in sympy.Add.make_args(part)]
        if all(negative) or (part.is_Add and part.as_coeff_Add()[0] < 0):
            sign, part = -sign, -part
        parts.append(part)
    if sign < 0 and price.is_Add:
        sign, price = 1, -price
    return sympy.Mul(sign, price, *parts)


def _flow(term: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """A number and a flow, which is the same whether it was written with 1 - u or u - 1."""
    number, flow = term.as_coeff_Mul()
    parts = []
    for part in sympy.Mul.make_args(flow):
        if part.is_Add and part.as_coeff_Add()[0] < 0:
            number, part = -number, -part
        parts.append(part)
    return number, sympy.Mul(*parts)


def _is_complement(bracket: sympy.Expr) -> bool:
    """Whether a bracket is of the kind 1 - u, which an author leaves closed."""
    return bool(bracket.as_coeff_Add()[0] != 0)
