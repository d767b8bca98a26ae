"""The one slip of the pen that turns the right formula into a claim, found by trying them all.

Only values are compared, so the claim may be written in any form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import islice
from operator import add, mul, sub, truediv
from typing import Any

import casadi as ca
import numpy as np
import sympy

from ocp.numerics.batch import Array, Batch, column
from ocp.symbolic.calculus import substituted
from ocp.symbolic.conversion import symbol, to_casadi
from ocp.symbolic.simplifying import size

Writer = Callable[[sympy.Expr], str]
# What stands in a place instead, as an operation on what stood there and an operand; and its rank.
Edit = tuple[Callable[[Any, Any], Any], sympy.Expr, int]

_LONGEST = 400
_MOST_PLACES = 150
_MOST_NAMES = 80
_GAP = symbol("(gap)")
_ARITHMETIC: dict[type, np.ufunc] = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.power}


class Probe:
    """The value of every name at a few points."""

    def __init__(self, values: Mapping[str, Array], tolerance: float = 1e-9) -> None:
        self.tolerance = tolerance
        self._known: dict[sympy.Expr, Array] = {symbol(name): v for name, v in values.items()}
        self.count = len(next(iter(values.values())))

    def __call__(self, expr: sympy.Expr, fillings: Array | None = None) -> Array:
        """(points,); or (fillings, points), with each row of `fillings` in the expression's gap."""
        if expr == _GAP:
            assert fillings is not None
            return fillings
        if (known := self._known.get(expr)) is not None:
            found = known
        elif type(expr) in _ARITHMETIC:
            found = reduce(_ARITHMETIC[type(expr)], [self(part, fillings) for part in expr.args])
        else:
            found = self._by_casadi(expr, fillings)
        if found.ndim == 1:
            self._known[expr] = found
        return found

    def _by_casadi(self, expr: sympy.Expr, fillings: Array | None) -> Array:
        """Functions and conditions, with the meaning that they have in the model's graph."""
        if expr.is_Number:
            return np.full(self.count, float(expr))
        names = list(expr.free_symbols)
        scope = {name.name: ca.SX.sym(name.name) for name in names}
        values = np.broadcast_arrays(np.zeros(self.count), *(self(n, fillings) for n in names))
        points = np.stack(values, axis=-1).reshape(-1, len(values))[:, 1:]
        found = Batch("probe", [column(scope.values())], [to_casadi(expr, scope)])(points)[0]
        return found.reshape(values[0].shape)

    def equal(self, values: Array, target: Array) -> Array:
        """Whether the values, or each row of them, are those of the target."""
        near = np.abs(values - target) <= self.tolerance * np.abs(target) + 1e-14
        return np.asarray(near.all(axis=-1))


def find_edit(
    claim: sympy.Expr,
    target: Array,
    probe: Probe,
    names: Sequence[sympy.Expr],
    write: Writer,
) -> str | None:
    """A sentence on the one change after which the claim has the values `target`.

    `names` are what may have been left out or mistaken, the likeliest first.
    """
    if size(claim) > _LONGEST or probe.equal(probe(claim), target):
        return None
    found = []
    for whole, part in islice(_places(claim), _MOST_PLACES):
        edits = list(_edits(whole, part, names[:_MOST_NAMES], outermost=whole == claim))
        gapped, old = substituted(claim, {whole: _with(whole, part, _GAP)}), probe(part)
        fillings = np.array([operation(old, probe(operand)) for operation, operand, _ in edits])
        mended = probe.equal(np.broadcast_to(probe(gapped, fillings), fillings.shape), target)
        for (operation, operand, rank), good in zip(edits, mended, strict=True):
            if good:
                new, vague = operation(part, operand), whole == part
                found.append((rank, vague, size(whole), _sentence(claim, whole, part, new, write)))
    return min(found)[-1] if found else None


def _places(claim: sympy.Expr) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """Each distinct part with what holds it. The claim and each name also stand by themselves."""
    for part in dict.fromkeys([claim, *sorted(claim.free_symbols, key=str)]):
        yield part, part
    for whole in dict.fromkeys(sympy.preorder_traversal(claim)):
        if isinstance(whole, sympy.Expr):
            yield from ((whole, part) for part in whole.args if isinstance(part, sympy.Expr))


def _with(whole: sympy.Expr, part: sympy.Expr, new: sympy.Expr) -> sympy.Expr:
    if whole == part:
        return new
    parts = [new if other == part else other for other in whole.args]
    extreme = isinstance(whole, sympy.Min | sympy.Max)
    return whole.func(*parts, evaluate=False) if extreme else whole.func(*parts)


def _edits(
    whole: sympy.Expr, part: sympy.Expr, names: Sequence[sympy.Expr], outermost: bool
) -> Iterator[Edit]:
    inside, (zero, one, two) = whole != part, map(sympy.Integer, range(3))
    if inside and whole.is_Add:
        yield from ((mul, -one, 0), (_replaced, zero, 1))
    if inside and whole.is_Mul and part != -1:
        yield _replaced, one, 3
    if part.is_Symbol:
        yield from ((_replaced, name, 2) for name in names if name.is_Symbol)
    if inside and whole.is_Pow and part == whole.exp and part.is_Number:
        yield from ((sub, one, 3), (add, one, 3))
    if (inside and whole.is_Add) or (outermost and not inside):
        yield from ((mul, name, 4) for name in names)
        yield from ((truediv, name, 5) for name in names)
        yield from ((mul, two, 4), (truediv, two, 4))
    if inside and (part.is_Add or (part.is_Symbol and whole.is_Mul)):
        yield from ((operation, name, 6) for operation in (add, sub) for name in names)
    yield _replaced, part, 7  # so that there is always one


def _replaced(_old: Any, new: Any) -> Any:
    return new


def _sentence(
    claim: sympy.Expr, whole: sympy.Expr, part: sympy.Expr, new: sympy.Expr, write: Writer
) -> str:
    place = "" if whole in (claim, part, -part) else f" in {write(whole)}"
    if new == -part:
        return f"The sign of the term {write(part)}{place} is flipped."
    if new == 0:
        return f"The term {write(part)}{place} is extra."
    if new == 1 and whole.is_Mul:
        return f"The factor {write(part)}{place} is extra."
    if whole.is_Pow and whole != part:
        return f"It has {write(whole)} for {write(_with(whole, part, new))}."
    if part.is_Symbol and new.is_Symbol:
        if whole.is_Add and whole != claim and size(whole) <= 6:
            return f"It has {write(whole)} for {write(_with(whole, part, new))}."
        return f"It has {write(part)} for {write(new)}{place}."
    if new.is_Add and part != claim and not whole.is_Add:
        return f"A term is missing: it has {write(part)} for {write(new)}{place * part.is_Symbol}."
    subject = "It" if part == claim else f"The term {write(part)}"
    return f"{subject} lacks the factor {write(new / part)}."
